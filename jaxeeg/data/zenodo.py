"""Where Zenodo keeps a record's files and their checksums."""

import json

from jaxeeg.data.dataset import Listed, Remote

HOST = "https://zenodo.org"


def zenodo(record: int) -> Listed:
    def parse(text: str) -> dict[str, Remote]:
        return {
            file["key"]: Remote(
                f"records/{record}/files/{file['key']}?download=1", file["checksum"]
            )
            for file in json.loads(text)["files"]
        }

    return Listed(HOST, f"api/records/{record}", parse)

"""Where Zenodo and PhysioNet keep a dataset's files and their checksums."""

import json

from jaxeeg.data.dataset import FileListSource, Remote, ZipSource

ZENODO = "https://zenodo.org"


def zenodo(record: int) -> FileListSource:
    """The source of a Zenodo record's files, with the checksums that its API lists."""

    def parse(text: str) -> dict[str, Remote]:
        return {
            file["key"]: Remote(
                f"records/{record}/files/{file['key']}?download=1", file["checksum"]
            )
            for file in json.loads(text)["files"]
        }

    return FileListSource(ZENODO, f"api/records/{record}", parse)


def zenodo_zip(record: int, name: str) -> ZipSource:
    """The source of the files in a Zenodo record's ZIP archive ``name``."""
    return ZipSource(ZENODO, f"records/{record}/files/{name}", zenodo(record))


def physionet(project: str) -> FileListSource:
    """The source of a PhysioNet project's files, with the checksums in its SHA256SUMS.txt."""
    folder = f"files/{project}/1.0.0"

    def parse(text: str) -> dict[str, Remote]:
        rows = (line.split(maxsplit=1) for line in text.splitlines() if line.strip())
        return {name: Remote(f"{folder}/{name}", f"sha256:{checksum}") for checksum, name in rows}

    return FileListSource("https://physionet.org", f"{folder}/SHA256SUMS.txt", parse)

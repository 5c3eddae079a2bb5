"""Where PhysioNet keeps a dataset's files and their checksums."""

from jaxeeg.data.dataset import Listed, Remote


def physionet(project: str) -> Listed:
    folder = f"files/{project}/1.0.0"

    def parse(text: str) -> dict[str, Remote]:
        rows = (line.split(maxsplit=1) for line in text.splitlines() if line.strip())
        return {name: Remote(f"{folder}/{name}", f"sha256:{checksum}") for checksum, name in rows}

    return Listed("https://physionet.org", f"{folder}/SHA256SUMS.txt", parse)

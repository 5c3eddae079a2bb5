"""``--download``: the only code that uses the network."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

import pooch

from jaxeeg.data.dataset import Dataset, find_files
from jaxeeg.errors import InputError
from jaxeeg.files import lock_for

_RETRIES = 3


def download(dataset: Dataset, root: Path, subjects: Sequence[str], mirror: str | None) -> None:
    """Fetch the files that ``root`` lacks, for ``subjects`` or for all. Existing files stay."""
    host = (mirror or dataset.host).rstrip("/")
    if root.is_file():
        raise InputError(f"--data {root} is a file. Give a folder to download into.")
    with lock_for(root / dataset.name):
        found = find_files(dataset, root)
        names = [n for s in subjects or dataset.files for n in dataset.files[s] if n not in found]
        if not names:
            return
        listing_url = f"{host}/{dataset.listing}"
        with tempfile.TemporaryDirectory() as folder:
            listing = _fetch(listing_url, Path(folder), "listing", None).read_text(errors="replace")
        try:
            parsed = dataset.parse_listing(listing)
            remotes = {name: parsed[name] for name in names}
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"--download: {listing_url} doesn't list the checksums of {dataset.name}'s files "
                f"({error!r}). Try again later, or put the files in {root} yourself."
            ) from error
        for name, remote in remotes.items():
            _fetch(f"{host}/{remote.path}", root, name, remote.checksum)


def _fetch(url: str, folder: Path, name: str, checksum: str | None) -> Path:
    """Pooch writes to a temporary name, and renames the file once its checksum matches."""
    source = pooch.create(
        folder, "", registry={name: checksum}, urls={name: url}, retry_if_failed=_RETRIES
    )
    downloader = pooch.HTTPDownloader(progressbar=checksum is not None, timeout=60)
    try:
        return Path(source.fetch(name, downloader=downloader))
    except (OSError, ValueError) as error:
        raise InputError(
            f"--download: could not fetch {url}: {error}\nFinished files are kept. Run the same "
            "command to go on."
        ) from error

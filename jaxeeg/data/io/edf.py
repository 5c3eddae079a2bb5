"""EDF files, and the header that BDF shares with them."""

from pathlib import Path

import mne

from jaxeeg.errors import damaged_file, wrong_file


def sniff_edf(path: Path) -> None:
    """Refuse another format, or a truncated file, which MNE would read with only a warning."""
    with path.open("rb") as file:
        header = file.read(256)
        is_bdf = path.suffix.lower() == ".bdf"
        if not header.startswith(b"\xffBIOSEMI" if is_bdf else b"0       "):
            raise wrong_file(path, "a BDF file" if is_bdf else "an EDF file")
        try:
            n_records, n_signals = int(header[236:244]), int(header[252:256])
            file.seek(256 + 216 * n_signals)
            record_bytes = (3 if is_bdf else 2) * sum(int(file.read(8)) for _ in range(n_signals))
        except ValueError as error:
            raise damaged_file(path, "is truncated or damaged within its header") from error
    size, expected = path.stat().st_size, 256 * (1 + n_signals) + n_records * record_bytes
    if size < expected:
        raise damaged_file(path, f"is truncated: it has {size:,} bytes of {expected:,}")


def read_edf(path: Path) -> mne.io.BaseRaw:
    try:
        return mne.io.read_raw_edf(path, preload=True, verbose="error")
    except MemoryError:
        raise
    except Exception as error:  # The parser raises many types on bad bytes.
        raise damaged_file(path, f"is damaged ({error})") from error

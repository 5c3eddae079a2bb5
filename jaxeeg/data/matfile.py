"""MATLAB files, version 5 and version 7.3 (HDF5)."""

import warnings
from pathlib import Path
from typing import Any, Literal

import h5py
import pymatreader
import scipy.io

from jaxeeg.data.dataset import damaged_file, wrong_file

_HEADER_BYTES = 128


def variable_names(path: Path) -> list[str]:
    """The file's variables, from its headers alone. Refuses another format, or a truncated file."""
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    if not header.startswith(b"MATLAB"):
        raise wrong_file(path, "a MATLAB file")
    if not header.startswith(b"MATLAB 7.3"):
        _check_length(path, "big" if header.endswith(b"MI") else "little")
    try:
        if h5py.is_hdf5(path):
            with h5py.File(path) as hdf:
                return [name for name in hdf if not name.startswith("#")]
        return [name for name, _, _ in scipy.io.whosmat(path)]
    except Exception as error:  # The parsers raise many types on bad bytes.
        raise damaged_file(path, f"is truncated or damaged ({error})") from error


def read_variable(path: Path, name: str) -> Any:
    """One variable, with structs as dicts and cell arrays as lists."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About MATLAB objects in fields that we never read.
            return pymatreader.read_mat(path, variable_names=[name])[name]
    except MemoryError:
        raise
    except Exception as error:
        raise damaged_file(path, f"is damaged ({error})") from error


def write_simulated(path: Path, variables: dict[str, Any]) -> None:
    """A version 5 file whose bytes depend on ``variables`` alone."""
    with path.open("wb") as file:
        scipy.io.savemat(file, variables)
        # SciPy puts the time in the header's text, which would change the checksum.
        file.seek(0)
        file.write(b"MATLAB 5.0 MAT-file, simulated by jaxeeg".ljust(116))


def _check_length(path: Path, byte_order: Literal["big", "little"]) -> None:
    """Each variable of a version 5 file follows an 8-byte tag that gives its length."""
    size, end = path.stat().st_size, _HEADER_BYTES
    with path.open("rb") as file:
        while end < size:
            file.seek(end + 4)
            end += 8 + int.from_bytes(file.read(4), byte_order)
    if end > size:
        raise damaged_file(path, f"is truncated: it has {size:,} bytes of at least {end:,}")

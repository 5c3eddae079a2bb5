"""MATLAB files, version 5 and version 7.3 (HDF5)."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal

import h5py
import numpy as np
import pymatreader
import scipy.io

from jaxeeg.errors import InputError, damaged_file, wrong_file

_HEADER_BYTES = 128


def variable_names(path: Path) -> list[str]:
    """The file's variables, from its headers alone. Refuses another format, or a truncated file."""
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    if not header.startswith(b"MATLAB"):
        raise wrong_file(path, "a MATLAB file")
    if not header.startswith(b"MATLAB 7.3") and not h5py.is_hdf5(path):
        _check_length(path, "big" if header.endswith(b"MI") else "little")
    try:
        if h5py.is_hdf5(path):
            with h5py.File(path) as hdf:
                return [name for name in hdf if not name.startswith("#")]
        with suppress(TypeError):  # SciPy can't list an object, such as a table.
            return [name for name, _, _ in scipy.io.whosmat(path)]
        import matio

        return list(matio.whosmat(str(path)))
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


def read_table(path: Path, name: str) -> dict[str, Any]:
    """The columns of a table, a struct of columns or a struct array."""
    import matio  # It brings pandas, which takes a while to import.

    try:
        if matio.whosmat(str(path))[name][1] == "table":
            table = matio.load_from_mat(str(path), variable_names=[name])[name]
            return {column: table[column].to_numpy() for column in table.columns}
    except Exception as error:
        raise damaged_file(path, f"has no readable {name!r} ({error!r})") from error
    return read_variable(path, name)


def as_list(structs: Any) -> list[Any]:
    """A MATLAB cell array or struct array as a list of its elements.

    A struct array is read field by field, so it is turned into one dict for each row.
    """
    if not isinstance(structs, dict):
        return list(structs) if np.iterable(structs) and not isinstance(structs, str) else [structs]
    if not all(isinstance(column, list | np.ndarray) for column in structs.values()):
        return [structs]
    n_rows = max(map(len, structs.values()), default=0)
    columns = {name: column for name, column in structs.items() if len(column) == n_rows}
    return [{name: column[row] for name, column in columns.items()} for row in range(n_rows)]


@contextmanager
def expecting_layout(source: Path | str, layout: str, advice: str) -> Iterator[None]:
    """A context that turns a missing or misshapen field into an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        problem = f"no field {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(f"{source} is not in {layout}: {problem}. {advice}") from error


def write_simulated(path: Path, variables: dict[str, Any]) -> None:
    """Write a version 5 file whose bytes depend on ``variables`` alone."""
    with path.open("wb") as file:
        scipy.io.savemat(file, variables)
        # SciPy puts the time in the header's text, which would change the checksum.
        file.seek(0)
        file.write(b"MATLAB 5.0 MAT-file, simulated by jaxeeg".ljust(116))


def _check_length(path: Path, byte_order: Literal["big", "little"]) -> None:
    """Refuse a truncated version 5 file, by the 8-byte tags that give its variables' lengths."""
    size, end = path.stat().st_size, _HEADER_BYTES
    with path.open("rb") as file:
        while end < size:
            file.seek(end + 4)
            end += 8 + int.from_bytes(file.read(4), byte_order)
    if end > size:
        raise damaged_file(path, f"is truncated: it has {size:,} bytes of at least {end:,}")

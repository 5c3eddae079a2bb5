"""A temporary folder in which a run's processes share what each would otherwise compute."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jaxeeg.files import digest, lock_for, partial_path

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Scratch:
    """Files by key that last as long as one run. With no ``folder``, nothing is kept."""

    folder: Path | None = None

    def path(self, key: Any) -> Path:
        """The file for a JSON-like ``key``."""
        assert self.folder is not None
        return self.folder / digest(key)

    def keep(self, key: Any, write: Callable[[BinaryIO], Any]) -> None:
        """Have ``write`` fill the file for ``key``, whose lock the caller holds.

        If there is no room, the file is left empty, which tells each process to compute its own.
        """
        partial = partial_path(path := self.path(key))
        try:
            with partial.open("wb") as file:
                write(file)
        except OSError:
            partial.write_bytes(b"")
            _warn_of_no_room(path.parent)
        partial.rename(path)

    def array(self, key: Any, compute: Callable[[], np.ndarray]) -> np.ndarray:
        """The result of ``compute``, which only the first process to ask for ``key`` calls.

        The array is read-only and mapped from its file, so all processes share its memory.
        """
        if self.folder is None:
            return compute()
        if not (path := self.path(key)).exists():
            with lock_for(path):
                if not path.exists():
                    values = compute()
                    self.keep(key, lambda file: np.save(file, values))
        return np.asarray(np.load(path, mmap_mode="r")) if path.stat().st_size else compute()


@cache
def _warn_of_no_room(folder: Path) -> None:
    log.warning(
        "The temporary folder %s has no room, so folds repeat work that they could share. To avoid "
        "that, set TMPDIR to a larger disk.",
        folder,
    )

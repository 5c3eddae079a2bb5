"""A temporary folder in which a run's processes share what each would otherwise compute."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxeeg.files import digest, lock_for


@dataclass(frozen=True)
class Scratch:
    """Files by key that last as long as one run. With no ``folder``, nothing is kept."""

    folder: Path | None = None

    def path(self, key: Any) -> Path:
        """The file for a JSON-like ``key``."""
        assert self.folder is not None
        return self.folder / digest(key)

    def array(self, key: Any, compute: Callable[[], np.ndarray]) -> np.ndarray:
        """The result of ``compute``, which only the first process to ask for ``key`` calls.

        The array is read-only and mapped from its file, so all processes share its memory.
        """
        if self.folder is None:
            return compute()
        if not (path := self.path(key)).exists():
            with lock_for(path):
                if not path.exists():
                    np.save(partial := path.with_suffix(".npy"), compute())
                    partial.rename(path)
        return np.asarray(np.load(path, mmap_mode="r"))

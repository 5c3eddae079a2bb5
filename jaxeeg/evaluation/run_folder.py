"""The run folder. Any number of processes may fill it, each holding a lock on the folds it fits.

A fold is finished once ``folds/KEY.json`` holds its result. The CSV tables are derived from those
files, so whichever process writes them last writes them whole.
"""

import json
import logging
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, Timeout

from jaxeeg.errors import InputError
from jaxeeg.evaluation import records
from jaxeeg.evaluation.records import Record
from jaxeeg.files import lock_for, write_json
from jaxeeg.training.checkpoints import FoldCheckpoints

log = logging.getLogger(__name__)

FORMAT_VERSION = 1


class RunFolder:
    """Reads and writes one run's ``run.json``, fold records, checkpoints and tables."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._header = path / "run.json"

    @property
    def audit(self) -> "RunFolder":
        """The folder of the same sweep on random labels."""
        return RunFolder(self.path / "audit")

    def exists(self) -> bool:
        return self._header.is_file()

    def check(self, identity: dict[str, Any]) -> None:
        """Refuse a folder that is not empty and not this run's. Writes nothing.

        ``identity`` holds entries of ``run.json`` that must match, such as ``config``.
        """
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"--out {self.path} is a file. Give a folder.")
        # Listed first: a process that starts at the same moment writes run.json before all else.
        names = [path.name for path in self.path.glob("[!.]*")]
        if not self._header.exists():
            if names:
                raise InputError(
                    f"--out {self.path} holds other files, such as {names[0]}, and no run.json. "
                    "Give a new or empty folder."
                )
            return
        stored = self.header()
        for entry, wanted in json.loads(json.dumps(identity)).items():
            for name, old, new in _differences(stored.get(entry), wanted):
                what = f"checksum of {name}" if entry == "inputs" else name
                raise InputError(
                    f"--out {self.path} holds a run with a different {what}: {json.dumps(old)} "
                    f"there, {json.dumps(new)} now. Repeat that run's command to resume it, or "
                    "give a new --out."
                )

    def open(self, identity: dict[str, Any], description: dict[str, Any]) -> None:
        """Start the folder, or join it."""
        with lock_for(self._header):
            self.check(identity)
            if not self._header.exists():
                header = {"format_version": FORMAT_VERSION, **identity, **description}
                write_json(self._header, {**header, "processes": []}, indent=2)

    def log_process(self, process: dict[str, Any]) -> None:
        """Add one process's versions, devices and timings to ``run.json``, or update them."""
        with lock_for(self._header):
            header = self.header()
            others = [entry for entry in header["processes"] if entry["id"] != process["id"]]
            write_json(self._header, {**header, "processes": [*others, process]}, indent=2)

    def claim(self, key: str) -> BaseFileLock | None:
        """The fold's lock, now held; None if another process holds it."""
        lock = lock_for(self._record_path(key))
        try:
            lock.acquire(blocking=False)
        except Timeout:
            return None
        return lock

    def checkpoints(self, key: str) -> FoldCheckpoints:
        return FoldCheckpoints(self.path / "checkpoints" / key)

    def read(self, key: str) -> Record | None:
        """The record of the fold ``key``; None if it is missing or damaged."""
        path = self._record_path(key)
        try:
            return json.loads(path.read_text(encoding="utf-8"))
        except FileNotFoundError:
            return None
        except ValueError:
            log.warning("%s is damaged, so its fold counts as not fitted.", path)
            return None

    def records(self) -> dict[str, Record]:
        """The record of every fold that has finished or failed, by its key."""
        keys = (path.stem for path in sorted(self.path.glob("folds/[!.]*.json")))
        return {key: record for key in keys if (record := self.read(key))}

    def is_finished(self, key: str) -> bool:
        return "subjects" in (self.read(key) or {})

    def write(self, key: str, record: Record) -> None:
        write_json(self._record_path(key), record)

    def write_tables(self, keys: Sequence[str]) -> None:
        """Rebuild both CSV files from the finished folds among ``keys``, in that order."""
        with lock_for(self._header):
            header = self.header()
            records.write_results(
                self.path / "results.csv", self._read_all(keys), header["dataset"]
            )
            classes = {"label": header["classes"], "relative": header.get("relative_classes", [])}
            records.write_predictions(self.path / "predictions.csv", self._read_all(keys), classes)

    def _read_all(self, keys: Iterable[str]) -> Iterator[Record]:
        return filter(None, map(self.read, keys))

    def _record_path(self, key: str) -> Path:
        return self.path / "folds" / f"{key}.json"

    def header(self) -> dict[str, Any]:
        """The contents of ``run.json``. Refuses a damaged one, or one of a newer format."""
        try:
            header = json.loads(self._header.read_text(encoding="utf-8"))
            is_newer = header["format_version"] > FORMAT_VERSION
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{self._header} is damaged, or is not jaxeeg's ({error!r}). Use another folder."
            ) from error
        if is_newer:
            raise InputError(
                f"{self._header} has format version {header['format_version']}, and this jaxeeg "
                f"reads up to {FORMAT_VERSION}. Upgrade jaxeeg, or use another folder."
            )
        return header


def _differences(old: Any, new: Any, name: str = "") -> Iterator[tuple[str, Any, Any]]:
    """The innermost name and both values, wherever two nested dicts disagree.

    A setting that ``old`` was written without counts as off.
    """
    if isinstance(old, dict) and isinstance(new, dict):
        for key in {**new, **old}:
            if key in old or new[key]:
                yield from _differences(old.get(key), new.get(key), f"{name}.{key}".lstrip("."))
    elif old != new:
        yield name, old, new

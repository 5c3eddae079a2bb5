"""The run folder. Any number of processes may fill it, each holding a lock on the folds it fits.

A fold is finished once ``folds/KEY.json`` holds its result. The CSV tables are derived from those
files, so whichever process writes them last writes them whole.
"""

import json
import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, Timeout

from jaxeeg.errors import InputError
from jaxeeg.evaluation import records
from jaxeeg.evaluation.records import Record
from jaxeeg.files import lock_for, safe_name, write_json
from jaxeeg.paths import check_writable
from jaxeeg.training.checkpoints import FoldCheckpoints

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_IDENTITY: dict[str, type] = {"config": dict, "inputs": dict}
_DESCRIPTION = {"dataset": str, "simulated": bool, "classes": list, "leaky_splits": list}
_ALL_INPUTS = "lists_all_inputs"
"""The mark of a run whose ``inputs`` has every file that was read, such as a ``.vmrk``."""
_ENTRY_NAME = re.compile(r'\s*[{,]\s*"(\w+)"\s*:\s*')


class RunFolder:
    """Reads and writes one run's ``run.json``, fold records, checkpoints and tables."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._header = path / "run.json"
        self._spare = path / ".run.spare.json"
        self._warned: set[str] = set()

    @property
    def audit(self) -> "RunFolder":
        """The folder of the same sweep on random labels."""
        return RunFolder(self.path / "audit")

    def exists(self) -> bool:
        return self._header.is_file()

    def check(self, identity: dict[str, Any]) -> None:
        """Refuse a folder that is not empty and not this run's, or that can't hold a run.

        ``identity`` holds entries of ``run.json`` that must match, such as ``config``. The check
        leaves nothing behind.
        """
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"--out {self.path} is a file. Give a folder.")
        check_writable("--out", self.path, with_folders=True, with_locks=True)
        # Listed first: a process that starts at the same moment writes run.json before all else.
        names = [path.name for path in self.path.glob("[!.]*")]
        if not self._header.exists():
            if names:
                raise InputError(
                    f"--out {self.path} holds other files, such as {names[0]}, and no run.json. "
                    "Give a new or empty folder."
                )
            return
        stored = self._read_header(_IDENTITY)
        for entry, wanted in json.loads(json.dumps(identity)).items():
            if entry == "inputs" and not stored.get(_ALL_INPUTS):
                wanted = {name: wanted[name] for name in wanted if name in stored[entry]}
            for name, old, new in _differences(stored.get(entry), wanted):
                what = f"checksum of {name}" if entry == "inputs" else name
                raise InputError(
                    f"--out {self.path} holds a run with a different {what}: {json.dumps(old)} "
                    f"there, {json.dumps(new)} now. Repeat that run's command to resume it, or "
                    "give a new --out."
                )

    def open(self, identity: dict[str, Any], description: dict[str, Any]) -> None:
        """Start the folder, or join it. Whatever its ``run.json`` has lost is written again."""
        with lock_for(self._header):
            self.check(identity)
            header = {"format_version": FORMAT_VERSION, _ALL_INPUTS: True, **identity}
            header |= {**description, "processes": []}
            if self._header.exists():
                stored = self._read_header(_IDENTITY)
                if added := sorted(identity["inputs"].keys() - stored["inputs"].keys()):
                    log.warning(
                        "%s was started without a checksum of %s, so a change to that since then "
                        "would go unseen. From now on it is checked.",
                        self.path,
                        ", ".join(added),
                    )
                lost = _lacking(stored, _DESCRIPTION)
                header |= {name: stored[name] for name in stored if name not in [*lost, "inputs"]}
            write_json(self._header, header, indent=2)
            write_json(self._spare, {**header, "processes": []})

    def log_process(self, process: dict[str, Any]) -> None:
        """Add one process's versions, devices and timings to ``run.json``, or update them."""
        with lock_for(self._header):
            header = self.header()
            others = [entry for entry in header["processes"] if entry.get("id") != process["id"]]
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
        """The record of the fold ``key``; None if it is missing, damaged or another fold's."""
        path = self._record_path(key)
        try:
            record = json.loads(path.read_text(encoding="utf-8"))
            if _is_record_of(key, record):
                return record
            self._warn(f"{path} is not named after the fold that it holds, so it is left out.")
        except FileNotFoundError:
            pass
        except (ValueError, KeyError, TypeError, IsADirectoryError):
            self._warn(f"{path} is damaged, so its fold counts as not fitted.")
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
        """The contents of ``run.json``. Refuses one that is past repair, or of a newer format."""
        return self._read_header(_IDENTITY | _DESCRIPTION)

    def _read_header(self, needed: dict[str, type]) -> dict[str, Any]:
        """The contents of ``run.json``, or of its spare copy if it has lost any entries."""
        header, is_whole = _entries_of(self._header)
        version = header.get("format_version")
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise InputError(
                f"{self._header} has format version {version}, and this jaxeeg reads up to "
                f"{FORMAT_VERSION}. Upgrade jaxeeg, or use another folder."
            )
        if not is_whole or _lacking(header, _IDENTITY | _DESCRIPTION):
            with suppress(FileNotFoundError):
                spare, is_spare_whole = _entries_of(self._spare)
                if is_spare_whole and spare.get("format_version") == FORMAT_VERSION:
                    self._warn(f"{self._header} is damaged, so its spare copy is used.")
                    header, is_whole = spare, True
        if lost := _lacking(header, needed):
            remedy = "Repeat the run's command, which mends it and keeps the finished folds."
            if _lacking(header, _IDENTITY):
                remedy = (
                    "To keep the finished folds, start the very same command with a new --out, "
                    "stop it, and copy its run.json here. Otherwise use another folder."
                )
            raise InputError(
                f"{self._header} is damaged, or is not jaxeeg's: it has no {lost[0]!r}. {remedy}"
            )
        if not is_whole:
            self._warn(f"{self._header} is cut short, so only its first entries are used.")
        logged = header["processes"] if isinstance(header.get("processes"), list) else []
        return {**header, "processes": [entry for entry in logged if isinstance(entry, dict)]}

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            log.warning("%s", message)


def _entries_of(path: Path) -> tuple[dict[str, Any], bool]:
    """The entries of a file's JSON object up to any damage, and whether it is whole."""
    text = path.read_text(encoding="utf-8-sig", errors="replace")
    with suppress(ValueError):
        if isinstance(entries := json.loads(text), dict):
            return entries, True
    entries, position = {}, 0
    with suppress(ValueError):
        while name := _ENTRY_NAME.match(text, position):
            entries[name[1]], position = json.JSONDecoder().raw_decode(text, name.end())
    return entries, False


def _lacking(header: dict[str, Any], needed: dict[str, type]) -> list[str]:
    types = {"format_version": int, **needed}
    return [name for name, kind in types.items() if not isinstance(header.get(name), kind)]


def _is_record_of(key: str, record: Record) -> bool:
    """Whether ``key`` is the name that `Fold.key` gives the fold in ``record``."""
    start = f"{record['model']}-{record['window_s']:g}s-{record['split']}-"
    end = f"-seed{record['seed']}-fold{record['fold']}"
    if "error" in record:  # It names no subject.
        return key.startswith(start) and key.endswith(end)
    return key in [start + scope + end for scope in ("pooled", *map(safe_name, record["subjects"]))]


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

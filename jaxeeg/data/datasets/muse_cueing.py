"""NeuroTechX's visual cueing recordings: a cue to one side, and then a target, mostly there."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxeeg.data.dataset import Dataset
from jaxeeg.data.io.csv_table import Table
from jaxeeg.data.io.text import read_unzipped
from jaxeeg.data.recording import EPOCH_S, Recording, Trial
from jaxeeg.errors import DamagedFile, InputError
from jaxeeg.signal.cap import Cap
from jaxeeg.signal.channel_names import match_channels

_ELECTRODES = ("TP9", "AF7", "AF8", "TP10")
_SFREQ = 256
_SIDES = ("left", "right")
_TARGETS = {21: (0, 0), 22: (1, 1), 11: (1, 0), 12: (0, 1)}
"""Each target's marker, with the cued side and the side that the target was on."""
_NAME = re.compile(r"(subject\d+)_session\d+_recording.*\.csv(\.gz)?")
_ADVICE = "Give --data the recordings as muse-lsl saved them."


def open_muse_cueing(root: Path, _: object = None) -> tuple[Dataset, Path]:
    """The dataset of the subjects whose recordings lie in ``root``, at any depth, and ``root``."""
    files: dict[str, dict[str, Path]] = {}
    for path in sorted(root.rglob("subject*")):
        if match := _NAME.fullmatch(path.name):
            # A recording counts once, though it be both gzipped and unpacked, or copied.
            files.setdefault(match[1], {}).setdefault(path.name.removesuffix(".gz"), path)
    if not files:
        raise InputError(
            f"--data {root} holds no muse_cueing files, such as "
            "subject104_session1_recording_2018-11-21-18.18.35.csv. Check --data and --dataset."
        )
    return Dataset(
        name="muse_cueing",
        classes=_SIDES,
        cap=Cap.standard(_ELECTRODES),
        files={
            subject: tuple(path.relative_to(root).as_posix() for path in files[subject].values())
            for subject in sorted(files, key=lambda subject: (len(subject), subject))
        },
        max_trial_s=EPOCH_S,
        sniff=lambda path: None,
        read=_read,
        origin=None,
        conditions=_SIDES,
        relative_classes=("valid", "invalid"),
    ), root


def _read(subject: str, paths: Sequence[Path]) -> Iterator[Recording]:
    for count, path in enumerate(paths, 1):
        try:
            table = Table(str(path), read_unzipped(path), ["Marker0"], _ADVICE)
        except DamagedFile as error:
            raise InputError(f"{error.args[0]}. Copy it again.") from error
        columns = match_channels(table.names, _ELECTRODES, table.source)
        numbers = table.numbers([table.column("Marker0"), *columns])
        trials = []
        for number, at in enumerate(np.flatnonzero(np.isin(numbers[0], list(_TARGETS))), 1):
            (cued, side), name = _TARGETS[numbers[0, at]], f"recording {count}, target {number}"
            start_s = at / _SFREQ - EPOCH_S / 2
            epoch = Trial(
                subject, name, label=cued, group=name, story="", start_s=start_s, duration_s=EPOCH_S
            )
            trials.append(replace(epoch, condition=side, relative=int(cued != side)))
        yield Recording(str(path), numbers[1:], _SFREQ, _ELECTRODES, tuple(trials)).whole_epochs()

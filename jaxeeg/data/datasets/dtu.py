"""DTU's auditory attention dataset (Fuglsang, Wong and Hjortkjaer 2018; Zenodo record 1199011).

Only the raw files say which side was attended. The event in the preprocessed ones is the talker's
sex.
"""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxeeg.data.dataset import Dataset
from jaxeeg.data.datasets.hosts import zenodo_zip
from jaxeeg.data.datasets.kul import KUL
from jaxeeg.data.io import matfile
from jaxeeg.data.io.csv_table import Table
from jaxeeg.data.recording import Recording, Trial
from jaxeeg.errors import DamagedFile, InputError

log = logging.getLogger(__name__)

_TRIAL_S = 50.0
_LEAD_S = 2.0
"""Filtered before each trial, so that the filter has settled."""
_SIDES = {1: "left", 2: "right"}
_ROOMS = {1: "anechoic", 2: "mild reverberation", 3: "strong reverberation"}
_COLUMNS = ("trigger", "n_speakers", "attend_lr", "acoustic_condition")
_EXPORT_SUFFIX = ".csv"
_ADVICE = "Give --data the contents of EEG.zip, from Zenodo record 1199011."
_NO_SIDE = (
    "The files of DATA_preproc can't be used: their label is the talker's sex, not the side. "
    + _ADVICE
)


def _sniff(path: Path) -> None:
    names = matfile.variable_names(path)
    if "data" not in names:
        guess = " It looks like a file of KUL, which uses the same names." * ("trials" in names)
        raise InputError(
            f"{path} is not a DTU file: it holds the variables {names}, and no 'data'.{guess} "
            + _ADVICE
        )
    if "expinfo" not in names and not path.with_suffix(_EXPORT_SUFFIX).is_file():
        raise InputError(f"{path} has no 'expinfo', which holds the attended sides. {_NO_SIDE}")


def _read(subject: str, paths: Sequence[Path]) -> Iterator[Recording]:
    (path,) = paths
    with matfile.expecting_layout(path, "the layout of DTU's raw files", _ADVICE):
        rows, data = _expinfo(path), matfile.read_variable(path, "data")
        signal, sfreq = np.squeeze(data["eeg"]).T, float(data["fsample"]["eeg"])
        ch_names = tuple(map(str, np.ravel(data["dim"]["chan"]["eeg"])))
        if signal.ndim != 2 or len(signal) != len(ch_names) or not sfreq > 0:
            raise ValueError(
                f"eeg has shape {signal.T.shape}, for {len(ch_names)} channels at {sfreq:g} Hz"
            )
        events = data["event"]["eeg"]
        # End codes are skipped: S8 lacks one, and has a stray code within a trial.
        later = zip(np.ravel(events["sample"]), np.ravel(events["value"]), strict=True)
        for number, (trigger, n_talkers, side, room) in enumerate(rows.tolist(), 1):
            start = next((int(sample) - 1 for sample, code in later if code == trigger), -1)
            if not 0 <= start <= signal.shape[1] - (n_times := round(_TRIAL_S * sfreq)):
                raise ValueError(f"trial {number} has no start code {trigger:g} with 50 s after it")
            if n_talkers != 2:
                continue
            if side not in _SIDES or room not in _ROOMS:
                raise ValueError(f"trial {number} has attend_lr {side:g} in condition {room:g}")
            n_lead, name = min(round(_LEAD_S * sfreq), start), str(number)
            label, span = KUL.classes.index(_SIDES[side]), (n_lead / sfreq, _TRIAL_S)
            trial = Trial(subject, name, label, name, "", *span, condition=int(room) - 1)
            eeg = np.array(signal[:, start - n_lead : start + n_times], np.float64)
            yield Recording(f"{path}, trial {number},", eeg, sfreq, ch_names, (trial,))


def _expinfo(path: Path) -> np.ndarray:
    """The `_COLUMNS` of DTU's table of trials, shape (trials, 4).

    They are read from the file's table or struct, or else from an export beside it.
    """
    exported = path.with_suffix(_EXPORT_SUFFIX)
    try:
        found: Any = matfile.read_table(path, "expinfo")
    except DamagedFile:
        if not exported.is_file():
            raise InputError(
                f"The table 'expinfo' in {path} can't be read. Export it in MATLAB, with "
                f"load('{path.name}', 'expinfo'); writetable(expinfo, '{exported.name}')."
            ) from None
        log.info("The attended sides are taken from %s.", exported)
        table = Table(str(exported), exported.read_bytes(), _COLUMNS, "Export it with writetable.")
        return table.numbers([table.column(name) for name in _COLUMNS]).T
    return np.column_stack([np.ravel(found[name]).astype(float) for name in _COLUMNS])


DTU = Dataset(
    name="dtu",
    classes=KUL.classes,
    cap=KUL.cap,
    files={f"S{n}": (f"S{n}.mat",) for n in range(1, 19)},
    max_trial_s=_TRIAL_S,
    sniff=_sniff,
    read=_read,
    origin=zenodo_zip(1199011, "EEG.zip"),
    conditions=tuple(_ROOMS.values()),
    lookalikes=("S*_data_preproc.mat", _NO_SIDE),
    sidecar=_EXPORT_SUFFIX,
)

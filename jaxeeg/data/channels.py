"""Channels of a recording: which are scalp electrodes, and how they map onto a cap.

That includes interpolating the electrodes that a recording lacks. BioSemi's 64-channel layout,
which several datasets share, is here too.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import mne
import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.signal.bad_channels import can_interpolate, interpolate
from jaxeeg.signal.cap import Cap
from jaxeeg.signal.channel_names import channel_key, match_channels, standard_name

_NUMBERED = re.compile(r"(?!A[12]$)[A-H]\d+")
"""Not A1 and A2, which are also the ears."""
_NOT_EEG = re.compile(
    r".*(EOG|ECG|EKG|EMG|AUX|EXG|GSR|PPG|RESP|ACCEL|GYRO|STATUS|TRIG|STIM|MARKER|EVENT|TIME).*"
)


def cap_of(names: Sequence[str], xyz: np.ndarray | None = None) -> Cap:
    """The cap of those channels that are scalp electrodes.

    They are recognised by their 10-05 names, or else by their positions ``xyz``, shape (channels,
    3) in metres.

    EDF and CSV call every channel EEG, so the names must decide.
    """
    known = [found for name in names if (found := standard_name(name))]
    # Among BioSemi's A1 to D32, C3 is a match by chance.
    numbered = [n for n in names if _NUMBERED.fullmatch(channel_key(n)) and not standard_name(n)]
    if len(known) > len(numbered):
        return Cap.standard(list(dict.fromkeys(known)))
    if xyz is not None and (is_placed := np.nan_to_num(xyz).any(1)).sum() * 2 >= len(names):
        return Cap.measured(np.array(names)[is_placed].tolist(), xyz[is_placed])
    return Cap(tuple(name for name in names if not _NOT_EEG.fullmatch(name.upper())), None, False)


def cap_in(info: mne.Info, source: str) -> Cap:
    """The cap of an MNE recording's EEG channels. ``source`` names the file in errors."""
    eeg = [info["chs"][i] for i in mne.pick_types(info, eeg=True, exclude=())]
    cap = eeg and cap_of([c["ch_name"] for c in eeg], np.array([c["loc"][:3] for c in eeg]))
    if not cap or not cap.names:
        raise InputError(
            f"{source} has no EEG channels, only {', '.join(info.ch_names)}. Mark them as EEG."
        )
    return cap


def subset(cap: Cap, names: Sequence[str], source: str) -> Cap:
    """The cap with only the electrodes ``names``, in that order."""
    rows = list(dict.fromkeys(match_channels(cap.names, names, source)))
    points = cap.points and tuple(cap.points[row] for row in rows)
    return Cap(tuple(cap.names[row] for row in rows), points, cap.is_standard)


class Picker(NamedTuple):
    """How to get a cap's electrodes from a recording: which ``rows`` to read, and what to add.

    Attributes:
        weights: The interpolation matrix, shape (electrodes, rows); None if none is ``missing``.
    """

    rows: list[int]
    missing: tuple[str, ...] = ()
    weights: np.ndarray | None = None

    def complete(self, picked: np.ndarray) -> np.ndarray:
        """The whole cap's signal, (electrodes, time), from the picked one, (rows, time)."""
        return picked if self.weights is None else self.weights @ picked

    @property
    def notes(self) -> list[str]:
        return [f"interpolated missing electrodes: {', '.join(self.missing)}"] * bool(self.missing)


def picker(found: Sequence[str], cap: Cap, source: str, fill: bool) -> Picker:
    """The `Picker` from the channels ``found`` in a recording to the electrodes of ``cap``.

    With ``fill``, missing electrodes are interpolated, up to half of them.
    """
    keys = set(map(channel_key, found))
    is_missing = np.array([channel_key(name) not in keys for name in cap.names])
    can_fill = can_interpolate(cap, is_missing) and is_missing.mean() <= 0.5
    if not (fill and can_fill and is_missing.any()):
        remedy = "Too few positions are known to interpolate them."
        if can_fill:
            remedy = "To estimate them from the others, give --interpolate (interpolate=True)."
        return Picker(match_channels(found, cap.names, source, remedy))
    present, missing = (np.array(cap.names)[mask].tolist() for mask in (~is_missing, is_missing))
    weights = interpolate(np.eye(len(cap.names)), cap, is_missing)[:, ~is_missing]
    return Picker(match_channels(found, present, source), tuple(missing), weights)


BIOSEMI_64 = tuple(
    """Fp1 AF7 AF3 F1 F3 F5 F7 FT7 FC5 FC3 FC1 C1 C3 C5 T7 TP7 CP5 CP3 CP1 P1 P3 P5 P7 P9 PO7 PO3
    O1 Iz Oz POz Pz CPz Fpz Fp2 AF8 AF4 AFz Fz F2 F4 F6 F8 FT8 FC6 FC4 FC2 FCz Cz C2 C4 C6 T8 TP8
    CP6 CP4 CP2 P2 P4 P6 P8 P10 PO8 PO4 O2""".split()  # noqa: SIM905
)

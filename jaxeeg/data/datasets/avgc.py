"""The gaze-controlled AV-GC-AAD dataset (Rotaru et al. 2024; Zenodo record 11058711).

The talkers swap sides halfway through each recording, and the listener follows the talker. So a
recording is two trials with opposite labels, which are held out together.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxeeg.data import channels
from jaxeeg.data.dataset import Audio, Dataset
from jaxeeg.data.datasets.hosts import zenodo
from jaxeeg.data.datasets.kul import KUL
from jaxeeg.data.io import matfile
from jaxeeg.data.locate import find_named
from jaxeeg.data.recording import Recording, Talker, Trial
from jaxeeg.errors import InputError

_SWITCH_S = 300.0
_CONDITIONS = ("NoVisuals", "FixedVideo", "MovingVideo", "MovingTargetNoise")
_VARIABLES = ("data", "fs", "conditionID", "initAttention", "metadata")
_ENVELOPES = ("attendedEnvelopes", "unattendedEnvelopes")
_ADVICE = "Give --data the files of Zenodo record 11058711."


def _sniff(path: Path) -> None:
    names = matfile.variable_names(path)
    if absent := [name for name in _VARIABLES if name not in names]:
        raise InputError(
            f"{path} is not an AV-GC-AAD file: it holds the variables {names}, and no "
            f"{absent[0]!r}. {_ADVICE}"
        )


def _read(subject: str, paths: Sequence[Path]) -> Iterator[Recording]:
    """Yield one subject's recordings, one for each condition in the file.

    The variable ``randomization`` is not used: for most subjects it is in another order.
    """
    (path,) = paths
    signals, sfreq, *others = (matfile.read_variable(path, name) for name in _VARIABLES)
    with matfile.expecting_layout(path, "AV-GC-AAD's layout", _ADVICE):
        columns = [matfile.as_list(column) for column in (signals, *others)]
        if len(set(sizes := list(map(len, columns)))) > 1:
            raise ValueError(f"data, conditionID, initAttention and metadata have {sizes} entries")
        for signal, name, side, metadata in zip(*columns, strict=True):
            yield _recording(
                subject, f"{path}, {name},", signal, float(sfreq), name, side, metadata
            )


def _recording(
    subject: str, source: str, data: Any, sfreq: float, name: str, side: str, metadata: Any
) -> Recording:
    headers = matfile.as_list(metadata["FileHeader"]["Channels"])
    ch_names, signal = [str(c["Label"]) for c in headers], np.asarray(data, np.float64).T
    if signal.ndim != 2 or len(signal) != len(ch_names) or not sfreq > 0:
        raise ValueError(
            f"{name} has shape {signal.T.shape}, for {len(ch_names)} channels at {sfreq:g} Hz"
        )
    kind = re.sub(r"\d+$", "", name).replace("StaticVideo", "FixedVideo")
    if kind not in _CONDITIONS or (side := side.strip().lower()) not in KUL.classes:
        raise ValueError(f"it has the condition {name!r}, with attention first on {side!r}")

    first, end_s, trials = KUL.classes.index(side), signal.shape[1] / sfreq, []
    for half, label in enumerate((first, 1 - first)):
        if (duration_s := min(end_s - half * _SWITCH_S, _SWITCH_S)) > 0:
            span, condition = (half * _SWITCH_S, duration_s), _CONDITIONS.index(kind)
            title = f"{name}-{KUL.classes[label]}"
            trials.append(Trial(subject, title, label, name, "", *span, condition=condition))
    picker = channels.picker(ch_names, KUL.cap, source, fill=True)  # sub16 has no P9.
    whole = picker.complete(signal[picker.rows])
    return Recording(source, whole, sfreq, KUL.cap.names, tuple(trials), tuple(picker.notes))


def _audio(root: Path, subject: str) -> Audio:
    """No files, once it is clear that the subject's own file holds the envelopes."""
    for path in find_named(AVGC.files[subject], root).values():
        if "stimulus" not in matfile.variable_names(path):
            raise InputError(
                f"{path} has no 'stimulus', whose envelopes a model of speech needs. {_ADVICE}"
            )
    return {}


def _read_with_talkers(subject: str, paths: Sequence[Path], _: Audio) -> Iterator[Recording]:
    """Yield the recordings with their envelopes, which follow the talkers when those swap sides."""
    (path,) = paths
    stimulus, recordings = matfile.read_variable(path, "stimulus"), list(_read(subject, paths))
    with matfile.expecting_layout(path, "AV-GC-AAD's layout", _ADVICE):
        attended, other = (matfile.as_list(stimulus[name]) for name in _ENVELOPES)
        if not len(attended) == len(other) == len(recordings):
            raise ValueError(
                f"stimulus has {len(attended)} and {len(other)} envelopes, for {len(recordings)} "
                "recordings"
            )
        for recording, *pair in zip(recordings, attended, other, strict=True):
            talkers = {
                trial: tuple(Talker(np.asarray(envelope), trial.start_s) for envelope in pair)
                for trial in recording.trials
            }
            yield replace(recording, talkers=talkers)


AVGC = Dataset(
    name="avgc",
    classes=KUL.classes,
    cap=KUL.cap,
    files={
        f"sub{n:02}": (f"2024-AV-GC-AAD-sub{n:02}_preprocessed.mat",)
        for n in (1, 3, 4, *range(7, 17))
    },
    max_trial_s=_SWITCH_S,
    sniff=_sniff,
    read=_read,
    origin=zenodo(11058711),
    conditions=_CONDITIONS,
    audio=_audio,
    read_with_talkers=_read_with_talkers,
)

"""The KU Leuven auditory attention dataset (Das, Francart and Bertrand; Zenodo record 4004271)."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxeeg.data.channels import BIOSEMI_64
from jaxeeg.data.dataset import Audio, Dataset
from jaxeeg.data.datasets import kul_speech
from jaxeeg.data.datasets.hosts import zenodo
from jaxeeg.data.io import matfile
from jaxeeg.data.recording import Recording, Trial
from jaxeeg.errors import InputError
from jaxeeg.signal.cap import Cap

N_TRIALS = 8
"""Trials 9 to 20 replay the openings of the first four stories, and the paper leaves them out."""
TRIAL_S = 360.0
"""The paper keeps this much of each trial."""

_LABELS = {"R": 0, "L": 1}


def _sniff(path: Path) -> None:
    names = matfile.variable_names(path)
    if "trials" in names:
        return
    guess = ""
    if "preproc_trials" in names:
        guess = " It is the output of the dataset's MATLAB script, not the download."
    elif "data" in names or "expinfo" in names:
        guess = " It looks like a file of the DTU dataset, for which there is --dataset dtu."
    raise InputError(
        f"{path} is not a KUL file: it holds the variables {names}, and no 'trials'.{guess} "
        "Give --data the files of Zenodo record 4004271, or add --download with a new folder."
    )


def _read(subject: str, paths: Sequence[Path], audio: Audio | None = None) -> Iterator[Recording]:
    """Yield one recording for each trial, which has its talkers if the ``audio`` is given."""
    (path,) = paths
    trials = matfile.as_list(matfile.read_variable(path, "trials"))
    if len(trials) < N_TRIALS:
        raise InputError(
            f"{path} holds {len(trials)} trials; a KUL file has 20, of which the first {N_TRIALS} "
            "are used. Fetch it again."
        )
    for number, fields in enumerate(trials[:N_TRIALS], 1):
        source = f"{path}, trial {number},"
        with matfile.expecting_layout(source, "KUL's layout", "Give --data the published files."):
            recording = _recording(subject, number, fields, source)
            if audio is not None:
                recording = kul_speech.with_talkers(recording, number - 1, fields["stimuli"], audio)
            yield recording


def _recording(subject: str, number: int, fields: dict[str, Any], source: str) -> Recording:
    header = fields["FileHeader"]
    sfreq = float(header["SampleRate"])
    ch_names = tuple(str(channel["Label"]) for channel in matfile.as_list(header["Channels"]))
    signal = np.asarray(fields["RawData"]["EegData"], np.float64).T
    if signal.ndim != 2 or len(signal) != len(ch_names) or not sfreq > 0:
        raise ValueError(
            f"EegData has shape {signal.T.shape}, for {len(ch_names)} channels at {sfreq:g} Hz"
        )
    ear = str(fields["attended_ear"]).strip().upper()
    if ear not in _LABELS:
        raise ValueError(f"attended_ear is {ear!r}, not 'L' or 'R'")
    # The 'part' field is unreliable; the sound files' names are not.
    part = re.search(r"part\d+", str(fields["stimuli"]))
    simulated = "Simulated" in header
    name = f"simulated-{number}" if simulated else str(number)
    duration_s = min(signal.shape[1] / sfreq, TRIAL_S)
    trial = Trial(
        subject,
        name,
        label=_LABELS[ear],
        group=name,
        story=part[0] if part else "",
        start_s=0,
        duration_s=duration_s,
        simulated=simulated,
    )
    return Recording(source, signal[:, : round(duration_s * sfreq)], sfreq, ch_names, (trial,))


KUL = Dataset(
    name="kul",
    classes=("right", "left"),
    cap=Cap.standard(BIOSEMI_64),
    files={f"S{n}": (f"S{n}.mat",) for n in range(1, 17)},
    max_trial_s=TRIAL_S,
    sniff=_sniff,
    read=_read,
    origin=zenodo(4004271),
    audio=kul_speech.audio,
    audio_origin=kul_speech.STIMULI,
    read_with_talkers=_read,
)

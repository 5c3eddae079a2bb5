"""PhysioNet's motor movement and imagery dataset (Schalk et al. 2004), as two tasks."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from jaxeeg.data.channels import BIOSEMI_64
from jaxeeg.data.dataset import Dataset
from jaxeeg.data.datasets.hosts import physionet
from jaxeeg.data.io.edf import read_edf, sniff_edf
from jaxeeg.data.recording import Recording, Trial
from jaxeeg.errors import damaged_file
from jaxeeg.signal.cap import Cap

_TRIAL_S = 4.0
_HANDS = {"T1": "left", "T2": "right"}
_BOTH = {"T1": "fists", "T2": "feet"}


class _Run(NamedTuple):
    """One run of the experiment: the class of each cue, and the group it is held out with."""

    cues: Mapping[str, str]
    group: str


def _read(
    classes: Sequence[str], runs: Mapping[int, _Run], subject: str, paths: Sequence[Path]
) -> Iterator[Recording]:
    for path in paths:
        raw, name = read_edf(path), path.stem[-3:]
        sfreq, run = raw.info["sfreq"], runs[int(name[1:])]
        cues = [cue for cue in raw.annotations if cue["description"] in run.cues]
        if not cues:
            raise damaged_file(path, "has no T1 or T2 annotations, so no trials")
        trials = []
        for number, cue in enumerate(cues, 1):
            start_s = float(cue["onset"])
            span = start_s, min(_TRIAL_S, raw.n_times / sfreq - start_s)
            label = classes.index(run.cues[cue["description"]])
            trials.append(Trial(subject, f"{name}-{number}", label, run.group, "", *span))
        yield Recording(str(path), raw.get_data() * 1e6, sfreq, tuple(raw.ch_names), tuple(trials))


def _task(classes: tuple[str, ...], runs: Mapping[int, _Run]) -> Dataset:
    subjects = (f"S{number:03}" for number in range(1, 110))
    return Dataset(
        name="eegmmidb",
        classes=classes,
        cap=Cap.standard([{"P9": "T9", "P10": "T10"}.get(name, name) for name in BIOSEMI_64]),
        files={s: tuple(f"{s}/{s}R{run:02}.edf" for run in sorted(runs)) for s in subjects},
        max_trial_s=_TRIAL_S,
        sniff=sniff_edf,
        read=partial(_read, classes, runs),
        origin=physionet("eegmmidb"),
    )


EEGMMIDB = _task(("right", "left"), {n: _Run(_HANDS, f"R{n:02}") for n in (3, 4, 7, 8, 11, 12)})
"""Left fist against right, moved or imagined."""

EEGMMIDB_IMAGERY = _task(
    ("left", "right", "fists", "feet"),
    {
        run: _Run(cues, f"R{first:02}+R{first + 2:02}")
        for first in (4, 8, 12)
        for run, cues in ((first, _HANDS), (first + 2, _BOTH))
    },
)
"""Four imagined movements. A run has two of them, so runs are held out in pairs that have all."""

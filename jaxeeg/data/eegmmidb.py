"""PhysioNet's motor movement and imagery dataset (Schalk et al. 2004), left hand against right."""

from collections.abc import Iterator
from pathlib import Path

from jaxeeg.data.dataset import Dataset, Remote, damaged_file
from jaxeeg.data.edf import read_edf, sniff_edf
from jaxeeg.data.kul import BIOSEMI_64
from jaxeeg.data.recording import Recording, Trial

_RUNS = (3, 4, 7, 8, 11, 12)
"""Those in which T1 cues the left fist and T2 the right, moved or imagined."""
_LABELS = {"T2": 0, "T1": 1}
_TRIAL_S = 4.0
_FOLDER = "files/eegmmidb/1.0.0"


def _read(subject: str, path: Path) -> Iterator[Recording]:
    raw = read_edf(path)
    sfreq, run = raw.info["sfreq"], path.stem[-3:]
    cues = [cue for cue in raw.annotations if cue["description"] in _LABELS]
    if not cues:
        raise damaged_file(path, "has no T1 or T2 annotations, so no trials")
    trials = []
    for number, cue in enumerate(cues, 1):
        start_s = float(cue["onset"])
        duration_s = min(_TRIAL_S, raw.n_times / sfreq - start_s)
        label = _LABELS[cue["description"]]
        trials.append(Trial(subject, f"{run}-{number}", label, run, "", start_s, duration_s))
    yield Recording(str(path), raw.get_data() * 1e6, sfreq, tuple(raw.ch_names), tuple(trials))


def _parse_listing(text: str) -> dict[str, Remote]:
    rows = (line.split(maxsplit=1) for line in text.splitlines() if line.strip())
    return {name: Remote(f"{_FOLDER}/{name}", f"sha256:{checksum}") for checksum, name in rows}


EEGMMIDB = Dataset(
    name="eegmmidb",
    classes=("right", "left"),
    ch_names=tuple({"P9": "T9", "P10": "T10"}.get(name, name) for name in BIOSEMI_64),
    files={
        f"S{n:03}": tuple(f"S{n:03}/S{n:03}R{run:02}.edf" for run in _RUNS) for n in range(1, 110)
    },
    max_trial_s=_TRIAL_S,
    sniff=sniff_edf,
    read=_read,
    host="https://physionet.org",
    listing=f"{_FOLDER}/SHA256SUMS.txt",
    parse_listing=_parse_listing,
)

"""PhysioNet's EEG during mental arithmetic (Zyma et al. 2019): rest against serial subtraction."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from jaxeeg.data.dataset import Dataset
from jaxeeg.data.edf import read_edf, sniff_edf
from jaxeeg.data.physionet import physionet
from jaxeeg.data.recording import Recording, Trial
from jaxeeg.signal.cap import Cap

_CLASSES = ("rest", "arithmetic")
_TRIAL_S = 60.0
"""Rest lasts three times as long as the task, whose last two seconds are padding."""
_ELECTRODES = "Fp1 Fp2 F3 F4 F7 F8 T7 T8 C3 C4 P7 P8 P3 P4 O1 O2 Fz Cz Pz"


def _read(subject: str, paths: Sequence[Path]) -> Iterator[Recording]:
    for label, (name, path) in enumerate(zip(_CLASSES, paths, strict=True)):
        raw = read_edf(path)
        sfreq = raw.info["sfreq"]
        signal = raw.get_data(stop=min(round(_TRIAL_S * sfreq), raw.n_times)) * 1e6
        trial = Trial(subject, name, label, name, "", 0, signal.shape[1] / sfreq)
        yield Recording(str(path), signal, sfreq, tuple(raw.ch_names), (trial,))


EEGMAT = Dataset(
    name="eegmat",
    classes=_CLASSES,
    cap=Cap.standard(_ELECTRODES.split()),
    files={f"Subject{n:02}": (f"Subject{n:02}_1.edf", f"Subject{n:02}_2.edf") for n in range(36)},
    max_trial_s=_TRIAL_S,
    sniff=sniff_edf,
    read=_read,
    origin=physionet("eegmat"),
)

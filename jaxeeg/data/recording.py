"""What a reader gives: continuous signals and the labelled trials within them."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from jaxeeg.data.channels import match_channels
from jaxeeg.errors import InputError

EPOCH_S = 2.4
"""The length of an epoch around an event, which is at its middle."""


@dataclass(frozen=True)
class Trial:
    """A stretch of a recording with one label.

    Attributes:
        name: Unique within the subject.
        label: An index into the dataset's classes.
        group: What the ``trial`` split holds out whole: the trial itself, or its run.
        story: The same for all trials that play the same audio; empty where there is none.
        score: From 0 to 100, in a dataset that is scored.
        condition: An index into the dataset's conditions of the stimulus.
        relative: An index into its classes of relative location.
    """

    subject: str
    name: str
    label: int
    group: str
    story: str
    start_s: float
    duration_s: float
    simulated: bool = False
    score: float = 0
    condition: int = 0
    relative: int = 0


@dataclass(frozen=True)
class Recording:
    """A (channels, time) signal in microvolts. ``source`` names it in messages.

    ``notes`` tell the user what the reader has left out.
    """

    source: str
    signal: np.ndarray
    sfreq: float
    ch_names: tuple[str, ...]
    trials: tuple[Trial, ...]
    notes: tuple[str, ...] = ()

    def whole_epochs(self) -> "Recording":
        """Without the trials that reach beyond the signal."""
        end_s = self.signal.shape[1] / self.sfreq + 1e-6
        kept = tuple(t for t in self.trials if -1e-6 <= t.start_s <= end_s - t.duration_s)
        n_cut, name = len(self.trials) - len(kept), Path(self.source).name
        note = f"dropped {n_cut} of {len(self.trials)} epochs that reach beyond {name}"
        return replace(self, trials=kept, notes=(*self.notes, note)) if n_cut else self

    def pick(self, ch_names: tuple[str, ...]) -> tuple["Recording", list[str]]:
        """The recording with just these electrodes, in this order, and the channels left out."""
        rows = match_channels(self.ch_names, ch_names, self.source)
        dropped = [name for row, name in enumerate(self.ch_names) if row not in rows]
        return replace(self, signal=self.signal[rows], ch_names=ch_names), dropped

    def check(self) -> list[str]:
        """Refuse a signal that can't be filtered, and list what is odd about one that can."""
        bad = ~np.isfinite(self.signal)
        if bad.any():
            channels = [self.ch_names[row] for row in np.flatnonzero(bad.any(1))]
            raise InputError(
                f"{self.source} has {bad.sum()} NaN or infinite samples, in {', '.join(channels)}, "
                f"the first at {bad.any(0).argmax() / self.sfreq:.2f} s. A filter would smear them "
                "over the recording: repair them, or leave the subject out with --subjects."
            )
        is_flat = np.ptp(self.signal, axis=1) == 0
        if is_flat.all():
            raise InputError(
                f"{self.source} is flat on every channel. Leave the subject out with --subjects."
            )
        notes = []
        if is_flat.any():
            flat = ", ".join(self.ch_names[row] for row in np.flatnonzero(is_flat))
            notes.append(f"flat channels (a reference or a dead electrode): {flat}")
        # Single precision leaves about 1e-14 of the variance in a direction that is really empty.
        variances = np.linalg.eigvalsh(np.atleast_2d(np.corrcoef(self.signal[~is_flat])))
        rank = int((variances > 1e-10 * variances.max()).sum())
        if rank < len(variances):
            notes.append(
                f"rank-deficient data (rank {rank} on {len(variances)} channels), as after an "
                "average reference"
            )
        return notes

"""From a raw signal to what a model sees."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import scipy.signal


@dataclass(frozen=True)
class Preparation:
    """Resampling, a one-way Butterworth band-pass, a reference and a scale.

    Nothing here is fitted, so nothing passes from test data to training data.

    Attributes:
        band: In hertz.
        order: The filter's design order. As a band-pass it has twice as many poles.
        unit_uv: The microvolts that become 1. With None, each sample is divided by its deviation
            across the channels; after an average reference, that is a z-score.
    """

    sfreq: float
    band: tuple[float, float]
    order: int
    average_reference: bool
    unit_uv: float | None

    def apply(self, signal: np.ndarray, sfreq: float) -> np.ndarray:
        """(channels, time) microvolts at ``sfreq`` to float32 at this preparation's rate."""
        # An amplifier's offset would enter the filter as a step, and ring.
        signal = signal - signal[:, :1]
        if sfreq != self.sfreq:
            ratio = Fraction(self.sfreq / sfreq).limit_denominator(10_000)
            signal = scipy.signal.resample_poly(signal, ratio.numerator, ratio.denominator, axis=1)
        sections = scipy.signal.butter(self.order, self.band, "band", fs=self.sfreq, output="sos")
        signal = scipy.signal.sosfilt(sections, signal)
        if self.average_reference:
            signal = signal - signal.mean(0)
        unit = self.unit_uv or signal.std(0, ddof=1)
        return (signal / np.where(unit > 0, unit, 1)).astype(np.float32)

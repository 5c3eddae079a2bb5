"""From a raw signal to what a model sees."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import scipy.signal


@dataclass(frozen=True)
class Preparation:
    """Resampling, a one-way Butterworth band-pass, and a z-score across channels at each sample.

    Nothing here is fitted, so nothing passes from test data to training data.

    Attributes:
        band: In hertz.
        order: The filter's design order. As a band-pass it has twice as many poles.
    """

    sfreq: float
    band: tuple[float, float]
    order: int

    def apply(self, signal: np.ndarray, sfreq: float) -> np.ndarray:
        """(channels, time) at ``sfreq`` to float32 at this preparation's rate."""
        # An amplifier's offset would enter the filter as a step, and ring.
        signal = signal - signal[:, :1]
        if sfreq != self.sfreq:
            ratio = Fraction(self.sfreq / sfreq).limit_denominator(10_000)
            signal = scipy.signal.resample_poly(signal, ratio.numerator, ratio.denominator, axis=1)
        sections = scipy.signal.butter(self.order, self.band, "band", fs=self.sfreq, output="sos")
        signal = scipy.signal.sosfilt(sections, signal)
        deviation = signal.std(0, ddof=1)
        return ((signal - signal.mean(0)) / np.where(deviation > 0, deviation, 1)).astype(
            np.float32
        )

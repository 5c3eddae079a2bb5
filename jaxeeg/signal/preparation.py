"""From a raw signal to what a model sees."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import scipy.signal


@dataclass(frozen=True)
class Preparation:
    """Resampling, a Butterworth band-pass, a reference and a scale.

    Nothing here is fitted, so nothing passes from test data to training data.

    Attributes:
        band: In hertz.
        order: The filter's design order. As a band-pass it has twice as many poles.
        unit_uv: The microvolts that become 1. With None, each sample is divided by its deviation
            across the channels; after an average reference, that is a z-score.
        zero_phase: Filter forwards and then backwards, which keeps a response's latency.
        bad_channel_limit: Between `filter` and `scale`, interpolate the channels whose deviation is
            so many deviations from the others'.
    """

    sfreq: float
    band: tuple[float, float]
    order: int
    average_reference: bool
    unit_uv: float | None
    zero_phase: bool = False
    bad_channel_limit: float | None = None

    def filter(self, signal: np.ndarray, sfreq: float) -> np.ndarray:
        """(channels, time) microvolts at ``sfreq`` to microvolts at this preparation's rate."""
        # An amplifier's offset would enter the filter as a step, and ring.
        signal = signal - signal[:, :1]
        if sfreq != self.sfreq:
            ratio = Fraction(self.sfreq / sfreq).limit_denominator(10_000)
            signal = scipy.signal.resample_poly(signal, ratio.numerator, ratio.denominator, axis=1)
        sections = scipy.signal.butter(self.order, self.band, "band", fs=self.sfreq, output="sos")
        if not self.zero_phase:
            return scipy.signal.sosfilt(sections, signal)
        n_mirrored = min(round(3 * self.sfreq / self.band[0]), signal.shape[1] - 1)
        return scipy.signal.sosfiltfilt(sections, signal, padtype="even", padlen=n_mirrored)

    def scale(self, signal: np.ndarray) -> np.ndarray:
        """What `filter` gave, referenced and in float32."""
        if self.average_reference:
            signal = signal - signal.mean(0)
        unit = self.unit_uv or signal.std(0, ddof=1)
        return (signal / np.where(unit > 0, unit, 1)).astype(np.float32)

"""Power in frequency bands."""

from collections.abc import Iterable

import numpy as np
import scipy.signal


def band_power(
    signal: np.ndarray, sfreq: float, bands: Iterable[tuple[float, float]]
) -> np.ndarray:
    """The power of a (channels, time) signal in each band, shape (bands, channels), in dB.

    It is the mean of Welch's density over the band's 1 Hz bins. ``sfreq`` and ``bands`` are in Hz.
    """
    n_fft = round(sfreq)
    freqs, density = scipy.signal.welch(
        signal, sfreq, nperseg=min(n_fft, signal.shape[1]), nfft=n_fft
    )
    means = [density[:, (freqs >= low) & (freqs <= high)].mean(1) for low, high in bands]
    return 10 * np.log10(np.maximum(means, 1e-20, dtype=np.float64))

"""Power in frequency bands."""

from collections.abc import Iterable

import numpy as np
import scipy.signal


def band_power(
    signal: np.ndarray, sfreq: float, bands: Iterable[tuple[float, float]]
) -> np.ndarray:
    """(bands, channels) from (channels, time): the mean of Welch's density in 1 Hz bins, in dB."""
    n_fft = round(sfreq)
    freqs, density = scipy.signal.welch(
        signal, sfreq, nperseg=min(n_fft, signal.shape[1]), nfft=n_fft
    )
    means = [density[:, (freqs >= low) & (freqs <= high)].mean(1) for low, high in bands]
    return 10 * np.log10(np.maximum(means, 1e-20, dtype=np.float64))

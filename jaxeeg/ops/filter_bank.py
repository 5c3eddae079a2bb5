"""Zero-phase Butterworth bands of a window, as products with a fixed matrix.

A window is mirrored at its ends. A short one then takes one matrix, into which the mirror images
are folded. A long one is filtered block by block, so that the matrix doesn't grow with it.
"""

from collections.abc import Sequence
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import scipy

Band = tuple[float, float]

_BLOCK = 128
"""The outputs of each block of a long window."""
_MOST_FOLDED = 512
"""The samples of the longest window that takes one matrix."""
_TAIL = 1e-3
"""The share of an impulse response's absolute sum that may be cut off."""


def filter_bank(x: jax.Array, bands: Sequence[Band | None], sfreq: float, order: int) -> jax.Array:
    """Filters ``x`` forwards and backwards into each of ``bands``.

    Args:
        x: The windows, with shape (..., time).
        bands: The edges of each band in hertz. One that ends beyond the Nyquist frequency is a
            high-pass. One that starts there, or is None, gives zeros.
        sfreq: The sampling rate in hertz.
        order: The design order of the Butterworth filters.

    Returns:
        The bands in float32, with shape (..., bands, time).
    """
    *leading, n_times = x.shape
    taps = _responses(tuple(bands), sfreq, order)
    reach, x = taps.shape[1] // 2, x.astype(jnp.float32)
    if n_times <= _MOST_FOLDED:
        # A mirrored window repeats every two lengths, so the response wraps around.
        period, times = 2 * n_times, np.arange(n_times)
        lags = np.arange(-reach, reach + 1) % period
        wrapped = np.stack([np.bincount(lags, row, period) for row in taps])
        folded = wrapped[:, times[:, None] - times] + wrapped[:, times[:, None] + times + 1]
        matrix = np.hstack(list(folded)).astype(np.float32)
        return jnp.matmul(x, matrix, precision="highest").reshape(*leading, len(taps), n_times)

    n_blocks, span = -(-n_times // _BLOCK), _BLOCK + 2 * reach
    mirrored = np.pad(np.arange(n_times), (reach, reach + _BLOCK), "symmetric")
    blocks = x[..., mirrored[_BLOCK * np.arange(n_blocks)[:, None] + np.arange(span)]]
    banded = [scipy.linalg.convolution_matrix(row, _BLOCK) for row in taps]
    y = jnp.matmul(blocks, np.hstack(banded).astype(np.float32), precision="highest")
    y = y.reshape(*leading, n_blocks, len(taps), _BLOCK).swapaxes(-3, -2)
    return y.reshape(*leading, len(taps), -1)[..., :n_times]


@cache
def _responses(bands: tuple[Band | None, ...], sfreq: float, order: int) -> np.ndarray:
    """Each band's symmetric impulse response, with shape (bands, 2 * reach + 1)."""
    n_points = 2 ** int(np.ceil(np.log2(128 * sfreq)))
    frequencies = np.fft.rfftfreq(n_points, 1 / sfreq)
    gains = np.zeros((len(bands), len(frequencies)))
    for gain, band in zip(gains, bands, strict=True):
        if band and band[0] < sfreq / 2:
            edges, kind = (band, "bandpass") if band[1] < sfreq / 2 else (band[0], "highpass")
            sections = scipy.signal.butter(order, edges, kind, fs=sfreq, output="sos")
            gain[:] = np.abs(scipy.signal.sosfreqz(sections, frequencies, fs=sfreq)[1]) ** 2
    halves = np.fft.irfft(gains)[:, : n_points // 2]
    tails = np.abs(halves)[:, ::-1].cumsum(1)[:, ::-1]
    reach = int((tails > _TAIL * tails[:, :1]).any(0).sum())
    taps = np.hstack([halves[:, reach:0:-1], halves[:, : reach + 1]])
    # What is cut off must not let an offset through.
    return taps - taps.mean(1, keepdims=True)

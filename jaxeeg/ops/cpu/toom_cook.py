"""A short correlation as one product for each input, by interpolating polynomials (Toom-Cook).

That is two thirds of the Fourier transform's products, but rounding errors grow with the length.
"""

from functools import cache

import numpy as np
from scipy.linalg import block_diag

from jaxeeg.ops.cpu.fourier import Transforms

_POINTS = np.array([(0, 1), (1, 0), (1, 1), (-1, 1), (0.5, 1), (-1, 0.5), (1, 0.5), (-0.5, 1)])
"""The interpolation points, as ratios so that infinity is one. The best conditioned come first."""
MAX_TIMES, MAX_ROWS = len(_POINTS), 6
"""The largest block, padding included. Its relative error is 2e-6 in float32."""


@cache
def block_transforms(
    n_frames: int, n_taps: int, n_rows: int, row_taps: int, row_padding: tuple[int, int]
) -> Transforms:
    """The transforms of a (time, rows) block with ``n_frames`` outputs, padded in rows alone."""
    rows = _along_axis(n_rows + sum(row_padding) - row_taps + 1, row_taps)
    rows = rows._replace(signal=rows.signal[:, row_padding[0] :][:, :n_rows])
    pairs = zip(_along_axis(n_frames, n_taps), rows, strict=True)
    return Transforms(*(np.kron(*pair).astype(np.float32) for pair in pairs))


@cache
def row_transforms(n_rows: int) -> Transforms:
    """The transforms of three taps along ``n_rows`` zero-padded rows, in tiles of at most five."""
    sizes = [len(rows) for rows in np.array_split(np.arange(n_rows), -(-n_rows // 5))]
    tiles = [_along_axis(size, 3) for size in sizes]
    padded = np.eye(n_rows + 2)[:, 1:-1]
    firsts = np.cumsum([0, *sizes[:-1]])
    signal = [t.signal @ padded[i:][: len(t.signal)] for t, i in zip(tiles, firsts, strict=True)]
    kernel, output = np.vstack([t.kernel for t in tiles]), block_diag(*(t.output for t in tiles))
    return Transforms(*(m.astype(np.float32) for m in (np.vstack(signal), kernel, output)))


def _along_axis(n_outputs: int, n_taps: int) -> Transforms:
    length = n_outputs + n_taps - 1
    above, below = _POINTS[:length].T

    def powers(n: int) -> np.ndarray:
        return np.vander(above, n, increasing=True) * np.vander(below, n)

    return Transforms(np.linalg.inv(powers(length)).T, powers(n_taps), powers(n_outputs).T)

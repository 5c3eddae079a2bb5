"""A small convolution as few products, through the Fourier transform.

A circular correlation is one complex product per frequency. Conjugate frequencies share theirs, and
it takes three real ones:

    Re(x k e) = 4/3 sum of Re(x w) Re(k w) Re(e w), over the three cube roots w of 1.
"""

from functools import cache
from typing import NamedTuple

import numpy as np


class Transforms(NamedTuple):
    """``output @ ((signal @ x) * (kernel @ k))`` is ``x`` correlated with ``k``, both flattened."""

    signal: np.ndarray
    kernel: np.ndarray
    output: np.ndarray


@cache
def block_transforms(
    n_frames: int, n_taps: int, n_rows: int, row_taps: int, row_padding: tuple[int, int]
) -> Transforms:
    """The transforms of a (time, rows) block with ``n_frames`` outputs, padded in rows alone."""
    length, n_rows_out = n_frames + n_taps - 1, n_rows + sum(row_padding) - row_taps + 1
    shapes = (length, n_rows), (n_taps, row_taps), (n_frames, n_rows_out)
    inputs, taps, outputs = (np.indices(shape).reshape(2, -1) for shape in shapes)
    taps[1] -= row_padding[0]
    return _circular(np.array([length, n_rows + max(row_padding)]), inputs, taps, outputs)


def _circular(
    period: np.ndarray, inputs: np.ndarray, taps: np.ndarray, outputs: np.ndarray
) -> Transforms:
    """The transforms of a circular correlation with this ``period`` along each axis.

    ``inputs``, ``taps`` and ``outputs`` hold coordinates, each with shape (axes, points).
    """
    signal, kernel, output = [], [], []
    for frequency in np.ndindex(*period):
        conjugate = tuple(-np.array(frequency) % period)
        if conjugate < frequency:
            continue
        turns = frequency / period
        roots, weight = ([0.0], 1.0) if conjugate == frequency else ([0, 1 / 3, 2 / 3], 2 * 4 / 3)
        for root in roots:
            signal.append(_cosine(root - turns @ inputs))
            kernel.append(_cosine(root + turns @ taps))
            output.append(_cosine(root + turns @ outputs) * weight / period.prod())
    matrices = signal, kernel, np.transpose(output)
    return Transforms(*(np.array(matrix, np.float32) for matrix in matrices))


def _cosine(turns: np.ndarray) -> np.ndarray:
    return np.cos(2 * np.pi * turns)

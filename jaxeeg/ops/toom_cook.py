"""Toom-Cook (Winograd) matrices that treat a whole small grid as one tile.

A zero-padded three-tap filter along an axis of n cells is the middle of a product of two
polynomials, of n and 3 coefficients. Evaluating both at n + 2 points, multiplying and
interpolating needs n + 2 products where the direct form needs 3n. On a 5x6 grid that is 56 channel
matmuls in place of 270, at a relative error near 1e-5 in float32.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

_POINTS = (0.0, 1.0, -1.0, 2.0, -2.0, 0.5, -0.5)
MAX_CELLS = len(_POINTS) - 1
"""The longest axis. More points than these (and infinity) lose too much precision."""


class Transforms(NamedTuple):
    """``output @ ((signal @ x) * (kernel @ k))`` is ``x`` correlated with ``k``, both flattened."""

    signal: np.ndarray
    kernel: np.ndarray
    output: np.ndarray


def _evaluation(n_points: int, n_coefficients: int) -> np.ndarray:
    finite = np.vander(_POINTS[: n_points - 1], n_coefficients, increasing=True)
    at_infinity = np.eye(n_coefficients)[-1:]
    return np.concatenate([finite, at_infinity])


def _along_axis(n_cells: int) -> Transforms:
    n_points = n_cells + 2
    interpolation = np.linalg.inv(_evaluation(n_points, n_points))
    flipped_kernel = _evaluation(n_points, 3)[:, ::-1]
    return Transforms(_evaluation(n_points, n_cells), flipped_kernel, interpolation[1:-1])


@cache
def transforms(n_rows: int, n_columns: int) -> Transforms:
    """The three matrices for a zero-padded 3x3 correlation on a grid of this size."""
    pairs = zip(_along_axis(n_rows), _along_axis(n_columns), strict=True)
    return Transforms(*(np.kron(rows, columns).astype(np.float32) for rows, columns in pairs))

"""Batches of windows of unequal length. Each is padded to one of a few lengths, its bucket."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_STEP = 8
"""Buckets are multiples of this, which keeps the search short."""


class Bucket(NamedTuple):
    """A padded length, and the share of all trials that it holds."""

    n_times: int
    share: float = 1


class Turn(NamedTuple):
    """A batch's place in an epoch, and its bucket. Folds take a step together on the same turn."""

    when: float
    n_times: int


def choose_buckets(lengths: np.ndarray, n_most: int) -> tuple[Bucket, ...]:
    """Those that make the sum of the squared padded lengths least, from short to long."""
    sizes, counts = np.unique(-(-lengths // _STEP) * _STEP, return_counts=True)
    n_before = np.r_[0, counts.cumsum()]
    # costs[i, j]: that of one bucket for sizes i to j.
    costs = (n_before[1:] - n_before[:-1, None]) * sizes.astype(float) ** 2
    costs[np.tril_indices(len(sizes), -1)] = np.inf
    least, firsts = np.r_[0, np.full(len(sizes), np.inf)], []
    for _ in range(n_most):
        totals = least[:-1, None] + costs
        least = np.r_[0, totals.min(0)]
        firsts.append(totals.argmin(0))

    buckets, last = [], len(sizes) - 1
    while last >= 0:
        first = firsts.pop()[last]
        buckets.append(Bucket(int(sizes[last]), counts[first : last + 1].sum() / len(lengths)))
        last = first - 1
    return tuple(reversed(buckets))


def deal(lengths: np.ndarray, buckets: Sequence[Bucket], size: int) -> dict[Turn, np.ndarray]:
    """Each batch's rows of ``lengths``, in order. Every bucket is spread evenly over the epoch.

    A turn depends on nothing but the buckets, so a fold goes the same in any company.
    """
    of_row = np.searchsorted([bucket.n_times for bucket in buckets], lengths)
    batches = {}
    for index, bucket in enumerate(buckets):
        rows = np.flatnonzero(of_row == index)
        for count, first in enumerate(range(0, len(rows), size)):
            batches[Turn((count + 0.5) / bucket.share, bucket.n_times)] = rows[first : first + size]
    return dict(sorted(batches.items()))

"""What the models of speech share. Their input is (batch, electrodes + 2, times).

The last two rows are the envelopes of two talkers, and the label is the index of the attended one.
A model gives a logit for each talker, and then a correlation with each. It treats both alike, so
swapping the rows swaps its outputs, and it can learn nothing from their order.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.models.heads import Head, Metadata


@dataclass(frozen=True)
class Talkers(Head):
    """Four outputs: each talker's logit, under cross-entropy, and then each one's correlation."""

    def losses(self, outputs: jax.Array, metadata: Metadata) -> jax.Array:
        return super().losses(outputs[:, :2], metadata)

    def guessing_loss(self, n_outputs: int) -> float:
        return super().guessing_loss(2)

    def scores(self, outputs: np.ndarray) -> np.ndarray:
        return super().scores(outputs[:, :2])

    def figures(self, outputs: np.ndarray, metadata: Metadata) -> dict[str, float]:
        return super().figures(outputs[:, :2], metadata)

    def correlations(self, outputs: np.ndarray, labels: np.ndarray) -> dict[str, float]:
        """The windows' mean correlation with the attended talker, and with the other."""
        rows, both = np.arange(len(labels)), outputs[:, 2:].astype(np.float64)
        return {
            "correlation": float(both[rows, labels].mean()),
            "other_correlation": float(both[rows, 1 - labels].mean()),
        }


def unit_rows(x: jax.Array) -> jax.Array:
    """``x`` with no mean and a norm of 1 along its last axis, so that products are correlations.

    A row that is constant becomes zeros.
    """
    centred = x - x.mean(-1, keepdims=True)
    squares = jnp.square(centred).sum(-1, keepdims=True)
    return centred * jax.lax.rsqrt(jnp.where(squares > 1e-30, squares, 1))

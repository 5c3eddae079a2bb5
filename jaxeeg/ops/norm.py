"""Batch normalisation in two halves, so that other ops can fuse it.

Statistics are taken once per array. A norm turns them into an `Affine`, which the next op applies
as it reads its input: the normalised array is never stored.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax.core.scope import Variable

Parts = tuple[jax.Array, ...]


class Moments(NamedTuple):
    """Per-channel mean and biased variance, and how many values each was taken over."""

    mean: jax.Array
    var: jax.Array
    n_values: jax.Array

    @classmethod
    def from_sums(cls, sums: jax.Array, mask: jax.Array, size: int) -> "Moments":
        """The moments of an array of ``size`` values in all, from its `masked_sums`."""
        n_values = jnp.maximum(mask.sum(), 1) * (size // (len(mask) * sums.shape[1]))
        mean, mean_square = sums / n_values
        return cls(mean, jnp.maximum(mean_square - mean * mean, 0), n_values)

    def over_channels(self) -> "Moments":
        """The moments of all channels' values taken together, with a mean of shape (1,)."""
        var = (self.var.mean() + self.mean.var())[None]
        return Moments(self.mean.mean(keepdims=True), var, self.n_values * len(self.mean))


class Affine(NamedTuple):
    """A per-channel scale and shift."""

    scale: jax.Array
    shift: jax.Array

    def relu(self, x: jax.Array) -> jax.Array:
        """ReLU of the scaled and shifted ``x``, in the precision of ``x``."""
        return jax.nn.relu(x * self.scale + self.shift).astype(x.dtype)


Norm = Callable[[Moments], Affine]


class NormVariables(NamedTuple):
    """A batch norm's parameters and running statistics, each of shape (channels,)."""

    gain: jax.Array
    offset: jax.Array
    mean: Variable
    var: Variable


def track(mean: jax.Array, var: jax.Array, batch: Moments, momentum: float) -> tuple[Parts, Parts]:
    """The mean and variance that normalise a batch, and then the new running ones."""
    # A last batch of one example gives a dense layer one value, which has no spread.
    has_spread = batch.n_values > 1
    correction = batch.n_values / jnp.maximum(batch.n_values - 1, 1)
    new_mean = jnp.where(has_spread, batch.mean, mean)
    new_var = jnp.where(has_spread, batch.var, var)
    running = mean + momentum * (new_mean - mean), var + momentum * (new_var * correction - var)
    return (new_mean, new_var), running


def masked_sums(x: jax.Array, mask: jax.Array, batch_axis: int) -> jax.Array:
    """The sums of each channel's values and of their squares, with shape (2, channels).

    The channels are the last axis of ``x``. ``mask`` weighs the examples along ``batch_axis``.
    """
    weighted = x * mask.reshape(-1, *[1] * (x.ndim - batch_axis - 1))
    return jnp.stack([v.reshape(-1, x.shape[-1]).sum(0) for v in (weighted, weighted * x)])


def moments(x: jax.Array, mask: jax.Array) -> Moments:
    """The moments of each channel of ``x``, over the examples whose ``mask`` is 1.

    ``x`` has shape (rows, columns, batch, time, channels), where batch and time may be one axis.
    ``mask`` has shape (batch,).
    """
    n_rows, n_columns, *_, n_channels = x.shape
    values = x.astype(jnp.float32).reshape(n_rows, n_columns, -1, n_channels)
    n_times = values.shape[2] // len(mask)
    n_values = jnp.maximum(mask.sum(), 1) * (n_rows * n_columns * n_times)
    weighted = values * (mask / n_values).repeat(n_times)[:, None]
    mean, mean_square = (v.sum((0, 1, 2)) for v in (weighted, weighted * values))
    return Moments(mean, jnp.maximum(mean_square - mean * mean, 0), n_values)


class ConcatFeatures(NamedTuple):
    """Feature maps joined along channels, kept apart to save the copy, with their statistics.

    Every layer of a dense block normalises all earlier channels again. Their statistics are the
    same each time, so they are taken once.
    """

    parts: Parts
    moments: Moments

    @property
    def n_channels(self) -> int:
        return self.moments.mean.shape[0]

    def concatenate(self, other: "ConcatFeatures") -> "ConcatFeatures":
        mean = jnp.concatenate([self.moments.mean, other.moments.mean])
        var = jnp.concatenate([self.moments.var, other.moments.var])
        return ConcatFeatures(self.parts + other.parts, Moments(mean, var, self.moments.n_values))

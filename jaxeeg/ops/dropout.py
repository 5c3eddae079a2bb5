"""Dropout whose mask is a hash of each value's place.

JAX's own generator costs more than the layers around it on a CPU. A hash fuses with them, and gives
an example the same mask however far its batch is padded.
"""

from math import prod

import jax
import jax.numpy as jnp
import numpy as np


def drop(
    x: jax.Array, rate: float | jax.Array, key: jax.Array, rows: jax.Array | None = None
) -> jax.Array:
    """Zeroes a share ``rate`` of the values of ``x``, and scales the rest up to keep the mean.

    ``x`` has shape (time, batch, ...). Where its examples are part of a larger batch, ``rows``,
    with shape (batch,), holds their indices in the whole.
    """
    n_times, n_examples, n_features = *x.shape[:2], prod(x.shape[2:])
    in_frame = jnp.arange(n_features, dtype=jnp.uint32)
    rows = jnp.arange(n_examples) if rows is None else rows
    examples = rows.astype(jnp.uint32)[:, None] * (n_times * n_features)
    times = jnp.arange(n_times, dtype=jnp.uint32)[:, None] * n_features
    bits = random_bits(key, times + (examples + in_frame).ravel())
    is_kept = bits >= jnp.asarray(rate * 2.0**32, jnp.uint32)
    return jnp.where(is_kept, x.reshape(n_times, -1) / (1 - rate), 0).reshape(x.shape)


def random_bits(key: jax.Array, places: jax.Array) -> jax.Array:
    """32 random bits for each of the uint32 ``places``, which depend on it and ``key`` alone."""
    first, second = jax.random.key_data(key)[:2]
    bits = (places ^ first) * np.uint32(0x9E3779B1) + second
    # The finaliser of Appleby's MurmurHash3.
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * np.uint32(factor)
    return bits

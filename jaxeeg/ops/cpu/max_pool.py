"""Maxima of (items, pool, all else) arrays. The first of equals wins, as in PyTorch."""

import jax
import jax.numpy as jnp

from jaxeeg.ops.cpu.xla import fusion_barrier


@jax.custom_vjp
def maximum(pools: jax.Array) -> jax.Array:
    """The maximum of each pool, with shape (items, all else)."""
    return _forward(pools)[0]


def argmax(pools: jax.Array) -> jax.Array:
    """The index of each maximum in its pool, with shape (items, all else)."""
    return _forward(jax.lax.stop_gradient(pools))[1][0]


def _forward(pools: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
    """The maxima, and their indices in their pools, which are all that the gradient needs."""
    dtype = jnp.int8 if pools.shape[1] <= 127 else jnp.int32
    out, winner = pools[:, 0], jnp.zeros_like(pools[:, 0], dtype)
    for i in range(1, pools.shape[1]):
        out, winner = jnp.maximum(out, pools[:, i]), jnp.where(pools[:, i] > out, i, winner)
    return out, (winner, jnp.arange(pools.shape[1], dtype=dtype))


def _backward(saved: tuple[jax.Array, jax.Array], g: jax.Array) -> tuple[jax.Array]:
    winner, places = saved
    # Fused with what comes before or after, this choice is not vectorised.
    winner, g = fusion_barrier(winner), fusion_barrier(g)
    return (fusion_barrier(jnp.where(winner[:, None] == places[:, None], g[:, None], 0)),)


maximum.defvjp(_forward, _backward)

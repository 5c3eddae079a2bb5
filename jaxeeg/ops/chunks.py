"""Running a per-item function a few items at a time.

On a CPU the wide intermediates of a layer cost more to move through memory than to compute. In
chunks they stay in cache, and the backward pass recomputes them instead of storing them.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

Items = TypeVar("Items")


def map_chunks(fn: Callable[[Items], jax.Array], items: Items, size: int) -> jax.Array:
    """``fn(items)`` for a function that treats each index of the leading axis independently.

    ``items`` is a pytree of arrays, and ``size`` the most items in a chunk.
    """
    n_items = jax.tree.leaves(items)[0].shape[0]
    if n_items <= size:
        return fn(items)
    # A chunk size that divides the count saves a padded copy of every input.
    size = next((s for s in range(size, size // 2, -1) if n_items % s == 0), size)

    def split(x: jax.Array) -> jax.Array:
        x = jnp.pad(x, [(0, -n_items % size)] + [(0, 0)] * (x.ndim - 1))
        return x.reshape(-1, size, *x.shape[1:])

    out = jax.lax.map(jax.checkpoint(fn, prevent_cse=False), jax.tree.map(split, items))
    return out.reshape(-1, *out.shape[2:])[:n_items]

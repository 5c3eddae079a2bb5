"""A DenseNet layer a few frames at a time: always on a CPU, and elsewhere to save memory.

A layer's intermediates are several times its input, and cost more to move through memory than to
compute. In chunks they stay in cache. The backward pass computes them again, so that a step stores
nothing but the feature maps and one gradient for each.
"""

from collections.abc import Callable
from functools import partial
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxeeg.ops.cpu.channelwise import channel_sums
from jaxeeg.ops.cpu.xla import fusion_barrier
from jaxeeg.ops.norm import Moments, Parts, moments

Layer = Callable[[Any, Parts], jax.Array]

_CHUNK_CELLS = 3800
"""The cells times frames of a chunk. With 160 channels, its intermediates take about 12 MB."""
_LARGE_FRAMES = 40_000
"""The most frames that go whole. Xu et al. have up to 32,512; 128 windows of 10 s have 163,584."""
_LARGE_CHUNK_FRAMES = 8192
_ITEMS = 2
"""The axis that is split."""


def in_chunks(
    layer: Layer, weights: Any, parts: Parts, mask: jax.Array, size: int | None = None
) -> tuple[Parts, jax.Array, Moments]:
    """Computes ``layer(weights, parts)`` a chunk of items at a time.

    Args:
        layer: A function that treats each item alone. It is always given float32.
        parts: Arrays with shape (rows, columns, items, ..., channels).
        mask: 1 for each item that counts towards the moments, with shape (items,).
        size: About how many items make a chunk. The default is what fits the cache.

    Returns:
        The parts, the layer's output, and that output's moments. If later readers of the parts take
        them from here, all their gradients are added up in one place.
    """
    n_items = len(mask)
    size = size or max(_CHUNK_CELLS * n_items // prod(parts[0].shape[:-1]), 1)
    if (n_chunks := round(n_items / size)) > 1:
        parts, y, sums = _looped(layer, -(-n_items // n_chunks), weights, parts, mask)
    else:
        # As one array they take fewer ops to compile, and at this size a copy costs little.
        parts = (fusion_barrier(jnp.concatenate(parts, -1)),)
        y = layer(weights, _in_float32(parts))
        y, sums = y.astype(parts[0].dtype), _sums(y, mask)
    return parts, y, Moments.from_sums(sums, mask, y.size)


def whole_unless_large(
    layer: Layer, weights: Any, parts: Parts, mask: jax.Array
) -> tuple[Parts, jax.Array, Moments]:
    """Like `in_chunks`, but a batch of usual size goes whole, which is faster on an accelerator."""
    n_examples, n_times = parts[0].shape[2:4]
    if n_examples * n_times > _LARGE_FRAMES:
        return in_chunks(layer, weights, parts, mask, max(_LARGE_CHUNK_FRAMES // n_times, 1))
    y = layer(weights, parts)
    return parts, y, moments(y, mask)


def _in_float32(parts: Parts) -> Parts:
    return tuple(part.astype(jnp.float32) for part in parts)


def _sums(y: jax.Array, mask: jax.Array) -> jax.Array:
    """The sums of each channel's values and of their squares, with shape (2, channels)."""
    return jnp.stack([channel_sums(y, mask), channel_sums(y, mask, y)])


def _per_item(values: jax.Array, like: jax.Array) -> jax.Array:
    return values.reshape(-1, *[1] * (like.ndim - _ITEMS - 1))


def _loop(body: Callable[..., Any], start: Any, n_items: int, size: int) -> Any:
    """Folds ``body(state, read, write, is_new)`` over chunks of ``size`` items, from ``start``.

    ``read`` and ``write`` reach an array's current chunk. The last chunk may overlap the one
    before, so ``is_new``, with shape (size,), marks the items not yet seen.
    """

    def step(i: jax.Array, state: Any) -> Any:
        first = jnp.minimum(i * size, n_items - size)

        def read(x: jax.Array, axis: int = _ITEMS) -> jax.Array:
            return lax.dynamic_slice_in_dim(x, first, size, axis, allow_negative_indices=False)

        def write(x: jax.Array, chunk: jax.Array) -> jax.Array:
            return lax.dynamic_update_slice_in_dim(
                x, chunk.astype(x.dtype), first, _ITEMS, allow_negative_indices=False
            )

        return body(state, read, write, first + jnp.arange(size) >= i * size)

    return lax.fori_loop(0, -(-n_items // size), step, start)


@partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _looped(
    layer: Layer, size: int, weights: Any, parts: Parts, mask: jax.Array
) -> tuple[Parts, jax.Array, jax.Array]:
    def body(state: Any, read: Any, write: Any, is_new: jax.Array) -> Any:
        y = layer(weights, _in_float32(tuple(map(read, parts))))
        return write(state[0], y), state[1] + _sums(y, read(mask, 0) * is_new)

    shape = jax.eval_shape(lambda w, p: layer(w, _in_float32(p)), weights, parts).shape
    start = lax.empty(shape, parts[0].dtype), jnp.zeros((2, shape[-1]))
    y, sums = _loop(body, start, len(mask), size)
    return parts, y, sums


def _forward(layer: Layer, size: int, weights: Any, parts: Parts, mask: jax.Array) -> Any:
    parts, y, sums = _looped(layer, size, weights, parts, mask)
    return (parts, y, sums), (weights, parts, mask, y)


def _backward(layer: Layer, size: int, saved: Any, gradients: Any) -> tuple[Any, Parts, None]:
    (weights, parts, mask, y), (of_parts, of_y, (of_sum, of_squares)) = saved, gradients

    def body(state: Any, read: Any, write: Any, is_new: jax.Array) -> Any:
        g = read(of_y) + _per_item(read(mask, 0), y) * (of_sum + 2 * of_squares * read(y))
        _, pull = jax.vjp(layer, weights, _in_float32(tuple(map(read, parts))))
        of_weights, shares = pull(fusion_barrier(g * _per_item(is_new, y)))
        totals = (write(t, read(t) + share) for t, share in zip(state[1], shares, strict=True))
        return jax.tree.map(jnp.add, state[0], of_weights), tuple(totals)

    start = jax.tree.map(jnp.zeros_like, weights), of_parts
    of_weights, of_parts = _loop(body, start, len(mask), size)
    return of_weights, of_parts, None


_looped.defvjp(_forward, _backward)

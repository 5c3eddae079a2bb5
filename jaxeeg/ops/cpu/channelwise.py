"""Per-channel ops on a chunk of a feature map: (rows, columns, items, ..., channels), in float32.

Their gradients are sums over the leading axes, which XLA does slowly on a CPU. Here they are a few
additions and a product with a vector.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.ops.cpu.matmul import exact_einsum
from jaxeeg.ops.cpu.xla import fusion_barrier
from jaxeeg.ops.norm import Affine, Parts


def channel_sums(
    x: jax.Array, mask: jax.Array | None = None, times: jax.Array | None = None
) -> jax.Array:
    """The sum over all but the channel axis of ``x``, with shape (channels,).

    If given, ``times`` multiplies ``x`` first, and ``mask``, with shape (items,), weighs the items.
    """
    terms = [x[i] if times is None else x[i] * times[i] for i in range(len(x))]
    rows = fusion_barrier(sum(terms[1:], terms[0]).reshape(-1, x.shape[-1]))
    weights = jnp.ones(x.shape[2]) if mask is None else mask
    weights = jnp.broadcast_to(weights.reshape(-1, *[1] * (x.ndim - 4)), x.shape[1:-1])
    return exact_einsum("n,nc->c", weights.ravel(), rows)


@jax.custom_vjp
def add_bias(x: jax.Array, bias: jax.Array) -> jax.Array:
    """``x + bias``, with `channel_sums` in its gradient."""
    return x + bias


add_bias.defvjp(lambda x, bias: (x + bias, None), lambda _, g: (g, channel_sums(g)))


@jax.custom_vjp
def joined_relu(affine: Affine, parts: Parts) -> jax.Array:
    """`Affine.relu` of ``parts``, joined along channels."""
    pairs = zip(*(_like(parts, values) for values in affine), parts, strict=True)
    active = [fusion_barrier(Affine(scale, shift).relu(part)) for scale, shift, part in pairs]
    return fusion_barrier(jnp.concatenate(active, -1))


def _like(parts: Parts, x: jax.Array) -> list[jax.Array]:
    """Splits the last axis of ``x`` into pieces with as many channels as each of ``parts``."""
    return jnp.split(x, np.cumsum([part.shape[-1] for part in parts[:-1]], dtype=int), -1)


def _relu_forward(affine: Affine, parts: Parts) -> tuple[jax.Array, Any]:
    active = joined_relu(affine, parts)
    return active, (affine.scale, parts, active)


def _relu_backward(saved: Any, g: jax.Array) -> tuple[Affine, Parts]:
    scale, parts, active = saved
    g = fusion_barrier(jnp.where(active > 0, g, 0))
    shares = _like(parts, g)
    of_scale = [channel_sums(share, times=x) for share, x in zip(shares, parts, strict=True)]
    of_parts = tuple(map(jnp.multiply, shares, _like(parts, scale)))
    return Affine(jnp.concatenate(of_scale), channel_sums(g)), of_parts


joined_relu.defvjp(_relu_forward, _relu_backward)

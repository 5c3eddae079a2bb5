"""Convolutions of few channels, on arrays whose first axis is the channels, in float32.

So few channels can't fill a vector register, so the long axes come last. One product gives every
tap's share of every output, and the shares are then shifted into place and summed.
"""

from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp

from jaxeeg.ops.cpu.matmul import exact_einsum
from jaxeeg.ops.cpu.xla import fusion_barrier


@jax.custom_vjp
def mix_channels(kernel: jax.Array, x: jax.Array) -> jax.Array:
    """Multiplies ``x``, with shape (in, ...), by an (in, out) ``kernel``, to give (out, ...)."""
    # XLA's product is slower where it must transpose even the small operand.
    rows = exact_einsum("oc,cn->on", fusion_barrier(kernel.T), x.reshape(len(x), -1))
    return rows.reshape(-1, *x.shape[1:])


def _mix_backward(saved: tuple[jax.Array, jax.Array], g: jax.Array) -> tuple[jax.Array, jax.Array]:
    kernel, x = saved
    of_kernel = exact_einsum("cn,on->co", x.reshape(len(x), -1), g.reshape(len(g), -1))
    return of_kernel, mix_channels(kernel.T, g)


mix_channels.defvjp(lambda kernel, x: (mix_channels(kernel, x), (kernel, x)), _mix_backward)


def conv(x: jax.Array, kernel: jax.Array) -> jax.Array:
    """Cross-correlates ``x`` with ``kernel``, with "SAME" padding.

    Args:
        x: The input, with shape (in, ...).
        kernel: The weights, with shape (..., in, out). They have a size for each of the input's
            further axes, which is 1 for an axis such as the batch.

    Returns:
        The result, with shape (out, ...).
    """
    *size, n_in, n_out = kernel.shape
    per_tap = mix_channels(jnp.moveaxis(kernel, -2, 0).reshape(n_in, -1), x)
    return _sum_taps(tuple(size), per_tap.reshape(-1, n_out, *x.shape[1:]))


def _shifted(x: jax.Array, offsets: Sequence[int]) -> jax.Array:
    """``x`` moved by ``offsets`` along its last axes. Zeros come in at the edges."""
    margins = [(0, 0, 0)] * (x.ndim - len(offsets)) + [(n, -n, 0) for n in offsets]
    return jax.lax.pad(x, x.dtype.type(0), margins)


def _offsets(n_taps: int) -> range:
    """Each tap's place from the kernel's centre."""
    return range(-((n_taps - 1) // 2), n_taps // 2 + 1)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
@partial(jax.jit, static_argnums=0)
def _sum_taps(size: tuple[int, ...], per_tap: jax.Array) -> jax.Array:
    places = product(*map(_offsets, size))
    terms = [_shifted(per_tap[i], [-n for n in place]) for i, place in enumerate(places)]
    return fusion_barrier(sum(terms[1:], terms[0]))


@partial(jax.jit, static_argnums=0)
def _spread_taps(size: tuple[int, ...], _: Any, g: jax.Array) -> tuple[jax.Array]:
    """It goes axis by axis, since XLA fuses a stack of only a few arrays."""
    shape, g = g.shape, fusion_barrier(g)
    for n_later, n_taps in enumerate(reversed(size)):
        if n_taps > 1:
            copies = [_shifted(g, [n, *[0] * n_later]) for n in _offsets(n_taps)]
            g = fusion_barrier(jnp.concatenate(copies))
    return (g.reshape(-1, *shape),)


_sum_taps.defvjp(lambda size, per_tap: (_sum_taps(size, per_tap), None), _spread_taps)

"""Convolution, ReLU and the mean over time as one op, for networks of a few filters.

The matmul forms keep time as the last axis, since so few channels can't fill a vector register.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.ops.backend import Backend, is_native, uses_kernels
from jaxeeg.ops.conv import conv
from jaxeeg.ops.cpu.matmul import contract
from jaxeeg.ops.cpu.xla import fusion_barrier
from jaxeeg.ops.kernels.direct import ConvReluMean, as_cells, by_place, filled
from jaxeeg.ops.time_major_conv import UNPADDED, time_major_conv


def over_grid(
    x: jax.Array,
    kernel: jax.Array,
    bias: jax.Array,
    backend: Backend,
    cells: Sequence[Sequence[int]] | None = None,
) -> jax.Array:
    """Convolves each frame without padding, applies ReLU, and averages over time.

    The matmul form holds one cell's activations at a time.

    Args:
        x: The windows on the electrode grid, with shape (batch, time, rows, columns).
        kernel: The weights, with shape (1, kernel rows, kernel columns, 1, out).
        bias: The bias, with shape (out,).
        cells: If given, the cells where it is -1 hold only zeros, and may be skipped.

    Returns:
        The means, with shape (batch, rows - kernel rows + 1, columns - kernel columns + 1, out).
    """
    if is_native(backend):
        y = time_major_conv(x.swapaxes(0, 1)[..., None], kernel, (1, 1, 1), UNPADDED, backend)
        # Cells and filters stay one axis, since so few filters would not fill a TPU's lanes.
        biases = jnp.tile(bias, y.shape[2] * y.shape[3])
        return jax.nn.relu(y.reshape(*y.shape[:2], -1) + biases).mean(0).reshape(y.shape[1:])

    size, n_out = kernel.shape[1:3], len(bias)
    if uses_kernels(backend, x, kernel, bias):
        fused = ConvReluMean.on_grid(filled(x.shape[2:], cells), x.shape[1], kernel.shape[:3])
        (means,) = fused((by_place(kernel), bias), (as_cells(x),), jnp.ones(len(x)))
        return means.reshape(len(x), *fused.grid, n_out)

    grid = fusion_barrier(x.transpose(2, 3, 0, 1).astype(jnp.float32))
    # As one more tap, on a row of ones, the bias needs no sum of its own in the gradient.
    weights = jnp.vstack([kernel.reshape(-1, n_out), bias]).T

    def at(corner: jax.Array) -> jax.Array:
        patch = jax.lax.dynamic_slice(grid, (*fusion_barrier(corner), 0, 0), (*size, *x.shape[:2]))
        taps = fusion_barrier(patch).reshape(-1, grid[0, 0].size)
        y = contract("ok,kn->on", weights, jnp.vstack([taps, jnp.ones_like(taps[0])]))
        return _relu_mean(y.reshape(n_out, *x.shape[:2]))

    sides = [n - k + 1 for n, k in zip(x.shape[2:], size, strict=True)]
    corners = np.indices(sides).reshape(2, -1).T
    means = jax.lax.map(jax.checkpoint(at, prevent_cse=False), corners)
    return means.transpose(2, 0, 1).reshape(len(x), *sides, n_out)


def over_electrodes(
    x: jax.Array, kernel: jax.Array, bias: jax.Array, backend: Backend
) -> jax.Array:
    """Convolves along time with "SAME" padding, applies ReLU, and averages over time.

    Args:
        x: The windows, with shape (batch, channels, time).
        kernel: The weights, with shape (taps, 1, 1, channels, out). An even number of taps takes
            the native form.
        bias: The bias, with shape (out,).

    Returns:
        The means, with shape (batch, out).
    """
    n_taps, n_channels = len(kernel), x.shape[1]
    if is_native(backend) or n_taps % 2 == 0:
        y = conv(x.swapaxes(1, 2)[None, None], kernel, "native")
        return jax.nn.relu(y + bias).mean((0, 1, 3))

    rows = fusion_barrier(x.swapaxes(0, 1).astype(jnp.float32)).reshape(n_channels, -1)
    per_tap = contract("oc,cn->on", kernel.swapaxes(3, 4).reshape(-1, n_channels), rows)
    y = _sum_taps(per_tap.reshape(n_taps, len(bias), len(x), -1))
    return _relu_mean(y + bias[:, None, None]).T


@jax.custom_vjp
def _relu_mean(y: jax.Array) -> jax.Array:
    """The mean of ``relu(y)`` over the last axis."""
    return fusion_barrier(jax.nn.relu(y)) @ jnp.full(y.shape[-1], 1 / y.shape[-1])


_relu_mean.defvjp(
    lambda y: (_relu_mean(y), y),
    lambda y, g: (
        fusion_barrier(
            jnp.where(fusion_barrier(y) > 0, fusion_barrier(g)[..., None] / y.shape[-1], 0)
        ),
    ),
)


def _padded(x: jax.Array, n_taps: int) -> jax.Array:
    return fusion_barrier(jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(n_taps // 2,) * 2]))


def _sum_taps(per_tap: jax.Array) -> jax.Array:
    """Sums (taps, ..., time) to (..., time), each tap shifted by its offset from the centre."""
    n_taps, n_times = len(per_tap), per_tap.shape[-1]

    def collect(v: jax.Array) -> jax.Array:
        padded = _padded(v, n_taps)
        terms = [padded[i, ..., i : i + n_times] for i in range(n_taps)]
        return fusion_barrier(sum(terms[1:], terms[0]))

    def spread(_: None, g: jax.Array) -> tuple[jax.Array]:
        padded = _padded(g, n_taps)
        return (
            fusion_barrier(
                jnp.stack([padded[..., i : i + n_times] for i in reversed(range(n_taps))])
            ),
        )

    summed = jax.custom_vjp(collect)
    summed.defvjp(lambda v: (collect(v), None), spread)
    return summed(per_tap)

"""Convolution, batch norm and an optional ReLU of time-major arrays as one op."""

from collections.abc import Sequence

import jax

from jaxeeg.ops.backend import Backend, uses_kernels
from jaxeeg.ops.kernels.direct import Conv, NormRelu, by_place, filled
from jaxeeg.ops.norm import Affine, Moments, Norm
from jaxeeg.ops.time_major import frame_moments, scale_and_shift
from jaxeeg.ops.time_major_conv import Padding, Triple, check_length, time_major_conv

_MOST_DIRECT_TAPS = 9
"""The longest kernel in time that is summed directly. Transforms save more on longer ones."""


def conv_norm(
    x: jax.Array,
    kernel: jax.Array,
    bias: jax.Array,
    norm: Norm,
    relu: bool,
    stride: Triple,
    padding: Padding,
    cells: Sequence[Sequence[int]] | None,
    mask: jax.Array,
    backend: Backend,
) -> jax.Array:
    """Applies `time_major_conv`, which describes most arguments, a bias, a norm and perhaps ReLU.

    Args:
        bias: The convolution's bias, with shape (out,).
        norm: Turns the moments of the convolution's output into a scale and a shift.
        mask: 1 for each example that counts towards those moments, with shape (batch,).

    Returns:
        A time-major array of ``out`` channels.
    """
    if len(kernel) <= _MOST_DIRECT_TAPS and uses_kernels(backend, x, kernel):
        check_length(x, kernel, padding)
        grid = filled(x.shape[2:4]) if cells is None else cells
        conv = Conv.on_grid(grid, len(x), kernel.shape[:3], stride, padding)
        frames = x.reshape(*x.shape[:2], -1, kernel.shape[3])
        y, sums = conv((by_place(kernel),), (frames,), mask)
        y, moments = y.reshape(*y.shape[:2], *conv.grid, -1), Moments.from_sums(sums, mask, y.size)
    else:
        y = time_major_conv(x, kernel, stride, padding, backend, cells)
        moments = frame_moments(y, mask)

    # The bias only moves the mean, so it joins the norm's shift and saves a pass.
    scale, shift = norm(moments._replace(mean=moments.mean + bias))
    affine = Affine(scale, shift + bias * scale)
    if relu and uses_kernels(backend, y, *affine):
        (active,) = NormRelu()(affine, (y.reshape(-1, len(scale)),), mask)
        return active.reshape(y.shape)
    y = scale_and_shift(y, affine)
    return jax.nn.relu(y) if relu else y

"""DenseNet's stem as one op: convolution, batch norm, ReLU and max pooling.

The convolution's output is the network's largest array. The CPU form never stores it: its batch
statistics follow from the covariance of the input's patches, so the norm's scale can be folded
into the kernel, and the rest runs in chunks.
"""

from collections.abc import Sequence
from functools import cache, partial, reduce

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.ops.backend import Backend, is_native, uses_kernels
from jaxeeg.ops.conv import conv_2d
from jaxeeg.ops.cpu.channelwise import add_bias
from jaxeeg.ops.cpu.chunked_remat import in_chunks, whole_unless_large
from jaxeeg.ops.cpu.matmul import contract, exact_einsum
from jaxeeg.ops.cpu.xla import fusion_barrier
from jaxeeg.ops.kernels.direct import Stem, as_cells, by_place, filled
from jaxeeg.ops.norm import ConcatFeatures, Moments, Norm, Parts, moments

_CHUNK_FRAMES = 128
_SAME = (0, 0), (1, 1), (1, 1)


def conv_norm_relu_pool(
    x: jax.Array,
    kernel: jax.Array,
    bias: jax.Array,
    norm: Norm,
    mask: jax.Array,
    backend: Backend,
    cells: Sequence[Sequence[int]] | None = None,
    n_real: jax.Array | None = None,
) -> ConcatFeatures:
    """Convolves, normalises, applies ReLU, and takes 3x3 maxima with stride 2, padded by 1.

    Args:
        x: The windows on the electrode grid, with shape (batch, time, rows, columns).
        kernel: The weights, with shape (taps, size, size, 1, out). Padding is "SAME" in space and
            none in time. Sizes other than 3 take the native form. ``bias`` has shape (out,).
        norm: Turns the moments of the convolution's output into a scale and shift.
        mask: 1 for each example that counts towards the moments, with shape (batch,).
        cells: If given, the cells where it is -1 hold only zeros, and may be skipped.
        n_real: If given, the examples from this one on only pad the batch, and may be skipped.

    Returns:
        A feature map with its moments. Its shape is (ceil(rows / 2), ceil(columns / 2), batch, time
        - taps + 1, out).
    """
    if is_native(backend) or kernel.shape[1:3] != (3, 3):
        return _native(x, kernel, bias, norm, mask)

    n_taps, n_out = kernel.shape[0], kernel.shape[-1]
    n_examples, n_times, n_rows, n_columns = x.shape
    n_frames = n_times - n_taps + 1
    series = fusion_barrier(x.transpose(2, 3, 0, 1)).reshape(-1, n_examples, n_times)
    taps = [series[..., t : t + n_frames] for t in range(n_taps)]
    frames = fusion_barrier(jnp.concatenate([*taps, jnp.zeros_like(taps[0][:1])]))
    frames, frame_mask = jax.lax.collapse(frames, 1, 3), mask.repeat(n_frames)
    patches = _patch_cells(n_taps, n_rows, n_columns)
    weights = kernel.reshape(-1, n_out)

    scale, shift = norm(_output_moments(frames, patches, weights, bias, frame_mask))
    # The scale may be negative, so it goes before the maximum. The shift and the ReLU keep order,
    # so they go after it, where the array is smaller.
    folded = weights * scale, bias * scale + shift
    if uses_kernels(backend, x, *folded):
        stem = Stem.on_grid(filled(x.shape[2:], cells), n_times, kernel.shape[:3], padding=_SAME)
        fused = by_place(folded[0].reshape(kernel.shape)), folded[1]
        y, sums = stem(fused, (as_cells(x),), mask, n_real)
        return ConcatFeatures((y,), Moments.from_sums(sums, mask, y.size))

    def layer(folded: tuple[jax.Array, jax.Array], chunk: Parts) -> jax.Array:
        columns = fusion_barrier(chunk[0][:, 0, :, 0][patches.T]).reshape(len(weights), -1)
        y = fusion_barrier(
            contract("kn,ko->no", columns, folded[0]).reshape(len(patches), -1, n_out)
        )
        pooled = _max_pool(y, n_rows, n_columns).reshape(*pooled_grid, -1, n_out)
        return jax.nn.relu(add_bias(pooled, folded[1]))

    pooled_grid = (n_rows + 1) // 2, (n_columns + 1) // 2
    _, y, of_y = in_chunks(layer, folded, (frames[:, None, :, None],), frame_mask, _CHUNK_FRAMES)
    return ConcatFeatures((y.reshape(*pooled_grid, n_examples, n_frames, n_out),), of_y)


def _native(
    x: jax.Array, kernel: jax.Array, bias: jax.Array, norm: Norm, mask: jax.Array
) -> ConcatFeatures:
    """`conv_norm_relu_pool` with XLA's own convolution and pool.

    The time taps are the channels of a 2D convolution, and the norm's scale is in its kernel.
    """
    grids, n_frames = x.transpose(2, 3, 0, 1), x.shape[1] - len(kernel) + 1
    taps = jnp.stack([grids[..., t : t + n_frames] for t in range(len(kernel))], -1)
    kernel = jnp.moveaxis(kernel[:, :, :, 0], 0, 2)
    # With running statistics this first convolution is never run, and otherwise it is not stored.
    unbiased = jax.checkpoint(lambda k: moments(conv_2d((taps,), k), mask))(kernel)
    scale, shift = norm(unbiased._replace(mean=unbiased.mean + bias))

    def layer(folded: tuple[jax.Array, jax.Array], chunk: Parts) -> jax.Array:
        y = conv_2d(chunk, folded[0])
        lowest, pads = np.array(-np.inf, y.dtype), [(1, 1)] * 2 + [(0, 0)] * 2
        y = jax.lax.reduce_window(y, lowest, jax.lax.max, (3, 3, 1, 1), (2, 2, 1, 1), pads)
        y = jax.nn.relu(y + folded[1]).astype(y.dtype)
        return y.reshape(*y.shape[:2], *chunk[0].shape[2:4], -1)

    folded = kernel * scale, bias * scale + shift
    _, y, of_y = whole_unless_large(layer, folded, (taps,), mask)
    return ConcatFeatures((y,), of_y)


@cache
def _patch_cells(n_taps: int, n_rows: int, n_columns: int) -> np.ndarray:
    """The indices of each cell's patch in a flat stack of grids, with shape (cells, taps x 9).

    Padding has the index just past the stack, where the caller keeps a row of zeros.
    """
    index = np.arange(n_taps * n_rows * n_columns).reshape(n_taps, n_rows, n_columns)
    index = np.pad(index, ((0, 0), (1, 1), (1, 1)), constant_values=index.size)
    patches = np.lib.stride_tricks.sliding_window_view(index, (n_taps, 3, 3))
    return patches.reshape(n_rows * n_columns, -1)


def _output_moments(
    frames: jax.Array, patches: np.ndarray, weights: jax.Array, bias: jax.Array, mask: jax.Array
) -> Moments:
    """The moments of ``frames.T[:, patches] @ weights + bias``, without computing it."""
    n_values = jnp.maximum(mask.sum(), 1) * len(patches)
    rows = fusion_barrier(frames * mask)
    gram = exact_einsum("in,jn->ij", rows, rows)
    mean = exact_einsum("in,n->i", rows, mask)[patches].sum(0) / n_values
    second = gram[patches[:, :, None], patches[:, None, :]].sum(0) / n_values
    var = exact_einsum("ko,kl,lo->o", weights, second - jnp.outer(mean, mean), weights)
    return Moments(exact_einsum("k,ko->o", mean, weights) + bias, jnp.maximum(var, 0), n_values)


@partial(jax.custom_vjp, nondiff_argnums=(1, 2))
def _max_pool(y: jax.Array, n_rows: int, n_columns: int) -> jax.Array:
    """The 3x3, stride 2 maximum over the leading axis of (cells, frames, channels)."""
    grid = y.reshape(n_rows, n_columns, -1)
    for axis in (0, 1):
        n_out = (grid.shape[axis] + 1) // 2
        taps = []
        for i in range(3):
            pads = [(0, 0, 0)] * 3
            pads[axis] = (1 - i, 2 * n_out - 2 + i - grid.shape[axis], 0)
            taps.append(jax.lax.slice_in_dim(jax.lax.pad(grid, -jnp.inf, pads), 0, None, 2, axis))
        grid = reduce(jnp.maximum, taps)
    return fusion_barrier(grid).reshape(-1, *y.shape[1:])


def _max_pool_forward(
    y: jax.Array, n_rows: int, n_columns: int
) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
    out = _max_pool(y, n_rows, n_columns)
    return out, (y, out)


def _max_pool_backward(
    n_rows: int, n_columns: int, saved: tuple[jax.Array, jax.Array], g: jax.Array
) -> tuple[jax.Array]:
    """Each cell collects from the (up to four) pools that it won; XLA's own form scatters.

    Cells tie only where their patches are empty, and those add nothing to the kernel's gradient.
    """
    y, out = saved
    pooled_rows, pooled_columns = (n_rows + 1) // 2, (n_columns + 1) // 2

    def doubled(pooled: jax.Array) -> jax.Array:
        """Repeats ``pooled`` so that cell (r, c) holds pool (r // 2, c // 2), with a margin."""
        grid = jnp.pad(pooled.reshape(pooled_rows, pooled_columns, -1), ((0, 1), (0, 1), (0, 0)))
        # The barriers keep XLA from fusing these reshapes into one loop that it can't vectorise.
        return jax.lax.optimization_barrier(grid).repeat(2, 0).repeat(2, 1)

    cells, maxima, gradients = y.reshape(n_rows, n_columns, -1), doubled(out), doubled(g)
    total = jnp.zeros_like(cells)
    for down, right in ((0, 0), (0, 1), (1, 0), (1, 1)):
        # An odd row or column also lies under the next pool.
        covered = np.outer(np.arange(n_rows) % 2 >= down, np.arange(n_columns) % 2 >= right)
        pool = (slice(down, down + n_rows), slice(right, right + n_columns))
        total += jnp.where(covered[..., None] & (cells == maxima[pool]), gradients[pool], 0)
    return (jax.lax.optimization_barrier(total).reshape(y.shape),)


_max_pool.defvjp(_max_pool_forward, _max_pool_backward)

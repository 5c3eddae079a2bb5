"""Temporal filters that every electrode shares, followed by spatial filters.

Written plainly, the first step multiplies the data by its number of filters, only for the second
to sum over the electrodes. Both are linear, so that array is never made.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft

from jaxeeg.ops.backend import Backend, is_native
from jaxeeg.ops.cpu.matmul import exact_einsum
from jaxeeg.ops.cpu.overlap_save import overlapping_blocks
from jaxeeg.ops.norm import Affine, Moments, Norm
from jaxeeg.ops.time_major import as_frames, scale_and_shift
from jaxeeg.ops.time_major_conv import UNPADDED, time_major_conv


def temporal_then_spatial(
    windows: jax.Array, temporal: jax.Array, bias: jax.Array, spatial: jax.Array, backend: Backend
) -> jax.Array:
    """Filters every electrode in time, without padding, and then mixes electrodes and filters.

    Args:
        windows: The EEG, with shape (batch, channels, time).
        temporal: The temporal filters, with shape (taps, 1, filters).
        bias: The temporal filters' bias, with shape (filters,).
        spatial: The spatial filters, with shape (channels, filters, out).

    Returns:
        A time-major array with shape (time - taps + 1, batch, 1, 1, out).
    """
    kernel = exact_einsum("tf,cfo->tco", temporal[:, 0], spatial)
    y = time_major_conv(as_frames(windows), kernel[:, None, None], (1, 1, 1), UNPADDED, backend)
    return y + exact_einsum("f,cfo->o", bias, spatial).astype(y.dtype)


def spatial_filters(windows: jax.Array, kernel: jax.Array, bias: jax.Array) -> jax.Array:
    """Mixes the electrodes of ``windows``, with shape (batch, channels, time).

    ``kernel`` has shape (channels, out), and the result (time, batch, 1, 1, out). Filtering first
    leaves far less to transpose.
    """
    mixed = jnp.broadcast_to(kernel.T.astype(windows.dtype), (len(windows), *kernel.T.shape))
    return as_frames(mixed @ windows + bias[:, None].astype(windows.dtype))


def temporal_norm_depthwise(
    windows: jax.Array,
    temporal: jax.Array,
    norm: Norm,
    spatial: jax.Array,
    mask: jax.Array,
    backend: Backend,
) -> jax.Array:
    """EEGNet's first block: temporal filters, batch norm, and spatial filters for each of them.

    Args:
        windows: The EEG, with shape (batch, channels, time).
        temporal: The temporal filters, with shape (taps, 1, filters), padded as in
            `depthwise_conv`.
        norm: Turns the moments of the temporal filters' output into a scale and shift.
        spatial: The spatial filters, with shape (channels, 1, out). Those of one temporal filter
            lie next to each other.
        mask: 1 for each example that counts towards the moments, with shape (batch,).

    Returns:
        A time-major array with shape (time, batch, 1, 1, out), or one step more for even taps.
    """
    depth = spatial.shape[-1] // temporal.shape[-1]
    scale, shift = (
        v.repeat(depth) for v in norm(_filtered_moments(windows, temporal, mask, backend))
    )
    mixed = as_frames(windows) @ spatial[:, 0].astype(windows.dtype)
    filtered = depthwise_conv(mixed, temporal.repeat(depth, -1), backend)
    return scale_and_shift(filtered, Affine(scale, shift * spatial.sum((0, 1))))


def depthwise_conv(x: jax.Array, kernel: jax.Array, backend: Backend) -> jax.Array:
    """Filters each channel of ``x``, with shape (time, batch, 1, 1, channels), along time.

    ``kernel`` has shape (taps, 1, channels). Both ends get ``taps // 2`` zeros, so an odd kernel
    keeps the length and an even one adds a step.
    """
    n_taps, margin = len(kernel), len(kernel) // 2
    series = x[:, :, 0, 0]
    if is_native(backend):
        y = jax.lax.conv_general_dilated(
            series,
            kernel.astype(x.dtype),
            (1,),
            [(margin, margin)],
            dimension_numbers=("TNC", "TIO", "TNC"),
            feature_group_count=x.shape[-1],
        )
        return y[:, :, None, None]
    size = scipy.fft.next_fast_len(len(x) + n_taps, real=True)
    spectrum = jnp.fft.rfft(jnp.moveaxis(series, 0, -1).astype(jnp.float32), size)
    full = jnp.fft.irfft(spectrum * jnp.fft.rfft(kernel[::-1, 0].T, size), size)
    y = full[..., n_taps - 1 - margin : len(x) + margin]
    return jnp.moveaxis(y, -1, 0)[:, :, None, None].astype(x.dtype)


def _filtered_moments(
    windows: jax.Array, temporal: jax.Array, mask: jax.Array, backend: Backend
) -> Moments:
    """The moments of each temporal filter's output, from the covariance of the samples it reads.

    That covariance is a sum of square blocks along the diagonal of the Gram matrix of short
    stretches of the windows.
    """
    n_taps, weights = len(temporal), temporal[:, 0]
    kept = (windows.astype(jnp.float32) * mask[:, None, None]).reshape(-1, windows.shape[-1])
    series = jnp.pad(kept.T, ((n_taps // 2,) * 2, (0, 0)))
    n_frames = len(series) - n_taps + 1
    n_rest = n_frames % n_taps
    parts = [(series[n_frames - n_rest :], n_rest)] if n_rest else []
    if n_frames >= n_taps:
        whole = overlapping_blocks(series[: len(series) - n_rest, None, None], n_taps, n_taps)
        parts.append((whole.reshape(len(whole), -1), n_taps))

    first = second = jnp.zeros(())
    for blocks, n_outputs in parts:
        corners = np.arange(n_outputs)
        first += blocks.sum(1)[np.add.outer(corners, np.arange(n_taps))].sum(0)
        gram = exact_einsum("in,jn->ij", blocks, blocks)
        if is_native(backend):  # A TPU would take moving slices in a loop, one at a time.
            second += sum(gram[i : i + n_taps, i : i + n_taps] for i in corners.tolist())
        else:
            along_diagonal = jax.vmap(_square, (None, 0, None))
            second += along_diagonal(gram, jnp.asarray(corners), n_taps).sum(0)

    n_values = jnp.maximum(mask.sum(), 1) * windows.shape[1] * n_frames
    mean = exact_einsum("t,tf->f", first / n_values, weights)
    square = exact_einsum("sf,st,tf->f", weights, second / n_values, weights)
    return Moments(mean, jnp.maximum(square - mean * mean, 0), n_values)


def _square(matrix: jax.Array, corner: jax.Array, size: int) -> jax.Array:
    return jax.lax.dynamic_slice(matrix, (corner, corner), (size, size))

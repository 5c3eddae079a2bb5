"""The Gramian angular difference field (Wang and Oates 2015)."""

import jax
import jax.numpy as jnp

from jaxeeg.errors import InputError


@jax.jit
def gadf(x: jax.typing.ArrayLike) -> jax.Array:
    """The Gramian angular difference field of each series: (..., time) to (..., time, time).

    Each series is scaled to [-1, 1] and read as the cosines of angles; element (i, j) is the sine
    of angle i less angle j. A flat series gives zeros, and gradients are finite everywhere.

    Args:
        x: Real series of shape (..., time), in any unit: the field ignores offset and scale.

    Returns:
        The antisymmetric fields, shape (..., time, time), with unitless values in [-1, 1].

    Raises:
        InputError: If ``x`` is complex, is a scalar or has no samples.

    Example:
        >>> import numpy as np
        >>> import jaxeeg
        >>> jaxeeg.gadf(np.zeros((14, 32))).shape
        (14, 32, 32)
        >>> jaxeeg.gadf(np.array([0.0, 1.0, 2.0]))[1].tolist()
        [-1.0, 0.0, 1.0]
    """
    x = jnp.asarray(x)
    if not x.ndim or not x.shape[-1] or jnp.iscomplexobj(x):
        raise InputError(
            f"gadf takes real series of shape (..., time); got {x.dtype} of shape {x.shape}."
        )
    cos, sin = angles(x.astype(jnp.result_type(x, float)), jnp.array(True))
    return sin[..., :, None] * cos[..., None, :] - cos[..., :, None] * sin[..., None, :]


def angles(x: jax.Array, is_sample: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The field's two factors, cosines and sines, each of the shape of ``x``, (..., time).

    Both are zero where ``is_sample`` is False.
    """
    x = jnp.where(is_sample, x, x[..., :1])
    above, below = x - x.min(-1, keepdims=True), x.max(-1, keepdims=True) - x
    span = jax.lax.stop_gradient(above + below)
    is_used = is_sample & (span != 0)
    # The field ignores scale. Taking it out first keeps a tiny span from overflowing the gradient.
    above, below = (jnp.where(is_used, v / jnp.where(is_used, span, 1), 1) for v in (above, below))
    # Unlike 1 - cos ** 2, this loses no digits near the extremes. At them, the root has no slope.
    product = above * below
    sin = jnp.where(is_used & (product != 0), 2 * jnp.sqrt(jnp.where(product != 0, product, 1)), 0)
    return (above - below) / (above + below), sin / (above + below)


def piecewise_mean(x: jax.Array, lengths: jax.Array, factor: int) -> tuple[jax.Array, jax.Array]:
    """The mean of every ``factor`` samples of (batch, channels, time), and the new lengths.

    A series' last piece may be short. Samples beyond its length count for nothing.
    """
    x = jnp.pad(x, ((0, 0), (0, 0), (0, -x.shape[-1] % factor)))
    is_sample = (jnp.arange(x.shape[-1]) < lengths[:, None]).reshape(len(x), 1, -1, factor)
    sums = jnp.where(is_sample, x.reshape(*x.shape[:2], -1, factor), 0).sum(-1)
    return sums / jnp.maximum(is_sample.sum(-1), 1), -(-lengths // factor)

"""Max pooling of images of any size into a fixed number of bins, which are PyTorch's."""

import jax
import jax.numpy as jnp

from jaxeeg.ops.padded_images import Images, Places


def adaptive_pool(x: Images, n_bins: int, n_deep: int = 1) -> tuple[jax.Array, Places]:
    """Pools each image to its maxima in ``n_bins`` x ``n_bins`` x ``n_deep`` bins.

    Args:
        x: The images, with values of shape (side, side, batch, depth, channels).
        n_bins: The number of bins along the rows, and along the columns.
        n_deep: The number of bins along the depth.

    Returns:
        The maxima in float32, with shape (batch, features), ordered by row, column, depth and
        channel. Then their places within each plane: for every bin, the first cell in reading order
        that holds its maximum.
    """
    side, _, n_examples, depth, _ = x.values.shape
    values = jax.lax.stop_gradient(x.values)
    in_bin = _bins(x.sides, n_bins, side)[..., None, None]
    cells = jnp.arange(side)[:, None, None, None]

    def first_largest(v: jax.Array, is_in: jax.Array) -> jax.Array:
        """The index of the first maximum in each bin, along the fourth axis from the last."""
        v = jnp.where(is_in, v, -jnp.inf)
        return jnp.where(v == v.max(-4, keepdims=True), cells, side - 1).min(-4)

    by_row = jnp.stack([jnp.where(is_in, values, -jnp.inf).max(1) for is_in in in_bin])
    rows = first_largest(by_row, in_bin[:, None])
    winning_rows = jnp.take_along_axis(values[None], rows[:, :, None], 1)
    places = (rows * side + first_largest(winning_rows, in_bin)).reshape(-1, *values.shape[2:])

    pooled = jnp.take_along_axis(x.values.reshape(-1, *values.shape[2:]), places, 0)
    slabs = [slice(i * depth // n_deep, -(-(i + 1) * depth // n_deep)) for i in range(n_deep)]
    pooled = jnp.stack([pooled[:, :, slab].max(2) for slab in slabs], 2)
    features = pooled.swapaxes(0, 1).reshape(n_examples, -1).astype(jnp.float32)
    return features, Places(places, side, x.sides)


def adaptive_unpool(features: jax.Array, places: Places) -> Images:
    """Puts ``features``, with shape (batch, features), back at `adaptive_pool`'s ``places``.

    The images must be one plane deep. Features of bins that share a place add up.
    """
    n_bins, *rest = places.winners.shape
    values = features.reshape(len(features), n_bins, -1).swapaxes(0, 1).reshape(n_bins, -1)
    spread = jnp.zeros((places.side**2, values.shape[1]), values.dtype)
    spread = spread.at[places.winners.reshape(n_bins, -1), jnp.arange(values.shape[1])].add(values)
    return Images(spread.reshape(places.side, places.side, *rest), places.sides)


def _bins(sides: jax.Array, n_bins: int, n_cells: int) -> jax.Array:
    """Whether each bin holds each cell, with shape (bins, cells, batch). Bins may overlap."""
    bins, cells = jnp.arange(n_bins)[:, None, None], jnp.arange(n_cells)[:, None]
    return (cells >= bins * sides // n_bins) & (cells < -(-(bins + 1) * sides // n_bins))

"""TSMNet (Kobler et al., NeurIPS 2022): learned filters, covariances and their tangent space.

The paper normalises the latent covariances by each domain's running mean and dispersion. Here a
subject's mean and dispersion in each band are found once, at the electrodes. The spatial filters
are orthonormal, so they keep that mean near the identity whatever they learn. A new person is then
treated exactly as the training subjects were, and no window depends on the others in its batch.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.models.base import Network
from jaxeeg.models.layers import Mode, dense
from jaxeeg.models.module import EEGModule
from jaxeeg.models.registry import Context
from jaxeeg.ops.spd import floored_log, gram, matmul, orthonormal, upper_triangle
from jaxeeg.ops.spd_bands import band_coefficients
from jaxeeg.signal.alignment import recentring, sampled_covariances
from jaxeeg.signal.covariance import BAND_EDGES, bands_within
from jaxeeg.signal.preparation import Preparation

FLOOR = 1e-4
"""Added to the latent eigenvalues, so that a flat window has a logarithm."""
_LEAST_DISPERSION = 0.1
"""A few windows lie too near their own mean to show how far a person's windows spread."""
_START_LENGTH = 0.3
"""The length of the spatial filters before they are normalised. Shorter ones turn faster."""
_TINY = 1e-10


class TSMNet(EEGModule, kw_only=True):
    """The tangent space of learned filters, from (batch, channels, times) to (batch, n_classes).

    Attributes:
        n_classes: The number of logits, or 1 for a score.
        sfreq: The input's rate in hertz. In a run, it is the data's.
        band: The pass band that the input was prepared with, if any. In a run, it is the data's.
        band_edges: The edges in hertz of adjacent bands. Each band has a temporal filter, which
            learns a gain for every hertz, and a covariance.
        n_spatial_filters: The orthonormal filters that all bands share; at most the channels.
        shrinkage: The share of a band's mean variance that is added to every channel's.
        l2: The factor of the last layer's squared weights in the loss.

    Example:
        >>> model, x = TSMNet(n_classes=3, band=(8, 30)), jnp.ones((5, 4, 256))
        >>> variables = jax.eval_shape(model.init, jax.random.key(0), x)
        >>> variables["params"]["classifier"]["kernel"].shape  # Three triangles of ten values.
        (30, 3)
    """

    PREPARATION: ClassVar[Preparation | None] = Preparation(
        128, band=(1, 40), order=4, average_reference=True, unit_uv=10
    )
    RECIPE: ClassVar[Mapping[str, Any]] = {
        "epochs": 12,
        "batch_size": 64,
        "learning_rate": 0.01,
        "weight_decay": 0.0,
        "decay": 0.85,
        "decay_every": 1,
    }

    sfreq: float = 128.0
    band: tuple[float, float] | None = None
    band_edges: tuple[float, ...] = BAND_EDGES
    n_spatial_filters: int = 20
    shrinkage: float = 0.03
    l2: float = 0.02

    @nn.compact
    def __call__(
        self,
        x: jax.Array,
        train: bool = False,
        *,
        use_running_average: bool | None = None,
        mask: jax.Array | None = None,
        whitening: jax.Array | None = None,
        **unused: jax.Array | None,
    ) -> jax.Array:
        """Apply the network to a batch of windows, as `EEGModule.__call__` does.

        Args:
            whitening: What `alignment` gives for each window's subject, with shape (batch, bands,
                channels, channels + 1). Give it always or never.
        """
        if x.ndim != 3 or x.shape[2] < self.min_times:
            raise InputError(
                f"TSMNet takes (batch, channels, times), with at least {self.min_times} times; got "
                f"shape {x.shape}."
            )
        is_frozen = not train if use_running_average is None else use_running_average
        mode = Mode(train, is_frozen, jnp.ones(len(x)) if mask is None else mask)
        return self.forward(jnp.asarray(x, self.input_dtype), mode, whitening)

    def forward(self, x: jax.Array, mode: Mode, whitening: jax.Array | None = None) -> jax.Array:
        size = min(self.n_spatial_filters, x.shape[1])
        start = nn.initializers.orthogonal(_START_LENGTH)
        spatial = orthonormal(self.param("spatial", start, (x.shape[1], size)))
        covariances = []
        for i, band in enumerate(band_coefficients(x, self.min_times, self.bins, matmul)):
            gains = jnp.exp(self.param(f"temporal{i}", nn.initializers.zeros, band.shape[-1:]))
            filters = spatial if whitening is None else matmul(whitening[:, i, :, :-1], spatial)
            covariances.append(self._latent_covariance(band, gains, filters))
        latent, identity = jnp.stack(covariances, 1), np.eye(size, dtype=np.float32)
        vectors = upper_triangle(floored_log(latent + FLOOR * identity, self.backend))
        if whitening is not None:  # A flat band is put at the person's mean, where it has no say.
            has_signal = (latent * identity).sum((2, 3)) >= FLOOR * size
            vectors *= (whitening[:, :, 0, -1] * has_signal)[..., None]
        vectors = _SharedNorm(name="norm")(vectors.reshape(len(x), -1), mode)
        return dense(vectors, self.n_classes, "classifier")

    def _latent_covariance(
        self, band: jax.Array, gains: jax.Array, filters: jax.Array
    ) -> jax.Array:
        """The (batch, filters, filters) covariance of one band's coefficients.

        Args:
            band: The coefficients, with shape (batch, channels, frames, bins).
            gains: The temporal filter, with shape (bins,).
            filters: The spatial filters, with shape ([batch,] channels, filters).
        """
        gains = jnp.tile(gains, band.shape[2])
        band = band.reshape(*band.shape[:2], -1)
        variance = jnp.square(band).sum((1, 2), keepdims=True) / band.shape[1]
        # With a copy of the filters for each window, no product has to transpose the band.
        each = jnp.broadcast_to(filters.mT, (len(band), *filters.mT.shape[-2:]))
        return gram(matmul(each, band) * gains) + self.shrinkage * variance * gram(filters.mT)

    @property
    def bins(self) -> tuple[range, ...]:
        """The bins of the cosine transform in each band. Each is about 1 Hz wide."""
        bands = bands_within(self.band_edges, self.band, self.sfreq, "tsmnet")
        per_hz = 2 * self.min_times / self.sfreq
        return tuple(range(round(low * per_hz), round(high * per_hz)) for low, high in bands)

    @property
    def min_times(self) -> int:
        """Half a second, which is the step between the transform's frames."""
        return max(round(self.sfreq / 2), 2)

    @property
    def input_dtype(self) -> str:
        """Always float32, since the small eigenvalues of a covariance would not survive less."""
        return "float32"

    def alignment(self, windows: Iterable[np.ndarray]) -> np.ndarray:
        """One person's summary, from their unlabelled (channels, times) ``windows``.

        Returns:
            An array of shape (bands, channels, channels + 1). Each band has the matrix that takes
            the person's Riemannian mean to the identity, and then a column that holds the inverse
            of their dispersion about that mean.
        """
        return _summary(self.min_times, self.bins, self.shrinkage, windows)

    def data_fields(self, context: Context) -> dict[str, Any]:
        prepared = {"sfreq": context.preparation.sfreq, "band": context.preparation.band}
        return {**super().data_fields(context), **prepared}

    def as_network(self, context: Context) -> Network:
        return replace(
            super().as_network(context),
            extra_inputs=("whitening",),
            penalty=partial(_penalty, self.l2),
            alignment=partial(_summary, self.min_times, self.bins, self.shrinkage),
        )


class _SharedNorm(nn.Module):
    """Gives (batch, features) a mean of 0 and a mean square length of 1, over all subjects.

    Unlike a batch norm it has one scale for all features, and so keeps their geometry.
    """

    momentum: float = 0.1

    @nn.compact
    def __call__(self, x: jax.Array, mode: Mode) -> jax.Array:
        running_mean = self.variable("batch_stats", "mean", jnp.zeros, x.shape[1:])
        running_var = self.variable("batch_stats", "var", jnp.ones, ())
        n_seen = self.variable("batch_stats", "n_seen", jnp.zeros, ())
        mean, var = running_mean.value, running_var.value
        if not mode.use_running_average and not self.is_initializing():
            n_real = mode.mask.sum()
            shares = mode.mask / jnp.maximum(n_real, 1)
            own_mean = (shares[:, None] * x).sum(0)
            own_var = (shares[:, None] * jnp.square(x - own_mean)).sum()
            # The first batches make a plain mean, so the values that it starts from have no say.
            n_seen.value += n_real
            weight = n_real / jnp.clip(n_seen.value, 1, len(x) / self.momentum)
            running_mean.value = mean = mean + weight * (own_mean - mean)
            running_var.value = var = var + weight * (own_var - var)
            # A batch that is mostly padding has too few examples for statistics of its own.
            mean, var = (
                s + n_real / len(x) * (own - s) for s, own in ((mean, own_mean), (var, own_var))
            )
        return (x - mean) * jax.lax.rsqrt(var + 1e-5)


def _penalty(l2: float, params: Any) -> jax.Array:
    return l2 * jnp.square(params["classifier"]["kernel"]).sum()


def _covariances(
    hop: int, bins: Sequence[range], shrinkage: float, windows: np.ndarray
) -> np.ndarray:
    """The (windows, bands, channels, channels) that the network's filters start from."""
    n_windows, n_channels, _ = windows.shape
    bands = band_coefficients(windows.astype(np.float64), hop, bins)
    series = (band.reshape(n_windows, n_channels, -1) for band in bands)
    covariances = np.stack([x @ x.mT for x in series], 1)
    variances = np.einsum("nbii->nb", covariances)[..., None, None] / n_channels
    return covariances + (shrinkage * variances + _TINY) * np.eye(n_channels)


def _summary(
    hop: int, bins: Sequence[range], shrinkage: float, windows: Iterable[np.ndarray]
) -> np.ndarray:
    covariances = sampled_covariances(partial(_covariances, hop, bins, shrinkage), windows)
    matrices = recentring(covariances)
    logs = np.log(np.maximum(np.linalg.eigvalsh(matrices @ covariances @ matrices), FLOOR))
    dispersions = np.maximum(np.sqrt(np.square(logs).mean((0, 2))), _LEAST_DISPERSION)
    column = np.broadcast_to(1 / dispersions[:, None, None], (*matrices.shape[:2], 1))
    return np.concatenate([matrices, column], -1)

"""AADNet (Nguyen et al., IEEE TNSRE, 2025), which tells the attended talker from EEG and speech."""

from dataclasses import replace

import flax.linen as nn
import jax
import jax.numpy as jnp

from jaxeeg.errors import InputError
from jaxeeg.models.base import Network
from jaxeeg.models.layers import BatchNorm, Mode, Weights, dropout
from jaxeeg.models.module import EEGModule
from jaxeeg.models.registry import Context
from jaxeeg.models.talkers import Talkers, unit_rows
from jaxeeg.ops.inception import Paths, correlations, inception
from jaxeeg.signal.preparation import SpeechPreparation


class AADNet(EEGModule, kw_only=True):
    """Inception blocks on the EEG and on each envelope, and the correlations of their features.

    It maps (batch, electrodes + 2, times) to (batch, 4). The last two rows of the input are two
    talkers' envelopes, at any scale. The outputs are each talker's logit, and then each one's
    correlation with the EEG. Swapping the envelopes swaps both pairs.

    Attributes:
        n_classes: The number of talkers, which is 2.
        n_pointwise: The features of the EEG's pointwise path.
        bottlenecks: The channels to which each of its temporal paths first reduces the EEG.
        kernel_sizes: The lengths of those paths' kernels, in samples.
        n_filters: The features of each of those paths.
        pool_size: The samples of which its last path takes the maximum.
        n_pooled: The features of that path.
        envelope_kernel_sizes: The lengths of the kernels of an envelope's temporal paths.
        n_envelope_filters: The features of each of those paths.
        dropout_rate: The share of the correlations that is dropped.

    Example:
        >>> model, x = AADNet(), jax.numpy.zeros((3, 8 + 2, 64))
        >>> jax.eval_shape(model.init_with_output, jax.random.key(0), x)[0].shape
        (3, 4)
    """

    PREPARATION = SpeechPreparation(64, (0.5, 30), order=2, average_reference=True, unit_uv=10)
    RECIPE = {  # noqa: RUF012
        "epochs": 20,
        "batch_size": 32,
        "learning_rate": 5e-5,
        "weight_decay": 0.01,
        "decay": 0.2,
        "decay_every": 10,
        "patience": 5,
        "train_overlap": 0.95,
    }

    n_pointwise: int = 32
    bottlenecks: tuple[int, ...] = (16, 8, 4, 2)
    kernel_sizes: tuple[int, ...] = (19, 25, 33, 39)
    n_filters: int = 8
    pool_size: int = 3
    n_pooled: int = 8
    envelope_kernel_sizes: tuple[int, ...] = (65, 81)
    n_envelope_filters: int = 4
    dropout_rate: float = 0.4

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.n_classes != 2:
            raise InputError(f"AADNet chooses between 2 talkers; got n_classes={self.n_classes}.")
        if len(self.bottlenecks) != len(self.kernel_sizes):
            raise InputError(
                "AADNet needs as many bottlenecks as kernel_sizes, one for each path; got "
                f"{self.bottlenecks} and {self.kernel_sizes}."
            )

    def forward(self, x: jax.Array, mode: Mode) -> jax.Array:
        n_examples, n_rows, n_times = x.shape
        if n_rows < 3:
            raise InputError(
                f"AADNet takes electrodes and then two envelopes as its rows; got {n_rows} rows."
            )
        eeg = x[:, :-2].astype(self.dtype)
        paths = Paths(
            self._weights("eeg_pointwise", n_rows - 2, self.n_pointwise),
            self._temporal("eeg", n_rows - 2, self.bottlenecks, self.kernel_sizes, self.n_filters),
            self._weights("eeg_pooled", n_rows - 2, self.n_pooled),
        )
        norm = BatchNorm(mode.use_running_average, name="eeg_norm")
        of_eeg = inception(eeg, norm, paths, self.pool_size, mode.mask, self.backend)

        # Each talker's envelope is an example of its own, so the two share every weight.
        envelopes = (unit_rows(x[:, -2:]) * n_times**0.5).reshape(-1, 1, n_times).astype(self.dtype)
        sizes = self.envelope_kernel_sizes
        paths = Paths(
            self._weights("envelope_pointwise", 1, 1),
            self._temporal("envelope", 1, (1,) * len(sizes), sizes, self.n_envelope_filters),
        )
        norm = BatchNorm(mode.use_running_average, name="envelope_norm")
        of_speech = inception(envelopes, norm, paths, 1, mode.mask.repeat(2), self.backend)

        r = correlations(of_speech.reshape(n_examples, -1, n_times), of_eeg)
        r = r.reshape(n_examples, 2, -1)
        kept = dropout(self, jnp.ones_like(r[:, 0]), self.dropout_rate, mode)
        return _Classifier(name="classifier")(r, kept)

    @nn.nowrap
    def _weights(self, name: str, *shape: int) -> tuple[jax.Array, jax.Array]:
        return Weights(shape, glorot=True, name=name)()

    @nn.nowrap
    def _temporal(
        self, name: str, n_in: int, widths: tuple[int, ...], sizes: tuple[int, ...], n_out: int
    ) -> list[tuple[tuple[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]]:
        return [
            (
                self._weights(f"{name}_bottleneck{i}", n_in, width),
                self._weights(f"{name}_temporal{i}", size, width, n_out),
            )
            for i, (width, size) in enumerate(zip(widths, sizes, strict=True))
        ]

    @property
    def min_times(self) -> int:
        """A correlation of fewer samples says nothing."""
        return 3

    @property
    def input_dtype(self) -> str:
        """The envelopes are standardised before they are rounded."""
        return "float32"

    def as_network(self, context: Context) -> Network:
        return replace(super().as_network(context), heads=(Talkers(),))


class _Classifier(nn.Module):
    """The last layer, which weighs both talkers' correlations alike. A bias would cancel."""

    @nn.compact
    def __call__(self, r: jax.Array, kept: jax.Array) -> jax.Array:
        """The outputs, from ``r`` of (batch, 2, features) and dropout's (batch, features) gains."""
        self.sow("intermediates", "input", r[:, 0] - r[:, 1])
        kernel = self.param("kernel", nn.initializers.glorot_uniform(), (r.shape[2], 1))[:, 0]
        logits = (r * (kept * kernel)[:, None]).sum(2)
        mean = (r * kernel).sum(2) / jnp.maximum(jnp.abs(kernel).sum(), 1e-30)
        return jnp.hstack([logits, jax.lax.stop_gradient(mean)])

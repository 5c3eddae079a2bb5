"""The short-window CNN of SWIM (Zhang et al., SLT 2024, arXiv:2409.19884)."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax

from jaxeeg.models.base import Network
from jaxeeg.models.layers import BatchNorm, Mode, Weights, dense
from jaxeeg.models.module import EEGModule, WithSubjectLoss
from jaxeeg.models.registry import Context
from jaxeeg.ops.conv_norm_mean import conv_norm_mean
from jaxeeg.signal.preparation import Preparation


class SWIM(EEGModule, kw_only=True):
    """One convolution over all electrodes, batch norm, ReLU, the mean over time and a dense layer.

    It maps (batch, channels, times) to (batch, n_classes) logits. Called with ``train=True`` and
    each example's ``subject``, it gives one more column: the weighted loss of naming that subject.

    Attributes:
        n_classes: The number of logits, or 1 for a score.
        n_filters: The channels of the convolution.
        kernel_size: Its length, in samples.
        n_hidden: The units of the hidden layer.
        n_subjects: The outputs that name the subject in training. Further subjects share them.
        subject_weight: The factor of their cross-entropy in the training loss.

    Example:
        >>> model, x = SWIM(n_classes=2), jax.numpy.zeros((3, 64, 128))
        >>> jax.eval_shape(model.init_with_output, jax.random.key(0), x)[0].shape
        (3, 2)
    """

    PREPARATION = Preparation(128, band=(0.5, 60), order=2, average_reference=False, unit_uv=10)
    RECIPE = {  # noqa: RUF012
        "epochs": 100,
        "batch_size": 64,
        "learning_rate": 1e-3,
        "cosine_decay": True,
        "weight_decay": 1e-3,
        "coupled_decay": True,
        "min_epochs": 50,
        "patience": 20,
        "patience_on_accuracy": True,
        "train_overlap": 0.75,
        "time_mask": 1.0,
    }

    n_filters: int = 16
    kernel_size: int = 5
    n_hidden: int = 64
    n_subjects: int = 16
    subject_weight: float = 0.05

    def forward(self, x: jax.Array, mode: Mode) -> jax.Array:
        conv = Weights((self.kernel_size, x.shape[1], self.n_filters), name="conv")()
        norm = BatchNorm(mode.use_running_average, name="norm")
        features = conv_norm_mean(x, conv, norm, mode.mask, self.backend)
        hidden = nn.relu(dense(features, self.n_hidden, "hidden"))
        logits = dense(hidden, self.n_classes, "classifier")
        identity = dense(hidden, self.n_subjects, "identity")
        if not mode.train or mode.subject is None:
            return logits
        subject = mode.subject % self.n_subjects
        loss = optax.softmax_cross_entropy_with_integer_labels(identity, subject)
        return jnp.column_stack([logits, self.subject_weight * loss])

    def as_network(self, context: Context) -> Network:
        network = super().as_network(context)
        return WithSubjectLoss(**{**vars(network), "extra_inputs": ("subject",)})

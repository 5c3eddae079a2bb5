"""Parameters, running statistics and the layers that several networks share."""

from math import prod
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp

from jaxeeg.ops.backend import Backend
from jaxeeg.ops.conv_norm import conv_norm
from jaxeeg.ops.dropout import drop
from jaxeeg.ops.norm import Affine, Moments, NormVariables, track
from jaxeeg.ops.time_major import frame_moments, scale_and_shift
from jaxeeg.ops.time_major_conv import UNPADDED, Padding, Triple
from jaxeeg.signal.grid import Cells


class Mode(NamedTuple):
    """The arguments of `EEGModule.__call__` beside the signal, as every layer is handed them.

    Attributes:
        n_real: The examples ahead of those that only pad the batch. A layer may skip the rest.
            Only a `Network` gives it, and a user's own call has every example computed.
    """

    train: bool
    use_running_average: bool
    mask: jax.Array
    length: jax.Array | None = None
    condition: jax.Array | None = None
    row: jax.Array | None = None
    subject: jax.Array | None = None
    n_real: jax.Array | None = None


def _weights(
    module: nn.Module, shape: tuple[int, ...], glorot: bool
) -> tuple[jax.Array, jax.Array]:
    if glorot:
        kernel = module.param("kernel", nn.initializers.glorot_uniform(), shape)
        return kernel, module.param("bias", nn.initializers.zeros, shape[-1:])
    bound = prod(shape[:-1]) ** -0.5

    def uniform(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
        return jax.random.uniform(key, shape, minval=-bound, maxval=bound)

    return module.param("kernel", uniform, shape), module.param("bias", uniform, shape[-1:])


class Weights(nn.Module):
    """A (..., in, out) kernel and its bias.

    Attributes:
        glorot: Start from Glorot's uniform kernel and a zero bias, as Keras and braindecode do.
            Otherwise both are uniform within 1 / sqrt(fan in), as in PyTorch.
    """

    shape: tuple[int, ...]
    glorot: bool = False

    @nn.compact
    def __call__(self) -> tuple[jax.Array, jax.Array]:
        return _weights(self, self.shape, self.glorot)


class Kernel(nn.Module):
    """A (..., in, out) Glorot kernel with no bias."""

    shape: tuple[int, ...]

    @nn.compact
    def __call__(self) -> jax.Array:
        return self.param("kernel", nn.initializers.glorot_uniform(), self.shape)


class Dense(nn.Module):
    """A fully connected layer. It records its input, which is the network's learned features."""

    n_out: int
    glorot: bool = False

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        self.sow("intermediates", "input", x)
        kernel, bias = _weights(self, (x.shape[-1], self.n_out), self.glorot)
        return x @ kernel + bias


def dense(x: jax.Array, n_out: int, name: str, glorot: bool = False) -> jax.Array:
    """Apply a `Dense` layer of the calling module to (batch, features)."""
    return Dense(n_out, glorot, name=name)(x)


class BatchNorm(nn.Module):
    """Turns a batch's moments into the scale and shift that normalise it.

    Attributes:
        use_running_average: Normalise by the running statistics, and leave them as they are.
    """

    use_running_average: bool
    momentum: float = 0.1
    epsilon: float = 1e-5

    @nn.compact
    def declare(self, n_channels: int) -> NormVariables:
        """The norm's variables, for an op that normalises by itself."""
        shape = (n_channels,)
        return NormVariables(
            self.param("scale", nn.initializers.ones, shape),
            self.param("bias", nn.initializers.zeros, shape),
            self.variable("batch_stats", "mean", jnp.zeros, shape),
            self.variable("batch_stats", "var", jnp.ones, shape),
        )

    @property
    def is_frozen(self) -> bool:
        return self.use_running_average or self.is_initializing()

    def __call__(self, batch: Moments) -> Affine:
        variables = self.declare(len(batch.mean))
        mean, var = variables.mean.value, variables.var.value
        if not self.is_frozen:
            (mean, var), running = track(mean, var, batch, self.momentum)
            variables.mean.value, variables.var.value = running
        scale = variables.gain * jax.lax.rsqrt(var + self.epsilon)
        return Affine(scale, variables.offset - mean * scale)


def batch_norm(x: jax.Array, mode: Mode, name: str, epsilon: float = 1e-5) -> jax.Array:
    """Normalise time-major frames with a `BatchNorm` of the calling module."""
    norm = BatchNorm(mode.use_running_average, epsilon=epsilon, name=name)
    return scale_and_shift(x, norm(frame_moments(x, mode.mask)))


class ConvNorm(nn.Module):
    """Convolution, batch norm and, if ``relu`` is set, ReLU, on frames.

    ``size`` and ``stride`` are (time, rows, columns). With ``cells`` it takes electrodes as
    channels, and convolves the grid that they lie on.
    """

    n_out: int
    size: Triple
    backend: Backend
    stride: Triple = (1, 1, 1)
    padding: Padding = UNPADDED
    glorot: bool = False
    cells: Cells | None = None
    relu: bool = False

    @nn.compact
    def __call__(self, x: jax.Array, mode: Mode) -> jax.Array:
        n_in = 1 if self.cells else x.shape[-1]
        kernel, bias = Weights((*self.size, n_in, self.n_out), self.glorot, name="conv")()
        norm = BatchNorm(mode.use_running_average, name="norm")
        geometry = self.stride, self.padding, self.cells
        return conv_norm(x, kernel, bias, norm, self.relu, *geometry, mode.mask, self.backend)


def dropout(module: nn.Module, x: jax.Array, rate: float, mode: Mode) -> jax.Array:
    """Dropout of time-major frames or of (batch, features), in training only."""
    if not mode.train:
        return x
    key = module.make_rng("dropout")
    return drop(x[None], rate, key, mode.row)[0] if x.ndim == 2 else drop(x, rate, key, mode.row)

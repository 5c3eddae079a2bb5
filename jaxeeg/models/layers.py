"""Parameters and running statistics with PyTorch's defaults, which the papers' figures rest on."""

from math import prod

import flax.linen as nn
import jax
import jax.numpy as jnp

from jaxeeg.ops.norm import Affine, Moments


class Weights(nn.Module):
    """A (..., in, out) kernel and its bias, both uniform within 1 / sqrt(fan in)."""

    shape: tuple[int, ...]

    @nn.compact
    def __call__(self) -> tuple[jax.Array, jax.Array]:
        bound = prod(self.shape[:-1]) ** -0.5

        def uniform(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
            return jax.random.uniform(key, shape, minval=-bound, maxval=bound)

        return self.param("kernel", uniform, self.shape), self.param(
            "bias", uniform, self.shape[-1:]
        )


def dense(x: jax.Array, n_out: int, name: str) -> jax.Array:
    """A fully connected layer of the calling module."""
    kernel, bias = Weights((x.shape[-1], n_out), name=name)()
    return x @ kernel + bias


class BatchNorm(nn.Module):
    """Turns a batch's moments into the scale and shift that normalise it.

    It uses and tracks the batch's statistics when ``batch_stats`` is mutable, and uses the running
    ones otherwise: in evaluation, and in training once the statistics are frozen.
    """

    momentum: float = 0.1
    epsilon: float = 1e-5

    @nn.compact
    def __call__(self, batch: Moments) -> Affine:
        shape = batch.mean.shape
        gain = self.param("scale", nn.initializers.ones, shape)
        bias = self.param("bias", nn.initializers.zeros, shape)
        running_mean = self.variable("batch_stats", "mean", jnp.zeros, shape)
        running_var = self.variable("batch_stats", "var", jnp.ones, shape)

        mean, var = running_mean.value, running_var.value
        if self.is_mutable_collection("batch_stats") and not self.is_initializing():
            unbiased = batch.var * batch.n_values / jnp.maximum(batch.n_values - 1, 1)
            running_mean.value = mean + self.momentum * (batch.mean - mean)
            running_var.value = var + self.momentum * (unbiased - var)
            mean, var = batch.mean, batch.var
        scale = gain * jax.lax.rsqrt(var + self.epsilon)
        return Affine(scale, bias - mean * scale)

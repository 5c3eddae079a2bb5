"""A user's own Flax module, fitted to the training loop."""

import inspect
import re
from functools import partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from jaxeeg.errors import InputError
from jaxeeg.files import digest
from jaxeeg.models.base import Network

_SWITCHES = {"train": True, "training": True, "deterministic": False, "use_running_average": False}
"""The arguments that Flax modules commonly take, and their values in training."""


class UserModule(nn.Module):
    """Calls ``module`` on (batch, channels, time), and tells it whether it is training."""

    module: nn.Module

    @nn.compact
    def __call__(self, x: jax.Array, mask: jax.Array) -> jax.Array:
        is_frozen = "batch_stats" in self.variables and not self.is_mutable_collection(
            "batch_stats"
        )
        is_training = self.has_rng("dropout") and not is_frozen
        if is_training:  # Its batch norm knows no mask, so real examples stand in for the padding.
            x = x[jnp.arange(len(x)) % jnp.maximum(mask.sum().astype(int), 1)]
        takes = inspect.signature(type(self.module).__call__).parameters
        told = {name: value == is_training for name, value in _SWITCHES.items() if name in takes}
        return self.module(x, **told).reshape(len(x), -1).astype(jnp.float32)


def name_of(module: Any) -> str:
    if not isinstance(module, nn.Module):
        raise InputError(
            f"model must be a model's name or an instance of a flax.linen.Module; got {module!r}."
        )
    return re.sub(r"[^a-z0-9_]", "_", type(module).__name__.lower())


def fingerprint(module: nn.Module) -> str:
    """Changes with the module's fields, and with its class's code where that can be found."""
    try:
        code = inspect.getsource(type(module))
    except (OSError, TypeError):
        code = ""
    return digest(re.sub(r" at 0x\w+", "", repr(module)), code)


def check_outputs(network: Network, n_channels: int, n_times: int, n_outputs: int) -> None:
    """Refuse a module of the wrong shape, before any work. Its own errors pass through."""
    variables, x = network.shapes(n_channels, n_times), jnp.zeros((2, n_channels, n_times))
    apply = partial(network.apply, batch_statistics=False)
    found = jax.eval_shape(apply, variables, x, jnp.ones(2))[0].shape[1]
    if found != n_outputs or "params" not in variables:
        what = "one score" if n_outputs == 1 else f"a logit for each of {n_outputs} classes"
        raise InputError(
            f"The module must have parameters, and give {what}. For windows of {n_channels} "
            f"channels by {n_times} samples, it gives {found} outputs."
        )

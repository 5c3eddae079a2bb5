"""A user's own Flax module, of the Linen or the NNX kind, fitted to the training loop."""

import hashlib
import inspect
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from jaxeeg.errors import InputError
from jaxeeg.files import digest
from jaxeeg.models.base import Network
from jaxeeg.models.layers import Mode
from jaxeeg.models.module import EEGModule
from jaxeeg.models.registry import Context

_SWITCHES = {"train": True, "training": True, "deterministic": False, "use_running_average": False}
"""The arguments that Flax modules commonly take, and their values in training."""


class UserModule(EEGModule, kw_only=True):
    """Calls a Linen ``module`` on (batch, channels, times), and says whether it is training."""

    module: Any

    def forward(self, x: jax.Array, mode: Mode) -> jax.Array:
        is_frozen = "batch_stats" in self.variables and mode.use_running_average
        train = mode.train and not is_frozen
        if train:  # Its batch norm knows no mask, so real examples stand in for the padding.
            x = x[jnp.arange(len(x)) % jnp.maximum(mode.mask.sum().astype(int), 1)]
        takes = inspect.signature(type(self.module).__call__).parameters
        switches = {name: value == train for name, value in _SWITCHES.items() if name in takes}
        return self._call(x, train, switches).reshape(len(x), -1).astype(jnp.float32)

    def _call(self, x: jax.Array, train: bool, switches: dict[str, Any]) -> jax.Array:
        return self.module(x, **switches)

    def as_network(self, context: Context) -> Network:
        """Its dropout knows no ``row``, so a batch that draws random numbers can't go in parts."""
        return replace(super().as_network(context), extra_inputs=())


class UserNNXModule(UserModule, kw_only=True):
    """Calls a copy of an NNX ``module``, whose own weights are where every fit starts."""

    def _call(self, x: jax.Array, train: bool, switches: dict[str, Any]) -> jax.Array:
        copy, statistics = nnx.clone(self.module), []
        for name, variable in _variables_of(copy):
            if isinstance(variable, nnx.Param):
                variable[...] = self.param(name, lambda _, v=variable: jnp.asarray(v[...]))
            elif isinstance(variable, nnx.BatchStat):
                stored = self.variable("batch_stats", name, jnp.asarray, variable[...])
                variable[...] = stored.value
                statistics.append((stored, variable))
            elif isinstance(variable, nnx.RngKey) and train:
                variable[...] = jax.random.split(self.make_rng("dropout"), variable.shape)
        if "rngs" in inspect.signature(type(copy).__call__).parameters:
            switches["rngs"] = nnx.Rngs(self.make_rng("dropout") if train else 0)
        (copy.train if train else copy.eval)()
        outputs = copy(x, **switches)
        for stored, variable in statistics if train else ():
            stored.value = variable[...]
        return outputs


def wrap(module: nn.Module | nnx.Module) -> UserModule:
    return (UserModule if isinstance(module, nn.Module) else UserNNXModule)(module=module)


def _variables_of(module: nnx.Module) -> Iterator[tuple[str, nnx.Variable]]:
    for path, node in nnx.iter_graph(module):
        if isinstance(node, nnx.Variable):
            yield "-".join(map(str, path)), node


def fingerprint(module: nn.Module | nnx.Module) -> str:
    """A digest that changes with the module's fields, its class's code and any NNX weights."""
    if isinstance(module, nn.Module):
        return digest(describe(module), _source_of(type(module)))
    (module := nnx.clone(module)).eval()
    parts = {
        "-".join(map(str, path)): _source_of(type(node)) if not path else describe(node)
        for path, node in nnx.iter_graph(module)
        if not path or isinstance(node, int | float | str | nnx.Param | nnx.BatchStat)
    }
    return digest(parts)


def describe(value: Any) -> str:
    """Text that stands for ``value``, and is the same in every process."""
    if isinstance(value, np.ndarray | nnx.Variable):
        return hashlib.sha256(np.asarray(value[...]).tobytes()).hexdigest()
    code = _source_of(value) if inspect.isfunction(value) else ""
    return re.sub(r" at 0x\w+", "", repr(value)) + code


def _source_of(definition: Any) -> str:
    try:
        return inspect.getsource(definition)
    except (OSError, TypeError):
        return ""


def check_outputs(network: Network, n_channels: int, n_times: int, n_outputs: int) -> None:
    """Refuse a module of the wrong shape, before any work. Its own errors pass through."""
    variables = network.shapes(n_channels, n_times)

    def outputs(variables: Any) -> jax.Array:
        return network.apply(variables, jnp.zeros((2, n_channels, n_times)), jnp.ones(2), False)[0]

    found = jax.eval_shape(outputs, variables).shape[1]
    if found != n_outputs or "params" not in variables:
        what = "one score" if n_outputs == 1 else f"a logit for each of {n_outputs} classes"
        raise InputError(
            f"The module must have parameters, and give {what}. For windows of {n_channels} "
            f"channels by {n_times} samples, it gives {found} outputs."
        )

"""How much arithmetic a program does, and how much the machine can."""

import time
from collections.abc import Callable
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr


def count_flops(fn: Callable[..., Any], *args: Any) -> int:
    """In matmuls and convolutions. XLA's own count takes a loop's body only once."""
    jaxpr = jax.make_jaxpr(fn)(*args).jaxpr
    return _flops(dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[0])


def _flops(jaxpr: Jaxpr) -> int:
    total = 0
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        inputs: list[Any] = [v.aval for v in equation.invars]
        outputs: list[Any] = [v.aval for v in equation.outvars]
        if name == "dot_general":
            (summed, _), _ = params["dimension_numbers"]
            total += 2 * outputs[0].size * prod(inputs[0].shape[axis] for axis in summed)
        elif name == "conv_general_dilated":
            n_out = inputs[1].shape[params["dimension_numbers"].rhs_spec[0]]
            total += 2 * outputs[0].size * inputs[1].size // n_out
        else:
            inner = [_flops(branch) for branch in jaxprs_in_params(params)]
            total += max(inner, default=0) * (params["length"] if name == "scan" else 1)
    return total


def matmul_rate(precision: str) -> float:
    """Operations a second in a large product on the first device, at its best over a second."""
    side = 1536 if jax.default_backend() == "cpu" else 8192
    x, square = jnp.ones((side, side), precision), jax.jit(lambda x: x @ x)
    durations: list[float] = []
    while len(durations) < 2 or sum(durations[1:]) < 1:
        start = time.perf_counter()
        square(x).block_until_ready()
        durations.append(time.perf_counter() - start)
    return 2 * side**3 / min(durations)

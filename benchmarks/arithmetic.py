"""How much arithmetic a program does, and how much the machine can."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.interpreters.partial_eval import dce_jaxpr

from jaxeeg.training.footprint import flops


def count_flops(fn: Callable[..., Any], *args: Any) -> int:
    """In matmuls, convolutions and kernels. XLA's own count takes a loop's body only once."""
    jaxpr = jax.make_jaxpr(fn)(*args).jaxpr
    return flops(dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[0]).total()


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

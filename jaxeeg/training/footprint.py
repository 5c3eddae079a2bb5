"""Reading a traced function for the memory that it needs, without compiling it."""

from typing import Any

import jax
from jax.extend.core import Jaxpr, Var, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr


def n_bytes(tree: Any) -> int:
    """The size of a pytree of arrays, or of their shapes."""
    return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(tree) if hasattr(x, "dtype"))


def peak_bytes(jaxpr: Jaxpr) -> int:
    """The most bytes of intermediate results that are alive at once, in the order of the trace.

    A compiler fuses some of them away and reorders the rest, so this is a rough estimate.
    """
    return _peak(dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[0])


def _peak(jaxpr: Jaxpr) -> int:
    """Goes backwards, so that a value is alive from its last reader to the op that makes it."""
    given = {*jaxpr.invars, *jaxpr.constvars}
    alive = {v for v in jaxpr.outvars if isinstance(v, Var)} - given
    peak = total = n_bytes([v.aval for v in alive])
    for equation in reversed(jaxpr.eqns):
        made = alive.intersection(equation.outvars)
        read = {v for v in equation.invars if isinstance(v, Var)} - given - alive
        alive -= made
        alive |= read
        n_made = n_bytes([v.aval for v in made])
        total += n_bytes([v.aval for v in read]) - n_made
        inner = max(map(_peak, jaxprs_in_params(equation.params)), default=0)
        # Most ops can write their result over an input that has no later reader.
        peak = max(peak, total + max(inner - n_made, 0))
    return peak

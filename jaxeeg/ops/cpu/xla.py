"""Moving data on a CPU at the speed of a copy.

XLA fuses a move with the reshapes and arithmetic around it. The fused loop then divides to find
each value's place, and runs ten times slower because it can't be vectorised.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata


@jax.jit
def _identity(x: jax.Array) -> jax.Array:
    return x


def _called(x: jax.Array) -> jax.Array:
    # The CPU compiler drops `lax.optimization_barrier` before it fuses, but keeps such a call.
    with set_xla_metadata(inlineable="false"):
        return _identity(x)


@jax.custom_vjp
def fusion_barrier(x: jax.Array) -> jax.Array:
    """Returns ``x`` unchanged. On a CPU, nothing fuses across it, or across its gradient."""
    return jax.lax.platform_dependent(x, cpu=_called, default=_identity)


fusion_barrier.defvjp(lambda x: (fusion_barrier(x), None), lambda _, g: (fusion_barrier(g),))


def static_gather(x: jax.Array, index: np.ndarray) -> jax.Array:
    """``x[index]`` for a flat, constant ``index``, with zeros where it is negative.

    The gradient gathers as well, where JAX's own would scatter.
    """
    readers = np.argsort(index, kind="stable")[(index < 0).sum() :]
    read = index[readers]
    turns = np.arange(len(read)) - np.searchsorted(read, read)
    inverses = np.full((turns.max(initial=0) + 1, len(x)), -1)
    inverses[turns, read] = readers

    @jax.custom_vjp
    def taken(v: jax.Array) -> jax.Array:
        return _gather(v, index)

    taken.defvjp(
        lambda v: (_gather(v, index), None),
        lambda _, g: (sum(_gather(g, inverse) for inverse in inverses),),
    )
    return taken(x)


def _gather(x: jax.Array, index: np.ndarray) -> jax.Array:
    values = jnp.asarray(x).at[np.maximum(index, 0)].get(mode="promise_in_bounds")
    if index.min() >= 0:
        return values
    return values * (index >= 0).astype(x.dtype).reshape(-1, *[1] * (x.ndim - 1))

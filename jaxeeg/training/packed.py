"""A network's variables as a device holds them: the parameters and the statistics as two vectors.

DenseNet has over a hundred arrays. As one vector they are one argument to dispatch and one loop to
update, where each array would have a loop of its own to compile and to launch.
"""

from itertools import accumulate
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct


class Packed(struct.PyTreeNode):
    """A pytree of arrays as one vector, in a type that holds them all.

    Attributes:
        structure: The pytree's structure.
        leaves: The shape and dtype of each of its arrays.
    """

    vector: Any
    structure: Any = struct.field(pytree_node=False)
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...] = struct.field(pytree_node=False)

    @classmethod
    def of(cls, tree: Any) -> "Packed":
        """Pack ``tree``, on the host unless it is being traced."""
        arrays, structure = jax.tree.flatten(tree)
        xp: Any = jnp if any(isinstance(x, jax.core.Tracer) for x in arrays) else np
        dtypes = [jax.dtypes.canonicalize_dtype(x.dtype) for x in arrays]
        dtype = jnp.result_type(*dtypes)
        vector = xp.concatenate([xp.asarray(x, dtype).ravel() for x in arrays])
        return cls(vector, structure, tuple(zip(map(np.shape, arrays), dtypes, strict=True)))

    def tree(self) -> Any:
        """The pytree that was packed."""
        xp: Any = np if isinstance(self.vector, np.ndarray) else jnp
        ends = [*accumulate(prod(shape) for shape, _ in self.leaves)][:-1]
        pieces = zip(xp.split(self.vector, ends), self.leaves, strict=True)
        return self.structure.unflatten(x.reshape(shape).astype(t) for x, (shape, t) in pieces)


def packed(tree: Any) -> Any:
    """``tree``, with the parameters and any float32 statistics of the variables in it `Packed`."""

    def is_variables(node: Any) -> bool:
        return isinstance(node, dict) and "params" in node

    def pack(variables: dict[str, Any]) -> dict[str, Any]:
        dtypes = {x.dtype.name for x in jax.tree.leaves(variables.get("batch_stats"))}
        names = ("params", "batch_stats") if dtypes == {"float32"} else ("params",)
        return variables | {name: Packed.of(variables[name]) for name in names}

    return jax.tree.map(lambda x: pack(x) if is_variables(x) else x, tree, is_leaf=is_variables)


def unpacked(tree: Any) -> Any:
    """The inverse of `packed`."""
    return jax.tree.map(
        lambda x: x.tree() if isinstance(x, Packed) else x,
        tree,
        is_leaf=lambda x: isinstance(x, Packed),
    )

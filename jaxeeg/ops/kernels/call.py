"""A C++ kernel as a JAX function that every transformation works on.

Each kernel has a forward and a backward pass, which take their arrays in one order:

- forward: ``mask, n_real, *weights, *data`` gives the outputs.
- backward: those arguments, the outputs, the outputs' gradients, and the data's gradients so far.
  It gives the weights' gradients, and adds to the data's in place. If no gradient of the data is
  wanted, the last group may be left out.

A kernel also has a plain `jax.lax` form. That gives the derivatives of its gradient, and takes its
place in a program that is exported or compiled for an accelerator.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxeeg.ops.kernels import library

Arrays = tuple[jax.Array, ...]
Shape = tuple[int, ...]


@dataclass(frozen=True)
class Kernel(ABC):
    """One op of the C++ library. A subclass's fields are the op's static sizes.

    Attributes:
        NAME: The op's name in ``library.cc``.
        CAN_SKIP_DATA_GRADIENT: Whether the backward pass can leave out the data's gradient.
    """

    NAME: ClassVar[str]
    CAN_SKIP_DATA_GRADIENT: ClassVar[bool] = False

    @abstractmethod
    def plain(self, mask: jax.Array, weights: Arrays, data: Arrays) -> Arrays:
        """The outputs, from XLA's own ops."""

    @abstractmethod
    def shapes(self, weights: Arrays, data: Arrays) -> tuple[Shape, ...]:
        """The shapes of the outputs."""

    def sizes(self, data: Arrays) -> tuple[int, ...]:
        """The static sizes, in the order in which the C++ reads them."""
        return ()

    def flops(self, weights: Arrays, data: Arrays) -> int:
        """The operations in the forward pass's matrix products."""
        return 0

    def __call__(
        self, weights: Arrays, data: Arrays, mask: jax.Array, n_real: jax.Array | None = None
    ) -> tuple[Arrays, Arrays]:
        """Run the kernel on float32 arrays.

        Args:
            mask: Each example's weight in the moments, with shape (batch,).
            n_real: The examples from this one on only pad the batch, and need not be computed.

        Returns:
            The data itself, and the outputs. If the data's later readers take it from here, their
            gradients are added up in place.
        """
        count = np.int32(len(mask)) if n_real is None else n_real
        mask = jax.lax.stop_gradient(jnp.asarray(mask, jnp.float32))
        return _apply(self, library.instruction_set(), mask, count, tuple(weights), tuple(data))


class Pass(NamedTuple):
    """One pass of a kernel, and how its flat arguments divide into the groups above."""

    kernel: Kernel
    instruction_set: str
    n_weights: int
    n_data: int
    is_backward: bool = False
    adds_to_data: bool = False

    def split(self, arguments: Any) -> tuple[Arrays, Arrays, Arrays]:
        """The weights, the data, and the backward pass's further arguments."""
        first, stop = 2 + self.n_weights, 2 + self.n_weights + self.n_data
        return tuple(arguments[2:first]), tuple(arguments[first:stop]), tuple(arguments[stop:])

    def shapes(self, arguments: Any) -> tuple[Shape, ...]:
        weights, data, _ = self.split(arguments)
        if not self.is_backward:
            return self.kernel.shapes(weights, data)
        return tuple(x.shape for x in (weights + data if self.adds_to_data else weights))

    def flops(self, arguments: Any) -> int:
        """The operations in matrix products, without those that the backward pass repeats."""
        return self.kernel.flops(*self.split(arguments)[:2]) * (2 if self.adds_to_data else 1)

    def plain(self, *arguments: jax.Array) -> list[jax.Array]:
        weights, data, further = self.split(arguments)
        plain = partial(self.kernel.plain, arguments[0])
        if not self.is_backward:
            return list(plain(weights, data))
        outputs, pull = jax.vjp(plain, weights, data)
        of_weights, of_data = pull(further[len(outputs) : 2 * len(outputs)])
        return [*of_weights, *map(jnp.add, further[2 * len(outputs) :], of_data)]

    def compiled(self, *arguments: jax.Array) -> Any:
        results = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in self.shapes(arguments)]
        n_totals = self.n_data if self.adds_to_data else 0
        aliases = {len(arguments) - i: len(results) - i for i in range(1, n_totals + 1)}
        call = jax.ffi.ffi_call(
            library.target(self.instruction_set),
            results,
            input_layouts=[_layout(x) for x in arguments],
            output_layouts=[_layout(x) for x in results],
            input_output_aliases=aliases,
        )
        return call(
            *arguments,
            kernel=self.kernel.NAME,
            is_backward=self.is_backward,
            sizes=np.array(self.kernel.sizes(self.split(arguments)[1]), np.int64),
        )


def _layout(x: Any) -> tuple[int, ...]:
    """The order of an array's axes in memory. Only a feature map has five.

    It lies as (batch, time, rows, columns, channels), so that a tile of frames is one stretch of
    memory. XLA keeps that order from one kernel to the next, and copies nothing.
    """
    return (2, 3, 0, 1, 4) if x.ndim == 5 else tuple(range(x.ndim))


kernel_p = Primitive("jaxeeg_kernel")
"""The primitive that runs a `Pass`, which is its parameter ``one``."""
kernel_p.multiple_results = True


@partial(jax.jit, static_argnames="one")
def _run_eagerly(*arguments: jax.Array, one: Pass) -> Any:
    return kernel_p.bind(*arguments, one=one)


def _shapes(*arguments: Any, one: Pass) -> list[Any]:
    return [jax.core.ShapedArray(shape, np.float32) for shape in one.shapes(arguments)]


def _lower(context: Any, *arguments: Any, one: Pass, is_cpu: bool = False) -> Any:
    is_compiled = is_cpu and not context.module_context.lowering_parameters.for_export
    return mlir.lower_fun(one.compiled if is_compiled else one.plain)(context, *arguments)


def _jvp(primals: Any, tangents: Any, *, one: Pass) -> Any:
    return jax.jvp(one.plain, tuple(primals), tuple(map(ad.instantiate_zeros, tangents)))


def _vmap(arguments: Any, axes: Any, *, one: Pass) -> Any:
    """Take the mapped items in turn, as `jax.ffi`'s ``sequential`` method does."""
    mapped = {
        i: jnp.moveaxis(arguments[i], axis, 0) for i, axis in enumerate(axes) if axis is not None
    }
    results = jax.lax.map(
        lambda item: kernel_p.bind(*(item.get(i, x) for i, x in enumerate(arguments)), one=one),
        mapped,
    )
    return results, [0] * len(results)


kernel_p.def_impl(_run_eagerly)
kernel_p.def_abstract_eval(_shapes)
mlir.register_lowering(kernel_p, _lower)
mlir.register_lowering(kernel_p, partial(_lower, is_cpu=True), platform="cpu")
ad.primitive_jvps[kernel_p] = _jvp
batching.primitive_batchers[kernel_p] = _vmap


def _outputs(
    kernel: Kernel, instruction_set: Any, mask: Any, n_real: Any, weights: Arrays, data: Arrays
) -> tuple[Arrays, Arrays]:
    one = Pass(kernel, instruction_set, len(weights), len(data))
    return data, tuple(kernel_p.bind(mask, n_real, *weights, *data, one=one))


def _forward(kernel: Kernel, instruction_set: str, *primals: Any) -> Any:
    arguments = custom_vjp_primal_tree_values(primals)
    data, outputs = _outputs(kernel, instruction_set, *arguments)
    adds_to_data = not kernel.CAN_SKIP_DATA_GRADIENT or any(x.perturbed for x in primals[-1])
    # What is saved must be arrays, so the flag travels in the structure.
    return (data, outputs), (arguments, outputs, () if adds_to_data else None)


def _backward(kernel: Kernel, instruction_set: str, saved: Any, gradients: Any) -> Any:
    (mask, n_real, weights, data), outputs, flag = saved
    one = Pass(kernel, instruction_set, len(weights), len(data), True, flag is not None)
    further = (*outputs, *gradients[1], *(gradients[0] if one.adds_to_data else ()))
    further = tuple(jnp.zeros(g.shape, g.dtype) if type(g) is SymbolicZero else g for g in further)
    results = tuple(kernel_p.bind(mask, n_real, *weights, *data, *further, one=one))
    return None, None, results[: len(weights)], results[len(weights) :] or None


_apply = jax.custom_vjp(_outputs, nondiff_argnums=(0, 1))
_apply.defvjp(_forward, _backward, symbolic_zeros=True)

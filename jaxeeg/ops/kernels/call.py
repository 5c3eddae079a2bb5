"""A C++ kernel as a JAX function that every transformation works on.

Each kernel has a forward and a backward pass, which take their arrays in one order:

- forward: ``mask, n_real, *weights, *data`` gives the outputs.
- backward: those arguments, the outputs, and the gradients of those that are not merely saved. It
  gives the gradients of the weights, of the data and of the saved outputs. Some kernels can leave
  out the data's.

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
MAX_SIDE = 6
"""The most rows and columns in a Toom-Cook tile. A larger one would round too much."""
_MOST_UNROLLED = 8
"""Under `jax.vmap`, so few items get a call each, since a loop would copy every feature map."""


@dataclass(frozen=True)
class Kernel(ABC):
    """One op of the C++ library. A subclass's fields are the op's static sizes.

    Attributes:
        NAME: The op's name in ``library.cc``.
        CAN_SKIP_DATA_GRADIENT: Whether the backward pass can leave out the data's gradient.
    """

    NAME: ClassVar[str]
    CAN_SKIP_DATA_GRADIENT: ClassVar[bool] = False

    @property
    def n_saved(self) -> int:
        """How many of the first outputs are only saved for the backward pass."""
        return 0

    @abstractmethod
    def plain(self, mask: jax.Array, weights: Arrays, data: Arrays) -> Arrays:
        """The outputs, from XLA's own ops."""

    @abstractmethod
    def shapes(self, weights: Arrays, data: Arrays) -> tuple[Shape, ...]:
        """The shapes of the outputs."""

    def sizes(self) -> tuple[int, ...]:
        """The static sizes, in the order in which the C++ reads them."""
        return ()

    def flops(self, weights: Arrays, data: Arrays) -> int:
        """The operations in the forward pass's matrix products."""
        return 0

    def __call__(
        self, weights: Arrays, data: Arrays, mask: jax.Array, n_real: jax.Array | None = None
    ) -> Arrays:
        """Run the kernel on float32 arrays, and return the outputs that are not merely saved.

        Args:
            mask: Each example's weight in the moments, with shape (batch,).
            n_real: The examples from this one on only pad the batch, and need not be computed.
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
    has_data_gradient: bool = False

    def split(self, arguments: Any) -> tuple[Arrays, Arrays, Arrays]:
        """The weights, the data, and the backward pass's further arguments."""
        first, stop = 2 + self.n_weights, 2 + self.n_weights + self.n_data
        return tuple(arguments[2:first]), tuple(arguments[first:stop]), tuple(arguments[stop:])

    def shapes(self, arguments: Any) -> tuple[Shape, ...]:
        weights, data, _ = self.split(arguments)
        outputs = self.kernel.shapes(weights, data)
        if not self.is_backward:
            return outputs
        inputs = weights + data if self.has_data_gradient else weights
        return *(x.shape for x in inputs), *outputs[: self.kernel.n_saved]

    def flops(self, arguments: Any) -> int:
        """The operations in matrix products, without those that the backward pass repeats."""
        return self.kernel.flops(*self.split(arguments)[:2]) * (2 if self.has_data_gradient else 1)

    def plain(self, *arguments: jax.Array) -> list[jax.Array]:
        weights, data, further = self.split(arguments)
        plain = partial(self.kernel.plain, arguments[0])
        if not self.is_backward:
            return list(plain(weights, data))
        outputs, pull = jax.vjp(plain, weights, data)
        of_saved = tuple(map(jnp.zeros_like, outputs[: self.kernel.n_saved]))
        of_weights, of_data = pull(of_saved + further[len(outputs) :])
        return [*of_weights, *(of_data if self.has_data_gradient else ()), *of_saved]

    def compiled(self, *arguments: jax.Array) -> Any:
        results = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in self.shapes(arguments)]
        call = jax.ffi.ffi_call(
            library.target(self.instruction_set),
            results,
            input_layouts=[_layout(x) for x in arguments],
            output_layouts=[_layout(x) for x in results],
        )
        return call(
            *arguments,
            kernel=self.kernel.NAME,
            is_backward=self.is_backward,
            sizes=np.array(self.kernel.sizes(), np.int64),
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

    def run(item: dict[int, jax.Array]) -> Any:
        return kernel_p.bind(*(item.get(i, x) for i, x in enumerate(arguments)), one=one)

    n_items = len(next(iter(mapped.values())))
    if 0 < n_items <= _MOST_UNROLLED:
        items = ({i: x[n] for i, x in mapped.items()} for n in range(n_items))
        results = [jnp.stack(each) for each in zip(*map(run, items), strict=True)]
    else:
        results = jax.lax.map(run, mapped)
    return results, [0] * len(results)


kernel_p.def_impl(_run_eagerly)
kernel_p.def_abstract_eval(_shapes)
mlir.register_lowering(kernel_p, _lower)
mlir.register_lowering(kernel_p, partial(_lower, is_cpu=True), platform="cpu")
ad.primitive_jvps[kernel_p] = _jvp
batching.primitive_batchers[kernel_p] = _vmap


def _outputs(kernel: Kernel, instruction_set: Any, *arguments: Any) -> Arrays:
    """All outputs of the forward pass, from the mask, ``n_real``, the weights and the data."""
    mask, n_real, weights, data = arguments
    one = Pass(kernel, instruction_set, len(weights), len(data))
    return tuple(kernel_p.bind(mask, n_real, *weights, *data, one=one))


@partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _apply(
    kernel: Kernel, instruction_set: Any, mask: Any, n_real: Any, weights: Arrays, data: Arrays
) -> Arrays:
    return _outputs(kernel, instruction_set, mask, n_real, weights, data)[kernel.n_saved :]


def _forward(kernel: Kernel, instruction_set: str, *primals: Any) -> Any:
    arguments = custom_vjp_primal_tree_values(primals)
    outputs = _outputs(kernel, instruction_set, *arguments)
    has_data_gradient = not kernel.CAN_SKIP_DATA_GRADIENT or any(x.perturbed for x in primals[-1])
    # What is saved must be arrays, so the flag travels in the structure.
    return outputs[kernel.n_saved :], (arguments, outputs, () if has_data_gradient else None)


def _backward(kernel: Kernel, instruction_set: str, saved: Any, gradients: Any) -> Any:
    (mask, n_real, weights, data), outputs, flag = saved
    one = Pass(kernel, instruction_set, len(weights), len(data), True, flag is not None)
    gradients = [jnp.zeros(g.shape, g.dtype) if type(g) is SymbolicZero else g for g in gradients]
    results = tuple(kernel_p.bind(mask, n_real, *weights, *data, *outputs, *gradients, one=one))
    return None, None, results[: len(weights)], results[len(weights) :][: len(data)] or None


_apply.defvjp(_forward, _backward, symbolic_zeros=True)

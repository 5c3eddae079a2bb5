"""The one place that chooses among an op's forms: XLA's own, the C++ kernels, and matmuls."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal, get_args

from jaxeeg.errors import InputError

Backend = Literal["auto", "cpu", "native"]
"""``native`` is XLA's own convolution and pooling. ``cpu`` is the same mathematics in fused kernels
where `uses_kernels` allows, and otherwise as matmuls."""
_allows_kernels = ContextVar("allows_kernels", default=True)


def is_native(backend: Backend) -> bool:
    """Whether ``backend`` means XLA's own ops, as ``auto`` does on everything but a CPU.

    Raises:
        InputError: If ``backend`` is not a `Backend`.
    """
    if backend not in get_args(Backend):
        raise InputError(f"There is no backend {backend!r}. Use one of {get_args(Backend)}.")
    import jax  # The flags import this module, and must not wait for JAX.

    return jax.default_backend() != "cpu" if backend == "auto" else backend == "native"


def kernels_for(backend: Backend) -> str | None:
    """The instruction set of the C++ kernels that ``backend`` gets here; None if it gets none."""
    from jaxeeg.ops.kernels import library

    return None if is_native(backend) or is_native("auto") else library.instruction_set()


def uses_kernels(backend: Backend, *arrays: Any) -> bool:
    """Whether an op that has a C++ kernel runs it on these ``arrays``, which must be float32."""
    takes_them = all(x.dtype == "float32" and x.size for x in arrays)
    return takes_them and _allows_kernels.get() and bool(kernels_for(backend))


@contextmanager
def without_kernels() -> Iterator[None]:
    """A context in which ops are traced without the C++ kernels, so that each norm is in JAX."""
    token = _allows_kernels.set(False)
    try:
        yield
    finally:
        _allows_kernels.reset(token)

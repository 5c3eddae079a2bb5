"""The choice between an op's CPU form and XLA's own."""

from typing import Literal, get_args

from jaxeeg.errors import InputError

Backend = Literal["auto", "cpu", "native"]
"""``native`` is XLA's own convolution and pooling; ``cpu`` is the same mathematics as matmuls."""


def is_native(backend: Backend) -> bool:
    """Whether ``backend`` means XLA's own ops, as ``auto`` does on everything but a CPU.

    Raises:
        InputError: If ``backend`` is not a `Backend`.
    """
    if backend not in get_args(Backend):
        raise InputError(f"There is no backend {backend!r}. Use one of {get_args(Backend)}.")
    import jax  # The flags import this module, and must not wait for JAX.

    return jax.default_backend() != "cpu" if backend == "auto" else backend == "native"

"""Which of its two forms an op takes."""

from typing import Literal, get_args

import jax

from jaxeeg.errors import InputError

Backend = Literal["auto", "cpu", "native"]
"""``native`` is XLA's own convolution and pooling; ``cpu`` is the same mathematics as matmuls."""


def is_native(backend: Backend) -> bool:
    """Whether ``backend`` means XLA's own ops. ``auto`` does on everything but a CPU."""
    if backend not in get_args(Backend):
        raise InputError(f"There is no backend {backend!r}. Use one of {get_args(Backend)}.")
    return jax.default_backend() != "cpu" if backend == "auto" else backend == "native"

"""Which of its two forms an op takes."""

from typing import Literal

import jax

Form = Literal["auto", "cpu", "native"]
"""``native`` is XLA's own convolution and pooling; ``cpu`` is the same mathematics as matmuls."""


def is_native(form: Form) -> bool:
    """Whether ``form`` means XLA's own ops. ``auto`` does on everything but a CPU."""
    return jax.default_backend() != "cpu" if form == "auto" else form == "native"

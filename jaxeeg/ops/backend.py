"""Which of its two forms an op takes."""

from typing import Literal

import jax

Backend = Literal["auto", "cpu", "native"]
"""``native`` is XLA's own convolution and pooling; ``cpu`` is the same mathematics as matmuls."""


def is_native(backend: Backend) -> bool:
    """Whether ``backend`` means XLA's own ops. ``auto`` does on everything but a CPU."""
    return jax.default_backend() != "cpu" if backend == "auto" else backend == "native"

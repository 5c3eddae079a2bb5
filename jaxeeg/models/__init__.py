"""The networks, as plain Flax modules from (batch, channels, times) to logits or scores.

The classes in ``__all__`` are public, with their fields and their call. Submodules are not.

Example:
    >>> import jax
    >>> from jaxeeg.models import CNNBaseline
    >>> model, x = CNNBaseline(n_classes=3), jax.numpy.zeros((5, 8, 64))
    >>> variables = jax.jit(model.init)(jax.random.key(0), x)
    >>> jax.jit(model.apply)(variables, x).shape
    (5, 3)
"""

from typing import Any

from jaxeeg.models.registry import MODELS

_NETWORKS = {spec.source.partition(":")[2]: spec for spec in MODELS.values() if spec.is_network}
__all__ = sorted(_NETWORKS)


def __getattr__(name: str) -> Any:
    """Import a network when it is first used, so that the commands can start without JAX."""
    if name not in _NETWORKS:
        raise AttributeError(f"module 'jaxeeg.models' has no attribute {name!r}")
    return _NETWORKS[name].load()


def __dir__() -> list[str]:
    return __all__

"""The stages of one fit: any pretraining, and then the network itself."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxeeg.models.base import Network
from jaxeeg.training.buckets import Bucket, Schedule, make_batches
from jaxeeg.training.recipe import Recipe


@dataclass(frozen=True)
class Stage:
    """One network trained on examples of at most ``n_times`` samples.

    Attributes:
        buckets: The padded lengths of unequal examples. Without them, all have ``n_times``.
        at_once: The examples in each part of a batch, if it is taken in parts.
        recompute: Keep only the products and convolutions for the gradient, to save memory.
    """

    name: str
    network: Network
    n_times: int
    recipe: Recipe
    buckets: tuple[Bucket, ...] = ()
    at_once: int | None = None
    recompute: bool = False

    def make_batches(self, lengths: Sequence[np.ndarray]) -> Schedule:
        """The batches for several folds, given the ``lengths`` of each one's examples."""
        return make_batches(lengths, self.buckets or [Bucket(self.n_times)], self.recipe.batch_size)


def stages_of(network: Network, n_times: int, recipe: Recipe) -> tuple[Stage, ...]:
    """The twin on single samples, if there is one, and then the network on whole windows."""
    main = Stage("training", network, n_times, recipe)
    if network.pretrain_network is None or not recipe.pretrain_epochs:
        return (main,)
    first = replace(recipe, epochs=recipe.pretrain_epochs, batch_size=recipe.pretrain_batch_size)
    return Stage("pretraining", network.pretrain_network, 1, first), main

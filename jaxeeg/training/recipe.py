"""How a network is trained."""

from dataclasses import dataclass, replace

import jax
import optax

from jaxeeg.models.base import Network


@dataclass(frozen=True)
class Recipe:
    """AdamW on cross-entropy.

    Attributes:
        pretrain_epochs: For a network's twin, if it has one. With 0 it starts from scratch.
        freeze_statistics: Use and track batch statistics in each stage's first epoch only.
        decay: What the learning rate is multiplied by, every ``decay_every`` epochs.
        adapt_epochs: For fine-tuning a fitted model on a new subject.
    """

    epochs: int
    batch_size: int
    learning_rate: float
    weight_decay: float
    pretrain_epochs: int = 0
    pretrain_batch_size: int = 128
    freeze_statistics: bool = False
    decay: float = 1.0
    decay_every: int = 10
    adapt_epochs: int = 100

    def optimiser(self, learning_rate: jax.Array | float) -> optax.GradientTransformation:
        # On one flat vector the update is one kernel, where DenseNet's leaves would make hundreds.
        return optax.flatten(optax.adamw(learning_rate, weight_decay=self.weight_decay))

    def learning_rate_in(self, epoch: int) -> float:
        return self.learning_rate * self.decay ** (epoch // self.decay_every)

    def adapting(self) -> "Recipe":
        """Fine-tuning as in Zhang et al.: at a tenth of the first learning rate, with no decay."""
        rate = self.learning_rate / 10
        return replace(
            self, epochs=self.adapt_epochs, learning_rate=rate, pretrain_epochs=0, decay=1.0
        )

    def uses_batch_statistics(self, epoch: int) -> bool:
        return epoch == 0 or not self.freeze_statistics


@dataclass(frozen=True)
class Stage:
    """One network trained on examples of one length."""

    name: str
    network: Network
    n_times: int
    recipe: Recipe


def stages_of(network: Network, n_times: int, recipe: Recipe) -> tuple[Stage, ...]:
    """The twin on single samples, if there is one, and then the network on whole windows."""
    main = Stage("training", network, n_times, recipe)
    if network.twin is None or not recipe.pretrain_epochs:
        return (main,)
    first = replace(recipe, epochs=recipe.pretrain_epochs, batch_size=recipe.pretrain_batch_size)
    return Stage("pretraining", network.twin, 1, first), main

"""One fold's training and evaluation steps, as pure functions."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxeeg.models.base import Variables
from jaxeeg.signal.windows import gather
from jaxeeg.training.recipe import Stage


class Batch(NamedTuple):
    """Where each example starts in the signal, its label, and a mask that is 0 for padding."""

    starts: Any
    targets: Any
    mask: Any


class State(NamedTuple):
    """What one step hands to the next.

    Attributes:
        key: The data of the random key for dropout. It moves on with each real step.
        learning_rate: The epoch's.
        loss_sum: The examples' training losses since the epoch began.
    """

    variables: Variables
    optimiser: Any
    key: Any
    learning_rate: Any
    loss_sum: Any


def initial_state(stage: Stage, variables: Variables, seed: Any) -> State:
    rate = jnp.float32(stage.recipe.learning_rate)
    optimiser = stage.recipe.optimiser(rate).init(variables["params"])
    key = jax.random.key_data(jax.random.fold_in(jax.random.key(seed), 1))
    return State(variables, optimiser, key, rate, jnp.zeros(()))


def train_step(
    stage: Stage, batch_statistics: bool, state: State, signal: jax.Array, batch: Batch
) -> tuple[State, jax.Array]:
    """The next state and the batch's mean loss. A batch of nothing but padding changes nothing."""
    windows = gather(signal, batch.starts, stage.n_times)
    n_examples = batch.mask.sum()
    key, next_key = jax.random.split(jax.random.wrap_key_data(state.key))

    def mean_loss(params: Any) -> tuple[jax.Array, Variables]:
        variables = {**state.variables, "params": params}
        logits, variables = stage.network.apply(
            variables, windows, batch.mask, batch_statistics, key
        )
        losses = optax.softmax_cross_entropy_with_integer_labels(logits, batch.targets)
        return (losses * batch.mask).sum() / jnp.maximum(n_examples, 1), variables

    params = state.variables["params"]
    (loss, variables), gradients = jax.value_and_grad(mean_loss, has_aux=True)(params)
    update = stage.recipe.optimiser(state.learning_rate).update
    updates, optimiser = update(gradients, state.optimiser, params)
    stepped = state._replace(
        variables={**variables, "params": optax.apply_updates(params, updates)},
        optimiser=optimiser,
        key=jax.random.key_data(next_key),
        loss_sum=state.loss_sum + loss * n_examples,
    )
    return jax.tree.map(lambda new, old: jnp.where(n_examples > 0, new, old), stepped, state), loss


def evaluate_step(stage: Stage, variables: Variables, signal: jax.Array, batch: Batch) -> jax.Array:
    """Logits, with the running statistics and no dropout."""
    windows = gather(signal, batch.starts, stage.n_times)
    return stage.network.apply(variables, windows, batch.mask, False)[0]

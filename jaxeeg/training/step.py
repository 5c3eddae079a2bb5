"""One fold's training and evaluation steps, as pure functions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxeeg.models.base import Variables
from jaxeeg.models.heads import Facts
from jaxeeg.signal.windows import gather
from jaxeeg.training.recipe import Stage


class Batch(NamedTuple):
    """Where each example starts in the signal, and its facts. Padding has a mask and facts of 0."""

    starts: Any
    facts: Facts
    mask: Any


class State(NamedTuple):
    """What one step hands to the next.

    Attributes:
        key: The data of the random key for dropout and augmentation. Real steps move it on.
        learning_rate: The epoch's.
        loss_sum: The examples' training losses since the epoch began, without the penalty.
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
    network, params, n_examples = stage.network, state.variables["params"], batch.mask.sum()
    key, next_key = jax.random.split(jax.random.wrap_key_data(state.key))

    def share_of_loss(params: Any, part: Batch) -> tuple[jax.Array, Variables]:
        windows, facts = gather(signal, part.starts, stage.n_times), part.facts
        if augmentation := stage.recipe.augmentation:
            windows, facts = augmentation.apply(jax.random.fold_in(key, 1), windows, facts)
        outputs, variables = network.apply(
            {**state.variables, "params": params},
            windows,
            part.mask,
            batch_statistics,
            key,
            facts,
        )
        losses = network.losses(outputs, facts)
        statistics = {name: tree for name, tree in variables.items() if name != "params"}
        return (losses * part.mask).sum() / jnp.maximum(n_examples, 1), statistics

    def gradient(part: Batch) -> Any:
        return jax.value_and_grad(share_of_loss, has_aux=True)(params, part)

    if stage.at_once is None:
        (loss, statistics), gradients = gradient(batch)
    else:
        (loss, statistics), gradients = _sum_over_parts(gradient, batch, stage.at_once)
    if network.penalty is not None:
        gradients = optax.tree.add(gradients, jax.grad(network.penalty)(params))
    update = stage.recipe.optimiser(state.learning_rate).update
    updates, optimiser = update(gradients, state.optimiser, params)
    stepped = state._replace(
        variables={**statistics, "params": optax.apply_updates(params, updates)},
        optimiser=optimiser,
        key=jax.random.key_data(next_key),
        loss_sum=state.loss_sum + loss * n_examples,
    )
    return jax.tree.map(lambda new, old: jnp.where(n_examples > 0, new, old), stepped, state), loss


def evaluate_step(
    stage: Stage, variables: Variables, signal: jax.Array, batch: Batch
) -> tuple[jax.Array, jax.Array]:
    """Each example's outputs and loss, with the running statistics and no dropout."""

    def evaluate(part: Batch) -> tuple[jax.Array, jax.Array]:
        windows = gather(signal, part.starts, stage.n_times)
        outputs, _ = stage.network.apply(variables, windows, part.mask, False, None, part.facts)
        return outputs, stage.network.losses(outputs, part.facts)

    if stage.at_once is None:
        return evaluate(batch)
    traced, parts, nothing = _in_parts(evaluate, batch, stage.at_once)
    results = jax.lax.map(
        lambda part: jax.lax.cond(_is_real(part), traced, lambda _: nothing, part), parts
    )
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), results)


def _sum_over_parts(fn: Callable[[Batch], Any], batch: Batch, size: int) -> Any:
    """Only one part's activations are alive at a time, and parts of padding cost nothing."""
    fn, parts, nothing = _in_parts(fn, batch, size)

    def add(total: Any, part: Batch) -> tuple[Any, None]:
        more = jax.lax.cond(_is_real(part), lambda: optax.tree.add(total, fn(part)), lambda: total)
        return more, None

    return jax.lax.scan(add, nothing, parts)[0]


def _in_parts(
    fn: Callable[[Batch], Any], batch: Batch, size: int
) -> tuple[Callable[[Batch], Any], Batch, Any]:
    """``fn``, traced only once; the batch as parts of ``size``; and zeros like a part's result."""
    batch = batch._replace(facts={**batch.facts, "row": jnp.arange(len(batch.mask))})
    parts, fn = jax.tree.map(lambda x: x.reshape(-1, size), batch), jax.jit(fn)
    result = jax.eval_shape(fn, jax.tree.map(lambda x: x[0], parts))
    return fn, parts, jax.tree.map(jnp.zeros_like, result)


def _is_real(part: Batch) -> jax.Array:
    """Not by the mask: a profile masks a real batch, and must see its work."""
    return part.facts["length"].any()

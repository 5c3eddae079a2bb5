"""The settings that networks' own recipes bring."""

from dataclasses import fields, replace

import jax
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxeeg import EEGClassifier
from jaxeeg.models import SWIM
from jaxeeg.models.base import Network
from jaxeeg.models.choice import ModelChoice
from jaxeeg.models.module import EEGModule, WithSubjectLoss
from jaxeeg.signal.windows import Windows, cut, join
from jaxeeg.training import trainer
from jaxeeg.training.augmentation import Augmentation, mask_time
from jaxeeg.training.batches import Batch
from jaxeeg.training.fit import LoopContext
from jaxeeg.training.job import Job
from jaxeeg.training.packed import packed
from jaxeeg.training.recipe import USUAL, Recipe
from jaxeeg.training.selection import has_stalled
from jaxeeg.training.source import InMemory
from jaxeeg.training.stage import Stage
from jaxeeg.training.step import initial_state, train_step
from jaxeeg.training.training_windows import with_overlap
from tests.ops.oracle import normal, quick_compiler


def test_the_newer_settings_are_stored_only_where_they_are_set():
    names = [field.name for field in fields(Recipe)]
    assert list(USUAL.stored()) == names[: names.index("augmentation") + 1]
    assert replace(USUAL, **SWIM.RECIPE).stored().items() >= SWIM.RECIPE.items()


def test_cosine_decay_is_optaxs_and_fine_tuning_has_none():
    recipe = Recipe(8, 1, 0.1, 0, cosine_decay=True)
    expected = optax.cosine_decay_schedule(0.1, 8)(np.arange(8))
    np.testing.assert_allclose([recipe.learning_rate_in(i) for i in range(8)], expected, rtol=1e-5)
    assert recipe.adapting().learning_rate_in(5) == pytest.approx(0.01)


def test_patience_may_wait_for_the_least_epochs_and_go_by_accuracy():
    history = [
        {"stage": "a", "validation_loss": loss, "validation_accuracy": accuracy}
        for loss, accuracy in [(1, 0.5), (2, 0.6), (3, 0.7), (4, 0.7)]
    ]
    assert has_stalled(history, "a", 2, min_epochs=4)
    assert not has_stalled(history, "a", 2, min_epochs=5)
    assert not has_stalled(history, "a", 2, on_accuracy=True)
    assert has_stalled(history, "a", 1, on_accuracy=True)
    of_scores = [{"stage": "a", "validation_loss": loss} for loss in (1, 2, 3)]
    assert has_stalled(of_scores, "a", 2, on_accuracy=True)


class Linear(EEGModule):
    def forward(self, x, mode):
        return x[:, 0] @ self.param("kernel", jax.nn.initializers.zeros, (x.shape[2], 2))


def stepped(recipe, kernel, x):
    """The state after one step on the single window ``x``, of class 0."""
    stage = Stage("", Network(Linear()), len(x), recipe)
    batch = Batch(
        np.zeros(1, int), {"label": np.zeros(1, int), "length": np.full(1, len(x))}, np.ones(1)
    )

    def step(kernel):
        state = packed(initial_state(stage, {"params": {"kernel": kernel}}, 0))
        return train_step(stage, False, state, x[None], batch)

    return jax.device_get(jax.jit(step, compiler_options=quick_compiler())(kernel))


def test_coupled_decay_goes_through_adam_as_part_of_the_gradient():
    kernel, x = normal((6, 2), 6)
    state = stepped(Recipe(1, 1, 0.1, 0.5, coupled_decay=True), kernel, x)
    chances = np.exp(x @ kernel) / np.exp(x @ kernel).sum()
    gradient = (np.outer(x, chances - [1, 0]) + 0.5 * kernel).ravel()
    np.testing.assert_allclose(state.optimiser[0].mu, 0.1 * gradient, atol=1e-6)
    expected = kernel.ravel() - 0.1 * np.sign(gradient)
    np.testing.assert_allclose(state.variables["params"].vector, expected, atol=1e-5)


def test_the_time_mask_applies_beside_any_augmentation():
    recipe = Recipe(1, 1, 0.1, 0, time_mask=1, augmentation=Augmentation(partners=(0,)))
    state = stepped(recipe, np.zeros((500, 2), "f"), np.ones(500, "f"))
    assert 0 < (state.optimiser[0].mu == 0).mean() < 1


def test_the_time_mask_is_one_stretch_of_uniform_length_that_goes_by_the_row():
    key, mask = jax.random.key(0), jax.jit(mask_time, compiler_options=quick_compiler())
    metadata = {"length": np.full(2000, 4), "row": np.arange(2000)}
    x = np.asarray(mask(key, np.ones((2000, 2, 4), "f"), metadata, 1.0))
    assert (x[:, 0] == x[:, 1]).all() and ((np.diff(x[:, 0], prepend=1) < 0).sum(1) <= 1).all()
    sizes = (x[:, 0] == 0).sum(1)
    np.testing.assert_allclose(np.bincount(sizes) / 2000, 0.2, atol=0.03)
    np.testing.assert_allclose((x[sizes == 1, 0] == 0).mean(0), 0.25, atol=0.07)
    backwards = mask(key, np.ones_like(x), {**metadata, "row": metadata["row"][::-1]}, 1.0)
    np.testing.assert_array_equal(backwards, x[::-1])


def test_augmentation_only_shifts_the_talkers_envelopes():
    augmentation = Augmentation((1, 0), (("label", (1, 0)),), time_shift=0.5, channel_dropout=0.5)
    x = np.tile(np.arange(1, 9, dtype="f"), (20, 4, 1))
    metadata = {"label": np.zeros(20, int), "length": np.full(20, 8)}
    apply = jax.jit(augmentation.apply, static_argnums=3, compiler_options=quick_compiler())
    y, after = jax.device_get(apply(jax.random.key(0), x, metadata, 2))
    assert y[:, 2:].all() and not y[:, :2].all() and (y[:, 2:] != x[:, 2:]).any()
    assert ((y == y[:, 3:]) | (y == 0)).all() and not after["label"].any()


def samples(windows, n_times):
    pairs = zip(windows.trial, windows.start, strict=True)
    return {(trial, start + i) for trial, start in pairs for i in range(n_times)}


@settings(max_examples=40, deadline=None)
@given(st.integers(1, 8), st.integers(1, 9), st.sampled_from([0.5, 0.75, 0.95]), st.integers(0, 99))
def test_overlapping_windows_add_no_held_out_sample(n_times, hop, overlap, seed):
    """The split's own windows may overlap, lie end to end or have gaps."""
    windows = cut(np.array([40, 23, 31]), np.array([0, 1, 0]), n_times, hop)
    part = np.random.default_rng(seed).choice(3, windows.size, p=[0.7, 0.15, 0.15])
    job = Job(0, *(windows.take(part == i) for i in range(3)), None)
    after = with_overlap(job, n_times, overlap)
    assert after.validation is job.validation and after.test is job.test
    old, held_out = samples(job.train, 1), samples(join(job.validation, job.test), n_times)
    is_new = [pair not in old for pair in zip(*after.train[:2], strict=True)]
    added = samples(after.train.take(np.array(is_new, bool)), n_times)
    assert not added & held_out and added <= samples(job.train, n_times + 1)
    assert (after.train.target == after.train.trial % 2).all()
    assert len(samples(after.train, 1)) == after.train.size


def test_the_trainer_overlaps_once_and_numbers_the_subjects_that_it_trains_on(monkeypatch):
    seen = []
    monkeypatch.setattr(trainer.NetworkTrainer, "_fit_network", lambda _, jobs: seen.extend(jobs))
    source = InMemory(np.zeros((3, 1, 16), "f"), ("a",), {"subject": np.int32([2, 5, 9])})
    train = Windows(*np.array([[1, 1, 1, 2], [0, 4, 12, 0], [0, 0, 0, 1]]))
    job = Job(0, train, Windows(*np.array([[1], [8], [0]])), Windows(*np.zeros((3, 1), int)), None)
    recipe, hardware = replace(USUAL, train_overlap=0.5), trainer.Hardware(tuple(jax.devices()[:1]))
    network = WithSubjectLoss(SWIM(), extra_inputs=("subject",))
    trainer.NetworkTrainer(network, 4, recipe, [job], source, hardware, LoopContext()).fit([job])
    assert seen[0].train.start.tolist() == [0, 2, 4, 12, 0]
    assert seen[0].metadata["subject"].tolist() == [0, 0, 1]


def test_an_estimator_takes_a_networks_own_recipe_but_for_its_own_parameters():
    found = EEGClassifier("swim", epochs=7)._recipe(ModelChoice("swim"))
    assert found.epochs == 7 and found.train_overlap == SWIM.RECIPE["train_overlap"]


@pytest.mark.slow
def test_a_fit_takes_its_least_epochs_however_soon_it_stalls(bench):
    bench.network = Network(bench.network.module)
    still = {"learning_rate": 0, "freeze_statistics": True}
    (fitted,) = bench.fit("a", n=1, epochs=9, patience=1, min_epochs=4, **still)
    assert len(fitted.history) == 4

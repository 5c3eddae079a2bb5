"""The training loop: against a plain one, over placements, and across interruptions."""

from dataclasses import replace

import jax
import numpy as np
import optax
import pytest

from jaxeeg.errors import FoldFailed, InputError, Interrupted, OutOfMemory
from jaxeeg.training import devices
from jaxeeg.training.fit import LoopContext
from jaxeeg.training.job import Progress
from tests.training.bench import assert_same, count_compilations, interrupt_after


def plain_fit(bench, job, recipe):
    """No padding, no placement and no flattening: batches of whatever size is left."""

    def arrays(windows, n_times):
        windows = windows.split(bench.n_times, n_times)
        x = [bench.data[t][:, s : s + n_times] for t, s in zip(*windows[:2], strict=True)]
        return np.stack(x), windows.target

    def loss(params, variables, x, y, track):
        variables = {**variables, "params": params}
        logits, variables = bench.network.apply(variables, x, np.ones(len(x), np.float32), track)
        return optax.softmax_cross_entropy_with_integer_labels(logits, y).mean(), variables

    gradient = jax.jit(jax.grad(loss, has_aux=True), static_argnums=4)
    best, losses = bench.network.init(jax.random.key(job.seed), 3, 1), []
    stages = (1, recipe.pretrain_epochs, 32), (bench.n_times, recipe.epochs, recipe.batch_size)
    for stage, (n_times, epochs, size) in enumerate(stages):
        x, y = arrays(job.train, n_times)
        decay_steps = recipe.decay_every * -(-len(x) // size)
        rate = optax.exponential_decay(
            recipe.learning_rate, decay_steps, recipe.decay, staircase=True
        )
        optimiser = optax.adamw(rate, weight_decay=recipe.weight_decay)
        variables, moments, lowest = best, optimiser.init(best["params"]), np.inf
        for epoch in range(epochs):
            order = np.random.default_rng([job.seed, stage, epoch]).permutation(len(x))
            for rows in np.split(order, range(size, len(x), size)):
                track, params = epoch == 0 or not recipe.freeze_statistics, variables["params"]
                grads, variables = gradient(params, variables, x[rows], y[rows], track)
                updates, moments = optimiser.update(grads, moments, params)
                variables = {**variables, "params": optax.apply_updates(params, updates)}
            if not job.validation.size:
                best = variables
                continue
            held_out = arrays(job.validation, n_times)
            losses.append(loss(variables["params"], variables, *held_out, False)[0])
            if losses[-1] < lowest:
                best, lowest = variables, losses[-1]
    x, _ = arrays(job.test, bench.n_times)
    return bench.network.apply(best, x, np.ones(len(x), np.float32), False)[0], losses


@pytest.mark.parametrize("freeze", [True, False])
def test_equals_a_plain_loop_and_keeps_the_best_epoch(bench, freeze):
    settings = {"freeze_statistics": freeze, "learning_rate": 0.3, "epochs": 5}
    (fitted,) = bench.fit("a", n=1, **settings)
    job = bench.jobs("a")[0]
    logits, losses = plain_fit(bench, job, replace(bench.recipe, **settings))
    assert np.argmin(losses[2:]) != 4, "the last epoch is the best, so selection is not tested"
    np.testing.assert_allclose([e["validation_loss"] for e in fitted.history], losses, atol=1e-3)
    np.testing.assert_allclose(fitted.logits, logits, atol=1e-2)
    assert (fitted.logits.argmax(1) == job.test.target).mean() > 0.8


def test_without_validation_the_last_epoch_of_a_decaying_schedule_is_tested(bench):
    bench.validate = False
    settings = {"learning_rate": 0.3, "epochs": 5, "decay": 0.4, "decay_every": 2}
    (fitted,) = bench.fit("a", n=1, **settings)
    logits, _ = plain_fit(bench, bench.jobs("a")[0], replace(bench.recipe, **settings))
    np.testing.assert_allclose(fitted.logits, logits, atol=1e-2)
    assert list(fitted.history[-1]) == ["stage", "epoch", "train_loss"]


def test_dropout_and_decay_survive_another_placement_and_a_resumption(bench):
    settings = {"decay": 0.4, "decay_every": 1}
    without = bench.fit("plain", n=1, **settings)
    network = replace(bench.network, module=type(bench.network.module)(dropout=0.5))
    bench.network = replace(network, pretrain_network=network)
    with pytest.raises(Interrupted):
        bench.fit("a", devices=2, loop=interrupt_after(21), **settings)
    resumed = bench.fit("a", per_device=3, **settings)
    assert_same(resumed, bench.fit("b", **settings), 1e-4)
    assert np.abs(resumed[0].logits - without[0].logits).max() > 0.01


@pytest.mark.parametrize(
    ("n_devices", "per_device", "stream"),
    [(2, 1, False), (1, 3, False), (2, 2, False), (1, 1, True), (2, 2, True)],
)
def test_placement_changes_no_result(bench, n_devices, per_device, stream):
    assert_same(bench.fit("a", n_devices, per_device, stream), bench.fit("b"), 1e-4)


def test_a_device_is_given_only_its_folds_trials(bench):
    bench.fit("a", devices=2, per_device=2)
    assert bench.loaded == [[*range(8)], [*range(8, 16)], [*range(16, 20)], []]


def test_data_that_is_too_large_for_a_device_streams(bench, monkeypatch):
    expected = bench.fit("a", devices=2)
    monkeypatch.setattr(devices.Placement, "memory_per_device", lambda self: 1000)
    bench.loaded.clear()
    assert_same(bench.fit("b", devices=2), expected, 0)
    assert bench.loaded == [[*range(8)], [*range(8, 16)], [*range(16, 20)]]


def test_more_folds_need_no_more_compilations(bench):
    assert count_compilations(bench, n=5) == count_compilations(bench, n=1) > 0


@pytest.mark.parametrize(
    ("n_steps", "position"), [(2, (0, 0, 2)), (8, (0, 1, 4)), (9, (1, 0, 1)), (20, (1, 2, 4))]
)
def test_resumes_exactly_from_either_stage(bench, n_steps, position):
    with pytest.raises(Interrupted):
        bench.fit("a", n=1, loop=interrupt_after(n_steps), freeze_statistics=True)
    assert Progress.restore(bench.jobs("a")[0].checkpoints).position == position
    steps, loop = [], LoopContext()
    loop.on_step = lambda *args: steps.append(args)
    resumed = bench.fit("a", n=1, loop=loop, freeze_statistics=True)
    assert len(steps) == 20 - n_steps
    assert_same(resumed, bench.fit("b", n=1, freeze_statistics=True), 0)


def test_resumes_on_other_devices_beside_folds_that_have_not_started(bench):
    with pytest.raises(Interrupted):
        bench.fit("a", devices=2, loop=interrupt_after(17))
    assert_same(bench.fit("a", per_device=3), bench.fit("b"), 1e-4)


def truncate(folder):
    for path in folder.rglob("*"):
        if path.is_file():
            path.write_bytes(path.read_bytes()[:20])


def alter_the_position(folder):
    path = folder / "checkpoint.json"
    path.write_text(path.read_text().replace("[1, 0, 3]", "[1, 0, 1]"))


@pytest.mark.parametrize(
    "damage",
    [truncate, lambda folder: truncate(folder / "arrays/d"), alter_the_position],
)
def test_a_damaged_checkpoint_falls_back_to_the_one_before(bench, caplog, damage):
    with pytest.raises(Interrupted):
        bench.fit("a", n=1, loop=interrupt_after(11, every_s=0))
    checkpoints = bench.jobs("a")[0].checkpoints
    _, newest = sorted(checkpoints.folder.iterdir())
    damage(newest)
    assert Progress.restore(checkpoints).position == (1, 0, 2)
    assert "is damaged" in caplog.text and "the one before" in caplog.text
    assert_same(bench.fit("a", n=1), bench.fit("b", n=1), 0)


def test_a_checkpoint_from_a_newer_release_is_refused_and_kept(bench):
    with pytest.raises(Interrupted):
        bench.fit("a", n=1, loop=interrupt_after(1))
    (path,) = bench.folder.rglob("checkpoint.json")
    path.write_text(path.read_text().replace('"format_version": 1', '"format_version": 99'))
    with pytest.raises(InputError, match="format version 99"):
        bench.fit("a", n=1)
    assert path.exists()


def test_a_fold_that_diverges_leaves_its_neighbours_alone(bench):
    expected = bench.fit("a")
    bench.data[0][:] = np.nan
    failed, *others = bench.fit("b", devices=2, per_device=2)
    assert isinstance(failed, FoldFailed) and "diverged" in str(failed)
    assert_same(others, expected[1:], 1e-4)


def test_a_step_too_large_for_the_host_names_the_settings(bench, monkeypatch):
    monkeypatch.setattr(devices, "_host_memory", lambda: 10)
    with pytest.raises(OutOfMemory, match=r"--folds-per-device \(now 2\).*--devices.*--batch-size"):
        bench.fit("a", devices=2, per_device=2)


def test_a_failed_allocation_names_the_setting():
    placement = devices.Placement(tuple(jax.devices()[:1]))
    with pytest.raises(OutOfMemory, match="lower --batch-size"), placement.naming_the_setting():
        jax.numpy.zeros(2**55).block_until_ready()

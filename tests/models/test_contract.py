"""What every model in the registry must do."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.workloads import PAPERS
from experiments.imagery_ads import EXPERIMENT
from jaxeeg.data.kul import KUL
from jaxeeg.models.base import Network
from jaxeeg.models.registry import MODELS, Context
from jaxeeg.signal.cap import Cap
from jaxeeg.training import checkpoints
from jaxeeg.training.devices import Placement
from jaxeeg.training.profiling import Timers
from jaxeeg.training.programs import Programs
from jaxeeg.training.recipe import Recipe, Stage
from jaxeeg.training.step import Batch

CONTEXT = Context(Cap.standard(["Fz", "C3", "C4", "Pz", "Oz"]), EXPERIMENT.preparation, n_classes=3)
NETWORKS = [name for name in MODELS if isinstance(MODELS[name](CONTEXT), Network)]
SLOW_TO_COMPILE = ("densenet3d", "densenet3d_scratch", "ads3d", "cascade3d")


def examples(n, n_times):
    """Each class has a loud 20 Hz rhythm on its own electrode."""
    rng, labels = np.random.default_rng(0), np.arange(n, dtype=np.int32) % 3
    x = rng.standard_normal((n, 5, n_times), np.float32)
    x[np.arange(n), labels] += 4 * np.sin(np.arange(n_times) / 2 + rng.uniform(0, 6, (n, 1)))
    return x, labels


def fit_network(network):
    """Two folds under ``vmap``, with different labels. Returns the windows, and the first's fit."""
    n_times = network.min_times + 20
    x, labels = examples(6, n_times)
    targets = np.stack([labels, (labels + 1) % 3])
    placement = Placement(tuple(jax.devices()[:1]), folds_per_device=2)
    rate = 1e-3 if "batch_stats" in shapes(network, 5, n_times) else 1e-2
    programs = Programs(Stage("", network, n_times, Recipe(1, 6, rate, 0)), placement, 5, Timers())
    state = placement.put([programs.initial_state(programs.initial_variables(0), 0)] * 2)
    signal = placement.put_per_device(iter([np.hstack(list(x))]))
    starts, mask = n_times * np.arange(6, dtype=np.int32), np.ones(6, np.float32)
    batch = placement.put([Batch(starts, own, mask) for own in targets])
    for step in range(200):
        state, _ = programs.train(True, state, signal, batch)
        if step == 0:  # Adam's first moment is now the gradient, scaled.
            gradient = np.asarray(state.optimiser[0].mu)
            assert np.isfinite(gradient).all() and gradient.any(-1).all()
        logits = np.asarray(programs.evaluate(state.variables, signal, batch))[0]
        if (logits.argmax(-1) == targets).all():
            return x, placement.get(state.variables)[0], logits[0]
    raise AssertionError(f"the folds did not fit their own labels: {logits.argmax(-1)}")


def fit_classical(model):
    x, labels = examples(30, 100)
    variables = model.fit(model.describe(x), labels)
    logits = model.logits(variables, model.describe(x))
    assert (logits.argmax(-1) == labels).all()
    return x, variables, logits


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n in SLOW_TO_COMPILE)) for n in MODELS]
)
def test_fits_a_small_batch_and_predicts_the_same_from_its_checkpoint(name, tmp_path):
    model = MODELS[name](CONTEXT)
    x, variables, logits = fit_network(model) if name in NETWORKS else fit_classical(model)
    assert logits.shape == (len(x), 3)
    checkpoints.save(tmp_path / "best", variables, {})
    restored, _ = checkpoints.load(tmp_path / "best")
    if name in NETWORKS:
        again, _ = jax.jit(model.apply, static_argnums=3)(restored, x[:2], np.ones(2, "f"), False)
    else:
        again = model.logits(restored, model.describe(x[:2]))
    np.testing.assert_allclose(again, logits[:2], atol=1e-3)


def shapes(network, n_channels, n_times):
    init = partial(network.init, n_channels=n_channels, n_times=n_times)
    return jax.eval_shape(init, jax.random.key(0))


@pytest.mark.parametrize("name", NETWORKS)
@pytest.mark.parametrize(("cap", "n_times"), [(Cap.standard(["Cz"]), None), (KUL.cap, 1283)])
def test_takes_any_cap_and_window_with_every_option(name, cap, n_times):
    options = {"bottleneck": True, "cnn3d_kernel": 5, "precision": "bfloat16"}
    network = MODELS[name](replace(CONTEXT, cap=cap, grid_shape=(9, 12), **options))
    shape = len(cap.names), n_times or network.min_times
    x, variables = jnp.zeros((2, *shape)), shapes(network, *shape)
    apply = partial(network.apply, batch_statistics=True, dropout_key=jax.random.key(0))
    logits, updated = jax.eval_shape(apply, variables, x, jnp.ones(2))
    assert (logits.shape, logits.dtype) == ((2, 3), jnp.float32)
    assert {leaf.dtype for leaf in jax.tree.leaves(updated)} == {jnp.dtype("float32")}
    kernel = variables["params"]["classifier"]["kernel"]
    assert jax.eval_shape(network.features, variables, x).shape == (2, kernel.shape[0])


@pytest.mark.parametrize(
    ("name", "steps"),
    [
        ("densenet3d", [(3, 1), *[(7, 3)] * 3]),
        ("cascade3d", [(5, 4), (3, 2), (3, 2)]),
        ("ads3d", [(125, 1), *[(16, 1), (4, 4)] * 2, (10, 1), (2, 2)]),
        ("eegnet", [(0, 1), (4, 4), (0, 1), (8, 8)]),
        ("shallownet", [(25, 1), (75, 15)]),
        ("deepnet", [(5, 1), (2, 2)] * 4),
        ("deepcnn", [(4, 2), (2, 2), (3, 1), (2, 1)]),
    ],
)
def test_the_minimum_window_is_the_receptive_field(name, steps):
    """Each step is a (size, stride) along time. EEGNet's padded convolutions gain a sample."""
    needed = 1
    for size, stride in reversed(steps):
        needed = (needed - 1) * stride + size
    assert MODELS[name](CONTEXT).min_times == needed


def test_every_network_is_in_the_benchmark():
    assert set(NETWORKS) <= set(PAPERS)

"""The real networks' steps, as programs."""

import re
from functools import partial

import jax
import numpy as np
import pytest

from benchmarks.workloads import PAPERS, Workload
from jaxeeg.training.devices import Placement
from jaxeeg.training.profiling import Timers
from jaxeeg.training.programs import Programs
from jaxeeg.training.step import Batch, initial_state, train_step

COLLECTIVES = re.compile(
    r"all[-_](reduce|gather|to)|collective[-_](permute|broadcast)|reduce[-_]scatter"
)


def program(model, form, per_device):
    """A two-device training step and the shapes of its arguments."""
    workload = Workload.named(model, 2, form, lengths=(40, 48))
    stage, n_channels = workload.stage, len(workload.context.cap.names)
    placement = Placement(tuple(jax.devices()), per_device)

    def placed(shape, dtype):
        return jax.ShapeDtypeStruct((2, *shape), dtype, sharding=placement.sharding)

    def initial():
        return initial_state(
            stage, stage.network.init(jax.random.key(0), n_channels, stage.n_times), 0
        )

    facts = {name: values[:2] for name, values in workload.examples()[1].items()}
    batch = Batch(np.zeros(2, np.int32), facts, np.zeros(2, np.float32))
    per_fold = jax.eval_shape(initial), batch
    state, batch = jax.tree.map(lambda x: placed((per_device, *x.shape), x.dtype), per_fold)
    step = placement.map(partial(train_step, stage, True), donate=True)
    return step, (state, placed((n_channels, 2000), np.float32), batch)


@pytest.mark.parametrize(
    "model", sorted(PAPERS.keys() - {"densenet3d_scratch", "densenet3d_frozen", "gadf_ae_xgboost"})
)
def test_the_step_lowers_for_accelerators_with_native_convolutions_and_no_collective(model):
    step, args = program(model, "native", 2)
    exported = jax.export.export(jax.jit(step), platforms=["cuda", "tpu"])(*args)
    assert (exported.platforms, exported.nr_devices) == (("cuda", "tpu"), 2)
    assert "stablehlo.convolution" in exported.mlir_module()
    assert not COLLECTIVES.search(exported.mlir_module())


@pytest.mark.parametrize(
    "model", ["cnn_baseline", "cnn3d", pytest.param("densenet3d", marks=pytest.mark.slow)]
)
def test_the_compiled_step_has_no_collective_and_reuses_the_states_memory(model):
    step, args = program(model, "auto", 2)
    compiled = step.lower(*args).compile()
    assert not COLLECTIVES.search(compiled.as_text())
    state_bytes = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(args[0])) // 2
    assert compiled.memory_analysis().alias_size_in_bytes >= state_bytes


def test_the_collective_pattern_finds_one():
    summed = jax.pmap(lambda x: jax.lax.psum(x, "i"), "i").lower(np.ones(2))
    assert COLLECTIVES.search(summed.as_text()) and COLLECTIVES.search(summed.compile().as_text())


@pytest.mark.slow
def test_padding_touches_neither_densenets_statistics_nor_its_loss():
    stage = Workload.named("densenet2d", 6).stage
    variables = Programs(stage, Placement(tuple(jax.devices())), 64, Timers()).initial_variables(0)
    x = np.random.default_rng(0).standard_normal((6, 64, 1), np.float32)
    x[4:] *= 100
    apply = jax.jit(partial(stage.network.apply, batch_statistics=True))
    padded, tracked = apply(variables, x, np.float32([1, 1, 1, 1, 0, 0]))
    alone, expected = apply(variables, x[:4], np.ones(4, np.float32))
    np.testing.assert_allclose(padded[:4], alone, atol=1e-4)
    jax.tree.map(partial(np.testing.assert_allclose, atol=1e-5), tracked, expected)

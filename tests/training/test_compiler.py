"""Programs that one worker compiles and another runs."""

import jax
import numpy as np
import pytest

from jaxeeg.scratch import Scratch
from jaxeeg.training.compiler import Compiler
from jaxeeg.training.profiling import Timers

X = np.arange(12, dtype=np.float32).reshape(3, 4)


@pytest.fixture
def caches_everything():
    before = jax.config.values["jax_persistent_cache_min_compile_time_secs"]
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    yield
    jax.config.update("jax_persistent_cache_min_compile_time_secs", before)


def test_workers_share_a_program_whether_it_is_new_or_from_an_earlier_run(
    tmp_path, caches_everything
):
    made = []

    def make():
        made.append(True)
        return jax.jit(lambda x: jax.numpy.tanh(x / 7.25).sum(0)).lower(X).compile()

    for run, n_made in [("first", 1), ("second", 3)]:
        (tmp_path / run).mkdir()
        for _ in range(2):
            program = Compiler(Timers(), Scratch(tmp_path / run)).get("step", make)
            np.testing.assert_allclose(program(X), np.tanh(X / 7.25).sum(0), rtol=1e-5)
        assert len(made) == n_made

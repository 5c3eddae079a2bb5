"""One timing of jaxeeg, started by `benchmarks.throughput`. It saves what its peer must match."""

from pathlib import Path

import jax
import numpy as np
import tyro
from flax.traverse_util import flatten_dict

from benchmarks.timing import report_speed
from benchmarks.workloads import Runner, Workload
from jaxeeg.ops.form import Form
from jaxeeg.signal.grid import to_grid


def main(model: str, case: Path, seconds: float, batch_size: int | None, ops: Form, /) -> None:
    workload = Workload.named(model, batch_size, ops)
    runner = Runner(workload)
    logits = runner.logits()
    before = runner.timers.seconds["compile"]
    runner.step()
    compile_s = runner.timers.seconds["compile"] - before

    windows, targets = workload.examples()
    recipe, network = workload.stage.recipe, workload.stage.network
    # As in training but with no dropout, since the peer can't draw the same masks.
    training_logits, _ = jax.jit(network.apply, static_argnums=3)(
        runner.initial_variables, windows, np.ones(len(windows), "f"), workload.batch_statistics
    )
    np.savez(
        case,
        x=to_grid(jax.numpy.asarray(windows), network.grid.cells) if network.grid else windows,
        y=targets,
        logits=logits,
        training_logits=training_logits,
        batch_statistics=workload.batch_statistics,
        learning_rate=recipe.learning_rate,
        weight_decay=recipe.weight_decay,
        **flatten_dict(runner.initial_variables, sep="."),
    )
    report_speed(runner.step, len(windows), seconds, batch_size=len(windows), compile_s=compile_s)


if __name__ == "__main__":
    tyro.cli(main)

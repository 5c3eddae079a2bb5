"""One timing of jaxeeg, started by `benchmarks.throughput`. It saves what its peer must match."""

from pathlib import Path

import jax.numpy as jnp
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
    loss = runner.step()
    compile_s = runner.timers.seconds["compile"] - before

    windows, targets = workload.examples()
    recipe, cells = workload.stage.recipe, workload.stage.network.cells
    np.savez(
        case,
        x=windows.swapaxes(1, 2) if cells is None else to_grid(jnp.asarray(windows), cells),
        y=targets,
        logits=logits,
        loss=loss,
        batch_statistics=workload.batch_statistics,
        learning_rate=recipe.learning_rate,
        weight_decay=recipe.weight_decay,
        **flatten_dict(runner.initial_variables, sep="."),
    )
    report_speed(runner.step, len(windows), seconds, batch_size=len(windows), compile_s=compile_s)


if __name__ == "__main__":
    tyro.cli(main)

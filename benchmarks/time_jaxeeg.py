"""One timing of jaxeeg, started by `benchmarks.throughput`. It saves what its peer must match."""

import json
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import tyro
from flax.traverse_util import flatten_dict

from benchmarks.runner import Runner
from benchmarks.timing import report_speed
from benchmarks.workloads import TRANSFORM, Workload, series_to_transform
from jaxeeg import gadf
from jaxeeg.launcher import heap
from jaxeeg.signal.grid import to_grid


def _time_network(workload: Workload, case: Path, seconds: float) -> None:
    runner = Runner(workload)
    outputs, loss = runner.evaluate()
    before = runner.timers.seconds["compile"]
    runner.step()
    compile_s = runner.timers.seconds["compile"] - before

    windows, facts = workload.examples()
    recipe, network = workload.stage.recipe, workload.stage.network
    variables, training_outputs = runner.initial_variables, outputs
    if "batch_stats" in variables:
        # As in training but with no dropout, since the peer can't draw the same masks.
        training_outputs, _ = jax.jit(network.apply, static_argnums=3)(
            variables, windows, np.ones(len(windows), "f"), workload.batch_statistics, None, facts
        )
    np.savez(
        case,
        x=to_grid(jnp.asarray(windows), network.grid.cells) if network.grid else windows,
        outputs=outputs,
        training_outputs=training_outputs,
        loss=loss + (network.penalty(variables["params"]) if network.penalty else 0),
        batch_statistics=workload.batch_statistics,
        learning_rate=recipe.learning_rate,
        weight_decay=recipe.weight_decay,
        downsample=workload.context.downsample,
        **flatten_dict({**variables, "facts": facts}, sep="."),
    )
    report_speed(
        runner.step, len(windows), seconds, batch_size=recipe.batch_size, compile_s=compile_s
    )


def _time_transform(batch_size: int | None, case: Path, seconds: float) -> None:
    heap.keep_freed_memory()
    x = jnp.asarray(series_to_transform(batch_size))
    start = time.perf_counter()
    compiled = gadf.lower(x).compile()
    facts = {"batch_size": len(x), "compile_s": time.perf_counter() - start}
    np.savez(case, x=x, first=compiled(x)[0])
    report_speed(lambda: compiled(x).block_until_ready(), len(x), seconds, **facts)


def main(model: str, case: Path, seconds: float, choices: str, /) -> None:
    """``choices`` are the further arguments of `Workload.named`, as JSON."""
    chosen = json.loads(choices)
    if model == TRANSFORM:
        _time_transform(chosen["batch_size"], case, seconds)
    else:
        _time_network(Workload.named(model, **chosen), case, seconds)


if __name__ == "__main__":
    tyro.cli(main)

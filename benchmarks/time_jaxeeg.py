"""jaxeeg as a contender in `benchmarks.contest`. It saves what its peers must match."""

import json
import os
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import tyro
from flax.traverse_util import flatten_dict

from benchmarks.arithmetic import matmul_rate
from benchmarks.runner import Runner
from benchmarks.timing import peak_mb, serve
from benchmarks.workloads import TRANSFORM, Workload, series_to_transform
from jaxeeg import gadf
from jaxeeg.ops.backend import kernels_for
from jaxeeg.signal.grid import to_grid
from jaxeeg.training import allocator


def _peak_mb() -> float:
    """An accelerator's, or the process's."""
    on_device = (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    return on_device / 1e6 if on_device else peak_mb()


def _save(case: Path, **arrays: Any) -> None:
    """Several processes may save the same ``case`` at once."""
    np.savez(own := case.with_suffix(f".{os.getpid()}.npz"), **arrays)
    own.replace(case)


def _time_network(workload: Workload, case: Path, is_training: bool) -> None:
    runner = Runner(workload)
    outputs, loss = runner.evaluate()
    windows, metadata = workload.examples()
    recipe, network = workload.stage.recipe, workload.stage.network
    variables, training_outputs = runner.initial_variables, outputs
    if is_training and "batch_stats" in variables:
        # As in training but with no dropout, since the peer can't draw the same masks.
        training_outputs, _ = jax.jit(network.apply, static_argnums=3)(
            variables,
            windows,
            np.ones(len(windows), "f"),
            workload.batch_statistics,
            None,
            metadata,
        )
    # An accelerator's products round their float32 inputs too, to 8 or 11 bits.
    is_exact = workload.context.precision == "float32" and jax.default_backend() == "cpu"
    _save(
        case,
        x=to_grid(jnp.asarray(windows), network.grid.cells) if network.grid else windows,
        outputs=outputs,
        training_outputs=training_outputs,
        loss=loss + (network.penalty(variables["params"]) if network.penalty else 0),
        tolerance=1e-4 if is_exact else 0.1,
        batch_statistics=workload.batch_statistics,
        learning_rate=recipe.learning_rate,
        weight_decay=recipe.weight_decay,
        coupled_decay=recipe.coupled_decay,
        downsample=getattr(network.module, "downsample", 1),
        precision=workload.context.precision,
        platform=jax.default_backend(),
        **flatten_dict({**variables, "facts": metadata}, sep="."),
    )
    told = {"batch_size": recipe.batch_size, "device": jax.local_devices()[0].device_kind}
    told["kernels"] = kernels_for(workload.context.backend)
    if not is_training:
        serve(runner.predict, len(windows), _peak_mb, **told)
        return
    told |= {"flops": runner.flops(), "matmul_flops": matmul_rate(workload.context.precision)}
    before = runner.timers.seconds["compile"]
    runner.warm_up()
    compile_s = runner.timers.seconds["compile"] - before
    serve(runner.step, runner.n_passes * len(windows), _peak_mb, compile_s=compile_s, **told)


def _time_transform(batch_size: int | None, case: Path) -> None:
    allocator.keep_freed_memory()
    x = jnp.asarray(series_to_transform(batch_size))
    start = time.perf_counter()
    compiled = gadf.lower(x).compile()
    metadata = {"batch_size": len(x), "compile_s": time.perf_counter() - start}
    _save(case, x=x, first=compiled(x)[0])
    device = jax.local_devices()[0].device_kind
    serve(lambda: compiled(x).block_until_ready(), len(x), _peak_mb, device=device, **metadata)


def main(model: str, case: Path, task: str, choices: str, /) -> None:
    """``choices`` are the further arguments of `Workload.named`, as JSON."""
    chosen = json.loads(choices)
    if model == TRANSFORM:
        _time_transform(chosen["batch_size"], case)
    else:
        _time_network(Workload.named(model, **chosen), case, task == "train")


if __name__ == "__main__":
    tyro.cli(main)

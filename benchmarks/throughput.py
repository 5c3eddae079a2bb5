"""Training steps in jaxeeg against the same networks in PyTorch. Run nothing else meanwhile."""

import sys
from statistics import median
from typing import Any

import tyro

from benchmarks.contest import PEERS, Settings, contest, ratios, rows_of
from benchmarks.tables import show, with_range
from benchmarks.workloads import DISTINCT, TRANSFORM
from jaxeeg.errors import InputError


def measure(settings: Settings, model: str) -> dict[str, Any]:
    runs = contest(model, settings, "train")
    rates = {name: round(median(run[name].rate for run in runs), 2) for name in runs[0]}
    ours, tuned = runs[0][settings.ops[0]], runs[0]["torch_tuned"]
    default = runs[0].get("torch_default", tuned)
    flops, matmul = ours.facts.get("flops"), ours.facts.get("matmul_flops")
    return {
        "batch_size": ours.facts["batch_size"],
        "jaxeeg": (rate := rates[settings.ops[0]]),
        "jaxeeg_processes": ours.facts["processes"],
        "kernels": ours.facts.get("kernels"),
        **{peer: rates.get(peer) for peer in PEERS},
        "ratios": ratios(runs, settings.ops[0]),
        "torch_tuned_setting": tuned.facts["name"],
        "torch_modes_failed": tuned.facts["failed"],
        "jaxeeg_by_ops": {backend: rates[backend] for backend in settings.ops},
        "rounds": {name: [round(x, 2) for run in runs for x in run[name].rates] for name in rates},
        "compile_s": round(ours.facts["compile_s"], 2),
        "peak_mb": round(ours.facts["peak_mb"]),
        "torch_peak_mb": round(default.facts["peak_mb"]),
        "matmul_gflops": matmul and round(matmul / 1e9, 1),
        "matmul_share": flops and round(flops * rate / matmul / ours.facts["processes"], 3),
        "device": ours.facts["device"],
        "torch_device": default.facts["device"],
    }


def _in_brief(row: dict[str, Any]) -> dict[str, Any]:
    ours = row["jaxeeg_by_ops"] if len(row["jaxeeg_by_ops"]) > 1 else {"jaxeeg": row["jaxeeg"]}
    return {
        "model": row["model"],
        "batch": row["batch_size"],
        **ours,
        **{peer: row[peer] for peer in row["ratios"]},
        **{peer.replace("torch", "x"): with_range(x) for peer, x in row["ratios"].items()},
        "of matmul rate": "" if row["matmul_share"] is None else f"{row['matmul_share']:.0%}",
    }


def main(settings: Settings) -> None:
    rows = rows_of(settings, measure)
    devices = f"jaxeeg on {rows[0]['device']}, its peers on {rows[0]['torch_device']}"
    show(f"Examples a second, in {settings.precision}", list(map(_in_brief, rows)), devices)


if __name__ == "__main__":
    try:
        main(tyro.cli(Settings, default=Settings((*DISTINCT, TRANSFORM)), description=__doc__))
    except (InputError, ChildProcessError) as error:
        sys.exit(f"Error: {error}")

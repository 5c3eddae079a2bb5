"""Training steps in jaxeeg against the same networks in PyTorch. Run nothing else meanwhile."""

import sys
from typing import Any

import tyro

from benchmarks.contest import PEERS, Settings, contest, rows_of
from benchmarks.tables import show
from benchmarks.workloads import DISTINCT, TRANSFORM
from jaxeeg.errors import InputError


def measure(settings: Settings, model: str) -> dict[str, Any]:
    field = contest(model, settings, "train")
    ours, default, tuned = (field[name] for name in (settings.ops[0], *PEERS))
    flops, matmul = ours.facts.get("flops"), ours.facts.get("matmul_flops")
    return {
        "batch_size": ours.facts["batch_size"],
        "jaxeeg": round(ours.rate, 2),
        "jaxeeg_processes": ours.facts["processes"],
        "torch_default": round(default.rate, 2),
        "torch_tuned": round(tuned.rate, 2),
        "torch_tuned_setting": tuned.facts["name"],
        "torch_modes_failed": tuned.facts["failed"],
        "jaxeeg_by_ops": {backend: round(field[backend].rate, 2) for backend in settings.ops},
        "rounds": {name: [round(rate, 2) for rate in c.rates] for name, c in field.items()},
        "compile_s": round(ours.facts["compile_s"], 2),
        "peak_mb": round(ours.facts["peak_mb"]),
        "torch_peak_mb": round(default.facts["peak_mb"]),
        "matmul_gflops": matmul and round(matmul / 1e9, 1),
        "matmul_share": flops and round(flops * ours.rate / matmul / ours.facts["processes"], 3),
        "device": ours.facts["device"],
        "torch_device": default.facts["device"],
    }


def _in_brief(row: dict[str, Any]) -> dict[str, Any]:
    ours = row["jaxeeg_by_ops"] if len(row["jaxeeg_by_ops"]) > 1 else {"jaxeeg": row["jaxeeg"]}
    return {
        "model": row["model"],
        "batch": row["batch_size"],
        **ours,
        **{peer: row[peer] for peer in PEERS},
        **{peer.replace("torch", "x"): f"{row['jaxeeg'] / row[peer]:.2f}" for peer in PEERS},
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

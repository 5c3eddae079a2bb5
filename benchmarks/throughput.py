"""Training steps in jaxeeg against the same networks in PyTorch. Run nothing else meanwhile."""

import importlib.util
import json
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

import tyro
from rich.console import Console
from rich.table import Table

from benchmarks.timing import in_process
from benchmarks.workloads import LENGTHS, PAPERS, TRANSFORM, Workload, series_to_transform
from jaxeeg.errors import InputError
from jaxeeg.files import write_json
from jaxeeg.ops.form import Form

_KEPT = (
    "glibc.malloc.arena_max=1:glibc.malloc.mmap_max=0:glibc.malloc.trim_threshold=0xffffffffffff"
)
"""What jaxeeg's launcher sets through ``mallopt``."""
_ALLOCATORS = {"kept": _KEPT, "kept+huge_pages": f"{_KEPT}:glibc.malloc.hugetlb=1"}
_MODES = ("eager", "channels_last", "compile", "channels_last+compile")


@dataclass(frozen=True)
class Settings:
    model: tuple[str, ...] = ("densenet3d",)
    """Any of the registry's networks, densenet2d, densenet3d_frozen, and gadf (against pyts)."""
    json: Path | None = None
    """Where to write the figures."""
    batch_size: int | None = None
    """Default: the paper's."""
    rounds: int = 3
    """Processes for each figure, which is their median."""
    seconds: float = 3
    """The least time that each process measures for."""
    torch_modes: tuple[str, ...] = _MODES
    """The candidates for torch_tuned. The compiled ones take minutes."""
    ops: Form = "auto"
    """The form of jaxeeg's convolutions."""
    lengths: tuple[int, ...] = LENGTHS
    """For the GADF networks: the samples in each segment of the mix."""
    downsample: int | None = None
    """For the GADF networks. Default: 1 in 2D, 2 for the autoencoder and 4 in 3D."""

    def choices(self) -> dict[str, Any]:
        """The further arguments of `Workload.named`."""
        sizes = {name: getattr(self, name) for name in ("batch_size", "downsample", "lengths")}
        return {**sizes, "form": self.ops}


def measure(model: str, settings: Settings, case: Path) -> dict[str, Any]:
    """Pick PyTorch's best settings, then time all three in turn."""

    def ours() -> dict[str, Any]:
        args = (model, case, settings.seconds, json.dumps(settings.choices()))
        return noted("jaxeeg", in_process("benchmarks.time_jaxeeg", args))

    def theirs(mode: str, allocator: str | None) -> dict[str, Any]:
        env = {"GLIBC_TUNABLES": _ALLOCATORS[allocator] if allocator else ""}
        if model == TRANSFORM:
            result = in_process("benchmarks.time_pyts", (case, settings.seconds), env)
        else:
            result = in_process("benchmarks.time_torch", (model, case, settings.seconds, mode), env)
        return noted(f"peer, {mode}, allocator {allocator or 'as it comes'}", result)

    def noted(who: str, result: dict[str, Any]) -> dict[str, Any]:
        print(f"{model}: {result['rate']:.1f} a second ({who})", file=sys.stderr, flush=True)
        return result

    jaxeeg = [ours()]
    tried = {}
    for mode in ["pyts"] if model == TRANSFORM else settings.torch_modes:
        try:
            tried[mode, "kept+huge_pages"] = theirs(mode, "kept+huge_pages")
        except ChildProcessError as error:
            raise InputError(f"{error}\nTo go on without {mode}, give --torch-modes.") from error
    fastest_mode, _ = max(tried, key=lambda setting: tried[setting]["rate"])
    tried[fastest_mode, "kept"] = theirs(fastest_mode, "kept")
    best = max(tried, key=lambda setting: tried[setting]["rate"])
    plain = "pyts" if model == TRANSFORM else "eager"
    tuned, default = [tried[best]], [theirs(plain, None)]
    for _ in range(settings.rounds - 1):
        jaxeeg.append(ours())
        tuned.append(theirs(*best))
        default.append(theirs(plain, None))

    def middle(results: list[dict[str, Any]], figure: str) -> float:
        return round(median(result[figure] for result in results), 2)

    return {
        "model": model,
        "batch_size": jaxeeg[0]["batch_size"],
        "jaxeeg": middle(jaxeeg, "rate"),
        "torch_default": middle(default, "rate"),
        "torch_tuned": max(middle(tuned, "rate"), middle(default, "rate")),
        "torch_tuned_setting": ", ".join(best),
        "compile_s": middle(jaxeeg, "compile_s"),
        "peak_mb": middle(jaxeeg, "peak_mb"),
        "torch_peak_mb": middle(default, "peak_mb"),
    }


def main(settings: Settings) -> None:
    for model in settings.model:
        if model == TRANSFORM:
            series_to_transform(settings.batch_size)
        elif model in PAPERS:
            Workload.named(model, **settings.choices())
        else:
            raise InputError(
                f"--model must be one of {', '.join(PAPERS)}, {TRANSFORM}; got {model!r}."
            )
    if not settings.torch_modes or not set(settings.torch_modes) <= set(_MODES):
        raise InputError(f"--torch-modes takes any of {', '.join(_MODES)}.")
    peers = {"pyts" for model in settings.model if model.startswith(TRANSFORM)}
    peers |= {"torch" for model in settings.model if model != TRANSFORM}
    if absent := sorted(peer for peer in peers if importlib.util.find_spec(peer) is None):
        raise InputError(f'The peer needs {absent[0]}. In the checkout: pip install ".[bench]"')
    if settings.json:
        settings.json.parent.mkdir(parents=True, exist_ok=True)

    rows = []
    columns = "model", "batch", "jaxeeg", "torch_default", "torch_tuned", "x default", "x tuned"
    table = Table(*columns, title="Examples a second")
    for model in settings.model:
        with tempfile.TemporaryDirectory() as folder:
            row = measure(model, settings, Path(folder, "case.npz"))
        rows.append(row)
        if settings.json:
            write_json(settings.json, rows, indent=2)
        rates = [row[name] for name in columns[2:5]]
        ratios = (f"{rates[0] / rate:.2f}" for rate in rates[1:])
        table.add_row(model, str(row["batch_size"]), *(f"{rate:.1f}" for rate in rates), *ratios)
    Console(width=110).print(table)


if __name__ == "__main__":
    try:
        main(tyro.cli(Settings, description=__doc__))
    except (InputError, ChildProcessError) as error:
        sys.exit(f"Error: {error}")

"""jaxeeg and its peers on one workload, in turn, so that a machine's slow spells hit them alike."""

import importlib.util
import json
import tempfile
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

import jax
import joblib
import psutil
import tyro

from benchmarks.tables import collect, say
from benchmarks.timing import Contender
from benchmarks.workloads import LENGTHS, PAPERS, TRANSFORM, Workload, series_to_transform
from jaxeeg.errors import InputError
from jaxeeg.ops.backend import Backend

_KEPT = (
    "glibc.malloc.arena_max=1:glibc.malloc.mmap_max=0:glibc.malloc.trim_threshold=0xffffffffffff"
)
"""What jaxeeg's launcher sets through ``mallopt``."""
ALLOCATORS = {"kept+huge_pages": f"{_KEPT}:glibc.malloc.hugetlb=1", "kept": _KEPT}
_MODES = ("eager", "channels_last", "compile", "channels_last+compile")
_SHARING_A_GPU = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}

_QUICK_BATCH_SIZE = 8

PEERS = ("torch_default", "torch_tuned")
Task = Literal["train", "predict"]


@dataclass(frozen=True)
class Settings:
    model: tuple[str, ...]
    """Any of the registry's networks, densenet2d, densenet3d_frozen, and gadf (against pyts)."""
    json: Path | None = None
    """Where to write the figures."""
    batch_size: int | None = None
    """Default: the paper's."""
    rounds: int = 5
    """Turns for each contender. Its figure is their median."""
    seconds: float = 1
    """The least time that a turn lasts."""
    torch_modes: tuple[str, ...] = _MODES
    """The candidates for torch_tuned. The compiled ones take minutes."""
    per_core: bool = True
    """On a CPU, let both sides also try one process for each core, where memory allows."""
    ops: tuple[Backend, ...] = ("auto",)
    """The forms of jaxeeg's convolutions to compare. Its figure is the first one's."""
    precision: Literal["float32", "bfloat16"] = "float32"
    """With bfloat16, the peers run under autocast."""
    lengths: tuple[int, ...] = LENGTHS
    """For the GADF networks: the samples in each segment of the mix."""
    downsample: int | None = None
    """For the GADF networks. Default: 1 in 2D, 2 for the autoencoder and 4 in 3D."""

    quick: tyro.conf.FlagCreatePairsOff[bool] = False
    """Take under ten minutes: at most the first two models, small batches, no torch.compile."""

    def shortened(self) -> "Settings":
        """These settings, with what ``quick`` stands for."""
        if not self.quick:
            return self
        size = self.batch_size or _QUICK_BATCH_SIZE
        shorter = replace(self, model=self.model[:2], batch_size=size, rounds=3)
        return replace(shorter, torch_modes=("channels_last",), per_core=False)

    def choices(self) -> dict[str, Any]:
        """The further arguments of `Workload.named`, but for the form."""
        names = "batch_size", "downsample", "lengths", "precision"
        return {name: getattr(self, name) for name in names}

    def check(self) -> None:
        for model in self.model:
            if model == TRANSFORM:
                series_to_transform(self.batch_size)
            elif model in PAPERS:
                Workload.named(model, **self.choices())
            else:
                raise InputError(
                    f"--model must be one of {', '.join(PAPERS)}, {TRANSFORM}; got {model!r}."
                )
        if self.rounds < 1 or not self.model or not self.ops:
            raise InputError("--rounds must be at least 1, and --model and --ops need a value.")
        check_modes(self.torch_modes)
        need("torch" for model in self.model if model != TRANSFORM)
        need("pyts" for model in self.model if model.startswith(TRANSFORM))


class _Trial(NamedTuple):
    """What a candidate for ``torch_tuned`` reached, and its `Contender.facts`."""

    rate: float
    facts: dict[str, Any]


def _room_for(facts: dict[str, Any]) -> int:
    """How many more processes the free memory holds, of a contender with these ``facts``."""
    return int(psutil.virtual_memory().available / 1e6 / facts["peak_mb"])


def check_modes(modes: Sequence[str]) -> None:
    if not modes or not set(modes) <= set(_MODES):
        raise InputError(f"--torch-modes takes any of {', '.join(_MODES)}.")


def need(libraries: Iterable[str]) -> None:
    for library in libraries:
        if importlib.util.find_spec(library) is None:
            raise InputError(f'The peer needs {library}. In the checkout: pip install ".[bench]"')


def rows_of(
    settings: Settings, measure: Callable[[Settings, str], dict[str, Any]]
) -> list[dict[str, Any]]:
    """Each model's figures, which are saved as soon as they are known."""
    jax.config.update("jax_platforms", "cpu")  # The accelerator is for the contenders.
    settings = settings.shortened()
    settings.check()
    return collect(
        settings.model,
        lambda model: {"model": model, "precision": settings.precision, **measure(settings, model)},
        settings.json,
    )


def contest(model: str, settings: Settings, task: Task) -> dict[str, Contender]:
    """Those that were timed: each form in ``settings.ops``, and the `PEERS`."""
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        case = Path(folder, "case.npz")

        def start(module: str, *args: Any, env: dict[str, str], n: int, name: str) -> Contender:
            name += f", {n} processes" * (n > 1)
            say(f"{model}: starting {name}")
            contender = Contender(f"benchmarks.{module}", args, env, n)
            stack.callback(contender.close)
            contender.facts["name"] = name
            return contender

        def ours(backend: Backend, n: int) -> Contender:
            args = model, case, task, json.dumps({**settings.choices(), "backend": backend})
            return start("time_jaxeeg", *args, env=_SHARING_A_GPU, n=n, name=backend)

        def peer(mode: str, allocator: str | None, n: int) -> Contender:
            env = {"GLIBC_TUNABLES": ALLOCATORS[allocator] if allocator else ""}
            args = (
                ("time_pyts", case) if mode == "pyts" else ("time_torch", model, case, task, mode)
            )
            contender = start(*args, env=env, n=n, name=f"{mode}, {allocator or 'as it comes'}")
            contender.facts["mode"] = mode
            return contender

        def take_turns(contenders: list[Contender], rounds: int) -> None:
            for contender in contenders:
                contender.forget()
            for contender in contenders * rounds:
                contender.take_turn(settings.seconds)
            rates = (f"{c.rate:.1f} ({c.facts['name']})" for c in contenders)
            say(f"{model}, a second: {'; '.join(rates)}")

        def tried(make: Callable[[int], Contender], n: int) -> _Trial:
            """Time one candidate alone, since memory may not hold two."""
            with closing(make(n)) as contender:
                take_turns([contender], -(-settings.rounds // 2))
            return _Trial(contender.rate, contender.facts)

        def arranged(make: Callable[[int], Contender]) -> list[_Trial]:
            """One process on all cores, and then one for each core."""
            trials = [alone := tried(make, 1)]
            if settings.per_core and task == "train" and alone.facts["device"] == "cpu":
                if (n := min(joblib.cpu_count(), _room_for(alone.facts))) < joblib.cpu_count():
                    say(f"Warning: memory holds only {max(n, 1)} of {alone.facts['name']}.")
                trials += [tried(make, n)] if n > 1 else []
            return trials

        def fastest_of_ours(backend: Backend) -> Contender:
            alone = ours(backend, 1)
            n = joblib.cpu_count() if settings.per_core and task == "train" else 1
            n = min(n, _room_for(alone.facts) // 2)  # The peers need the other half.
            if n < 2 or alone.facts["device"] != "cpu":
                return alone
            take_turns(pair := [alone, ours(backend, n)], -(-settings.rounds // 2))
            loser, winner = sorted(pair, key=lambda contender: contender.rate)
            loser.close()
            return winner

        field: dict[str, Contender] = {b: fastest_of_ours(b) for b in dict.fromkeys(settings.ops)}
        trials, failed = list[_Trial](), {}
        for mode in ("pyts",) if model == TRANSFORM else settings.torch_modes:
            try:
                trials += arranged(partial(peer, mode, "kept+huge_pages"))
            except ChildProcessError as error:
                # torch.compile can't take every network, and needs a C++ compiler.
                if "compile" not in mode:
                    raise
                failed[mode] = str(error)
                say(f"Warning: {model} has no peer in mode {mode}. {error}")
        if not trials:
            raise InputError(f"PyTorch ran {model} in none of --torch-modes. Add eager.")
        best = max(trials, key=lambda trial: trial.rate)
        mode, n = best.facts["mode"], best.facts["processes"]
        prefers_small_pages = tried(partial(peer, mode, "kept"), n).rate > best.rate
        has_room = _room_for(best.facts) > n
        field["torch_default"] = default = peer("pyts" if model == TRANSFORM else "eager", None, 1)
        if not has_room:  # It must make way for the tuned peer, so it takes its turns first.
            take_turns([default], settings.rounds)
            default.close()
        field["torch_tuned"] = peer(mode, "kept" if prefers_small_pages else "kept+huge_pages", n)
        take_turns([c for c in field.values() if has_room or c is not default], settings.rounds)
    field["torch_tuned"] = max((field[name] for name in PEERS), key=lambda peer: peer.rate)
    field["torch_tuned"].facts["failed"] = failed
    return field

"""jaxeeg and its peers on one workload, in turn, so that a machine's slow spells hit them alike."""

import importlib.util
import json
import tempfile
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from operator import truediv
from pathlib import Path
from statistics import median
from typing import Any, Literal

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
    runs: int = 1
    """How often to start and time the best arrangements. A figure is the median of the runs."""
    seconds: float = 1
    """The least time that a turn lasts."""
    torch_modes: tuple[str, ...] = _MODES
    """The candidates for torch_tuned. The compiled ones take minutes."""
    per_core: bool = True
    """On a CPU, let both sides also try one process for each core, where memory allows."""
    default_torch: bool = True
    """Also time PyTorch with nothing set, which is most of the wait for the large networks."""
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
        if min(self.rounds, self.runs) < 1 or not self.model or not self.ops:
            raise InputError(
                "--rounds and --runs must be at least 1, and --model and --ops need a value."
            )
        check_modes(self.torch_modes)
        need("torch" for model in self.model if model != TRANSFORM)
        need("pyts" for model in self.model if model.startswith(TRANSFORM))


@dataclass
class _Candidate:
    """An arrangement for ``torch_tuned``.

    Attributes:
        score: Its rate over jaxeeg's, in the latest turns that they took together.
    """

    mode: str
    allocator: str
    contender: Contender
    score: float = 0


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


def contest(model: str, settings: Settings, task: Task) -> list[dict[str, Contender]]:
    """For each run, those that were timed: each form in ``settings.ops``, and the `PEERS`."""
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        field = _Field(model, settings, task, Path(folder, "case.npz"), stack)
        ours: dict[str, Contender] = {
            b: field.fastest_of_ours(b) for b in dict.fromkeys(settings.ops)
        }
        best, failed = field.best_peer(ours[settings.ops[0]])
        runs, tuned = [], best.contender
        for run in range(settings.runs):
            if run:
                ours = {name: field.ours(name, c.facts["processes"]) for name, c in ours.items()}
            timed = dict(ours)
            if settings.default_torch:
                if _room_for(tuned.facts) < 1:
                    tuned.close()
                timed["torch_default"] = field.peer(
                    "pyts" if model == TRANSFORM else "eager", None, 1
                )
                if not tuned.is_running and _room_for(tuned.facts) < tuned.facts["processes"]:
                    # It must make way for the tuned peer, so it takes its turns first.
                    field.take_turns([timed["torch_default"]], settings.rounds)
                    timed["torch_default"].close()
            if not tuned.is_running:
                tuned = field.peer(best.mode, best.allocator, tuned.facts["processes"])
            timed["torch_tuned"] = tuned
            field.take_turns([c for c in timed.values() if c.is_running], settings.rounds)
            for contender in timed.values():
                contender.close()
            peers = (timed[name] for name in PEERS if name in timed)
            timed["torch_tuned"] = max(peers, key=lambda peer: peer.rate)
            timed["torch_tuned"].facts["failed"] = failed
            runs.append(timed)
    return runs


def ratios(runs: Sequence[dict[str, Contender]], ours: str) -> dict[str, list[float]]:
    """For each of the `PEERS` that was timed, jaxeeg's rate over its rate in each run."""
    peers = (peer for peer in PEERS if peer in runs[0])
    return {peer: [round(run[ours].rate / run[peer].rate, 2) for run in runs] for peer in peers}


@dataclass
class _Field:
    """Starts the contenders for one workload. They end with ``stack`` at the latest."""

    model: str
    settings: Settings
    task: Task
    case: Path
    stack: ExitStack

    def ours(self, backend: str, n: int) -> Contender:
        choices = json.dumps({**self.settings.choices(), "backend": backend})
        args = self.model, self.case, self.task, choices
        return self._start("time_jaxeeg", args, _SHARING_A_GPU, n, backend)

    def peer(self, mode: str, allocator: str | None, n: int) -> Contender:
        env = {"GLIBC_TUNABLES": ALLOCATORS[allocator] if allocator else ""}
        name = f"{mode}, {allocator or 'as it comes'}"
        if mode == "pyts":
            return self._start("time_pyts", [self.case], env, n, name)
        return self._start("time_torch", (self.model, self.case, self.task, mode), env, n, name)

    def take_turns(self, contenders: list[Contender], rounds: int) -> None:
        for contender in contenders:
            contender.forget()
        for contender in contenders * rounds:
            contender.take_turn(self.settings.seconds)
        rates = (f"{c.rate:.1f} ({c.facts['name']})" for c in contenders)
        say(f"{self.model}, a second: {'; '.join(rates)}")

    def fastest_of_ours(self, backend: Backend) -> Contender:
        alone = self.ours(backend, 1)
        # The peers need the other half of the memory.
        if (n := min(self._most_processes(alone), _room_for(alone.facts) // 2)) < 2:
            return alone
        self.take_turns(pair := [alone, self.ours(backend, n)], self._trial_rounds)
        loser, winner = sorted(pair, key=lambda contender: contender.rate)
        loser.close()
        return winner

    def best_peer(self, ours: Contender) -> tuple[_Candidate, dict[str, str]]:
        """The fastest arrangement of PyTorch, and the error of each mode that did not run."""
        best: _Candidate | None = None
        failed = {}
        for mode in ("pyts",) if self.model == TRANSFORM else self.settings.torch_modes:
            try:
                best, alone = self._challenge(best, ours, mode, "kept+huge_pages", 1)
                most = self._most_processes(alone)
                n_held = best.contender.facts["processes"] if best.contender.is_running else 0
                if (n := min(most, _room_for(alone.facts) + n_held)) < most:
                    say(f"Warning: memory holds only {max(n, 1)} of {alone.facts['name']}.")
                if n > 1:
                    best, _ = self._challenge(best, ours, mode, "kept+huge_pages", n)
            except ChildProcessError as error:
                # torch.compile can't take every network, and needs a C++ compiler.
                if "compile" not in mode:
                    raise
                failed[mode] = str(error)
                say(f"Warning: {self.model} has no peer in mode {mode}. {error}")
        if best is None:
            raise InputError(f"PyTorch ran {self.model} in none of --torch-modes. Add eager.")
        n = best.contender.facts["processes"]
        return self._challenge(best, ours, best.mode, "kept", n)[0], failed

    def _challenge(
        self, best: _Candidate | None, ours: Contender, mode: str, allocator: str, n: int
    ) -> tuple[_Candidate, Contender]:
        """Time a new arrangement in turns with jaxeeg and, if memory holds both, the best so far.

        Each is scored against jaxeeg's turns, so a slow spell of the machine drops neither.

        Returns:
            The better of the two, and the new one's contender.
        """
        if best and _room_for(best.contender.facts) < n:
            best.contender.close()
        new = _Candidate(mode, allocator, self.peer(mode, allocator, n))
        rivals = [best, new] if best else [new]
        running = [rival for rival in rivals if rival.contender.is_running]
        self.take_turns([ours, *(rival.contender for rival in running)], self._trial_rounds)
        for rival in running:
            rival.score = median(map(truediv, rival.contender.rates, ours.rates))
        *losers, winner = sorted(rivals, key=lambda rival: rival.score)
        for loser in losers:
            loser.contender.close()
        return winner, new.contender

    @property
    def _trial_rounds(self) -> int:
        return max(-(-self.settings.rounds // 2), 2)

    def _most_processes(self, alone: Contender) -> int:
        """One for each core, where this contender may try that."""
        may = self.settings.per_core and self.task == "train" and alone.facts["device"] == "cpu"
        return joblib.cpu_count() if may else 1

    def _start(
        self, module: str, args: Sequence[Any], env: dict[str, str], n: int, name: str
    ) -> Contender:
        name += f", {n} processes" * (n > 1)
        say(f"{self.model}: starting {name}")
        contender = Contender(f"benchmarks.{module}", args, env, n)
        self.stack.callback(contender.close)
        contender.facts["name"] = name
        return contender

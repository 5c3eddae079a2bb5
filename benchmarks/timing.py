"""Timing a step in a process of its own, which waits between turns and so compiles only once."""

import json
import os
import re
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np


def peak_mb(usage: resource.struct_rusage | None = None) -> float:
    """A finished child's peak resident memory, or this process's."""
    if usage is None and sys.platform == "linux":
        # There ru_maxrss starts from the parent's, which is more than a small network needs.
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    peak = (usage or resource.getrusage(resource.RUSAGE_SELF)).ru_maxrss
    return peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6


def check_same(what: str, theirs: Any, ours: np.ndarray, tolerance: float = 1e-4) -> None:
    """The error is absolute up to 1, and relative for larger values."""
    if not (error := (np.abs(theirs - ours) / np.maximum(np.abs(ours), 1)).max()) < tolerance:
        raise SystemExit(f"The peer and jaxeeg differ in their {what} by {error:.1e}")


def failure(module: str, status: int, errors: str) -> ChildProcessError:
    """Names the last exception in a process's ``errors``, since advice may follow it."""
    raised = re.findall(r"^[\w.]+(?:Error|Failed): .*", errors, re.MULTILINE)
    reason = raised[-1] if raised else errors.strip().rpartition("\n")[2]
    return ChildProcessError(f"{module} ended with status {status}: {reason}")


def serve(
    step: Callable[[], Any], size: float, peak: Callable[[], float] = peak_mb, **facts: Any
) -> None:
    """Be a `Contender`, with a ``step`` that has been warmed up and does ``size`` examples."""
    print(json.dumps({"size": size, **facts}), flush=True)
    for seconds in map(float, sys.stdin):
        durations: list[float] = []
        began = time.perf_counter()
        while not durations or time.perf_counter() - began < seconds:
            start = time.perf_counter()
            step()
            durations.append(time.perf_counter() - start)
        print(json.dumps({"durations": durations, "peak_mb": peak()}), flush=True)


class Contender:
    """``python -m module``, which must `serve`. It is ready once this is made.

    Attributes:
        turns: The seconds that each step took, turn by turn.
    """

    def __init__(self, module: str, args: Sequence[Any], env: Mapping[str, str]) -> None:
        self._module, self._errors = module, tempfile.TemporaryFile("w+")  # noqa: SIM115
        self._process = subprocess.Popen(
            [sys.executable, "-m", module, *map(str, args)],
            env={**os.environ, **env},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._errors,
            text=True,
        )
        self.turns: list[list[float]] = []
        self.facts = self._reply()

    def take_turn(self, seconds: float) -> None:
        print(seconds, file=self._process.stdin, flush=True)
        self.facts |= self._reply()
        self.turns.append(self.facts.pop("durations"))

    @property
    def rates(self) -> list[float]:
        """Examples a second, in each turn."""
        return [self.facts["size"] / median(durations) for durations in self.turns]

    @property
    def rate(self) -> float:
        return median(self.rates)

    def close(self) -> None:
        if not self._errors.closed:
            with self._errors, self._process:
                self._process.kill()

    def _reply(self) -> dict[str, Any]:
        for line in self._process.stdout or ():
            if line.startswith('{"'):
                return json.loads(line)
        status = self._process.wait()
        self._errors.seek(0)
        errors = self._errors.read()
        self.close()
        raise failure(self._module, status, errors)

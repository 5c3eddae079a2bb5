"""Timing a step in a process of its own."""

import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

_MIN_STEPS = 3


def peak_mb(usage: resource.struct_rusage | None = None) -> float:
    """A finished child's peak resident memory, or this process's."""
    if usage is None and sys.platform == "linux":
        # There ru_maxrss starts from the parent's, which is more than a small network needs.
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    peak = (usage or resource.getrusage(resource.RUSAGE_SELF)).ru_maxrss
    return peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6


def check_same(what: str, theirs: Any, ours: np.ndarray) -> None:
    """To four decimals, or four digits of larger values."""
    if not (error := (np.abs(theirs - ours) / np.maximum(np.abs(ours), 1)).max()) < 1e-4:
        raise SystemExit(f"The peer and jaxeeg differ in their {what} by {error:.1e}")


def report_speed(step: Callable[[], Any], size: int, seconds: float, **facts: Any) -> None:
    """Print, as JSON, the median rate of a ``step`` that has been warmed up."""
    durations: list[float] = []
    while len(durations) < _MIN_STEPS or sum(durations) < seconds:
        start = time.perf_counter()
        step()
        durations.append(time.perf_counter() - start)
    print(json.dumps({"rate": size / median(durations), "peak_mb": peak_mb(), **facts}))


def in_process(module: str, args: Sequence[Any], env: Mapping[str, str] | None = None) -> Any:
    """Run ``python -m module``, and parse its last line as JSON."""
    command = [sys.executable, "-m", module, *map(str, args)]
    done = subprocess.run(
        command, env={**os.environ, **(env or {})}, capture_output=True, text=True
    )
    if done.returncode:
        reason = done.stderr.strip().rpartition("\n")[2]
        raise ChildProcessError(f"{module} ended with status {done.returncode}: {reason}")
    return json.loads(done.stdout.splitlines()[-1])

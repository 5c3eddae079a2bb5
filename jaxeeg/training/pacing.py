"""Queuing as many steps as the devices will finish by the time the host should next wake."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jaxeeg.training.feed import Page
from jaxeeg.training.programs import Program

_MOST_GROWTH = 4
"""One quick stretch, such as a batch that is mostly padding, must not lead to a far longer one."""
_PAGES_IN_FLIGHT = 2


class Queue:
    """The steps that have been dispatched since the host last waited for the devices.

    Args:
        interval_s: About how long the devices should work between two wakes. With 0, the host
            wakes after every step.
        wake: Called whenever that much work is queued. It must call `wait`.
    """

    def __init__(self, interval_s: float, wake: Callable[[], None]) -> None:
        self._interval_s, self._wake = interval_s, wake
        self._steps: dict[Program, int] = {}
        self._queued_s, self._since = 0.0, 0.0
        self._latest: Any = None

    def spans(
        self, pages: Iterable[Page], n_times: np.ndarray, program_for: Callable[[int], Program]
    ) -> Iterator[tuple[Program, Page, range]]:
        """Cut a schedule into dispatches. The caller makes each one, by `dispatch`.

        Args:
            n_times: The bucket of each step in the schedule.
            program_for: Gives the program for a bucket.
        """
        ends = np.flatnonzero(np.diff(n_times, append=0)) + 1
        in_flight: list[Any] = []
        for page in pages:
            step = page.steps.start
            while step < page.steps.stop:
                program = program_for(int(n_times[step]))
                if program.step_s is None and self._steps:  # Its first step is timed alone.
                    self._wake()
                stop = min(page.steps.stop, int(ends[ends.searchsorted(step, "right")]))
                stop = min(stop, step + self._room_for(program))
                yield program, page, range(step, stop)
                if self._is_full():
                    self._wake()
                step = stop
            # Streamed pages are large, so the host may run only a little ahead of the devices.
            in_flight.append(self._latest)
            if len(in_flight) == _PAGES_IN_FLIGHT:
                jax.block_until_ready(in_flight.pop(0))

    def dispatch(self, program: Program, start: Any, page: Page, steps: range) -> Any:
        """Queue ``steps`` and return their result, which the devices may not have reached yet."""
        if not self._steps:
            self._since = time.perf_counter()
        self._steps[program] = self._steps.get(program, 0) + len(steps)
        self._queued_s += len(steps) * (program.step_s or math.inf)
        self._latest = program(start, page, steps)
        return self._latest

    def wait(self) -> None:
        """Wait for all that is queued, and learn from its time how long a step takes."""
        jax.block_until_ready(self._latest)
        seconds = time.perf_counter() - self._since
        for program, n_steps in self._steps.items():
            if program.step_s is None:
                program.step_s = seconds / n_steps
            else:
                program.step_s *= max(seconds / self._queued_s, 1 / _MOST_GROWTH)
        self._steps, self._queued_s = {}, 0

    def _room_for(self, program: Program) -> int:
        if program.step_s is None or not program.loops:
            return 1
        return max(math.ceil((self._interval_s - self._queued_s) / program.step_s), 1)

    def _is_full(self) -> bool:
        """Whether to wake: by the devices' work, or by the host's where it is the slower."""
        waited_s = time.perf_counter() - self._since
        return bool(self._steps) and max(self._queued_s, waited_s) >= self._interval_s

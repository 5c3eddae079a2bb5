"""How a group of folds gets its data: held on the devices, or streamed from the host."""

from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Protocol

import jax
import numpy as np

from jaxeeg.models.heads import Facts
from jaxeeg.signal.windows import Windows
from jaxeeg.training.devices import Placement
from jaxeeg.training.step import Batch


class Source(Protocol):
    """Trials, by index."""

    @property
    def lengths(self) -> np.ndarray: ...

    @property
    def ch_names(self) -> tuple[str, ...]: ...

    @property
    def facts(self) -> Facts: ...

    def signals(self, indices: Sequence[int]) -> Iterator[np.ndarray]: ...


def facts_of(source: Source, windows: Windows, n_times: int) -> dict[str, np.ndarray]:
    """Those of windows that hold ``n_times`` samples, or all that is left of their trial."""
    lengths = np.minimum(source.lengths[windows.trial] - windows.start, n_times)
    of_trial = {name: values[windows.trial] for name, values in source.facts.items()}
    return {
        **of_trial,
        "label": windows.target.astype(np.int32),
        "length": lengths.astype(np.int32),
    }


class Joined:
    """Some of a source's trials, end to end as one (channels, time) signal."""

    def __init__(self, source: Source, trials: Iterable[int]) -> None:
        self._source = source
        self._trials = sorted(set(trials))
        lengths = source.lengths[self._trials]
        self.n_times = int(lengths.sum())
        self._offsets = np.zeros(len(source.lengths), np.int64)
        self._offsets[self._trials] = lengths.cumsum() - lengths

    def load(self, capacity: int = 0) -> np.ndarray:
        """The signal, padded with zeros to ``capacity`` samples."""
        signal = np.zeros((len(self._source.ch_names), max(capacity, self.n_times)), np.float32)
        for trial, part in zip(self._trials, self._source.signals(self._trials), strict=True):
            signal[:, self._offsets[trial] : self._offsets[trial] + part.shape[1]] = part
        return signal

    def starts(self, windows: Windows) -> np.ndarray:
        return self._offsets[windows.trial] + windows.start

    def copy_out(self, signal: np.ndarray, windows: Windows, n_times: int) -> np.ndarray:
        """(channels, windows, n_times) from what `load` gave. Short ones run on into the next."""
        return signal.take(self.starts(windows)[:, None] + np.arange(n_times), 1, mode="clip")


def _per_device(
    source: Source, placement: Placement, trials: Sequence[Iterable[int]]
) -> list[Joined]:
    """What each device needs, given each slot's trials. Trailing slots may be left out."""
    n = placement.folds_per_device
    slots = (trials[d * n : (d + 1) * n] for d in range(len(placement.devices)))
    return [Joined(source, (trial for slot in device for trial in slot)) for device in slots]


class Feed:
    """Turns each slot's windows into the signal and batch that a step takes.

    With a ``capacity``, each device holds its folds' trials, padded to that many samples so that
    every group runs the same program. Without one, the host holds them and sends each batch's
    samples as a short signal of their own, one batch ahead.
    """

    def __init__(
        self,
        source: Source,
        placement: Placement,
        trials: Sequence[Iterable[int]],
        capacity: int | None,
    ) -> None:
        self._source, self._placement = source, placement
        self._resident: jax.Array | None = None
        if capacity is None:
            self._joined = [Joined(source, (trial for slot in trials for trial in slot))]
            self._host = self._joined[0].load()
        else:
            self._joined = _per_device(source, placement, trials)
            self._resident = placement.put_per_device(j.load(capacity) for j in self._joined)

    def facts(self, windows: Windows, n_times: int) -> dict[str, np.ndarray]:
        return facts_of(self._source, windows, n_times)

    def batches(
        self, steps: Iterable[tuple[Sequence[Windows], int]], batch_size: int
    ) -> Iterator[tuple[jax.Array, Batch]]:
        """For each step's slots' windows and their padded length: those, padded and placed."""
        if self._resident is not None:
            yield from (self._make(slots, batch_size, n_times) for slots, n_times in steps)
            return
        with ThreadPoolExecutor(1) as pool:
            ahead = None
            for slots, n_times in steps:
                ready, ahead = ahead, pool.submit(self._make, slots, batch_size, n_times)
                if ready is not None:
                    yield ready.result()
            if ahead is not None:
                yield ahead.result()

    def _make(self, slots: Sequence[Windows], size: int, n_times: int) -> tuple[jax.Array, Batch]:
        n_slots, per = self._placement.n_slots, self._placement.folds_per_device
        starts, mask = np.zeros((n_slots, size), np.int32), np.zeros((n_slots, size), np.float32)
        facts: dict[str, np.ndarray] = {}
        for slot, windows in enumerate(slots):
            mask[slot, : windows.size] = 1
            for name, values in self.facts(windows, n_times).items():
                column = facts.setdefault(name, np.zeros((n_slots, size), values.dtype))
                column[slot, : windows.size] = values
            if self._resident is not None:
                starts[slot, : windows.size] = self._joined[slot // per].starts(windows)
            else:
                starts[slot] = (slot % per * size + np.arange(size)) * n_times
        batch = self._placement.put_stacked(Batch(starts, facts, mask))
        if self._resident is not None:
            return self._resident, batch

        samples = np.zeros((n_slots // per, len(self._host), per, size, n_times), np.float32)
        for slot, windows in enumerate(slots):
            copied = self._joined[0].copy_out(self._host, windows, n_times)
            samples[slot // per, :, slot % per, : windows.size] = copied
        return self._placement.put_per_device(s.reshape(len(s), -1) for s in samples), batch

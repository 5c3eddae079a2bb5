"""Folds over devices: ``pmap`` across them and ``vmap`` within each.

Every fold in a group has a slot. Arrays that differ by fold lead with (devices, folds per device),
and the signal leads with (devices,). No fold reads another's slot, so there is no collective.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
import psutil

from jaxeeg.errors import OutOfMemory

_AXIS = "device"
_CPU_PART_BYTES = 40_000_000


@dataclass(frozen=True)
class Placement:
    """The local devices that a group of folds trains on, and how many folds each takes.

    Attributes:
        can_downsample: ``--downsample`` would save memory, and a smaller batch would not.
    """

    devices: tuple[Any, ...]
    folds_per_device: int = 1
    can_downsample: bool = False

    @property
    def n_slots(self) -> int:
        return len(self.devices) * self.folds_per_device

    @property
    def on_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"

    @cached_property
    def sharding(self) -> jax.NamedSharding:
        return jax.NamedSharding(jax.sharding.Mesh(np.array(self.devices), (_AXIS,)), jax.P(_AXIS))

    def memory_per_device(self) -> int:
        """In bytes. Virtual CPU devices share the host's."""
        limit = (self.devices[0].memory_stats() or {}).get("bytes_limit")
        return limit or psutil.virtual_memory().total // len(self.devices)

    def part_bytes(self) -> int:
        """For the activations of a batch's part. A CPU gains from parts that stay in its cache."""
        if self.on_cpu:
            return _CPU_PART_BYTES
        return self.memory_per_device() // (4 * self.folds_per_device)

    def map(self, fn: Callable[..., Any], donate: bool = False) -> Any:
        """``fn(per_fold, signal, per_fold)`` in every slot, perhaps donating its first argument."""

        def on_device(first: Any, signal: jax.Array, last: Any) -> Any:
            if self.folds_per_device > 1:
                return jax.vmap(fn, (0, None, 0))(first, signal, last)
            # A vmap over one fold would still turn convolutions into slower, grouped ones.
            first, last = jax.tree.map(lambda x: x[0], (first, last))
            return jax.tree.map(lambda x: x[None], fn(first, signal, last))

        return jax.pmap(
            on_device, _AXIS, devices=self.devices, donate_argnums=(0,) if donate else ()
        )

    def put(self, trees: Sequence[Any]) -> Any:
        """One pytree per slot, from the host."""
        return self.put_stacked(jax.tree.map(lambda *xs: np.stack(xs), *trees))

    def put_stacked(self, tree: Any) -> Any:
        """A pytree of host arrays that lead with the slots."""
        shape = (len(self.devices), self.folds_per_device)
        return jax.tree.map(
            lambda x: self.put_per_device(iter(x.reshape(shape + x.shape[1:]))), tree
        )

    def put_per_device(self, arrays: Iterator[np.ndarray]) -> jax.Array:
        """One array per device. The host needs to hold only one of them at a time."""
        shards = [jax.device_put(next(arrays)[None], device) for device in self.devices]
        shape = (len(shards), *shards[0].shape[1:])
        return jax.make_array_from_single_device_arrays(shape, self.sharding, shards)

    def get(self, tree: Any) -> list[Any]:
        """The inverse of `put`. The copies outlive the donation of ``tree``."""
        flat = jax.tree.map(lambda x: np.array(x).reshape(self.n_slots, *x.shape[2:]), tree)
        return [
            jax.tree.map(lambda x, slot=slot: x[slot, ...], flat) for slot in range(self.n_slots)
        ]

    def check_memory(self, compiled: jax.stages.Compiled) -> None:
        """Refuse a program that the host can't hold: Linux would kill it without a word."""
        analysis = compiled.memory_analysis()
        if not self.on_cpu or analysis is None:
            return  # An accelerator reports it itself; see `naming_the_setting`.
        needed, limit = analysis.temp_size_in_bytes * len(self.devices), _host_memory()
        if needed > limit:
            raise self._out_of_memory(f"one step needs {needed / 1e9:.1f} GB of {limit / 1e9:.1f}")

    @contextmanager
    def naming_the_setting(self) -> Iterator[None]:
        """Turns a failed allocation into a message that says what to lower."""
        try:
            yield
        except (MemoryError, RuntimeError, ValueError) as error:
            is_memory = "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()
            if not (is_memory or isinstance(error, MemoryError)):
                raise
            raise self._out_of_memory(str(error).partition("\n")[0] or "on the host") from error

    def _out_of_memory(self, detail: str) -> OutOfMemory:
        remedies = []
        if self.folds_per_device > 1:
            remedies.append(f"lower --folds-per-device (now {self.folds_per_device})")
        if self.on_cpu and len(self.devices) > 1:
            remedies.append(f"lower --devices (now {len(self.devices)})")
        if not self.on_cpu:
            remedies.append("add --stream to keep the data on the host")
        last = "raise --downsample" if self.can_downsample else "lower --batch-size"
        remedies.append(f"{last}, which is part of the recipe and so needs a new --out")
        return OutOfMemory(f"Out of memory: {detail}. To go on, {', or '.join(remedies)}.")


def _host_memory() -> int:
    """What this process holds, plus what is free."""
    return psutil.virtual_memory().available + psutil.Process().memory_info().rss

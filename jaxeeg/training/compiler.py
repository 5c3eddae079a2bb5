"""Compiling each program once for all workers, and ahead of its use."""

import io
import logging
import pickle
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

import cloudpickle
import jax
from filelock import Timeout
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from jaxeeg.files import lock_for
from jaxeeg.ops.kernels import library
from jaxeeg.scratch import Scratch
from jaxeeg.training.profiling import Timers

log = logging.getLogger(__name__)

_DETOURS: dict[str, dict[str, Any]] = {
    # The CPU emitter gives dynamic_slice.7 and dynamic-slice.7 one name if they meet in a fusion.
    "Failed to translate module to LLVM IR": {"xla_cpu_use_fusion_emitters": False},
    # With no device to try others on, the GPU compiler may pick tiles that a product can't take.
    "Couldn't find output tile sizes": {"xla_gpu_enable_triton_gemm": False},
}
"""Failures of XLA on valid programs, each with the options that avoid it."""

Lowering = Callable[[], jax.stages.Lowered]
"""Traces a program."""


class Compiler:
    """Makes and keeps the programs of one model and one shape of data.

    A process that works alone compiles on a second thread, so that the next stage's programs are
    ready when this stage ends. Workers have no core to spare for that. Each leaves what it has
    compiled in a shared folder, and instead of waiting for another's program, compiles a later one.

    Args:
        scratch: The folder that the workers share, if this process is one of them.
        name: Tells these programs from the others in that folder.

    Attributes:
        expected: What will be asked of `get`, in order, each with the call that makes it.
    """

    def __init__(self, timers: Timers, scratch: Scratch | None = None, name: str = "") -> None:
        self.timers, self._scratch, self._name = timers, scratch, name
        self.expected: dict[Hashable, Callable[[], Any]] = {}
        self._made: dict[Hashable, Any] = {}
        self._started: dict[Hashable, Future[jax.stages.Compiled]] = {}
        self._thread = ThreadPoolExecutor(1, "jaxeeg-compiler")

    def get(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """The result of ``make``, which is called once for each ``key`` among all workers."""
        with self.timers("compile"):
            while key not in self._made and not self._provide(key, make, wait=False):
                later = (item for item in self.expected.items() if not self._is_shared(item[0]))
                if not any(self._provide(*item, wait=False) for item in later):
                    self._provide(key, make, wait=True)
        return self._made[key]

    def start(self, key: Hashable, lower: Lowering) -> None:
        """Trace a program now and compile it in the background, unless this is a worker.

        Tracing stays on this thread, since JAX's settings may be local to it.
        """
        if self._scratch is None and key not in self._started:
            with self.timers("compile"):
                self._started[key] = self._thread.submit(_compile, lower())

    def compile(self, key: Hashable, lower: Lowering) -> jax.stages.Compiled:
        """The compiled program, from the background if `start` has got as far as this ``key``."""
        if (future := self._started.get(key)) and not future.cancel():
            return future.result()
        return _compile(lower())

    def cancel(self) -> None:
        """Drop the compilations that have not begun."""
        self._started = {key: f for key, f in self._started.items() if not f.cancel()}

    def _is_shared(self, key: Hashable) -> bool:
        assert self._scratch is not None
        return key in self._made or self._scratch.path((self._name, key)).exists()

    def _provide(self, key: Hashable, make: Callable[[], Any], wait: bool) -> bool:
        """Load or make a result. Returns False if another worker is making it."""
        if self._scratch is None:
            self._made[key] = make()
            return True
        path = self._scratch.path((self._name, key))
        # While it makes one result, a worker must not take on another that depends on this one.
        expected, self.expected = self.expected, {}
        try:
            with suppress(Timeout), lock_for(path).acquire(blocking=wait):
                if not path.exists():
                    with _cache_hits() as hits:
                        self._made[key] = make()
                    # A program from JAX's own cache loses its code if it is serialised again, so
                    # the other workers must load it from that cache too.
                    data = b"" if hits else _dumps(self._made[key])
                    self._scratch.keep((self._name, key), lambda file: file.write(data))
            if key not in self._made and path.exists():
                self._made[key] = pickle.loads(data) if (data := path.read_bytes()) else make()
        finally:
            self.expected = expected
        return key in self._made


def _compile(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    try:
        return lowered.compile()
    except RuntimeError as error:
        for symptom, detour in _DETOURS.items():
            if symptom in str(error):
                return lowered.compile(detour)
        raise


@contextmanager
def _cache_hits() -> Iterator[list[str]]:
    """A list that gains an item for each program that JAX loads from its persistent cache."""
    hits: list[str] = []

    def note(event: str, **details: str | int) -> None:
        if event == "/jax/compilation_cache/cache_hits":
            hits.append(event)

    jax.monitoring.register_event_listener(note)
    try:
        yield hits
    finally:
        jax.monitoring.unregister_event_listener(note)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, jax.stages.Compiled):
            return _load, serialize(obj)
        return super().reducer_override(obj)


def _load(code: bytes, inputs: Any, outputs: Any) -> jax.stages.Compiled:
    """Another worker's program, on this worker's one device."""
    # JAX finds LAPACK's routines when it lowers an op of theirs. Until then, calling one crashes.
    jax.jit(jax.numpy.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))
    library.instruction_set()  # That registers our own kernels.
    return deserialize_and_load(code, inputs, outputs, execution_devices=jax.local_devices()[:1])


def _dumps(value: Any) -> bytes:
    """``value`` with any programs in it, or no bytes if each worker must make its own."""
    try:
        _Pickler(buffer := io.BytesIO()).dump(value)
    except Exception:  # A user's module may call back into Python, among other things.
        log.debug("A program can't be shared among the workers.", exc_info=True)
        return b""
    return buffer.getvalue()

"""Settings of the whole process. A command applies them; importing jaxeeg never does."""

import atexit
import contextlib
import logging
import math
import os
import platform
import socket
import sys
import threading
import time
from concurrent.futures import Future, wait
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import pooch

from jaxeeg.errors import InputError, Interrupted
from jaxeeg.paths import check_local

log = logging.getLogger(__name__)

_LIBRARIES = "jax jaxlib flax optax orbax-checkpoint numpy scipy scikit-learn pyriemann mne"
_WAIT_FOR_OTHER_HOSTS_S = 14 * 24 * 3600
_JOIN_TIMEOUT_S = 300
_REMINDER_S = 30
_LOOPBACK = ("127.0.0.1", "localhost", "[::1]")


def cache_folder(given: Path | None = None) -> Path:
    folder = given or Path(os.environ.get("JAXEEG_CACHE") or pooch.os_cache("jaxeeg"))
    check_local("--cache" if given else "JAXEEG_CACHE", folder)
    return folder


def use_compilation_cache(cache: Path) -> None:
    """Keep compiled programs under ``cache``, unless the user has given JAX another folder."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        jax.config.update("jax_compilation_cache_dir", str(cache / "compiled"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def join_hosts(coordinator: str | None, index: int, count: int) -> None:
    """Connect through ``jax.distributed``. At exit, each host waits for the last one."""
    # JAX would take SIGTERM for itself, to agree on a step to stop at. Our hosts share no step.
    jax.config.update("jax_enable_preemption_service", False)
    timeout_s = _join_timeout_s()
    explicit: dict[str, Any] = {}
    whom = "the job's other hosts"
    if coordinator is not None:
        explicit = {
            "coordinator_address": coordinator,
            "coordinator_bind_address": _bind_address(coordinator) if index == 0 else None,
            "process_id": index,
            "num_processes": count,
            "cluster_detection_method": "deactivate",
        }
        whom = f"all {count} processes at {coordinator}"

    # JAX waits in silence, deaf to signals, and then aborts. So it waits in a thread, for longer.
    joined: Future[None] = Future()

    def join() -> None:
        try:
            jax.distributed.initialize(
                initialization_timeout=_WAIT_FOR_OTHER_HOSTS_S,
                shutdown_timeout_seconds=_WAIT_FOR_OTHER_HOSTS_S,
                **explicit,
            )
            joined.set_result(None)
        except Exception as error:
            joined.set_exception(error)

    threading.Thread(target=join, name="jaxeeg-join", daemon=True).start()
    try:
        _wait_for(joined, whom, timeout_s)
    except BaseException as stop:
        status = 128 + stop.signal_number if isinstance(stop, Interrupted) else 2
        atexit.register(_exit_at_once, status)
        raise
    try:
        joined.result()
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"--distributed could not join the other hosts ({error}). Outside a Slurm job or a TPU "
            "pod, give --coordinator HOST:PORT and --process I/N."
        ) from error


def _join_timeout_s() -> float:
    text = os.environ.get("JAXEEG_JOIN_TIMEOUT") or _JOIN_TIMEOUT_S
    with contextlib.suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise InputError(f"JAXEEG_JOIN_TIMEOUT must be a positive number of seconds; got {text!r}.")


def _bind_address(coordinator: str) -> str | None:
    """The address at which process 0 listens. None leaves it to JAX, whose default is everywhere.

    The host's name won't do, since Debian maps it to 127.0.1.1, which no other host can reach.
    """
    if os.environ.get("JAX_COORDINATOR_BIND_ADDRESS"):
        return None
    host, _, port = coordinator.rpartition(":")
    try:  # JAX would crash on a port that is taken.
        socket.create_server(("127.0.0.1" if host in _LOOPBACK else "", int(port))).close()
    except OSError as error:
        raise InputError(
            f"--coordinator {coordinator}: process 0 can't listen on port {port} "
            f"({os.strerror(error.errno or 0)}). Give every process another port."
        ) from error
    return coordinator if host in _LOOPBACK else None


def _wait_for(joined: Future[None], whom: str, timeout_s: float) -> None:
    deadline, reminded = time.monotonic() + timeout_s, -math.inf
    while (now := time.monotonic()) < deadline:
        if now - reminded >= _REMINDER_S:
            log.info("Waiting for %s, for up to %.0f s.", whom, deadline - now)
            reminded = now
        # Python handles a signal that comes just as a wait starts only once that wait ends.
        if wait([joined], min(deadline - now, 0.2)).done:
            return
    raise InputError(
        f"--distributed waited {timeout_s:g} s for {whom}, and at least one has not joined. Check "
        "that each was started, with an index of its own, and that it can reach process 0 with no "
        "firewall or proxy between them. To wait longer, set JAXEEG_JOIN_TIMEOUT to the seconds."
    )


def _exit_at_once(status: int) -> None:
    """Leave before JAX's own exit handler, which would wait for hosts that never came."""
    with contextlib.suppress(OSError, ValueError):
        sys.stdout.flush()
        sys.stderr.flush()
    os._exit(status)


def request_cpu_devices(count: int | None) -> None:
    """Have a CPU split into ``count`` virtual devices, unless JAX has started already."""
    if count is not None and count > jax.config.values["jax_num_cpu_devices"]:
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", count)


def local_devices(count: int | None) -> tuple[Any, ...]:
    """The first ``count`` of this host's devices, or all of them."""
    request_cpu_devices(count)
    devices = jax.local_devices()
    if count is not None and count > len(devices):
        advice = "Lower it, or leave it out."
        if devices[0].platform == "cpu":
            advice += (
                " A CPU is split into devices only before JAX's first computation, which making an "
                f"NNX module is too; to split it from the start, set JAX_NUM_CPU_DEVICES={count}."
            )
        raise InputError(
            f"--devices {count} is more than the {len(devices)} {devices[0].platform} devices that "
            f"JAX finds on this host. {advice}"
        )
    return tuple(devices[:count])


def versions() -> dict[str, str]:
    found = {name: metadata.version(name) for name in _LIBRARIES.split()}
    return {"python": platform.python_version(), **found}

"""GPUs and TPUs that are described to their compilers, so that no device is needed.

A program that is compiled for one has its real memory plan and kernels, but it can't be run.
"""

import os
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any, Literal

import jax
from jax.experimental.topologies import get_topology_desc

from jaxeeg.errors import InputError

TargetName = Literal["v5e", "v6e", "a100", "h100"]

_GIB = 2**30
_OFFLINE = {
    # Without the first, libtpu asks a cloud's metadata server what machine it is on.
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
    "TPU_LOG_DIR": "disabled",
    # No chip is opened, so libtpu need not refuse a second process.
    "ALLOW_MULTIPLE_LIBTPU_LOAD": "1",
    "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1",
}


@dataclass(frozen=True)
class TPU:
    """One host of four chips.

    Attributes:
        memory: The bytes of each chip that a program may use.
        clock_hz: The rate that turns the compiler's estimated cycles into time.
    """

    topology: str
    accelerator_type: str
    memory: int
    clock_hz: float
    package = "libtpu"

    def describe(self) -> list[Any]:
        os.environ["TPU_ACCELERATOR_TYPE"] = self.accelerator_type
        return get_topology_desc(self.topology, "tpu").devices


@dataclass(frozen=True)
class GPU:
    """One host of four cards, with the limits of NVIDIA's data sheet.

    Attributes:
        memory: The bytes of each card that JAX takes by default: three quarters.
        generation: The major number of its compute capability.
    """

    memory: int
    generation: int
    n_multiprocessors: int
    cores_per_multiprocessor: int
    shared_kib: int
    l2_mib: int
    bytes_per_s: int
    clock_ghz: float
    package = "jax_cuda12_plugin"

    def describe(self) -> list[Any]:
        config = f"""
            platform_name: "CUDA"
            dnn_version_info {{ major: 9 minor: 10 }}
            gpu_device_info {{
                cuda_compute_capability {{ major: {self.generation} }}
                core_count: {self.n_multiprocessors}
                fpus_per_core: {self.cores_per_multiprocessor}
                clock_rate_ghz: {self.clock_ghz}
                device_memory_size: {self.memory}
                memory_bandwidth: {self.bytes_per_s}
                l2_cache_size: {self.l2_mib * 2**20}
                shared_memory_per_core: {self.shared_kib * 1024}
                shared_memory_per_block_optin: {(self.shared_kib - 1) * 1024}
                shared_memory_per_block: 49152
                registers_per_core_limit: 65536
                registers_per_block_limit: 65536
                threads_per_core_limit: 2048
                threads_per_block_limit: 1024
                threads_per_warp: 32
                block_dim_limit_x: {2**31 - 1}
                block_dim_limit_y: 65535
                block_dim_limit_z: 65535
            }}
        """
        return get_topology_desc("any", "cuda", target_config=config, topology="1x1x4").devices


TARGETS: dict[TargetName, TPU | GPU] = {
    "v5e": TPU("v5e:2x2", "v5litepod-4", memory=int(15.75 * _GIB), clock_hz=1.5e9),
    "v6e": TPU("v6e:2x2", "v6e-4", memory=int(31.25 * _GIB), clock_hz=1.75e9),
    "a100": GPU(30 * _GIB, 8, 108, 64, 164, 40, 1555 * 10**9, 1.41),
    "h100": GPU(60 * _GIB, 9, 132, 128, 228, 50, 3350 * 10**9, 1.98),
}
"""The A100 has 40 GiB, and the H100 is the SXM card with 80 GiB."""


def devices_of(name: TargetName) -> list[Any]:
    """Four described devices. Call this before JAX's first computation, which stays on the CPU."""
    target = TARGETS[name]
    if find_spec(target.package) is None:
        raise InputError(
            f"--target {name} needs its compiler, {target.package}, which runs on Linux. In a "
            'virtual environment of its own, run: pip install ".[accelerators]"'
        )
    os.environ.update(_OFFLINE)
    jax.config.update("jax_platforms", "cpu")
    return target.describe()

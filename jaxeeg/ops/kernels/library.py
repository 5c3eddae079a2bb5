"""Finding the compiled kernels, and registering them with XLA."""

import ctypes
import hashlib
import logging
import os
import sys
from functools import cache
from pathlib import Path

import jax

from jaxeeg.errors import InputError

log = logging.getLogger(__name__)

_LANES = {"avx512": 16, "avx2": 8, "portable": 4}
"""The floats in a vector of each instruction set that the kernels are built for, fastest first."""
_SOURCE = Path(__file__).with_name("src")


def instruction_set() -> str | None:
    """The instruction set of the kernels in use; None if they are switched off or can't load.

    It is the fastest that the processor has, unless ``JAXEEG_KERNELS`` names another or is ``off``.
    Asking starts JAX.

    Raises:
        InputError: If ``JAXEEG_KERNELS`` names a set that can't be used here.
    """
    wanted = os.environ.get("JAXEEG_KERNELS")
    if wanted == "off":
        return None
    if wanted and wanted not in available():
        raise InputError(
            f"JAXEEG_KERNELS is {wanted!r}, but here it can only be "
            f"{' or '.join([*available(), 'off'])}. Unset it to get the fastest."
        )
    return wanted or next(iter(available()), None)


def target(name: str) -> str:
    """The name under which XLA knows the kernels for the instruction set ``name``.

    The sets round differently, so each has its own name, and with it its own cached programs.
    """
    return f"jaxeeg_{name}"


@cache
def available() -> tuple[str, ...]:
    """Registers the kernels for each instruction set that the processor has, and lists those.

    If that fails, it warns once and the list is empty.
    """
    # Once the CPU backend runs, XLA checks a handler's version as it is registered, and raises.
    # A handler that was registered earlier would stop the backend from starting.
    jax.local_devices(backend="cpu")
    try:
        lanes = _load("portable").jaxeeg_widest_lanes()
        names = tuple(name for name in _LANES if _LANES[name] <= lanes)
        for name in names:
            handler = jax.ffi.pycapsule(_load(name).jaxeeg_handler)
            jax.ffi.register_ffi_target(target(name), handler, platform="cpu")
    except (OSError, RuntimeError) as error:
        log.warning(
            "jaxeeg's CPU kernels did not load (%s), so DenseNet and the 3D CNNs run slower, with "
            "the same results. To get them, install GCC or Clang and then install jaxeeg again. "
            "JAXEEG_KERNELS=off silences this.",
            error,
        )
        return ()
    return names


def file_name(name: str) -> str:
    """The name of the library for one instruction set, which ``CMakeLists.txt`` derives alike."""
    sources = sorted([*_SOURCE.glob("*.cc"), *_SOURCE.glob("*.h")])
    digests = "".join(hashlib.sha256(path.read_bytes()).hexdigest() for path in sources)
    return f"{name}-{hashlib.sha256(digests.encode()).hexdigest()[:12]}.so"


def _load(name: str) -> ctypes.CDLL:
    """Load one library. In a clone's root this module is the source, which hides the installed one.

    So the library is looked for in every copy of the package on the path.
    """
    folders = [_SOURCE.parent, *(Path(entry, *__package__.split(".")) for entry in sys.path)]
    wanted = file_name(name)
    for folder in folders:
        if (folder / wanted).is_file():
            return ctypes.CDLL(str((folder / wanted).absolute()))
    raise OSError("they have not been built from this version's source")

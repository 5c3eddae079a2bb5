"""Volts or microvolts. They are a million apart, and scalp EEG varies far less than that."""

import math
from contextlib import suppress
from typing import Literal

import numpy as np

from jaxeeg.errors import InputError

Unit = Literal["V", "mV", "uV", "nV"]
MICROVOLTS: dict[Unit, float] = {"V": 1e6, "mV": 1e3, "uV": 1, "nV": 1e-3}
_PLAUSIBLE_UV = 0.3, 3000
_NAMES: dict[str, Unit] = {"v": "V", "volt": "V", "mv": "mV", "millivolt": "mV"}
_NAMES |= dict.fromkeys(("uv", "\N{GREEK SMALL LETTER MU}v", "microvolt"), "uV")
_NAMES |= dict.fromkeys(("nv", "nanovolt"), "nV")


def unit_named(text: str) -> Unit | None:
    """The unit that ``text`` spells, such as ``(uV)`` or ``volts``; None if it is no unit."""
    return _NAMES.get(text.strip("()[] ").casefold().removesuffix("s"))


def amplitude(windows: np.ndarray) -> float:
    """The median standard deviation of the series in (..., time) that are not flat; else 0."""
    with np.errstate(invalid="ignore"):
        deviations = (windows - windows[..., :1]).std(-1, dtype=np.float64)
    live = deviations[deviations > 0]
    return float(np.median(live)) if live.size else 0.0


def guess_unit(size: float, source: str, remedy: str) -> Unit:
    """The unit of EEG whose `amplitude` over a second or so is ``size``."""
    low, high = _PLAUSIBLE_UV
    if size == 0 or low <= size <= high:
        return "uV"
    if low <= size * MICROVOLTS["V"] <= high:
        return "V"
    raise InputError(
        f"{source} names no unit, and its amplitude of {size:.2g} is that of EEG in neither volts "
        f"nor microvolts. {remedy}"
    )


def to_microvolts(size: float) -> float:
    """The factor for EEG of this `amplitude`: that of `guess_unit`, or else a power of 1000."""
    with suppress(InputError):
        return MICROVOLTS[guess_unit(size, "", "")]
    return 1000.0 ** round(math.log(10 / size, 1000))


def correction(size_uv: float) -> tuple[float, str]:
    """A factor that mends a mix-up of volts and microvolts, and a warning or an empty string.

    It is for a signal that states its unit, by which its amplitude is ``size_uv``.
    """
    low, high = _PLAUSIBLE_UV
    if size_uv == 0 or low <= size_uv <= high:
        return 1, ""
    found = f"by its own unit its amplitude is {size_uv:.2g} uV"
    for factor, truth in (
        (1e-6, "microvolts stored as volts"),
        (1e6, "volts stored as microvolts"),
    ):
        if low <= size_uv * factor <= high:
            return factor, f"{found}, so it is read as {truth}"
    return 1, f"{found}, which is unusual for EEG: check the unit"

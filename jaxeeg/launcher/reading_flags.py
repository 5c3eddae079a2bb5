"""The flags of every command that reads a user's recordings."""

from dataclasses import dataclass
from typing import Annotated

import tyro

from jaxeeg.data.io.raw import ReadOptions
from jaxeeg.data.units import Unit

Switch = Annotated[bool, tyro.conf.FlagCreatePairsOff]


@dataclass(frozen=True, kw_only=True)
class ReadingFlags:
    csv_rate: float | None = None
    """In hertz, for CSV recordings whose times don't give it."""
    csv_unit: Unit | None = None
    """For CSV recordings that name none. Default: volts or microvolts, by the amplitude."""

    def reading(self, interpolate: bool = False) -> ReadOptions:
        return ReadOptions(self.csv_rate, self.csv_unit, interpolate)

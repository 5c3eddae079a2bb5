"""The flags that say how a user's recordings and manifests are read."""

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Annotated

import tyro

from jaxeeg.data.dataset import Task
from jaxeeg.data.units import Unit

if TYPE_CHECKING:
    from jaxeeg.data.io.raw import ReadOptions


Switch = Annotated[bool, tyro.conf.FlagCreatePairsOff]


@dataclass(frozen=True, kw_only=True)
class CommonFlags:
    """The flags of every command."""

    verbose: Switch = False
    """Print debug messages, and the traceback of any failure."""


@dataclass(frozen=True, kw_only=True)
class ReadingFlags(CommonFlags):
    """The flags of every command that reads a user's recordings."""

    csv_rate: float | None = None
    """In hertz, for CSV recordings whose times don't give it."""
    csv_unit: Unit | None = None
    """For CSV recordings that name none. Default: volts or microvolts, by the amplitude."""

    def reading(self, interpolate: bool = False) -> "ReadOptions":
        from jaxeeg.data.io.raw import ReadOptions

        return ReadOptions(self.csv_rate, self.csv_unit, interpolate)


@dataclass(frozen=True, kw_only=True)
class ManifestFlags(ReadingFlags):
    """The flags of every command that reads a manifest."""

    events: tuple[str, ...] = ()
    """Take a manifest's labels from its recordings' events, such as T1=left T2=right."""
    task: Task | None = None
    """What a manifest's labels are. Default: scores if they are many numbers, or fractions."""
    channels: tuple[str, ...] = ()
    """Of a manifest's electrodes, use only these. Default: those of its first file."""
    interpolate: Switch = False
    """Estimate the electrodes that a manifest's recording lacks from the others."""


MANIFEST_FLAGS = tuple(f.name for f in fields(ManifestFlags) if f.name != "verbose")

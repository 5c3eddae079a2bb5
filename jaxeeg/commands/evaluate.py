"""Cross-validate models on a manifest's recordings, into a run folder."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import tyro

from jaxeeg.launcher.guard import RESUMES, guarded
from jaxeeg.launcher.options import SweepFlags
from jaxeeg.launcher.own_experiment import manifest_setup, options_of
from jaxeeg.launcher.run import run
from jaxeeg.launcher.screen import Screen
from jaxeeg.models.registry import MODELS
from jaxeeg.training.interrupts import Interrupts


@dataclass(frozen=True, kw_only=True)
class Flags(SweepFlags):
    manifest: tyro.conf.Positional[Path]
    """A CSV table with the columns file, subject and label, and perhaps trial, start and stop."""


def main(args: Sequence[str]) -> int:
    def body(screen: Screen, interrupts: Interrupts) -> int:
        description = f"{__doc__}\n\nModels: {', '.join(MODELS)}."
        flags = tyro.cli(Flags, args=args, prog="jaxeeg evaluate", description=description)
        return run(manifest_setup(options_of(flags, data=flags.manifest)), screen, interrupts)

    return guarded(body, Screen(), RESUMES)

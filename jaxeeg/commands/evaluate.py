"""Cross-validate models on a manifest's recordings, into a run folder."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import tyro

from jaxeeg.launcher.console import Screen
from jaxeeg.launcher.defaults import config_for_manifest, options_of
from jaxeeg.launcher.main import RESUMES, run_command
from jaxeeg.launcher.options import SweepFlags
from jaxeeg.launcher.run import run
from jaxeeg.models.registry import MODELS
from jaxeeg.training.interrupts import Interrupts


@dataclass(frozen=True, kw_only=True)
class Flags(SweepFlags):
    manifest: tyro.conf.Positional[Path]
    """A CSV table with the columns file, subject and label, and perhaps trial, start and stop."""


def _evaluate(flags: Flags, screen: Screen, interrupts: Interrupts) -> int:
    return run(config_for_manifest(options_of(flags, data=flags.manifest)), screen, interrupts)


def main(args: Sequence[str]) -> int:
    about = f"{__doc__}\n\nModels: {', '.join(MODELS)}."
    return run_command(
        _evaluate, Flags, RESUMES, args=args, prog="jaxeeg evaluate", description=about
    )

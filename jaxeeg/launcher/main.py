"""The command line of every experiment."""

from collections.abc import Sequence

import tyro

from jaxeeg.launcher.experiment import Experiment
from jaxeeg.launcher.guard import RESUMES, guarded
from jaxeeg.launcher.options import Options
from jaxeeg.launcher.run import run
from jaxeeg.launcher.screen import Screen
from jaxeeg.launcher.setup import Setup
from jaxeeg.models.registry import MODELS
from jaxeeg.training.interrupts import Interrupts


def launch(experiment: Experiment, args: Sequence[str] | None = None) -> int:
    """Run the experiment, and return the exit status."""
    splits = "".join(f"; for {d}, {' '.join(s)}" for d, s in experiment.splits_by_dataset.items())
    choices = (
        f"Datasets: {', '.join(experiment.datasets)}. Models: {', '.join(MODELS)}. "
        f"Default splits: {' '.join(experiment.splits)}{splits}."
    )

    def body(screen: Screen, interrupts: Interrupts) -> int:
        options = tyro.cli(
            Options,
            args=args,
            default=experiment.defaults(),
            prog=f"python -m experiments.{experiment.name}",
            description=f"{experiment.description}\n\n{choices}",
        )
        return run(Setup(experiment, options), screen, interrupts)

    return guarded(body, Screen(), RESUMES)

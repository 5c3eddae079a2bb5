"""The command line of every experiment."""

import errno
import sys
from collections.abc import Sequence

import tyro

from jaxeeg.errors import InputError, Interrupted
from jaxeeg.launcher.experiment import Experiment
from jaxeeg.launcher.options import Options
from jaxeeg.launcher.run import run
from jaxeeg.launcher.screen import Screen
from jaxeeg.launcher.setup import Setup
from jaxeeg.models.registry import MODELS
from jaxeeg.training.interrupts import Interrupts

_GO_ON = "Finished folds and checkpoints are kept: run the same command to go on."


def launch(experiment: Experiment, args: Sequence[str] | None = None) -> int:
    """Run the experiment, and return the exit status.

    That is 0 for success, 1 if a fold failed, 2 for bad input or a failure of the machine, and 128
    plus the signal's number after SIGTERM or Ctrl-C.
    """
    screen = Screen()
    splits = "".join(f"; for {d}, {' '.join(s)}" for d, s in experiment.splits_by_dataset.items())
    choices = (
        f"Datasets: {', '.join(experiment.datasets)}. Models: {', '.join(MODELS)}. "
        f"Default splits: {' '.join(experiment.splits)}{splits}."
    )
    try:
        with screen.showing_log(), Interrupts().installed() as interrupts:
            options = tyro.cli(
                Options,
                args=args,
                default=experiment.defaults(),
                prog=f"python -m experiments.{experiment.name}",
                description=f"{experiment.description}\n\n{choices}",
            )
            return run(Setup(experiment, options), screen, interrupts)
    except Interrupted as stop:
        print(f"Stopped. {_GO_ON}", file=sys.stderr)
        return 128 + stop.signal_number
    except InputError as error:
        message = str(error)
    except MemoryError:
        message = (
            f"Out of memory on the host. Use fewer --subjects, or leave out --pooled. {_GO_ON}"
        )
    except OSError as error:
        where = f" ({error.filename})" if error.filename else ""
        message = f"{error.strerror or error}{where}. "
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            message += "Free some space on the disk of --out or --cache. "
        message += _GO_ON
    print(f"Error: {message}", file=sys.stderr)
    return 2

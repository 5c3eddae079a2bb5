"""The command ``jaxeeg evaluate``."""

from jaxeeg.commands.flags import EvaluateFlags
from jaxeeg.launcher import run as launcher
from jaxeeg.launcher.console import Screen
from jaxeeg.launcher.defaults import config_for_manifest
from jaxeeg.training.interrupts import Interrupts


def run(flags: EvaluateFlags, screen: Screen, interrupts: Interrupts) -> int:
    return launcher.run(config_for_manifest(flags.options()), screen, interrupts)

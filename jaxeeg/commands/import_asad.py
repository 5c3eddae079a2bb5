"""Make a decoder from weights that the code of ASAD-DenseNet's authors saved."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import tyro
from flax.traverse_util import unflatten_dict

from jaxeeg.data.datasets.kul import KUL
from jaxeeg.decoder import torch_weights
from jaxeeg.decoder.decoder import check_shapes, check_vacant, save
from jaxeeg.decoder.spec import DecoderSpec, layers_of
from jaxeeg.errors import InputError
from jaxeeg.launcher import checks
from jaxeeg.launcher.console import Screen
from jaxeeg.launcher.main import run_command
from jaxeeg.launcher.options import CommonFlags
from jaxeeg.models.base import Network
from jaxeeg.models.choice import ModelChoice, build
from jaxeeg.models.registry import Context
from jaxeeg.signal.preparation import ASAD
from jaxeeg.training.interrupts import Interrupts


@dataclass(frozen=True, kw_only=True)
class Flags(CommonFlags):
    checkpoint: tyro.conf.Positional[Path]
    """A state_dict from torch.save, or the same arrays as .npz."""
    out: Path
    """A new folder for the decoder."""
    window: float = 1
    """The seconds in each window that the model was trained on."""


def _import(flags: Flags, screen: Screen, _: Interrupts) -> int:
    check_vacant(flags.out)
    if not 0 < flags.window < math.inf:
        raise InputError(f"--window must be a positive number; got {flags.window:g}.")
    state, source = torch_weights.read_state(flags.checkpoint), str(flags.checkpoint)
    name, context = torch_weights.model_of(state, source), Context(KUL.cap, ASAD)
    network = build(name, context)
    assert isinstance(network, Network)
    checks.check_window({name: network}, KUL, flags.window, ASAD.sfreq)
    context = replace(context, cells=network.grid.cells if network.grid else None)
    spec = DecoderSpec(
        model=name,
        context=context,
        window_s=flags.window,
        names=KUL.names,
        layers=layers_of(ModelChoice(name)),
    )
    flat = {
        path: value.astype(np.float32)
        for path, value in torch_weights.converted(name, state).items()
    }
    variables = unflatten_dict(flat, sep="/")
    check_shapes(network, spec, variables, source)
    save(flags.out, spec, variables)
    screen.say(f"Decoder: {flags.out} ({name}, for BioSemi's 64 electrodes)")
    return 0


def main(args: Sequence[str]) -> int:
    return run_command(_import, Flags, args=args, prog="jaxeeg import-asad", description=__doc__)

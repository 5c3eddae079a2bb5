"""Fit one model to all of a manifest's recordings, and save it as a decoder."""

import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import tyro

from jaxeeg.decoder.decoder import check_vacant, save
from jaxeeg.evaluation.plan import whole_partition
from jaxeeg.files import digest, lock_for, seed_of
from jaxeeg.launcher import messages
from jaxeeg.launcher.console import Screen, SweepProgress
from jaxeeg.launcher.defaults import config_for_manifest, options_of
from jaxeeg.launcher.main import run_command
from jaxeeg.launcher.options import USUAL_MODEL, FitFlags
from jaxeeg.launcher.run import find_files, prepare, start_jax
from jaxeeg.models.registry import MODELS
from jaxeeg.signal.windows import n_samples
from jaxeeg.training.checkpoints import FoldCheckpoints
from jaxeeg.training.fit import LoopContext
from jaxeeg.training.interrupts import Interrupts
from jaxeeg.training.job import Job
from jaxeeg.training.trainer import fit_alone


@dataclass(frozen=True, kw_only=True)
class Flags(FitFlags):
    manifest: tyro.conf.Positional[Path]
    """A CSV table with the columns file, subject and label, and perhaps trial, start and stop."""
    out: Path
    """A new folder for the decoder."""
    model: str = USUAL_MODEL
    """The model to fit."""
    window: float | None = None
    """Seconds in each decision. Default: 2, if the model and the trials allow."""
    seed: int = 0
    """Of the weights, the batches and the choice of validation data."""


def _train(flags: Flags, screen: Screen, interrupts: Interrupts) -> int:
    check_vacant(flags.out)
    window = None if flags.window is None else (flags.window,)
    sweep = {"model": (flags.model,), "window": window, "seed": (flags.seed,), "devices": 1}
    config = config_for_manifest(options_of(flags, data=flags.manifest, **sweep))
    hardware, files = start_jax(config), find_files(config, screen)
    corpus = prepare(config, files, hardware, screen)
    (window_s,), seed = config.sweep.windows_s, seed_of("train", flags.seed)
    partition = whole_partition(config.sweep, corpus, seed)
    messages.print_data(config, corpus, screen)
    screen.say(
        f"Training {flags.model} on {partition.train.size} windows of {len(corpus.folders)} "
        f"subjects, with {partition.validation.size} more to validate on."
    )

    # Checkpoints wait in the cache, so that --out never holds half a decoder.
    progress = config.cache / "training" / digest(config.stored(files), corpus.checksums)
    loop = LoopContext(flags.checkpoint_every, interrupts=interrupts)
    with lock_for(progress), screen.bars() as bars:
        loop.on_progress = SweepProgress(screen, bars, 1).on_progress
        fitted = fit_alone(
            config.models[flags.model],
            n_samples(window_s, corpus.sfreq),
            config.recipe_for(flags.model, window_s),
            Job(seed, *partition, FoldCheckpoints(progress)),
            corpus.aligned_for(config.models[flags.model].extra_inputs, window_s),
            hardware,
            loop,
        )
        save(flags.out, config.decoder_spec(corpus, flags.model, window_s), fitted.variables)
        shutil.rmtree(progress, ignore_errors=True)
    screen.say(f"Decoder: {flags.out}")
    screen.say("This says nothing about how well it decodes. For that, use jaxeeg evaluate.")
    return 0


def main(args: Sequence[str]) -> int:
    about = f"{__doc__}\n\nModels: {', '.join(MODELS)}."
    then = " Checkpoints are kept: run the same command to go on."
    return run_command(_train, Flags, then, args=args, prog="jaxeeg train", description=about)

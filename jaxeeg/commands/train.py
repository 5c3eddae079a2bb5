"""Fit one model to all of a manifest's recordings, and save it as a decoder."""

import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import tyro

from jaxeeg.decoder.decoder import check_vacant, save
from jaxeeg.evaluation.plan import whole_partition
from jaxeeg.files import digest, lock_for, seed_of
from jaxeeg.launcher import notices
from jaxeeg.launcher.guard import guarded
from jaxeeg.launcher.options import USUAL_MODEL, FitFlags
from jaxeeg.launcher.own_experiment import manifest_setup, options_of
from jaxeeg.launcher.progress import SweepProgress
from jaxeeg.launcher.run import find_files, prepare, start_jax
from jaxeeg.launcher.screen import Screen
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
    setup = manifest_setup(options_of(flags, data=flags.manifest, **sweep))
    hardware, files = start_jax(setup), find_files(setup, screen)
    corpus = prepare(setup, files, hardware, screen)
    (window_s,), seed = setup.design.windows_s, seed_of("train", flags.seed)
    partition = whole_partition(setup.design, corpus, seed)
    notices.describe(setup, corpus, screen)
    screen.say(
        f"Training {flags.model} on {partition.train.size} windows of {len(corpus.folders)} "
        f"subjects, with {partition.validation.size} more to validate on."
    )

    # Checkpoints wait in the cache, so that --out never holds half a decoder.
    progress = setup.cache / "training" / digest(setup.config(files), corpus.checksums)
    loop = LoopContext(flags.checkpoint_every, interrupts=interrupts)
    with lock_for(progress), screen.bars() as bars:
        loop.on_progress = SweepProgress(screen, bars, 1).on_progress
        fitted = fit_alone(
            setup.models[flags.model],
            n_samples(window_s, corpus.sfreq),
            setup.recipe_for(flags.model, window_s),
            Job(seed, *partition, FoldCheckpoints(progress)),
            corpus.aligned_for(setup.models[flags.model], window_s),
            hardware,
            loop,
        )
        save(flags.out, setup.decoder_spec(corpus, flags.model, window_s), fitted.variables)
        shutil.rmtree(progress, ignore_errors=True)
    screen.say(f"Decoder: {flags.out}")
    screen.say("This says nothing about how well it decodes. For that, use jaxeeg evaluate.")
    return 0


def main(args: Sequence[str]) -> int:
    def body(screen: Screen, interrupts: Interrupts) -> int:
        description = f"{__doc__}\n\nModels: {', '.join(MODELS)}."
        flags = tyro.cli(Flags, args=args, prog="jaxeeg train", description=description)
        return _train(flags, screen, interrupts)

    return guarded(body, Screen(), " Checkpoints are kept: run the same command to go on.")

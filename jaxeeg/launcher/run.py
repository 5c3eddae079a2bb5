"""One run, from the files to the summary."""

import time
import uuid
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import jax

import jaxeeg
from jaxeeg.data.corpus import Corpus, open_corpus
from jaxeeg.data.download import download
from jaxeeg.data.locate import locate
from jaxeeg.errors import InputError
from jaxeeg.evaluation.plan import Fold, plan
from jaxeeg.evaluation.run_folder import RunFolder
from jaxeeg.evaluation.summary import Summary, leaky_splits
from jaxeeg.evaluation.sweep import Sweep
from jaxeeg.files import digest
from jaxeeg.launcher import fitness, heap, notices, runtime
from jaxeeg.launcher.options import Options, parse_share
from jaxeeg.launcher.progress import SweepProgress, list_folds
from jaxeeg.launcher.screen import Screen
from jaxeeg.launcher.setup import Setup
from jaxeeg.report.finished import Finished, analyse
from jaxeeg.training.devices import Placement
from jaxeeg.training.fit import Services
from jaxeeg.training.interrupts import Interrupts
from jaxeeg.training.trainer import Hardware


def run(setup: Setup, screen: Screen, interrupts: Interrupts, owns_process: bool = True) -> int:
    """Returns 1 if any fold in the run folder has failed, and otherwise 0."""
    options, experiment = setup.options, setup.experiment
    hardware = start_jax(setup, owns_process)
    services = Services(options.checkpoint_every, interrupts=interrupts)

    with services.timers("prepare"):
        files = find_files(setup, screen)
        identity: dict[str, Any] = {"config": setup.config(files)}
        name = f"{experiment.name}-{setup.dataset.name if options.data else 'simulated'}"
        folder = RunFolder(options.out or Path("runs", f"{name}-{digest(identity)[:8]}"))
        folder.check(identity)
        corpus = prepare(setup, files, hardware, screen)
        identity["inputs"] = corpus.checksums
        folds = plan(setup.design, corpus)

    mine = _share(folds, options)
    notices.introduce(setup, corpus, folds, mine, hardware, screen)
    if options.dry_run:
        list_folds(mine, screen)
        return 0

    dataset = setup.dataset.name + "_simulated" * corpus.simulated
    description = {
        "dataset": dataset,
        "simulated": corpus.simulated,
        "leaky_splits": leaky_splits(folds),
        "classes": corpus.names.get("label", ()),
        "relative_classes": corpus.names.get("relative", ()),
        "ch_names": corpus.ch_names,
        "notes": corpus.notes,
    }
    folder.open(identity, description)
    process = _process_facts(options, hardware)
    folder.log_process(process)
    screen.say(f"Run folder: {folder.path}")
    if n_finished := sum(folder.is_finished(fold.key) for fold in mine):
        screen.say(f"Resuming: {n_finished} of {len(mine)} folds are finished already.")

    work = folds, setup.models, setup.recipes, corpus, folder, hardware, services
    sweep = Sweep(*work, partial(setup.blueprint, corpus), options.profile)
    start = time.monotonic()
    try:
        with screen.bars() as bars, services.timers("other"):
            progress = SweepProgress(screen, bars, len(mine), corpus.simulated)
            services.on_step, sweep.on_fold = progress.on_step, progress.on_fold
            sweep.run(mine)
    finally:
        sweep.write_tables()
        timings = {**services.timers.seconds, "sweep": time.monotonic() - start}
        folder.log_process({**process, "timings_s": {k: round(v, 3) for k, v in timings.items()}})

    summary = Summary(folds, folder)
    notices.conclude(setup, corpus, folds, summary, screen)
    screen.say(f"Results: {folder.path / 'results.csv'}")
    # The papers' analyses are all of classes.
    if experiment.analyses and not (summary.n_unfinished or corpus.score_range):
        finished = Finished(dataset, corpus, setup.preparation, setup.models, folds, folder)
        with screen.console.status("analysing"):
            analyse(experiment.analyses, finished, screen.console.print)
        screen.say(f"Analyses: {finished.out}")
    return 1 if summary.failures else 0


def start_jax(setup: Setup, owns_process: bool = True) -> Hardware:
    """A library call leaves the allocator and JAX's cache as its caller has them."""
    options = setup.options
    if owns_process:
        heap.keep_freed_memory()
        runtime.use_compilation_cache(setup.cache)
    if options.distributed:
        runtime.join_hosts(options.coordinator, *parse_share("--process", options.process))
    return Hardware(
        runtime.local_devices(options.devices), options.folds_per_device, options.stream
    )


def find_files(setup: Setup, screen: Screen) -> dict[str, list[Path]]:
    options, dataset = setup.options, setup.dataset
    if options.data is None:
        simulated = list(dataset.files)[: options.simulation.subjects]
        if absent := [subject for subject in setup.subjects if subject not in simulated]:
            raise InputError(
                f"--subjects: {absent[0]} is not among the simulated subjects, "
                f"{', '.join(simulated)}. Raise --simulation.subjects, or give --data."
            )
        with screen.console.status("simulating"):
            return locate(dataset, setup.root, setup.subjects or simulated)
    if options.download:
        download(dataset, setup.root, setup.subjects, options.mirror)
    return locate(dataset, setup.root, setup.subjects)


def prepare(
    setup: Setup, files: dict[str, list[Path]], hardware: Hardware, screen: Screen
) -> Corpus:
    with screen.bars() as bars:
        advance = partial(bars.advance, bars.add_task("preparing subjects", total=len(files)))
        corpus = open_corpus(setup.dataset, files, setup.preparation, setup.cache, advance)
    placement = Placement(hardware.devices, hardware.folds_per_device)
    for window_s in setup.design.windows_s:
        fitness.check_lengths(setup.models, corpus, window_s, setup.downsample, placement)
    return corpus


def _share(folds: list[Fold], options: Options) -> list[Fold]:
    """This process's folds. Dealing them in turn gives each a like mix of large and small.

    A fold that adapts another's model goes with it, so that no process waits for another.
    """
    shard, n_shards = parse_share("--shard", options.shard)
    roots = [fold for fold in folds if fold.parent is None]
    mine = set(roots[shard::n_shards][jax.process_index() :: jax.process_count()])
    return [fold for fold in folds if (fold.parent or fold) in mine]


def _process_facts(options: Options, hardware: Hardware) -> dict[str, Any]:
    return {
        "id": uuid.uuid4().hex,
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": {"jaxeeg": jaxeeg.__version__, **runtime.versions()},
        "data": options.data and str(options.data),
        "devices": [device.device_kind for device in hardware.devices],
        "folds_per_device": options.folds_per_device,
        "ops": options.ops,
        "shard": options.shard,
        "host": f"{jax.process_index()}/{jax.process_count()}",
    }

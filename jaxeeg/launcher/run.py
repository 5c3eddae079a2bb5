"""One run, from the files to the summary."""

import os
import time
import uuid
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import jax

import jaxeeg
from jaxeeg.data.corpus import Corpus, open_corpus
from jaxeeg.data.dataset import locate
from jaxeeg.data.download import download
from jaxeeg.data.simulate import simulated_folder
from jaxeeg.errors import InputError
from jaxeeg.evaluation.plan import Fold, plan
from jaxeeg.evaluation.run_folder import RunFolder
from jaxeeg.evaluation.splits import LEAKY
from jaxeeg.evaluation.summary import Summary
from jaxeeg.evaluation.sweep import Sweep
from jaxeeg.files import digest
from jaxeeg.launcher import heap, runtime
from jaxeeg.launcher.experiment import Setup
from jaxeeg.launcher.options import Options, parse_share
from jaxeeg.launcher.screen import Screen, SweepProgress
from jaxeeg.training.fit import Services
from jaxeeg.training.interrupts import Interrupts
from jaxeeg.training.trainer import Hardware


def run(setup: Setup, screen: Screen, interrupts: Interrupts) -> int:
    """Returns 1 if any fold in the run folder has failed, and otherwise 0."""
    options, experiment = setup.options, setup.experiment
    cache = runtime.cache_folder(options.cache)
    hardware = _start_jax(options, cache)
    services = Services(options.checkpoint_every, interrupts=interrupts)

    with services.timers("prepare"):
        files = _files(setup, cache, screen)
        identity: dict[str, Any] = {"config": setup.config(files)}
        name = f"{experiment.name}-{setup.dataset.name if options.data else 'simulated'}"
        folder = RunFolder(options.out or Path("runs", f"{name}-{digest(identity)[:8]}"))
        folder.check(identity)
        with screen.bars() as bars:
            advance = partial(bars.advance, bars.add_task("preparing subjects", total=len(files)))
            corpus = open_corpus(setup.dataset, files, experiment.preparation, cache, advance)
        identity["inputs"] = corpus.checksums
        folds = plan(setup.design, corpus)

    mine = _share(folds, options)
    if corpus.simulated:
        screen.say(_simulated_notice(setup), "bold yellow")
    screen.say(_describe(corpus, folds, mine, hardware))
    if options.dry_run:
        screen.list_folds(mine)
        return 0

    dataset = setup.dataset.name + "_simulated" * corpus.simulated
    description = {
        "dataset": dataset,
        "simulated": corpus.simulated,
        "leaky_splits": [split for split in setup.design.splits if split in LEAKY],
        "classes": corpus.classes,
        "ch_names": corpus.ch_names,
    }
    folder.open(identity, description)
    process = _process_facts(options, hardware)
    folder.log_process(process)
    screen.say(f"Run folder: {folder.path}")
    if n_finished := sum(folder.is_finished(fold.key) for fold in mine):
        screen.say(f"Resuming: {n_finished} of {len(mine)} folds are finished already.")

    sweep = Sweep(
        folds, setup.models, setup.recipes, corpus, folder, hardware, services, options.profile
    )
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
    _conclude(setup, corpus, summary, screen)
    screen.say(f"Results: {folder.path / 'results.csv'}")
    return 1 if summary.failures else 0


def _start_jax(options: Options, cache: Path) -> Hardware:
    heap.keep_freed_memory()
    runtime.use_compilation_cache(cache)
    if options.distributed:
        runtime.join_hosts(options.coordinator, *parse_share("--process", options.process))
    return Hardware(
        runtime.local_devices(options.devices), options.folds_per_device, options.stream
    )


def _files(setup: Setup, cache: Path, screen: Screen) -> dict[str, list[Path]]:
    options, dataset = setup.options, setup.dataset
    if options.data is None:
        simulated = list(dataset.files)[: options.simulation.subjects]
        if absent := [subject for subject in setup.subjects if subject not in simulated]:
            raise InputError(
                f"--subjects: {absent[0]} is not among the simulated subjects, "
                f"{', '.join(simulated)}. Raise --simulation.subjects, or give --data."
            )
        with screen.console.status("simulating"):
            root = simulated_folder(cache, options.simulation)
        return locate(dataset, root, setup.subjects or simulated)
    if options.download:
        download(dataset, options.data, setup.subjects, options.mirror)
    return locate(dataset, options.data, setup.subjects)


def _share(folds: list[Fold], options: Options) -> list[Fold]:
    """This process's folds. Dealing them in turn gives each a like mix of large and small."""
    shard, n_shards = parse_share("--shard", options.shard)
    return folds[shard::n_shards][jax.process_index() :: jax.process_count()]


def _simulated_notice(setup: Setup) -> str:
    name = setup.dataset.name
    return (
        "The data is SIMULATED, so these accuracies say nothing about real EEG. For the real "
        f"{name.upper()} dataset:\n"
        f"  python -m experiments.{setup.experiment.name} --data data/{name} --download"
    )


def _describe(corpus: Corpus, folds: list[Fold], mine: list[Fold], hardware: Hardware) -> str:
    share = f", {len(mine)} of them here" if len(mine) < len(folds) else ""
    text = (
        f"Subjects: {len(corpus.folders)}. Trials: {len(corpus.trials)}. "
        f"Folds: {len(folds)}{share}. "
        f"Devices: {len(hardware.devices)} x {hardware.devices[0].device_kind}."
    )
    n_cores = os.cpu_count() or 1
    if hardware.devices[0].platform == "cpu" and len(hardware.devices) == 1 and n_cores > 1:
        text += " With memory to spare, --devices N trains N folds at once."
    return text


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


def _conclude(setup: Setup, corpus: Corpus, summary: Summary, screen: Screen) -> None:
    n_subjects = len(corpus.folders)

    def published(model: str, window_s: float) -> float | None:
        return None if corpus.simulated else setup.published(model, window_s, n_subjects)

    data = "SIMULATED " * corpus.simulated + setup.dataset.name + ", pooled" * setup.design.pooled
    screen.console.print(summary.table(f"Accuracy (%) on {data}", published))
    spread = f" Mean +/- deviation over {n_subjects} subjects." * (n_subjects > 1)
    screen.say(f"Chance is {100 / len(corpus.classes):.0f}%.{spread}")
    if set(setup.design.splits) & set(LEAKY):
        screen.say(
            "The window split leaks: a model can recognise the trial instead of the attention. "
            "Report a split that holds out whole trials."
        )
    if any(published(m, w) for m in setup.design.models for w in setup.design.windows_s):
        screen.say(
            f"Paper: {setup.experiment.paper.citation}, window split, over all "
            f"{len(setup.dataset.files)} subjects."
        )
    if corpus.simulated:
        screen.say(_simulated_notice(setup), "bold yellow")
    if summary.n_unfinished:
        screen.say(
            f"{summary.n_unfinished} folds are left to other shards or processes. The last to "
            "finish completes the tables."
        )
    if summary.failures:
        screen.say(f"{len(summary.failures)} folds FAILED, and are left out of the tables:", "red")
        for key, message in summary.failures.items():
            screen.say(f"  {key}: {message}", "red")

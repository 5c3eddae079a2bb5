"""One run, from the files to the summary."""

import time
import uuid
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import jax

import jaxeeg
from jaxeeg.data.corpus import Corpus, open_corpus
from jaxeeg.data.download import download
from jaxeeg.data.locate import locate
from jaxeeg.decoder.spec import DecoderSpec
from jaxeeg.errors import InputError
from jaxeeg.evaluation.plan import Fold, plan
from jaxeeg.evaluation.run_folder import RunFolder
from jaxeeg.evaluation.summary import Summary, leaky_splits
from jaxeeg.evaluation.sweep import Sweep
from jaxeeg.files import digest
from jaxeeg.launcher import dry_run, fitness, notices, reporting
from jaxeeg.launcher.auditing import plan_audit
from jaxeeg.launcher.options import Options, parse_share
from jaxeeg.launcher.progress import SweepProgress
from jaxeeg.launcher.screen import Screen
from jaxeeg.launcher.setup import BATCH_SIZES, Setup
from jaxeeg.training import allocator, runtime
from jaxeeg.training.devices import Placement
from jaxeeg.training.fit import LoopContext
from jaxeeg.training.interrupts import Interrupts
from jaxeeg.training.profiling import Timers
from jaxeeg.training.trainer import Hardware


def run(setup: Setup, screen: Screen, interrupts: Interrupts, owns_process: bool = True) -> int:
    """Returns 1 if any fold in the run folder has failed, and otherwise 0."""
    options = setup.options
    hardware = start_jax(setup, owns_process)
    loop = LoopContext(options.checkpoint_every, interrupts=interrupts)

    with loop.timers("prepare"):
        files = find_files(setup, screen)
        folder = _find_folder(setup, files, screen)
        identity: dict[str, Any] = {"config": setup.config(files)}
        folder.check(identity)
        corpus = prepare(setup, files, hardware, screen)
        identity["inputs"] = corpus.checksums
        folds = plan(setup.design, corpus)
        audit = plan_audit(setup, corpus) if options.audit else None

    mine = _share(folds, options)
    notices.introduce(setup, corpus, folds, mine, hardware, screen)
    if options.dry_run:
        dry_run.list_folds(mine, screen)
        n_audit = len(_share(audit.folds, options)) if audit else 0
        if audit:
            screen.say(f"The audit has {n_audit} more folds.")
        work = folds, setup.models, setup.recipe_for, corpus, folder, hardware, loop
        dry_run.say_needs(
            Sweep(*work, None), mine, n_audit, options.report, options.estimate, screen
        )
        return 0

    folder.open(identity, _description(setup, corpus, folds))
    screen.say(f"Run folder: {folder.path}")
    fit = partial(_fit, setup, hardware, screen)
    fit(loop, folder, corpus, folds, partial(setup.decoder_spec, corpus))
    if audit:
        screen.say("Audit: the same sweep again, with random labels for whole trials.")
        description = _description(setup, audit.corpus, audit.folds)
        folder.audit.open(identity, audit.described(description))
        # A model of random labels is no decoder.
        fit(replace(loop, timers=Timers()), folder.audit, audit.corpus, audit.folds, None)

    summary = Summary(folds, folder)
    notices.conclude(setup, corpus, folds, summary, screen)
    reporting.say_findings(folder, screen)
    screen.say(f"Results: {folder.path / 'results.csv'}")
    if options.report:
        if not summary.n_unfinished:
            reporting.analyse(setup, corpus, folds, folder, screen)
        reporting.report(folder, screen)
    return 1 if summary.failures else 0


def _find_folder(setup: Setup, files: dict[str, list[Path]], screen: Screen) -> RunFolder:
    """The run's folder. If that stored one batch size for all windows, ``setup`` takes it on."""
    options = setup.options
    name = f"{setup.experiment.name}-{setup.dataset.name if options.data else 'simulated'}"

    def folder_for(config: dict[str, Any]) -> RunFolder:
        return RunFolder(options.out or Path("runs", f"{name}-{digest({'config': config})[:8]}"))

    config = setup.config(files)
    folder = folder_for(config)
    if config.pop(BATCH_SIZES, None) and (options.out or not folder.exists()):
        uniform = folder_for(config)
        if uniform.exists() and BATCH_SIZES not in uniform.header().get("config", {}):
            uniform.check({"config": config})
            setup.batch_sizes = {}
            screen.say(
                f"{uniform.path} stored one batch size for all windows, and goes on with it. For "
                "the paper's batch size at each window, give a new --out."
            )
            return uniform
    return folder


def _fit(
    setup: Setup,
    hardware: Hardware,
    screen: Screen,
    loop: LoopContext,
    folder: RunFolder,
    corpus: Corpus,
    folds: list[Fold],
    decoder_spec: Callable[[str, float], DecoderSpec] | None,
) -> None:
    """This process's share of the folds."""
    mine, process = _share(folds, setup.options), _process_facts(setup.options, hardware)
    folder.log_process(process)
    if n_finished := sum(folder.is_finished(fold.key) for fold in mine):
        screen.say(f"Resuming: {n_finished} of {len(mine)} folds are finished already.")

    work = folds, setup.models, setup.recipe_for, corpus, folder, hardware, loop
    is_audit = decoder_spec is None
    sweep = Sweep(*work, decoder_spec, setup.options.profile and not is_audit)
    marks = ["simulated"] * corpus.simulated + ["random labels"] * is_audit
    start = time.monotonic()
    try:
        with screen.bars() as bars, loop.timers("other"):
            progress = SweepProgress(screen, bars, len(mine), marks)
            loop.on_progress, sweep.on_fold = progress.on_progress, progress.on_fold
            sweep.run(mine)
    finally:
        sweep.write_tables()
        timings = {**loop.timers.seconds, "sweep": time.monotonic() - start}
        folder.log_process({**process, "timings_s": {k: round(v, 3) for k, v in timings.items()}})


def _description(setup: Setup, corpus: Corpus, folds: list[Fold]) -> dict[str, Any]:
    """All that the tables and the report need to know, so that they need no data."""

    def published(*setting: Any) -> float | None:
        return None if corpus.simulated else setup.published(len(corpus.folders), *setting)

    counts = Counter((fold.model, fold.window_s, fold.split) for fold in folds)
    names = "model", "window_s", "split", "n_folds", "published"
    return {
        "dataset": setup.dataset.name + "_simulated" * corpus.simulated,
        "simulated": corpus.simulated,
        "leaky_splits": leaky_splits(folds),
        "used_unlabelled_test_data": corpus.aligns,
        "classes": corpus.names.get("label", ()),
        "relative_classes": corpus.names.get("relative", ()),
        "ch_names": corpus.ch_names,
        "notes": corpus.notes,
        "metrics": setup.experiment.metrics,
        "paper": setup.experiment.paper and setup.experiment.paper.citation,
        "plan": [dict(zip(names, (*s, n, published(*s)), strict=True)) for s, n in counts.items()],
    }


def start_jax(setup: Setup, owns_process: bool = True) -> Hardware:
    """A library call leaves the allocator and JAX's cache as its caller has them."""
    options = setup.options
    if owns_process:
        allocator.keep_freed_memory()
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
    return replace(corpus, aligns=setup.options.align)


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

"""One run, from the files to the summary."""

import logging
import time
import uuid
from collections import Counter
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType
from typing import Any

import jax

import jaxeeg
from jaxeeg.data.corpus import Corpus, open_corpus
from jaxeeg.data.download import download
from jaxeeg.data.locate import locate
from jaxeeg.errors import InputError
from jaxeeg.evaluation.parallel import SweepRunner
from jaxeeg.evaluation.plan import Fold, plan
from jaxeeg.evaluation.relabelling import Audit, plan_audit
from jaxeeg.evaluation.run_folder import RunFolder
from jaxeeg.evaluation.summary import Summary, leaky_splits
from jaxeeg.evaluation.sweep import Sweep
from jaxeeg.files import digest
from jaxeeg.launcher import checks, dry_run, messages
from jaxeeg.launcher.config import BATCH_SIZES, RunConfig, simulate
from jaxeeg.launcher.console import Screen, SweepProgress
from jaxeeg.launcher.options import Options, parse_share
from jaxeeg.models.base import Network
from jaxeeg.models.user_module import UserModule, check_outputs
from jaxeeg.scratch import Scratch
from jaxeeg.signal.windows import n_samples
from jaxeeg.training import allocator, runtime
from jaxeeg.training.devices import Placement
from jaxeeg.training.fit import LoopContext
from jaxeeg.training.interrupts import Interrupts
from jaxeeg.training.profiling import Timers
from jaxeeg.training.trainer import Hardware

log = logging.getLogger(__name__)

_FITS_SCORE_RANGE = "score_range_by_fold"


def run(
    config: RunConfig, screen: Screen, interrupts: Interrupts, owns_process: bool = True
) -> int:
    """Carry out the run. Returns 1 if any fold in its folder has failed, and otherwise 0."""
    options = config.options
    hardware = start_jax(config, owns_process)
    loop = LoopContext(options.checkpoint_every, interrupts=interrupts)
    with loop.timers("prepare"):
        files = find_files(config, screen)
        config, folder = _find_folder(config, files, screen)
        identity: dict[str, Any] = {"config": config.stored(files)}
        folder.check(identity)
        corpus = prepare(config, files, hardware, screen)
        identity["inputs"] = corpus.checksums

    with TemporaryDirectory(prefix="jaxeeg-") as scratch:
        corpus = replace(corpus, scratch=Scratch(Path(scratch)))
        sweep = _sweep(config, corpus, folder, hardware, loop)
        sweeps, audit = [sweep], None
        if options.audit:
            audit = plan_audit(config.sweep, options.model, corpus)
            sweeps.append(_audit_sweep(sweep, audit, options))
        runner = SweepRunner(sweeps, options.jobs)
        messages.print_plan(config, sweep, screen)
        if options.dry_run:
            dry_run.print_forecast(sweeps, options.report, options.estimate, screen)
            return 0

        folder.open(identity, _description(config, sweep))
        screen.say(f"Run folder: {folder.path}")
        with runner:
            _fit(runner, sweep, options, screen)
            if audit:
                screen.say("Audit: the same sweep again, with random labels for whole trials.")
                folder.audit.open(identity, audit.described(_description(config, sweeps[1])))
                _fit(runner, sweeps[1], options, screen, "random labels")
            summary = Summary(sweep.folds, folder)
            messages.print_summary(config, corpus, sweep.folds, summary, screen)
            if folder.audit.exists():
                _reporting().print_findings(folder, screen)
            screen.say(f"Results: {folder.path / 'results.csv'}")
            if options.report and not summary.n_unfinished:
                _reporting().analyse(config, sweep, runner, screen)
    if options.report:
        _reporting().report(folder, screen)
    return 1 if summary.failures else 0


def _sweep(
    config: RunConfig, corpus: Corpus, folder: RunFolder, hardware: Hardware, loop: LoopContext
) -> Sweep:
    folds = plan(config.sweep, corpus)
    settings = list(product(config.models, config.sweep.windows_s))
    # A published dataset states its scores' range. That of a user's labels must be fitted.
    fits_score_range = bool(corpus.score_range) and config.dataset.origin is None
    if fits_score_range and folder.exists() and _FITS_SCORE_RANGE not in folder.header():
        fits_score_range = False
        log.warning(
            "%s scaled its scores by the range of all labels, test labels included, and goes on "
            "so. To have each fold fit the range, give a new --out.",
            folder.path,
        )
    return Sweep(
        folds=folds,
        mine=_share(folds, config.options),
        models=config.models,
        recipes={setting: config.recipe_for(*setting) for setting in settings},
        decoder_specs={setting: config.decoder_spec(corpus, *setting) for setting in settings},
        corpus=corpus,
        folder=folder,
        hardware=hardware,
        loop=loop,
        fits_score_range=fits_score_range,
        profile=config.options.profile,
    )


def _audit_sweep(sweep: Sweep, audit: Audit, options: Options) -> Sweep:
    return replace(
        sweep,
        folds=audit.folds,
        mine=_share(audit.folds, options),
        decoder_specs={},  # A model of random labels is no decoder.
        corpus=audit.corpus,
        folder=sweep.folder.audit,
        loop=replace(sweep.loop, timers=Timers()),
        profile=False,
    )


def _find_folder(
    config: RunConfig, files: dict[str, list[Path]], screen: Screen
) -> tuple[RunConfig, RunFolder]:
    """The run's folder, after the configuration, which takes on a batch size stored there."""
    options = config.options
    name = f"{config.experiment.name}-{config.dataset.name if options.data else 'simulated'}"

    def folder_for(stored: dict[str, Any]) -> RunFolder:
        return RunFolder(options.out or Path("runs", f"{name}-{digest({'config': stored})[:8]}"))

    stored = config.stored(files)
    folder = folder_for(stored)
    if stored.pop(BATCH_SIZES, None) and (options.out or not folder.exists()):
        uniform = folder_for(stored)
        if uniform.exists() and BATCH_SIZES not in uniform.header().get("config", {}):
            uniform.check({"config": stored})
            screen.say(
                f"{uniform.path} stored one batch size for all windows, and goes on with it. For "
                "the paper's batch size at each window, give a new --out."
            )
            return replace(config, batch_sizes={}), uniform
    return config, folder


def _fit(runner: SweepRunner, sweep: Sweep, options: Options, screen: Screen, *marks: str) -> None:
    """Fit this process's share of the folds. Each one's line on the screen has the ``marks``."""
    folder, loop, process = sweep.folder, sweep.loop, _process_facts(options, sweep.hardware)
    folder.log_process(process)
    if n_finished := sum(folder.is_finished(fold.key) for fold in sweep.mine):
        screen.say(f"Resuming: {n_finished} of {len(sweep.mine)} folds are finished already.")
    start, marks = time.monotonic(), ("simulated",) * sweep.corpus.simulated + marks
    try:
        with screen.bars() as bars:
            progress = SweepProgress(screen, bars, len(sweep.mine), marks)
            loop.on_progress, sweep.on_fold = progress.on_progress, progress.on_fold
            runner.fit(sweep)
    finally:
        sweep.write_tables()
        timings = {**loop.timers.seconds, "sweep": time.monotonic() - start}
        known = sum(s for activity, s in loop.timers.seconds.items() if activity != "prepare")
        timings["other"] = max(timings["sweep"] - known, 0)
        rounded = {activity: round(seconds, 3) for activity, seconds in timings.items()}
        folder.log_process({**process, "workers": runner.n_workers, "timings_s": rounded})


def _description(config: RunConfig, sweep: Sweep) -> dict[str, Any]:
    """All that the tables and the report need to know, so that they need no data."""
    corpus, folds = sweep.corpus, sweep.folds

    def published(*setting: Any) -> float | None:
        return None if corpus.simulated else config.published(len(corpus.folders), *setting)

    counts = Counter((fold.model, fold.window_s, fold.split) for fold in folds)
    names = "model", "window_s", "split", "n_folds", "published"
    return {
        "dataset": config.dataset.name + "_simulated" * corpus.simulated,
        "simulated": corpus.simulated,
        "leaky_splits": leaky_splits(folds),
        _FITS_SCORE_RANGE: sweep.fits_score_range,
        "used_unlabelled_test_data": corpus.aligns,
        "classes": corpus.names.get("label", ()),
        "relative_classes": corpus.names.get("relative", ()),
        "ch_names": corpus.ch_names,
        "notes": corpus.notes,
        "metrics": config.experiment.metrics,
        "paper": config.experiment.paper and config.experiment.paper.citation,
        "plan": [dict(zip(names, (*s, n, published(*s)), strict=True)) for s, n in counts.items()],
    }


def start_jax(config: RunConfig, owns_process: bool = True) -> Hardware:
    """Join any other hosts, and find the devices.

    Args:
        owns_process: Also set up the allocator and JAX's cache. A library call leaves them alone.
    """
    options = config.options
    if options.distributed:
        runtime.join_hosts(options.coordinator, *parse_share("--process", options.process))
    runtime.request_cpu_devices(options.devices)
    if owns_process:
        allocator.keep_freed_memory()
        runtime.use_compilation_cache(config.cache)
    devices = runtime.local_devices(options.devices)
    return Hardware(devices, options.folds_per_device, options.stream)


def find_files(config: RunConfig, screen: Screen) -> dict[str, list[Path]]:
    """Each subject's files, which are first simulated or downloaded if the flags say so."""
    options, dataset = config.options, config.dataset
    if options.data is None:
        simulated = list(dataset.files)[: options.simulation.subjects]
        if absent := [subject for subject in config.subjects if subject not in simulated]:
            raise InputError(
                f"--subjects: {absent[0]} is not among the simulated subjects, "
                f"{', '.join(simulated)}. Raise --simulation.subjects, or give --data."
            )
        with screen.console.status("simulating"):
            root = config.root or simulate(config.experiment, options)
            return locate(dataset, root, config.subjects or simulated)
    assert config.root is not None
    if options.download:
        download(dataset, config.root, config.subjects, options.mirror)
    return locate(dataset, config.root, config.subjects)


def prepare(
    config: RunConfig, files: dict[str, list[Path]], hardware: Hardware, screen: Screen
) -> Corpus:
    """Read and prepare the ``files``, unless the cache holds them, and check the models."""
    n_channels, n_outputs = len(config.dataset.cap.names), config.context.n_classes
    for model, window_s in product(config.models.values(), config.sweep.windows_s):
        if isinstance(model, Network) and isinstance(model.module, UserModule):
            n_times = n_samples(window_s, config.preparation.sfreq)
            check_outputs(model, n_channels, n_times, n_outputs)
    with screen.bars() as bars:
        advance = partial(bars.advance, bars.add_task("preparing subjects", total=len(files)))
        corpus = open_corpus(config.dataset, files, config.preparation, config.cache, advance)
    placement = Placement(hardware.devices, hardware.folds_per_device)
    for window_s in config.sweep.windows_s:
        checks.check_lengths(config.models, corpus, window_s, placement)
    return replace(corpus, aligns=config.options.align)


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


def _reporting() -> ModuleType:
    """The module of what follows a sweep. It brings matplotlib, which a bare sweep can spare."""
    from jaxeeg.launcher import reporting

    return reporting

"""What an experiment makes of the flags."""

import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from jaxeeg.data.dataset import Dataset
from jaxeeg.data.simulated.settings import simulated_folder
from jaxeeg.errors import InputError
from jaxeeg.evaluation.plan import SPLITS, Design, n_samples
from jaxeeg.launcher import runtime
from jaxeeg.launcher.experiment import Experiment
from jaxeeg.launcher.options import Options, parse_grid
from jaxeeg.models.base import Classical, Network
from jaxeeg.models.registry import MODELS, Context
from jaxeeg.signal.grid import Grid
from jaxeeg.training.recipe import Recipe

log = logging.getLogger(__name__)


class Setup:
    """An experiment with its flags applied and checked, before any signal is read."""

    def __init__(self, experiment: Experiment, options: Options) -> None:
        self.experiment, self.options = experiment, options
        self.cache = runtime.cache_folder(options.cache)
        self._check_flags()
        dataset = experiment.datasets[options.dataset]
        if not isinstance(dataset, Dataset):
            dataset, self.root = dataset(self.root)
        self.dataset = dataset
        self.subjects = dataset.subject_ids(options.subjects)

        context = Context(
            dataset.cap,
            experiment.preparation,
            len(dataset.classes),
            options.precision,
            options.ops,
            options.bottleneck,
            options.cnn3d_kernel,
            parse_grid(options.grid),
        )
        self.models: dict[str, Network | Classical] = {n: MODELS[n](context) for n in options.model}
        networks = {name: m for name, m in self.models.items() if isinstance(m, Network)}
        self.recipes = {name: self._recipe(name) for name in networks}
        self.grids: dict[str, Grid] = {name: n.grid for name, n in networks.items() if n.grid}
        self.design = self._design()
        self._check_models()

    @cached_property
    def root(self) -> Path:
        """The data's folder. Without ``--data``, the first look at it runs the simulator."""
        simulator, simulation = self.experiment.simulator, self.options.simulation
        return self.options.data or simulated_folder(self.cache, simulator, simulation)

    def _check_flags(self) -> None:
        experiment, options = self.experiment, self.options
        options.check()
        _check_choice("--dataset", [options.dataset], experiment.datasets)
        _check_choice("--model", options.model, MODELS)
        _check_choice("--split", options.split, SPLITS)
        if options.data is None and options.dataset != experiment.own_dataset:
            raise InputError(
                f"--dataset {options.dataset} needs --data DIR (with --download to fetch it). "
                f"Only {experiment.own_dataset} is simulated."
            )
        if options.data is not None and options.simulation != experiment.simulation:
            raise InputError("--simulation.* has no effect with --data. Give one or the other.")
        if options.download and not isinstance(experiment.datasets[options.dataset], Dataset):
            raise InputError(
                f"--download has nothing to fetch for --dataset {options.dataset}, which is your "
                "own files. Leave it out, or name a published dataset."
            )
        if options.folds is not None and set(options.split) == {"chronological"}:
            raise InputError("--split chronological has one fold. Leave --folds out.")

    def _design(self) -> Design:
        experiment, options = self.experiment, self.options
        repeats = tuple(range(experiment.n_repeats if options.data else 1))
        # A classical model has no random start, so repeats of it would be copies.
        seeds = {name: repeats if name in self.recipes else (0,) for name in self.models}
        if options.seed is not None:
            seeds = dict.fromkeys(seeds, tuple(dict.fromkeys(options.seed)))
        splits = [split for split in options.split if split != "adaptive"]
        if "adaptive" in options.split:
            if "subject" not in splits:
                log.info(
                    "--split adaptive starts from the models of --split subject: both will run."
                )
            splits += ["subject", "adaptive"]
        return Design(
            seeds,
            tuple(dict.fromkeys(options.window)),
            tuple(dict.fromkeys(splits)),
            options.pooled,
            options.folds,
            experiment.overlap,
            experiment.validate,
        )

    def _recipe(self, model: str) -> Recipe:
        options, experiment = self.options, self.experiment
        names = ("epochs", "pretrain_epochs", "adapt_epochs", "batch_size", "learning_rate")
        given = {
            name: getattr(options, name) for name in names if getattr(options, name) is not None
        }
        if options.batch_norm is not None:
            given["freeze_statistics"] = options.batch_norm == "freeze"
        return replace(
            experiment.recipe if options.data else experiment.simulated_recipe(model), **given
        )

    def _check_models(self) -> None:
        sfreq, dataset = self.experiment.preparation.sfreq, self.dataset
        longest_s, shortest_s = max(self.design.windows_s), min(self.design.windows_s)
        if n_samples(longest_s, sfreq) > n_samples(dataset.max_trial_s, sfreq):
            raise InputError(
                f"--window {longest_s:g} is too long: {dataset.name}'s trials last at most "
                f"{dataset.max_trial_s:g} s. Use a shorter window."
            )
        for name, model in self.models.items():
            if (n_times := n_samples(shortest_s, sfreq)) < model.min_times:
                raise InputError(
                    f"--window {shortest_s:g} is too short for {name}: it has {n_times} samples at "
                    f"{sfreq:g} Hz, and the model needs at least {model.min_times} "
                    f"({model.min_times / sfreq:.3g} s). Use a longer window, or another --model."
                )
            if isinstance(model, Classical) and len(dataset.cap.names) < model.min_channels:
                raise InputError(
                    f"--model {name} needs at least {model.min_channels} electrodes; the data has "
                    f"only {', '.join(dataset.cap.names)}. Use another model."
                )

    def config(self, files: Mapping[str, Sequence[Path]]) -> dict[str, Any]:
        """Every setting that a result depends on, under its flag's name where it has one."""
        options, design = self.options, self.design
        return {
            "experiment": self.experiment.name,
            "dataset": self.dataset.name,
            "simulation": None if options.data else asdict(options.simulation),
            "subjects": list(files),
            "model": list(self.models),
            "split": design.splits,
            "window": [float(window_s) for window_s in design.windows_s],
            "overlap": design.overlap,
            "seed": design.seeds,
            "pooled": design.pooled,
            "folds": design.n_folds,
            "validate": design.validate,
            "recipe": {name: asdict(recipe) for name, recipe in self.recipes.items()},
            "grid": {
                name: [" ".join(row) for row in grid.names(self.dataset.cap)]
                for name, grid in self.grids.items()
            },
            "bottleneck": options.bottleneck,
            "cnn3d_kernel": options.cnn3d_kernel,
            "precision": options.precision,
            "preparation": asdict(self.experiment.preparation),
        }

    def published(self, n_subjects: int, model: str, window_s: float, split: str) -> float | None:
        """The paper's accuracy, if its dataset was run under its own protocol."""
        experiment, options, paper = self.experiment, self.options, self.experiment.paper
        spans_subjects = options.pooled or split in ("subject", "adaptive")
        if (
            paper is not None
            and options.dataset == experiment.own_dataset
            and (options.folds in (None, paper.n_folds) or split == "chronological")
            and self.recipes.get(model, experiment.recipe) == experiment.recipe
            and (options.bottleneck, options.cnn3d_kernel) == (False, 3)
            and not (model in self.grids and self.grids[model].by_position)
            and (not spans_subjects or n_subjects == len(self.dataset.files))
        ):
            return paper.accuracies.get((model, window_s, split, options.pooled))
        return None


def _check_choice(flag: str, values: Sequence[str], allowed: Collection[str]) -> None:
    for value in values:
        if value not in allowed:
            raise InputError(f"{flag} must be one of {', '.join(allowed)}; got {value!r}.")

"""What an experiment makes of the flags."""

import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, replace
from functools import cached_property
from pathlib import Path
from statistics import median
from typing import Any

from jaxeeg.data.corpus import Corpus
from jaxeeg.data.dataset import Dataset
from jaxeeg.data.simulated.settings import simulated_folder
from jaxeeg.decoder.spec import DecoderSpec
from jaxeeg.errors import InputError
from jaxeeg.evaluation.plan import SPLITS, SweepSpec
from jaxeeg.launcher import fitness
from jaxeeg.launcher.experiment import Experiment
from jaxeeg.launcher.options import Options, parse_grid
from jaxeeg.launcher.preparing import preparation_of, request_of
from jaxeeg.models import user_module
from jaxeeg.models.base import Classical, Network
from jaxeeg.models.registry import MODELS, Context, build
from jaxeeg.signal.grid import Grid
from jaxeeg.signal.windows import WHOLE, n_samples
from jaxeeg.training import runtime
from jaxeeg.training.mirror import augmentation_of
from jaxeeg.training.recipe import Recipe

log = logging.getLogger(__name__)

BATCH_SIZES = "batch_size_by_window"
"""The entry of a run's configuration that holds `Setup.batch_sizes`."""
_OF_MANIFESTS = ("events", "task", "channels", "interpolate", "csv_rate", "csv_unit")


class Setup:
    """An experiment with its flags applied and checked, before any signal is read.

    Attributes:
        batch_sizes: By window in seconds, as text: those that take the place of the recipes' own.
    """

    def __init__(self, experiment: Experiment, options: Options) -> None:
        self.experiment, self.options = experiment, options
        self.cache = runtime.cache_folder(options.cache)
        usual = experiment.splits_by_dataset.get(options.dataset, experiment.splits)
        self._splits = options.split or usual
        usual_factor = 1 if options.data else experiment.simulated_downsample
        self.downsample = options.downsample or usual_factor
        self._check_flags()
        dataset = experiment.datasets[options.dataset]
        if not isinstance(dataset, Dataset):
            dataset, self.root = dataset(self.root, request_of(options, experiment.window_s))
        self.dataset = dataset
        self.subjects = dataset.subject_ids(options.subjects)
        self.preparation = preparation_of(options, experiment.preparation, dataset.cap)

        self._context = context = Context(
            dataset.cap,
            self.preparation,
            1 if dataset.score_range else len(dataset.classes),
            options.precision,
            options.ops,
            options.bottleneck,
            options.cnn3d_kernel,
            parse_grid(options.grid),
            len(dataset.relative_classes),
            len(dataset.conditions),
            self.downsample,
            options.filter_norm,
        )
        self.models = self._models(context)
        networks = {name: m for name, m in self.models.items() if isinstance(m, Network)}
        if options.augment and not networks:
            raise InputError("--augment is for networks, and --model names none. Leave it out.")
        self._augmentation = None
        if options.augment:
            self._augmentation = augmentation_of(options.augment, dataset, experiment.centred)
        self.recipes = {name: self._recipe(name) for name in networks}
        self.grids: dict[str, Grid] = {name: n.grid for name, n in networks.items() if n.grid}
        self.design = self._design()
        self.batch_sizes = self._batch_sizes()
        for window_s in self.design.windows_s:
            fitness.check_window(self.models, dataset, window_s, self.preparation.sfreq)
            for name in experiment.modules:
                n_times = n_samples(window_s, self.preparation.sfreq)
                user_module.check_outputs(
                    networks[name], len(dataset.cap.names), n_times, context.n_classes
                )

    @cached_property
    def root(self) -> Path:
        """The data's folder. Without ``--data``, the first look at it runs the simulator."""
        if self.options.data:
            return self.options.data
        assert self.experiment.simulator is not None
        return simulated_folder(self.cache, self.experiment.simulator, self.options.simulation)

    def _check_flags(self) -> None:
        experiment, options = self.experiment, self.options
        options.check(takes_whole_trials=experiment.window_s == WHOLE)
        _check_choice("--dataset", [options.dataset], experiment.datasets)
        _check_choice("--model", options.model, [*MODELS, *experiment.modules])
        _check_choice("--split", self._splits, SPLITS)
        if options.data is None and options.dataset != experiment.own_dataset:
            raise InputError(
                f"--dataset {options.dataset} needs --data DIR (with --download to fetch it). "
                f"Only {experiment.own_dataset} is simulated."
            )
        if options.data is not None and options.simulation != experiment.simulation:
            raise InputError("--simulation.* has no effect with --data. Give one or the other.")
        if options.download and not isinstance(experiment.datasets[options.dataset], Dataset):
            raise InputError(
                f"--download has nothing to fetch for --dataset {options.dataset}: it takes the "
                "files that you have in --data. Leave it out, or name another dataset."
            )
        given = [name for name in _OF_MANIFESTS if getattr(options, name)]
        if given and options.dataset not in ("manifest", "arrays"):
            flag = given[0].replace("_", "-")
            raise InputError(
                f"--{flag} is for a manifest, not for {options.dataset}. Leave it out."
            )
        if options.folds is not None and set(self._splits) == {"chronological"}:
            raise InputError("--split chronological has one fold. Leave --folds out.")

    def _models(self, context: Context) -> dict[str, Network | Classical]:
        """Those that were asked for, and then the baselines that they are to be held against."""
        modules = self.experiment.modules
        models = {name: build(modules.get(name, name), context) for name in self.options.model}
        fitness.check_dataset(models, self.dataset)
        tasks = {head.target for model in models.values() for head in model.predicts}
        if "erp_relative" in models and not self.dataset.relative_classes:
            log.info("The data gives no relative locations, so erp_relative predicts its labels.")
        for name in self.experiment.baselines:
            baseline = MODELS[name](context)
            if baseline.predicts[0].target in tasks and not fitness.lacking(baseline, self.dataset):
                models.setdefault(name, baseline)
        return models

    def _design(self) -> SweepSpec:
        experiment, options = self.experiment, self.options
        repeats = tuple(range(experiment.n_repeats if options.data else 1))
        # A classical model has no random start, so repeats of it would be copies.
        seeds = {name: repeats if name in self.recipes else (0,) for name in self.models}
        if options.seed is not None:
            seeds = dict.fromkeys(seeds, tuple(dict.fromkeys(options.seed)))
        splits = [split for split in self._splits if split != "adaptive"]
        if "adaptive" in self._splits:
            if "subject" not in splits:
                log.info(
                    "--split adaptive starts from the models of --split subject: both will run."
                )
            splits += ["subject", "adaptive"]
        return SweepSpec(
            seeds,
            tuple(dict.fromkeys(options.window or [experiment.window_s])),
            tuple(dict.fromkeys(splits)),
            options.pooled,
            options.folds,
            experiment.overlap,
            experiment.validate,
            experiment.n_folds,
            experiment.centred,
        )

    def _recipe(self, model: str) -> Recipe:
        options, experiment = self.options, self.experiment
        names = ("epochs", "pretrain_epochs", "adapt_epochs", "batch_size", "learning_rate")
        given = {
            name: getattr(options, name) for name in names if getattr(options, name) is not None
        }
        if options.batch_norm is not None:
            given["freeze_statistics"] = options.batch_norm == "freeze"
        usual = experiment.published_recipe if options.data else experiment.simulated_recipe
        return replace(usual(model), augmentation=self._augmentation, **given)

    def _batch_sizes(self) -> dict[str, int]:
        experiment, options = self.experiment, self.options
        is_papers = options.data and self.recipes and options.batch_size is None
        if not is_papers or experiment.batch_size_at is None:
            return {}
        sizes = {
            f"{s:g}": experiment.batch_size_at(s, options.pooled) for s in self.design.windows_s
        }
        return {s: size for s, size in sizes.items() if size != experiment.recipe.batch_size}

    def recipe_for(self, model: str, window_s: float) -> Recipe | None:
        """How the model is trained at this window; None for a classical model."""
        if (recipe := self.recipes.get(model)) is None:
            return None
        return replace(recipe, batch_size=self.batch_sizes.get(f"{window_s:g}", recipe.batch_size))

    def config(self, files: Mapping[str, Sequence[Path]]) -> dict[str, Any]:
        """Every setting that a result depends on, under its flag's name where it has one."""
        options, design = self.options, self.design
        # A run's default folder is named after this, so an entry that is empty must stay out.
        by_window = {BATCH_SIZES: self.batch_sizes} if self.batch_sizes else {}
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
            **by_window,
            "grid": {
                name: [" ".join(row) for row in grid.names(self.dataset.cap)]
                for name, grid in self.grids.items()
            },
            "bottleneck": options.bottleneck,
            "cnn3d_kernel": options.cnn3d_kernel,
            "downsample": self.downsample if self.downsample > 1 else None,
            "filter_norm": options.filter_norm,
            "precision": options.precision,
            "preparation": asdict(self.preparation),
            "align": options.align,
            "manifest": {
                name: value for name in _OF_MANIFESTS if (value := getattr(options, name))
            },
            "modules": {
                name: user_module.fingerprint(m) for name, m in self.experiment.modules.items()
            },
            "arrays": self.dataset.variant if self.dataset.name == "arrays" else None,
        }

    def decoder_spec(self, corpus: Corpus, model: str, window_s: float) -> DecoderSpec:
        """A model of whole segments will decide on windows of their usual length."""
        grid = self.grids.get(model)
        return DecoderSpec(
            model,
            replace(self._context, cells=grid.cells if grid else None),
            window_s or round(median(corpus.lengths.tolist())) / corpus.sfreq,
            corpus.names,
            corpus.score_range,
            self.design.centred,
            corpus.simulated,
            model in self.experiment.modules,
            corpus.aligns,
        )

    def published(self, n_subjects: int, model: str, window_s: float, split: str) -> float | None:
        """The paper's figure, if its dataset was run under its own protocol."""
        experiment, options, paper = self.experiment, self.options, self.experiment.paper
        spans_subjects = options.pooled or split in ("subject", "adaptive")
        recipe = experiment.published_recipe_at(model, window_s, options.pooled)
        if (
            paper is not None
            and options.dataset == experiment.own_dataset
            and self.preparation == experiment.preparation
            and not options.align
            and (options.folds in (None, paper.n_folds) or split == "chronological")
            and self.recipe_for(model, window_s) in (None, recipe)
            and (options.bottleneck, options.cnn3d_kernel, self.downsample) == (False, 3, 1)
            and not (model in self.grids and self.grids[model].by_position)
            and (not spans_subjects or n_subjects == len(self.dataset.files))
        ):
            return paper.figures.get((model, window_s, split, options.pooled))
        return None


def _check_choice(flag: str, values: Sequence[str], allowed: Collection[str]) -> None:
    for value in values:
        if value not in allowed:
            raise InputError(f"{flag} must be one of {', '.join(allowed)}; got {value!r}.")

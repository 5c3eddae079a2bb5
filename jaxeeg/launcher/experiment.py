"""An experiment's declaration, and what it makes of the flags."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from jaxeeg.data.dataset import Dataset
from jaxeeg.errors import InputError
from jaxeeg.evaluation.plan import Design, n_samples
from jaxeeg.evaluation.splits import SPLITS
from jaxeeg.launcher.options import Options
from jaxeeg.models.base import Classical, Network
from jaxeeg.models.registry import MODELS, Context
from jaxeeg.signal.grid import place
from jaxeeg.signal.preparation import Preparation
from jaxeeg.training.recipe import Recipe


@dataclass(frozen=True)
class Paper:
    """Published accuracies in per cent, by (model, window in seconds, pooled)."""

    citation: str
    split: str
    n_folds: int
    accuracies: Mapping[tuple[str, float, bool], float]


@dataclass(frozen=True)
class Experiment:
    """One paper on the common path.

    Attributes:
        datasets: The first is the paper's, and the one that is simulated.
        recipe: The paper's, used with ``--data``.
        simulated_recipe: A short one for the named model, used without.
    """

    name: str
    description: str
    datasets: Sequence[Dataset]
    preparation: Preparation
    grid: str
    model: str
    splits: tuple[str, ...]
    window_s: float
    recipe: Recipe
    simulated_recipe: Callable[[str], Recipe]
    paper: Paper

    def defaults(self) -> Options:
        dataset = self.datasets[0].name
        return Options(
            dataset=dataset, model=(self.model,), split=self.splits, window=(self.window_s,)
        )


class Setup:
    """An experiment with its flags applied and checked, before any file is read."""

    def __init__(self, experiment: Experiment, options: Options) -> None:
        options.check()
        self.experiment, self.options = experiment, options
        datasets = {dataset.name: dataset for dataset in experiment.datasets}
        _check_choice("--dataset", [options.dataset], datasets)
        _check_choice("--model", options.model, MODELS)
        _check_choice("--split", options.split, SPLITS)
        self.dataset = datasets[options.dataset]
        if options.data is None and self.dataset is not experiment.datasets[0]:
            raise InputError(
                f"--dataset {options.dataset} needs --data DIR (with --download to fetch it). "
                f"Only {experiment.datasets[0].name} is simulated."
            )
        self.subjects = self.dataset.subject_ids(options.subjects)
        swept: tuple[Any, ...] = (options.model, options.window, options.split, options.seed)
        models, windows, splits, seeds = (tuple(dict.fromkeys(values)) for values in swept)
        self.design = Design(models, windows, splits, seeds, options.pooled, options.folds)
        context = Context(
            place(experiment.grid, self.dataset.ch_names),
            len(self.dataset.classes),
            options.precision,
            options.ops,
            options.bottleneck,
            options.cnn3d_kernel,
        )
        self.models: dict[str, Network | Classical] = {n: MODELS[n](context) for n in models}
        networks = [name for name, model in self.models.items() if isinstance(model, Network)]
        self.recipes = {name: self._recipe(name) for name in networks}
        for window_s in windows:
            self._check_window(window_s)

    def _recipe(self, model: str) -> Recipe:
        options, experiment = self.options, self.experiment
        names = ("epochs", "pretrain_epochs", "batch_size", "learning_rate")
        given = {
            name: getattr(options, name) for name in names if getattr(options, name) is not None
        }
        if options.batch_norm is not None:
            given["freeze_statistics"] = options.batch_norm == "freeze"
        return replace(
            experiment.recipe if options.data else experiment.simulated_recipe(model), **given
        )

    def _check_window(self, window_s: float) -> None:
        sfreq = self.experiment.preparation.sfreq
        if window_s > self.dataset.max_trial_s:
            raise InputError(
                f"--window {window_s:g} is too long: {self.dataset.name}'s trials last at most "
                f"{self.dataset.max_trial_s:g} s. Use a shorter window."
            )
        for name, model in self.models.items():
            if (n_times := n_samples(window_s, sfreq)) < model.min_times:
                raise InputError(
                    f"--window {window_s:g} is too short for {name}: it has {n_times} samples at "
                    f"{sfreq:g} Hz, and the model needs at least {model.min_times} "
                    f"({model.min_times / sfreq:.3g} s). Use a longer window, or another --model."
                )

    def config(self, files: Mapping[str, Sequence[Path]]) -> dict[str, Any]:
        """Every setting that a result depends on, under its flag's name where it has one."""
        options, design = self.options, self.design
        return {
            "experiment": self.experiment.name,
            "dataset": self.dataset.name,
            "simulation": None if options.data else asdict(options.simulation),
            "subjects": list(files),
            "model": design.models,
            "split": design.splits,
            "window": [float(window_s) for window_s in design.windows_s],
            "seed": design.seeds,
            "pooled": design.pooled,
            "folds": design.n_folds,
            "recipe": {name: asdict(recipe) for name, recipe in self.recipes.items()},
            "bottleneck": options.bottleneck,
            "cnn3d_kernel": options.cnn3d_kernel,
            "precision": options.precision,
            "preparation": asdict(self.experiment.preparation),
        }

    def published(self, model: str, window_s: float, n_subjects: int) -> float | None:
        """The paper's accuracy, if real data was run under the paper's own protocol."""
        experiment, options, paper = self.experiment, self.options, self.experiment.paper
        is_papers_protocol = (
            self.dataset is experiment.datasets[0]
            and paper.split in self.design.splits
            and options.folds in (None, paper.n_folds)
            and self.recipes.get(model) == experiment.recipe
            and (options.bottleneck, options.cnn3d_kernel) == (False, 3)
            and (not options.pooled or n_subjects == len(self.dataset.files))
        )
        return (
            paper.accuracies.get((model, window_s, options.pooled)) if is_papers_protocol else None
        )


def _check_choice(flag: str, values: Sequence[str], allowed: Collection[str]) -> None:
    for value in values:
        if value not in allowed:
            raise InputError(f"{flag} must be one of {', '.join(allowed)}; got {value!r}.")

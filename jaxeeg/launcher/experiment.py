"""An experiment's declaration: one paper on the common path."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from jaxeeg.data.dataset import Dataset
from jaxeeg.data.simulated.settings import Simulation, Simulator
from jaxeeg.launcher.options import Options
from jaxeeg.report.finished import Analysis
from jaxeeg.signal.preparation import Preparation
from jaxeeg.training.recipe import Recipe


@dataclass(frozen=True)
class Paper:
    """Published accuracies in per cent, by (model, window in seconds, split, pooled).

    Attributes:
        n_folds: The value of ``--folds`` that is the paper's, besides the default.
    """

    citation: str
    accuracies: Mapping[tuple[str, float, str, bool], float]
    n_folds: int | None = None


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """Each attribute is the default of the like-named flag, or else as below.

    Attributes:
        datasets: By name. The first is the paper's, and the one that is simulated. A function
            makes the dataset from ``--data``, and also returns its folder.
        overlap: The share of a window that the next one starts with.
        n_repeats: The seeds that each network gets with ``--data``.
        validate: Select the epoch on validation data. Otherwise the last one is tested.
        recipe: The paper's, used with ``--data``.
        simulated_recipe: A short one for the named model, used without.
        metrics: Those that the summary shows.
        analyses: Run once every fold is settled.
    """

    name: str
    description: str
    datasets: Mapping[str, Dataset | Callable[[Path], tuple[Dataset, Path]]]
    simulator: Simulator
    simulation: Simulation
    preparation: Preparation
    model: str
    splits: tuple[str, ...]
    window_s: float
    overlap: float = 0
    n_repeats: int = 1
    validate: bool = True
    recipe: Recipe
    simulated_recipe: Callable[[str], Recipe]
    paper: Paper | None = None
    metrics: Sequence[str] = ("accuracy",)
    analyses: Sequence[Analysis] = ()

    @property
    def own_dataset(self) -> str:
        return next(iter(self.datasets))

    def defaults(self) -> Options:
        return Options(
            dataset=self.own_dataset,
            model=(self.model,),
            split=self.splits,
            window=(self.window_s,),
            simulation=self.simulation,
        )

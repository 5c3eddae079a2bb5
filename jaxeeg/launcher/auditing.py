"""The sweep that ``--audit`` adds: the chosen models and splits, on random labels."""

from dataclasses import replace
from typing import Any, NamedTuple

from jaxeeg.data.corpus import Corpus
from jaxeeg.errors import InputError
from jaxeeg.evaluation.plan import Fold, plan
from jaxeeg.evaluation.relabelling import Together, relabelled
from jaxeeg.files import seed_of
from jaxeeg.launcher.setup import Setup


class Audit(NamedTuple):
    corpus: Corpus
    folds: list[Fold]
    together: Together

    def described(self, usual: dict[str, Any]) -> dict[str, Any]:
        """For its ``run.json``. Nobody must take its tables for results."""
        plan = [{**entry, "published": None} for entry in usual["plan"]]
        name = f"random_labels_{usual['dataset']}"
        return {**usual, "dataset": name, "plan": plan, "together": self.together}


def plan_audit(setup: Setup, corpus: Corpus) -> Audit:
    """The baselines that a run adds see no EEG, so they are left out."""
    seeds = {model: setup.design.seeds[model] for model in setup.options.model}
    shuffled, together = relabelled(corpus, seed_of("audit", min(map(min, seeds.values()))))
    try:
        return Audit(shuffled, plan(replace(setup.design, seeds=seeds), shuffled), together)
    except InputError as error:
        raise InputError(f"--audit has too few trials. With its random labels, {error}") from error

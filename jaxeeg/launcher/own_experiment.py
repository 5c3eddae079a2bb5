"""The experiment on a user's own data, whose defaults follow from that data and the models."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from statistics import median
from typing import Any

import flax.linen as nn

from jaxeeg.data.dataset import Dataset
from jaxeeg.data.manifest.load import NAME, open_manifest
from jaxeeg.data.recording import EPOCH_S
from jaxeeg.launcher.experiment import Experiment
from jaxeeg.launcher.options import FitFlags, Options
from jaxeeg.launcher.preparing import preparation_of, request_of
from jaxeeg.launcher.setup import Setup
from jaxeeg.models.registry import MODELS, Context
from jaxeeg.signal.cap import Cap
from jaxeeg.signal.preparation import ERP, Preparation
from jaxeeg.signal.windows import WHOLE
from jaxeeg.training.recipe import USUAL

_PREPARATION = Preparation(128, band=(1, 40), order=4, average_reference=True, unit_uv=10)
_WINDOW_S = 2.0
_MIN_FOR_AVERAGE = 8
"""The mean of fewer electrodes takes away too much of what each has."""
_MIN_TRIALS = 3
"""Of each class, to train, validate and test within a subject."""
_ANY_CAP = Cap.standard(["C3", "Cz", "C4"])


def options_of(flags: FitFlags, **more: Any) -> Options:
    names = {field.name for field in fields(Options)} & vars(flags).keys()
    return Options(**{"dataset": NAME, **{n: getattr(flags, n) for n in names}, **more})


def manifest_setup(options: Options, modules: Mapping[str, nn.Module] | None = None) -> Setup:
    """With an ERP network, the preparation and epochs are those of Liu et al."""
    assert options.data is not None
    options.check(takes_whole_trials=True)
    is_erp = any(name.startswith("erp_") or name == "location" for name in options.model)
    usual = ERP if is_erp else _PREPARATION
    context = Context(_ANY_CAP, preparation_of(replace(options, reference=()), usual, _ANY_CAP))
    n_least = max(
        MODELS[name](replace(context, downsample=options.downsample or 1)).min_times
        if name in MODELS.keys() - (modules or {}).keys()
        else 1
        for name in options.model
    )
    least_s = math.ceil(10 * n_least / context.preparation.sfreq) / 10
    window_s = max(EPOCH_S if is_erp else _WINDOW_S, least_s)
    dataset, root = open_manifest(options.data, request_of(options, window_s), is_erp)

    if len(dataset.cap.names) < _MIN_FOR_AVERAGE:
        usual = replace(usual, average_reference=False)
    usual_s = median(trial.duration_s for trial in dataset.trials)
    window_s = max(min(window_s, math.floor(10 * usual_s + 1e-6) / 10), least_s)
    return own_setup(options, dataset, root, usual, window_s, is_erp, modules)


def own_setup(
    options: Options,
    dataset: Dataset,
    root: Path,
    preparation: Preparation,
    window_s: float,
    centred: bool,
    modules: Mapping[str, nn.Module] | None,
) -> Setup:
    splits = options.split or (_usual_split(dataset),)
    # With one subject held out and one to train on, none is left to validate on.
    is_pair = len(options.subjects or dataset.files) == 2 and "subject" in splits
    experiment = Experiment(
        name="evaluate",
        datasets={dataset.name: lambda *_: (dataset, root)},
        preparation=preparation,
        model=options.model[0],
        modules=modules or {},
        baselines=("constant", "location"),
        splits=splits,
        validate=not is_pair,
        window_s=WHOLE if WHOLE in (options.window or ()) else window_s,
        centred=centred,
        recipe=USUAL,
        metrics=("accuracy", "balanced_accuracy"),
    )
    return Setup(experiment, options)


def _usual_split(dataset: Dataset) -> str:
    """``trial``, unless some subject has too few of a class and there are subjects to hold out."""
    groups = {(trial.subject, trial.label, trial.group) for trial in dataset.trials}
    counts = Counter(group[:2] for group in groups)
    has_all = len(counts) == len(dataset.files) * len(dataset.classes)
    is_enough = has_all and min(counts.values()) >= _MIN_TRIALS
    return "trial" if is_enough or len(dataset.files) == 1 else "subject"

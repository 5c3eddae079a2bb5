"""What a run will do: an experiment's defaults, with the flags applied and checked."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import chain, product
from pathlib import Path
from statistics import median
from typing import Any

from jaxeeg.data.corpus import Corpus
from jaxeeg.data.dataset import Dataset
from jaxeeg.data.io.events import parse_events
from jaxeeg.data.manifest.load import ManifestOptions
from jaxeeg.data.simulated.settings import simulated_folder
from jaxeeg.data.speech import TALKERS
from jaxeeg.decoder.spec import DecoderSpec, layers_of
from jaxeeg.errors import InputError
from jaxeeg.evaluation.growth import BATCH_SIZES
from jaxeeg.evaluation.plan import SweepSpec
from jaxeeg.evaluation.search import Candidate
from jaxeeg.launcher import checks
from jaxeeg.launcher.candidates import ModelSetup, candidates_of
from jaxeeg.launcher.experiment import Experiment, check_flags, load
from jaxeeg.launcher.options import Options, parse_grid
from jaxeeg.launcher.reading_flags import MANIFEST_FLAGS
from jaxeeg.launcher.search_flag import parse_search
from jaxeeg.models.base import Classical, Network
from jaxeeg.models.choice import ModelChoice, with_settings
from jaxeeg.models.registry import SHORTHANDS, Context
from jaxeeg.signal.cap import Cap
from jaxeeg.signal.channel_names import match_channels
from jaxeeg.signal.grid import Grid
from jaxeeg.signal.preparation import Preparation
from jaxeeg.training import runtime
from jaxeeg.training.mirror import augmentation_of
from jaxeeg.training.recipe import USUAL, Recipe

log = logging.getLogger(__name__)

MIN_FOR_AVERAGE = 8
"""The mean of fewer electrodes takes away too much of what each has."""
_OF_SHORT_RUNS = ("epochs", "batch_size", "learning_rate", "adapt_epochs")
_MAX_RATE = 20_000
_MAX_EPOCH_S = 86_400


@dataclass(frozen=True, kw_only=True)
class RunConfig:
    """Everything about a run that is known before any signal is read. `resolve` makes it.

    Attributes:
        root: The folder of the dataset's files; None while they are still to be simulated.
        subjects: The ids that ``--subjects`` names, if any.
        setups: The models that were asked for, and then the baselines, by their names.
        variants: Each of those with each of its candidates' settings, and with none.
        batch_sizes: The batch sizes that replace the recipes' own, by window in seconds as text.
    """

    experiment: Experiment
    options: Options
    dataset: Dataset
    root: Path | None
    subjects: tuple[str, ...]
    context: Context
    setups: Mapping[str, ModelSetup]
    variants: Mapping[tuple[str, Candidate], ModelSetup]
    sweep: SweepSpec
    batch_sizes: Mapping[str, int]

    @property
    def cache(self) -> Path:
        return runtime.cache_folder(self.options.cache)

    @property
    def preparation(self) -> Preparation:
        return self.context.preparation

    @property
    def grids(self) -> dict[str, Grid]:
        """The grid of each model that reads one."""
        return {n: m.grid for n, m in self.models.items() if isinstance(m, Network) and m.grid}

    @property
    def choices(self) -> dict[str, ModelChoice]:
        return {name: setup.choice for name, setup in self.setups.items()}

    @property
    def models(self) -> dict[str, Network | Classical]:
        return {name: setup.model for name, setup in self.setups.items()}

    @property
    def recipes(self) -> dict[str, Recipe]:
        return {name: setup.recipe for name, setup in self.setups.items() if setup.recipe}

    def recipe_for(self, model: str, window_s: float, candidate: Candidate = ()) -> Recipe | None:
        """How the model is trained at this window; None for a classical model."""
        recipe, has_own = self.variants[model, candidate].recipe, self.choices[model].recipe
        if recipe is None or has_own or "batch_size" in dict(candidate):
            return recipe
        return replace(recipe, batch_size=self.batch_sizes.get(f"{window_s:g}", recipe.batch_size))

    def searched(self) -> dict[str, dict[str, Any]]:
        """The run's own value of each setting in which a model's candidates differ from it."""
        found = {}
        for model, candidates in self.sweep.candidates.items():
            own = self.setups[model].settings()
            found[model] = {name: own[name] for candidate in candidates for name, _ in candidate}
        return found

    def stored(self, files: Mapping[str, Sequence[Path]]) -> dict[str, Any]:
        """Every setting that a result depends on, under its flag's name where it has one."""
        options, sweep = self.options, self.sweep
        # A run's default folder is named after this, so an entry that is empty must stay out.
        optional = {
            BATCH_SIZES: self.batch_sizes,
            "fields": self._fields_by_model(),
            "preparations": {
                name: asdict(setup.context.preparation)
                for name, setup in self.setups.items()
                if setup.context.preparation != self.preparation
            },
            "search": {model: list(map(dict, its)) for model, its in sweep.candidates.items()},
        }
        downsample = _shorthands(self.experiment, options)["downsample"]
        return {
            "experiment": self.experiment.name,
            "dataset": self.dataset.name,
            "simulation": None if options.data else asdict(options.simulation),
            "subjects": list(files),
            "model": list(self.models),
            "split": sweep.splits,
            "window": [float(window_s) for window_s in sweep.windows_s],
            "overlap": sweep.overlap,
            "seed": sweep.seeds,
            "pooled": sweep.pooled,
            "folds": sweep.n_folds,
            "validate": sweep.validate,
            "recipe": {name: recipe.stored() for name, recipe in self.recipes.items()},
            **{name: value for name, value in optional.items() if value},
            "grid": {
                name: [" ".join(row) for row in grid.names(self.dataset.cap)]
                for name, grid in self.grids.items()
            },
            "bottleneck": options.bottleneck,
            "cnn3d_kernel": options.cnn3d_kernel,
            "downsample": downsample if downsample > 1 else None,
            "filter_norm": options.filter_norm,
            "precision": options.precision,
            "preparation": asdict(self.preparation),
            "align": options.align,
            "manifest": {
                name: value
                for name in MANIFEST_FLAGS
                if (value := getattr(options, name)) or isinstance(value, float)
            },
            "modules": {n: c.fingerprint() for n, c in self.choices.items() if n != c.source},
            "arrays": self.dataset.variant if self.dataset.name == "arrays" else None,
        }

    def _fields_by_model(self) -> dict[str, str]:
        """The fields of each model that has any besides those that the shorthand flags record."""
        flags = _shorthands(self.experiment, self.options)
        return {
            name: " ".join(f"{k}={v}" for k, v in sorted(fields.items())) or "defaults"
            for name, choice in self.choices.items()
            if (fields := choice.stored_fields)
            != ModelChoice(choice.source).with_shorthands(flags).stored_fields
        }

    def decoder_spec(
        self, corpus: Corpus, model: str, window_s: float, candidate: Candidate = ()
    ) -> DecoderSpec:
        """What a fitted model is saved with. One of whole segments takes their usual length."""
        setup = self.variants[model, candidate]
        grid, choice = getattr(setup.model, "grid", None), setup.choice
        window_s = window_s or round(median(corpus.lengths.tolist())) / corpus.sfreq
        return DecoderSpec(
            model=model if choice.is_users else choice.source,
            context=replace(setup.context, cells=grid.cells if grid else None),
            window_s=window_s,
            tmin=self._tmin(window_s),
            names={"label": TALKERS} if choice.spec.takes_speech else corpus.names,
            layers=layers_of(choice),
            centred=self.sweep.centred,
            simulated=corpus.simulated,
            is_users=choice.is_users,
            aligned=corpus.aligns,
        )

    def _tmin(self, window_s: float) -> float | None:
        """The seconds from an event to its first window; None if that is as usual."""
        start_s, stop_s = self.dataset.event_span or (0, 0)
        late_s = round((start_s + stop_s) / 2 if self.sweep.centred else start_s, 9)
        return late_s - self.sweep.centred * window_s / 2 if late_s else None

    def published(self, n_subjects: int, model: str, window_s: float, split: str) -> float | None:
        """The paper's figure, if its dataset was run under its own protocol."""
        experiment, options, paper = self.experiment, self.options, self.experiment.paper
        spans_subjects = options.pooled or split in ("subject", "adaptive")
        recipe = experiment.published_recipe_at(model, window_s, options.pooled)
        if (
            paper is not None
            and options.dataset == experiment.paper_dataset
            and self.preparation == experiment.preparation
            and not options.align
            and not self.sweep.candidates
            and (options.folds in (None, paper.n_folds) or split == "chronological")
            and self.recipe_for(model, window_s) in (None, recipe)
            and not self.choices[model].stored_fields
            and not (model in self.grids and self.grids[model].by_position)
            and (not spans_subjects or n_subjects == len(self.dataset.files))
        ):
            return paper.figures.get((model, window_s, split, options.pooled))
        return None


def resolve(experiment: Experiment, options: Options) -> RunConfig:
    """Apply the flags to the experiment, and refuse whatever can't work."""
    check_flags(experiment, options)
    choices = chosen_models(options, experiment.user_models, _shorthands(experiment, options))
    dataset, root = load(experiment.datasets[options.dataset]), options.data
    if not isinstance(dataset, Dataset):
        request = manifest_options(options, choices, experiment.window_s)
        dataset, root = dataset(root or simulate(experiment, options), request)
    subjects = dataset.subject_ids(options.subjects)
    context = Context(
        cap=dataset.cap,
        preparation=preparation_of(options, experiment.preparation, dataset.cap),
        n_classes=1 if dataset.score_range else len(dataset.classes),
        precision=options.precision,
        backend=options.ops,
        grid_shape=parse_grid(options.grid),
        n_relative=len(dataset.relative_classes),
        n_conditions=len(dataset.conditions),
        score_range=dataset.score_range,
    )
    contexts = {name: _context_of(choice, context, options) for name, choice in choices.items()}
    models = {name: choice.build(contexts[name]) for name, choice in choices.items()}
    speech_models = tuple(name for name, choice in choices.items() if choice.spec.takes_speech)
    checks.check_dataset(models, dataset)
    tasks = {head.target for model in models.values() for head in model.predicts}
    for name in (name for name in experiment.baselines if name not in models):
        baseline = ModelChoice(name).build(context)
        if baseline.predicts[0].target in tasks and not checks.missing_inputs(baseline, dataset):
            choices[name], models[name] = ModelChoice(name), baseline

    networks = {name: choices[name] for name, m in models.items() if isinstance(m, Network)}
    recipes = _recipes(experiment, options, dataset, networks)
    setups = {
        name: ModelSetup(choices[name], contexts.get(name, context), model, recipes.get(name))
        for name, model in models.items()
    }
    sweep = replace(_sweep(experiment, options, models), speech_models=speech_models)
    checks.check_speech(speech_models, dataset, sweep.splits)
    batch_sizes = _batch_sizes(experiment, options, sweep.windows_s) if networks else {}
    candidates = candidates_of(parse_search(chain(*options.search)), setups, bool(batch_sizes))
    if candidates and not sweep.validate:
        log.info("--search needs validation data, so a fifth of the training data is set aside.")
    sweep = replace(sweep, candidates=candidates, validate=sweep.validate or bool(candidates))
    variants = {
        (name, candidate): setup.changed(candidate)
        for name, setup in setups.items()
        for candidate in ((), *candidates.get(name, ()))
    }
    for ((name, _), setup), window_s in product(variants.items(), sweep.windows_s):
        checks.check_window({name: setup.model}, dataset, window_s, setup.context.preparation.sfreq)
    if options.ensemble and max(map(len, sweep.seeds.values())) < 2:
        raise InputError("--ensemble averages over seeds. Give several, such as --seed 0 1 2.")
    return RunConfig(
        experiment=experiment,
        options=options,
        dataset=dataset,
        root=root,
        subjects=subjects,
        context=context,
        setups=setups,
        variants=variants,
        sweep=sweep,
        batch_sizes=batch_sizes,
    )


def _context_of(choice: ModelChoice, context: Context, options: Options) -> Context:
    """The run's context, with any preparation that the model brings. The flags apply to that."""
    if (own := choice.preparation) is None or context.preparation.band is None:
        return context
    if len(context.cap.names) < MIN_FOR_AVERAGE:
        own = replace(own, average_reference=False)
    return replace(context, preparation=preparation_of(options, own, context.cap))


def simulate(experiment: Experiment, options: Options) -> Path:
    """The folder of the experiment's simulated files, which are written if they are not there."""
    assert experiment.simulator is not None
    cache = runtime.cache_folder(options.cache)
    return simulated_folder(cache, load(experiment.simulator), options.simulation)


def chosen_models(
    options: Options, user_models: Mapping[str, ModelChoice], shorthands: Mapping[str, Any]
) -> dict[str, ModelChoice]:
    """The models that ``--model`` names, with the fields that the flags set."""
    choices = {
        name: user_models.get(name, ModelChoice(name)).with_shorthands(shorthands)
        for name in options.model
    }
    return with_settings(choices, list(chain(*options.set)))


def _shorthands(experiment: Experiment, options: Options) -> dict[str, Any]:
    downsample = options.downsample or (1 if options.data else experiment.simulated_downsample)
    return {flag: getattr(options, flag) for flag in SHORTHANDS} | {"downsample": downsample}


def _sweep(experiment: Experiment, options: Options, models: checks.Models) -> SweepSpec:
    repeats = tuple(range(experiment.n_repeats if options.data else 1))
    # A classical model has no random start, so repeats of it would be copies.
    seeds = {name: repeats if isinstance(m, Network) else (0,) for name, m in models.items()}
    if options.seed is not None:
        seeds = dict.fromkeys(seeds, tuple(dict.fromkeys(options.seed)))
    given = options.split or experiment.splits_of(options.dataset)
    splits = [split for split in given if split != "adaptive"]
    if "adaptive" in given:
        if "subject" not in splits:
            log.info("--split adaptive starts from the models of --split subject: both will run.")
        splits += ["subject", "adaptive"]
    return SweepSpec(
        seeds=seeds,
        windows_s=tuple(dict.fromkeys(options.window or [experiment.window_s])),
        splits=tuple(dict.fromkeys(splits)),
        pooled=options.pooled,
        n_folds=options.folds,
        overlap=experiment.overlap,
        validate=experiment.validate,
        usual_folds=experiment.n_folds,
        centred=experiment.centred,
    )


def _recipes(
    experiment: Experiment, options: Options, dataset: Dataset, networks: Mapping[str, ModelChoice]
) -> dict[str, Recipe]:
    names = ("epochs", "pretrain_epochs", "adapt_epochs", "batch_size", "learning_rate")
    given = {name: getattr(options, name) for name in names if getattr(options, name) is not None}
    if options.batch_norm is not None:
        given["freeze_statistics"] = options.batch_norm == "freeze"
    if options.augment and not networks:
        raise InputError("--augment is for networks, and --model names none. Leave it out.")
    if options.augment:
        given["augmentation"] = augmentation_of(
            options.augment, dataset.cap, dataset.names, experiment.centred
        )
    recipes = {}
    for name, choice in networks.items():
        recipe = usual = experiment.recipe_of(name, options.data is None)
        if choice.recipe:
            recipe = replace(USUAL, **choice.recipe)
        if choice.recipe and options.data is None:  # The simulated run stays a short one.
            recipe = replace(recipe, **{key: getattr(usual, key) for key in _OF_SHORT_RUNS})
        recipes[name] = replace(recipe, **given)
    return recipes


def _batch_sizes(
    experiment: Experiment, options: Options, windows_s: Sequence[float]
) -> dict[str, int]:
    if not options.data or options.batch_size is not None or experiment.batch_size_at is None:
        return {}
    sizes = {f"{s:g}": experiment.batch_size_at(s, options.pooled) for s in windows_s}
    return {s: size for s, size in sizes.items() if size != experiment.recipe.batch_size}


def manifest_options(
    options: Options, choices: Mapping[str, ModelChoice], usual_window_s: float
) -> ManifestOptions:
    """What the flags and the models say of how a manifest is read."""
    wants_scores = any(choice.spec.scores_only for choice in choices.values())
    takes_speech = [choice.spec.takes_speech for choice in choices.values()]
    return ManifestOptions(
        reading=options.reading(options.interpolate),
        events=parse_events(options.events),
        trigger_s=max(options.window or [0]) or usual_window_s,
        span=_span(options),
        task=options.task or ("scores" if wants_scores else None),
        with_speech=any(takes_speech),
        with_labels=not all(takes_speech),
    )


def _span(options: Options) -> tuple[float, float] | None:
    tmin, tmax = options.tmin or 0, options.tmax
    if tmax is None and options.tmin is None:
        return None
    if tmax is None or not -_MAX_EPOCH_S < tmin < tmax < _MAX_EPOCH_S:
        raise InputError(
            f"--tmax must follow --tmin, in seconds from the event; got {tmin:g} and {tmax}."
        )
    return tmin, tmax


def preparation_of(options: Options, usual: Preparation, cap: Cap) -> Preparation:
    """The ``usual`` preparation, with the band, rate and reference that the flags give."""
    sfreq, band = options.rate or usual.sfreq, options.band or usual.band
    if options.rate is not None and not 0 < options.rate <= _MAX_RATE:
        raise InputError(
            f"--rate must be above 0 and at most {_MAX_RATE} Hz; got {options.rate:g}."
        )
    preparation = replace(usual, sfreq=sfreq).with_band(band)
    if not options.find_bad_channels:
        preparation = replace(preparation, bad_channel_limit=None)
    if names := options.reference:
        rows = []
        if names not in (("average",), ("none",)):
            remedy = "Give average, none or some of those."
            rows = match_channels(cap.names, names, "For --reference, the data", remedy)
        is_average = names == ("average",)
        preparation = replace(preparation, average_reference=is_average, reference_rows=tuple(rows))
    if len(cap.names) == 1 and (preparation.average_reference or preparation.reference_rows):
        raise InputError("One electrode can't be its own reference. Give --reference none.")
    return preparation

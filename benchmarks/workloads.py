"""What is timed: a network's training step at the paper's shape, on random numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from experiments import erp_multitask, imagery_ads, kul_densenet, phyaat_gadf, shin_cascade
from jaxeeg.data.datasets.kul import KUL
from jaxeeg.data.datasets.phyaat import PHYAAT
from jaxeeg.data.datasets.shin import SHIN
from jaxeeg.errors import InputError
from jaxeeg.models.base import Network
from jaxeeg.models.choice import ModelChoice
from jaxeeg.models.registry import Context, Precision
from jaxeeg.ops.backend import Backend
from jaxeeg.signal.cap import Cap
from jaxeeg.signal.grid import ADS_GRID
from jaxeeg.signal.scores import SCORE_RANGE
from jaxeeg.signal.windows import WHOLE, n_samples
from jaxeeg.training.buckets import choose_buckets
from jaxeeg.training.recipe import USUAL
from jaxeeg.training.stage import Stage, stages_of

TRANSFORM = "gadf"
"""The one workload that is no network."""
LENGTHS = tuple(np.linspace(130, 770, 16).round().astype(int).tolist())
"""The samples in each segment of the GADF networks' mix: 1 to 6 s."""
_DOWNSAMPLE = {"gadf_cnn2d": 1, "gadf_cnn3d": 4, "gadf_ae_forest": 2, "gadf_ae_xgboost": 2}
"""The least at which a pass over the mix takes PyTorch seconds rather than minutes."""
_N_LOCATIONS = 5
_LONGEST_WINDOW_S = 600

_VARIANTS = dict.fromkeys(("densenet2d", "densenet2d_frozen", "densenet3d_frozen"), "densenet3d")
_XU = kul_densenet.EXPERIMENT, KUL.cap, 128, 2
_ZHANG = shin_cascade.EXPERIMENT, SHIN.cap, 400, 2
_AHN = imagery_ads.EXPERIMENT, Cap.standard(ADS_GRID.split()), 1001, 4
_KOTHARI = phyaat_gadf.EXPERIMENT, PHYAAT.cap, WHOLE, 1
_LIU = erp_multitask.EXPERIMENT, KUL.cap, 350, 2
_KOBLER = kul_densenet.EXPERIMENT, KUL.cap, 256, 2
_NGUYEN = kul_densenet.EXPERIMENT, KUL.cap, 640, 2
PAPERS = {
    **dict.fromkeys(("densenet3d", "densenet3d_scratch", *_VARIANTS, "cnn3d", "cnn_baseline"), _XU),
    **dict.fromkeys(("cascade3d", "eegnet", "shallownet", "deepnet", "deepcnn"), _ZHANG),
    "ads3d": _AHN,
    **dict.fromkeys(_DOWNSAMPLE, _KOTHARI),
    **dict.fromkeys(("erp_relative", "erp_attended", "erp_multitask"), _LIU),
    **dict.fromkeys(("mdfnet", "swim"), _XU),
    "tsmnet": _KOBLER,
    "aadnet": _NGUYEN,
}
"""Each network's experiment, cap, samples in a window and number of classes.

A network's own preparation and recipe take the place of its experiment's.
"""
_ALIKE = ("densenet3d_scratch", "densenet2d_frozen", "gadf_ae_xgboost")
DISTINCT = tuple(name for name in PAPERS if name not in _ALIKE)
"""Those that a benchmark takes by default. The others have the network of one of these."""


@dataclass(frozen=True)
class Workload:
    """``batch_statistics`` is False for frozen statistics. ``lengths`` has each example's."""

    stage: Stage
    batch_statistics: bool
    context: Context
    lengths: Sequence[int]

    @classmethod
    def named(
        cls,
        name: str,
        batch_size: int | None = None,
        backend: Backend = "auto",
        downsample: int | None = None,
        lengths: Sequence[int] = LENGTHS,
        precision: Precision = "float32",
        window_s: float | None = None,
    ) -> "Workload":
        """``downsample`` and ``lengths`` are for the networks that take whole segments.

        ``window_s`` takes the place of the paper's window, with the paper's batch size for it.
        """
        if name not in PAPERS:
            raise InputError(f"--model must be one of {', '.join(PAPERS)}; got {name!r}.")
        _check_positive("--batch-size", batch_size)
        _check_positive("--downsample", downsample)
        experiment, cap, n_times, n_classes = PAPERS[name]
        shorthands = {"downsample": downsample or _DOWNSAMPLE.get(name)}
        choice = ModelChoice(_VARIANTS.get(name, name)).with_shorthands(shorthands)
        context = Context(
            cap=cap,
            preparation=choice.preparation or experiment.preparation,
            n_classes=n_classes,
            precision=precision,
            backend=backend,
            n_relative=_N_LOCATIONS,
            n_conditions=_N_LOCATIONS,
        )
        network = choice.build(context)
        assert isinstance(network, Network)
        if window_s is not None:
            n_times = _window(name, network, window_s, context.preparation.sfreq)
        recipe = replace(USUAL, **choice.recipe) if choice.recipe else experiment.recipe
        if experiment.batch_size_at is not None and not choice.recipe:
            size = experiment.batch_size_at(window_s or experiment.window_s, False)
            recipe = replace(recipe, batch_size=size)
        stage = stages_of(network, n_times, recipe)[0 if name.startswith("densenet2d") else -1]
        recipe = replace(stage.recipe, batch_size=batch_size or stage.recipe.batch_size)
        stage = replace(stage, recipe=recipe)
        if n_times != WHOLE:
            lengths = [stage.n_times] * recipe.batch_size
        elif min(lengths, default=0) < network.min_times:
            raise InputError(
                f"--lengths must be at least {network.min_times} for {name} at --downsample "
                f"{shorthands['downsample']}; got {min(lengths, default='none')}."
            )
        else:
            # As for a real dataset, which has every length. A few would fit their buckets too well.
            every = np.arange(min(lengths), max(lengths) + 1)
            buckets = choose_buckets(every, recipe.n_buckets or 1)
            stage = replace(stage, n_times=buckets[-1].n_times, buckets=buckets)
        return cls(stage, not name.endswith("_frozen"), context, lengths)

    @property
    def row_names(self) -> tuple[str, ...]:
        """The rows of an example: the electrodes, and then any talkers' envelopes."""
        n_talkers = getattr(self.context.preparation, "n_talkers", 0)
        return *self.context.cap.names, *(f"talker {i}" for i in range(n_talkers))

    def examples(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """(examples, channels, time), and their metadata."""
        rng, size = np.random.default_rng(0), len(self.lengths)
        shape = size, len(self.row_names), self.stage.n_times
        windows = rng.standard_normal(shape, np.float32)
        counts = {"label": self.context.n_classes}
        for name in ("condition", "relative", "subject"):
            if name in (
                *self.stage.network.extra_inputs,
                *(h.target for h in self.stage.network.heads),
            ):
                counts[name] = _N_LOCATIONS
        metadata: dict[str, np.ndarray] = {
            name: rng.integers(n, size=size, dtype=np.int32) for name, n in counts.items()
        }
        if self.stage.buckets:
            metadata["score"] = SCORE_RANGE * rng.random(size, np.float32)
        return windows, {**metadata, "length": np.array(self.lengths, np.int32)}


def series_to_transform(batch_size: int | None) -> np.ndarray:
    """A batch of 3 s segments from PhyAAt's cap."""
    _check_positive("--batch-size", batch_size)
    shape = batch_size or phyaat_gadf.EXPERIMENT.recipe.batch_size, len(PHYAAT.cap.names), 384
    return np.random.default_rng(0).standard_normal(shape, np.float32)


def _window(name: str, network: Network, window_s: float, sfreq: float) -> int:
    if not network.min_times / sfreq <= window_s <= _LONGEST_WINDOW_S:
        raise InputError(
            f"--window must be from {network.min_times / sfreq:.3g} to {_LONGEST_WINDOW_S} s for "
            f"{name}; got {window_s:g}."
        )
    return n_samples(window_s, sfreq)


def _check_positive(flag: str, value: int | None) -> None:
    if value is not None and value < 1:
        raise InputError(f"{flag} must be at least 1; got {value}.")

"""scikit-learn estimators over the one training loop."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self, get_type_hints

import jax
import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from jaxeeg.api.arrays import Given, one_each, windows_in
from jaxeeg.data.recording import Trial
from jaxeeg.data.units import amplitude
from jaxeeg.errors import InputError
from jaxeeg.evaluation.splits import with_validation
from jaxeeg.models import user_module
from jaxeeg.models.base import Classical, Network
from jaxeeg.models.choice import ModelChoice, build, name_of
from jaxeeg.models.predictor import Predictor
from jaxeeg.models.registry import Context
from jaxeeg.signal.channel_names import match_channels
from jaxeeg.signal.preparation import Preparation
from jaxeeg.signal.scores import from_scale, to_scale
from jaxeeg.signal.windows import cut
from jaxeeg.training.augmentation import Augmentation
from jaxeeg.training.fit import LoopContext
from jaxeeg.training.job import Job
from jaxeeg.training.recipe import USUAL, Recipe
from jaxeeg.training.source import InMemory
from jaxeeg.training.trainer import Hardware, fit_alone
from jaxeeg.validation import coerce

_ANOTHER_UNIT = 300
"""Windows that are this many times larger or smaller than those in training have another unit."""


class _Estimator(BaseEstimator):
    def __init__(
        self,
        model: Any = "eegnet",
        *,
        sfreq: float | None = None,
        ch_names: Sequence[str] | None = None,
        epochs: int = USUAL.epochs,
        batch_size: int = USUAL.batch_size,
        learning_rate: float = USUAL.learning_rate,
        weight_decay: float = USUAL.weight_decay,
        pretrain_epochs: int = USUAL.pretrain_epochs,
        validate: bool = True,
        random_state: Any = 0,
    ) -> None:
        self.model = model
        self.sfreq = sfreq
        self.ch_names = ch_names
        self.epochs = epochs
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.weight_decay = weight_decay
        self.pretrain_epochs = pretrain_epochs
        self.validate = validate
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return "_variables" in vars(self)

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in super().__getstate__().items() if k != "_predictor"}

    @cached_property
    def _predictor(self) -> Predictor:
        return Predictor(build(self._model, self._context))

    def _fit(
        self, given: Given, labels: np.ndarray, scores: np.ndarray | None, groups: Any
    ) -> None:
        for name in ("_variables", "_predictor"):
            self.__dict__.pop(name, None)
        n_windows, _, n_times = given.x.shape
        preparation = Preparation(given.sfreq or 1, None, 0, False, 1)
        self._model, self._context = (
            self.model,
            Context(
                given.cap,
                preparation,
                int(labels.max()) + 1,
                score_range=getattr(self, "_range", None),
            ),
        )
        recipe = self._recipe()
        if ModelChoice.of(self.model).spec.needs_sfreq and given.sfreq is None:
            raise InputError(f"{self.model} needs the sampling rate. Give sfreq, or mne.Epochs.")
        self._check_model(self._predictor.model, given, "label" if scores is None else "score")
        self._like, self._amplitude = given._replace(x=given.x[:0], labels=None), amplitude(given.x)
        if not self._amplitude:
            raise InputError("X is flat in every window and channel.")

        metadata = {} if scores is None else {"score": scores}
        source = InMemory((given.x / self._amplitude).astype(np.float32), given.cap.names, metadata)
        units = np.arange(n_windows) if groups is None else one_each(groups, "groups", n_windows)
        trials = [Trial("", "", 0, f"group {unit}", "", 0, 0) for unit in units]
        seed = int(check_random_state(self.random_state).randint(2**31))
        windows = cut(source.lengths, labels, n_times)
        partition = with_validation(["trial"] * self.validate, trials, windows, seed)
        hardware, job = Hardware(tuple(jax.local_devices()[:1])), Job(seed, *partition, None)
        fitted = fit_alone(
            self._predictor.model, n_times, recipe, job, source, hardware, LoopContext()
        )
        self._variables, self.history_ = fitted.variables, fitted.history

    def _windows(self, X: Any, sfreq: float | None) -> Given:
        return windows_in(X, sfreq, self.ch_names, [ModelChoice.of(self.model)])

    def _recipe(self) -> Recipe:
        least = {"epochs": 1, "batch_size": 1, "pretrain_epochs": 0, "weight_decay": 0}
        types = get_type_hints(Recipe, localns={"Augmentation": Augmentation})
        given = {k: coerce(k, getattr(self, k), types[k]) for k in (*least, "learning_rate")}
        for name, minimum in least.items():
            if not minimum <= given[name] < math.inf:
                raise InputError(f"{name} must be at least {minimum}; got {given[name]}.")
        if not 0 < given["learning_rate"] < math.inf:
            raise InputError(f"learning_rate must be above 0; got {given['learning_rate']}.")
        return replace(USUAL, **given)

    def _check_model(self, model: Network | Classical, given: Given, target: str) -> None:
        _, n_channels, n_times = given.x.shape
        if [head.target for head in model.predicts] != [
            target
        ] or "condition" in model.extra_inputs:
            raise InputError(
                f"{type(self).__name__} can't use {name_of(self.model)}: it predicts something "
                "else, or needs the stimulus's condition."
            )
        if n_times < model.min_times or n_channels < getattr(model, "min_channels", 1):
            raise InputError(
                f"{name_of(self.model)} needs windows of at least {model.min_times} samples, on "
                f"{getattr(model, 'min_channels', 1)} channels; got {n_times}, on {n_channels}."
            )
        if isinstance(model, Network) and isinstance(model.module, user_module.UserModule):
            user_module.check_outputs(model, n_channels, n_times, self._context.n_classes)

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        like, given = self._like, self._windows(X, self._like.sfreq)
        x = given.x
        if like.is_named and given.is_named:
            x = x[:, match_channels(given.cap.names, like.cap.names, "X")]
        if x.shape[1:] != like.x.shape[1:]:
            raise InputError(
                f"X has windows of {x.shape[1:]} (channels, times), but those in training had "
                f"{like.x.shape[1:]}."
            )
        ratio = (amplitude(x) or self._amplitude) / self._amplitude
        if not 1 / _ANOTHER_UNIT < ratio < _ANOTHER_UNIT:
            factor = 1000.0 ** -round(math.log(ratio, 1000))
            message = (
                f"X seems to be in another unit than in training, so it is scaled by {factor:g}."
            )
            warnings.warn(message, stacklevel=3)
            x = x * factor
        return self._predictor.scores(self._variables, (x / self._amplitude).astype(np.float32), {})


class EEGClassifier(ClassifierMixin, _Estimator):
    """A scikit-learn classifier of EEG windows, which are taken as filtered and in any unit.

    Args:
        model: A model's name, a network of `jaxeeg.models`, or a Flax module of your own (Linen or
            NNX) from (batch, channels, times) to logits.
        sfreq: An array's sampling rate in hertz. Only ``fbcsp`` and ``svm`` need it.
        ch_names: An array's electrodes. Only the models that read a grid need them.
        epochs: The passes over the training windows.
        batch_size: The windows in each step.
        learning_rate: AdamW's learning rate.
        weight_decay: AdamW's weight decay.
        pretrain_epochs: The epochs of DenseNet's 2D twin, on single samples.
        validate: Set a fifth of the windows aside, and keep the epoch that does best on them.
            Otherwise the last epoch is kept.
        random_state: The seed of the weights, the batches and the validation windows.

    Attributes:
        classes_: The labels in the order of `predict_proba`, shape (classes,).
        history_: A dict of losses for each epoch.

    Example:
        >>> x, y = np.random.default_rng(0).normal(size=(40, 4, 64)), np.arange(40) % 2
        >>> x[y == 1, 0] *= 3
        >>> EEGClassifier("csp").fit(x[:36], y[:36]).predict(x[36:])
        array([0, 1, 0, 1])
    """

    def fit(self, X: Any, y: Any = None, groups: Any = None) -> Self:
        """Fit the model afresh.

        Args:
            X: An array of shape (windows, channels, times), or `mne.Epochs`.
            y: The class of each window, shape (windows,). Default: the epochs' event codes.
            groups: The trial or run of each window, shape (windows,). Validation keeps each whole.

        Returns:
            The estimator itself.
        """
        given = self._windows(X, self.sfreq)
        y = one_each(given.labels if y is None else y, "y", len(given.x))
        check_classification_targets(y)
        self.classes_, labels = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise InputError(f"y needs at least two classes; got one class, {y[0]}.")
        self._fit(given, labels, None, groups)
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probabilities of windows like those of `fit`, with shape (windows, classes)."""
        return self._scores(X)

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest class of windows like those of `fit`, with shape (windows,)."""
        best = self._scores(X).argmax(1)
        return self.classes_[best]


class EEGRegressor(RegressorMixin, _Estimator):
    """A scikit-learn regressor of EEG windows, for scores on any scale.

    The arguments are those of `EEGClassifier`. A network must have one output, as with
    ``n_classes=1``.

    Attributes:
        history_: A dict of losses for each epoch, for scores that are scaled from 0 to 100.

    Example:
        >>> y = np.linspace(1, 4, 40)
        >>> x = np.random.default_rng(0).normal(size=(40, 4, 64)) * y[:, None, None]
        >>> EEGRegressor("riemann").fit(x[::2], y[::2]).score(x[1::2], y[1::2]) > 0.8
        True
    """

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Fit the model afresh.

        Args:
            X: An array of shape (windows, channels, times), or `mne.Epochs`.
            y: The score of each window, shape (windows,).
            groups: The trial or run of each window, shape (windows,). Validation keeps each whole.

        Returns:
            The estimator itself.
        """
        given = self._windows(X, self.sfreq)
        y = one_each(np.asarray(y, float), "y", len(given.x))
        if y.min() == y.max():
            raise InputError(f"y needs at least two different scores; got only {y[0]:g}.")
        self._range = y.min(), y.max()
        self._fit(given, np.zeros(len(y), int), to_scale(y, self._range), groups)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The scores of windows like those of `fit`, in the unit of ``y``; shape (windows,)."""
        return from_scale(self._scores(X)[:, 0], self._range)

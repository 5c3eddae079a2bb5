"""Baselines that never look at the EEG. A decoder that can't beat them has decoded nothing."""

from functools import partial

import numpy as np
from sklearn.linear_model import QuantileRegressor

from jaxeeg.models.base import Classical, Variables
from jaxeeg.models.heads import Score
from jaxeeg.models.registry import Context


def _linear(fitted: Variables, x: np.ndarray) -> np.ndarray:
    return x @ fitted["kernel"]


def constant(context: Context) -> Classical:
    """The training scores' median, which is the constant with the least mean absolute error."""
    return Classical(
        lambda windows, length: np.ones((len(length), 1)),
        lambda x, y: {"kernel": np.median(y).reshape(1, 1)},
        _linear,
        min_times=1,
        heads=(Score(),),
        extra_inputs=("length",),
    )


def stimulus(context: Context) -> Classical:
    """Median regression of the score on the stimulus's condition and the log of its length."""

    def features(_: np.ndarray, condition: np.ndarray, length: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(length)), np.log(length), rows[condition]])

    def fit(x: np.ndarray, y: np.ndarray) -> Variables:
        # The slight penalty leaves a condition that was never seen at the overall level.
        line = QuantileRegressor(alpha=1e-6).fit(x[:, 1:], y)
        return {"kernel": np.r_[line.intercept_, line.coef_][:, None]}

    rows = np.eye(context.n_conditions)
    return Classical(
        features, fit, _linear, 1, heads=(Score(),), extra_inputs=("condition", "length")
    )


def location(context: Context) -> Classical:
    """How often each class went with the stimulus's location in training."""

    def fit(x: np.ndarray, labels: np.ndarray) -> Variables:
        return {"kernel": np.log(1 + x.T @ np.eye(context.n_classes)[labels])}

    return Classical(
        partial(_one_hot, context.n_conditions), fit, _linear, 1, extra_inputs=("condition",)
    )


def _one_hot(n_conditions: int, _: np.ndarray, condition: np.ndarray) -> np.ndarray:
    return np.eye(n_conditions)[condition]

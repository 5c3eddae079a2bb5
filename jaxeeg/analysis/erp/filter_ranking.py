"""How much each spatial filter's output says alone. Nothing here sees a test window."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import ElasticNetCV, Ridge
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GroupKFold, cross_val_predict

_N_FOLDS = 3


class Ranking(NamedTuple):
    """How well each spatial filter predicts alone.

    ``values`` holds each filter's cross-validated ``metric``, shape (filters,). ``coefficients``
    holds the weights of an Elastic Net, shape (filters, time).
    """

    metric: str
    values: np.ndarray
    coefficients: np.ndarray | None = None

    @property
    def order(self) -> np.ndarray:
        """The filters' indices, from best to worst."""
        return np.argsort(-self.values, kind="stable")


def by_classification(outputs: np.ndarray, labels: np.ndarray, groups: np.ndarray) -> Ranking:
    """Rank filters by the one-against-rest AUC of a ridge classifier on each one's output.

    ``outputs`` has shape (windows, filters, time).
    """
    is_class = np.equal.outer(labels, np.unique(labels)).astype(float)
    values = []
    for x in outputs.swapaxes(0, 1):
        held_out = cross_val_predict(Ridge(alpha=len(x)), x, is_class, cv=_folds(groups))
        values.append(roc_auc_score(is_class, held_out))
    return Ranking("auc", np.array(values))


def by_elastic_net(outputs: np.ndarray, targets: np.ndarray, groups: np.ndarray) -> Ranking:
    """Rank filters by the R squared of an Elastic Net on each one's output, at its best penalty.

    ``outputs`` has shape (windows, filters, time).
    """
    values, coefficients = [], []
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        for x in outputs.swapaxes(0, 1):
            net = ElasticNetCV(alphas=10, eps=0.03, cv=_folds(groups), tol=1e-3).fit(x, targets)
            values.append(1 - net.mse_path_.mean(1).min() / targets.var())
            coefficients.append(net.coef_)
    return Ranking("r2", np.array(values), np.array(coefficients))


def _folds(groups: np.ndarray) -> Sequence[tuple[np.ndarray, np.ndarray]]:
    """The training and test indices of folds that hold out whole groups, unless too few exist."""
    if len(np.unique(groups)) < _N_FOLDS:
        groups = np.arange(len(groups))
    return list(GroupKFold(min(_N_FOLDS, len(groups))).split(groups, groups=groups))

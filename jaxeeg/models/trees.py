"""Random forests and XGBoost on an autoencoder's codes. Their trees are kept as plain arrays."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.ensemble import RandomForestRegressor

from jaxeeg.errors import InputError
from jaxeeg.models.base import Classical, Variables
from jaxeeg.models.heads import Score

_N_TREES = 100


def _joined(trees: Sequence[Sequence[Any]], offset: float) -> Variables:
    """All trees' nodes in one set of arrays, in which a leaf is its own child.

    Each tree is given as its nodes' left child, right child, feature, threshold and value.
    """
    sizes = [len(tree[0]) for tree in trees]
    roots = np.cumsum(sizes) - sizes
    left, right, feature, threshold, value = map(np.concatenate, zip(*trees, strict=True))
    is_leaf = left < 0
    children = np.where(
        is_leaf, np.arange(len(left)), np.stack([left, right]) + roots.repeat(sizes)
    )
    return {
        "roots": roots.astype(np.int32),
        "children": children.astype(np.int32),
        "feature": np.where(is_leaf, 0, feature).astype(np.int32),
        "threshold": threshold,
        "value": value,
        "offset": np.array([offset]),
    }


def _predict(fitted: Variables, x: np.ndarray) -> np.ndarray:
    """The offset plus each tree's leaf. Values above a node's threshold go right."""
    x, nodes = x.astype(np.float32), np.tile(fitted["roots"], (len(x), 1))
    while True:
        goes_right = np.take_along_axis(x, fitted["feature"][nodes], 1) > fitted["threshold"][nodes]
        below = fitted["children"][goes_right.astype(int), nodes]
        if (below == nodes).all():
            return fitted["value"][nodes].sum(1, keepdims=True) + fitted["offset"]
        nodes = below


def _fit_forest(x: np.ndarray, y: np.ndarray, **setting: Any) -> Variables:
    forest = RandomForestRegressor(_N_TREES, n_jobs=-1, random_state=0, **setting).fit(x, y)
    trees = [
        (t.children_left, t.children_right, t.feature, t.threshold, t.value.ravel() / _N_TREES)
        for t in (estimator.tree_ for estimator in forest.estimators_)
    ]
    return _joined(trees, 0)


def forest() -> Classical:
    grid: dict[str, list[Any]] = {"max_features": ["sqrt", 0.2], "min_samples_leaf": [1, 5, 20]}
    return Classical(np.asarray, _fit_forest, _predict, heads=(Score(),), param_grid=grid)


def boosted_trees() -> Classical:
    try:
        import xgboost
    except ImportError as error:
        raise InputError(
            '--model gadf_ae_xgboost needs XGBoost. In the checkout: pip install ".[xgboost]"'
        ) from error

    def fit(x: np.ndarray, y: np.ndarray, **setting: Any) -> Variables:
        offset = float(y.mean())
        model = xgboost.XGBRegressor(n_estimators=_N_TREES, base_score=offset, **setting).fit(x, y)
        saved = json.loads(model.get_booster().save_raw("json"))["learner"]["gradient_booster"]
        trees = []
        for tree in saved["model"]["trees"]:
            # These are a leaf's value and a node's threshold, at which XGBoost already goes right.
            numbers = np.array(tree["split_conditions"], np.float32)
            links = tree["left_children"], tree["right_children"], tree["split_indices"]
            trees.append((*links, np.nextafter(numbers, -np.inf), numbers))
        return _joined(trees, offset)

    grid: dict[str, list[float]] = {"max_depth": [2, 4], "learning_rate": [0.03, 0.1]}
    return Classical(np.asarray, fit, _predict, heads=(Score(),), param_grid=grid)

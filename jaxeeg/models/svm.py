"""Support-vector regression on band powers, the point of comparison in Kothari et al."""

from functools import partial
from typing import Any

import numpy as np
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVR

from jaxeeg.models.base import Classical, Variables
from jaxeeg.models.heads import Score
from jaxeeg.models.registry import Context
from jaxeeg.signal.power import band_power

_BANDS = ((1, 4), (4, 8), (8, 14), (14, 30), (30, 45))


def _band_powers(sfreq: float, windows: np.ndarray, length: np.ndarray) -> np.ndarray:
    signals = (window[:, :n] for window, n in zip(windows, length, strict=True))
    bands = [band for band in _BANDS if band[0] < sfreq / 2]
    return np.array([band_power(signal, sfreq, bands).ravel() for signal in signals])


def _fit(x: np.ndarray, y: np.ndarray, width: float, **setting: Any) -> Variables:
    scaler, gamma = StandardScaler().fit(x), 1 / (width * x.shape[1])
    x = scaler.transform(x)
    svr = SVR(gamma=gamma, **setting).fit(x, y)
    # Equal scores need no support vector, and a checkpoint can't hold an empty array.
    rows, weights = np.r_[0, svr.support_], np.r_[0, svr.dual_coef_[0]]
    return {
        "mean": scaler.mean_,
        "deviation": scaler.scale_,
        "gamma": np.array([gamma]),
        "vectors": x[rows],
        "kernel": weights[:, None],
        "bias": svr.intercept_,
    }


def _predict(fitted: Variables, x: np.ndarray) -> np.ndarray:
    x = (x - fitted["mean"]) / fitted["deviation"]
    return rbf_kernel(x, fitted["vectors"], fitted["gamma"][0]) @ fitted["kernel"] + fitted["bias"]


def svm(context: Context) -> Classical:
    """A radial kernel on each electrode's log power in five bands."""
    grid = {"C": [1, 10, 100], "width": [10, 1]}
    features = partial(_band_powers, context.preparation.sfreq)
    return Classical(
        features, _fit, _predict, heads=(Score(),), extra_inputs=("length",), param_grid=grid
    )

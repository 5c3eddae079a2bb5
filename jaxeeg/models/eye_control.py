"""The control for the eyes: a linear model of what they leave on the electrodes nearest to them.

Gaze shifts those electrodes' slow potentials, and blinks and the eye muscles add to their power.
So the features are the signal's means over a few stretches of the window, and its log covariance.
"""

import warnings

import numpy as np
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import RidgeCV
from sklearn.preprocessing import StandardScaler

from jaxeeg.models.base import Classical, Variables
from jaxeeg.models.covariance import linear_weights
from jaxeeg.models.heads import Head, Score
from jaxeeg.signal.covariance import shrunk_covariances, tangent_vectors

_N_STRETCHES = 8
_PENALTIES = np.logspace(-1, 5, 7)


def eye_control(task: str) -> Classical:
    """The control's model of the ``task``, which is a key of the metadata such as ``label``."""
    head, fit = (Score(), _fit_scores) if task == "score" else (Head(task), _fit_classes)
    return Classical(
        _features, fit, _outputs, 1, heads=(head,), extra_inputs=("length",), is_storable=False
    )


def _features(windows: np.ndarray, length: np.ndarray) -> np.ndarray:
    """From (windows, channels, time), each of ``length`` samples, to (windows, features)."""
    n_channels = windows.shape[1]
    features = np.empty((len(windows), n_channels * (2 * _N_STRETCHES + n_channels + 1) // 2))
    for n_times in np.unique(length):
        x = windows[length == n_times, :, :n_times]
        edges = np.arange(_N_STRETCHES + 1) * n_times // _N_STRETCHES
        means = np.add.reduceat(x, edges[:-1], 2, float) / np.maximum(np.diff(edges), 1)
        logs = tangent_vectors(shrunk_covariances(x), np.eye(n_channels))
        features[length == n_times] = np.hstack([means.reshape(len(x), -1), logs])
    return features


def _fit_classes(x: np.ndarray, labels: np.ndarray) -> Variables:
    classifier = LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto")
    with warnings.catch_warnings(action="ignore"):  # It warns of a class that has one window.
        return linear_weights(classifier.fit(x, labels))


def _fit_scores(x: np.ndarray, scores: np.ndarray) -> Variables:
    scaler = StandardScaler().fit(x)
    line = RidgeCV(_PENALTIES).fit(scaler.transform(x), scores)
    kernel = line.coef_ / scaler.scale_
    return {"kernel": kernel[:, None], "bias": np.array([line.intercept_ - scaler.mean_ @ kernel])}


def _outputs(fitted: Variables, x: np.ndarray) -> np.ndarray:
    return x @ fitted["kernel"] + fitted["bias"]

"""The classical baselines, ``csp`` and ``riemann``: linear classifiers on shrunk covariances.

pyRiemann is imported where it is used: it takes seconds, since it loads PyTorch if that is there.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression, RidgeCV

from jaxeeg.models.base import Classical, Variables
from jaxeeg.models.heads import Head, Score
from jaxeeg.models.registry import Context
from jaxeeg.signal.alignment import shrunk_covariances


def _recentred(windows: np.ndarray, whitening: Sequence[np.ndarray] | None = None) -> np.ndarray:
    covariances = shrunk_covariances(windows)
    if whitening is None:
        return covariances
    return np.array([w @ c @ w for w, c in zip(whitening, covariances, strict=True)])


def linear_weights(classifier: Any) -> Variables:
    """A fitted linear classifier's kernel and bias, with a column for each class.

    With two classes, scikit-learn stores only the second's column.
    """
    kernel, bias = classifier.coef_.T, classifier.intercept_
    if len(bias) == 1:
        kernel, bias = np.pad(kernel, ((0, 0), (1, 0))), np.pad(bias, (1, 0))
    return {"kernel": kernel, "bias": bias}


def _log_variance(filters: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    return np.log(((filters @ covariances) * filters).sum(-1))


def _fit_csp(n_filters: int, covariances: np.ndarray, labels: np.ndarray) -> Variables:
    from pyriemann.spatialfilters import CSP

    filters = CSP(n_filters).fit(covariances, labels).filters_
    classifier = LinearDiscriminantAnalysis().fit(_log_variance(filters, covariances), labels)
    return {"filters": filters, **linear_weights(classifier)}


def _csp_logits(fitted: Variables, covariances: np.ndarray) -> np.ndarray:
    return _log_variance(fitted["filters"], covariances) @ fitted["kernel"] + fitted["bias"]


def _logistic(C: float, x: np.ndarray, labels: np.ndarray) -> Variables:
    return linear_weights(LogisticRegression(C=C, max_iter=1000).fit(x, labels))


def _ridge(x: np.ndarray, scores: np.ndarray) -> Variables:
    line = RidgeCV((1, 10, 100, 1000)).fit(x, scores)
    return {"kernel": line.coef_[:, None], "bias": np.array([line.intercept_])}


def _fit_riemann(
    fit_line: Callable[[np.ndarray, np.ndarray], Variables],
    covariances: np.ndarray,
    targets: np.ndarray,
) -> Variables:
    from pyriemann.geometry.mean import mean_riemann
    from pyriemann.geometry.tangentspace import tangent_space

    reference = mean_riemann(covariances, tol=1e-6)
    return {"reference": reference, **fit_line(tangent_space(covariances, reference), targets)}


def _riemann_logits(fitted: Variables, covariances: np.ndarray) -> np.ndarray:
    from pyriemann.geometry.tangentspace import tangent_space

    return tangent_space(covariances, fitted["reference"]) @ fitted["kernel"] + fitted["bias"]


def csp(context: Context, *, n_filters: int = 6) -> Classical:
    """``n_filters`` common spatial patterns, log-variance and linear discriminant analysis."""
    return Classical(shrunk_covariances, partial(_fit_csp, n_filters), _csp_logits, min_channels=2)


def riemann(context: Context, *, C: float = 1.0) -> Classical:
    """The tangent space at the training set's mean, and logistic or ridge regression.

    Args:
        C: The inverse of the logistic regression's penalty.
    """
    head, fit_line = (
        (Score(), _ridge) if context.n_classes == 1 else (Head(), partial(_logistic, C))
    )
    fit = partial(_fit_riemann, fit_line)
    return Classical(_recentred, fit, _riemann_logits, heads=(head,), extra_inputs=("whitening",))

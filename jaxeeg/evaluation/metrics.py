"""Metrics of one subject in one fold."""

import numpy as np
from sklearn import metrics


def regression_metrics(targets: np.ndarray, scores: np.ndarray) -> dict[str, float]:
    """From scores and their (windows, 1) predictions."""
    return {
        "mae": float(metrics.mean_absolute_error(targets, scores[:, 0])),
        "rmse": float(metrics.root_mean_squared_error(targets, scores[:, 0])),
    }


def classification_metrics(targets: np.ndarray, scores: np.ndarray) -> dict[str, float]:
    """From labels and (windows, classes) probabilities. If a class is absent, accuracy alone."""
    predictions = scores.argmax(1)
    result = {"accuracy": metrics.accuracy_score(targets, predictions)}
    classes = range(scores.shape[1])
    if set(targets) == set(classes):
        result["balanced_accuracy"] = metrics.balanced_accuracy_score(targets, predictions)
        result["f1"] = metrics.f1_score(targets, predictions, average="macro", zero_division=0)
        result["auc"] = np.mean(
            [metrics.roc_auc_score(targets == c, scores[:, c]) for c in classes]
        )
    return {name: float(value) for name, value in result.items()}

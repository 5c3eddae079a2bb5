"""Judging a fit: its validation figures, when to stop, and whether it has diverged."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxeeg.errors import FoldFailed
from jaxeeg.models.base import Network
from jaxeeg.models.heads import Head, Metadata, by_head, prefix
from jaxeeg.training.job import Fitted, Progress

_HOPELESS = 100
"""A selected model's loss this many times that of guessing means that training blew up."""


def validation_figures(
    heads: Sequence[Head], outputs: np.ndarray, losses: np.ndarray, metadata: Metadata
) -> dict[str, float]:
    """An epoch's validation loss and each head's metrics, from (examples, outputs) ``outputs``.

    If any output is not finite, there is only a loss of NaN.
    """
    if not np.isfinite(outputs).all():
        return {"validation_loss": math.nan}
    figures = {"validation_loss": float(losses.mean(dtype=np.float64))}
    for head, logits in by_head(heads, outputs):
        for name, value in head.figures(logits, metadata).items():
            figures[f"validation_{prefix(heads, head)}{name}"] = value
    return figures


def has_stalled(
    history: Sequence[dict[str, Any]],
    stage: str,
    patience: int | None,
    min_epochs: int = 0,
    on_accuracy: bool = False,
) -> bool:
    """Whether the stage's last ``patience`` epochs have all failed to lower the validation loss.

    Args:
        min_epochs: The epochs before which the answer is no.
        on_accuracy: Ask instead whether they failed to raise the accuracy, if the task has one.
    """
    if patience is None:
        return False
    epochs = [e for e in history if e["stage"] == stage and "validation_loss" in e]
    if len(epochs) < max(min_epochs, 1):
        return False
    if on_accuracy and "validation_accuracy" in epochs[0]:
        best = np.argmax([e["validation_accuracy"] for e in epochs])
    else:
        best = np.argmin([e["validation_loss"] for e in epochs])
    return len(epochs) - 1 - int(best) >= patience


def result(
    network: Network, progress: Progress, outputs: np.ndarray, test_s: float
) -> Fitted | FoldFailed:
    """A fold's `Fitted`, given its test ``outputs``; or its failure, if training has diverged."""
    assert progress.best is not None and progress.best_loss is not None
    if not np.isfinite(outputs).all():
        return diverged("its test scores are not finite")
    tasks = list(by_head(network.heads, outputs))
    guessing = sum(head.weight * head.guessing_loss(out.shape[1]) for head, out in tasks)
    if progress.best_loss > _HOPELESS * guessing:
        return diverged(f"its selected model's loss is {progress.best_loss:.3g}")
    # Under a penalty, a constant is the best fit to data that says too little.
    if network.penalty is None and is_constant(network.heads, outputs):
        return diverged("the network gives every window the same scores")
    return Fitted(progress.best, outputs, progress.history, progress.train_s, test_s)


def is_constant(heads: Sequence[Head], outputs: np.ndarray, tolerance: float = 0) -> bool:
    """Whether some task gives every window the same scores."""
    spreads = (np.ptp(head.scores(out), axis=0).max() for head, out in by_head(heads, outputs))
    return len(outputs) > 2 and min(spreads) <= tolerance


def diverged(symptom: str) -> FoldFailed:
    return FoldFailed(f"training diverged: {symptom}. Try a lower --learning-rate.")

"""Predicted against true scores, over the test windows of all subjects, folds and seeds."""

import numpy as np

from jaxeeg.report.plots.style import LEAKY, SOUND
from jaxeeg.report.results import Results

_MOST_POINTS = 2000


def score_scatter(run: Results) -> None:
    """Save a scatter plot of predicted against true scores for each setting that has scores."""
    if not (found := {s: pair for s, pair in run.predictions.items() if s.task == "score"}):
        return
    figure, axes = run.setting_panels(found, 3)
    for setting, (targets, scores) in found.items():
        ax, some = axes[setting], slice(None, None, -(-len(targets) // _MOST_POINTS))
        colour, ends = LEAKY if run.leaks(setting.split) else SOUND, (targets.min(), targets.max())
        ax.plot(ends, ends, ":", color="black")
        ax.plot(targets[some], scores[some, 0], ".", color=colour, alpha=0.35)
        ax.set(xlabel="true score", ylabel="predicted score")
        if np.ptp(targets) and np.ptp(scores):
            r = np.corrcoef(targets, scores[:, 0])[0, 1]
            ax.text(0.04, 0.96, f"r = {r:.2f}", va="top", transform=ax.transAxes)
    run.save_figure("scatter", "Predicted against true scores", figure)

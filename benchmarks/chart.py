"""Draw the ratios in the JSON file that `benchmarks.throughput` wrote."""

import json
import sys
from pathlib import Path

import numpy as np
import tyro
from matplotlib import rc_context
from matplotlib.figure import Figure

from benchmarks.contest import PEERS

_COLOURS = "#a9b8c6", "#1f5fa8"
_TICKS = 0.25, 0.5, 1, 2, 4, 8, 16, 32, 64


def draw(rows: list[dict]) -> Figure:
    """Bars grow from 1 on a logarithmic axis, so one that points left is a loss."""
    figure = Figure((7, 1 + 0.36 * len(rows)), layout="constrained")
    axes, places = figure.subplots(), np.arange(len(rows))
    for peer, colour, offset in zip(PEERS, _COLOURS, (-0.2, 0.2), strict=True):
        if rows[0][peer] is None:  # It was not timed.
            continue
        ratios = np.array([row["jaxeeg"] / row[peer] for row in rows])
        bars = axes.barh(places + offset, np.log2(ratios), 0.4, color=colour, label=peer)
        labels = [f"{ratio:.{2 if ratio < 9.995 else 0}f}" for ratio in ratios]
        axes.bar_label(bars, labels, padding=3, fontsize=8)
    axes.margins(0.1, 0.01)
    low, high = axes.get_xlim()
    axes.set_xticks(np.log2(_TICKS), [f"{tick}x" for tick in _TICKS])
    axes.set_xlim(min(low, -0.5), high)
    axes.set_yticks(places, [row["model"] for row in rows])
    axes.invert_yaxis()
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_xlabel(f"jaxeeg's speed over its peer's ({rows[0]['device']}, {rows[0]['precision']})")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def main(figures: Path, out: Path, /) -> None:
    """Chart a run of the throughput benchmark.

    Args:
        figures: Its --json file.
        out: An .svg, .png or .pdf file.
    """
    try:
        figure = draw(json.loads(figures.read_text(encoding="utf-8")))
    except (ValueError, LookupError, TypeError):
        sys.exit(f"Error: {figures} is not what benchmarks.throughput --json writes.")
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "jaxeeg"}):
        figure.savefig(out)


if __name__ == "__main__":
    try:
        tyro.cli(main)
    except (OSError, ValueError) as error:
        sys.exit(f"Error: {error}")

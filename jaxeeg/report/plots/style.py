"""Figures that no window or global state knows of, saved as SVG and PNG."""

import math
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure

from jaxeeg.files import atomic_path, lock_for

DPI = 130
SOUND, LEAKY, QUIET = "#2b6cb0", "#c2410c", "#6b7280"
"""The colours of results that hold trials out, of those that leak, and of baselines."""
_STYLE: Any = {
    "text.parse_math": False,  # A dollar sign in a user's label is a dollar sign.
    "text.hinting": "none",  # So that one layout fits both formats.
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.titlepad": 9,
    "figure.constrained_layout.h_pad": 0.1,
    "figure.constrained_layout.w_pad": 0.08,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "svg.hashsalt": "jaxeeg",
}
_WIDEST = 9.7


@contextmanager
def drawing(out: Path) -> Iterator[None]:
    """A context that sets the plotting style, and holds the lock on the folder ``out``."""
    with lock_for(out), mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        out.mkdir(exist_ok=True)
        yield


def panels(n_rows: int, n_columns: int, inches: float) -> tuple[Figure, Any]:
    """A figure and its (rows, columns) axes."""
    size = max(inches * n_columns + 0.8, 5), inches * n_rows + 0.6
    figure = Figure(size, layout="constrained")
    return figure, figure.subplots(n_rows, n_columns, squeeze=False)


def titled_panels(
    titles: Sequence[str], width: float, height: float | None = None
) -> tuple[Figure, list[Any]]:
    """A figure and its axes, one for each title, in as few rows as fit a page.

    ``width`` and ``height`` are those of one panel, in inches.
    """
    n_rows = math.ceil(len(titles) / max(int(_WIDEST / width), 1))
    n_columns = math.ceil(len(titles) / n_rows)
    titles = [
        "\n".join(textwrap.fill(line, int(11 * width)) for line in t.split("\n")) for t in titles
    ]
    above = 0.15 * max(title.count("\n") + 1 for title in titles) + 0.1
    size = max(width * n_columns + 0.4, 4.4), ((height or width) + above) * n_rows + 0.5
    figure = Figure(size, layout="constrained")
    return figure, [
        figure.add_subplot(n_rows, n_columns, place, title=title)
        for place, title in enumerate(titles, 1)
    ]


def shortened(text: str, most: int) -> str:
    return text if len(text) <= most else text[: most - 1] + "…"


def save_figure(out: Path, name: str, title: str, figure: Figure) -> None:
    """Title the figure, and save it in ``out`` as PNG and SVG."""
    figure.suptitle(textwrap.fill(title, int(12 * figure.get_figwidth())), fontsize=10)
    for kind, metadata in (("png", None), ("svg", {"Date": None})):
        with atomic_path(out / f"{name}.{kind}") as partial:
            figure.savefig(partial, format=kind, dpi=DPI, metadata=metadata)
        figure.set_layout_engine("none")  # Laying out takes longer than drawing, and is done.

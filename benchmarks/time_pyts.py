"""pyts's GADF as a contender in `benchmarks.contest`. It never loads JAX."""

from pathlib import Path

import numpy as np
import tyro

from benchmarks.timing import check_same, serve


def gadf(series: np.ndarray) -> np.ndarray:
    """(channels, time) to (channels, time, time)."""
    from pyts.image import GramianAngularField  # Here, to stay out of the other peers' memory.

    return GramianAngularField(method="difference").transform(series.astype(np.float64))


def main(case: Path, /) -> None:
    saved = np.load(case)
    x = saved["x"]
    check_same("first images", gadf(x[0]), saved["first"])
    serve(lambda: gadf(x.reshape(-1, x.shape[-1])), len(x), device="cpu")


if __name__ == "__main__":
    tyro.cli(main)

"""Electrodes laid out as an image."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from jaxeeg.errors import InputError
from jaxeeg.signal.cap import Cap, standard_points

Cells = tuple[tuple[int, ...], ...]
"""The channel index in each cell of a grid, by row; -1 where the cell is empty."""

ASAD_GRID = """
    .  .   .   .   Fp1 Fpz Fp2 .   .   .   .
    .  .   .   AF7 AF3 AFz AF4 AF8 .   .   .
    .  F7  F5  F3  F1  Fz  F2  F4  F6  F8  .
    .  FT7 FC5 FC3 FC1 FCz FC2 FC4 FC6 FT8 .
    T9 T7  C5  C3  C1  Cz  C2  C4  C6  T8  T10
    .  TP7 CP5 CP3 CP1 CPz CP2 CP4 CP6 TP8 .
    P9 P7  P5  P3  P1  Pz  P2  P4  P6  P8  P10
    .  .   .   PO7 PO3 POz PO4 PO8 .   .   .
    .  .   .   .   O1  Oz  O2  .   .   .   .
    .  .   .   .   .   Iz  .   .   .   .   .
"""
"""The 10x11 layout of Xu et al. T9 and T10 are added for eegmmidb; on KUL their cells are empty."""

SHIN_GRID = """
    .  .   .     Fp1 .   Fp2 .     .   .
    .  .   AFF5h .   AFz .   AFF6h .   .
    .  .   .     F1  .   F2  .     .   .
    .  FC5 .     FC1 .   FC2 .     FC6 .
    T7 .   C3    .   Cz  .   C4    .   T8
    .  CP5 .     CP1 .   CP2 .     CP6 .
    P7 .   P3    .   Pz  .   P4    .   P8
    .  .   .     .   POz .   .     .   .
    .  .   .     O1  .   O2  .     .   .
"""
"""A 9x9 layout of Shin's cap, for Zhang et al. Theirs is only in a figure, and may differ."""

ADS_GRID = """
    F7  F5  F3  F1  AF7 AF3 Fp1  AFz
    TP9 FT9 FT7 FC5 FC3 FC1 Fz   Fp2
    TP7 T7  C5  C3  C1  Cz  FC2  AF4
    P7  CP5 CP3 CP1 CPz C2  FC4  AF8
    P5  P3  P1  Pz  CP2 C4  FC6  F2
    PO7 PO3 POz P2  CP4 C6  FT8  F4
    O1  Oz  PO4 P4  CP6 T8  FT10 F6
    Iz  O2  PO8 P6  P8  TP8 TP10 F8
"""
"""The 8x8 layout of Ahn and Lee. The midline is its diagonal, so that no cell is empty."""


class Grid(NamedTuple):
    """A layout of electrodes. ``by_position`` names those whose cell no paper gives."""

    cells: Cells
    by_position: tuple[str, ...] = ()

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.cells), len(self.cells[0])

    def names(self, cap: Cap) -> list[list[str]]:
        return [[cap.names[i] if i >= 0 else "." for i in row] for row in self.cells]


def place(layout: str, cap: Cap, shape: tuple[int, int] | None = None) -> Grid:
    """Electrodes that ``layout`` names go to their cells, and the rest to the nearest free ones.

    With another ``shape``, or more electrodes than cells, all are placed by position.
    """
    names = np.array([row.split() for row in layout.strip().splitlines()])
    if cap.points is None:
        raise InputError(
            f"A grid needs the electrodes' positions, but the files give none for {cap.names[0]} "
            "and the others, and these are not names of the 10-05 system. Save the recordings with "
            "their montage, give an array its ch_names, or use a model that reads no grid, such as "
            "eegnet."
        )
    points, n_electrodes = np.array(cap.points), len(cap.names)
    if shape is None:
        shape = names.shape[0], names.shape[1]
        while shape[0] * shape[1] < n_electrodes:
            shape = shape[0] + 1, shape[1] + 1
    elif shape[0] * shape[1] < n_electrodes:
        raise InputError(
            f"--grid {shape[0]}x{shape[1]} has {shape[0] * shape[1]} cells, too few for "
            f"{n_electrodes} electrodes. Use a larger grid."
        )

    if cap.is_standard and shape == names.shape:
        index = {name: i for i, name in enumerate(cap.names)}
        cells, centres = np.array([index.get(name, -1) for name in names.flat]), _centres(names)
    else:
        cells, centres = np.full(shape[0] * shape[1], -1), _lattice(points, shape)
    free, rest = np.flatnonzero(cells < 0), np.setdiff1d(np.arange(n_electrodes), cells)
    _, nearest = linear_sum_assignment(cdist(points[rest], centres[free], "sqeuclidean"))
    cells[free[nearest]] = rest
    return Grid(tuple(map(tuple, cells.reshape(shape).tolist())), tuple(cap.names[i] for i in rest))


def _centres(names: np.ndarray) -> np.ndarray:
    """Each cell's point on the scalp: its electrode's, or if empty what the others imply."""
    is_named = names.ravel() != "."
    known = np.array([standard_points()[name] for name in names.ravel()[is_named]])
    places = np.column_stack([*np.indices(names.shape).reshape(2, -1), np.ones(names.size)])
    centres = places @ np.linalg.lstsq(places[is_named], known)[0]
    centres[is_named] = known
    return centres.round(6)


def _lattice(points: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Evenly spaced cells from the front electrode to the back one, centred on the midline."""
    width = np.abs(points[:, 0]).max()
    front = np.linspace(points[:, 1].max(), points[:, 1].min(), shape[0])
    return np.stack(np.meshgrid(np.linspace(-width, width, shape[1]), front), -1).reshape(-1, 2)


def to_grid(windows: jax.Array, cells: Cells) -> jax.Array:
    """(batch, channels, time) to (batch, time, rows, columns), with zeros in the empty cells."""
    with_zero_last = jnp.pad(windows, ((0, 0), (0, 1), (0, 0)))
    return jnp.moveaxis(with_zero_last[:, np.array(cells)], -1, 1)

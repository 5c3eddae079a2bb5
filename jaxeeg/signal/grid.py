"""Electrodes laid out as an image."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.errors import InputError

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


def place(layout: str, ch_names: Sequence[str]) -> Cells:
    """Where each channel goes in ``layout``."""
    if unplaced := [name for name in ch_names if name not in layout.split()]:
        raise InputError(f"The grid has no cell for the electrodes {', '.join(unplaced)}.")
    index = {name: i for i, name in enumerate(ch_names)}
    rows = layout.strip().splitlines()
    return tuple(tuple(index.get(name, -1) for name in row.split()) for row in rows)


def to_grid(windows: jax.Array, cells: Cells) -> jax.Array:
    """(batch, channels, time) to (batch, time, rows, columns), with zeros in the empty cells."""
    with_zero_last = jnp.pad(windows, ((0, 0), (0, 1), (0, 0)))
    return jnp.moveaxis(with_zero_last[:, np.array(cells)], -1, 1)

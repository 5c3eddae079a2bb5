"""What all networks share: their call, the checks on their fields, and their electrode grid."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp

from jaxeeg.errors import InputError
from jaxeeg.models.base import Network
from jaxeeg.models.heads import UNIT_SCORE, Head, Metadata
from jaxeeg.models.layers import Mode
from jaxeeg.models.registry import Context, Precision
from jaxeeg.ops.backend import Backend
from jaxeeg.signal.cap import Cap
from jaxeeg.signal.channel_names import channel_key, match_channels, standard_name
from jaxeeg.signal.grid import Cells, Grid, place
from jaxeeg.signal.preparation import Preparation
from jaxeeg.validation import check_range, coerce


class EEGModule(nn.Module, kw_only=True):
    """A network on windows of EEG. A subclass declares its hyperparameters and writes `forward`.

    Attributes:
        n_classes: The number of logits. With 1, the network predicts a score.
        dtype: The activations' type, float32 or bfloat16. Parameters and outputs are float32.
        backend: ``cpu`` computes convolutions as matmuls, ``native`` leaves them to XLA, and
            ``auto`` goes by the platform. It changes only the speed and the rounding.
    """

    RECIPE: ClassVar[Mapping[str, Any]] = {}
    """The settings of a `Recipe` that the network's paper gives, in place of an experiment's."""
    PREPARATION: ClassVar[Preparation | None] = None
    """The preparation that the network's paper gives, in place of an experiment's."""

    n_classes: int = 2
    dtype: Any = "float32"
    backend: Backend = "auto"

    def __post_init__(self) -> None:
        for field in (field for field in fields(self) if field.name not in ("parent", "name")):
            name, value = f"{type(self).__name__}'s {field.name}", getattr(self, field.name)
            if isinstance(value, jax.core.Tracer):  # A search has checked each value already.
                continue
            if field.name == "dtype":
                value = coerce(name, getattr(value, "__name__", str(value)), Precision)
            value = coerce(name, value, field.type)
            if type(self).__module__.startswith(__package__) and field.name not in (
                "cells",
                "prepared_band",
                "module",
            ):
                check_range(name, value, field.default)
            object.__setattr__(self, field.name, value)
        super().__post_init__()

    @nn.compact
    def __call__(
        self,
        x: jax.Array,
        train: bool = False,
        *,
        use_running_average: bool | None = None,
        mask: jax.Array | None = None,
        length: jax.Array | None = None,
        condition: jax.Array | None = None,
        row: jax.Array | None = None,
        subject: jax.Array | None = None,
    ) -> jax.Array:
        """Apply the network to a batch of windows.

        Args:
            x: The signal, of shape (batch, channels, times), scaled to a deviation of about 1.
            train: Whether to apply dropout, and to use and update the batch's statistics. As for
                any Flax module, `apply` then needs ``rngs={"dropout": key}`` and
                ``mutable=["batch_stats"]``.
            use_running_average: Give True to train with frozen statistics. Default: not ``train``.
            mask: 0 for the examples that only pad the batch, which its statistics then leave out,
                and otherwise 1; shape (batch,).
            length: For the GADF networks, each example's samples before its padding; shape
                (batch,).
            condition: For the ERP networks, each stimulus's location from 0; shape (batch,).
            row: Each example's place in a larger batch, which decides its dropout; shape (batch,).
            subject: For the networks that train on it, each example's subject from 0; shape
                (batch,).

        Returns:
            The outputs in float32, of shape (batch, n_classes) unless the class says otherwise.
        """
        if x.ndim != 3 or x.shape[2] < self.min_times:
            raise InputError(
                f"{type(self).__name__} takes (batch, channels, times), with at least "
                f"{self.min_times} times; got shape {x.shape}."
            )
        mode = Mode(
            train=train,
            use_running_average=not train if use_running_average is None else use_running_average,
            mask=jnp.ones(len(x)) if mask is None else mask,
            length=length,
            condition=condition,
            row=row,
            subject=subject,
            n_real=self.get_variable("padding", "n_real"),
        )
        return self.forward(jnp.asarray(x, self.input_dtype), mode)

    def forward(self, x: jax.Array, mode: Mode) -> jax.Array:
        """The layers, from (batch, channels, times) to (batch, outputs) in float32."""
        raise NotImplementedError

    @property
    def min_times(self) -> int:
        """The fewest samples that a window may have."""
        return 1

    @property
    def input_dtype(self) -> str:
        """The type in which `forward` takes its input."""
        return self.dtype

    def data_fields(self, context: Context) -> dict[str, Any]:
        """The fields that the data decides, with their values for ``context``."""
        return {"n_classes": context.n_classes}

    def as_network(self, context: Context) -> Network:
        """The module together with all that the training loop needs to know of it."""
        head = UNIT_SCORE if self.n_classes == 1 else Head()
        return Network(self, min_times=self.min_times, heads=(head,), extra_inputs=("row",))


class GridModule(EEGModule, kw_only=True):
    """A network that lays the electrodes out as an image, with zeros in the empty cells.

    Attributes:
        ch_names: The input's electrodes in order, named as in the 10-05 system. In
            `jaxeeg.cross_validate` and the estimators, the default is the data's.
        grid_shape: Other rows and columns than the paper's. Electrodes then go by their positions.
        cells: A layout of your own, as the channel index in each cell by row, or -1 for none.
    """

    LAYOUT: ClassVar[str]
    ch_names: Sequence[str] | None = None
    grid_shape: tuple[int, int] | None = None
    cells: Cells | None = None

    @property
    def min_side(self) -> int:
        """The fewest rows and columns that the grid may have."""
        return 1

    def cells_for(self, x: jax.Array) -> Cells:
        """The channel of ``x``, which is (batch, channels, times), that lies in each cell."""
        name, names = type(self).__name__, self.ch_names or ()
        if (self.cells is None or names) and len(names) != x.shape[1]:
            raise InputError(
                f"{name} reads a grid, so it needs ch_names for its {x.shape[1]} channels; got "
                f"{len(names)}."
            )
        if self.cells is not None:
            return self._checked(Grid(self.cells), x.shape[1]).cells
        if unknown := [channel for channel in names if not standard_name(channel)]:
            raise InputError(
                f"{name} can't place {', '.join(unknown)} on its grid, since they are not names of "
                "the 10-05 system. Leave those channels out, or give cells."
            )
        standard = [str(standard_name(channel)) for channel in names]
        match_channels(names, standard, "ch_names")  # It refuses an electrode that comes twice.
        grid = place(self.LAYOUT, Cap.standard(standard), self.grid_shape)
        return self._checked(grid, x.shape[1]).cells

    def as_network(self, context: Context) -> Network:
        """The grid follows the order of the data's channels, whatever the order of `ch_names`."""
        cap, cells = context.cap, context.cells or self.cells
        if self.ch_names:
            remedy = "Leave ch_names out, and the data's are taken."
            rows = match_channels(self.ch_names, cap.names, f"{type(self).__name__}", remedy)
            electrodes = [name for name in self.ch_names if standard_name(name)]
            if not set(map(channel_key, electrodes)) <= set(map(channel_key, cap.names)):
                match_channels(cap.names, electrodes, "The data", remedy)
            if self.cells:
                channel = {row: index for index, row in enumerate(rows)}
                cells = tuple(tuple(channel.get(i, -1) for i in row) for row in self.cells)
        shape = self.grid_shape or context.grid_shape
        grid = self._checked(
            Grid(cells) if cells else place(self.LAYOUT, cap, shape), len(cap.names)
        )
        placed = self.clone(ch_names=cap.names, cells=grid.cells)
        return replace(EEGModule.as_network(placed, context), grid=grid)

    def _checked(self, grid: Grid, n_channels: int) -> Grid:
        is_inside = all(-1 <= index < n_channels for row in grid.cells for index in row)
        if len(set(map(len, grid.cells))) != 1 or not is_inside:
            raise InputError(
                f"cells must be rows of one length, of indices from -1 to {n_channels - 1}."
            )
        if min(grid.shape) < self.min_side:
            raise InputError(
                f"--grid {grid.shape[0]}x{grid.shape[1]} is too small: the model's kernels need at "
                f"least {self.min_side}x{self.min_side}. Use a larger grid, or another --model."
            )
        return grid


class WithSubjectLoss(Network):
    """A network that also learns to name the subject, in training alone.

    Its module then gives one more column after its own outputs: the weighted loss of that task. The
    trainer numbers the subjects within each job's training set.
    """

    def losses(self, outputs: jax.Array, metadata: Metadata) -> jax.Array:
        n_classes = self.module.n_classes
        return super().losses(outputs[:, :n_classes], metadata) + outputs[:, n_classes:].sum(1)


def receptive_field(*steps: tuple[int, int]) -> int:
    """The samples behind one output of consecutive layers, each given as its size and stride."""
    n_times = 1
    for size, stride in reversed(steps):
        n_times = max((n_times - 1) * stride + size, 1)
    return n_times

"""Every model, by its name on the command line."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import flax.linen as nn

from jaxeeg.errors import InputError
from jaxeeg.models import (
    ads3d,
    cascade3d,
    covariance,
    deepcnn,
    deepnet,
    densenet,
    eegnet,
    erp_nets,
    gadf_nets,
    no_eeg_baselines,
    shallownet,
    trees,
)
from jaxeeg.models.base import Classical, Network
from jaxeeg.models.cnn3d import CNN3D
from jaxeeg.models.cnn_baseline import CNNBaseline
from jaxeeg.models.fbcsp import fbcsp
from jaxeeg.models.heads import UNIT_SCORE, Head, Reconstruction, Score, Sigmoids
from jaxeeg.models.svm import svm
from jaxeeg.models.user_module import UserModule
from jaxeeg.ops.backend import Backend
from jaxeeg.signal.cap import Cap
from jaxeeg.signal.grid import ADS_GRID, ASAD_GRID, SHIN_GRID, Cells, Grid, place
from jaxeeg.signal.preparation import Preparation


@dataclass(frozen=True)
class Context:
    """What a model is built for. With no ``grid_shape``, each has its own paper's grid.

    Attributes:
        n_classes: 1 for scores.
        cells: The grid of a saved model, which must not be placed afresh.
        n_relative: The classes of relative location; 0 where the data has none.
        n_conditions: Those of the stimulus, such as its locations.
    """

    cap: Cap
    preparation: Preparation
    n_classes: int = 2
    precision: str = "float32"
    backend: Backend = "auto"
    bottleneck: bool = False
    cnn3d_kernel: int = 3
    grid_shape: tuple[int, int] | None = None
    n_relative: int = 0
    n_conditions: int = 1
    downsample: int = 1
    filter_norm: bool = False
    cells: Cells | None = None

    @property
    def head(self) -> Head:
        return UNIT_SCORE if self.n_classes == 1 else Head()

    @property
    def band(self) -> tuple[float, float]:
        return self.preparation.band or (0, self.preparation.sfreq / 2)

    def grid(self, layout: str, min_side: int = 1) -> Grid:
        grid = Grid(self.cells) if self.cells else place(layout, self.cap, self.grid_shape)
        if min(grid.shape) < min_side:
            raise InputError(
                f"--grid {grid.shape[0]}x{grid.shape[1]} is too small: the model's kernels need at "
                f"least {min_side}x{min_side}. Use a larger grid, or another --model."
            )
        return grid

    def network(self, module: nn.Module, min_times: int = 1, grid: Grid | None = None) -> Network:
        """A module that takes ``row`` is told it, so that its dropout holds in a batch's parts."""
        reads = ("row",) * ("row" in inspect.signature(type(module).__call__).parameters)
        return Network(
            module, grid, self.precision, min_times, heads=(self.head,), extra_inputs=reads
        )


def _densenet(c: Context, temporal: bool = True) -> Network:
    module = densenet.DenseNet(c.n_classes, temporal, c.bottleneck, c.backend)
    min_times = densenet.MIN_TIMES if temporal else 1
    network = c.network(module, min_times, c.grid(ASAD_GRID, densenet.MIN_SIDE))
    return replace(network, prefers_eigen=True, tpu_part_samples=densenet.TPU_PART_SAMPLES)


def _bootstrapped_densenet(c: Context) -> Network:
    return replace(
        _densenet(c), pretrain_network=_densenet(c, temporal=False), inflate=densenet.inflate
    )


def _cascade3d(c: Context) -> Network:
    grid = c.grid(SHIN_GRID)
    module = cascade3d.Cascade3D(grid.cells, c.n_classes, c.backend)
    return replace(c.network(module, cascade3d.MIN_TIMES, grid), makes_own_grid=True)


def _ads3d(c: Context) -> Network:
    grid = c.grid(ADS_GRID, ads3d.MIN_SIDE)
    module = ads3d.ADS3D(grid.cells, c.n_classes, c.backend)
    return replace(c.network(module, ads3d.MIN_TIMES, grid), makes_own_grid=True)


def _on_fields(c: Context, kind: Any, regressor: Classical | None = None) -> Network:
    def example_bytes(n_channels: int, n_times: int) -> int:
        return 4 * kind.floats_per_cell(n_channels) * (-(-n_times // c.downsample)) ** 2

    # The module lowers the precision itself, once it has scaled the series.
    return Network(
        kind(c.downsample, c.backend, c.precision),
        min_times=(kind.MIN_SIDE - 1) * c.downsample + 1,
        heads=(Reconstruction() if regressor else Score(),),
        extra_inputs=("length", "row"),
        example_bytes=example_bytes,
        regressor=regressor,
    )


def _erp(c: Context, kind: Any, n_classes: int, *heads: Head, **sizes: int) -> Network:
    module = kind(n_classes, c.n_conditions, c.filter_norm, c.backend, **sizes)
    network = c.network(module, kind.MIN_TIMES)
    reads = ("condition",) * isinstance(heads[0], Sigmoids) + network.extra_inputs
    return replace(network, heads=heads, extra_inputs=reads, penalty=erp_nets.penalty)


def _erp_relative(c: Context) -> Network:
    """Where the data has no relative locations, it is a plain classifier."""
    head = Head("relative") if c.n_relative else c.head
    return _erp(c, erp_nets.ERPRelative, c.n_relative or c.n_classes, head)


def _erp_multitask(c: Context) -> Network:
    attended = Sigmoids("label", c.n_classes, erp_nets.TASK_WEIGHTS["attended"])
    relative = Head("relative", weight=erp_nets.TASK_WEIGHTS["relative"])
    return _erp(c, erp_nets.ERPMultitask, c.n_classes, attended, relative, n_relative=c.n_relative)


MODELS: dict[str, Callable[[Context], Network | Classical]] = {
    "densenet3d": _bootstrapped_densenet,
    "densenet3d_scratch": _densenet,
    "cnn3d": lambda c: c.network(
        CNN3D(c.n_classes, c.cnn3d_kernel, c.backend), grid=c.grid(ASAD_GRID, c.cnn3d_kernel)
    ),
    "cnn_baseline": lambda c: c.network(CNNBaseline(c.n_classes, c.backend)),
    "cascade3d": _cascade3d,
    "ads3d": _ads3d,
    "eegnet": lambda c: c.network(eegnet.EEGNet(c.n_classes, c.backend), eegnet.MIN_TIMES),
    "shallownet": lambda c: c.network(
        shallownet.ShallowNet(c.n_classes, c.backend), shallownet.MIN_TIMES
    ),
    "deepnet": lambda c: c.network(deepnet.DeepNet(c.n_classes, c.backend), deepnet.MIN_TIMES),
    "deepcnn": lambda c: c.network(deepcnn.DeepCNN(c.n_classes, c.backend), deepcnn.MIN_TIMES),
    "gadf_cnn2d": lambda c: _on_fields(c, gadf_nets.GADFCNN2D),
    "gadf_cnn3d": lambda c: _on_fields(c, gadf_nets.GADFCNN3D),
    "gadf_ae_forest": lambda c: _on_fields(c, gadf_nets.GADFAutoencoder, trees.FOREST),
    "gadf_ae_xgboost": lambda c: _on_fields(
        c, gadf_nets.GADFAutoencoder, trees.xgboost_regressor()
    ),
    "erp_relative": _erp_relative,
    "erp_attended": lambda c: _erp(c, erp_nets.ERPAttended, c.n_classes, Sigmoids()),
    "erp_multitask": _erp_multitask,
    "csp": lambda _: covariance.CSP_LDA,
    "fbcsp": lambda c: fbcsp(c.preparation.sfreq, c.band),
    "riemann": lambda c: covariance.RIEMANN_RIDGE if c.n_classes == 1 else covariance.RIEMANN,
    "svm": lambda c: svm(c.preparation.sfreq),
    "constant": lambda _: no_eeg_baselines.CONSTANT,
    "stimulus": lambda c: no_eeg_baselines.stimulus(c.n_conditions),
    "location": lambda c: no_eeg_baselines.location(c.n_conditions, c.n_classes),
}


def build(model: str | nn.Module, context: Context) -> Network | Classical:
    """By its name, or from a user's module."""
    return MODELS[model](context) if isinstance(model, str) else context.network(UserModule(model))

"""Every model, by its name on the command line."""

from collections.abc import Callable
from dataclasses import dataclass, replace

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
    shallownet,
)
from jaxeeg.models.base import Classical, Network
from jaxeeg.models.cnn3d import CNN3D
from jaxeeg.models.cnn_baseline import CNNBaseline
from jaxeeg.models.fbcsp import fbcsp
from jaxeeg.ops.form import Form
from jaxeeg.signal.cap import Cap
from jaxeeg.signal.grid import ADS_GRID, ASAD_GRID, SHIN_GRID, Grid, place
from jaxeeg.signal.preparation import Preparation


@dataclass(frozen=True)
class Context:
    """What a model is built for. With no ``grid_shape``, each has its own paper's grid."""

    cap: Cap
    preparation: Preparation
    n_classes: int = 2
    precision: str = "float32"
    form: Form = "auto"
    bottleneck: bool = False
    cnn3d_kernel: int = 3
    grid_shape: tuple[int, int] | None = None

    def grid(self, layout: str, min_side: int = 1) -> Grid:
        grid = place(layout, self.cap, self.grid_shape)
        if min(grid.shape) < min_side:
            raise InputError(
                f"--grid {grid.shape[0]}x{grid.shape[1]} is too small: the model's kernels need at "
                f"least {min_side}x{min_side}. Use a larger grid, or another --model."
            )
        return grid

    def network(self, module: nn.Module, min_times: int = 1, grid: Grid | None = None) -> Network:
        return Network(module, grid, self.precision, min_times)


def _densenet(c: Context, temporal: bool = True) -> Network:
    module = densenet.DenseNet(c.n_classes, temporal, c.bottleneck, c.form)
    min_times = densenet.MIN_TIMES if temporal else 1
    return c.network(module, min_times, c.grid(ASAD_GRID, densenet.MIN_SIDE))


def _bootstrapped_densenet(c: Context) -> Network:
    return replace(_densenet(c), twin=_densenet(c, temporal=False), from_twin=densenet.inflate)


def _cascade3d(c: Context) -> Network:
    grid = c.grid(SHIN_GRID)
    module = cascade3d.Cascade3D(grid.cells, c.n_classes, c.form)
    return replace(c.network(module, cascade3d.MIN_TIMES, grid), makes_own_grid=True)


def _ads3d(c: Context) -> Network:
    grid = c.grid(ADS_GRID, ads3d.MIN_SIDE)
    module = ads3d.ADS3D(grid.cells, c.n_classes, c.form)
    return replace(c.network(module, ads3d.MIN_TIMES, grid), makes_own_grid=True)


MODELS: dict[str, Callable[[Context], Network | Classical]] = {
    "densenet3d": _bootstrapped_densenet,
    "densenet3d_scratch": _densenet,
    "cnn3d": lambda c: c.network(
        CNN3D(c.n_classes, c.cnn3d_kernel, c.form), grid=c.grid(ASAD_GRID, c.cnn3d_kernel)
    ),
    "cnn_baseline": lambda c: c.network(CNNBaseline(c.n_classes, c.form)),
    "cascade3d": _cascade3d,
    "ads3d": _ads3d,
    "eegnet": lambda c: c.network(eegnet.EEGNet(c.n_classes, c.form), eegnet.MIN_TIMES),
    "shallownet": lambda c: c.network(
        shallownet.ShallowNet(c.n_classes, c.form), shallownet.MIN_TIMES
    ),
    "deepnet": lambda c: c.network(deepnet.DeepNet(c.n_classes, c.form), deepnet.MIN_TIMES),
    "deepcnn": lambda c: c.network(deepcnn.DeepCNN(c.n_classes, c.form), deepcnn.MIN_TIMES),
    "csp": lambda _: covariance.CSP_LDA,
    "fbcsp": lambda c: fbcsp(c.preparation.sfreq, c.preparation.band),
    "riemann": lambda _: covariance.RIEMANN,
}

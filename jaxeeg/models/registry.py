"""Every model, by its name on the command line."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import flax.linen as nn

from jaxeeg.models import covariance, densenet
from jaxeeg.models.base import Classical, Network
from jaxeeg.models.cnn3d import CNN3D
from jaxeeg.models.cnn_baseline import CNNBaseline
from jaxeeg.ops.form import Form
from jaxeeg.signal.grid import Cells


@dataclass(frozen=True)
class Context:
    """What a model is built for."""

    cells: Cells
    n_classes: int = 2
    precision: str = "float32"
    form: Form = "auto"
    bottleneck: bool = False
    cnn3d_kernel: int = 3

    def on_grid(self, module: nn.Module, min_times: int = 1) -> Network:
        return Network(module, self.cells, self.precision, min_times)

    def on_channels(self, module: nn.Module) -> Network:
        return Network(module, None, self.precision)


def _densenet(c: Context, temporal: bool = True) -> Network:
    module = densenet.DenseNet(c.n_classes, temporal, c.bottleneck, c.form)
    return c.on_grid(module, densenet.MIN_TIMES if temporal else 1)


def _bootstrapped_densenet(c: Context) -> Network:
    return replace(_densenet(c), twin=_densenet(c, temporal=False), from_twin=densenet.inflate)


MODELS: dict[str, Callable[[Context], Network | Classical]] = {
    "densenet3d": _bootstrapped_densenet,
    "densenet3d_scratch": _densenet,
    "cnn3d": lambda c: c.on_grid(CNN3D(c.n_classes, c.cnn3d_kernel, c.form)),
    "cnn_baseline": lambda c: c.on_channels(CNNBaseline(c.n_classes, c.form)),
    "csp": lambda _: covariance.CSP_LDA,
    "riemann": lambda _: covariance.RIEMANN,
}

"""The networks written plainly in PyTorch, as the benchmarks' peer.

Submodules are named as in jaxeeg, so `load_variables` can copy weights across by name.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import nn


class _Unit(nn.Module):
    """A convolution and a batch norm, in two or three dimensions."""

    def __init__(self, n_norm: int, n_in: int, n_out: int, size: tuple[int, ...]) -> None:
        super().__init__()
        conv: Any = nn.Conv3d if len(size) == 3 else nn.Conv2d
        self.norm = (nn.BatchNorm3d if len(size) == 3 else nn.BatchNorm2d)(n_norm)
        self.conv = conv(n_in, n_out, size, padding=(0, size[-1] // 2, size[-1] // 2)[-len(size) :])


class DenseNet(nn.Module):
    """(batch, 1, [time,] rows, columns) to logits."""

    def __init__(self, temporal: bool) -> None:
        super().__init__()
        first = 0 if temporal else 1
        max_pool: Any = nn.MaxPool3d if temporal else nn.MaxPool2d
        avg_pool: Any = nn.AvgPool3d if temporal else nn.AvgPool2d
        self.max_pool = max_pool((1, 3, 3)[first:], (1, 2, 2)[first:], (0, 1, 1)[first:])
        self.avg_pool = avg_pool((7, 2, 2)[first:], (3, 1, 1)[first:])
        self.stem = _Unit(64, 1, 64, (3, 3, 3)[first:])
        self.stages: list[tuple[list[_Unit], _Unit | None]] = []
        width = 64
        for b in range(4):
            layers = [_Unit(n, n, 32, (1, 3, 3)[first:]) for n in range(width, width + 128, 32)]
            self.add_module(
                f"block{b}", nn.ModuleDict({f"layer{i}": x for i, x in enumerate(layers)})
            )
            width += 128
            transition = None
            if b < 3:
                transition = _Unit(width, width, width // 2, (1, 1, 1)[first:])
                self.add_module(f"transition{b}", transition)
                width //= 2
            self.stages.append((layers, transition))
        self.norm = type(self.stem.norm)(width)
        self.classifier = nn.Linear(width, 2)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        x = self.max_pool(self.stem.norm(self.stem.conv(x)).relu_())
        for layers, transition in self.stages:
            for layer in layers:
                x = torch.cat([x, layer.conv(layer.norm(x).relu_())], 1)
            if transition is not None:
                x = self.avg_pool(transition.conv(transition.norm(x).relu_()))
        return self.classifier(self.norm(x).relu_().flatten(2).mean(2))


class ShallowCNN(nn.Module):
    """Convolution, ReLU, mean over time and two dense layers: ``cnn3d`` and ``cnn_baseline``."""

    def __init__(self, conv: nn.Module, n_features: int) -> None:
        super().__init__()
        self.conv = conv
        self.hidden = nn.Linear(n_features, 5)
        self.classifier = nn.Linear(5, 2)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        features = self.conv(x).relu_().mean(2).movedim(1, -1).flatten(1)
        return self.classifier(self.hidden(features).sigmoid())


def build(name: str) -> nn.Module:
    """The peer of a jaxeeg network, for 64 channels on the 10x11 grid."""
    if name == "cnn3d":
        return ShallowCNN(nn.Conv3d(1, 20, (1, 3, 3)), 20 * 8 * 9)
    if name == "cnn_baseline":
        return ShallowCNN(nn.Conv2d(1, 5, (17, 64), padding=(8, 0)), 5)
    return DenseNet(temporal=name != "densenet2d")


def load_variables(model: nn.Module, variables: Mapping[str, np.ndarray]) -> None:
    """Copy in Flax variables, flattened with dots (``params.stem.conv.kernel``)."""
    names = {"kernel": "weight", "scale": "weight", "mean": "running_mean", "var": "running_var"}
    state = model.state_dict()
    for path, value in variables.items():
        _, *modules, leaf = path.split(".")
        key = ".".join([*modules, names.get(leaf, leaf)])
        if leaf == "kernel":
            value = np.moveaxis(value, (-1, -2), (0, 1))
            if isinstance(model, ShallowCNN) and state[key].ndim == 4:
                value = value.swapaxes(1, 2)  # Electrodes are this kernel's width, not its depth.
        state[key] = torch.tensor(value.reshape(state[key].shape))
    model.load_state_dict(state)

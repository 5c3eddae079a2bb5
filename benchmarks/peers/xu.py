"""The networks of Xu et al., for 64 channels on the 10x11 grid."""

from typing import Any

import numpy as np
import torch
from torch import nn

from benchmarks.peers.base import Peer


class _Unit(nn.Module):
    """A convolution and a batch norm, in two or three dimensions."""

    def __init__(self, n_norm: int, n_in: int, n_out: int, size: tuple[int, ...]) -> None:
        super().__init__()
        conv: Any = nn.Conv3d if len(size) == 3 else nn.Conv2d
        self.norm = (nn.BatchNorm3d if len(size) == 3 else nn.BatchNorm2d)(n_norm)
        self.conv = conv(n_in, n_out, size, padding=(0, size[-1] // 2, size[-1] // 2)[-len(size) :])


class DenseNet(Peer):
    """(batch, 1, [time,] rows, columns) to logits."""

    def __init__(self, temporal: bool = True) -> None:
        super().__init__()
        self.temporal = temporal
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

    def arrange(self, x: torch.Tensor) -> torch.Tensor:
        """The twin's one time sample serves as the channel axis."""
        return x[:, None] if self.temporal else x

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        x = self.max_pool(self.stem.norm(self.stem.conv(x)).relu_())
        for layers, transition in self.stages:
            for layer in layers:
                x = torch.cat([x, layer.conv(layer.norm(x).relu_())], 1)
            if transition is not None:
                x = self.avg_pool(transition.conv(transition.norm(x).relu_()))
        return self.classifier(self.norm(x).relu_().flatten(2).mean(2))


class _OneLayer(Peer):
    """Convolution, ReLU, mean over time and two dense layers."""

    def __init__(self, conv: nn.Module, n_features: int) -> None:
        super().__init__()
        self.conv = conv
        self.hidden = nn.Linear(n_features, 5)
        self.classifier = nn.Linear(5, 2)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        features = self.conv(x).relu_().mean(2).movedim(1, -1).flatten(1)
        return self.classifier(self.hidden(features).sigmoid())


class CNN3D(_OneLayer):
    def __init__(self) -> None:
        super().__init__(nn.Conv3d(1, 20, (1, 3, 3)), 20 * 8 * 9)


class CNNBaseline(_OneLayer):
    def __init__(self) -> None:
        super().__init__(nn.Conv2d(1, 5, (17, 64), padding=(8, 0)), 5)

    def arrange(self, x: torch.Tensor) -> torch.Tensor:
        return x.transpose(1, 2)[:, None].contiguous()

    def arrange_kernel(self, kernel: np.ndarray) -> np.ndarray:
        """Electrodes are this kernel's width, not its depth."""
        return kernel.swapaxes(1, 2) if kernel.ndim > 2 else kernel

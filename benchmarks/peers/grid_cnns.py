"""The cascade 3D CNN and ADS-3D-CNN. As in the papers, sizes are (rows, columns, time)."""

from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn import functional as F

from benchmarks.peers.base import Peer, flatten


class _ConvNorm(nn.Module):
    def __init__(self, n_in: int, n_out: int, size: tuple[int, int, int], **options: Any) -> None:
        super().__init__()
        self.conv = nn.Conv3d(n_in, n_out, size, **options)
        self.norm = nn.BatchNorm3d(n_out)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.norm(self.conv(x))


class _TimeLast(Peer):
    def arrange_kernel(self, kernel: np.ndarray) -> np.ndarray:
        return np.moveaxis(kernel, 2, -1) if kernel.ndim == 5 else kernel


class _Block(nn.Module):
    def __init__(self, n_in: int, width: int, size: tuple[int, int, int], stride: Any) -> None:
        super().__init__()
        self.transition = _ConvNorm(n_in, width, size, stride=stride)
        self.small0, self.small1, self.large0, self.large1 = (
            _ConvNorm(width, width, kernel, padding="same")
            for kernel in [(2, 2, 3)] * 2 + [(3, 3, 5)] * 2
        )

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        x = self.transition(x).relu_()
        small = self.small1(self.small0(x).relu_()).relu_()
        return torch.cat([small, self.large1(self.large0(x).relu_()).relu_()], 1)


class Cascade3D(_TimeLast):
    """For 400 samples on the 9x9 grid."""

    def __init__(self) -> None:
        super().__init__()
        self.block1 = _Block(1, 16, (3, 3, 5), (2, 2, 4))
        self.block2 = _Block(32, 16, (2, 2, 3), 2)
        self.block3 = _Block(32, 32, (2, 2, 3), 2)
        self.dense1, self.norm1 = nn.Linear(1536, 32), nn.BatchNorm1d(32)
        self.dense2, self.norm2 = nn.Linear(32, 32), nn.BatchNorm1d(32)
        self.classifier = nn.Linear(32, 2)

    def arrange(self, x: torch.Tensor) -> torch.Tensor:
        return x.movedim(1, -1)[:, None].contiguous()

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        x = flatten(self.block3(self.block2(self.block1(x))))
        x = self.norm1(self.dense1(x)).relu_()
        return self.classifier(self.norm2(self.dense2(x)).relu_())


class ADS3D(_TimeLast):
    """For 1001 samples of 64 electrodes, which come in the order of the grid's cells."""

    def __init__(self) -> None:
        super().__init__()
        self.attention = nn.ModuleDict({n: nn.Linear(64, 64) for n in ("query", "key", "value")})
        self.a1 = _ConvNorm(1, 10, (4, 4, 125))
        self.a2 = _ConvNorm(10, 20, (3, 3, 16))
        self.a3 = _ConvNorm(20, 30, (3, 3, 16))
        self.b1 = _ConvNorm(1, 6, (3, 3, 62))
        self.b2 = _ConvNorm(6, 12, (3, 3, 10))
        self.b3 = _ConvNorm(12, 18, (2, 2, 10))
        self.b4 = _ConvNorm(18, 24, (2, 2, 10))
        self.b5 = _ConvNorm(24, 30, (2, 2, 10))
        self.c1 = _ConvNorm(30, 60, (1, 2, 10))
        self.half_off, self.quarter_off = nn.Dropout(0.5), nn.Dropout(0.25)
        self.classifier = nn.Linear(1200, 4)

    def arrange(self, x: torch.Tensor) -> torch.Tensor:
        return x.flatten(2)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        queries, keys, values = (layer(x).transpose(1, 2) for layer in self.attention.values())
        x = F.scaled_dot_product_attention(queries, keys, values).reshape(len(x), 1, 8, 8, -1)
        a, b = self.a1(x), self.b1(x)
        for conv in (self.a2, self.a3):
            a = self.half_off(F.avg_pool3d(F.elu(conv(a)), (1, 1, 4)))
        for conv in (self.b2, self.b3, self.b4, self.b5):
            b = self.quarter_off(F.max_pool3d(F.elu(conv(b)), (1, 1, 2)))
        fused = F.avg_pool3d(F.elu(self.c1(torch.cat([a, b], 3))), (1, 1, 2))
        return self.classifier(flatten(self.half_off(fused)))

"""The ERP networks of Liu et al., for (batch, 64 electrodes, 1, 350 samples)."""

import torch
from torch import nn
from torch.nn import functional as F

from benchmarks.peers.base import Metadata, Peer, flatten

_N_CHANNELS, _N_LOCATIONS = 64, 5


class _Blocks(Peer):
    def __init__(self, widths: list[int], rate: float) -> None:
        super().__init__()
        self.spatial, self.dropout = nn.Conv2d(_N_CHANNELS, widths[0], 1), nn.Dropout(rate)
        self.blocks = []
        for i in range(1, len(widths)):
            conv = nn.Conv2d(widths[i - 1], widths[i], (1, 10 if i < 4 else 6))
            norm = nn.BatchNorm2d(1, eps=1e-3)
            self.add_module(f"conv{i}", conv)
            self.add_module(f"norm{i}", norm)
            self.blocks.append((conv, norm))

    def arrange(self, x: torch.Tensor) -> torch.Tensor:
        return x[:, :, None]

    def features(self, x: torch.Tensor) -> torch.Tensor:
        x = self.spatial(x)
        for conv, norm in self.blocks:
            x = norm(conv(x).transpose(1, 2)).transpose(1, 2)
            x = self.dropout(F.max_pool2d(F.elu(x), (1, 3)))
        return flatten(x)

    def penalty(self) -> torch.Tensor:
        kernels = [self.spatial.weight, *(conv.weight for conv, _ in self.blocks)]
        return 0.001 * torch.stack([k.abs().sum() + k.square().sum() for k in kernels]).sum()


def _side_loss(logits: torch.Tensor, metadata: Metadata) -> torch.Tensor:
    return F.binary_cross_entropy_with_logits(logits, F.one_hot(metadata["label"], 2).float())


class ERPRelative(_Blocks):
    def __init__(self) -> None:
        super().__init__([10, 25, 50, 100, 200], 0.6)
        self.classifier = nn.Linear(200, _N_LOCATIONS)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.classifier(self.features(x))

    def loss(self, outputs: torch.Tensor, metadata: Metadata) -> torch.Tensor:
        return F.cross_entropy(outputs, metadata["relative"]) + self.penalty()


class ERPAttended(_Blocks):
    extra_inputs = ("condition",)

    def __init__(self) -> None:
        super().__init__([10, 25, 50, 100], 0.5)
        self.embedding = nn.Parameter(torch.zeros(_N_LOCATIONS + 1, 800))
        self.classifier = nn.Linear(800, 2)

    def forward(self, x: torch.Tensor, condition: torch.Tensor) -> torch.Tensor:
        return self.classifier(self.features(x) * F.embedding(condition + 1, self.embedding))

    def loss(self, outputs: torch.Tensor, metadata: Metadata) -> torch.Tensor:
        return _side_loss(outputs, metadata) + self.penalty()


class ERPMultitask(_Blocks):
    extra_inputs = ("condition",)

    def __init__(self) -> None:
        super().__init__([15, 30, 60, 120], 0.5)
        self.embedding = nn.Parameter(torch.zeros(_N_LOCATIONS + 1, 200))
        self.hidden, self.classifier = nn.Linear(960, 200), nn.Linear(200, 2)
        self.relative = nn.Linear(960, _N_LOCATIONS)

    def forward(self, x: torch.Tensor, condition: torch.Tensor) -> torch.Tensor:
        x = self.features(x)
        side = self.classifier(self.hidden(x) * F.embedding(condition + 1, self.embedding))
        return torch.hstack([side, self.relative(x)])

    def loss(self, outputs: torch.Tensor, metadata: Metadata) -> torch.Tensor:
        relative = F.cross_entropy(outputs[:, 2:], metadata["relative"])
        return 0.6 * _side_loss(outputs[:, :2], metadata) + 0.4 * relative + self.penalty()

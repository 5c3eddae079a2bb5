"""The four baselines of Zhang et al., for (batch, 1, 28 electrodes, 400 samples)."""

import torch
from torch import nn
from torch.nn import functional as F

from benchmarks.peers.base import Peer, flatten

_N_CHANNELS = 28


class EEGNet(Peer):
    def __init__(self) -> None:
        super().__init__()
        self.temporal = nn.Conv2d(1, 8, (1, 64), padding=(0, 32), bias=False)
        self.spatial = nn.Conv2d(8, 16, (_N_CHANNELS, 1), groups=8, bias=False)
        self.depthwise = nn.Conv2d(16, 16, (1, 16), padding=(0, 8), groups=16, bias=False)
        self.pointwise = nn.Conv2d(16, 16, 1, bias=False)
        self.temporal_norm, self.spatial_norm, self.separable_norm = (
            nn.BatchNorm2d(n, eps=1e-3) for n in (8, 16, 16)
        )
        self.dropout = nn.Dropout(0.25)
        self.classifier = nn.Linear(16 * 12, 2)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        x = self.temporal_norm(self.temporal(x))
        x = self.spatial_norm(F.conv2d(x, self.spatial.weight.renorm(2, 0, 1), groups=8))
        x = self.dropout(F.avg_pool2d(F.elu(x), (1, 4)))
        x = self.separable_norm(self.pointwise(self.depthwise(x)))
        return self.classifier(flatten(self.dropout(F.avg_pool2d(F.elu(x), (1, 8)))))


class ShallowNet(Peer):
    def __init__(self) -> None:
        super().__init__()
        self.temporal = nn.Conv2d(1, 40, (1, 25))
        self.spatial = nn.Conv2d(40, 40, (_N_CHANNELS, 1), bias=False)
        self.norm = nn.BatchNorm2d(40)
        self.dropout = nn.Dropout(0.5)
        self.classifier = nn.Linear(40 * 21, 2)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        power = F.avg_pool2d(self.norm(self.spatial(self.temporal(x))).square(), (1, 75), (1, 15))
        return self.classifier(flatten(self.dropout(power.clamp(min=1e-6).log())))


class DeepNet(Peer):
    def __init__(self) -> None:
        super().__init__()
        self.temporal = nn.Conv2d(1, 25, (1, 5))
        self.spatial = nn.Conv2d(25, 25, (_N_CHANNELS, 1), bias=False)
        self.conv2, self.conv3, self.conv4 = (
            nn.Conv2d(n, 2 * n, (1, 5), bias=False) for n in (25, 50, 100)
        )
        self.norm1, self.norm2, self.norm3, self.norm4 = map(nn.BatchNorm2d, (25, 50, 100, 200))
        self.dropout = nn.Dropout(0.5)
        self.classifier = nn.Linear(200 * 21, 2)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        x = F.max_pool2d(F.elu(self.norm1(self.spatial(self.temporal(x)))), (1, 2))
        later = (self.conv2, self.norm2), (self.conv3, self.norm3), (self.conv4, self.norm4)
        for conv, norm in later:
            x = F.max_pool2d(F.elu(norm(conv(self.dropout(x)))), (1, 2))
        return self.classifier(flatten(x))


class DeepCNN(Peer):
    def __init__(self) -> None:
        super().__init__()
        self.conv1 = nn.Conv1d(_N_CHANNELS, 60, 4, stride=2)
        self.conv2, self.conv3 = nn.Conv1d(60, 40, 3), nn.Conv1d(40, 20, 2)
        self.hidden, self.classifier = nn.Linear(20 * 96, 100), nn.Linear(100, 2)
        self.first_dropout, self.second_dropout = nn.Dropout(0.2), nn.Dropout(0.3)

    def arrange(self, x: torch.Tensor) -> torch.Tensor:
        return x

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        x = F.max_pool1d(self.conv1(x).relu_(), 2)
        x = self.conv3(self.conv2(x).relu_()).relu_()
        x = self.hidden(self.first_dropout(flatten(x))).relu_()
        return self.classifier(self.second_dropout(x))

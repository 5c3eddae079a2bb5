"""TSMNet after Kobler et al., as jaxeeg builds it, for (batch, channels, times) at 128 Hz.

It has the same shortcuts: a band's coefficients are one product, and the logarithm is a polynomial.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import nn

from benchmarks.peers.base import Metadata, Peer

_HOP, _BLOCK = 64, 6
_SHRINKAGE, _FLOOR, _RELATIVE_FLOOR, _L2 = 0.03, 1e-4, 3e-3, 0.02


def _cosine_transform(n_times: int) -> torch.Tensor:
    """The (times, frames, hertz) transform of a piece of at most 2 s, in whole half seconds."""
    padded = np.pad(np.eye(n_times), ((0, 0), (_HOP // 2,) * 2), "reflect", reflect_type="odd")
    times, hertz = np.arange(2 * _HOP)[:, None] + 0.5, np.arange(_HOP) + 0.5
    waves = np.sin(np.pi * times / 2 / _HOP) * np.cos(np.pi / _HOP * (times + _HOP / 2) * hertz)
    return torch.tensor(padded).unfold(1, 2 * _HOP, _HOP) @ torch.tensor(waves)


def _log_series() -> torch.Tensor:
    """The weight of T_i T_j(T_block) in row j and column i."""
    series = np.polynomial.Chebyshev.interpolate(
        lambda x: np.log((x + 1) / 2 + _RELATIVE_FLOOR), 4 * _BLOCK**2
    )
    weights = np.array(series.coef[: _BLOCK**2], np.float64).reshape(_BLOCK, _BLOCK)
    for j in range(_BLOCK - 1, 0, -1):
        weights[j - 1, :0:-1] -= weights[j, 1:]
        weights[j, 1:] *= 2
    return torch.tensor(weights, dtype=torch.float32)


class _SharedNorm(nn.Module):
    running_mean: torch.Tensor
    running_var: torch.Tensor
    n_seen: torch.Tensor

    def __init__(self, n_features: int) -> None:
        super().__init__()
        self.register_buffer("running_mean", torch.zeros(n_features))
        self.register_buffer("running_var", torch.ones(()))
        self.register_buffer("n_seen", torch.zeros(()))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        if not self.training:
            return (x - self.running_mean) * torch.rsqrt(self.running_var + 1e-5)
        mean = x.mean(0)
        x = x - mean
        var = x.square().sum() / len(x)
        with torch.no_grad():
            weight = (len(x) / self.n_seen.add_(len(x))).clamp(min=0.1)
            self.running_mean.lerp_(mean, weight)
            self.running_var.lerp_(var, weight)
        return x * torch.rsqrt(var + 1e-5)


class TSMNet(Peer):
    """``forward`` also takes each window's ``whitening``, if the subjects are aligned."""

    identity: torch.Tensor
    series: torch.Tensor
    upper: torch.Tensor
    lengths: torch.Tensor

    def __init__(
        self,
        n_channels: int = 64,
        n_times: int = 256,
        band_edges: Sequence[int] = (1, 4, 8, 13, 20, 30, 40),
    ) -> None:
        super().__init__()
        size, self.n_bands = min(n_channels, 20), len(band_edges) - 1
        self.piece = min(n_times, 4 * _HOP)
        transform = _cosine_transform(self.piece) * (2 / (n_times * _HOP)) ** 0.5
        for i, (low, high) in enumerate(pairwise(band_edges)):
            self.register_parameter(f"temporal{i}", nn.Parameter(torch.zeros(high - low)))
            self.register_buffer(f"transform{i}", transform[..., low:high].flatten(1).float())
        self.spatial = nn.Parameter(torch.eye(n_channels, size))
        rows, columns = torch.triu_indices(size, size)
        self.register_buffer("identity", torch.eye(size))
        self.register_buffer("series", _log_series())
        self.register_buffer("upper", size * rows + columns)
        self.register_buffer("lengths", torch.where(rows == columns, 1, 2**0.5))
        self.norm = _SharedNorm(self.n_bands * len(rows))
        self.classifier = nn.Linear(self.n_bands * len(rows), 2)

    def arrange(self, x: torch.Tensor) -> torch.Tensor:
        return x

    def forward(self, x: torch.Tensor, whitening: torch.Tensor | None = None) -> torch.Tensor:
        with torch.autocast(x.device.type, enabled=False):  # As in jaxeeg, it is all float32.
            spatial = self.spatial / self.spatial.norm()
            for _ in range(12):
                spatial = torch.addmm(spatial, spatial, spatial.T @ spatial, beta=1.5, alpha=-0.5)
            covariances = [
                self._covariance(
                    x, i, spatial if whitening is None else whitening[:, i, :, :-1] @ spatial
                )
                for i in range(self.n_bands)
            ]
            latent = torch.stack(covariances, 1).flatten(0, 1)
            logs = self._log(latent + _FLOOR * self.identity)
            vectors = logs.flatten(1).index_select(1, self.upper) * self.lengths
            if whitening is not None:
                has_signal = latent.diagonal(0, 1, 2).mean(1) >= _FLOOR
                vectors = vectors * (whitening[:, :, 0, -1].flatten() * has_signal)[:, None]
            return self.classifier(self.norm(vectors.view(len(x), -1)))

    def _covariance(self, x: torch.Tensor, index: int, filters: torch.Tensor) -> torch.Tensor:
        band = (x.view(-1, self.piece) @ getattr(self, f"transform{index}")).view(*x.shape[:2], -1)
        gains = getattr(self, f"temporal{index}").exp()
        ridge = band.square().sum((1, 2), keepdim=True) * (_SHRINKAGE / x.shape[1])
        latent = torch.bmm(filters.mT.expand(len(x), -1, -1), band)
        latent = latent * gains.repeat(band.shape[2] // len(gains))
        return torch.baddbmm(ridge * (filters.mT @ filters), latent, latent.mT)

    def _log(self, matrices: torch.Tensor) -> torch.Tensor:
        norm = matrices.square().sum((1, 2), keepdim=True).sqrt()
        terms = [self.identity.expand_as(matrices), matrices * (2 / norm) - self.identity]
        for _ in range(_BLOCK - 1):
            terms.append(torch.baddbmm(terms[-2], terms[1], terms[-1], beta=-1, alpha=2))
        step = terms.pop()
        first, *others, last, total = torch.tensordot(self.series, torch.stack(terms), 1).unbind()
        total, before = torch.baddbmm(last, step, total, alpha=2), total
        for block in reversed(others):
            total, before = torch.baddbmm(block - before, step, total, alpha=2), total
        return torch.baddbmm(first - before + norm.log() * self.identity, step, total)

    def loss(self, outputs: torch.Tensor, metadata: Metadata) -> torch.Tensor:
        return super().loss(outputs, metadata) + _L2 * self.classifier.weight.square().sum()

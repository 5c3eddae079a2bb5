"""MDFNet, SWIM's CNN and AADNet in PyTorch, with the savings that a careful author would make."""

import numpy as np
import scipy
import torch
from torch import nn
from torch.nn import functional

from benchmarks.peers.base import Metadata, Peer

_BANDS = (1, 4), (4, 7), (8, 13), (14, 29), (30, 47)


def _standardise(x: torch.Tensor) -> torch.Tensor:
    """Each map of (frames, channels, rows, columns) over its cells."""
    return functional.group_norm(x, x.shape[1])


class MDFNet(Peer):
    """Time is folded into the batch, and each map is standardised once, not for every layer.

    As in the authors' code, the bands are taken beforehand, so only jaxeeg is timed on them.
    """

    part_size = 2

    def __init__(self) -> None:
        super().__init__()
        self.stages, width = [], 5
        for i in range(4):
            layers = [nn.Conv2d(width + 5 + 5 * j, 5, 3, padding=1) for j in range(4)]
            for j, layer in enumerate(layers):
                self.add_module(f"stage{i}_layer{j}", layer)
            transition = nn.Conv2d(width + 25, (width + 25) // 2, (3, 1), padding=(1, 0))
            self.add_module(f"stage{i}_transition", transition)
            self.stages.append((layers, transition))
            width = transition.out_channels
        self.fusion = nn.Conv2d(width + 5, 1, 1)
        self.classifier = nn.Linear(110, 2)

    def arrange(self, x: torch.Tensor) -> torch.Tensor:
        """To (batch, bands, time, cells). Each window is mirrored for eight seconds."""
        n_times, margin = x.shape[1], 1024
        impulses = np.pad(np.eye(n_times), ((margin, margin), (0, 0)), "symmetric")
        designs = (scipy.signal.butter(5, band, "band", fs=128, output="sos") for band in _BANDS)
        filters = np.stack([scipy.signal.sosfiltfilt(sos, impulses, 0) for sos in designs])
        return torch.tensor(filters[:, margin:-margin], dtype=x.dtype) @ x.flatten(2)[:, None]

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        n_examples, _, n_times, _ = x.shape

        # From channels-last memory, neither of these copies.
        def as_frames(v: torch.Tensor) -> torch.Tensor:
            return v.transpose(1, 2).reshape(n_examples * n_times, -1, 10, 11)

        def as_series(v: torch.Tensor) -> torch.Tensor:
            return v.reshape(n_examples, n_times, -1, 110).transpose(1, 2)

        x = normed = _standardise(as_frames(x))
        again = _standardise(normed)
        for layers, transition in self.stages:
            x = torch.cat([_standardise(x), again], 1)
            for layer in layers:
                x = torch.cat([x, _standardise(layer(x).relu_())], 1)
            x = as_frames(transition(as_series(x.relu())))
        fused = self.fusion(torch.cat([x, normed], 1)).sigmoid()
        return self.classifier(fused.reshape(n_examples, n_times, -1).mean(1))


class _TimeMask(nn.Dropout):
    """Zeroes one stretch of each window of (batch, channels, 1, time)."""

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        if not self.training:
            return x
        n_times = x.shape[-1]
        shares = torch.rand(2, len(x), 1, 1, 1, device=x.device)
        length = (shares[0] * (n_times + 1)).floor()
        times = (
            torch.arange(n_times, device=x.device) - (shares[1] * (n_times - length + 1)).floor()
        )
        return x * ((times < 0) | (times >= length))


class SWIM(Peer):
    """In training it masks its input and adds the subject's loss, as jaxeeg's step does."""

    extra_inputs = ("subject",)

    def __init__(self) -> None:
        super().__init__()
        self.mask = _TimeMask()
        self.conv = nn.Conv2d(64, 16, (1, 5), padding=(0, 2))
        self.norm = nn.BatchNorm2d(16)
        self.hidden = nn.Linear(16, 64)
        self.classifier = nn.Linear(64, 2)
        self.identity = nn.Linear(64, 16)

    def arrange(self, x: torch.Tensor) -> torch.Tensor:
        return x[:, :, None]

    def forward(self, x: torch.Tensor, subject: torch.Tensor) -> torch.Tensor:
        x = self.mask(x)
        features = self.norm(self.conv(x - x.mean(3, keepdim=True))).relu_().mean((2, 3))
        hidden = self.hidden(features).relu_()
        if not self.mask.training:
            return self.classifier(hidden)
        loss = functional.cross_entropy(self.identity(hidden), subject, reduction="none")
        return torch.column_stack([self.classifier(hidden), 0.05 * loss])

    def loss(self, outputs: torch.Tensor, metadata: Metadata) -> torch.Tensor:
        return super().loss(outputs[:, :2], metadata) + outputs[:, 2:].sum(1).mean()


class AADNet(Peer):
    """Like jaxeeg's, it takes each window once, and leaves out the norm that correlating undoes."""

    def __init__(self) -> None:
        super().__init__()
        self.eeg_norm, self.envelope_norm = nn.BatchNorm2d(64), nn.BatchNorm2d(1)
        self.eeg_pointwise, self.envelope_pointwise = nn.Conv2d(64, 32, 1), nn.Conv2d(1, 1, 1)
        self.eeg_paths = self._paths("eeg", 64, (16, 8, 4, 2), (19, 25, 33, 39), 8)
        self.envelope_paths = self._paths("envelope", 1, (1, 1), (65, 81), 4)
        self.eeg_pooled = nn.Conv2d(64, 8, 1)
        self.dropout = nn.Dropout(0.4)
        self.classifier = nn.Linear(9 * 72, 1, bias=False)

    def _paths(
        self, name: str, n_in: int, widths: tuple[int, ...], sizes: tuple[int, ...], n_out: int
    ) -> list[tuple[nn.Conv2d, nn.Conv2d]]:
        paths = []
        for i, (width, size) in enumerate(zip(widths, sizes, strict=True)):
            temporal = nn.Conv2d(width, n_out, (1, size), padding=(0, size // 2))
            self.add_module(f"{name}_bottleneck{i}", bottleneck := nn.Conv2d(n_in, width, 1))
            self.add_module(f"{name}_temporal{i}", temporal)
            paths.append((bottleneck, temporal))
        return paths

    def arrange(self, x: torch.Tensor) -> torch.Tensor:
        return x[:, :, None]

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        n_examples, n_times = len(x), x.shape[-1]
        eeg = self.eeg_norm(x[:, :-2])
        # All the pointwise convolutions of the EEG are one.
        firsts = [self.eeg_pointwise, *(first for first, _ in self.eeg_paths)]
        weight, bias = (torch.cat([getattr(c, n) for c in firsts]) for n in ("weight", "bias"))
        direct, *narrow = functional.conv2d(eeg, weight, bias).split([32, 16, 8, 4, 2], 1)
        temporal = [second(v) for (_, second), v in zip(self.eeg_paths, narrow, strict=True)]
        pooled = self.eeg_pooled(functional.max_pool2d(eeg, (1, 3), 1, (0, 1)))
        of_eeg = torch.cat([direct, *temporal, pooled], 1).relu_()[:, :, 0]

        speech = functional.layer_norm(x[:, -2:].reshape(-1, 1, 1, n_times), (n_times,), eps=1e-30)
        speech = self.envelope_norm(speech)
        temporal = [second(first(speech)) for first, second in self.envelope_paths]
        of_speech = torch.cat([self.envelope_pointwise(speech), *temporal], 1).relu_()

        a, b = (
            functional.layer_norm(v, (n_times,), eps=1e-6)
            for v in (of_speech.reshape(n_examples, -1, n_times), of_eeg)
        )
        r = (a @ b.mT / n_times).reshape(n_examples, 2, -1)
        logits = self.classifier(r * self.dropout(torch.ones_like(r[:, :1])))[..., 0]
        means = self.classifier(r)[..., 0] / self.classifier.weight.abs().sum()
        return torch.hstack([logits, means.detach()])

    def loss(self, outputs: torch.Tensor, metadata: Metadata) -> torch.Tensor:
        return super().loss(outputs[:, :2], metadata)

"""How a peer takes jaxeeg's input and weights. Its submodules are named as jaxeeg's are."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import nn

_LEAVES = {"kernel": "weight", "scale": "weight", "mean": "running_mean", "var": "running_var"}

Metadata = Mapping[str, torch.Tensor]


class Peer(nn.Module):
    """``forward`` takes the input and the metadata that it ``reads``.

    Attributes:
        part_size: On a CPU, a batch is taken so many examples at a time, where that is faster.
            The examples must be independent, since their gradients are summed.
    """

    extra_inputs: tuple[str, ...] = ()
    part_size: int | None = None

    def batches(self, x: torch.Tensor, metadata: Metadata) -> list[tuple[torch.Tensor, Metadata]]:
        return [(self.arrange(x), metadata)]

    def transform(self, x: torch.Tensor, downsample: int) -> torch.Tensor:
        """What is done to a batch within each step, before the network sees it."""
        return x

    def loss(self, outputs: torch.Tensor, metadata: Metadata) -> torch.Tensor:
        return nn.functional.cross_entropy(outputs, metadata["label"])

    def arrange(self, x: torch.Tensor) -> torch.Tensor:
        """From (batch, time, rows, columns), or with no grid (batch, channels, time). Not timed."""
        return x[:, None]

    def arrange_kernel(self, kernel: np.ndarray) -> np.ndarray:
        """From (out, in, ...) with the other axes in jaxeeg's order. A reshape follows."""
        return kernel

    def load_variables(self, variables: Mapping[str, np.ndarray]) -> None:
        """Copy in Flax variables, flattened with dots (``params.stem.conv.kernel``)."""
        state = self.state_dict()
        for path, value in variables.items():
            _, *modules, leaf = path.split(".")
            key = ".".join([*modules, _LEAVES.get(leaf, leaf)])
            if leaf == "kernel":
                value = self.arrange_kernel(np.moveaxis(value, (-1, -2), (0, 1)))
            state[key] = torch.tensor(value.reshape(state[key].shape))
        self.load_state_dict(state)


def device_beside(platform: str) -> torch.device:
    """The GPU that JAX runs on, if PyTorch can use it. It can't share a TPU with JAX."""
    return torch.device("cuda" if platform == "gpu" and torch.cuda.is_available() else "cpu")


def flatten(x: torch.Tensor) -> torch.Tensor:
    """(batch, channels, ..., time) in jaxeeg's order: by time, cell and channel."""
    return x.transpose(1, -1).flatten(1)

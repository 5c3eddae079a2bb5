"""The peer of `benchmarks.sweep`: a PyTorch loop over folds. It never loads JAX."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
import tyro
from torch.nn.functional import cross_entropy
from torch.utils.data import BatchSampler, DataLoader, RandomSampler, TensorDataset

from benchmarks.peers.base import Peer, device_beside
from benchmarks.peers.registry import PEERS

Examples = tuple[torch.Tensor, torch.Tensor]
Forward = Callable[[torch.Tensor], torch.Tensor]


def _forward(network: Peer, mode: str, device: torch.device) -> Forward:
    """The network on the device, laid out and compiled as ``mode`` says."""
    is_3d = any(weights.ndim == 5 for weights in network.parameters())
    layout: Any = torch.channels_last_3d if is_3d else torch.channels_last
    to = {"memory_format": layout} if "channels_last" in mode else {}
    network.to(device, **to)
    run = torch.compile(network) if "compile" in mode else network
    return lambda x: run(x.to(device, **to))


def _loader(examples: Examples, size: int, shuffle: bool, mode: str) -> DataLoader:
    """A plain loop collates single examples. A tuned one takes each batch by one index."""
    data = TensorDataset(*examples)
    if mode == "eager":
        return DataLoader(data, size, shuffle)
    order = RandomSampler(data) if shuffle else range(len(data))
    return DataLoader(data, None, sampler=BatchSampler(order, size, drop_last=False))


def _fit(
    network: Peer,
    parts: list[Examples],
    recipe: dict[str, Any],
    best: Path,
    mode: str,
    device: torch.device,
) -> Callable[[], float]:
    """Leaves ``network`` at its best epoch, and returns the call that gives its test accuracy."""
    forward = _forward(network, mode, device)
    train, validation, test = (
        _loader((network.arrange(x), label), recipe["batch_size"], i == 0, mode)
        for i, (x, label) in enumerate(parts)
    )

    @torch.no_grad()
    def outputs(loader: DataLoader) -> Examples:
        network.eval()
        logits, labels = zip(*((forward(x).cpu(), label) for x, label in loader), strict=True)
        return torch.cat(logits), torch.cat(labels)

    def accuracy() -> float:
        logits, labels = outputs(test)
        return (logits.argmax(1) == labels).float().mean().item()

    optimiser = torch.optim.AdamW(
        network.parameters(), recipe["learning_rate"], weight_decay=recipe["weight_decay"]
    )
    lowest = np.inf
    for epoch in range(recipe["epochs"]):
        network.train(epoch == 0 or not recipe["freeze_statistics"])
        for x, label in train:
            optimiser.zero_grad()
            cross_entropy(forward(x), label.to(device)).backward()
            optimiser.step()
        if (loss := cross_entropy(*outputs(validation)).item()) < lowest:
            lowest = loss
            torch.save(network.state_dict(), best)
    network.load_state_dict(torch.load(best))
    return accuracy


def _inflate(twin: Peer, network: Peer) -> None:
    state = twin.state_dict()
    for name, weights in network.state_dict().items():
        if weights.ndim == 5:
            state[name] = state[name][:, :, None].expand_as(weights) / weights.shape[2]
    network.load_state_dict(state)


def main(model: str, case: Path, out: Path, platform: str, mode: str, share: str, /) -> None:
    """Fit every Nth fold, starting from fold I, where ``share`` is ``I/N``."""
    torch.manual_seed(0)
    saved, device = np.load(case), device_beside(platform)
    x, labels = torch.tensor(saved["x"]), torch.tensor(saved["label"]).long()
    recipe, (index, count) = json.loads(str(saved["recipe"])), map(int, share.split("/"))
    first = {"epochs": recipe["pretrain_epochs"], "batch_size": recipe["pretrain_batch_size"]}
    for i, fold in list(enumerate(json.loads(str(saved["folds"]))))[index::count]:
        network, parts = PEERS[model](), [(x[rows], labels[rows]) for rows in fold]
        if model == "densenet3d" and first["epochs"]:
            twin = PEERS["densenet2d"]()
            samples = [
                (v.flatten(0, 1)[:, None], y.repeat_interleave(v.shape[1])) for v, y in parts
            ]
            _fit(twin, samples, recipe | first, out / f"twin{i}.pt", mode, device)
            _inflate(twin, network)
        accuracy = _fit(network, parts, recipe, out / f"best{i}.pt", mode, device)
        np.save(out / f"accuracy{i}.npy", accuracy())


if __name__ == "__main__":
    tyro.cli(main)

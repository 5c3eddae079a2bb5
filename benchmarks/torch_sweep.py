"""The peer of `benchmarks.sweep`: a plain PyTorch loop over folds. It never loads JAX."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import torch
import tyro
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.peers.base import Peer, device_beside
from benchmarks.peers.registry import PEERS


def _evaluate(network: Peer, loader: DataLoader, device: torch.device) -> tuple[float, float]:
    """The loss and the accuracy."""
    with torch.no_grad():
        pairs = [(network.eval()(x.to(device)).cpu(), label) for x, label in loader]
    logits, labels = map(torch.cat, zip(*pairs, strict=True))
    return cross_entropy(logits, labels).item(), (logits.argmax(1) == labels).float().mean().item()


def _fit(
    network: Peer,
    parts: list[tuple[torch.Tensor, torch.Tensor]],
    recipe: dict[str, Any],
    best: Path,
    device: torch.device,
) -> list[DataLoader]:
    """Leaves ``network`` at its best epoch, and returns each part's loader."""
    loaders = [
        DataLoader(TensorDataset(network.arrange(x), label), recipe["batch_size"], shuffle=i == 0)
        for i, (x, label) in enumerate(parts)
    ]
    optimiser = torch.optim.AdamW(
        network.parameters(), recipe["learning_rate"], weight_decay=recipe["weight_decay"]
    )
    lowest = np.inf
    for epoch in range(recipe["epochs"]):
        network.train(epoch == 0 or not recipe["freeze_statistics"])
        for x, label in loaders[0]:
            optimiser.zero_grad()
            cross_entropy(network(x.to(device)), label.to(device)).backward()
            optimiser.step()
        if (loss := _evaluate(network, loaders[1], device)[0]) < lowest:
            lowest = loss
            torch.save(network.state_dict(), best)
    network.load_state_dict(torch.load(best))
    return loaders


def _inflate(twin: Peer, network: Peer) -> None:
    state = twin.state_dict()
    for name, weights in network.state_dict().items():
        if weights.ndim == 5:
            state[name] = state[name][:, :, None].expand_as(weights) / weights.shape[2]
    network.load_state_dict(state)


def main(model: str, folder: Path, platform: str, /) -> None:
    torch.manual_seed(0)
    saved, device, accuracies = np.load(folder / "case.npz"), device_beside(platform), []
    x, labels = torch.tensor(saved["x"]), torch.tensor(saved["label"]).long()
    recipe = json.loads(str(saved["recipe"]))
    first = {"epochs": recipe["pretrain_epochs"], "batch_size": recipe["pretrain_batch_size"]}
    for i, fold in enumerate(json.loads(str(saved["folds"]))):
        network, parts = PEERS[model]().to(device), [(x[rows], labels[rows]) for rows in fold]
        if model == "densenet3d" and first["epochs"]:
            twin = PEERS["densenet2d"]().to(device)
            samples = [
                (v.flatten(0, 1)[:, None], y.repeat_interleave(v.shape[1])) for v, y in parts
            ]
            _fit(twin, samples, recipe | first, folder / f"twin{i}.pt", device)
            _inflate(twin, network)
        *_, test = _fit(network, parts, recipe, folder / f"best{i}.pt", device)
        accuracies.append(_evaluate(network, test, device)[1])
    np.save(folder / "torch_accuracies.npy", accuracies)


if __name__ == "__main__":
    tyro.cli(main)

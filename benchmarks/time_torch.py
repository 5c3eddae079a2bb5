"""One timing of PyTorch on the CPU, started by `benchmarks.throughput`. It never loads JAX."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
import tyro

from benchmarks.peers.registry import PEERS
from benchmarks.timing import report_speed


def main(model: str, case: Path, seconds: float, mode: str, /) -> None:
    """``mode`` is ``eager``, or any of ``channels_last`` and ``compile`` joined by ``+``."""
    saved = dict(np.load(case))
    network: Any = PEERS[model]()
    network.load_variables({name: value for name, value in saved.items() if "." in name})
    x, y = network.arrange(torch.tensor(saved["x"])), torch.tensor(saved["y"]).long()
    if "channels_last" in mode:
        is_3d = any(weights.ndim == 5 for weights in network.parameters())
        layout = torch.channels_last_3d if is_3d else torch.channels_last
        network = network.to(memory_format=layout)
        x = x.contiguous(memory_format=layout) if x.ndim > 3 else x

    batch_statistics = bool(saved["batch_statistics"])
    with torch.no_grad():
        _check("logits", network.eval()(x).numpy(), saved["logits"])
        _set_mode(network, batch_statistics, dropout=False)
        _check("training logits", network(x).numpy(), saved["training_logits"])
    _set_mode(network, batch_statistics, dropout=True)
    optimiser = torch.optim.AdamW(
        network.parameters(),
        float(saved["learning_rate"]),
        weight_decay=float(saved["weight_decay"]),
    )
    forward = torch.compile(network) if "compile" in mode else network

    def step() -> float:
        optimiser.zero_grad()
        loss = torch.nn.functional.cross_entropy(forward(x), y)
        loss.backward()
        optimiser.step()
        return loss.item()

    step()
    report_speed(step, len(x), seconds)


def _set_mode(network: torch.nn.Module, batch_statistics: bool, dropout: bool) -> None:
    for module in network.modules():
        module.training = dropout if isinstance(module, torch.nn.Dropout) else batch_statistics


def _check(what: str, theirs: Any, ours: np.ndarray) -> None:
    if not (error := np.abs(theirs - ours).max()) < 1e-4:
        raise SystemExit(f"PyTorch and jaxeeg differ in their {what} by {error:.1e}")


if __name__ == "__main__":
    tyro.cli(main)

"""One timing of PyTorch on the CPU, started by `benchmarks.throughput`. It never loads JAX."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
import tyro

from benchmarks.peers.base import Facts
from benchmarks.peers.registry import PEERS
from benchmarks.timing import check_same, report_speed


def main(model: str, case: Path, seconds: float, mode: str, /) -> None:
    """``mode`` is ``eager``, or any of ``channels_last`` and ``compile`` joined by ``+``."""
    saved = dict(np.load(case))
    network: Any = PEERS[model]()
    collections = "params.", "batch_stats."
    network.load_variables({n: value for n, value in saved.items() if n.startswith(collections)})
    facts = {
        name.removeprefix("facts."): torch.tensor(v.astype(np.int64) if v.dtype.kind == "i" else v)
        for name, v in saved.items()
        if name.startswith("facts.")
    }
    is_3d = any(weights.ndim == 5 for weights in network.parameters())
    layout = torch.channels_last_3d if is_3d else torch.channels_last
    if "channels_last" in mode:
        network = network.to(memory_format=layout)

    def laid_out(x: torch.Tensor) -> torch.Tensor:
        return x.contiguous(memory_format=layout) if "channels_last" in mode and x.ndim > 3 else x

    def run(forward: Any, x: torch.Tensor, facts: Facts) -> torch.Tensor:
        x = laid_out(network.transform(x, int(saved["downsample"])))
        return forward(x, *(facts[name] for name in network.reads))

    batches = [(laid_out(x), own) for x, own in network.batches(torch.tensor(saved["x"]), facts)]
    batch_statistics = bool(saved["batch_statistics"])
    with torch.no_grad():
        outputs = torch.cat([run(network.eval(), *batch) for batch in batches])
        check_same("outputs", outputs.numpy(), saved["outputs"])
        check_same("loss", network.loss(outputs, facts).item(), saved["loss"])
        _set_mode(network, batch_statistics, dropout=False)
        outputs = torch.cat([run(network, *batch) for batch in batches])
        check_same("outputs in training", outputs.numpy(), saved["training_outputs"])
    _set_mode(network, batch_statistics, dropout=True)
    optimiser = torch.optim.AdamW(
        network.parameters(),
        float(saved["learning_rate"]),
        weight_decay=float(saved["weight_decay"]),
    )
    forward = torch.compile(network) if "compile" in mode else network

    def step() -> float:
        for x, own in batches:
            optimiser.zero_grad()
            loss = network.loss(run(forward, x, own), own)
            loss.backward()
            optimiser.step()
        return loss.item()

    step()
    report_speed(step, len(saved["x"]), seconds)


def _set_mode(network: torch.nn.Module, batch_statistics: bool, dropout: bool) -> None:
    for module in network.modules():
        module.training = dropout if isinstance(module, torch.nn.Dropout) else batch_statistics


if __name__ == "__main__":
    tyro.cli(main)

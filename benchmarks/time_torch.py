"""One timing of PyTorch on the CPU, started by `benchmarks.throughput`. It never loads JAX."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
import tyro

from benchmarks import torch_models
from benchmarks.timing import report_speed


def main(model: str, case: Path, seconds: float, mode: str, /) -> None:
    """``mode`` is ``eager``, or any of ``channels_last`` and ``compile`` joined by ``+``."""
    saved = dict(np.load(case))
    network: Any = torch_models.build(model)
    torch_models.load_variables(network, {k: v for k, v in saved.items() if "." in k})
    x, y = torch.tensor(saved["x"]), torch.tensor(saved["y"]).long()
    if model != "densenet2d":  # Its one time sample serves as the channel axis.
        x = x[:, None]
    if "channels_last" in mode:
        layout = torch.channels_last_3d if x.ndim == 5 else torch.channels_last
        network, x = network.to(memory_format=layout), x.contiguous(memory_format=layout)
    with torch.no_grad():
        _check("logits", network.eval()(x).numpy(), saved["logits"])

    network.train(bool(saved["batch_statistics"]))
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

    _check("training loss", step(), saved["loss"])
    report_speed(step, len(x), seconds)


def _check(what: str, theirs: Any, ours: np.ndarray) -> None:
    if not (error := np.abs(theirs - ours).max()) < 1e-4:
        raise SystemExit(f"PyTorch and jaxeeg differ in their {what} by {error:.1e}")


if __name__ == "__main__":
    tyro.cli(main)

"""PyTorch as a contender in `benchmarks.contest`. It never loads JAX."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import tyro

from benchmarks.peers.base import Metadata, device_beside
from benchmarks.peers.registry import PEERS
from benchmarks.timing import check_same, peak_mb, serve


class _Case:
    """What `benchmarks.time_jaxeeg` saved, in PyTorch."""

    def __init__(self, model: str, saved: dict[str, np.ndarray], mode: str) -> None:
        self._saved, self._mode = saved, mode
        self.device = device_beside(str(saved["platform"]))
        network: Any = PEERS[model]()
        network.load_variables(
            {n: value for n, value in saved.items() if n.startswith(("params.", "batch_stats."))}
        )
        is_3d = any(weights.ndim == 5 for weights in network.parameters())
        self._layout = torch.channels_last_3d if is_3d else torch.channels_last
        if "channels_last" in mode:
            network = network.to(memory_format=self._layout)
        self._network = network.to(self.device)
        self._forward = torch.compile(network) if "compile" in mode else network
        self._metadata = {
            name.removeprefix("facts."): torch.tensor(
                v.astype(np.int64) if v.dtype.kind == "i" else v, device=self.device
            )
            for name, v in saved.items()
            if name.startswith("facts.")
        }
        batches = network.batches(torch.tensor(saved["x"]), self._metadata)
        self._batches = [(self._laid_out(x), own) for x, own in batches]
        self._autocast = partial(
            torch.autocast, self.device.type, torch.bfloat16, str(saved["precision"]) == "bfloat16"
        )

    def _laid_out(self, x: torch.Tensor) -> torch.Tensor:
        is_last = "channels_last" in self._mode and x.ndim > 3
        return x.contiguous(memory_format=self._layout) if is_last else x

    def _run(self, forward: Any, x: torch.Tensor, metadata: Metadata) -> torch.Tensor:
        x = self._laid_out(self._network.transform(x, int(self._saved["downsample"])))
        return forward(x.to(self.device), *(metadata[name] for name in self._network.extra_inputs))

    def _parts(self, x: torch.Tensor, metadata: Metadata) -> list[tuple[torch.Tensor, Metadata]]:
        """A batch as the peer's `Peer.part_size` divides it."""
        size = self._network.part_size
        if size is None or self.device.type != "cpu":
            return [(x, metadata)]
        parts = (slice(first, first + size) for first in range(0, len(x), size))
        return [(x[part], {name: v[part] for name, v in metadata.items()}) for part in parts]

    @torch.no_grad()
    def _check(self, name: str) -> torch.Tensor:
        parts = [part for batch in self._batches for part in self._parts(*batch)]
        outputs = torch.cat([self._run(self._network, *part) for part in parts])
        self._check_same(name, outputs.cpu().numpy())
        return outputs

    def _check_same(self, name: str, values: Any) -> None:
        tolerance = float(self._saved["tolerance"])
        check_same(name.replace("_", " "), values, self._saved[name], tolerance)

    def _set_mode(self, dropout: bool) -> None:
        batch_statistics = bool(self._saved["batch_statistics"])
        for module in self._network.modules():
            module.training = dropout if isinstance(module, torch.nn.Dropout) else batch_statistics

    def predicting(self) -> Callable[[], Any]:
        self._network.eval()
        self._check_same("loss", self._network.loss(self._check("outputs"), self._metadata).item())
        parts = [part for batch in self._batches for part in self._parts(*batch)]

        def step() -> Any:
            with torch.inference_mode(), self._autocast():
                return [self._run(self._forward, *part).cpu() for part in parts]

        return step

    def training(self) -> Callable[[], Any]:
        self.predicting()
        self._set_mode(dropout=False)
        self._check("training_outputs")
        self._set_mode(dropout=True)
        adam = torch.optim.Adam if self._saved["coupled_decay"] else torch.optim.AdamW
        optimiser = adam(
            self._network.parameters(),
            float(self._saved["learning_rate"]),
            weight_decay=float(self._saved["weight_decay"]),
        )
        # As in jaxeeg, training data lies on the device. Series for pyts can't.
        batches = [(x.to(self.device) if x.ndim > 2 else x, own) for x, own in self._batches]

        def step() -> float:
            for x, own in batches:
                optimiser.zero_grad()
                for part, of_part in self._parts(x, own):
                    with self._autocast():
                        loss = self._network.loss(self._run(self._forward, part, of_part), of_part)
                    (loss if part is x else loss * (len(part) / len(x))).backward()
                optimiser.step()
            return loss.item()

        return step


def main(model: str, case: Path, task: str, mode: str, /) -> None:
    """``mode`` is ``eager``, or any of ``channels_last`` and ``compile`` joined by ``+``."""
    saved = dict(np.load(case))
    peer = _Case(model, saved, mode)
    step = peer.training() if task == "train" else peer.predicting()
    step()
    if peer.device.type == "cpu":
        serve(step, len(saved["x"]), peak_mb, device="cpu")
    else:
        name = torch.cuda.get_device_name()
        serve(step, len(saved["x"]), lambda: torch.cuda.max_memory_allocated() / 1e6, device=name)


if __name__ == "__main__":
    tyro.cli(main)

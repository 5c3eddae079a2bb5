"""Weights that the PyTorch code of Xu et al. saved (xuxiran/ASAD_DenseNet), in our layout."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jaxeeg.errors import InputError

_MODULES = {
    r"feature\.0": "stem/conv",
    r"feature\.1": "stem/norm",
    r"feature\.DenseBlosk_(\d)\.net\.(\d)\.0": r"block\1/layer\2/norm",
    r"feature\.DenseBlosk_(\d)\.net\.(\d)\.2": r"block\1/layer\2/conv",
    r"feature\.transition_block_(\d)\.0": r"transition\1/norm",
    r"feature\.transition_block_(\d)\.2": r"transition\1/conv",
    r"feature\.BN": "norm",
    "linear|fc2": "classifier",
    "conv1|conv_layer": "conv",
    "fc1": "hidden",
}
_ADVICE = "Give a state_dict of the authors' DenseNet_3D, CNN or CNN_baseline."


def read_state(path: Path) -> dict[str, np.ndarray]:
    """The arrays of a saved PyTorch ``state_dict``, or of an ``.npz`` file. No code is run."""
    if not path.is_file():
        raise InputError(f"{path} does not exist.")
    try:
        state = dict(np.load(path)) if path.suffix == ".npz" else _torch_state(path)
    except ImportError as error:
        raise InputError(
            f"Reading {path} needs PyTorch, of any build: pip install torch"
        ) from error
    except Exception as error:  # The parsers raise many types on bad bytes.
        raise InputError(
            f"{path} is not a file of weights alone ({type(error).__name__}). A whole pickled "
            f"model is never loaded, since it could run code. {_ADVICE}"
        ) from error
    return {name.removeprefix("module."): value for name, value in state.items()}


def _torch_state(path: Path) -> dict[str, np.ndarray]:
    import torch

    saved = torch.load(path, "cpu", weights_only=True)
    state = saved.get("state_dict", saved.get("model_state_dict", saved))
    return {name: tensor.detach().double().numpy() for name, tensor in state.items()}


def model_of(state: Mapping[str, np.ndarray], source: str) -> str:
    n_axes = [
        np.ndim(state.get(f"{name}.weight", 0)) for name in ("feature.0", "conv1", "conv_layer")
    ]
    if n_axes[0] == 4:
        raise InputError(f"{source} holds the 2D twin, which only starts DenseNet-3D. {_ADVICE}")
    if not any(n_axes):
        raise InputError(
            f"{source} has other layers, such as {', '.join(list(state)[:3])}. {_ADVICE}"
        )
    return "densenet3d" if n_axes[0] else "cnn3d" if 5 in n_axes else "cnn_baseline"


def converted(model: str, state: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The weights in our layout, by paths such as ``params/stem/conv/kernel``."""
    return {
        _path(name): _layout(model, name, value)
        for name, value in state.items()
        if not name.endswith("num_batches_tracked")
    }


def _path(name: str) -> str:
    theirs, _, leaf = name.rpartition(".")
    found = (match.expand(to) for p, to in _MODULES.items() if (match := re.fullmatch(p, theirs)))
    module = next(found, theirs)
    if leaf.startswith("running_"):
        return f"batch_stats/{module}/{leaf.removeprefix('running_')}"
    weight = "scale" if module.endswith("norm") else "kernel"
    return f"params/{module}/{weight if leaf == 'weight' else leaf}"


def _layout(model: str, name: str, value: np.ndarray) -> np.ndarray:
    if value.ndim < 2:
        return value
    if model == "cnn_baseline" and value.ndim == 4:
        return value.transpose(2, 1, 3, 0)[:, None]
    if model == "cnn3d" and name == "fc1.weight" and value.shape == (5, 20 * 8 * 9):
        return value.reshape(5, 20, 8, 9).transpose(2, 3, 1, 0).reshape(-1, 5)
    value = np.moveaxis(value, (0, 1), (-1, -2))
    return value[None] if value.ndim == 4 else value

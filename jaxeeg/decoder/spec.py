"""``decoder.json``: all that a model needs to predict, besides its weights."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from jaxeeg.errors import InputError
from jaxeeg.files import write_json
from jaxeeg.models.registry import Context
from jaxeeg.signal.cap import Cap
from jaxeeg.signal.preparation import Preparation

FORMAT_VERSION = 1
FILE_NAME = "decoder.json"
_LAYERS = ("precision", "bottleneck", "cnn3d_kernel", "downsample", "filter_norm")


@dataclass(frozen=True)
class DecoderSpec:
    """A model by its name, and what it was built for.

    Attributes:
        names: The data's metadata, with the names of their values.
        centred: A window belongs around its event, not after it.
        own_module: The model is a user's Flax module, whose code is not stored.
        aligned: It takes signals that are whitened for their subject.
    """

    model: str
    context: Context
    window_s: float
    names: Mapping[str, tuple[str, ...]]
    score_range: tuple[float, float] | None = None
    centred: bool = False
    simulated: bool = False
    own_module: bool = False
    aligned: bool = False

    def write(self, folder: Path) -> None:
        cap, preparation = self.context.cap, asdict(self.context.preparation)
        content = {
            "format_version": FORMAT_VERSION,
            "model": self.model,
            "own_module": self.own_module,
            "simulated": self.simulated,
            "aligned": self.aligned,
            "sfreq": preparation.pop("sfreq"),
            "window_s": self.window_s,
            "centred": self.centred,
            "classes": self.names.get("label", ()),
            "relative_classes": self.names.get("relative", ()),
            "conditions": self.names.get("condition", ()),
            "score_range": self.score_range,
            "preparation": preparation,
            "layers": {name: getattr(self.context, name) for name in _LAYERS},
            "ch_names": cap.names,
            "positions": cap.points,
            "grid": self.context.cells,
        }
        write_json(folder / FILE_NAME, content, indent=2)


def read_spec(folder: Path) -> DecoderSpec:
    path = folder / FILE_NAME
    try:
        stored = json.loads(path.read_text(encoding="utf-8-sig"))
        if (version := stored["format_version"]) <= FORMAT_VERSION:
            return _parse(_frozen(stored))
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged ({error!r}). Copy the decoder again.") from error
    raise InputError(
        f"{path} has format version {version}, and this jaxeeg reads up to {FORMAT_VERSION}. "
        "Upgrade jaxeeg."
    )


def _parse(stored: dict[str, Any]) -> DecoderSpec:
    entries = {"label": "classes", "relative": "relative_classes", "condition": "conditions"}
    names = {key: stored[entry] for key, entry in entries.items() if stored[entry]}
    context = Context(
        Cap(stored["ch_names"], stored["positions"], is_standard=False),
        Preparation(stored["sfreq"], **stored["preparation"]),
        n_classes=len(stored["classes"]) or 1,
        n_relative=len(stored["relative_classes"]),
        n_conditions=len(stored["conditions"]),
        cells=stored["grid"],
        **{name: stored["layers"][name] for name in _LAYERS},
    )
    rest = (
        stored[name] for name in ("score_range", "centred", "simulated", "own_module", "aligned")
    )
    return DecoderSpec(str(stored["model"]), context, float(stored["window_s"]), names, *rest)


def _frozen(content: Any) -> Any:
    if isinstance(content, dict):
        return {name: _frozen(value) for name, value in content.items()}
    return tuple(map(_frozen, content)) if isinstance(content, list) else content

"""``decoder.json``: all that a model needs to predict, besides its weights."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from jaxeeg.errors import InputError
from jaxeeg.files import write_json
from jaxeeg.models.choice import ModelChoice
from jaxeeg.models.registry import MODELS, SHORTHANDS, Context
from jaxeeg.signal.cap import Cap
from jaxeeg.signal.preparation import Preparation

FORMAT_VERSION = 1
FILE_NAME = "decoder.json"


@dataclass(frozen=True, kw_only=True)
class DecoderSpec:
    """A model by its name, and the data that it was built for.

    Attributes:
        names: The names of the classes, relative classes and conditions, by their metadata key.
        layers: The model's fields, as `layers_of` gives them.
        centred: A window belongs around its event, not after it.
        is_users: The model is a user's Flax module, whose code is not stored.
        aligned: The model takes signals that are whitened for their subject.
    """

    model: str
    context: Context
    window_s: float
    names: Mapping[str, tuple[str, ...]]
    layers: Mapping[str, Any] = field(default_factory=dict)
    centred: bool = False
    simulated: bool = False
    is_users: bool = False
    aligned: bool = False

    def choice(self, source: str) -> ModelChoice:
        """The registry's model with the stored fields. Any that is not stored has its default."""
        if self.model not in MODELS:
            raise InputError(f"{source} holds an unknown model, {self.model!r}. Upgrade jaxeeg.")
        choice = ModelChoice(self.model).with_shorthands(self.layers)
        fields = {key: value for key, value in self.layers.items() if key not in SHORTHANDS}
        if unknown := sorted(fields.keys() - choice.settable.keys()):
            raise InputError(
                f"{source} gives {self.model} an unknown field, {unknown[0]!r}. Upgrade jaxeeg."
            )
        return choice.with_fields(fields)

    def write(self, folder: Path) -> None:
        cap, preparation = self.context.cap, asdict(self.context.preparation)
        content = {
            "format_version": FORMAT_VERSION,
            "model": self.model,
            "own_module": self.is_users,
            "simulated": self.simulated,
            "aligned": self.aligned,
            "sfreq": preparation.pop("sfreq"),
            "window_s": self.window_s,
            "centred": self.centred,
            "classes": self.names.get("label", ()),
            "relative_classes": self.names.get("relative", ()),
            "conditions": self.names.get("condition", ()),
            "score_range": self.context.score_range,
            "preparation": preparation,
            "layers": {"precision": self.context.precision, **self.layers},
            "ch_names": cap.names,
            "positions": cap.points,
            "grid": self.context.cells,
        }
        write_json(folder / FILE_NAME, content, indent=2)


def layers_of(choice: ModelChoice) -> dict[str, Any]:
    """A model's fields as they are stored: every shorthand under its flag's name, and the rest."""
    fields = choice.stored_fields
    flags = {
        flag: fields.pop(field, default) if model in (None, choice.source) else default
        for flag, (field, default, model) in SHORTHANDS.items()
    }
    return flags | fields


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
    layers = dict(stored.get("layers", {}))
    context = Context(
        cap=Cap(stored["ch_names"], stored["positions"], is_standard=False),
        preparation=Preparation(stored["sfreq"], **stored["preparation"]),
        n_classes=len(stored["classes"]) or 1,
        precision=layers.pop("precision", "float32"),
        cells=stored["grid"],
        n_relative=len(stored["relative_classes"]),
        n_conditions=len(stored["conditions"]),
        score_range=stored["score_range"],
    )
    return DecoderSpec(
        model=str(stored["model"]),
        context=context,
        window_s=float(stored["window_s"]),
        names=names,
        layers=layers,
        is_users=stored["own_module"],
        **{name: stored[name] for name in ("centred", "simulated", "aligned")},
    )


def _frozen(content: Any) -> Any:
    if isinstance(content, dict):
        return {name: _frozen(value) for name, value in content.items()}
    return tuple(map(_frozen, content)) if isinstance(content, list) else content

"""The marks on one model's result, where its fit has met something of what it is tested on."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxeeg.evaluation.plan import Fold

SHARES_AUDIO = "shares audio"
SEEN = "seen in training"
MEANINGS = {
    SHARES_AUDIO: "tested on speech that also occurs in training, so a model can learn the speech "
    "itself",
    SEEN: "tested on recordings that the decoder it starts from was trained on",
}


def marks_in(folds: Sequence[Fold]) -> list[dict[str, str]]:
    """The entry ``marks`` of ``run.json``: each mark that some fold of a model and split has."""
    found = dict.fromkeys((mark, fold.model, fold.split) for fold in folds for mark in fold.marks)
    return [dict(zip(("mark", "model", "split"), entry, strict=True)) for entry in found]


def marks_on(header: Mapping[str, Any], model: str, split: str) -> list[str]:
    """The marks of a model, or of its ensemble, in the run with this ``run.json``."""
    own = model.partition("-")[0], split
    return [e["mark"] for e in header.get("marks", ()) if (e["model"], e["split"]) == own]


def notices(header: Mapping[str, Any]) -> Iterator[str]:
    """What each mark of a run means, and what to do about it."""
    models: dict[tuple[str, str], list[str]] = {}
    for entry in header.get("marks", ()):
        models.setdefault((entry["mark"], entry["split"]), []).append(entry["model"])
    for (mark, split), names in models.items():
        stretch = "subject_stretch" if split in ("subject", "adaptive") else "trial_stretch"
        remedy = f"Report a split that holds the speech out, such as story or {stretch}."
        yield (
            f"{mark.capitalize()}: under the {split} split, {' and '.join(names)} "
            f"{'are' if names[1:] else 'is'} {MEANINGS[mark]}. "
            + (remedy if mark == SHARES_AUDIO else "Leave those out, or start from another.")
        )

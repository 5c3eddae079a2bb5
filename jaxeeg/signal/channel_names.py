"""Electrode names, as recorders spell them."""

import re
from collections.abc import Sequence
from functools import cache, lru_cache

from jaxeeg.errors import InputError
from jaxeeg.signal.cap import standard_points

_RENAMED = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}
_DECORATION = re.compile(
    r"^EEG[\s_:.-]*|^RAW[ _]|^(COLUMN|CHANNEL) (?=\d+$)|-(REF|LE|RE|AR|AVG|A1|A2|M1|M2)$|\.+$"
)


@lru_cache(maxsize=4096)
def channel_key(name: str) -> str:
    """One spelling for an electrode: ``Fc5.``, ``EEG FC5-REF`` and ``fc5`` all give ``FC5``."""
    bare = _DECORATION.sub("", name.strip().upper()).strip()
    return _RENAMED.get(bare, bare)


def match_channels(
    found: Sequence[str],
    wanted: Sequence[str],
    source: str,
    remedy: str = "Every file needs the same electrodes, with their labels intact.",
) -> list[int]:
    """The index in ``found`` of each ``wanted`` electrode. ``source`` names the file in errors."""
    keys = [channel_key(name) for name in found]
    missing = [name for name in wanted if channel_key(name) not in keys]
    if missing:
        raise InputError(
            f"{source} lacks the electrodes {', '.join(missing)}; its channels are "
            f"{', '.join(found)}. {remedy}"
        )
    for name in wanted:
        spellings = [n for n, key in zip(found, keys, strict=True) if key == channel_key(name)]
        if len(spellings) > 1:
            raise InputError(
                f"{source} has electrode {name} more than once, as {' and '.join(spellings)}. "
                "Remove or rename all but one."
            )
    return [keys.index(channel_key(name)) for name in wanted]


@cache
def _standard_names() -> dict[str, str]:
    return {name.upper(): name for name in standard_points()}


def standard_name(name: str) -> str | None:
    """The electrode of the 10-05 system that a channel's name means."""
    return _standard_names().get(channel_key(name))

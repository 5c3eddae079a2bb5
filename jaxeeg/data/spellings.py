"""Labels and ids as people type them."""

import logging
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence

from jaxeeg.errors import InputError

log = logging.getLogger(__name__)


def tidy(text: str) -> str:
    """A no-break space or a stray control character must not make a second class or subject."""
    visible = re.sub(r"[\u200b-\u200f\ufeff]", "", unicodedata.normalize("NFC", text))
    return re.sub(r"[\s\x00-\x1f]+", " ", visible).strip()


def unify(source: str, column: str, cells: Sequence[str]) -> list[str]:
    """Cells that differ only in case, width or a final full stop get the commonest spelling.

    A warning says so. ``007`` beside ``7`` is refused: a spreadsheet may have dropped the zeros,
    or may not.
    """
    counts, by_word, by_value = Counter(cells), defaultdict(list), defaultdict(list)
    for text in counts:
        by_word[unicodedata.normalize("NFKC", text).casefold().removesuffix(".")].append(text)
        if match := re.fullmatch(r"0*(\d+)([.,]0+)?", text):
            by_value[match[1]].append(text)
    if twins := next((own for own in by_value.values() if len(own) > 1), None):
        raise InputError(
            f"{source} has both {twins[0]!r} and {twins[1]!r} as a {column}. If they are the same, "
            "spell them alike; if not, rename one."
        )
    chosen: dict[str, str] = {}
    for spellings in by_word.values():
        usual = max(spellings, key=lambda text: (counts[text], text))
        chosen |= dict.fromkeys(spellings, usual)
        if len(spellings) > 1:
            both = " and ".join(map(repr, spellings))
            log.warning("%s: %s are read as one %s, %r.", source, both, column, usual)
    return [chosen[text] for text in cells]

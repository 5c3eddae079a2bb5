"""The flags of ``jaxeeg live``."""

from dataclasses import dataclass

from jaxeeg.launcher.reading_flags import CommonFlags


@dataclass(frozen=True, kw_only=True)
class LiveFlags(CommonFlags):
    """To be written."""

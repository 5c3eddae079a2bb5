"""The flags of ``jaxeeg export``."""

from dataclasses import dataclass

from jaxeeg.launcher.reading_flags import CommonFlags


@dataclass(frozen=True, kw_only=True)
class ExportFlags(CommonFlags):
    """To be written."""

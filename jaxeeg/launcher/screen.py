"""What the user sees: messages, progress bars and tables."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn


class Screen(logging.Handler):
    """Prints text as it is, with no markup. As a handler it also prints jaxeeg's log."""

    def __init__(self, stderr: bool = False) -> None:
        super().__init__()
        self._said: set[str] = set()
        self.console = Console(markup=False, highlight=False, emoji=False, stderr=stderr)

    def say(self, text: str, style: str | None = None) -> None:
        self.console.print(text, style=style, soft_wrap=True)

    def emit(self, record: logging.LogRecord) -> None:
        """A file may be opened twice, but what is odd about it is said once."""
        if (text := record.getMessage()) not in self._said:
            self._said.add(text)
            is_warning = record.levelno >= logging.WARNING
            self.say("Warning: " * is_warning + text, "yellow" if is_warning else None)

    @contextmanager
    def showing_log(self) -> Iterator[None]:
        log = logging.getLogger("jaxeeg")
        level, propagate = log.level, log.propagate
        log.addHandler(self)
        log.setLevel(logging.INFO)
        log.propagate = False
        try:
            yield
        finally:
            log.removeHandler(self)
            log.setLevel(level)
            log.propagate = propagate

    def bars(self) -> Progress:
        return Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            MofNCompleteColumn(),
            TimeRemainingColumn(),
            TextColumn("left"),
            console=self.console,
            transient=True,
            refresh_per_second=2,
            speed_estimate_period=7 * 24 * 3600,
            disable=not self.console.is_terminal,
        )

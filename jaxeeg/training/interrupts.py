"""SIGTERM and Ctrl-C: at once where nothing would be lost, and otherwise after a save."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from jaxeeg.errors import Interrupted


class Interrupts:
    """Raises `Interrupted` on a signal. While `deferred`, only a second Ctrl-C does."""

    def __init__(self) -> None:
        self.received: int | None = None
        self._deferring = False

    @contextmanager
    def installed(self) -> Iterator["Interrupts"]:
        """A context in which this handles SIGINT and SIGTERM, if entered on the main thread."""
        is_main = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGINT, signal.SIGTERM) if is_main else ()
        previous = {number: signal.signal(number, self._handle) for number in numbers}
        try:
            yield self
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """A context in which a signal is only recorded.

        The body looks at `received` when it can stop, saves, and calls `check`.
        """
        was_deferring, self._deferring = self._deferring, True
        try:
            yield
        finally:
            self._deferring = was_deferring
        if not was_deferring:
            self.check()

    def check(self) -> None:
        """Raise `Interrupted` if a signal has come."""
        if self.received is not None:
            raise Interrupted(self.received)

    def _handle(self, number: int, _: FrameType | None) -> None:
        # Schedulers may deliver SIGTERM twice, so only Ctrl-C can cut a save short.
        insists = number == signal.SIGINT and self.received is not None
        self.received = number
        if insists or not self._deferring:
            self.check()

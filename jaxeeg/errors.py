"""Failures that the command line reports in one message, with no traceback."""


class InputError(ValueError):
    """A file or setting can't be used. The message names it, what was found and what to do."""


class OutOfMemory(InputError):
    """A step doesn't fit on its device. The message names the settings to lower."""


class Interrupted(BaseException):
    """SIGTERM or Ctrl-C stopped the run."""

    def __init__(self, signal_number: int) -> None:
        super().__init__(signal_number)
        self.signal_number = signal_number


class FoldFailed(Exception):
    """One fold has no result to give. The others go on."""

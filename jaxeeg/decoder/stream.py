"""Decisions from a signal that arrives in chunks."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxeeg.data.channels import Picker
from jaxeeg.data.units import MICROVOLTS, Unit, amplitude, guess_unit
from jaxeeg.decoder.preprocess import Window, WindowMaker
from jaxeeg.errors import InputError


class Decision(NamedTuple):
    """What a decoder makes of one window.

    Attributes:
        start_s: The seconds from the recording's first sample to the window's.
        prediction: The likeliest class's name, or a score on the scale of the training labels.
        probabilities: The probability of each class by its name; empty for a score.

    Example:
        >>> start_s, prediction, probabilities = Decision(2.0, "left", {"left": 0.9, "right": 0.1})
        >>> probabilities[prediction]
        0.9
    """

    start_s: float
    prediction: str | float
    probabilities: dict[str, float]


class Stream:
    """`push` it chunks of (channels, time); or iterate over it, if it was given its chunks."""

    def __init__(
        self,
        chunks: Iterable[Any] | None,
        maker: WindowMaker,
        decide: Callable[[Sequence[Window]], list[Decision]],
        picker: Picker,
        n_channels: int,
        unit: Unit | None,
        n_for_unit: int,
    ) -> None:
        self._chunks, self._maker, self._decide, self._picker = chunks, maker, decide, picker
        self._n_channels, self._unit, self._n_for_unit = n_channels, unit, n_for_unit
        self._waiting = np.zeros((len(picker.rows), 0))
        self._is_closed = False

    def __iter__(self) -> Iterator[Decision]:
        if self._chunks is None:
            raise InputError("To iterate over a stream, give stream() its chunks; or use push().")
        for chunk in self._chunks:
            yield from self.push(chunk)
        yield from self.close()

    def push(self, chunk: Any) -> list[Decision]:
        """The decisions that this chunk completes. A chunk that is refused changes nothing."""
        if self._is_closed:
            raise InputError("This stream is closed. Start another with stream().")
        chunk = np.asarray(chunk, np.float64)
        if chunk.ndim != 2 or len(chunk) != self._n_channels:
            raise InputError(
                f"A chunk must be (channels, time), with {self._n_channels} channels; got shape "
                f"{chunk.shape}. For other channels, give stream() their ch_names."
            )
        return self._advance(np.hstack([self._waiting, chunk[self._picker.rows]]), False)

    def close(self) -> list[Decision]:
        """The last decisions, for which resampling was waiting for later samples."""
        was_closed, self._is_closed = self._is_closed, True
        return [] if was_closed else self._advance(self._waiting, True)

    def _advance(self, signal: np.ndarray, is_last: bool) -> list[Decision]:
        self._maker.check(signal := self._picker.complete(picked := signal))
        if self._unit is None and signal.size:
            size = amplitude(picked[:, -self._n_for_unit :])
            # No window is whole yet, so nothing is late for waiting until the unit can be told.
            if not is_last and (signal.shape[1] < self._n_for_unit or not size):
                self._waiting = picked
                return []
            self._unit = guess_unit(size, "The stream", "Give unit: V, mV or uV.")
        self._waiting = picked[:, :0]
        return self._decide(self._maker.push(signal * MICROVOLTS[self._unit or "uV"], is_last))

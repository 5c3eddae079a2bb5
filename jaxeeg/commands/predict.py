"""The command ``jaxeeg predict``."""

import logging
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxeeg.commands.flags import PredictFlags
from jaxeeg.data.io import events
from jaxeeg.data.io.raw import RecordingFile, open_file
from jaxeeg.decoder.decoder import Decoder, load
from jaxeeg.errors import InputError
from jaxeeg.files import write_csv, write_rows
from jaxeeg.training import runtime

log = logging.getLogger(__name__)

_HEADER = ["file", "start_s", "prediction"]


def _onsets(file: RecordingFile, flags: PredictFlags) -> list[float] | None:
    if not flags.events:
        return None
    found = events.events_of(file)
    if not (chosen := events.select(found, events.parse_events(flags.events))):
        raise InputError(
            f"--events: {file.source} has none of them. Its events are: {events.counted(found)}."
        )
    return [event.onset_s for event, _ in chosen]


def _rows(decoder: Decoder, flags: PredictFlags) -> Iterator[list[Any]]:
    for path in flags.files:
        file, n_rows = open_file(path, flags.reading()), 0
        onsets = _onsets(file, flags)
        for found in decoder._decisions(file, flags.interpolate, flags.hop, onsets, flags.location):
            score = found.prediction if decoder.classes else float(f"{found.prediction:.7g}")
            shares = (f"{share:.6f}" for share in found.probabilities.values())
            n_rows += 1
            yield [str(path), round(found.start_s, 6), score, *shares]
        if onsets and n_rows < len(onsets):
            log.warning(
                "%s: %d events are too near an end for a window.", path, len(onsets) - n_rows
            )


def _check_out(out: Path) -> None:
    """Only an earlier table of predictions may be replaced."""
    if out.is_dir() or not out.parent.is_dir():
        raise InputError(f"--out {out} must be a file, in a folder that exists.")
    if out.exists():
        with out.open("rb") as file:
            head = file.read(100)
        if head and not head.startswith(",".join(_HEADER).encode()):
            raise InputError(
                f"--out {out} holds something other than predictions. Give a new file."
            )


def run(flags: PredictFlags, *_: Any) -> int:
    if not flags.files:
        raise InputError("Give at least one recording, after the decoder.")
    if flags.out:
        _check_out(flags.out)
    runtime.use_compilation_cache(runtime.cache_folder())
    decoder = load(flags.decoder)
    for path in flags.files:  # A bad last file must not wait for hours behind the first.
        file = open_file(path, flags.reading())
        decoder._picker(file.source, file.sfreq, file.raw.ch_names, flags.interpolate)
        _onsets(file, flags)
    if flags.calibrate:
        options: dict[str, Any] = {"sfreq": flags.csv_rate, "unit": flags.csv_unit}
        decoder = decoder.calibrate(*flags.calibrate, interpolate=flags.interpolate, **options)
    decoder._check_calibrated()
    header = _HEADER + [f"score_{name}" for name in decoder.classes]
    if flags.out:
        write_csv(flags.out, header, _rows(decoder, flags))
    else:
        write_rows(sys.stdout, header, _rows(decoder, flags))
    return 0

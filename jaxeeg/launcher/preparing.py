"""What the flags make of an experiment's preparation, and of its manifest."""

from dataclasses import replace

from jaxeeg.data.io.events import parse_events
from jaxeeg.data.manifest.load import ManifestOptions
from jaxeeg.errors import InputError
from jaxeeg.launcher.options import Options
from jaxeeg.signal.cap import Cap
from jaxeeg.signal.channel_names import match_channels
from jaxeeg.signal.preparation import Preparation

_SCORES_ONLY = ("gadf_", "svm", "constant", "stimulus")
_MAX_RATE = 20_000


def request_of(options: Options, usual_window_s: float) -> ManifestOptions:
    wants_scores = any(name.startswith(_SCORES_ONLY) for name in options.model)
    return ManifestOptions(
        options.reading(options.interpolate),
        parse_events(options.events),
        max(options.window or [0]) or usual_window_s,
        options.channels,
        options.task or ("scores" if wants_scores else None),
    )


def preparation_of(options: Options, usual: Preparation, cap: Cap) -> Preparation:
    sfreq, band = options.rate or usual.sfreq, options.band or usual.band
    if options.rate is not None and not 0 < options.rate <= _MAX_RATE:
        raise InputError(
            f"--rate must be above 0 and at most {_MAX_RATE} Hz; got {options.rate:g}."
        )
    if band and not 0 < band[0] < band[1] < sfreq / 2:
        raise InputError(
            f"--band must rise from above 0 to below {sfreq / 2:g} Hz, which is half of --rate; "
            f"got {band[0]:g} to {band[1]:g}."
        )
    preparation = replace(usual, sfreq=sfreq, band=band)
    if names := options.reference:
        rows = []
        if names not in (("average",), ("none",)):
            remedy = "Give average, none or some of those."
            rows = match_channels(cap.names, names, "For --reference, the data", remedy)
        is_average = names == ("average",)
        preparation = replace(preparation, average_reference=is_average, reference_rows=tuple(rows))
    if len(cap.names) == 1 and (preparation.average_reference or preparation.reference_rows):
        raise InputError("One electrode can't be its own reference. Give --reference none.")
    return preparation

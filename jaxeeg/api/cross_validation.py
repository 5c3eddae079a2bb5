"""The sweep of ``jaxeeg evaluate``, from Python and for any Flax module."""

import hashlib
import math
import os
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import flax.linen as nn
import numpy as np

from jaxeeg.api.arrays import Given, one_each, windows_in
from jaxeeg.data.dataset import Dataset
from jaxeeg.data.recording import Recording, Trial
from jaxeeg.data.units import amplitude
from jaxeeg.errors import FoldFailed, InputError
from jaxeeg.evaluation.records import RESULT_COLUMNS, result_rows
from jaxeeg.evaluation.run_folder import RunFolder
from jaxeeg.files import digest
from jaxeeg.launcher.options import Options, SweepFlags
from jaxeeg.launcher.own_experiment import manifest_setup, options_of, own_setup
from jaxeeg.launcher.run import run
from jaxeeg.launcher.screen import Screen
from jaxeeg.launcher.setup import Setup
from jaxeeg.models import user_module
from jaxeeg.signal.preparation import Preparation
from jaxeeg.training.interrupts import Interrupts

_FOR_MANIFESTS = {"band", "rate", "events", "channels", "interpolate", "csv_rate", "csv_unit"}
_TYPICAL_UV = 10


def cross_validate(
    model: str | nn.Module | Sequence[str | nn.Module],
    data: Any,
    y: Any = None,
    *,
    subject: Any = None,
    trial: Any = None,
    sfreq: float | None = None,
    ch_names: Sequence[str] | None = None,
    **flags: Any,
) -> list[dict[str, Any]]:
    """Fit and test every fold, over all devices, and return the rows of ``results.csv``.

    Args:
        model: A Flax module from (batch, channels, times) to logits or to one score; a model's
            name; or several of either. A module's argument ``train``, ``training``,
            ``deterministic`` or ``use_running_average`` is set for it.
        data: A manifest's path; or filtered windows, as (windows, channels, times) or `mne.Epochs`.
        y: Each window's class or score. Default: the epochs' event codes.
        subject: Each window's. Default: one for all.
        trial: Each window's. Those that share one are held out together. Default: each alone.
        sfreq: An array's rate.
        ch_names: An array's electrodes, for the models that read a grid.
        flags: Those of ``jaxeeg evaluate``, such as ``split="subject"``, ``epochs=10`` or
            ``devices=4``. With ``out``, the run folder is kept, and a second call resumes it.
    """
    models = list(model) if isinstance(model, list | tuple) else [model]
    names = [m if isinstance(m, str) else user_module.name_of(m) for m in models]
    if len(set(names)) < len(names) or not names:
        raise InputError(f"model needs models of different names or classes; got {names}.")
    modules = {name: m for name, m in zip(names, models, strict=True) if isinstance(m, nn.Module)}
    with tempfile.TemporaryDirectory() as scratch:
        # Without a folder of the user's, nobody could read a report.
        unkept = {} if flags.get("out") else {"out": Path(scratch, "run"), "report": False}
        options = _options({**flags, **unkept, "model": names})
        screen = Screen()
        with screen.showing_log():
            if isinstance(data, str | os.PathLike):
                if any(value is not None for value in (y, subject, trial, sfreq, ch_names)):
                    raise InputError(
                        "y, subject, trial, sfreq and ch_names are not for a manifest."
                    )
                setup = manifest_setup(replace(options, data=Path(data)), modules)
            else:
                if unused := sorted(_FOR_MANIFESTS & flags.keys()):
                    raise InputError(f"{unused[0]} is for a manifest. Windows are taken as given.")
                # The user has the windows already, so no copy stays behind in the cache.
                options = replace(options, data=Path(scratch), cache=options.cache or Path(scratch))
                given = windows_in(data, sfreq, ch_names)
                setup = _array_setup(options, given, y, subject, trial, modules)
            run(setup, screen, Interrupts(), owns_process=False)
        assert options.out is not None
        if options.dry_run:
            return []
        folder = RunFolder(options.out)
        records, dataset = folder.records().values(), folder.header()["dataset"]
    if not (rows := list(result_rows(records, dataset))):
        errors = [record["error"] for record in records if "error" in record]
        if errors:
            raise FoldFailed(f"Every fold failed, the first because {errors[0]}")
    return [dict(zip(RESULT_COLUMNS, row, strict=True)) for row in rows]


def _options(flags: dict[str, Any]) -> Options:
    types = {field.name: str(field.type) for field in fields(SweepFlags)}
    if unknown := sorted(flags.keys() - types.keys()):
        raise InputError(f"{unknown[0]} is not a flag. They are: {', '.join(types)}.")

    def typed(name: str, value: Any) -> Any:
        if value is None:
            return None
        if name == "events" and isinstance(value, dict):
            return tuple(f"{event}={label}" for event, label in value.items())
        if types[name].startswith("tuple"):
            values = np.atleast_1d(value).tolist()
            return tuple(map(str, values) if "str" in types[name] else values)
        return Path(value) if "Path" in types[name] else value

    return options_of(SweepFlags(**{name: typed(name, value) for name, value in flags.items()}))


def _array_setup(
    options: Options, given: Given, y: Any, subject: Any, trial: Any, modules: dict[str, nn.Module]
) -> Setup:
    if (sfreq := given.sfreq) is None:
        raise InputError("An array needs its sampling rate. Give sfreq.")
    n_windows, window_s = len(given.x), given.x.shape[2] / sfreq
    y = one_each(given.labels if y is None else y, "y", n_windows)
    subjects = one_each(["1"] * n_windows if subject is None else subject, "subject", n_windows)
    groups = one_each(range(n_windows) if trial is None else trial, "trial", n_windows)
    has_fractions = y.dtype.kind == "f" and bool((y % 1).any())
    is_scored = options.task == "scores" or (options.task is None and has_fractions)
    values, labels = np.unique(y, return_inverse=True)
    if len(values) < 2:
        raise InputError(f"y needs at least two different values; got only {values[0]}.")

    # By a power of 1000, so that volts and microvolts give the same numbers.
    size = amplitude(given.x) or _TYPICAL_UV
    factor = 1000.0 ** round(math.log(_TYPICAL_UV / size, 1000))
    trials = [
        Trial(str(s), f"window {i}", 0 if is_scored else int(labels[i]), str(g), "", 0, window_s)
        for i, (s, g) in enumerate(zip(subjects, groups, strict=True))
    ]
    if is_scored:
        trials = [replace(own, score=float(score)) for own, score in zip(trials, y, strict=True)]

    def read(name: str, _: Sequence[Path]) -> Iterator[Recording]:
        rows = [i for i, own in enumerate(trials) if own.subject == name]
        placed = tuple(replace(trials[i], start_s=n * window_s) for n, i in enumerate(rows))
        signal = np.hstack(list(given.x[rows])) * factor
        yield Recording(f"Subject {name}", signal, sfreq, given.cap.names, placed)

    checksum = hashlib.sha256(np.ascontiguousarray(given.x).data).hexdigest()
    dataset = Dataset(
        name="arrays",
        classes=("scored",) if is_scored else tuple(map(str, values)),
        cap=given.cap,
        files=dict.fromkeys((own.subject for own in trials), ()),
        max_trial_s=window_s,
        sniff=lambda path: None,
        read=read,
        origin=None,
        score_range=(float(values[0]), float(values[-1])) if is_scored else None,
        trials=tuple(trials),
        variant=digest(checksum, repr(trials)),
    )
    preparation = Preparation(sfreq, None, 0, False, float(f"{size * factor:.1g}"))
    return own_setup(
        replace(options, dataset=dataset.name),
        dataset,
        Path(),
        preparation,
        window_s,
        False,
        modules,
    )

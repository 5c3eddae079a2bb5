"""A saved model, ready to predict."""

import copy
import logging
import os
import shutil
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxeeg.data.channels import Picker, picker
from jaxeeg.data.io.raw import open_any
from jaxeeg.data.io.recording_file import ReadOptions, RecordingFile
from jaxeeg.data.manifest.stimulus_locations import place_name
from jaxeeg.data.recording import check_rate
from jaxeeg.data.units import Unit
from jaxeeg.decoder.preprocess import Window, windows_of
from jaxeeg.decoder.spec import FILE_NAME, DecoderSpec, read_spec
from jaxeeg.decoder.stream import SOURCE, Decision, FlatDecision, Stream
from jaxeeg.errors import InputError
from jaxeeg.files import atomic_folder
from jaxeeg.models.base import Classical, Network, Variables, extra_inputs_of
from jaxeeg.models.choice import ModelChoice
from jaxeeg.models.predictor import BATCH, Predictor
from jaxeeg.paths import check_writable, real_path
from jaxeeg.signal.alignment import whitening
from jaxeeg.signal.scores import from_scale
from jaxeeg.signal.windows import n_samples
from jaxeeg.training.checkpoints import Damaged, FoldCheckpoints

log = logging.getLogger(__name__)

_MAX_TRIAL_SAMPLES = 2**14


class Decoder:
    """A fitted model together with its preparation, as `jaxeeg.load` returns it.

    Attributes:
        ch_names: The electrodes that it needs.
        sfreq: The rate in hertz that it resamples to.
        window_s: The seconds of signal that go into each decision.
        classes: The names of its classes; empty if it predicts a score.

    Example:
        >>> decoder = load("decoder")
        >>> decoder.classes, decoder.window_s
        (('left', 'right'), 2.0)
    """

    def __init__(self, spec: DecoderSpec, predictor: Predictor, variables: Variables) -> None:
        self._spec, self._predictor, self._variables = spec, predictor, variables
        self.ch_names = spec.context.cap.names
        self.sfreq = spec.context.preparation.sfreq
        self.window_s = spec.window_s
        self.classes = spec.names.get(predictor.model.predicts[0].target, ())
        self._whitening: np.ndarray | None = None

    def __repr__(self) -> str:
        return (
            f"<Decoder {self._spec.model}: {' / '.join(self.classes) or 'a score'} from "
            f"{self.window_s:g} s of {len(self.ch_names)} electrodes>"
        )

    def calibrate(
        self,
        *recordings: Any,
        sfreq: float | None = None,
        ch_names: Sequence[str] | None = None,
        unit: Unit | None = None,
        interpolate: bool = False,
        channels: Sequence[str] = (),
        montage: str | os.PathLike[str] | Sequence[str] = (),
        drop_bad: bool = False,
    ) -> "Decoder":
        """Align a decoder that was trained with ``--align`` to one person.

        Args:
            recordings: Unlabelled recordings of theirs that together hold every class, in about
                the shares of training. They and the other arguments are as in `predict`.

        Returns:
            A copy of the decoder that can predict for this person.

        Example:
            >>> aligned = load("aligned").calibrate("rest.edf", "task.edf")  # doctest: +SKIP
        """
        if not self._spec.aligned:
            raise InputError(
                "This decoder was trained without --align, so it needs no calibration."
            )

        reading = _reading(sfreq, unit, channels, montage, drop_bad)

        def windows() -> Iterator[np.ndarray]:
            for recording in recordings:
                file = self._open(recording, reading, ch_names)
                found = self._windows(file, interpolate, None, None)
                live = (window.signal for window in found if not window.is_flat)
                if (first := next(live, None)) is None:
                    raise InputError(f"{file.source} is flat in every window. Leave it out.")
                yield from chain([first], live)

        if not recordings:
            raise InputError("Calibration needs at least one recording.")
        calibrated = copy.copy(self)
        calibrated._whitening = (self._predictor.model.alignment or whitening)(windows())
        return calibrated

    def predict(
        self,
        recording: Any,
        *,
        sfreq: float | None = None,
        ch_names: Sequence[str] | None = None,
        unit: Unit | None = None,
        interpolate: bool = False,
        hop_s: float | None = None,
        onsets_s: Iterable[float] | None = None,
        location: float | str | None = None,
        channels: Sequence[str] = (),
        montage: str | os.PathLike[str] | Sequence[str] = (),
        drop_bad: bool = False,
    ) -> list[Decision]:
        """Decide on each window of an unfiltered recording.

        Args:
            recording: A path, an `mne.io.Raw` or `mne.Epochs`, or an array of shape (channels,
                times) or (epochs, channels, times).
            sfreq: The rate in hertz of an array, or of a CSV, MAT or NumPy file. An array's
                default is the decoder's rate.
            ch_names: An array's channels. Default: the decoder's, in its order.
            unit: The unit of an array, or of a CSV file that names none: ``V``, ``mV`` or ``uV``.
                By default, the amplitude tells volts from microvolts.
            interpolate: Estimate missing electrodes from the others.
            hop_s: The seconds between windows' starts. Default: a window.
            onsets_s: Decide only at these times, in seconds from the first sample.
            location: The stimulus's location, for the models that take it.
            channels: The recording's channels or columns that are electrodes, if it doesn't say.
            montage: Their names in order, a standard montage's name or a file of positions.
            drop_bad: Skip the stretches that are marked bad, and count such channels as missing.

        Returns:
            A `Decision` for each window, in the order of time. Its ``is_flat`` marks dead signal.

        Example:
            >>> [d.prediction for d in load("decoder").predict("s0.fif", onsets_s=[0, 4])]
            ['left', 'right']
        """
        file = self._open(recording, _reading(sfreq, unit, channels, montage, drop_bad), ch_names)
        return list(self._decisions(file, interpolate, hop_s, onsets_s, location))

    def stream(
        self,
        chunks: Iterable[Any] | None = None,
        *,
        sfreq: float | None = None,
        ch_names: Sequence[str] | None = None,
        unit: Unit | None = None,
        interpolate: bool = False,
        hop_s: float | None = None,
        location: float | str | None = None,
    ) -> Stream:
        """Give the decisions of `predict` from a signal that arrives in chunks.

        Args:
            chunks: Arrays of shape (channels, times), of any lengths. The other arguments are as
                in `predict`.

        Returns:
            A stream. Iterating over it consumes ``chunks`` and yields each `Decision`. Without
            ``chunks``, call its ``push(chunk)``, and at the end ``close()``; each returns a list.

        Example:
            >>> stream = load("decoder").stream(unit="uV")
            >>> len(stream.push(np.random.default_rng(0).normal(0, 10, (12, 5 * 128))))
            2
        """
        preparation = self._spec.context.preparation
        if preparation.zero_phase or preparation.bad_channel_limit:
            raise InputError(
                "This decoder can't stream, since its preparation is not causal: it filters "
                "backwards in time too, and finds bad channels from the whole recording. Use "
                "predict(), or train a model other than the ERP networks."
            )
        self._check_calibrated()
        sfreq, names = (
            ReadOptions(sfreq, unit).sfreq or self.sfreq,
            tuple(ch_names or self.ch_names),
        )
        picker = self._picker(SOURCE, sfreq, names, interpolate)
        for note in picker.notes:
            log.warning("%s: %s", SOURCE, note)
        return Stream(
            chunks,
            self._spec,
            partial(self._decide, self._condition(location)),
            picker=picker,
            n_channels=len(names),
            sfreq=sfreq,
            unit=unit,
            hop_s=hop_s,
        )

    def _open(
        self, recording: Any, reading: ReadOptions, ch_names: Sequence[str] | None
    ) -> RecordingFile:
        return open_any(recording, reading, self.sfreq, ch_names or self.ch_names)

    def _picker(
        self, source: str, sfreq: float, ch_names: Sequence[str], interpolate: bool
    ) -> Picker:
        check_rate(source, sfreq, self._spec.context.preparation)
        return picker(ch_names, self._spec.context.cap, source, interpolate)

    def _picker_of(self, file: RecordingFile, interpolate: bool) -> Picker:
        names = file.names_for(self._spec.context.cap)
        return self._picker(file.source, file.sfreq, names, interpolate)

    def _decisions(
        self,
        file: RecordingFile,
        interpolate: bool,
        hop_s: float | None,
        onsets_s: Iterable[float] | None,
        location: float | str | None,
    ) -> Iterator[Decision]:
        self._check_calibrated()
        condition = self._condition(location)
        windows = self._windows(file, interpolate, hop_s, onsets_s)
        while batch := list(islice(windows, BATCH)):
            yield from self._decide(condition, batch)

    def _windows(
        self,
        file: RecordingFile,
        interpolate: bool,
        hop_s: float | None,
        onsets_s: Iterable[float] | None,
    ) -> Iterator[Window]:
        picker = self._picker_of(file, interpolate)
        for note in (*file.notes, *picker.notes):
            log.warning("%s: %s", file.source, note)
        window = None
        for window in windows_of(file, picker, self._spec, hop_s, onsets_s):
            yield window
        if window is None and onsets_s is None:
            raise InputError(
                f"{file.source} is too short: the decoder needs {self.window_s:g} s without a "
                f"break, and it has {max(map(len, file.stretches)) / file.sfreq:g} s."
            )

    def _check_calibrated(self) -> None:
        if self._spec.aligned and self._whitening is None:
            raise InputError(
                "This decoder was trained with --align, so it must be aligned to the person first. "
                "Give --calibrate FILE… (in Python, use the result of calibrate()): unlabelled "
                "recordings of theirs that together hold every class."
            )

    def _condition(self, location: float | str | None) -> int:
        if "condition" not in self._predictor.model.extra_inputs:
            return 0
        if (name := place_name(location)) not in (known := self._spec.names["condition"]):
            raise InputError(
                f"{self._spec.model} needs the stimulus's location. Give --location "
                f"(location=) as one of {', '.join(known)}; got {location}."
            )
        return known.index(name)

    def _decide(self, condition: int, windows: Sequence[Window]) -> list[Decision]:
        if not windows:
            return []
        metadata = {"condition": np.full(len(windows), condition)}
        x = np.stack([window.signal for window in windows])
        if self._whitening is not None and self._predictor.model.alignment:
            metadata["whitening"] = np.broadcast_to(
                self._whitening, (len(x), *self._whitening.shape)
            )
        elif self._whitening is not None:
            x = self._whitening @ x
        scores = self._predictor.scores(self._variables, x, metadata)
        outcomes: list[tuple[str | float, dict[str, float]]]
        if self.classes:
            outcomes = [
                (self.classes[np.argmax(row)], dict(zip(self.classes, row, strict=True)))
                for row in scores.tolist()
            ]
        else:
            values = from_scale(scores[:, 0], self._spec.context.score_range)
            outcomes = [(value, {}) for value in values.tolist()]
        return [
            (FlatDecision if window.is_flat else Decision)(window.start_s, *outcome)
            for window, outcome in zip(windows, outcomes, strict=True)
        ]


def _reading(
    sfreq: float | None, unit: Unit | None, channels: Any, montage: Any, drop_bad: bool
) -> ReadOptions:
    """The options that the arguments of `Decoder.predict` give. One text is a list of one."""

    def texts(given: Any) -> tuple[str, ...]:
        return tuple(map(str, [given] if isinstance(given, str | os.PathLike) else given))

    return ReadOptions(
        sfreq, unit, channels=texts(channels), montage=texts(montage), drop_bad=drop_bad
    )


def load(path: str | os.PathLike[str], module: Any = None) -> Decoder:
    """Open a saved decoder.

    Args:
        path: The folder that ``jaxeeg train`` saved, or a fold's ``RUN/checkpoints/KEY``.
        module: For a fold of your own Flax module: that module, whose code is not stored.

    Returns:
        The `Decoder`, ready to predict.

    Raises:
        InputError: If the folder holds no decoder, a damaged one or one of a newer format.

    Example:
        >>> load("decoder")
        <Decoder riemann: left / right from 2 s of 12 electrodes>
    """
    folder = _find(Path(path))
    spec = read_spec(folder)
    if spec.is_users != (module is not None and ModelChoice.of(module).is_users):
        raise InputError(
            f"{folder} holds the weights of {spec.model}. Load it from Python with module= if "
            "that is a Flax module of your own, and otherwise without."
        )
    choice = ModelChoice.of(module) if spec.is_users else spec.choice(str(folder))
    try:
        variables = FoldCheckpoints(folder).load_best()
    except Damaged as error:
        raise InputError(
            f"The weights in {folder} are damaged ({error}). Copy it again."
        ) from error
    try:
        model = choice.build(spec.context)
        _check_fit(model, spec, variables, str(folder))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each model fails in its own way on sizes that disagree.
        reason = str(error).partition("\n")[0][:200]
        raise InputError(
            f"The weights in {folder} don't fit the {spec.model} that its {FILE_NAME} describes "
            f"({reason}). Copy the decoder again."
        ) from error
    if spec.simulated:
        log.warning("%s was trained on SIMULATED data, so it says nothing about real EEG.", folder)
    return Decoder(spec, Predictor(model), variables)


def _find(path: Path) -> Path:
    for folder in (path, path.parent) if path.name in ("best", FILE_NAME) else (path,):
        if (folder / FILE_NAME).is_file():
            return folder
    if folds := sorted(path.glob(f"checkpoints/*/{FILE_NAME}")):
        raise InputError(
            f"{path} is a run folder, with a model for each of {len(folds)} folds. Name one, such "
            f"as {folds[0].parent}, or use jaxeeg train for a model of all the data."
        )
    raise InputError(f"{path} is not a decoder: it has no {FILE_NAME}. Make one with jaxeeg train.")


def _check_fit(
    model: Network | Classical, spec: DecoderSpec, variables: Variables, source: str
) -> None:
    """Refuse weights, classes or a window that the model can't predict with."""
    n_times = n_samples(spec.window_s, spec.context.preparation.sfreq)
    if n_times < model.min_times:
        raise ValueError(f"it needs a window of {model.min_times} samples, not {n_times}")
    target = model.predicts[0].target
    if not (spec.context.score_range if target == "score" else spec.names.get(target)):
        raise ValueError(f"it predicts a {target}, and none is described")
    if "condition" in model.extra_inputs and "condition" not in spec.names:
        raise ValueError("it takes a condition, and none is described")
    if isinstance(model, Network):
        check_shapes(model, spec, variables, source)
        return
    n_channels = len(spec.context.cap.names)
    noise = np.random.default_rng(0).normal(size=(1, n_channels, min(n_times, _MAX_TRIAL_SAMPLES)))
    metadata = {
        "length": np.array([noise.shape[2]]),
        "condition": np.zeros(1, int),
    }
    outputs = model.logits(variables, model.features(noise, **extra_inputs_of(model, metadata)))
    if outputs.shape[1] != (n_outputs := len(spec.names.get(target, ())) or 1):
        raise ValueError(f"they give {outputs.shape[1]} outputs, not {n_outputs}")


def check_shapes(network: Network, spec: DecoderSpec, variables: Variables, source: str) -> None:
    n_times = n_samples(spec.window_s, spec.context.preparation.sfreq)
    wanted = network.shapes(len(spec.context.cap.names), n_times)
    found = {name: tree for name, tree in variables.items() if name != "regressor"}
    if jax.tree.map(np.shape, found) != jax.tree.map(np.shape, wanted):
        raise InputError(f"The weights in {source} don't fit {spec.model}'s layers.")


def check_vacant(out: Path) -> None:
    """Refuse an ``--out`` that holds anything, or in which a decoder can't be saved."""
    if out.exists() and (not out.is_dir() or {*out.iterdir()} - {*out.glob(".*.partial")}):
        raise InputError(f"--out {out} exists already. Give a new or empty folder.")
    check_writable("--out", out, with_folders=True)


def save(out: Path, spec: DecoderSpec, variables: Variables) -> None:
    """Save a decoder as the folder ``out``, and keep it only if it can be read back."""

    def fill(folder: Path) -> None:
        FoldCheckpoints(folder).save_best(variables, {})
        spec.write(folder)
        read_spec(folder)

    check_vacant(out)
    if not out.exists():
        with atomic_folder(real_path(out)) as partial:
            fill(partial)
        return
    # A folder that exists can't be replaced if it is a mount point, or in a read-only folder.
    try:
        fill(out)
    except BaseException:
        (out / FILE_NAME).unlink(missing_ok=True)
        shutil.rmtree(out / "best", ignore_errors=True)
        raise

"""Prepared trials on disk, as TensorFlow Datasets in Parquet files. TensorFlow is not needed."""

import contextlib
import io
import json
import math
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tensorflow_datasets as tfds

from jaxeeg.data.recording import Trial
from jaxeeg.files import atomic_folder
from jaxeeg.paths import plain_alias

# TFDS would otherwise ask Google Cloud Storage for a ready-made copy. It has no public switch.
tfds.core.utils.gcs_utils._is_gcs_disabled = True

_MAX_RECORDS = 100
"""Beyond this many, the Parquet writer of TFDS 4.9.10 skips records without a word."""


class Prepared(NamedTuple):
    """One subject's trials, their (channels, time) signals, and what was odd about the files."""

    trials: Sequence[Trial]
    signals: Sequence[np.ndarray]
    notes: Sequence[str]


class PreparedTrials(tfds.core.GeneratorBasedBuilder):
    """The TFDS builder of one subject's prepared trials.

    Each record has one trial or a few, with their signals end to end.
    """

    VERSION = tfds.core.Version("1.0.0")

    def __init__(self, folder: Path, content: Prepared | None = None) -> None:
        self._content = content
        super().__init__(data_dir=folder, file_format="parquet")

    def _info(self) -> tfds.core.DatasetInfo:
        features = {
            "trials": tfds.features.Text(),
            "signal": tfds.features.Tensor(shape=(None, None), dtype=np.float32, encoding="bytes"),
            "crc32": np.int64,
        }
        return tfds.core.DatasetInfo(
            builder=self,
            features=tfds.features.FeaturesDict(features),
            metadata=tfds.core.MetadataDict(notes=self._content.notes if self._content else []),
            disable_shuffling=True,
        )

    def _split_generators(self, _: tfds.download.DownloadManager) -> dict[str, Any]:
        return {"trials": self._generate_examples()}

    def _generate_examples(self) -> Iterator[tuple[int, dict[str, Any]]]:
        assert self._content is not None
        trials, signals, _ = self._content
        size = math.ceil(len(trials) / _MAX_RECORDS)
        for first in range(0, len(trials), size):
            part = slice(first, first + size)
            lengths = [signal.shape[1] for signal in signals[part]]
            text = json.dumps([list(map(asdict, trials[part])), lengths]).encode()
            signal = np.hstack(signals[part])
            yield first, {"trials": text, "signal": signal, "crc32": _checksum(text, signal)}


def write(folder: Path, content: Prepared) -> None:
    """Store ``content`` as ``folder``, whole or not at all."""
    with (
        atomic_folder(folder) as partial,
        plain_alias(partial) as alias,
        contextlib.redirect_stdout(io.StringIO()),  # TFDS prints its progress.
        contextlib.redirect_stderr(io.StringIO()),
    ):
        config = tfds.download.DownloadConfig(try_download_gcs=False)
        PreparedTrials(alias, content).download_and_prepare(download_config=config)


def read(folder: Path) -> Prepared:
    """Load what `write` stored. Raises if it has been damaged since."""
    with plain_alias(folder) as alias:
        return _read(alias)


def _read(folder: Path) -> Prepared:
    builder = PreparedTrials(folder)
    source = builder.as_data_source(split="trials")
    trials: list[Trial] = []
    signals: list[np.ndarray] = []
    for i in range(len(source)):
        record = source[i]
        if _checksum(record["trials"], record["signal"]) != record["crc32"]:
            raise ValueError(f"record {i} does not match its checksum")
        fields, lengths = json.loads(record["trials"])
        trials += [Trial(**entry) for entry in fields]
        signals += np.split(record["signal"], np.cumsum(lengths)[:-1], axis=1)
    return Prepared(trials, signals, builder.info.metadata["notes"])


def _checksum(text: bytes, signal: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(signal).data, zlib.crc32(text))

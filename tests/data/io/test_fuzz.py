"""Whatever is done to a table, our parsers give a result or an `InputError`."""

import random
import re
from contextlib import suppress

import pytest

from jaxeeg import InputError
from jaxeeg.data.io.csv_recording import read_signal
from jaxeeg.data.io.events import events_of
from jaxeeg.data.io.recording_file import ReadOptions
from jaxeeg.data.manifest.labels import labels_of
from jaxeeg.data.manifest.rows import read_rows
from tests.devices import CASES

PIECES = [
    *',;\t|"\n\r\0:.-%# ',
    "",
    "0",
    "-1",
    "1e308",
    "-1e308",
    "1e-320",
    "nan",
    "inf",
    "9" * 400,
]
PIECES += [
    "1,200",
    "0:00:01",
    "²",
    "٣",
    "é",
    "\ufeff",
    "time",
    "Marker",
    "C3",
    "epoch",
    "uV",
    "#N/A",
]
MANIFEST = "file,subject,label,start,stop,sfreq,trial\na,1,2.5,0,0:00:04,250,x\nb,2,7,4.5,9,,\n"
N_ROUNDS = 60


def mutated(text, rng):
    for _ in range(rng.randint(1, 4)):
        parts = re.split(rng.choice(["(\n)", "([,\t\n])", "([,\t\n])"]), text)
        at = rng.randrange(min(len(parts), rng.choice([12, 120, 10**6])))
        parts[at : rng.choice([at, at + 1, at + 1, at + 1, at + 9])] = [
            rng.choice(PIECES + parts[:9])
        ]
        text = "".join(parts)
    content = text.encode(rng.choice(["utf-8"] * 8 + ["utf-16", "cp1252"]), "replace")
    return content[: rng.choice([None] * 5 + [rng.randrange(len(content) + 1)])]


@pytest.mark.parametrize("name", [name for name in CASES if type(CASES[name].content) is str])
def test_a_damaged_recording(name):
    lines, rng = CASES[name].content.splitlines(True), random.Random(name)
    for _ in range(N_ROUNDS):
        content = mutated(
            "".join(lines[: rng.choice([2, 8, 8])] + lines[8:14] + lines[100:104]), rng
        )
        with suppress(InputError):
            file = read_signal(name, content, ReadOptions(rng.choice([None, 250])))
            assert file.stretches and all(event.duration_s >= 0 for event in events_of(file))


def test_a_damaged_manifest(tmp_path):
    path, rng = tmp_path / "manifest.csv", random.Random(0)
    for _ in range(10 * N_ROUNDS):
        path.write_bytes(mutated(MANIFEST, rng))
        with suppress(InputError):
            assert labels_of(path, read_rows(path, rng.random() < 0.5), None).classes

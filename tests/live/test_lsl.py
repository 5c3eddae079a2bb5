"""Real LSL streams. They are made only in a network namespace that has loopback alone."""

import shutil
import subprocess
import sys
from importlib.util import find_spec

import pytest

from benchmarks import live as benchmark
from jaxeeg import InputError
from tests.helpers import ROOT


@pytest.fixture
def python():
    """The command that starts Python in a new namespace."""
    if not find_spec("pylsl"):
        pytest.skip("the live extra is not installed")
    try:
        return benchmark.isolated([sys.executable])
    except InputError as error:
        pytest.skip(str(error))


def output_of(command):
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.slow
def test_the_cases_in_a_namespace(python, tmp_path):
    flags = ["-p", "no:cacheprovider", "--basetemp", tmp_path / "inside"]
    output = output_of([*python, "-m", "pytest", *flags, "tests/live/in_namespace.py"])
    assert " passed" in output and " skipped" not in output


def test_the_benchmark_refuses_without_a_namespace(monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda _: None)
    with pytest.raises(InputError, match="only in a network namespace"):
        benchmark.isolated(["true"])

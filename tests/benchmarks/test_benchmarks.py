"""That the benchmarks run and compare like with like. No test depends on their speed."""

import importlib.util
import json

import pytest

from benchmarks.workloads import PAPERS
from tests.helpers import finish, start

pytestmark = pytest.mark.slow
TWINS = {"densenet3d", "densenet3d_scratch", "gadf_ae_xgboost"}
"""Each has the network of another workload."""


@pytest.mark.skipif(not importlib.util.find_spec("torch"), reason="PyTorch is not installed")
@pytest.mark.parametrize("model", sorted({*PAPERS, "gadf"} - TWINS))
def test_throughput_after_checking_that_pytorch_computes_the_same(tmp_path, model):
    flags = f"--model {model} --batch-size 4 --rounds 1 --seconds 0 --torch-modes channels_last"
    flags += " --lengths 65 71 --downsample 2"
    finish(start(flags, "--json", tmp_path / "t.json", module="benchmarks.throughput"))
    (row,) = json.loads((tmp_path / "t.json").read_text())
    assert (row["model"], row["batch_size"]) == (model, 4)
    figures = "jaxeeg torch_default torch_tuned compile_s peak_mb torch_peak_mb"
    assert all(row[name] > 0 for name in figures.split())


def test_profile_writes_a_trace_and_lists_ops(tmp_path):
    output = finish(start("--model cnn3d --out", tmp_path, module="benchmarks.profile"))
    assert "dot_general" in output
    assert list(tmp_path.rglob("*.xplane.pb"))


def test_scaling_runs_a_sweep_for_each_placement(tmp_path):
    flags = "--devices 2 --folds-per-device 1 2 --subjects 1 --epochs 2 --json"
    finish(start(flags, tmp_path / "s.json", module="benchmarks.scaling"))
    rows = json.loads((tmp_path / "s.json").read_text())
    assert [(row["folds_per_device"], row["folds"]) for row in rows] == [(1, 4), (2, 4)]
    assert all(0 < row["share_in_steps"] < 1 and row["folds_per_hour"] > 0 for row in rows)

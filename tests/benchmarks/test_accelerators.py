"""The accelerator benchmark: its plain networks, its reading of HLO, and the real compilers."""

import importlib.util
import json
import shutil
import subprocess
import sys
from dataclasses import replace

import jax
import numpy as np
import pytest
from flax.traverse_util import flatten_dict, unflatten_dict

from benchmarks import hlo
from benchmarks.plain_flax import in_plain_flax
from benchmarks.workloads import DISTINCT, Workload
from tests.helpers import ROOT

PROGRAM = """HloModule steps

%turn (p: (s32[], f32[8,4])) -> (s32[], f32[8,4]) {
  %p = (s32[], f32[8,4]{1,0:T(8,128)}) parameter(0)
  %chosen = f32[8,4]{1,0} conditional(%i, %a, %b), branch_computations={%idle, %busy}
}

%idle (a: f32[8,4]) -> f32[8,4] {
  ROOT %a = f32[8,4]{1,0} parameter(0)
}

%busy (b: f32[8,4]) -> f32[8,4] {
  %reshape.2 = (bf16[32]{0}, /*index=1*/pred[3]{0}) reshape(%b)
  ROOT %fusion.1 = f32[8,4]{1,0:T(8,128)S(1)} fusion(%b), calls=%f, metadata={op_name="a/conv"}, \
backend_config={"window_config":{"estimated_cycles":"70"}}
}

%five_times (p: (s32[], f32[8,4])) -> pred[] {
  %constant.3 = s32[]{:T(128)} constant(5)
  ROOT %lt = pred[] compare(%i, %constant.3), direction=LT
}

%step (p: (s32[], s32[])) -> (s32[], s32[]) {
  %while.1 = (s32[], f32[8,4]{1,0}) while(%t), condition=%five_times, body=%turn
  %copy.4 = f32[2]{0} copy(%x), backend_config={"window_config":{"estimated_cycles":"9"}}
}

%until_told (p: (s32[], s32[])) -> pred[] {
  ROOT %lt.1 = pred[] compare(%i, %n), direction=LT
}

ENTRY %main (x: f32[99]) -> f32[99] {
  %convert.1 = bf16[99]{0} convert(%x), backend_config={"window_config":{"estimated_cycles":"11"}}
  %while.2 = (s32[], s32[]) while(%t), condition=%until_told, body=%step
}
"""


def test_a_step_counts_every_turn_of_its_loops_and_nothing_outside_it():
    program = hlo.Program(PROGRAM)
    found = [(k.kind, k.n_runs, k.cycles, k.written_bytes) for k in program.step()]
    assert found == [("reshape", 5, None, 335), ("fusion", 5, 350, 640), ("copy", 1, 9, 8)]
    assert [(k.name, k.cycles) for k in program.outside_step()] == [("convert.1", 11)]


@pytest.mark.slow
@pytest.mark.parametrize("model", sorted({*DISTINCT} - {"densenet3d_frozen"}))
def test_the_plain_network_gives_jaxeegs_outputs_from_the_same_weights(model):
    workload = Workload.named(model, 2, "native", downsample=1, lengths=(40, 40))
    ours, (x, metadata) = workload.stage.network, workload.examples()
    ours, rng = replace(ours, pretrain_network=None), np.random.default_rng(0)
    plain = in_plain_flax(ours, "float32")

    def draw(path, shape):
        spread = np.prod(shape[:-1]) ** -0.5 if path[-1] == "kernel" else 0.1
        # EEGNet's spatial filters are then within the unit norm that jaxeeg holds them to.
        spread /= 2 if path[1] == "spatial" else 1
        return np.float32(rng.normal(path[-1] in ("scale", "var"), spread, shape))

    shapes, plain_shapes = (flatten_dict(n.shapes(*x.shape[1:])) for n in (ours, plain))
    weights = {path: draw(path, leaf.shape) for path, leaf in shapes.items()}
    by_name = {"_".join(path): leaf for path, leaf in weights.items()}
    same = {p: by_name.pop("_".join(p)).reshape(leaf.shape) for p, leaf in plain_shapes.items()}
    assert not by_name
    outputs = [
        jax.jit(n.apply, static_argnums=3)(unflatten_dict(w), x, np.ones(2), False, None, metadata)[
            0
        ]
        for n, w in ((plain, same), (ours, weights))
    ]
    assert np.ptp(outputs[1], axis=0).max() > 1e-5
    np.testing.assert_allclose(*outputs, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("target", "package"), [("v5e", "libtpu"), ("a100", "jax_cuda12_plugin")])
def test_no_cost_grows_with_the_signal_that_a_device_holds(tmp_path, target, package):
    if not importlib.util.find_spec(package):
        pytest.skip("the accelerators extra is not installed")
    offline = ["unshare", "--map-root-user", "--net"]
    if not shutil.which("unshare") or subprocess.run([*offline, "true"]).returncode:
        pytest.skip("the compilers run only in a network namespace, and none can be made")

    def row(minutes):
        flags = f"--model cnn_baseline --target {target} --devices 4 --signal-minutes {minutes}"
        command = [*offline, sys.executable, "-m", "benchmarks.accelerators", *flags.split()]
        subprocess.run([*command, "--json", tmp_path / "a.json"], cwd=ROOT, check=True)
        return json.loads((tmp_path / "a.json").read_text())[0]

    short, long = row(48), row(480)
    signal_gb = (480 - 48) * 60 * 128 * 4e-9 * (128 if target == "v5e" else 64)
    assert long["memory_gb"] - short["memory_gb"] == pytest.approx(signal_gb, rel=0.01)
    assert short["collectives"] == 0 < short["plain_flax"]["kernels"]
    for cost in ("kernels", "estimated_ms", "estimated_dispatch_ms"):
        assert long.get(cost) == short.get(cost)

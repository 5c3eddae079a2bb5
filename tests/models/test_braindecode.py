"""The baselines against braindecode's, from the same weights. It is in no extra: see the docs."""

import warnings
from dataclasses import replace

import jax
import numpy as np
import pytest
from flax.traverse_util import flatten_dict

from benchmarks.workloads import Workload
from jaxeeg.models.choice import build

with warnings.catch_warnings(action="ignore"):
    models = pytest.importorskip("braindecode.models", reason="braindecode is not installed")
    torch = pytest.importorskip("torch")

SCHIRRMEISTER = {
    "temporal": "conv_time_spat.conv_time",
    "spatial": "conv_time_spat.conv_spat",
    "norm": "bnorm",
    "norm1": "bnorm",
    **{f"norm{i}": f"bnorm_{i}" for i in (2, 3, 4)},
    **{f"conv{i}": f"conv_{i}" for i in (2, 3, 4)},
}
LAWHERN = {
    "temporal": "conv_temporal",
    "temporal_norm": "bnorm_temporal",
    "spatial": "conv_spatial.parametrizations",
    "spatial_norm": "bnorm_1",
    "depthwise": "conv_separable_depth",
    "pointwise": "conv_separable_point",
    "separable_norm": "bnorm_2",
}
LEAVES = {"kernel": "weight", "scale": "weight", "mean": "running_mean", "var": "running_var"}
REDUCED = {
    "filter_time_length": 5,
    **{f"filter_length_{i}": 5 for i in (2, 3, 4)},
    **dict.fromkeys(("pool_time_length", "pool_time_stride"), 2),
}


def as_state(variables, modules, like):
    state = {}
    for (_, module, leaf), value in flatten_dict(variables).items():
        theirs = "final_layer.conv_classifier" if module == "classifier" else modules[module]
        key = f"{theirs}.{LEAVES.get(leaf, leaf)}" + ".original" * theirs.endswith("ations")
        if leaf == "kernel":
            if module == "classifier":
                value = value.reshape(-1, like[key].shape[1], value.shape[-1])
            value = np.moveaxis(value, (-1, -2), (0, 1))
        state[key] = torch.tensor(np.reshape(np.array(value), like[key].shape))
    return state


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("backend", ["cpu", "native"])
@pytest.mark.parametrize(
    ("name", "n_times", "theirs", "settings", "modules"),
    [
        ("eegnet", 400, "EEGNet", {"batch_norm_momentum": 0.1}, LAWHERN),
        ("shallownet", 400, "ShallowFBCSPNet", {}, SCHIRRMEISTER),
        ("deepnet", 400, "Deep4Net", REDUCED, SCHIRRMEISTER),
        ("deepnet", 1000, "Deep4Net", {}, SCHIRRMEISTER),
    ],
)
def test_logits_and_statistics(name, n_times, theirs, settings, modules, backend):
    network = build(name, replace(Workload.named(name, backend=backend).context, n_classes=4))
    rng = np.random.default_rng(0)

    def random(path, leaf):
        if path[-1].key in ("scale", "var"):
            return rng.uniform(0.5, 1.5, leaf.shape).astype("f")
        # Of EEGNet's spatial filters, about half are then over their limit.
        return rng.normal(0, np.prod(leaf.shape[:-1] or 9) ** -0.5, leaf.shape).astype("f")

    shapes = jax.eval_shape(lambda: network.init(jax.random.key(0), 28, n_times))
    variables = jax.tree.map_with_path(random, shapes)
    peer = getattr(models, theirs)(28, 4, n_times, drop_prob=0, **settings)
    missing, _ = peer.load_state_dict(as_state(variables, modules, peer.state_dict()), strict=False)
    assert all(key.endswith("num_batches_tracked") for key in missing)

    x = rng.standard_normal((5, 28, n_times), np.float32)
    for training in (False, True):
        logits, updated = jax.jit(network.apply, static_argnums=3)(
            variables, x, np.ones(5), training
        )
        with torch.no_grad():
            np.testing.assert_allclose(logits, peer.train(training)(torch.tensor(x)), atol=1e-4)
    for key, value in as_state(updated, modules, peer.state_dict()).items():
        np.testing.assert_allclose(value, peer.state_dict()[key], atol=1e-4)

"""The ERP networks against Tables 1 to 3 of Liu et al., and their losses against the text."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy.special import expit, softmax
from sklearn.metrics import log_loss

from benchmarks.workloads import Workload
from jaxeeg.analysis.model_cost import n_parameters
from jaxeeg.models import erp_nets
from jaxeeg.models.choice import build


def network_and_shapes(name, **options):
    network = build(name, Workload.named(name).context, **options)
    init = partial(network.init, n_channels=64, n_times=350)
    return network, jax.eval_shape(init, jax.random.key(0))


@pytest.mark.parametrize(
    ("name", "trainable", "total"),
    [
        ("erp_relative", 187_038, 187_046),
        ("erp_attended", 72_233, 72_239),
        ("erp_multitask", 294_298, 294_304),
    ],
)
def test_the_tables_totals(name, trainable, total):
    network, shapes = network_and_shapes(name)
    assert n_parameters(network, 64, 350) == trainable
    assert sum(leaf.size for leaf in jax.tree.leaves(shapes)) == total


@pytest.mark.parametrize(
    ("name", "times", "widths", "dense"),
    [
        (
            "erp_relative",
            [350, 341, 113, 104, 34, 25, 8, 3, 1],
            [10, 25, 25, 50, 50, 100, 100, 200, 200],
            {"classifier": (200, 5)},
        ),
        (
            "erp_attended",
            [350, 341, 113, 104, 34, 25, 8],
            [10, 25, 25, 50, 50, 100, 100],
            {"classifier": (800, 2)},
        ),
        (
            "erp_multitask",
            [350, 341, 113, 104, 34, 25, 8],
            [15, 30, 30, 60, 60, 120, 120],
            {"relative": (960, 5), "hidden": (960, 200), "classifier": (200, 2)},
        ),
    ],
)
def test_the_tables_shapes(monkeypatch, name, times, widths, dense):
    seen = []

    def recorded(op, *args):
        seen.append(out := op(*args))
        return out

    for op in ("spatial_filters", "time_major_conv", "max_pool"):
        monkeypatch.setattr(erp_nets, op, partial(recorded, getattr(erp_nets, op)))
    params = network_and_shapes(name)[1]["params"]
    assert ([len(x) for x in seen], [x.shape[-1] for x in seen]) == (times, widths)
    assert {layer: params[layer]["kernel"].shape for layer in dense} == dense


def test_filter_norm_gives_each_filter_its_own():
    _, shapes = network_and_shapes("erp_attended", filter_norm=True)
    assert [own["mean"].size for own in shapes["batch_stats"].values()] == [25, 50, 100]


def test_the_multitask_loss_is_six_tenths_attended_and_four_tenths_relative():
    rng, (network, _) = np.random.default_rng(0), network_and_shapes("erp_multitask")
    outputs = rng.standard_normal((20, 7), np.float32)
    metadata = {"label": np.arange(20) % 2, "relative": np.arange(20) % 5}
    attended = log_loss(np.eye(2)[metadata["label"]].ravel(), expit(outputs[:, :2]).ravel())
    relative = log_loss(metadata["relative"], softmax(outputs[:, 2:], 1))
    expected = 0.6 * attended + 0.4 * relative
    assert network.losses(outputs, metadata).mean() == pytest.approx(expected, 1e-5)


def test_the_penalty_is_l1_and_l2_on_the_convolutions_kernels_alone():
    network, shapes = network_and_shapes("erp_attended")
    params = jax.tree.map(lambda leaf: np.full(leaf.shape, -2, "f"), shapes["params"])
    n_weights = 64 * 10 + 10 * (10 * 25 + 25 * 50 + 50 * 100)
    assert network.penalty(params) == pytest.approx(0.001 * (2 + 4) * n_weights)

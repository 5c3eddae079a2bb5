"""Every shape in Table 1 of Zhang et al. and Table I of Ahn and Lee, and the sizes in Table 4."""

from dataclasses import replace

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.workloads import Workload
from jaxeeg.analysis.model_cost import n_parameters
from jaxeeg.models.ads3d import ChannelAttention
from jaxeeg.models.choice import build
from jaxeeg.models.layers import ConvNorm, Dense


def layer_shapes(name):
    """Each layer's input and output at full size: (rows, columns, time, channels) or (n,)."""
    workload, seen = Workload.named(name), {}

    def unbatched(x):
        return x.shape[1:] if x.ndim == 2 else (*x.shape[2:4], len(x), x.shape[4])

    def record(call, args, kwargs, context):
        out = call(*args, **kwargs)
        if isinstance(context.module, ConvNorm | Dense) and context.method_name == "__call__":
            seen["/".join(context.module.path)] = unbatched(args[0]), unbatched(out)
        return out

    stage, n_channels = workload.stage, len(workload.context.cap.names)
    with nn.intercept_methods(record):
        jax.eval_shape(lambda: stage.network.init(jax.random.key(0), n_channels, stage.n_times))
    return stage.network.grid.shape, seen


def test_zhangs_table_1():
    expected = {
        "block1/transition": ((1, 1, 400, 28), (4, 4, 99, 16)),
        "block2/transition": ((4, 4, 99, 32), (2, 2, 49, 16)),
        "block3/transition": ((2, 2, 49, 32), (1, 1, 24, 32)),
        "dense1": ((1536,), (32,)),
        "dense2": ((32,), (32,)),
        "classifier": ((32,), (2,)),
    }
    for block in ("block1", "block2", "block3"):
        for layer in ("small0", "small1", "large0", "large1"):
            expected[f"{block}/{layer}"] = (expected[f"{block}/transition"][1],) * 2
    assert layer_shapes("cascade3d") == ((9, 9), expected)


def test_ahns_table_i():
    """A layer's input is the table's row above it, which is a pool or the concatenation."""
    expected = {
        "a1": ((1, 1, 1001, 64), (5, 5, 877, 10)),
        "a2": ((5, 5, 877, 10), (3, 3, 862, 20)),
        "a3": ((3, 3, 215, 20), (1, 1, 200, 30)),
        "b1": ((1, 1, 1001, 64), (6, 6, 940, 6)),
        "b2": ((6, 6, 940, 6), (4, 4, 931, 12)),
        "b3": ((4, 4, 465, 12), (3, 3, 456, 18)),
        "b4": ((3, 3, 228, 18), (2, 2, 219, 24)),
        "b5": ((2, 2, 109, 24), (1, 1, 100, 30)),
        "c1": ((1, 2, 50, 30), (1, 1, 41, 60)),
        "classifier": ((60 * 20,), (4,)),
    }
    assert layer_shapes("ads3d") == ((8, 8), expected)


@pytest.mark.parametrize(
    ("name", "published"),
    [
        ("shallownet", 40_000),
        ("deepnet", 150_000),
        ("eegnet", 2_000),
        ("deepcnn", 200_000),
        ("cascade3d", 240_000),
    ],
)
def test_sizes_are_the_rounded_ones_of_zhangs_table_4(name, published):
    size = n_parameters(Workload.named(name).stage.network, 28, 400)
    assert abs(size - published) < min(10_000, 0.2 * published)


def test_channel_attention_is_jaxs_with_electrodes_as_tokens():
    x = np.random.default_rng(0).standard_normal((2, 6, 50), np.float32)
    variables = ChannelAttention().init(jax.random.key(0), x)
    layers = (variables["params"][name] for name in ("query", "key", "value"))
    mapped = [(x.swapaxes(1, 2) @ p["kernel"] + p["bias"]).swapaxes(1, 2) for p in layers]
    expected = jax.nn.dot_product_attention(*(jnp.expand_dims(m, 2) for m in mapped))[:, :, 0]
    np.testing.assert_allclose(ChannelAttention().apply(variables, x), expected, atol=1e-5)


def test_cascade3d_reads_every_electrode_on_a_grid_that_its_strides_do_not_fit():
    network = build("cascade3d", replace(Workload.named("cascade3d").context, grid_shape=(6, 7)))

    shapes = jax.eval_shape(lambda: network.init(jax.random.key(0), 28, 29))
    variables = jax.tree.map(lambda leaf: np.full(leaf.shape, 0.02, "f"), shapes)

    @jax.jit
    def influence(x):
        return jax.grad(lambda x: network.apply(variables, x, jnp.ones(2), False)[0].sum())(x)

    assert influence(np.ones((2, 28, 29), "f")).any((0, 2)).all()

"""The peers of MDFNet, SWIM and AADNet on short windows, which is quicker than their benchmark."""

import jax
import numpy as np
import pytest
from flax.traverse_util import flatten_dict

from benchmarks.workloads import Workload
from jaxeeg.signal.grid import to_grid
from tests.ops.oracle import quick_compiler

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("model", ["mdfnet", "swim", "aadnet"])
def test_the_peer_gives_jaxeegs_outputs_from_the_same_weights(model):
    torch = pytest.importorskip("torch")
    from benchmarks.peers.registry import PEERS

    workload, rng = Workload.named(model, 2, "native", window_s=0.25), np.random.default_rng(0)
    network, (x, metadata) = workload.stage.network, workload.examples()

    def draw(path, leaf):
        spread = np.prod(leaf.shape[:-1]) ** -0.5 if path[-1].key == "kernel" else 0.1
        return np.float32(rng.normal(path[-1].key in ("scale", "var"), spread, leaf.shape))

    variables = jax.tree.map_with_path(draw, network.shapes(*x.shape[1:]))
    apply = jax.jit(network.apply, static_argnums=3, compiler_options=quick_compiler())
    ours = np.asarray(apply(variables, x, np.ones(2, "f"), False)[0])

    peer = PEERS[model]().eval()
    peer.load_variables(flatten_dict(variables, sep="."))
    windows = torch.tensor(np.array(to_grid(x, network.grid.cells) if network.grid else x))
    theirs = peer(peer.arrange(windows), *(torch.tensor(metadata[k]) for k in peer.extra_inputs))
    assert np.ptp(ours, axis=0).max() > 1e-3
    np.testing.assert_allclose(theirs.detach(), ours, atol=1e-4)

"""The networks against what the authors' PyTorch models compute in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax.traverse_util import flatten_dict, unflatten_dict

from jaxeeg.decoder.asad import converted
from jaxeeg.models.cnn3d import CNN3D
from jaxeeg.models.cnn_baseline import CNNBaseline
from jaxeeg.models.densenet import DenseNet

NETWORKS = {
    "densenet3d": (lambda form: DenseNet(form=form), lambda x: x),
    "densenet2d": (lambda form: DenseNet(temporal=False, form=form), lambda x: x[:, None]),
    "cnn3d": (lambda form: CNN3D(form=form), lambda x: x),
    "cnn_baseline": (lambda form: CNNBaseline(form=form), lambda x: x.swapaxes(1, 2)),
}


def section(network, reference, prefix):
    own = {k.removeprefix(prefix): v for k, v in reference.items() if k.startswith(prefix)}
    return converted(network, own)


@pytest.mark.parametrize("form", ["cpu", pytest.param("native", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "network", [pytest.param(n, marks=[pytest.mark.slow] * (n == "densenet2d")) for n in NETWORKS]
)
def test_matches_the_authors_model(shared, network, form):
    reference = dict(np.load(shared / "reference" / f"{network}.npz"))
    build, to_input = NETWORKS[network]
    module, x = build(form), jnp.float32(to_input(reference["x"]))
    mask = jnp.ones(len(x))
    state = section(network, reference, "state/")
    variables = unflatten_dict({k: jnp.float32(v) for k, v in state.items()}, sep="/")
    shapes = jax.eval_shape(module.init, jax.random.key(0), x, mask)
    assert jax.tree.map(np.shape, variables) == jax.tree.map(np.shape, shapes)

    def loss(params, variables, x):
        logits, after = module.apply(
            {**variables, "params": params}, x, mask, mutable=["batch_stats"]
        )
        losses = optax.softmax_cross_entropy_with_integer_labels(logits, reference["y"])
        return losses.mean(), (logits, after)

    step = jax.jit(jax.value_and_grad(loss, has_aux=True))
    (value, (logits, after)), gradients = step(variables["params"], variables, x)
    evaluated = jax.jit(module.apply)(variables, x, mask)
    np.testing.assert_allclose(evaluated, reference["logits_eval"], rtol=0, atol=1e-4)
    np.testing.assert_allclose(logits, reference["logits_train"], rtol=0, atol=1e-4)
    np.testing.assert_allclose(value, reference["loss_train"], rtol=0, atol=1e-4)

    after, expected = flatten_dict(after, sep="/"), section(network, reference, "state_after/")
    assert after.keys() == expected.keys()
    for path, statistic in expected.items():
        np.testing.assert_allclose(after[path], statistic, rtol=1e-4, atol=1e-5, err_msg=path)

    gradients = flatten_dict({"params": gradients}, sep="/")
    norms, whole = (section(network, reference, p) for p in ("grad_norm/", "grad/"))
    assert gradients.keys() == norms.keys()
    for path, norm in norms.items():
        # Biases ahead of a batch norm have no gradient, so a relative error means nothing there.
        allowed = 1e-2 * norm if norm > 1e-10 else 1e-5
        assert abs(np.linalg.norm(gradients[path]) - norm) < allowed, path
        if path in whole:
            assert np.linalg.norm(gradients[path] - whole[path]) < allowed, path

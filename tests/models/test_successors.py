"""What is particular to MDFNet, SWIM and AADNet. The benchmarks hold them against plain forms."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest
from scipy.special import log_softmax

from jaxeeg.errors import InputError
from jaxeeg.models import SWIM, AADNet, MDFNet
from jaxeeg.models.choice import build
from jaxeeg.models.registry import Context
from jaxeeg.signal.cap import Cap
from jaxeeg.signal.windows import cut
from jaxeeg.training.fit import LoopContext
from jaxeeg.training.job import Job
from jaxeeg.training.recipe import USUAL
from jaxeeg.training.source import InMemory
from jaxeeg.training.trainer import Hardware, fit_alone
from tests.ops.oracle import normal, quick_compiler

CAP = Cap.standard(["C3", "Cz", "C4"])
SMALL = {"bottlenecks": (2,), "kernel_sizes": (9,), "envelope_kernel_sizes": (9,), "n_pointwise": 4}


def quickly(fn):
    return jax.jit(fn, compiler_options=quick_compiler())


def drawn(network, *sizes):
    """Random variables, with positive variances."""
    rng = np.random.default_rng(1)

    def draw(leaf):
        return np.float32(rng.normal(leaf.ndim == 1, 0.2, leaf.shape))

    return jax.tree.map(draw, network.shapes(*sizes))


def test_mdfnet_has_its_authors_widths_and_number_of_parameters():
    params = build("mdfnet", Context(CAP, MDFNet.PREPARATION, backend="native")).shapes(3, 8)[
        "params"
    ]
    transitions = [params[f"stage{i}_transition"]["kernel"].shape for i in range(4)]
    assert transitions == [(3, 30, 15), (3, 40, 20), (3, 45, 22), (3, 47, 23)]
    assert sum(leaf.size for leaf in jax.tree.leaves(params)) == 30_534


@pytest.mark.parametrize(
    ("sfreq", "band", "present"),
    [
        (128, (1, 50), [1, 1, 1, 1, 1]),
        (128, (14, 31), [0, 0, 0, 1, 1]),
        (50, None, [1, 1, 1, 1, 0]),
    ],
)
def test_mdfnet_takes_only_the_bands_that_its_data_has(sfreq, band, present):
    preparation = replace(MDFNet.PREPARATION, sfreq=sfreq, band=band)
    module = build("mdfnet", Context(CAP, preparation)).module
    assert module.sfreq == sfreq
    assert [band is not None for band in module._present_bands()] == present


@pytest.mark.parametrize(
    ("name", "fields", "message"),
    [
        ("mdfnet", {"bands": ((55, 60),)}, "outside the data's 1 to 50 Hz"),
        ("mdfnet", {"bands": ((8, 4),)}, "must each rise"),
        ("mdfnet", {"sfreq": 256}, "the data needs sfreq=128"),
        ("aadnet", {"bottlenecks": (4,)}, "as many bottlenecks as kernel_sizes"),
        ("aadnet", {"n_classes": 3}, "between 2 talkers"),
    ],
)
def test_a_wrong_field_is_named(name, fields, message):
    with pytest.raises(InputError, match=message):
        build(name, Context(CAP, MDFNet.PREPARATION), **fields)


def test_swims_subject_loss_counts_in_training_alone():
    network = build("swim", Context(CAP, SWIM.PREPARATION), n_subjects=4)
    variables, (x,) = drawn(network, 3, 8), normal((3, 3, 8))
    metadata = {"label": np.array([0, 1, 1]), "subject": np.array([0, 3, 5])}

    @quickly
    def run(variables, key):
        apply = partial(network.apply, variables, x, np.ones(3), False, metadata=metadata)
        (tested, _), (trained, _) = apply(), apply(key)
        losses = [network.losses(outputs, metadata) for outputs in (tested, trained)]
        return tested, losses, network.features(variables, x, metadata)

    logits, (tested, trained), hidden = jax.device_get(run(variables, jax.random.key(0)))
    identity = variables["params"]["identity"]
    of_subject = -log_softmax(hidden @ identity["kernel"] + identity["bias"], 1)[
        range(3), [0, 3, 1]
    ]
    assert logits.shape == (3, 2)
    np.testing.assert_allclose(tested, -log_softmax(logits, 1)[range(3), [0, 1, 1]], atol=1e-5)
    np.testing.assert_allclose(trained - tested, 0.05 * of_subject, atol=1e-5)


def test_aadnet_treats_the_talkers_alike_and_their_envelopes_at_any_scale():
    """It holds in training too, with dropout and the batch's statistics."""
    network = build("aadnet", Context(CAP, AADNet.PREPARATION), **SMALL)
    variables, (x,), key = drawn(network, 5, 40), normal((2, 5, 40)), jax.random.key(0)
    apply = quickly(lambda v: network.apply(variables, v, np.ones(2, "f"), True, key)[0])
    outputs = np.asarray(apply(x))
    assert np.abs(outputs[:, 0] - outputs[:, 1]).min() > 1e-3 and np.abs(outputs[:, 2:]).max() < 1
    np.testing.assert_allclose(apply(x[:, [0, 1, 2, 4, 3]]), outputs[:, [1, 0, 3, 2]], atol=1e-5)
    gains = np.float32([1, 1, 1, 1e-6, 1e4])[:, None]
    np.testing.assert_allclose(apply(gains * (x + (gains != 1))), outputs, atol=1e-4)
    x[:, 3] = 0
    assert np.isfinite(apply(x)).all()


@pytest.mark.slow
def test_aadnet_learns_which_envelope_the_eeg_follows_in_new_trials():
    rng, labels = np.random.default_rng(0), np.arange(12) % 2
    x = rng.standard_normal((12, 5, 512), np.float32)
    x[:, 1] -= np.roll(x[np.arange(12), 3 + labels], 3, 1)
    network = build("aadnet", Context(CAP, AADNet.PREPARATION), **SMALL)
    source = InMemory(x, (*CAP.names, "first", "second"), {})
    windows = cut(source.lengths, labels, 128)
    none = windows.take(slice(0))
    job = Job(0, windows.take(windows.trial < 6), none, windows.take(windows.trial >= 6), None)
    recipe = replace(USUAL, **{**AADNet.RECIPE, "learning_rate": 1e-2, "epochs": 8})
    hardware = Hardware(tuple(jax.devices()[:1]))
    outputs = fit_alone(network, 128, recipe, job, source, hardware, LoopContext()).logits
    (head,) = network.heads
    assert head.figures(outputs, {"label": job.test.target})["accuracy"] > 0.9
    found = head.correlations(outputs, job.test.target)
    assert found["correlation"] > abs(found["other_correlation"]) + 0.05

"""Saved decoders of any model without training, and their outputs under ONNX Runtime."""

from dataclasses import replace

import jax
import numpy as np
import onnxruntime

from jaxeeg.decoder.spec import DecoderSpec, layers_of
from jaxeeg.decoder.storage import save
from jaxeeg.models.base import Network, extra_inputs_of
from jaxeeg.models.choice import ModelChoice
from jaxeeg.models.registry import Context
from jaxeeg.signal.cap import Cap
from jaxeeg.signal.preparation import Preparation
from tests.helpers import prepared

CAP = Cap.standard(["Fz", "C3", "C4", "Pz", "Oz"])
BROAD = Preparation(64, band=(2, 20), order=4, average_reference=True, unit_uv=10)
NAMES = {"label": ("a", "b", "c"), "relative": ("0", "1"), "condition": ("-30", "0", "30")}


def microvolts(n_channels, n_times, seed=0):
    """Mixed noise with an offset, whose channels swell and fade at their own pace."""
    rng = np.random.default_rng(seed)
    swell = 1.3 + np.sin(np.arange(n_times) * rng.uniform(0.002, 0.02, (n_channels, 1)))
    mixing = np.eye(n_channels) + rng.normal(0, 0.3 * n_channels**-0.5, (n_channels, n_channels))
    return 300 + mixing @ (swell * rng.normal(0, 10, (n_channels, n_times)))


def random_variables(network, n_channels, n_times):
    """Weights that keep the activations near 1, and statistics that are not the identity's."""
    rng = np.random.default_rng(0)

    def draw(path, leaf):
        if path[-1].key in ("var", "scale"):
            return rng.uniform(0.5, 1.5, leaf.shape).astype("f")
        deviation = np.prod(leaf.shape[:-1]) ** -0.5 if leaf.ndim > 1 else 0.2
        return rng.normal(0, deviation, leaf.shape).astype("f")

    return jax.tree.map_with_path(draw, network.shapes(n_channels, n_times))


def fitted_variables(model, context, n_times):
    """A classical model's fit to noise, in which each target raises its own electrode a little."""
    n, preparation = 60, context.preparation
    signal = microvolts(len(context.cap.names), n * n_times, seed=1)
    x = np.stack(np.hsplit(prepared(preparation, signal, preparation.sfreq), n))
    labels = np.arange(n) % max(context.n_classes, 2)
    x[np.arange(n), labels] *= 1.1
    inputs = extra_inputs_of(model, {"length": np.full(n, n_times), "condition": labels})
    setting = {name: values[0] for name, values in model.param_grid.items()}
    targets = labels if context.n_classes > 1 else 100.0 * labels
    return model.fit(model.features(x, **inputs), targets, **setting)


def saved(folder, name, *, n_times=32, fields=(), aligned=False, n_classes=3, **context):
    """Save a decoder of ``name``. With one class, it predicts a score from 1 to 7."""
    choice = ModelChoice(name).with_fields(dict(fields))
    n_classes = 1 if choice.spec.scores_only else n_classes
    names = {**NAMES, "label": NAMES["label"][:n_classes]}
    if n_classes == 1:
        del names["label"]
        context["score_range"] = (1, 7)
    context = {"cap": CAP, "preparation": BROAD, "n_relative": 2, "n_conditions": 3, **context}
    context = Context(n_classes=n_classes, **context)
    model = choice.build(context)
    n_times = max(n_times, model.min_times)
    if isinstance(model, Network):
        variables = random_variables(model, len(context.cap.names), n_times)
        context = replace(context, cells=model.grid and model.grid.cells)
    else:
        variables = fitted_variables(model, context, n_times)
    spec = DecoderSpec(
        model=name,
        context=context,
        window_s=n_times / context.preparation.sfreq,
        names=names,
        layers=layers_of(choice) | dict(fields),
        aligned=aligned,
    )
    save(folder, spec, variables)
    return folder


def outputs_of(decisions):
    return np.array([list(d.probabilities.values()) or [d.prediction] for d in decisions])


def onnx_outputs(path, windows):
    return onnxruntime.InferenceSession(str(path)).run(None, {"signal": windows})[0]

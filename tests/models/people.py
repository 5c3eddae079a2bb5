"""Simulated people whose classes are alike, and whose electrodes differ in gain."""

import numpy as np

from jaxeeg.models.registry import Context
from jaxeeg.models.tsmnet import TSMNet
from jaxeeg.signal.cap import Cap

NAMES = ["C3", "C4", "Pz", "Oz"]
GAINS = np.array([[6], [0.3], [1], [2]], np.float32)


def context(n_classes=3, n_channels=4, band=(8, 20)):
    return Context(Cap.standard(NAMES[:n_channels]), TSMNet.PREPARATION.with_band(band), n_classes)


def person(seed, n_windows=30, strength=1.0):
    """Windows of 1 s and their labels. Each of three classes has a rhythm on its own electrode."""
    rng, labels = np.random.default_rng(seed), np.arange(n_windows) % 3
    x = rng.standard_normal((n_windows, 4, 128), np.float32)
    phases = 20 * np.pi * np.arange(128) / 128 + rng.uniform(0, 6, (n_windows, 1))
    x[np.arange(n_windows), labels] += strength * np.sin(phases)
    return x, labels


def awkward_windows():
    """Average-referenced windows with a dead electrode, of which the first is flat."""
    x, labels = person(0)
    x[:, :3] -= x[:, :3].mean(1, keepdims=True)
    x[:, 3] = x[0] = 0
    return x, labels

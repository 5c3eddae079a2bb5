"""A checkpoint that an earlier release wrote."""

import json
import shutil
from dataclasses import replace

import numpy as np

from jaxeeg.training.fit import LoopContext
from jaxeeg.training.job import Fitted
from tests.helpers import ROOT
from tests.training.bench import Tiny, assert_same


def test_a_fold_of_format_1_resumes_within_its_epoch_to_that_releases_results(bench):
    stored = shutil.copytree(ROOT / "tests/fixtures/checkpoint_v1", bench.folder / "a")
    network = replace(bench.network, module=Tiny(dropout=0.3))
    bench.network, steps = replace(network, pretrain_network=network), []
    loop = LoopContext(on_step=lambda *step: steps.append(step))
    fitted = bench.fit("a", n=1, loop=loop, decay=0.5, decay_every=1, freeze_statistics=True)
    assert steps[0] == ("training", 7, 12)
    expected = json.loads((stored / "expected.json").read_text())
    assert_same(fitted, [Fitted({}, np.array(expected["logits"]), expected["history"], 0, 0)], 1e-4)

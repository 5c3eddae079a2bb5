"""Training on whole segments of unequal length."""

from dataclasses import dataclass, replace
from itertools import combinations

import jax
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxeeg.errors import Interrupted
from jaxeeg.models import trees
from jaxeeg.models.base import Network
from jaxeeg.models.heads import Reconstruction, Score
from jaxeeg.models.layers import dense, dropout
from jaxeeg.models.module import EEGModule
from jaxeeg.signal.windows import WHOLE, centre
from jaxeeg.training.buckets import choose_buckets, make_batches
from jaxeeg.training.checkpoints import FoldCheckpoints
from jaxeeg.training.job import Job
from jaxeeg.training.recipe import Recipe
from tests.training.bench import Bench, assert_same, count_compilations, interrupt_after

LENGTHS = st.lists(st.integers(1, 70), min_size=1, max_size=30).map(np.array)


@given(LENGTHS, st.integers(1, 4))
def test_no_other_buckets_pad_less(lengths, n_most):
    def cost(sizes):
        return (np.array(sizes)[np.searchsorted(sizes, lengths)] ** 2).sum()

    sizes = [bucket.n_times for bucket in choose_buckets(lengths, n_most)]
    others = (own for own in combinations(range(8, 80, 8), n_most) if own[-1] >= lengths.max())
    assert len(sizes) <= n_most
    assert cost(sizes) == min(map(cost, others))


@given(LENGTHS, st.integers(1, 5))
def test_every_segment_is_dealt_once_into_a_batch_that_holds_it(lengths, size):
    (batches,), n_times = make_batches([lengths], choose_buckets(lengths, 3), size)
    assert sorted(batches[batches >= 0]) == list(range(len(lengths)))
    for rows, bucket in zip(batches, n_times, strict=True):
        assert len(rows) == size and lengths[rows[rows >= 0]].max() <= bucket


class OnMeans(EEGModule):
    """With ``gives_code``, an error and then the means themselves, as an autoencoder would."""

    gives_code: bool = False

    def forward(self, x, mode):
        length = np.full(len(x), x.shape[2]) if mode.length is None else mode.length
        is_sample = np.arange(x.shape[-1]) < length[:, None, None]
        means = (x * is_sample).sum(-1) / (length[:, None] + 1e-9)
        out = dense(dropout(self, dense(means, 16, "hidden"), 0.1, mode), 1, "classifier")
        return jax.numpy.hstack([out**2, means]) if self.gives_code else out


@dataclass
class Segments(Bench):
    """Five folds of 60 segments. The score is the mean of the first channel."""

    n_times = WHOLE
    network = Network(OnMeans(), heads=(Score(),), extra_inputs=("length", "row"))
    recipe = Recipe(6, 4, 0.03, 0, n_buckets=3)

    def __post_init__(self):
        rng = np.random.default_rng(0)
        self.lengths, scores = rng.integers(5, 90, 60), rng.random(60, np.float32)
        self.data = [rng.standard_normal((3, n), np.float32) for n in self.lengths]
        for signal, score in zip(self.data, scores, strict=True):
            signal[0] += score - signal[0].mean()
        self.metadata, self.loaded = {"score": scores}, []

    def jobs(self, name):
        windows = centre(self.lengths, np.zeros(60, int), WHOLE)
        turns = [(windows.trial + i) % 5 for i in range(5)]
        return [
            Job(
                i,
                *map(windows.take, (t > 1, t == 1, t == 0)),
                FoldCheckpoints(self.folder / name / str(i)),
            )
            for i, t in enumerate(turns)
        ]

    def error(self, fitted):
        """The largest of the folds' mean absolute errors."""
        scores = (self.metadata["score"][job.test.trial] for job in self.jobs(""))
        return max(
            np.abs(f.logits[:, 0] - own).mean() for f, own in zip(fitted, scores, strict=False)
        )


@pytest.fixture
def segments(tmp_path):
    return Segments(tmp_path)


def test_learns_and_goes_the_same_in_any_company_and_across_a_resumption(segments):
    expected = segments.fit("a")
    assert segments.error(expected) < 0.15  # A constant is off by 0.25.
    with pytest.raises(Interrupted):
        segments.fit("b", devices=2, stream=True, loop=interrupt_after(17))
    assert_same(segments.fit("b", per_device=3), expected, 1e-4)


@pytest.mark.parametrize("per_device", [1, 2])
def test_a_batch_in_parts_takes_the_same_step_with_the_same_dropout(segments, per_device):
    expected = segments.fit("a", n=2)
    segments.network = replace(segments.network, example_bytes=lambda _, n_times: 600_000 * n_times)
    assert_same(segments.fit("b", per_device=per_device, n=2), expected, 1e-4)


def test_each_bucket_costs_one_program_to_train_and_one_to_evaluate(segments):
    assert len(set(segments.lengths)) > 30
    counts = [count_compilations(segments, n_buckets=n, epochs=1) for n in (1, 3)]
    assert counts[1] - counts[0] == 2 * (3 - 1)


def test_stops_early_and_tests_the_best_epoch(segments):
    settings = {"epochs": 40, "learning_rate": 0.1, "n_buckets": 1}
    stopped = segments.fit("a", per_device=2, n=2, patience=2, **settings)
    for fitted, whole in zip(stopped, segments.fit("b", n=2, **settings), strict=True):
        losses = [epoch["validation_loss"] for epoch in whole.history]
        n_epochs = next(n for n in range(1, 40) if n - 1 - np.argmin(losses[:n]) == 2)
        assert len(fitted.history) == n_epochs
    n_best = len(stopped[0].history) - 2
    (expected,) = segments.fit("c", n=1, **{**settings, "epochs": n_best})
    np.testing.assert_allclose(stopped[0].logits, expected.logits, atol=1e-3)


def test_the_penalty_is_trained_on_but_not_reported(segments):
    def pull(params):
        return 100 * ((params["classifier"]["bias"] - 0.5) ** 2).sum() + 1000

    segments.network = replace(segments.network, penalty=pull)
    (fitted,) = segments.fit("a", n=1, n_buckets=1, epochs=12)
    assert fitted.variables["params"]["classifier"]["bias"] == pytest.approx(0.5, abs=0.1)
    assert fitted.history[-1]["train_loss"] < 1


def test_a_constant_output_is_a_failure_unless_a_penalty_asks_for_it(segments):
    for signal in segments.data:
        signal[:] = 0
    (failed,) = segments.fit("a", n=1, n_buckets=1, epochs=1)
    assert "gives every window the same scores" in str(failed)
    segments.network = replace(segments.network, penalty=optax.tree.norm)
    (fitted,) = segments.fit("b", n=1, n_buckets=1, epochs=1)
    assert not np.ptp(fitted.logits)


def test_an_autoencoders_regressor_learns_from_its_codes_and_sees_no_test_score(segments):
    parts = {"module": OnMeans(True), "heads": (Reconstruction(),), "regressor": trees.forest()}
    segments.network = replace(segments.network, **parts)
    (fitted,) = segments.fit("a", n=1, n_buckets=1, epochs=1)
    assert segments.error([fitted]) < 0.15
    assert [epoch["stage"] for epoch in fitted.history] == ["training", *["search"] * 6]
    segments.metadata["score"][segments.jobs("a")[0].test.trial] = 99
    assert (segments.fit("b", n=1, n_buckets=1, epochs=1)[0].logits == fitted.logits).all()


def test_the_learning_rate_can_fall_with_the_inverse_of_time():
    assert Recipe(600, 32, 0.01, 0, time_decay=0.001).learning_rate_in(500) == pytest.approx(
        0.01 / 1.5
    )

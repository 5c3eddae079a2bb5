import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxeeg import InputError
from jaxeeg.data.recording import Trial
from jaxeeg.evaluation.metrics import classification_metrics
from jaxeeg.evaluation.splits import GROUP_SPLITS, partitions
from jaxeeg.signal.windows import cut


def make(n_subjects=1, per_class=(4, 4), run_size=1, seed=0):
    """Trials of unequal length in a random order, and their windows."""
    rng, trials = np.random.default_rng(seed), []
    for subject in range(n_subjects):
        for i, label in enumerate(rng.permutation(np.repeat([0, 1], per_class))):
            group, story = str(i // run_size), f"part{i % 4}"
            trials.append(
                Trial(f"S{subject}", str(i), int(label), group, story, 0, 1, session=story)
            )
    labels = np.array([trial.label for trial in trials])
    return trials, cut(rng.integers(10, 60, len(trials)), labels, 10)


def positions(windows):
    return list(zip(windows.trial.tolist(), windows.start.tolist(), strict=True))


seeds = st.integers(0, 2**32 - 1)


@given(
    n_subjects=st.integers(1, 3),
    per_class=st.tuples(st.integers(9, 14), st.integers(9, 14)),
    run_size=st.sampled_from([1, 1, 2, 3]),
    n_folds=st.sampled_from([None, 2, 3, 4]),
    seed=seeds,
)
def test_no_trial_or_run_is_on_two_sides_of_a_trial_split(
    n_subjects, per_class, run_size, n_folds, seed
):
    trials, windows = make(n_subjects, per_class, run_size, seed)
    try:
        parts = partitions("trial", trials, windows, n_folds, seed)
    except InputError:
        assert run_size > 1  # A few long runs can leave too little to validate on.
        return
    for partition in parts:
        sides = [{(trials[i].subject, trials[i].group) for i in side.trial} for side in partition]
        assert all(sides)
        assert sum(map(len, sides)) == len(set.union(*sides))


@given(split=st.sampled_from(list(GROUP_SPLITS)), seed=seeds)
def test_every_window_is_tested_once_and_has_one_role_in_each_fold(split, seed):
    trials, windows = make(4, (8, 8), seed=seed)
    parts = partitions(split, trials, windows, None, seed)
    assert sorted(p for part in parts for p in positions(part.test)) == positions(windows)
    for part in parts:
        assert sorted(p for side in part for p in positions(side)) == positions(windows)


@given(split=st.sampled_from(["story", "subject"]), seed=seeds)
def test_a_story_or_subject_is_held_out_whole_across_subjects(split, seed):
    trials, windows = make(4, (8, 8), seed=seed)
    parts = partitions(split, trials, windows, None, seed)
    assert len(parts) == 4
    for part in parts:
        train, validation, test = ({getattr(trials[i], split) for i in s.trial} for s in part)
        assert (len(train), len(validation), len(test)) == (2, 1, 1)
        assert len(train | validation | test) == 4


def test_kuls_eight_trials_make_four_balanced_folds():
    trials, windows = make()
    parts = partitions("trial", trials, windows, None, 0)
    assert len(parts) == 4
    for part in parts:
        labels = [sorted(trials[i].label for i in set(side.trial)) for side in part]
        assert labels == [[0, 0, 1, 1], [0, 1], [0, 1]]


def test_shuffled_windows_make_five_folds_and_a_fifth_validates():
    trials, _ = make()
    windows = cut(np.full(8, 1000), np.array([trial.label for trial in trials]), 10)
    parts = partitions("window", trials, windows, None, 0)
    assert [[side.size for side in part] for part in parts] == [[512, 128, 160]] * 5
    assert len(set(parts[0].test.trial)) == 8
    other = partitions("window", trials, windows, None, 1)
    assert positions(other[0].test) != positions(parts[0].test)


def test_a_class_with_two_trials_cannot_train_validate_and_test_in_every_fold():
    with pytest.raises(InputError, match="too few trials"):
        partitions("trial", *make(per_class=(2, 2)), None, 0)


def test_metrics_by_hand():
    left = np.array([0.1, 0.2, 0.7, 0.6])
    scores = np.stack([1 - left, left], 1)
    assert classification_metrics(np.array([0, 0, 0, 1]), scores) == pytest.approx(
        {"accuracy": 3 / 4, "balanced_accuracy": 5 / 6, "f1": (4 / 5 + 2 / 3) / 2, "auc": 2 / 3}
    )
    assert classification_metrics(np.zeros(4, int), scores) == {"accuracy": 0.5}

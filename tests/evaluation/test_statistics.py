import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from mne.stats import f_mway_rm

from jaxeeg.evaluation.statistics import estimate, holm, paired_t_tests, two_way_anova


def test_the_anova_is_mnes_with_boxs_epsilon():
    rng = np.random.default_rng(0)
    values = rng.standard_normal((12, 3, 5)) * [1, 1, 1, 2, 4] + rng.normal(0, 0.5, (3, 5))
    flat, effects = values.reshape(12, -1), two_way_anova(values)
    f, _ = f_mway_rm(flat, [3, 5])
    np.testing.assert_allclose([effect.f for effect in effects], f)
    assert [effect[1:3] for effect in effects] == [(2, 22), (4, 44), (8, 88)]

    contrasts = np.kron(scipy.linalg.helmert(3), scipy.linalg.helmert(5))
    variances = np.linalg.eigvalsh(np.cov(contrasts @ flat.T))
    epsilon = variances.sum() ** 2 / (8 * (variances**2).sum())
    assert effects[2].epsilon == pytest.approx(epsilon)
    assert effects[2].p == pytest.approx(scipy.stats.f.sf(f[2], 8 * epsilon, 88 * epsilon))


def test_t_tests_by_hand_with_a_flat_channel():
    differences = np.array([[1.0, 0], [2, 0], [3, 0]])
    t, p = paired_t_tests(differences + 5, np.full((3, 2), 5.0))
    assert t == pytest.approx([12**0.5, 0])
    assert p == pytest.approx([2 * (1 - (12 / 14) ** 0.5), 1])


def test_an_interval_by_hand_and_none_for_one_unit():
    found = estimate([1, 2, 3])
    half = 4.302653 / 3**0.5
    assert found[:5] == pytest.approx((3, 2, 2 - half, 2 + half, 12**0.5))
    assert np.isnan(estimate([5])[2:]).all()
    assert estimate([5, 5])[2:4] == (5, 5) and np.isnan(estimate([5, 5]).p)


def test_holms_correction_by_hand():
    corrected = holm([0.04, np.nan, 0.01, 0.03, 0.9])
    np.testing.assert_allclose(corrected, [0.09, np.nan, 0.04, 0.09, 0.9])

import numpy as np
import pytest
from scipy import stats

from rdcont.core import hypotheses
from rdcont.core.dependence import INDEPENDENT
from rdcont.core.hypotheses import Multipliers, pool
from rdcont.core.inference import Inference
from rdcont.core.linear import Linear


def independent(values, **options):
    return Inference.of(Linear(np.array(values, dtype=float), np.eye(len(values)), **options))


def test_a_band_on_independent_estimates_is_sidaks():
    sidak = (1 + 0.95 ** (1 / 10)) / 2
    assert independent([0] * 10).band()[1][0] == pytest.approx(stats.norm.ppf(sidak), abs=0.02)
    widened = independent([0] * 10, degrees=12).band()[1][0]
    assert widened == pytest.approx(stats.t.ppf(sidak, 12), abs=0.04)


def test_a_band_on_one_repeated_estimate_is_the_pointwise_interval():
    repeated = Inference.of(Linear(np.zeros(5), np.ones((5, 1))))
    assert repeated.band()[1][0] == pytest.approx(1.96, abs=0.03)


def test_maximum_tests_match_their_closed_forms():
    estimates, cdf = independent([2.5, -1.5, 0.2]), stats.norm.cdf
    assert hypotheses.all_zero(estimates, "").pvalue == pytest.approx(
        1 - (2 * cdf(2.5) - 1) ** 3, abs=0.005
    )
    assert hypotheses.one_sign(estimates, 1, "").pvalue == pytest.approx(
        1 - cdf(1.5) ** 3, abs=0.01
    )
    assert hypotheses.one_sign(estimates, -1, "").pvalue == pytest.approx(
        1 - cdf(2.5) ** 3, abs=0.004
    )
    assert hypotheses.same_sign(estimates, "").statistic == 1.5


def test_equality_of_two_estimates_is_their_difference():
    estimates, pvalue = independent([3, 1]), 2 * stats.norm.sf(2 / 2**0.5)
    assert hypotheses.all_equal(estimates, "").pvalue == pytest.approx(pvalue, abs=0.01)
    assert hypotheses.wald_equal(estimates, "").pvalue == pytest.approx(pvalue)


def test_step_down_on_independent_statistics_is_holm_sidak():
    observed = np.array([1.0, 2.8, 2.0])
    draws = np.abs(np.random.default_rng(0).normal(size=(3, 100_000)))
    expected = 1 - (1 - 2 * stats.norm.sf(observed)) ** np.array([1, 3, 2])
    np.testing.assert_allclose(hypotheses.step_down(observed, draws), expected, atol=0.005)


def test_pooling_units_keeps_the_law_of_the_maximum():
    influence = np.random.default_rng(0).normal(size=(40, 5000)).cumsum(axis=0)
    exact = Inference.of(Linear(np.zeros(40), influence))
    pooled = Multipliers(5000, 0).absolute_z(pool(influence)).max(axis=0)
    assert np.quantile(pooled, 0.95) == pytest.approx(
        exact.band()[1][0] / exact.std_err[0], abs=0.1
    )


def test_degrees_of_freedom_count_the_units_that_matter():
    influence = np.random.default_rng(0).normal(size=(50, 1000))
    influence[:, 200:] = 0
    assert np.median(INDEPENDENT.degrees_of_freedom(influence)) == pytest.approx(200, rel=0.05)

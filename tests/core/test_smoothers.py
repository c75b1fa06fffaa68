import numpy as np
import pytest
from scipy import integrate, stats

from rdcont.core.kernels import EPANECHNIKOV, KERNELS, UNIFORM
from rdcont.core.least_squares import LeastSquares, powers, unit
from rdcont.core.local_fit import CorrectedFit
from rdcont.core.quantiles import Distribution
from rdcont.core.variances import neighbour_residuals


def test_kernel_constants_match_their_closed_forms():
    assert UNIFORM.bias_constant == pytest.approx(-1 / 12)
    assert UNIFORM.variance_constant == pytest.approx(4)
    assert UNIFORM.moment(2) == pytest.approx(1 / 6)
    assert UNIFORM.squared_moment(0) == pytest.approx(1 / 4)
    assert EPANECHNIKOV.bias_constant == pytest.approx(-11 / 190)
    assert EPANECHNIKOV.variance_constant == pytest.approx(56832 / 12635)


@pytest.mark.parametrize("kernel", KERNELS.values(), ids=list(KERNELS))
def test_kernel_constants_are_the_limits_of_the_sample_weights(kernel):
    v = (np.arange(20_000) + 0.5) / 20_000
    row = LeastSquares(powers(v, 1), kernel(v)).row(unit(0, 2))
    assert row @ v**2 / 2 == pytest.approx(kernel.bias_constant, rel=1e-6)
    assert len(v) * row @ row == pytest.approx(kernel.variance_constant, rel=1e-6)
    area = integrate.quad(lambda s: kernel(np.array([s]))[0], -1, 0.3, points=[0])[0]
    assert kernel.cdf(np.array(0.3)) == pytest.approx(area)


def test_corrected_weights_reproduce_one_more_power():
    v = np.sort(np.random.default_rng(0).random(300))
    kernel = KERNELS["triangular"]
    design = powers(v, 2)
    main, bias = LeastSquares(design[:2], kernel(v / 0.6)), LeastSquares(design, kernel(v))
    fit = CorrectedFit(main, bias, unit(0, 2), design[2:], terms=3)
    np.testing.assert_allclose(powers(v, 2) @ fit.corrected, [1, 0, 0], atol=1e-12)
    assert abs(fit.conventional @ v**2) > 0.01


def test_leverage_is_the_hat_matrix_for_rows_and_for_clusters():
    rng = np.random.default_rng(1)
    clusters = np.repeat(np.arange(10), 3)
    design, weights = powers(rng.random(10)[clusters], 2), rng.random(30)
    fit = LeastSquares(design, weights)
    hat = design.T @ np.linalg.solve((design * weights) @ design.T, design * weights)
    np.testing.assert_allclose(fit.leverage(), hat.diagonal())
    own_cluster = (hat * (clusters[:, None] == clusters)).sum(axis=1)
    np.testing.assert_allclose(fit.leverage(clusters), own_cluster)


def test_neighbours_take_whole_groups_and_both_of_two_equally_far():
    x, y = np.array([0.0, 1, 1, 2, 3, 3, 9]), np.array([1.0, 2, 4, 8, 16, 32, 64])
    residuals = neighbour_residuals(x, y)
    assert residuals[3] == pytest.approx((4 / 5) ** 0.5 * (8 - np.mean([2, 4, 16, 32])))
    assert residuals[6] == pytest.approx((3 / 4) ** 0.5 * (64 - np.mean([8, 16, 32])))


@pytest.mark.parametrize("values", [150, 600, 10**9])
def test_neighbours_are_all_rows_as_near_as_the_third(values):
    rng = np.random.default_rng(0)
    x, y = np.sort(rng.integers(values, size=300)).astype(float), rng.normal(size=300)
    gaps = np.abs(x - x[:, None]) + np.diag(np.full(300, np.inf))
    near = gaps <= np.sort(gaps)[:, [2]]
    count = near.sum(axis=1)
    expected = np.sqrt(count / (count + 1)) * (y - near @ y / count)
    np.testing.assert_allclose(neighbour_residuals(x, y), expected, atol=1e-12)


def test_rearrangement_sorts_the_distribution_function():
    steps = Distribution.from_weights(
        np.array([1.0, 2, 2, 3, 4]), np.array([0.5, 0.1, -0.3, 0.9, -0.2])
    )
    np.testing.assert_allclose(steps.cdf, [0.3, 0.5, 1.0, 1.2])
    assert steps.quantile(np.array([0.3, 0.31, 0.99])).tolist() == [1, 2, 3]
    np.testing.assert_allclose(steps.masses(), [0.3, 0.2, 0.5, 0])


def test_smoothing_matches_the_direct_sum_despite_an_outlier():
    values = np.append(np.sort(np.random.default_rng(2).normal(size=400)), 1e9)
    weights, levels = np.full(401, 1 / 401), np.array([0.1, 0.5, 0.9])
    quantiles = Distribution.smoothed(values, weights, 0.3).quantile(levels)
    direct = stats.norm.cdf((quantiles[:, None] - values) / 0.3) @ weights
    np.testing.assert_allclose(direct, levels, atol=2e-4)


@pytest.mark.parametrize("law", [stats.norm, stats.uniform, stats.expon])
def test_sparsity_is_near_one_over_the_density(law):
    values, levels = law.ppf((np.arange(50_000) + 0.5) / 50_000), np.array([0.3, 0.5, 0.7])
    slope = Distribution.from_weights(values, np.full(50_000, 2e-5)).sparsity(levels, 50_000)
    np.testing.assert_allclose(slope, 1 / law.pdf(law.ppf(levels)), rtol=0.03)

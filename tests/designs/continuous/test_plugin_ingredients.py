"""The published formulas, on a design whose densities, curvatures and variances are known."""

import numpy as np
import pytest
from scipy.stats import norm

import rdcont
from rdcont.core.bandwidths import Bandwidths, both
from rdcont.core.kernels import UNIFORM
from rdcont.designs.continuous.first_stage import FirstStage
from rdcont.designs.continuous.plugin import (
    AverageTerms,
    Ingredients,
    Scales,
    average_variance_factor,
    overlap_factor,
    rank_variance_factor,
    treatment_density,
)

N, H, H_T, NOISE = 2_000_000, 0.2, 0.15, 1.0
RANKS = np.array([0.3, 0.4, 0.5, 0.6, 0.7])
SCORE = norm.ppf(RANKS)[:, None]
LEVELS, DENSITY = SCORE + np.array([0, 1]), norm.pdf(SCORE) * np.ones(2)


def draw(noise):
    """x is uniform; T = N + z + 0.5 x² z; Y = 0.1 T² + (0.2 + 0.4 z) x² + noise."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, N)
    t = rng.normal(size=N) + (x >= 0) * (1 + 0.5 * x**2)
    y = 0.1 * t**2 + (0.2 + 0.4 * (x >= 0)) * x**2 + noise * rng.normal(size=N)
    return rdcont.ContinuousRD(y, t, x)


def ingredients(model, bandwidths):
    sides = model._sides
    first, scales = FirstStage(sides, UNIFORM, bandwidths, RANKS), Scales.of(sides)
    return Ingredients(
        first, np.ones(5, dtype=bool), treatment_density(sides, first, scales), scales
    )


@pytest.fixture(scope="module")
def noisy():
    return draw(NOISE)


def test_variance_factors_are_the_papers():
    assert rank_variance_factor(1) == pytest.approx(13.89, abs=0.005)
    assert average_variance_factor(1) == pytest.approx(3.27, abs=0.005)
    for factor in (rank_variance_factor, average_variance_factor):
        assert factor(1 + 1e-9) == pytest.approx(factor(1))  # the two branches meet


def test_overlap_factor_is_the_mean_overlap_of_two_kernels():
    support, rng = np.array([-50.0, 50.0]), np.random.default_rng(0)
    gap = np.abs(rng.uniform(-1, 1, 400_000) - rng.uniform(-1, 1, 400_000))
    for width in (0.0, 0.5, 1.5, 4.0):
        factor = overlap_factor(UNIFORM, np.array([0, width]), support, 1.0)
        assert factor == pytest.approx(np.mean(gap < width), abs=0.005)


def test_curvatures_and_bias_constants_are_near_the_truth():
    parts = ingredients(draw(0.01), Bandwidths(both(1), both(1), both(1)))
    np.testing.assert_allclose(parts.first.limits, LEVELS - [0, 1 / 12], atol=0.01)
    np.testing.assert_allclose(parts.slope, 0.2 * parts.first.limits, atol=0.002)
    np.testing.assert_allclose(parts.mean_xx, np.tile([0.4, 1.2], (5, 1)), atol=0.002)
    np.testing.assert_allclose(parts.mean_tt, 0.2, atol=0.002)
    np.testing.assert_allclose(parts.quantile_xx, np.tile([0, 1], (5, 1)), atol=0.1)
    running, treatment = (each.sum(axis=1) for each in parts.bias_constants(parts.effects))
    expected = -(0.8 + 0.2 * parts.first.limits[:, 1] - parts.effects) / 12 / parts.jump
    np.testing.assert_allclose(running, expected, rtol=0.03)
    np.testing.assert_allclose(treatment, 0, atol=0.001)


def test_densities_and_variances_are_near_the_truth(noisy):
    parts = ingredients(noisy, Bandwidths(both(H), both(H), both(H_T)))
    assert parts.scales.running_density == pytest.approx(0.5, rel=0.01)
    np.testing.assert_allclose(parts.density, DENSITY, rtol=0.07)
    np.testing.assert_allclose(parts.variance, NOISE**2, rtol=0.08)
    terms = AverageTerms(parts, noisy._options(quantiles=RANKS).average)
    # Equal jumps of 1 over ranks of width 0.5: V_πm = C_V σ² / (f_x · 0.5) on each side.
    np.testing.assert_allclose(terms.outcome_variance, 4 / (0.5 * 0.5), rtol=0.06)


def test_the_first_stages_variance_term_is_near_the_truth():
    """V_πq rests on the slopes m_t, which only a quiet outcome pins down."""
    model = draw(0.01)
    parts = ingredients(model, Bandwidths(both(H), both(H), both(H_T)))
    terms = AverageTerms(parts, model._options(quantiles=RANKS).average)
    exposure = (0.2 * LEVELS - np.mean(0.1 * (2 * SCORE + 1))) / DENSITY / 5
    bridge = np.minimum.outer(RANKS, RANKS) - np.outer(RANKS, RANKS)
    expected = 4 / 0.5 * np.einsum("us,uv,vs->", exposure, bridge, exposure)
    assert terms.quantile_variance.sum() == pytest.approx(expected, rel=0.15)


def test_conventional_variances_are_near_their_analytic_values(noisy):
    options = {"quantiles": RANKS, "bandwidth": H, "treatment_bandwidth": H_T, "rho": 1}
    results = noisy.fit(method="plugin", **options)
    rows = N * H * 0.5
    by_rank = 2 * 0.25 * 4 * (NOISE**2 / DENSITY).sum(axis=1) / (rows * H_T)
    np.testing.assert_allclose(results.conventional.std_err[1:], by_rank**0.5, rtol=0.05)
    assert results.conventional.std_err.iloc[0] == pytest.approx(
        (2 * 4 / 0.5 / rows) ** 0.5, rel=0.05
    )
    jump = 4 * RANKS * (1 - RANKS) * (1 / DENSITY**2).sum(axis=1) / rows
    np.testing.assert_allclose(results.first_stage.std_err, jump**0.5, rtol=0.05)
    np.testing.assert_allclose(results.bse[1:] / results.conventional.std_err[1:], 13.890625**0.5)

    sandwich = noisy.fit(kernel="uniform", average="grid", **options)
    np.testing.assert_allclose(results.conventional.estimate, sandwich.conventional.estimate)
    np.testing.assert_allclose(sandwich.conventional.std_err[1:], by_rank**0.5, rtol=0.05)

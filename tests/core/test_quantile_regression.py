import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import linprog

from rdcont.core.quantile_regression import QuantileRegression
from rdcont.core.quantiles import quantile_ranges, weighted_quantile
from rdcont.errors import EstimationError

KINDS = ["smooth", "whole numbers", "repeated rows", "mass point", "on a line", "heavy tails"]


def problem(kind, size, seed):
    rng = np.random.default_rng(seed)
    v, noise = rng.random(size), rng.normal(size=size)
    t = v + (1 + v) * noise
    if kind == "whole numbers":
        v, t = np.arange(size) % 7 / 7, np.round(2 * t)
    elif kind == "repeated rows":
        picks = np.append(np.arange(4), rng.integers(max(size // 4, 4), size=size - 4))
        v, t = v[picks], t[picks]
    elif kind == "mass point":
        t = np.maximum(t, 1.0)
    elif kind == "on a line":
        t = np.where(noise > -0.3, 3 - 2 * v, t)
    elif kind == "heavy tails":
        t = v + rng.standard_cauchy(size)
    weights = [np.ones(size), 1.001 - v, rng.lognormal(size=size)][seed % 3]
    order = np.lexsort((t, v))
    return v[order], t[order], weights[order]


def loss(v, t, weights, level, coefficients):
    residual = t - np.polynomial.polynomial.polyval(v, coefficients)
    return weights @ (residual * (level - (residual < 0)))


def linear_program(v, t, weights, level, order):
    design, identity = np.vander(v, order + 1, increasing=True), sparse.eye(len(v))
    solution = linprog(
        np.concatenate([np.zeros(order + 1), level * weights, (1 - level) * weights]),
        A_eq=sparse.hstack([design, identity, -identity]),
        b_eq=t,
        bounds=[(None, None)] * (order + 1) + [(0, None)] * (2 * len(v)),
    )
    return solution.fun


@settings(max_examples=250)
@given(
    st.sampled_from(KINDS),
    st.sampled_from([5, 8, 20, 100, 400, 1100]),
    st.integers(0, 10_000),
    st.sampled_from([0.01, 0.1, 0.25, 0.5, 0.63, 0.9, 0.99]),
    st.sampled_from([1, 2]),
)
def test_objective_matches_the_linear_program(kind, size, seed, level, order):
    v, t, weights = problem(kind, size, seed)
    solution = QuantileRegression(v, t, weights, order).solve(level)
    best = linear_program(v, t, weights, level, order)
    assert loss(v, t, weights, level, solution) == pytest.approx(best, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_pooling_far_rows_keeps_the_answer_exact(kind):
    v, t, weights = problem(kind, 3000, 1)
    solution = QuantileRegression(v, t, weights, 2).solve(0.3)
    best = linear_program(v, t, weights, 0.3, 2)
    assert loss(v, t, weights, 0.3, solution) == pytest.approx(best, rel=1e-9)


def test_equally_good_curves_are_settled_by_the_data_and_not_the_path():
    v, t = np.repeat([0.0, 1.0], 4), np.tile([1.0, 2, 3, 4], 2)
    np.testing.assert_allclose(QuantileRegression(v, t, np.ones(8), 1).solve(0.5), [2, 1])
    tripled = QuantileRegression(np.repeat(v, 3), 1e6 * np.repeat(t, 3), np.ones(24), 1)
    np.testing.assert_allclose(tripled.solve(0.5), [2e6, 1e6])


def test_too_few_distinct_values_is_an_error():
    with pytest.raises(EstimationError, match="too few distinct"):
        QuantileRegression(np.repeat([0.2, 0.7], 5), np.arange(10.0), np.ones(10), 2)


@given(st.integers(0, 10_000), st.integers(1, 200), st.floats(0.001, 0.999))
def test_weighted_quantile_equals_the_quantile_of_repeated_rows(seed, size, level):
    rng = np.random.default_rng(seed)
    values, counts = np.round(rng.normal(size=size), 1), rng.integers(1, 5, size)
    expected = np.quantile(np.repeat(values, counts), level - 1e-11, method="inverted_cdf")
    assert weighted_quantile(values, counts.astype(float), level) == expected


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("size", [300, 3_000, 20_000])
@pytest.mark.parametrize("order", [1, 2])
def test_levels_solved_together_equal_those_solved_alone(kind, size, order):
    regression = QuantileRegression(*problem(kind, size, seed=size + order), order)
    levels = np.array([0.02, 0.1, 0.15, 0.2, 0.5, 0.55, 0.97])
    alone = [regression.solve(level) for level in levels]
    np.testing.assert_allclose(regression.solve(levels), alone, atol=1e-9)


@given(st.integers(0, 10_000), st.sampled_from([1, 7, 300, 1001, 2500]))
def test_ranges_are_exact_however_far_each_is_from_the_last(seed, size):
    rng = np.random.default_rng(seed)
    values = np.round(rng.normal(size=(8, size)) * rng.lognormal(size=(8, 1)), 1)
    values += rng.choice([0, 0, -3, 3], (8, 1))
    counts, (low, high) = rng.integers(1, 5, (8, size)), np.sort(rng.uniform(0.01, 0.99, (2, 8)), 0)
    found = quantile_ranges(zip(values, 1.0 * counts, strict=True), low, high)
    for at, rows in enumerate(map(np.repeat, values, counts)):
        assert found[at] == np.ptp(np.quantile(rows, [low[at], high[at]], method="inverted_cdf"))

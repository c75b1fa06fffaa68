"""The regression behind fixed effects and many covariates, against one with indicators."""

import numpy as np
import pytest
import statsmodels.api as sm

from rdcont.core.bandwidths import Bandwidths, both
from rdcont.core.effects import MeanPlan
from rdcont.core.fixed_effects import accompanied, count_parameters, is_absorbed
from rdcont.core.jump import Polynomial
from rdcont.core.kernels import TRIANGULAR
from rdcont.core.partialling import Partialled
from rdcont.core.rows import split
from rdcont.errors import EstimationError

ROWS = 300


def sample(levels, covariates=0, seed=0):
    generator = np.random.default_rng(seed)
    x = generator.uniform(-1, 1, ROWS)
    factors = np.array([generator.integers(count, size=ROWS) for count in levels], dtype=np.intp)
    factors = factors.reshape(len(levels), ROWS)
    z = generator.normal(size=(ROWS, covariates))
    y = np.sin(2 * x) + (x >= 0) + z.sum(axis=1) + generator.normal(size=ROWS)
    y += sum(5 * generator.normal(size=ROWS)[codes] for codes in factors)
    return x, y, z, factors, generator.uniform(0.5, 2, ROWS)


def indicators(x, z, factors, order):
    """Return a full-rank design whose first coefficient is the jump."""
    right = x >= 0
    columns = [right, np.ones(len(x))]
    columns += [x**power * side for power in range(1, order + 1) for side in (right, ~right)]
    columns += [*z.T, *(codes == level for codes in factors for level in np.unique(codes))]
    design = np.array(columns, dtype=float).T
    return design[:, np.abs(np.linalg.qr(design, mode="r").diagonal()) > 1e-8]


def effects(x, y, z, factors, weights, clusters=None, main=1.0, bias=1.0):
    sides = split(x, x >= 0, y, None, z, weights, clusters, None, factors)
    return MeanPlan(Polynomial(TRIANGULAR), Bandwidths(both(main), both(bias)))(sides)


def with_indicators(x, y, z, factors, weights, order):
    kept = accompanied(factors, np.ones(ROWS, dtype=bool))
    design = indicators(x[kept], z[kept], factors[:, kept], order)
    root = np.sqrt(weights * (1 - np.abs(x)))[kept]
    return sm.OLS(y[kept] * root, design * root[:, None]).fit(cov_type="HC2")


@pytest.mark.parametrize(
    ("levels", "covariates", "tolerance"),
    [
        ((60,), 0, 2e-3),
        ((60,), 25, 2e-3),
        ((), 40, 1e-9),
        ((50, 30), 2, 0.03),
        ((40, 30, 5), 0, 0.03),
    ],
)
def test_estimates_and_errors_are_those_of_the_regression_with_indicators(
    levels, covariates, tolerance
):
    data = sample(levels, covariates)
    found, line, parabola = effects(*data), with_indicators(*data, 1), with_indicators(*data, 2)
    assert found.conventional.values[0] == pytest.approx(line.params[0], rel=1e-8)
    assert found.corrected.values[0] == pytest.approx(parabola.params[0], rel=1e-8)
    assert found.corrected.estimates.std_err()[0] == pytest.approx(parabola.bse[0], rel=tolerance)


@pytest.mark.parametrize(("main", "bias"), [(0.5, 0.9), (0.9, 0.6)])
def test_a_parabola_and_group_effects_leave_no_bias_at_any_two_bandwidths(main, bias):
    x, _, z, factors, weights = sample((70,))
    y = 2 * (x >= 0) + 3 * x * np.abs(x) + 100 * np.sin(factors[0])
    found = effects(x, y, z, factors, weights, None, main, bias)
    assert found.corrected.values[0] == pytest.approx(2, abs=1e-9)


@pytest.mark.parametrize("nested", [True, False])
def test_clustered_errors_are_near_the_exact_cr2(nested):
    x, y, z, factors, _ = sample((75,), 15)
    clusters = factors[0] // 2 if nested else np.arange(ROWS) % 60
    found = effects(x, y, z, factors, None, clusters, 1e6, 1e6).corrected.estimates.std_err()[0]
    design = indicators(x, z, factors, 2)
    smoother = np.linalg.pinv(design)
    maker = np.eye(ROWS) - design @ smoother
    sums = []
    for rows in (clusters == cluster for cluster in np.unique(clusters)):
        values, vectors = np.linalg.eigh(maker[np.ix_(rows, rows)])
        inverse_root = vectors * np.where(values > 1e-9, np.abs(values) + 1e-300, np.inf) ** -0.5
        sums.append(smoother[0, rows] @ inverse_root @ vectors.T @ (maker @ y)[rows])
    assert found == pytest.approx(np.linalg.norm(sums), rel=0.05)


def test_a_row_left_alone_by_dropping_another_is_dropped_too():
    factors = np.array([[0, 1, 1, 2, 2, 2], [0, 0, 1, 1, 2, 2]])
    assert accompanied(factors, np.ones(6, dtype=bool)).tolist() == [False] * 4 + [True] * 2


def test_a_coarser_factor_adds_no_parameters_and_changes_nothing():
    x, y, z, factors, weights = sample((60,))
    nested = np.array([factors[0], factors[0] // 5])
    assert count_parameters(nested)[1] == 0
    alone, together = (effects(x, y, z, each, weights).corrected for each in (factors, nested))
    np.testing.assert_allclose(together.estimates.influence, alone.estimates.influence)


def test_controls_that_use_up_the_rows_are_refused():
    with pytest.raises(EstimationError, match="the 200 covariates absorb"):
        effects(*sample((), 200), main=0.5, bias=0.5)


def test_partialling_values_each_rows_controls_by_the_other_rows():
    x, y, z, factors, _ = sample((40,), 3)
    sides = Partialled(split(x, x >= 0, y, None, z, factors=factors), 2).sides
    design, rows = indicators(x, z, factors, 2), sides.joined("rows")
    polynomial = design[:, :6] @ np.linalg.lstsq(design, y, rcond=None)[0][:6]
    constants = []
    for row, adjusted in zip(rows[:4], sides.joined("outcome"), strict=False):
        others = np.arange(ROWS) != row
        missed = y[row] - design[row] @ np.linalg.lstsq(design[others], y[others], rcond=None)[0]
        constants.append(adjusted - polynomial[row] - missed)
    assert np.ptp(constants) < 1e-9


def test_partialling_gives_the_exact_weights_of_a_sum_of_adjusted_outcomes():
    x, y, z, factors, weights = sample((40,), 3)

    def partialled(outcome):
        return Partialled(split(x, x >= 0, outcome, None, z, weights, factors=factors), 2)

    base = partialled(y)
    rows, contrast = base.sides.joined("rows"), np.cos(np.arange(len(base.sides)))
    contrast -= contrast.mean()
    exact = base.raw_weights(contrast)
    assert exact @ y[rows] == pytest.approx(contrast @ base.sides.joined("outcome"))
    other = np.random.default_rng(1).normal(size=ROWS)
    assert exact @ other[rows] == pytest.approx(
        contrast @ partialled(other).sides.joined("outcome")
    )


@pytest.mark.parametrize("odd_row", [None, 10, 11_000])
def test_one_row_anywhere_keeps_the_effects_from_absorbing_a_variable(odd_row):
    generator = np.random.default_rng(0)
    factors = generator.integers(30, size=(2, 12_000))
    values = np.sin(factors[0]) + np.cos(factors[1])
    if odd_row is not None:
        values[odd_row] += 1
    assert is_absorbed(values, factors) == (odd_row is None)

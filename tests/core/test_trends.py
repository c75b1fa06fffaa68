import numpy as np
import pytest

from rdcont.core.trends import Cell, Trend, drift, flatten, mass_points
from rdcont.tuning import TOLERATED_DRIFT

ROWS = 4000


def cell_of(outcome, clusters=None):
    x, noise = np.linspace(0, 1, ROWS), np.random.default_rng(0).normal(size=ROWS)
    return Cell(x[None], outcome(x, noise), np.ones(ROWS), clusters, 1.0)


def test_drift_is_the_movement_in_standard_deviations_less_its_noise():
    cell = cell_of(lambda x, e: 3 * (1.5 * x + e))
    assert 1.2 < drift(cell, cell.outcome) * TOLERATED_DRIFT / ROWS ** (1 / 6) < 1.5


def test_shocks_to_clusters_are_not_taken_for_a_trend():
    clusters = np.arange(ROWS) // 100
    shocks = np.random.default_rng(0).normal(size=40)[clusters]
    alone, grouped = (cell_of(lambda x, e: shocks + 0.1 * e, each) for each in (None, clusters))
    assert drift(grouped, grouped.outcome) < drift(alone, alone.outcome) / 2


@pytest.mark.parametrize(
    "noise",
    [lambda e: e, lambda e: np.tan(np.pi * e), lambda e: e + 500 * (e > 0)],
    ids=["normal", "long tails", "two modes"],
)
def test_the_trend_is_found_whatever_the_noise(noise):
    cell = cell_of(lambda x, e: 4 * x - 3 * x**2 + 0.05 * noise(e))
    np.testing.assert_allclose(Trend.fit(cell, 2, False, -np.inf).slopes, [4, -3], atol=0.15)


def test_mass_points_are_told_from_fine_rounding():
    values = np.random.default_rng(0).normal(size=ROWS)
    assert not len(mass_points(values.round(2)))
    assert 0 in mass_points(values.round(1))
    assert mass_points(np.minimum(values, 2.6)).tolist() == [2.6]


@pytest.mark.parametrize(
    ("outcome", "kind"),
    [
        (lambda x, e: e, None),
        (lambda x, e: 5 * x + e, (1, False)),
        (lambda x, e: 20 * x**2 + e, (2, False)),
        (lambda x, e: np.exp(3 * x + e), (1, True)),
        (lambda x, e: (e > -1) * np.exp(3 * x + e), (1, True)),
        (lambda x, e: np.round(5 * x + e), None),
    ],
)
def test_the_simplest_trend_that_keeps_mass_points_is_chosen(outcome, kind):
    found = flatten(lambda share: [cell_of(outcome)], order=1, corrected=True, narrowest=1.0)
    assert [(each.degree, each.proportional) for each in found.trends] == [kind] * bool(kind)
    assert all(each.degree == 1 for each in found.conventional_trends)

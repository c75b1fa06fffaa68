"""The allowance for serially correlated noise."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from rdcont import rd

DAYS = pd.date_range("2018-01-01", "2021-12-31")
CUTOFF = "2020-01-01"


def persistent(rng):
    return lfilter([1], [1, -0.7], rng.normal(size=len(DAYS)))


def widens(formula, data, estimand="mean", cutoff=CUTOFF, **design):
    results = rd(formula, data, cutoff=cutoff, estimand=estimand, **design).fit()
    return any("share their noise in 'y'" in note for note in results.notes)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize(
    ("formula", "estimand"), [("y ~ day", "mean"), ("y ~ day", "auto"), ("y ~ t | day", "auto")]
)
def test_every_design_widens(rng, formula, estimand):
    t = rng.normal(size=len(DAYS)) + 3 * (DAYS >= CUTOFF)
    assert widens(formula, {"day": DAYS, "t": t, "y": persistent(rng)}, estimand)


def test_weekdays_a_count_of_days_and_a_panel_are_series_too(rng):
    data = pd.DataFrame({"day": DAYS, "count": np.arange(len(DAYS)), "y": persistent(rng)})
    assert widens("y ~ count", data[DAYS.day_of_week < 5], cutoff=730)
    panel = pd.concat(
        [data.assign(unit=k, y=data.y + rng.normal(size=len(data))) for k in range(30)]
    )
    assert widens("y ~ day", panel, cluster="unit")


def test_clusters_or_means_by_month_need_no_allowance(rng):
    data = pd.DataFrame({"day": DAYS, "month": DAYS.strftime("%Y-%m"), "y": persistent(rng)})
    assert not widens("y ~ day", data, cluster="month")
    assert not widens("y ~ day", data.groupby("month").mean())


def test_independent_noise_around_a_steep_curve_widens_nothing(rng):
    x = np.linspace(-1, 1, len(DAYS))
    for scale in (0.003, 0.03, 0.3, 1 + 2 * np.sin(40 * x) ** 8):
        assert not widens(
            "y ~ day", {"day": DAYS, "y": np.sin(5 * x) + scale * rng.normal(size=len(x))}
        )


def test_what_the_controls_explain_widens_nothing(rng):
    heat, week = persistent(rng), np.arange(len(DAYS)) // 7 % 8  # a cycle of eight weeks
    y = heat + np.cos(2 * np.pi * week / 8) + 0.5 * rng.normal(size=len(DAYS))
    data = {"day": DAYS, "heat": heat, "week": week, "y": y}
    assert widens("y ~ 1 | day | heat", data)
    assert widens("y ~ 1 | day", data, absorb="week")
    assert not widens("y ~ 1 | day | heat", data, absorb="week")


def test_intervals_cover_in_a_persistent_series(rng):
    samples = [{"day": DAYS, "y": persistent(rng)} for _ in range(100)]
    models = [rd("y ~ day", data, cutoff=CUTOFF, estimand="mean") for data in samples]
    assert sum(model.fit().pvalues.iloc[0] > 0.05 for model in models) >= 90  # 95, less 2.3 errors
    assert sum(model.fit(cov_type="HC2").pvalues.iloc[0] > 0.05 for model in models) < 80


def test_the_noise_of_unclustered_towns_is_no_reason_to_narrow(rng):
    def bandwidth(shock):
        town = rng.integers(100, size=5000)
        r = np.linspace(-1, 1, 100)[town]
        y = shock * rng.normal(size=100)[town] + rng.normal(size=5000)
        return rd("y ~ r", {"r": r, "y": y}, estimand="mean").fit().bandwidths.main[0]

    shared, own = (np.quantile([bandwidth(each) for _ in range(20)], 0.25) for each in (1, 0))
    assert shared > 0.9 * own


def test_a_bend_among_towns_still_narrows(rng):
    town = rng.integers(200, size=20_000)
    r = np.linspace(-1, 1, 200)[town]
    noise = 0.1 * rng.normal(size=200)[town] + rng.normal(size=len(r)) / 4
    straight, bent = (
        rd("y ~ r", {"r": r, "y": noise + each}, estimand="mean").fit().bandwidths.main[0]
        for each in (r, 2 * np.tanh(8 * r))
    )
    assert bent < 0.6 * straight


def cell_means(x, means, people):
    """Return the fit of so many people at each running value, whose noise has a spread of 1."""
    data = {"x": np.tile(x, 2), "y": np.append(means + 1, means - 1), "n": people // 2}
    return rd("y ~ x", pd.DataFrame(data), freq_weights="n", estimand="mean").fit()


@pytest.mark.parametrize("values", [40, 60, 100])
def test_a_heap_beside_the_cutoff_is_no_effect(rng, values):
    x = np.arange(-values, values) + 0.5
    fits = [cell_means(x, (x == 1.5) + rng.normal(size=len(x)) / 30, 900) for _ in range(10)]
    assert all(fit.pvalues.iloc[0] > 0.05 for fit in fits)


def test_a_bend_never_widens_the_window():
    x = np.arange(-7, 14) + 0.5
    flat, bent = (cell_means(x, each, 5000) for each in (0 * x, np.log1p(x.clip(0))))
    assert bent.bandwidths.main[0] <= flat.bandwidths.main[0]

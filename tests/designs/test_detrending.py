"""Outcomes that track the running variable."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import rdcont
from rdcont import rd
from rdcont.datasets import simulate

GRID = [0.1, 0.3, 0.5, 0.7, 0.9]
#: Each rises in the normal score e, so its quantiles at the cutoff are known.
OUTCOMES = {
    "line": lambda r, t, e: r + 0.5 * t + 0.2 * e,
    "parabola": lambda r, t, e: r + r**2 + 0.5 * t + 0.2 * e * (1 + t),
    "spread": lambda r, t, e: r + 0.5 * t + (0.2 + np.abs(r)) * e * (1 + t),
    "growth": lambda r, t, e: np.exp(r + 0.5 * t + 0.3 * e),
    "censored": lambda r, t, e: np.maximum(r + 0.15 + 0.5 * t + 0.2 * e, 0),
    "top-coded": lambda r, t, e: np.minimum(r + 0.5 * t + 0.2 * e, 0.65),
    "whole": lambda r, t, e: np.round(10 * r + 5 * t + 2 * e),
}
pytestmark = pytest.mark.filterwarnings("ignore::rdcont.MassPointsWarning")


def draw(outcome, design="sharp", n=40_000):
    r, e, v = np.random.default_rng(0).normal(size=(3, n))
    if design == "kink":
        r = 2 * norm.cdf(r) - 1
    limits = {"sharp": np.where(r >= 0, np.inf, -np.inf), "fuzzy": 2.0 * (r >= 0) - 1}
    t = 1 * (v < (norm.ppf(0.05 + 0.9 * np.abs(r)) if design == "kink" else limits[design]))
    return pd.DataFrame({"y": OUTCOMES[outcome](r, t, e), "t": t, "r": r, "e": e})


def truth(outcome):
    return OUTCOMES[outcome](0, 1, norm.ppf(GRID)) - OUTCOMES[outcome](0, 0, norm.ppf(GRID))


def worst_z(frame, expected):
    return ((frame.estimate - expected).abs() / frame.std_err).max(skipna=False)


@pytest.mark.parametrize("design", ["sharp", "fuzzy"])
@pytest.mark.parametrize("outcome", [name for name in OUTCOMES if name != "whole"])
def test_quantile_effects_are_found_and_the_late_is_untouched(outcome, design):
    model = rd("y ~ t | r", draw(outcome, design))
    results, earlier = model.fit(quantiles=GRID), model.fit(quantiles=GRID, detrend=False)
    assert worst_z(results.effects, truth(outcome)) < 3.5
    assert results.summary_frame()[:1].equals(earlier.summary_frame()[:1])
    assert results.bandwidths == earlier.bandwidths
    assert "trend" in str(results.summary())
    assert "trend" not in str(earlier.summary())


def test_without_detrending_the_effects_are_biased():
    model = rd("y ~ t | r", simulate("trend", 50_000))
    assert worst_z(model.fit(quantiles=GRID, bandwidth="mse", detrend=False).effects, 0.5) > 5
    assert "Quantiles detrended" in model.fit(quantiles=GRID).to_text()


def test_a_kink_has_one_trend_for_both_sides():
    data = draw("line", "kink", 200_000)
    options = {"quantiles": GRID, "bandwidth": 1}
    steep, flat = (
        rd(f"{y} ~ t | r", data, design="kink").fit(**options) for y in ("y", "I(y - r)")
    )
    assert worst_z(steep.effects, flat.effects.estimate) < 0.5


@pytest.mark.parametrize(
    ("design", "options"),
    [
        ({"cluster": "group"}, {}),
        ({"weights": "weight"}, {}),
        ({"absorb": "group"}, {}),
        ({}, {"bandwidth": "per-quantile"}),
        ({}, {"smooth": True}),
        ({}, {"bias_correction": False}),
        ({}, {"cov_type": "bootstrap", "reps": 20}),
    ],
    ids=str,
)
def test_a_trend_leaves_the_estimates_of_the_outcome_without_it(design, options):
    data = draw("line", "fuzzy", 8_000).assign(group=np.arange(8_000) % 400)
    data["weight"] = 1 + data.group % 3
    steep, flat = (
        rd(f"{y} ~ t | r", data, **design).fit(quantiles=GRID, **options) for y in ("y", "I(y - r)")
    )
    assert worst_z(steep.effects, flat.effects.estimate) < 0.75
    assert (steep.bse / flat.bse).median() == pytest.approx(1, abs=0.15)


def test_the_units_do_not_matter():
    data = draw("parabola", n=5000)
    base, scaled = (
        rd("y ~ r", each).fit(quantiles=GRID).params
        for each in (data, data.assign(r=1e90 * data.r, y=1e-20 * data.y))
    )
    np.testing.assert_allclose(1e20 * scaled, base, rtol=1e-6)


def test_the_published_method_detrends_only_when_asked():
    model = rd("y ~ t | r", simulate("trend", 20_000))
    options = {"method": "plugin", "quantiles": GRID, "bandwidth": 0.6, "smooth": 0.02}
    assert model.fit(**options).params.equals(model.fit(**options, detrend=False).params)
    assert worst_z(model.fit(**options, detrend=True).effects, 0.5) < 3.5
    with pytest.raises(rdcont.OptionError, match="detrend"):
        model.fit(detrend="no")


def test_the_conventional_estimates_keep_a_curved_trend_s_bias():
    model = rd("y ~ t | r", draw("parabola"))
    corrected = model.fit(quantiles=GRID, bandwidth=0.5)
    plain = model.fit(quantiles=GRID, bandwidth=0.5, bias_correction=False)
    pd.testing.assert_frame_equal(corrected.conventional, plain.summary_frame())


@pytest.mark.parametrize(("outcome", "value"), [("censored", 0), ("whole", 1), ("line", 0.2)])
def test_distribution_effects_are_found_at_mass_points_and_between(outcome, value):
    results = rd("y ~ t | r", draw(outcome)).fit(quantiles=GRID)
    scores = norm.ppf((np.arange(10_000) + 0.5) / 10_000)
    untreated, treated = (np.mean(OUTCOMES[outcome](0, t, scores) <= value) for t in (0, 1))
    assert worst_z(results.distribution_effects([value]), treated - untreated) < 3.5


def test_mass_points_are_not_smeared():
    def curves(outcome):
        return rd("y ~ t | r", draw(outcome)).fit(quantiles=GRID).quantile_curves

    assert curves("censored").untreated[0.1] == 0
    assert curves("top-coded").treated[0.9] == 0.65
    assert (curves("whole") % 1 == 0).all(axis=None)


def test_a_given_bandwidth_is_kept_with_a_warning():
    model = rd("y ~ t | r", draw("top-coded"))
    with pytest.warns(rdcont.RDWarning, match="too wide for quantiles"):
        assert "bandwidth" not in model.fit(bandwidth=1).effects
    automatic = model.fit()
    assert (automatic.effects.bandwidth < automatic.bandwidths.main[0]).all()


def test_inequality_is_that_of_the_outcome_at_the_cutoff():
    frame = rd("y ~ t | r", draw("growth", "fuzzy")).fit(quantiles=[0.5]).inequality()
    untreated, rise = np.exp(0.3**2 / 2), np.expm1(0.5)
    quartiles = np.diff(np.exp(0.3 * norm.ppf([0.25, 0.75])))[0]
    expected = [untreated * rise, untreated * np.expm1(0.3**2) ** 0.5 * rise, quartiles * rise, 0]
    assert worst_z(frame, expected) < 3.5


def test_outcome_quantiles_at_a_rank_are_detrended_in_both_variables():
    r, v, e = np.random.default_rng(0).normal(size=(3, 60_000))
    t = v + 0.3 * r + (r >= 0)
    results = rd("y ~ t | r", {"y": 3 * r + 0.5 * t + 0.1 * e, "t": t, "r": r}).fit(quantiles=[0.5])
    frame = results.outcome_quantiles(0.5, GRID)
    assert worst_z(frame, 0.5) < 3.5
    assert "trend in 'r' and 't'" in frame.attrs["notes"][0]
    assert worst_z(results.outcome_quantiles(0.5, GRID, detrend=False), 0.5) > 3.5


@pytest.mark.parametrize("covariate", ["line", "whole"])
def test_the_distribution_test_bears_a_covariate_that_tracks_the_running_variable(covariate):
    data = simulate("sharp", 30_000)
    noise = np.random.default_rng(1).normal(size=len(data))
    data["valid"], data["moved"] = (OUTCOMES[covariate](3 * data.r, t, noise) for t in (0, data.t))
    results, earlier = (
        rd("y ~ r", data).fit(quantiles=[0.5], bandwidth=0.6, detrend=each)
        for each in (True, False)
    )
    assert results.falsification("valid").distribution_test.pvalue > 0.01
    assert results.falsification("moved").distribution_test.pvalue < 0.01
    assert earlier.falsification("valid").distribution_test.pvalue < 0.01

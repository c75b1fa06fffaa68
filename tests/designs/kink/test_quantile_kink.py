"""Quantile effects at a kink in a known rule."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.regression.quantile_regression import QuantReg

import rdcont
from rdcont import MassPointsWarning, RDError, RDWarning, WeakFirstStageWarning, rd
from rdcont.cli import main
from rdcont.datasets import simulate, true_effects

LEVELS = [0.25, 0.5, 0.75]


@pytest.fixture(scope="module")
def data():
    rng, data = np.random.default_rng(0), simulate("benefit", 8000)
    return data.assign(z=rng.normal(size=len(data)), g=rng.integers(800, size=len(data)))


def model(formula, data, **options):
    return rd(formula, data, design="kink", estimand="quantile", **options)


def fit(formula, data, **options):
    return model(formula, data, **options).fit(quantiles=LEVELS, bandwidth=0.9)


def test_a_large_sample_recovers_the_truth():
    with warnings.catch_warnings():
        warnings.simplefilter("error", RDWarning)
        results = model("y ~ t | r", simulate("benefit", 200_000)).fit(bandwidth=1)
    assert ((results.params - true_effects("benefit")) / results.bse).abs().max(skipna=False) < 4
    assert results.test_homogeneity().pvalue < 0.05


def test_it_is_near_the_local_cubic_quantile_regression(data):
    def slope(rows, level):
        weights = 1 - rows.r.abs().to_numpy() / 0.9
        design = np.vander(rows.r, 4, increasing=True) * weights[:, None]
        return QuantReg(rows.y.to_numpy() * weights, design).fit(level).params[1]

    left, right = data[data.r.between(-0.9, 0)], data[data.r.between(0, 0.9)]
    effects = fit("y ~ 1 | r", data).effects
    exact = [slope(right, level) - slope(left, level) for level in LEVELS]
    assert (abs(effects.estimate - exact) < 0.5 * effects.std_err).all()


def test_the_effect_is_the_outcomes_kink_over_the_rules(data):
    alone, halved = fit("y ~ 1 | r", data), fit("y ~ I(-2 * t) | r", data)
    assert_allclose(halved.params, alone.params / 2)
    assert_allclose(halved.bse, alone.bse / 2, rtol=0.01)
    mean = rd("y ~ t | r", data, design="kink").fit(bandwidth=0.9)
    assert fit("y ~ t | r", data).params["LATE"] == pytest.approx(mean.params["LATE"])
    assert "estimand='quantile'" in " ".join(mean.notes)


def test_units_order_and_a_smooth_trend_change_nothing(data):
    other = data.assign(y=1e6 + 50 * (data.y + 30 * data.r - 9 * data.r**2))[::-1]
    assert_allclose(fit("y ~ t | r", other).params, 50 * fit("y ~ t | r", data).params, rtol=1e-5)


@pytest.mark.parametrize("outcome", ["y", "round(y, 1)"])
@pytest.mark.filterwarnings("ignore::rdcont.RDWarning")
def test_frequency_weights_are_repeated_rows(data, outcome):
    cells, formula = data.assign(n=1 + data.g % 2), f"{outcome} ~ t | r"
    counted = model(formula, cells, freq_weights="n").fit(quantiles=LEVELS)
    repeated = model(formula, cells.loc[cells.index.repeat(cells.n)]).fit(quantiles=LEVELS)
    pd.testing.assert_frame_equal(counted.effects, repeated.effects)


def test_two_way_clusters_see_a_shock_that_either_way_misses(data):
    rng, data = np.random.default_rng(1), data.assign(a=data.g % 50, b=data.index % 50)
    data = data.assign(y=data.y + rng.normal(0, 2, 50)[data.b] * abs(data.r))
    models = (model("y ~ t | r", data, cluster=by) for by in ("a", "b", ["a", "b"]))
    # Named errors have no allowance for shared noise, which one fit in twenty gets by chance.
    one, other, both = (e.fit(quantiles=LEVELS, bandwidth=0.9, cov_type="CR1").bse for e in models)
    assert (both > 0.98 * np.maximum(one, other)).all()
    assert (both < np.hypot(one, other)).all()


@pytest.mark.filterwarnings("ignore::rdcont.RDWarning")
def test_whole_weights_are_repeated_rows(data):
    times = 1 + data.g % 3
    weighted = fit("y ~ t | r", data, weights=times)
    repeated = fit("y ~ t | r", data.loc[data.index.repeat(times)])
    assert (abs(weighted.params - repeated.params) < 0.1 * weighted.bse).all()


@pytest.mark.parametrize("controls", [{"formula": "y ~ t | r | z"}, {"absorb": "state"}])
def test_controls_shorten_the_intervals_and_keep_the_estimand(data, controls):
    shift = data.z if "formula" in controls else np.sin(data.g % 50)
    noisy = data.assign(y=data.y + shift, state=data.g % 50)
    plain, adjusted = (
        fit("y ~ t | r", noisy),
        fit(**{"formula": "y ~ t | r"} | controls, data=noisy),
    )
    assert (adjusted.bse < 0.85 * plain.bse).all()
    assert (abs(adjusted.params - plain.params) < 3 * plain.bse).all()


@pytest.mark.parametrize(
    ("cov_type", "cluster"), [("HC3", None), ("bootstrap", None), ("CR2", "g"), ("jackknife", "g")]
)
def test_every_kind_of_error_is_of_a_size(data, cov_type, cluster):
    options = {"quantiles": [0.5], "bandwidth": 0.9}
    other = model("y ~ t | r", data, cluster=cluster).fit(cov_type=cov_type, reps=50, **options)
    assert_allclose(other.bse, model("y ~ t | r", data).fit(**options).bse, rtol=0.4)


def test_a_treatment_that_varies_is_refused_but_a_rounded_one_is_not(data):
    with pytest.raises(RDError, match=r"varies given the running variable.*estimand='mean'"):
        fit("y ~ I(t + 0.1 * z) | r", data)
    rounded = fit("y ~ round(t, 2) | r", data)
    assert_allclose(rounded.params, fit("y ~ t | r", data).params, rtol=0.02)


def test_groups_may_each_have_a_rule(data):
    own = data.assign(state=data.g % 2, t=data.t * (1 + data.g % 2))
    with pytest.raises(RDError, match="fit_by"):
        fit("y ~ t | r", own)
    groups = model("y ~ t | r", own).fit_by("state", quantiles=LEVELS, bandwidth=0.9)
    assert_allclose(groups["1"].params, fit("y ~ t | r", own[own.state == 1]).params)


@pytest.mark.parametrize(
    ("rule", "category", "message"),
    [
        ("I(2 * r)", WeakFirstStageWarning, "no first stage"),
        ("exp(r)", WeakFirstStageWarning, "no clear kink|is weak"),
        ("I(t + 0.5 * (r >= 0))", RDWarning, "jumps at the cutoff"),
    ],
)
def test_a_rule_without_a_clean_kink_gets_a_warning(data, rule, category, message):
    with pytest.warns(category, match=message):
        fit(f"y ~ {rule} | r", data)


def test_quantiles_on_a_mass_point_are_left_out(data):
    with pytest.warns(MassPointsWarning, match="mass point"):
        censored = model("maximum(y, 0.3) ~ t | r", data).fit(quantiles=[0.1, 0.9], bandwidth=0.6)
    whole = model("y ~ t | r", data).fit(quantiles=[0.1, 0.9], bandwidth=0.6)
    assert censored.params.index.tolist() == ["LATE", "QTE(0.90)"]
    assert censored.params.iloc[1] == pytest.approx(
        whole.params.iloc[2], abs=0.1 * whole.bse.iloc[2]
    )
    with pytest.warns(MassPointsWarning):
        assert fit("I(y > 0.7) ~ t | r", data).params.index.tolist() == ["LATE"]


def test_a_rounded_outcome_has_the_effects_of_the_exact_one(data):
    exact, rounded = fit("y ~ t | r", data), fit("round(y, 1) ~ t | r", data)
    assert (abs(exact.params - rounded.params) < exact.bse).all()
    assert_allclose(rounded.bse, exact.bse, rtol=0.15)
    assert "spread evenly" in " ".join(rounded.notes)


def test_too_few_rows_leave_the_mean(data):
    with pytest.warns(RDWarning, match="too few rows"):
        results = model("y ~ t | r", data[:100]).fit()
    assert results.params.index.tolist() == ["LATE"]


def test_rd_chooses_the_model(data):
    assert type(model("y ~ t | r", data)) is type(model("y ~ r", data)) is rdcont.ContinuousRKD
    assert type(model("y ~ I(z > r) | r", data)) is rdcont.QuantileRKD
    with pytest.raises(RDError, match="Use QuantileRKD"):
        rdcont.ContinuousRKD(data.y, data.z > 0, data.r)
    with pytest.raises(RDError, match="ContinuousRKD"):
        rdcont.QuantileRKD(data.y, data.t, data.r)


def test_it_has_tables_a_figure_checks_and_a_command(data, capsys, tmp_path):
    results = fit("y ~ t | r", data, cluster="g")
    assert "QTE(0.25)" in results.to_latex()
    assert "quantile effects" in str(results.summary())
    assert results.plot().axes[-1].get_xlabel() == "Quantile of y"
    assert pd.notna(results.diagnose("z").table.pvalue).all()
    data.to_csv(path := str(tmp_path / "data.csv"))
    assert main(["y ~ t | r", path, "--design", "kink", "--estimand", "quantile"]) == 0
    assert "QTE(0.90)" in capsys.readouterr().out


def test_a_known_rule_is_reported_as_sharp_and_without_a_test_of_its_kink(data):
    results = fit("y ~ t | r", data)
    summary, table = str(results.summary()), results.to_text()
    assert "Sharp regression kink" in summary
    assert "does not change" not in summary
    assert "sharp kink" in " ".join(table.split())
    assert "First-stage F" not in table
    with pytest.raises(RDError, match="one distribution on both sides"):
        results.plot_distributions()


@pytest.mark.parametrize("estimand", ["mean", "quantile"])
@pytest.mark.parametrize("cov_type", ["bootstrap", "jackknife"])
def test_refits_give_a_known_kink_no_error(data, estimand, cov_type):
    design = rd("y ~ t | r", data, design="kink", estimand=estimand, cluster="g")
    results = design.fit(bandwidth=0.9, cov_type=cov_type, reps=5)
    assert results.first_stage.std_err["t"] == 0 == results.limits.std_err["treatment"]
    assert (results.bse > 0).all()
    assert "-1.000 (0.000)" in str(results)

"""Fixed effects and many covariates, in every design."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

from rdcont import EstimationError, RDWarning, compare, rd

GRID = [0.25, 0.5, 0.75]
#: A formula's first two parts, and the options of `rd` and of `fit`. Every effect is 1.
DESIGNS = {
    "mean": ("y ~ 1 | r", {"estimand": "mean"}, {}),
    "fuzzy": ("y_d ~ d | r", {"estimand": "mean"}, {}),
    "kink": ("y_bent ~ bent | r", {"estimand": "mean", "design": "kink"}, {}),
    "continuous": ("y_t ~ t | r", {}, {"quantiles": GRID}),
    "blocks": ("y_floor ~ floor | r", {}, {"quantiles": GRID}),
    "cutoffs": ("y_t ~ t | far", {"cutoff": [0, 2]}, {"quantiles": GRID}),
}


def grouped(groups, seed=0, rows=1500, effects=1.0):
    generator = np.random.default_rng(seed)
    r, state = generator.uniform(-1, 1, rows), generator.integers(groups, size=rows)
    score = 0.5 * generator.normal(size=groups)[state] + generator.normal(size=rows)
    rest = r + 0.5 * generator.normal(size=rows) + effects * generator.normal(size=groups)[state]
    data = pd.DataFrame({"r": r, "state": state, "y": (r >= 0) + rest})
    data["year"] = generator.integers(4, size=rows)
    data["far"] = r + 2 * (data.year % 2)
    treatments = {
        "d": 1.0 * (ndtr(score) < 0.15 + 0.7 * (r >= 0)),
        "t": 0.5 * score + (r >= 0),
        "floor": np.where(r >= 0, np.maximum(score, 0.5), score),
        "bent": 10 * np.abs(r) + 0.3 * score,
    }
    return data.assign(**treatments, **{f"y_{name}": t + rest for name, t in treatments.items()})


def fit(design, data, absorb="state", covariates="", **options):
    formula, model, own = DESIGNS[design]
    return rd(formula + covariates, data, absorb=absorb, **model).fit(**own, **options)


@pytest.mark.parametrize("design", DESIGNS)
def test_the_size_of_the_groups_effects_changes_nothing(design):
    small, large = (fit(design, grouped(300, effects=size)) for size in (0, 1000))
    assert large.bandwidths.main == pytest.approx(small.bandwidths.main, rel=1e-6)
    np.testing.assert_allclose(large.params, small.params, rtol=1e-6)
    np.testing.assert_allclose(large.bse, small.bse, rtol=1e-6)
    assert abs(large.params.iloc[0] - 1) < 3 * large.bse.iloc[0]


@pytest.mark.parametrize("design", ["mean", "fuzzy", "continuous"])
def test_a_small_factor_gives_the_numbers_of_its_indicators(design):
    data = grouped(50)
    absorbed, indicators = fit(design, data, "year"), fit(design, data, None, " | C(year)")
    np.testing.assert_allclose(absorbed.params, indicators.params, rtol=1e-8)
    np.testing.assert_allclose(absorbed.bse, indicators.bse, rtol=1e-8)


def test_indicators_given_as_numbers_get_the_same_honest_errors():
    data = grouped(40)
    columns = pd.get_dummies(data.state, prefix="s", drop_first=True, dtype=float)
    numeric = fit("mean", data.join(columns), None, " | " + " + ".join(columns), bandwidth=0.6)
    absorbed = fit("mean", data, bandwidth=0.6)
    np.testing.assert_allclose([numeric.params, numeric.bse], [absorbed.params, absorbed.bse])
    # Absorbed effects take their share of the degrees of freedom; columns are counted exactly.
    assert absorbed.df_resid == pytest.approx(numeric.df_resid, rel=0.02)


def test_errors_match_the_spread_of_the_mean_and_the_quantile_effects():
    fits = [
        rd("y ~ 1 | r", grouped(250, seed, 600), absorb="state").fit(bandwidth=0.8, quantiles=[0.5])
        for seed in range(80)
    ]
    z = np.array([(each.params - 1) / each.bse for each in fits])
    # Uncorrected residuals give about 1.7.
    assert (np.abs(z.std(axis=0) - 1) < 0.2).all()


@pytest.mark.filterwarnings("ignore:The estimate rests on")
def test_continuous_errors_allow_for_effects_that_few_groups_identify():
    # With the design fixed the estimate is linear in the noise, so its true error can be drawn.
    data, generator = grouped(100, rows=800), np.random.default_rng(1)
    data["state"] = np.where(data.state < 8, data.state, data.state + 100 * (data.r >= 0))
    model = {"bandwidth": 1, "quantiles": [0.5], "trim": "none"}
    fits = [
        rd("y ~ t | r", data.assign(y=generator.normal(size=800)), absorb="state").fit(**model)
        for _ in range(60)
    ]
    estimates, errors = np.array([(each.params.iloc[0], each.bse.iloc[0]) for each in fits]).T
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(estimates.std(), rel=0.25)


@pytest.mark.parametrize("design", ["mean", "continuous"])
def test_the_bootstrap_keeps_small_groups_whole(design):
    data = grouped(500)
    drawn = fit(design, data, cov_type="bootstrap", reps=80)
    assert drawn.bse.iloc[0] == pytest.approx(fit(design, data).bse.iloc[0], rel=0.25)


@pytest.mark.parametrize("design", ["mean", "kink", "continuous"])
@pytest.mark.parametrize("bandwidth", ["auto", 0.5])
def test_a_factor_that_absorbs_the_jump_is_named(design, bandwidth):
    data = grouped(50).assign(band=lambda each: np.floor(20 * each.r))
    with pytest.raises(EstimationError, match="'band' absorb the jump"):
        fit(design, data, "state + band", bandwidth=bandwidth)


def test_an_outcome_that_is_constant_within_groups_is_refused():
    data = grouped(50).assign(y_t=lambda each: np.sin(each.state))
    with pytest.raises(EstimationError, match="'state' absorb the outcome 'y_t'"):
        fit("continuous", data)


def test_uneven_clusters_cost_degrees_of_freedom():
    data = grouped(40)
    even, uneven = (
        rd("y ~ 1 | r", data, estimand="mean", cluster=each).fit()
        for each in ("state", np.minimum(data.state, 28))
    )
    assert uneven.df_resid < 15 < even.df_resid < 40


def test_few_groups_that_span_the_cutoff_are_a_warning():
    data = grouped(100)
    data["state"] = np.where(data.state < 5, data.state, data.state + 100 * (data.r >= 0))
    with pytest.warns(RDWarning, match="whose group of 'state' has rows on both sides"):
        fit("mean", data, bandwidth=0.5)


def test_the_summary_and_the_tables_show_the_fixed_effects():
    data = grouped(400)
    results = fit("mean", data, bandwidth=0.5)
    alone = (data.state[data.r.abs() < 0.5].value_counts() == 1).sum()
    assert f"Groups of one row: {alone} " in " ".join(str(results.summary()).split())
    table = " ".join(str(compare([fit("mean", data, None), results])).split())
    assert "State fixed effects No Yes" in table


@pytest.mark.parametrize("design", ["mean", "continuous"])
@pytest.mark.parametrize("groups", [5, 200])
def test_a_covariate_that_the_fixed_effects_absorb_is_named(design, groups):
    data = grouped(groups).assign(area=lambda each: np.sin(each.state), age=np.arange(1500) % 7)
    summary = " ".join(str(fit(design, data, "state", " | age + area").summary()).split())
    assert "collinear inside the bandwidth: 'area'." in summary


def test_balance_is_within_groups_except_for_what_they_absorb():
    data = grouped(100).assign(area=lambda each: np.sin(each.state))
    data["income"] = 100 * data.area + np.random.default_rng(1).normal(size=len(data))
    check = fit("mean", data).balance(["income", "area"])
    assert check.table.std_err["income"] < 0.5
    assert check.table.std_err["area"] > 0.05
    assert "but for 'area'" in " ".join(check.notes)


@pytest.mark.filterwarnings("ignore::rdcont.RDWarning")
@pytest.mark.parametrize("estimand", ["mean", "auto"])
def test_rounding_noise_does_not_move_a_fit_with_two_factors(public_data, estimand):
    data = pd.read_csv(public_data / "transfers.csv")
    noise = 1 + 1e-9 * np.random.default_rng(0).normal(size=len(data))
    first, second = (
        rd(
            "log(spending) ~ log(transfer) | population",
            data.assign(spending=data.spending * each),
            cutoff="cutoff",
            absorb="state + cutoff",
            estimand=estimand,
        ).fit()
        for each in (1, noise)
    )
    np.testing.assert_allclose(second.params, first.params, rtol=1e-5)
    assert min(first.nobs_effective) > 200

"""Pooled ranks: against known truths, the usual fuzzy estimate, and the bootstrap."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr, ndtri

from rdcont import MassPointsWarning, OptionError, RDWarning, rd
from rdcont.datasets import simulate, true_effects

pytestmark = [
    pytest.mark.filterwarnings("error::rdcont.MassPointsWarning"),
    pytest.mark.filterwarnings("ignore:.*may be top-coded"),  # "grant" has a true cap
    pytest.mark.filterwarnings("ignore::rdcont.WeakFirstStageWarning"),
]
SPAN = ["rank_from", "rank_to"]


def fit(design, n=4000, **options):
    return rd("y ~ t | r", simulate(design, n)).fit(**options)


def errors(results, design):
    """Return each estimate's distance from its truth, in standard errors."""
    kept = results.effects.query("kept")
    truth = true_effects(design, kept.index, spans=kept[SPAN])
    return ((results.params - truth) / results.bse).abs().dropna()


@pytest.fixture(scope="module")
def grant():
    data = simulate("grant", 6000)
    noise = np.random.default_rng(1).standard_normal((2, len(data)))
    return data.assign(x=noise[0], y=data.y + 0.5 * noise[0], w=np.exp(0.3 * noise[1]))


@pytest.fixture(scope="module")
def grant_fit(grant):
    return rd("y ~ t | r", grant).fit()


@pytest.mark.parametrize(
    ("design", "side", "value", "slope", "span"),
    [
        ("exact-floor", "right", 10.8, 0, (0, 0.5)),
        ("notch", "right", 1, 0, (0.5, ndtr(1.2))),
        ("moving-cap", "left", 3.2, 1, (ndtr(0.25), 1)),
        ("zeros", "left", 0, 0, (0, 0.5)),
        ("one-sided", "left", 0, 0, (0, 1)),
    ],
)
def test_mass_points_are_found_and_their_effects_estimated(design, side, value, slope, span):
    results = fit(design, 40_000)
    largest = results.mass_points.iloc[0]
    assert (largest.side, largest.value, largest.slope) == pytest.approx((side, value, slope))
    assert tuple(largest[SPAN]) == pytest.approx(span, abs=0.04)
    assert errors(results, design).max() < 3.3
    assert "Q-LATE({:.2f}–{:.2f})".format(
        *results.effects[SPAN].loc[np.mean(span).round(1)]
    ) in str(results.summary())


def test_effects_that_vary_by_rank():
    results = fit("grant", 100_000)
    assert len(results.effects[SPAN].query("rank_from < rank_to").drop_duplicates()) == 2
    assert errors(results, "grant").max() < 3.3
    assert results.test_homogeneity().pvalue < 0.01


def test_a_true_block_effect_by_hand():
    # Ranks 0 to 0.1 are at zero on the left, and move by max(N + 1.6, 0) with an effect 1.6 − 1.2u.
    u = (np.arange(100_000) + 0.5) / 1e6
    jump = np.maximum(ndtri(u) + 1.6, 0)
    truth = true_effects("grant", [0.05], spans=[(0, 0.1)], average="grid")
    np.testing.assert_allclose(truth, np.average(1.6 - 1.2 * u, weights=jump), rtol=1e-6)


def test_a_curved_or_rounded_mass_point_is_found():
    data = simulate("moving-cap", 4000).query("t > 0.2")
    share = rd("y ~ t | r", data).fit(bandwidth=0.5).mass_points.share.item()
    curved = rd("y ~ log(t) | r", data).fit(bandwidth=0.5).mass_points.iloc[0]
    assert (curved.value, curved.slope) == pytest.approx((np.log(3.2), 1 / 3.2), abs=1e-3)
    rounded = rd("y ~ t | r", data.round(4)).fit(bandwidth=0.5).mass_points.iloc[0]
    assert (curved.share, rounded.share) == pytest.approx((share, share), abs=0.01)


def test_without_a_mass_point_nothing_changes():
    model = rd("y ~ t | r", simulate("floor", 3000).round({"t": 3}))
    results = model.fit(trim="joint")
    pd.testing.assert_frame_equal(results.effects, model.fit(pool="none").effects)
    assert results.mass_points.empty
    assert (results.effects.rank_from == results.effects.index).all()


def test_row_order_and_units_change_nothing(grant, grant_fit):
    moved = grant.sample(frac=1, random_state=0).assign(
        t=lambda d: 7 + 1e4 * d.t, r=lambda d: d.r / 3
    )
    results = rd("y ~ t | r", moved).fit()
    np.testing.assert_allclose(results.effects[SPAN], grant_fit.effects[SPAN], atol=1e-9)
    np.testing.assert_allclose(1e4 * results.params, grant_fit.params, rtol=1e-6)
    np.testing.assert_allclose(1e4 * results.bse, grant_fit.bse, rtol=1e-6)


@pytest.mark.parametrize("formula", ["y ~ t | r", "y ~ t | r | x"])
def test_one_block_is_the_usual_fuzzy_estimate(formula):
    data = simulate("years", 4000).assign(x=lambda d: np.cos(50 * d.r) + 0.1 * d.y)
    results = rd(formula, data).fit(bandwidth=0.5, rho=0.8, pool=[(0, 1)])
    usual = rd(formula, data, estimand="mean").fit(bandwidth=0.5, rho=0.8)
    np.testing.assert_allclose(results.params, usual.params.item())
    np.testing.assert_allclose(results.bse, usual.bse.item(), rtol=0.1)


def test_the_first_stage_of_a_coarse_treatment():
    data = simulate("years", 20_000)
    results = rd("y ~ t | r", data).fit(bandwidth=0.5)
    levels = results.first_stage_distribution()
    truth = np.where(levels.index < 11, ndtr((levels.index + 0.5 - 11) / 1.5), 0)
    assert (np.abs(levels.jump - truth) < 3.3 * levels.std_err).all()
    usual = rd("I(1.0 * (t > 9)) ~ 1 | r", data, estimand="mean").fit(bandwidth=0.5)
    assert results.first_stage_distribution([9]).jump.item() == pytest.approx(
        usual.conventional.estimate.item()
    )
    assert results.test_first_stage().pvalue < 0.001 < 0.05 < results.test_monotonicity().pvalue


def test_jumps_of_both_signs_inside_a_block_give_a_warning():
    data = simulate("spread", 10_000).assign(
        t=lambda d: np.round(d.t * (1 + (d.r >= 0)) + 0.4 * (d.r >= 0))
    )
    with pytest.warns(RDWarning, match="negative weight"):
        results = rd("y ~ t | r", data).fit(trim="joint")
    assert results.test_monotonicity().pvalue < 0.01


def test_blocks_do_not_depend_on_the_grid(grant, grant_fit):
    model = rd("y ~ t | r", grant)
    results = model.fit(quantiles=[0.12, 0.5])
    assert results.params["Q-LATE(0.12)"] == pytest.approx(grant_fit.params["Q-LATE(0.10)"])
    assert results.params.iloc[0] == pytest.approx(grant_fit.params.iloc[0])
    equal = model.fit(aggregate="equal").params
    assert equal.iloc[0] == pytest.approx(equal.iloc[1:].mean())
    grid = model.fit(average="grid")
    estimates = grid.conventional.estimate
    assert grid.effects.query("kept").weight @ estimates.iloc[1:].to_numpy() == pytest.approx(
        estimates.iloc[0]
    )


def test_declared_halves_add_up_to_the_whole():
    model = rd("y ~ t | r", simulate("shift", 20_000))
    halves = model.fit(pool=[(0, 0.5), (0.5, 1)])
    assert halves.effects[SPAN].drop_duplicates().to_numpy().tolist() == [[0, 0.5], [0.5, 1]]
    assert halves.params.iloc[0] == pytest.approx(model.fit(pool=[(0, 1)]).params.iloc[0])
    assert errors(halves, "shift").max() < 3.3


def test_tight_bunching_is_pooled():
    results = rd("y ~ t | r", simulate("near-floor", 20_000)).fit()
    assert results.effects.rank_from[0.1] == 0
    assert 0.45 < results.effects.rank_to[0.1] < 0.75
    assert errors(results, "near-floor").max() < 3.3


def test_ties_too_small_to_pool_warn():
    data = simulate("shift", 4000)
    heaped = data.assign(t=data.t.mask((data.r < 0) & (data.t.abs() < 0.05), 0))
    with pytest.warns(MassPointsWarning, match="too small to be pooled"):
        rd("y ~ t | r", heaped).fit()


@pytest.mark.parametrize(
    "pool", ["all", [(0.5, 0.2)], [(0, 50)], [(0, 0.01)], [0.5], [(0, 1), (1,)], 0.5, True]
)
def test_a_bad_pool_is_refused(grant, pool):
    with pytest.raises(OptionError, match="pool"):
        rd("y ~ t | r", grant).fit(pool=pool)


def test_the_bootstrap_agrees_with_the_formula(grant):
    data = simulate("exact-floor", len(grant)).assign(x=grant.x, w=grant.w).eval("y = y + x")
    model = rd("y ~ t | r | x", data, weights="w")
    drawn, formula = (
        model.fit(quantiles=0.3, cov_type="bootstrap", reps=100),
        model.fit(quantiles=0.3),
    )
    np.testing.assert_allclose(drawn.bse, formula.bse, rtol=0.25)
    np.testing.assert_allclose(drawn.first_stage, formula.first_stage, rtol=0.25)


@pytest.mark.parametrize("rule", ["mse", "per-quantile"])
def test_the_bandwidth_survives_a_treatment_that_is_nearly_all_zero(rule):
    data = simulate("shift", 5000)
    smooth = rd("y ~ t | r", data).fit(bandwidth=rule, quantiles=[0.5, 0.9])
    data["t"] = np.maximum(data.t - 0.2 * data.r - 1.1, 0)
    results = rd("I(t + sin(90 * y)) ~ t | r", data).fit(bandwidth=rule, quantiles=[0.5, 0.9])
    assert results.bandwidths.main[0] > 0.7 * smooth.bandwidths.main[0]
    assert abs(results.params.iloc[0] - 1) < 3.3 * results.bse.iloc[0]


def test_falsification_takes_a_block_once(grant, grant_fit):
    gaps = grant.x.mask(grant.w > 1.4)
    table = grant_fit.falsification(pd.DataFrame({"y": grant.y, "x": gaps}), moments=[1]).table
    assert table.index.is_unique
    assert table.estimate["y"].tolist() == pytest.approx(grant_fit.params.unique())
    assert table.z["x"].abs().max() < 3.3


def test_outcome_quantiles_in_a_block():
    # The block has N < 0. Y is 12 + .8N + .3e on the left, and 12 + .4N + .3e on the right.
    n, e = np.random.default_rng(0).standard_normal((2, 200_000))
    truth = [np.quantile(12 - k * np.abs(n) + 0.3 * e, [0.25, 0.5, 0.75]) for k in (0.8, 0.4)]
    data = simulate("exact-floor", 40_000).assign(y=lambda d: d.y + 5 * d.r)
    frame = rd("y ~ t | r", data).fit().outcome_quantiles(0.3, [0.25, 0.5, 0.75])
    assert (np.abs(frame.estimate - (truth[1] - truth[0])) < 3.3 * frame.std_err).all()
    np.testing.assert_allclose(frame[["left", "right"]].T, truth, atol=0.1)


def test_outcome_quantiles_of_all_ranks_are_a_sharp_designs():
    data, grid = simulate("one-sided", 5000), [0.25, 0.5, 0.75]
    frame = rd("y ~ t | r", data).fit(bandwidth=0.5).outcome_quantiles(0.5, grid, detrend=False)
    sharp = rd("y ~ 1 | r", data).fit(bandwidth=0.5, rho=1, quantiles=grid, detrend=False).effects
    np.testing.assert_allclose(
        frame[["estimate", "std_err"]], sharp[["estimate", "std_err"]], rtol=0.05
    )


def test_real_files(public_data):
    data = pd.read_csv(public_data / "class_size_grade4.csv").query("enrollment <= 80")
    model = rd("reading ~ class_size | enrollment", data, cutoff=41, cluster="school")
    fits = [model.fit(bandwidth=h) for h in (12, 18, 30)]
    assert all(-0.6 < each.params.iloc[0] < -0.2 for each in fits)
    largest = fits[1].mass_points.iloc[0]
    assert (largest.side, largest.value, largest.slope) == pytest.approx(("left", 41, 1))

    data = pd.read_csv(public_data / "schooling.csv")
    results = rd("log_earnings ~ age_left_school | cohort", data, cutoff=47).fit()
    assert results.first_stage_distribution().jump.idxmax() == 14
    assert results.test_monotonicity().pvalue > 0.05
    assert (results.first_stage.std_err > 0.001).all()

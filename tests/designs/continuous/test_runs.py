"""The WQ-LATE over runs of ranks: against known truths, identities and a winsorised fit by hand."""

import gc

import numpy as np
import pandas as pd
import pytest

from rdcont import RDWarning, rd
from rdcont.core.adaptive import NARROWEST_SHARE
from rdcont.core.least_squares import LeastSquares, powers, unit
from rdcont.core.local_fit import CorrectedFit
from rdcont.datasets import simulate
from rdcont.designs.continuous.blocks import Block
from rdcont.designs.continuous.layout import cubic_bias
from rdcont.designs.continuous.runs import Runs
from rdcont.designs.continuous.stages import CutoffStages
from tests.montecarlo.rule_samples import NO_FIRST_STAGE, RULES, TRAPS

pytestmark = pytest.mark.filterwarnings("ignore::rdcont.WeakFirstStageWarning")
SPAN = ["rank_from", "rank_to"]


def misses(results, rule):
    """Return each estimate's distance from its truth, in standard errors."""
    spans = results.effects.dropna(subset="estimate")[SPAN].to_numpy()
    return np.abs((results.params - rule.truth(spans)) / results.bse)


@pytest.mark.parametrize("name", RULES)
def test_a_large_sample_finds_the_effect(name):
    found = misses(RULES[name].build(50_000, 0).fit(), RULES[name])
    assert found.iloc[0] < 3.3
    assert not RULES[name].similar or found.max() < 4


def test_the_grid_average_is_biased_where_ranks_are_not_similar():
    results = RULES["large-topup"].build(500_000, 0).fit(average="grid")
    assert misses(results, RULES["large-topup"]).iloc[0] > 2
    assert "rank similarity" in " ".join(results.notes)


@pytest.mark.parametrize("name", ["large-topup", "lagged", "districts"])
def test_a_run_of_all_ranks_is_the_usual_fuzzy_estimate(name):
    results, usual = (
        RULES[name].build(30_000, 0, estimand=each).fit(bandwidth=0.5) for each in ("auto", "mean")
    )
    assert results.averaged_ranks[SPAN].to_numpy().tolist() == [[0, 1]]
    assert results.params.iloc[0] == pytest.approx(usual.params.item())
    assert results.bse.iloc[0] == pytest.approx(usual.bse.item(), rel=0.15)


def test_a_run_is_the_fuzzy_estimate_on_winsorised_columns():
    rng = np.random.default_rng(0)
    # Every row has a twin of another rank at its running value, so no column has a trend.
    r, v = np.repeat(np.linspace(-1, 1, 400), 20), np.tile(np.arange(20.0), 400)
    t = np.where(r >= 0, np.maximum(v // 2, 3), v // 2)
    data = pd.DataFrame({"r": r, "t": t, "y": 2 * t + v**2 / 10 + 1e-3 * rng.normal(size=8000)})
    results = rd("y ~ t | r", data).fit(bandwidth=0.5)
    ((first, last),) = results.averaged_ranks[SPAN].to_numpy()
    edge = round(10 * last) - 1
    centre = data[data.t.isin([edge, edge + 1])].groupby("t").mean().mean()
    clipped = data.assign(y=data.y.where(t <= edge, centre.y), t=np.minimum(t, edge + 0.5))
    usual = rd("y ~ t | r", clipped, estimand="mean").fit(bandwidth=0.5)
    assert (first, edge) == (0, 3)
    assert results.params.iloc[0] == pytest.approx(usual.params.item(), abs=1e-3)
    assert results.params.iloc[0] == pytest.approx(2, abs=0.01)


def test_runs_of_opposite_sign_stay_apart():
    results = RULES["years-spread"].build(20_000, 0).fit()
    runs = results.averaged_ranks
    assert np.sign(runs.jump).tolist() == [-1, 1]
    assert runs.rank_to[0] <= runs.rank_from[1]
    sizes = runs.jump.abs() * (runs.rank_to - runs.rank_from)
    np.testing.assert_allclose(runs.weight, sizes / sizes.sum())
    blocks = results.effects.query("kept").drop_duplicates(SPAN)
    assert results.conventional.estimate.iloc[0] == pytest.approx(
        runs.weight @ results.conventional.estimate.iloc[1:].drop_duplicates().to_numpy()
    )
    np.testing.assert_allclose(blocks[SPAN], runs[SPAN])


@pytest.mark.parametrize("option", [{"average": "grid"}, {"aggregate": "equal"}])
def test_a_choice_of_weights_averages_the_grid(option):
    results = rd("y ~ t | r", simulate("floor", 8000)).fit(**option)
    ranks, estimates = results.averaged_ranks, results.conventional.estimate
    assert (ranks.rank_from == ranks.rank_to).all()
    assert estimates.iloc[0] == pytest.approx(ranks.weight @ estimates.iloc[1:].to_numpy())


def test_the_outcome_has_no_say_in_the_runs():
    data = RULES["clawback"].draw(30_000, 0)
    one, other = (rd(f"{y} ~ t | r", data).fit(bandwidth=0.4) for y in ("y", "I(sin(9 * y))"))
    pd.testing.assert_frame_equal(one.averaged_ranks, other.averaged_ranks)


@pytest.mark.parametrize("name", NO_FIRST_STAGE)
def test_without_a_first_stage_there_is_seldom_an_estimate(name):
    fits = [NO_FIRST_STAGE[name].build(1000, seed).fit() for seed in range(25)]
    none = [each for each in fits if np.isnan(each.params.iloc[0])]
    assert len(none) >= 21  # at a rate of 5%, fewer has a chance of under 1 in 100
    assert all(each.averaged_ranks.empty and not each.effects.kept.any() for each in none)


def test_a_declared_block_splits_a_coarse_treatment_only_where_nobody_crosses():
    model = RULES["low-floor"].build(20_000, 0)
    spans = model.fit(pool=[(0, 0.55)], quantiles=[0.2, 0.8]).effects[SPAN].to_numpy()
    np.testing.assert_allclose(spans, [(0, 0.58), (0.58, 1)], atol=0.02)
    spans = model.fit(pool=[(0, 0.04)], quantiles=[0.2, 0.8]).effects[SPAN].to_numpy()
    np.testing.assert_allclose(spans, [(0, 1), (0, 1)])


def test_a_run_never_cuts_a_declared_block():
    model = rd("y ~ t | r", simulate("floor", 20_000))
    assert model.fit(average="moved").averaged_ranks.rank_to.max() < 0.8
    runs = model.fit(average="moved", pool=[(0.2, 0.8)]).averaged_ranks
    assert runs.rank_to[0] >= 0.8


def test_controls_that_predict_the_treatment_shorten_every_interval():
    data = RULES["lagged"].draw(8000, 0)
    bare, adjusted = (
        rd(f"y ~ t | r{x}", data).fit(bandwidth=0.5, trim="none") for x in ("", "| a")
    )
    assert (adjusted.first_stage.std_err < 0.6 * bare.first_stage.std_err).all()
    assert adjusted.bse.median() < 0.8 * bare.bse.median()


def test_a_control_that_predicts_nothing_leaves_the_first_stage_alone():
    data = simulate("floor", 3000)
    noise = np.random.default_rng(0).normal(size=3000)
    window = data[data.r.abs() < 0.3]
    # Orthogonal to the treatment, so that its leave-one-out fit is all the row's own noise.
    design = np.column_stack([window.r**0, window.r >= 0, window.r, window.r.abs(), window.t])
    noise = noise[window.index] - design @ np.linalg.lstsq(design, noise[window.index], None)[0]
    window = window.assign(x=noise)
    bare, adjusted = (rd(f"y ~ t | r{x}", window).fit(bandwidth=0.3) for x in ("", "| x"))
    pd.testing.assert_frame_equal(adjusted.first_stage, bare.first_stage)


def test_a_bend_narrows_the_treatment_bandwidth():
    data = RULES["s-curve"].draw(5000, 0)
    straight = data.assign(y=data.y - np.tanh(4 * data.t))
    bent, plain = (rd("y ~ t | r", each).fit(bandwidth=0.5) for each in (data, straight))
    assert bent.bandwidths.treatment[0] < 0.7 * plain.bandwidths.treatment[0]


def test_a_kink_near_the_cutoff_is_left_outside_the_bandwidth():
    # The share of the upper hump stops rising at r = 0.1, which a wide quintic hardly sees.
    results = RULES["humps"].build(500_000, 0).fit()
    assert results.bandwidths.main[0] < 0.1
    assert misses(results, RULES["humps"]).max() < 3.3


def test_a_floor_that_moves_narrows_the_bandwidth():
    # It sweeps across the levels at which a run could end, yet hardly bends the mean.
    data, v = RULES["lagged"].draw(100_000, 0), np.random.default_rng(1).normal(size=100_000)

    def fit(slope, **options):
        t = np.logaddexp(4 * v, np.where(data.r > 0, 4 * (slope * data.r - 0.5), -np.inf)) / 4
        return rd("y ~ t | r", data.assign(t=t, y=data.y - data.t + t + v)).fit(**options)

    moving = fit(1.5)
    assert moving.bandwidths.main[0] < 0.6 * fit(0).bandwidths.main[0]
    assert moving.bandwidths.main == fit(1.5, quantiles=[0.2]).bandwidths.main
    assert ((moving.params - 1) / moving.bse).abs().max() < 3.3


def test_a_run_that_a_moving_floor_empties_has_the_right_error(monkeypatch):
    def lowest_fifth(steps, declared):
        run = (Block(steps.edge(0, above=False), steps.edge(5, above=True)),)
        return Runs(run, run, run, np.inf)

    monkeypatch.setattr("rdcont.designs.continuous.plan.find_runs", lowest_fifth)
    z = []
    for seed in range(150):
        data = RULES["phase-in"].draw(30_000, seed).query("abs(r) < 0.1")
        results = rd("y ~ t | r", data).fit(bandwidth=0.1)
        z.append((results.params.iloc[0] - 1) / results.bse.iloc[0])
    # A slope from the run's own few rows makes this 1.6. The edge is crossed, so it is not 1.
    assert np.std(z) < 1.4


@pytest.mark.parametrize("noise", [0, 1e-4])
@pytest.mark.parametrize("formula", [np.exp, lambda r: 1 / (1.2 + r), lambda r: np.sin(3 * r)])
def test_a_smooth_formula_narrows_the_bandwidth_only_once(formula, noise):
    rng = np.random.default_rng(0)
    r, (v, e) = rng.uniform(-1, 1, 3000), rng.normal(size=(2, 3000))

    def bandwidth(t):
        return rd("y ~ t | r", {"y": t + e, "t": t, "r": r}).fit().bandwidths.main[0]

    widest = bandwidth(v + (r > 0))
    assert bandwidth(formula(r) + (r > 0) + noise * v) == pytest.approx(NARROWEST_SHARE * widest)


def test_a_formula_with_a_kink_near_the_cutoff_is_still_seen():
    rng = np.random.default_rng(0)
    r = rng.uniform(-1, 1, 30_000)
    t = (r > 0) + np.maximum(r - 0.1, 0)
    data = {"y": t + rng.normal(size=len(r)), "t": t, "r": r}
    assert rd("y ~ t | r", data).fit().bandwidths.main[0] < 0.1


def test_the_cubic_bias_is_the_gap_between_a_parabola_and_a_cubic():
    rng = np.random.default_rng(0)
    x, y = np.sort(rng.uniform(size=200)), rng.normal(size=200)
    line, richer = (LeastSquares(powers(x, order), 1 - x) for order in (1, 2))
    fit = CorrectedFit(line, richer, unit(0, 2), x[None] ** 2, terms=3)
    parabola, cubic = (np.polyfit(x, y, order, w=np.sqrt(1 - x))[-1] for order in (2, 3))
    assert cubic_bias(fit) @ y == pytest.approx(parabola - cubic)


def test_a_cutoff_in_a_thin_tail_gets_a_wider_bandwidth():
    rng = np.random.default_rng(0)
    r, v = np.exp(rng.normal(size=5000)), rng.normal(size=5000)
    data = {"r": r, "t": v + 3 * (r >= 8), "y": v + rng.normal(size=5000)}
    assert rd("y ~ t | r", data, cutoff=8).fit().nobs_effective[1] > 0.6 * (r >= 8).sum()


def test_ranks_that_may_be_top_coded_are_left_out():
    model = TRAPS["top-coded"].build(200_000, 0)
    default, biased = model.fit(), model.fit(average="all")
    assert "may be top-coded" in default.to_markdown()
    assert default.effects.query("kept").rank_to.max() <= default.averaged_ranks.rank_to.max() < 1
    assert (
        misses(default, TRAPS["top-coded"]).max() < 3.3 < misses(biased, TRAPS["top-coded"]).iloc[0]
    )


def test_an_average_with_negative_weights_is_withheld():
    with pytest.warns(RDWarning, match="some effects would get a negative weight"):
        results = TRAPS["standard-dose"].build(5000, 0).fit()
    assert results.params.isna().all()
    assert "negative weight" in results.to_markdown()


def test_each_cutoff_has_its_weight_in_the_effect():
    data = RULES["steep"].draw(12_000, 0)
    data["t"] *= np.where(data.r > 4, 10, 1)
    results = rd("y ~ t | r", data, cutoff=[1, 3, 5]).fit(bandwidth=0.5, pool=[(0, 1)])
    table = next(each for each in results.summary().tables if "Weight" in str(each)).table
    shown = np.array([[float(cell) for cell in row.cells[-2:]] for row in table.rows])
    jumps = [
        rd("y ~ t | r", data, cutoff=at).fit(bandwidth=0.5).mean_first_stage.jump
        for at in (1, 3, 5)
    ]
    np.testing.assert_allclose(shown[:, 1], shown[:, 0] * jumps / (shown[:, 0] @ jumps), atol=2e-3)
    assert shown[2, 1] > 2 * shown[2, 0]


def test_a_run_may_lie_beyond_the_grid():
    results = RULES["tail-floor"].build(50_000, 0).fit(average="moved")
    assert results.averaged_ranks.rank_to.max() < 0.1
    assert not results.effects.kept.any()
    assert misses(results, RULES["tail-floor"]).iloc[0] < 3.3


def test_refits_keep_the_runs():
    data = RULES["low-floor"].draw(8000, 0).assign(x=lambda d: np.sin(40 * d.y))
    model = rd("y ~ t | r", data)
    formula, drawn = (
        model.fit(bandwidth=0.5),
        model.fit(bandwidth=0.5, cov_type="bootstrap", reps=100),
    )
    np.testing.assert_allclose(drawn.bse, formula.bse, rtol=0.25)
    as_outcome = rd("x ~ t | r", data).fit(bandwidth=0.5)
    row = formula.falsification("x").table.loc[("x", "WQ-LATE")]
    assert (row.estimate, row.std_err) == pytest.approx(
        (as_outcome.params.iloc[0], as_outcome.bse.iloc[0])
    )


@pytest.mark.parametrize("options", [{}, {"pool": "none"}])
def test_a_gap_in_the_treatment_finds_nothing_in_noise(public_data, options):
    data, rng = pd.read_csv(public_data / "peers_kenya.csv"), np.random.default_rng(0)
    rejections = 0
    for _ in range(12):
        noise = data.assign(score=rng.normal(size=len(data)))
        model = rd("score ~ peer_mean | percentile", noise, cutoff=50, cluster="school")
        results = model.fit(**options)
        rejections += results.test_significance().pvalue < 0.05
        sets = results.conf_set().query("shape == 'interval'")
        assert results.params[sets.index].between(sets.lower, sets.upper).all()
    assert rejections <= 3


def test_real_files(public_data):
    def fit(name, formula, **model):
        return rd(formula, pd.read_csv(public_data / f"{name}.csv"), **model).fit()

    schooling = fit("schooling", "log_earnings ~ age_left_school | cohort", cutoff=47)
    assert schooling.effects.query("kept").rank_to.max() < 0.9
    peers = fit("peers_kenya", "score ~ peer_mean | percentile", cutoff=50, cluster="school")
    assert (peers.pvalues > 0.05).all()  # as Duflo, Dupas and Kremer (2011) find
    assert fit("protestants", "leisure ~ protestant | distance").effects.estimate.nunique() == 17


def test_a_trend_in_the_share_of_two_humps_is_not_taken_out():
    data = RULES["humps"].draw(5000, 0)
    fixed = {"bandwidth": 0.3, "treatment_bandwidth": 0.2, "quantiles": [0.8]}
    default, plain = (rd("y ~ t | r", data).fit(pool=each, **fixed) for each in ("auto", "none"))
    pd.testing.assert_series_equal(default.params, plain.params)


@pytest.mark.parametrize("code", [-9999, 9999])
def test_a_miscoded_treatment_beyond_an_edge_does_no_harm(code):
    data = simulate("floor", 8000)
    clean = rd("y ~ t | r", data).fit(bandwidth=0.3, average="moved")
    data.loc[(data.r + 0.05).abs().idxmin(), "t"] = code
    results = rd("y ~ t | r", data).fit(bandwidth=0.3)
    assert results.params.iloc[0] == pytest.approx(clean.params.iloc[0], abs=clean.bse.iloc[0])
    assert results.bse.iloc[0] == pytest.approx(clean.bse.iloc[0], rel=0.3)


@pytest.mark.parametrize(
    ("design", "last"), [("exact-floor", 0.5), ("years", 0.63), ("floor", 0.4)]
)
def test_a_run_reaches_the_last_rank_that_moves(design, last):
    runs = rd("y ~ t | r", simulate(design, 50_000)).fit(average="moved").averaged_ranks
    assert runs.rank_from[0] == 0
    assert runs.rank_to[0] > last - 0.05


@pytest.mark.parametrize("name", ["humps", "low-floor", "districts"])
def test_a_fit_frees_its_arrays_without_the_garbage_collector(name):
    def stages_alive():
        return sum(isinstance(each, CutoffStages) for each in gc.get_objects())

    model = RULES[name].build(3000, 0)
    model.fit()  # compiling leaves cycles of its own
    gc.collect()
    gc.disable()
    try:
        before = stages_alive()
        model.fit()
        assert stages_alive() == before
    finally:
        gc.enable()


def test_an_unbounded_average_points_to_one_that_is_bounded():
    rng = np.random.default_rng(0)
    r, v = rng.uniform(-1, 1, 20_000), rng.normal(size=20_000)
    t = np.where(r >= 0, v.clip(0), v) + 1000 * (v > 1.5)  # a far tail drowns the mean's jump
    data = {"y": t + rng.normal(size=len(r)), "t": t, "r": r}
    results = rd("y ~ t | r", data).fit(average="all")
    assert np.isinf(results.averages.ci_lower).tolist() == [True, False]
    assert "The average over the moved ranks is bounded." in results.notes

"""The mean and the binary fit with several cutoffs pooled."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from rdcont import RDWarning, rd

CUTOFFS = np.array([20.0, 30.0, 70.0])


@pytest.fixture(scope="module")
def data():
    """Each cutoff adds 1 to an outcome whose level differs widely from one to the next."""
    rng = np.random.default_rng(0)
    r = rng.uniform(0, 100, 12_000)
    own = CUTOFFS[np.abs(r[:, None] - CUTOFFS).argmin(axis=1)]
    y = 0.1 * r + (r[:, None] >= CUTOFFS).sum(axis=1) + 0.5 * rng.normal(size=len(r))
    return pd.DataFrame({"y": y, "r": r, "own": own, "x": r - own})


def pooled(data, **design):
    return rd("y ~ r", data, cutoff=list(CUTOFFS), estimand="mean", **design)


def cells(results, first):
    """Return the numbers in the summary's line that starts with `first`."""
    line = next(each for each in str(results.summary()).splitlines() if each.startswith(first))
    return [float(word.replace(",", "")) for word in line.removeprefix(first).split()]


def test_it_equals_rdrobust_on_the_pooled_distance(public_data):
    (case,) = (c for c in json.loads((public_data / "peers.json").read_text()) if "cutoffs" in c)
    results = rd(case["formula"], pd.read_csv(public_data / case["file"]), **case["rd"]).fit(
        method="rdrobust"
    )
    assert [*results.params, *results.bse] == pytest.approx(case["params"] + case["bse"], rel=1e-5)


@pytest.mark.parametrize("options", [{}, {"cov_type": "bootstrap", "reps": 20}])
def test_rdrobusts_method_is_the_fit_on_the_distance_from_the_nearest(data, options):
    options = options | {"bandwidth": 4, "method": "rdrobust"}
    expected = rd("y ~ x", data, estimand="mean").fit(**options).summary_frame()
    pd.testing.assert_frame_equal(pooled(data).fit(**options).summary_frame(), expected)


def test_the_default_is_the_regression_with_each_cutoffs_level_and_slope(data):
    near = data[data.x.abs() < 8].assign(right=lambda rows: 1 * (rows.x >= 0))
    peer = smf.wls("y ~ right * x + C(own) * x", near, weights=8 - near.x.abs()).fit()
    found = pooled(data).fit(bandwidth=8).conventional.estimate["LATE"]
    assert found == pytest.approx(peer.params["right"])


def test_the_summary_gives_each_cutoffs_rows_and_share(data):
    results = pooled(data).fit(bandwidth=4)
    weights, own = (4 - data.x.abs()).clip(lower=0), data.own == 70
    near = data.x[own & (weights > 0)]
    expected = [own.sum(), sum(near < 0), sum(near >= 0), weights[own].sum() / weights.sum()]
    assert cells(results, "70 ") == pytest.approx(expected, abs=5e-4)
    assert not any(note.startswith("Warning") for note in results.notes)


def test_no_bandwidth_reaches_the_next_cutoffs_jump(data):
    steps = data.assign(y=0.1 * data.r + (data.r.to_numpy()[:, None] >= CUTOFFS).sum(axis=1))
    results = pooled(steps).fit(bandwidth=60)
    assert results.params["LATE"] == pytest.approx(1)
    assert any("between 20 and 30, at a distance of 5." in note for note in results.notes)


@pytest.mark.filterwarnings("error")
def test_a_window_in_which_the_mix_changes_leaves_no_bias_in_the_mean(data):
    results = pooled(data).fit(bandwidth=20)
    assert abs(results.params["LATE"] - 1) < 3 * results.bse["LATE"] < 0.15


def test_a_quantile_between_two_cutoffs_outcomes_has_an_interval_across_them():
    """The cutoff's own level explains the gap, which leaves the estimate no less in doubt."""
    across = 0
    for seed in range(10):
        rng = np.random.default_rng(seed)
        r = rng.uniform(0, 100, 12_000)
        y = 0.1 * r + (r[:, None] >= CUTOFFS).sum(axis=1) + 0.5 * rng.normal(size=len(r))
        model = rd("y ~ r", {"y": y, "r": r}, cutoff=list(CUTOFFS))
        results = model.fit(quantiles=[0.66, 0.68, 0.7])
        errors = (results.params - 1).abs()
        across += (errors > 1).sum()
        assert (errors < 3 * results.bse)[errors > 1].all()
    assert across


def subsidies(seed, rows, treatment="subsidy"):
    """A subsidy's rate rises by 0.5, 0.25 and 0.05, and each unit of it adds 0.01."""
    rng = np.random.default_rng(seed)
    cost = rng.uniform(0, 4000, rows)
    subsidy = (cost[:, None] - [500, 1200, 2800]).clip(0) @ [0.5, 0.25, 0.05]
    y = 0.001 * cost + 0.01 * subsidy + rng.normal(0, 0.3, rows)
    data = {"y": y, "subsidy": subsidy, "cost": cost}
    return rd(
        f"y ~ {treatment} | cost", data, cutoff=[500, 1200, 2800], design="kink", estimand="mean"
    )


@pytest.mark.filterwarnings("error")
def test_pooled_kinks_have_an_exact_first_stage_and_the_error_of_their_average():
    model = subsidies(0, 100_000)
    results = model.fit(bandwidth=300)
    first = results.first_stage.iloc[0]
    assert (first.jump, first.std_err) == pytest.approx((0.8 / 3, 0), abs=0.003)
    assert first.std_err == 0
    outcome = subsidies(0, 100_000, "1").fit_by_cutoff(bandwidth=300)["All"]
    assert abs(results.params.iloc[0] - 0.01) < 3 * results.bse.iloc[0]
    assert results.bse.iloc[0] == pytest.approx(outcome.bse.iloc[0] / first.jump, rel=0.05)
    assert "share their noise" not in " ".join(model.fit().notes)


@pytest.mark.filterwarnings("error")
def test_pooled_kinks_cover():
    limits = np.array([subsidies(seed, 5000).fit().conf_int().iloc[0] for seed in range(100)])
    assert ((limits[:, 0] < 0.01) & (limits[:, 1] > 0.01)).sum() >= 90  # 95, less 2.3 errors
    assert np.median(np.diff(limits)) < 0.02


def test_checks_stay_where_the_mix_is_steady(data):
    results = pooled(data).fit(bandwidth=3.5)
    assert results.sensitivity().table.index.max() < 5
    placebo = results.placebo()
    assert np.abs(placebo.table.index).max() < 5
    assert placebo.pvalue > 0.01
    assert results.placebo([5.0]).pvalue > 0.01  # where one cutoff's rows end


def test_hundreds_of_small_cutoffs_fit_and_print_briefly():
    rng = np.random.default_rng(0)
    area, r = rng.integers(0, 400, 3000), rng.uniform(0, 100, 3000)
    own = rng.uniform(30, 70, 400)[area]
    data = {
        "y": (r >= own) + rng.normal(size=400)[area] + rng.normal(size=3000),
        "r": r,
        "own": own,
    }
    results = rd("y ~ r", data, cutoff="own").fit(quantiles=[0.5])
    assert ((results.params - 1).abs() < 3 * results.bse).all()
    assert cells(results, f"{len(np.unique(area)) - 11} others")[0] > 2700
    assert len(str(results.summary()).splitlines()) < 60


def test_dated_cutoffs_are_the_same_fit_in_days(data):
    start = pd.Timestamp("2020-01-01", tz="UTC")
    dated = data.assign(r=start + pd.to_timedelta(data.r, "D"))
    cutoffs = list(start + pd.to_timedelta(CUTOFFS, "D"))
    results = rd("y ~ r", dated, cutoff=cutoffs, estimand="mean").fit(bandwidth=6)
    assert results.params.iloc[0] == pytest.approx(pooled(data).fit(bandwidth=6).params.iloc[0])
    assert any("2020-01-21 and 2020-01-31, at a distance of 5." in each for each in results.notes)


@pytest.mark.filterwarnings("error")
def test_a_window_that_one_kinks_rows_end_in_shows_no_switch():
    for seed in range(6):
        assert subsidies(seed, 100_000).fit().bandwidths.main[0] > 350


@pytest.mark.filterwarnings("ignore::rdcont.WeakFirstStageWarning")
def test_cutoffs_that_are_all_misplaced_still_warn(data):
    late = data.assign(t=1 * (data.x >= 2))
    with pytest.warns(RDWarning, match="switches where 'r' is about 2 above its cutoff"):
        rd("y ~ t | r", late, cutoff=list(CUTOFFS), estimand="mean").fit(bandwidth=4.5)

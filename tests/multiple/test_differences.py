import numpy as np
import pandas as pd
import pytest

import rdcont
from rdcont import rd
from rdcont.cli import main
from rdcont.datasets import simulate
from tests.montecarlo.rule_samples import TRAPS
from tests.montecarlo.samples import panel

pytestmark = pytest.mark.filterwarnings("ignore::rdcont.RDWarning")
FIXED = {"bandwidth": 0.7, "quantiles": [0.25, 0.5, 0.75]}


@pytest.mark.parametrize("cluster", [None, "c"])
def test_a_difference_of_outcomes_is_the_fit_of_their_difference(shift, cluster):
    rng = np.random.default_rng(1)
    data = shift.assign(w=0.8 * shift.y + rng.normal(size=3000), c=rng.integers(0, 200, 3000))
    fixed = FIXED | {"treatment_bandwidth": 0.8, "average": "grid"}
    difference = rd("y + w ~ t | r", data, cluster=cluster).fit(**fixed).difference("y", "w")
    direct = rd("I(y - w) ~ t | r", data, cluster=cluster).fit(**fixed)
    pd.testing.assert_series_equal(difference.params, direct.params)
    # By rank, each fit counts its degrees of freedom from its own outcome.
    np.testing.assert_allclose(difference.pvalues, direct.pvalues, atol=0.002)
    pd.testing.assert_frame_equal(difference.cov_params(), direct.cov_params())
    assert difference.nobs == 3000
    assert "in both fits it averages ranks 0.25 to 0.75" in " ".join(difference.notes)


@pytest.mark.parametrize("cluster", [None, "unit"])
def test_outcomes_that_lack_different_rows_are_aligned_as_groups_are(cluster):
    data = panel("sharp", 1500, 0).query("unit > 40 or period == 1")
    data = data.assign(a=data.y.where(data.period == 1), b=data.y.where(data.period == 0))
    outcomes = rd("a + b ~ 1 | r", data, cluster=cluster).fit(**FIXED).difference("a", "b")
    groups = rd("y ~ 1 | r", data, cluster=cluster).fit_by("period", **FIXED).difference(1, 0)
    pd.testing.assert_frame_equal(outcomes.summary_frame(), groups.summary_frame())


def test_a_panels_error_is_that_of_the_units_changes():
    data = panel("sharp", 2000, 0)
    periods = rd("y ~ 1 | r", data, cluster="unit", estimand="mean").fit_by("period", bandwidth=0.7)
    changes = data[:2000].assign(y=data.y[2000:].to_numpy() - data.y[:2000])
    direct = rd("y ~ 1 | r", changes, cluster="unit", estimand="mean").fit(bandwidth=0.7)
    difference = periods.difference(1, 0)
    pd.testing.assert_frame_equal(difference.summary_frame(), direct.summary_frame())
    apart = periods.difference(1, 0, independent=True).bse["LATE"]
    assert apart == pytest.approx(np.hypot(periods[0].bse["LATE"], periods[1].bse["LATE"]))
    assert apart > 2 * difference.bse["LATE"]
    assert difference.tvalues["LATE"] ** 2 == pytest.approx(periods.test_equality().statistic)
    assert "1 less 0" in difference.to_latex()
    assert difference.plot().axes


def test_fits_joined_by_compare_must_be_called_independent(shift_fit):
    other = rd("y ~ t | r", simulate("floor")).fit()
    table = rdcont.compare({"a": shift_fit, "b": other})
    with pytest.raises(rdcont.OptionError, match="independent=True"):
        table.difference("a", "b")
    difference = table.remove_data().difference("a", "b", independent=True)
    pd.testing.assert_series_equal(
        difference.params, (shift_fit.params - other.params)[other.params.index]
    )
    assert "for a it averages all ranks from 0.00 to 1.00; for b it averages all" in " ".join(
        difference.notes
    )


def test_the_average_over_groups_has_effects(shift):
    groups = rd("y ~ t | r", shift).fit_by(np.arange(3000) % 3 == 0, **FIXED)
    average = groups["All"]
    expected = sum(share * groups[name].effects.estimate for name, share in average.shares.items())
    pd.testing.assert_series_equal(average.effects.estimate, expected)
    within = sum(
        (share * groups[name].effects.std_err) ** 2 for name, share in average.shares.items()
    )
    assert ((average.effects.std_err / within**0.5).between(1, 1.05)).all()
    for first, second, text in [("All", "True", "made of several"), (True, "True", "twice")]:
        with pytest.raises(rdcont.OptionError, match=text):
            groups.difference(first, second)


@pytest.fixture(scope="module")
def thresholds():
    rng = np.random.default_rng(0)
    cutoff = np.repeat([10.0, 20.5, 30.0], [1500, 1500, 16])
    x = rng.uniform(-1, 1, len(cutoff))
    y = x + cutoff / 10 * (x >= 0) + rng.normal(size=len(x))
    return pd.DataFrame({"y": y, "r": x + cutoff, "c": cutoff})


def test_each_cutoff_has_the_fit_of_its_own_rows(thresholds):
    model = rd("y ~ 1 | r", thresholds, cutoff="c", estimand="mean")
    with pytest.warns(rdcont.RDWarning, match="cutoff=30 is left out"):
        fits = model.fit_by_cutoff()
    assert list(fits) == ["10", "20.5", "All"]
    alone = rd("y ~ 1 | r", thresholds, cutoff=20.5, subset="c == 20.5", estimand="mean").fit()
    pd.testing.assert_frame_equal(fits[20.5].summary_frame(), alone.summary_frame())
    assert list(fits.left_out) == ["30"]
    with pytest.raises(KeyError, match="left out"):
        fits[30]
    assert fits.test_equality().statistic == pytest.approx(
        fits.difference(20.5, 10).tvalues.iloc[0] ** 2
    )
    low, high = fits.difference(20.5, 10).conf_int().loc["LATE"]
    assert low < 1.05 < high
    assert fits.plot().axes[0].get_xlabel() == "Cutoff in r"
    with pytest.raises(rdcont.OptionError, match="has one"):
        alone.model.fit_by_cutoff()


def test_the_command_line_gives_a_difference_of_cutoffs(thresholds, tmp_path, capsys):
    thresholds.to_csv(tmp_path / "data.csv", index=False)
    flags = "--cutoff c --estimand mean --by-cutoff --difference 20.5,10 --conf-set"
    assert main(["y ~ 1 | r", str(tmp_path / "data.csv"), *flags.split()]) == 0
    printed = capsys.readouterr().out
    assert "20.5 less 10" in printed
    assert printed.count("robust to a weak first stage") == 2


def test_each_scholarship_cutoff_matches_rdrobust(public_data):
    case = pd.read_json(public_data / "peers.json").query("file == 'scholarship_areas.csv'").iloc[0]
    fits = rd(case.formula, pd.read_csv(public_data / case.file), **case.rd).fit_by_cutoff(
        method="rdrobust"
    )
    found = np.array([(fits[c].params.iloc[0], fits[c].bse.iloc[0]) for c in case.cutoffs])
    np.testing.assert_allclose(found.T, [case.params_by_cutoff, case.bse_by_cutoff], rtol=1e-4)


@pytest.mark.filterwarnings("ignore::rdcont.RDWarning")
@pytest.mark.parametrize(("independent", "rows"), [(False, "3,000"), (True, "6,000")])
def test_the_table_does_not_count_a_cutoff_that_is_left_out(independent, rows):
    parts = [simulate("shift", 3000).assign(c=0), simulate("shift", 40, seed=1).assign(c=5)]
    data = pd.concat(parts, ignore_index=True).eval("r = r + c").eval("z = y ** 2")
    both = rd("y + z ~ t | r", data, cutoff="c").fit(quantiles=0.5)
    table = both.difference("y", "z", independent=independent).to_frame()
    assert table.loc["Observations"].item() == rows


def test_a_ratio_of_changes_cancels_another_rule():
    periods = TRAPS["two-rules"].build(100_000, 0).fit_by("period")
    effects, jumps = (periods.difference(1, 0, of=of) for of in ("effects", "jumps"))
    assert effects.params.iloc[0] == pytest.approx(-0.42, abs=3 * effects.bse.iloc[0])
    assert "of='jumps'" in " ".join(effects.notes)
    assert jumps.params["LATE"] == pytest.approx(1, abs=3 * jumps.bse["LATE"])
    change = periods[1].limits.jump - periods[0].limits.jump
    assert f"{change.outcome / change.treatment:.3f}" in jumps.to_markdown(estimate="conventional")


@pytest.mark.parametrize("estimand", ["auto", "mean"])
@pytest.mark.parametrize("before", ["none treated", "no jump", "continuous"])
def test_a_ratio_of_changes_allows_a_period_with_no_first_stage(before, estimand):
    rng = np.random.default_rng(0)
    r, (v, e), period = rng.uniform(-1, 1, 8000), rng.normal(size=(2, 8000)), np.arange(8000) % 2
    t = v + 2 * (r >= 0) * period
    if before != "continuous":
        t = 1.0 * (t > 1) * (period if before == "none treated" else 1)
    data = {"y": 2 * t + 0.5 * (r >= 0) + 0.3 * v + 0.3 * e, "t": t, "r": r, "period": period}
    jumps = rd("y ~ t | r", data, estimand=estimand).fit_by("period").difference(1, 0, of="jumps")
    assert jumps.params.item() == pytest.approx(2, abs=3 * jumps.bse.item())
    assert not any("Warning: The first stage" in note for note in jumps.notes)


def test_a_ratio_of_changes_is_a_panel_fit_of_the_changes():
    one, other = (TRAPS["two-rules"].draw(4000, 0).assign(unit=range(4000)) for _ in range(2))
    rng = np.random.default_rng(1)
    other["t"] += (other.r >= 0) + 0.3 * rng.normal(size=4000)
    other["y"] += other.t - one.t + 0.3 * rng.normal(size=4000)
    both = pd.concat([one.assign(period=0), other.assign(period=1)], ignore_index=True)
    model = rd("y ~ t | r", both, estimand="mean", cluster="unit")
    jumps = model.fit_by("period", bandwidth=0.5).difference(1, 0, of="jumps")
    changes = one.assign(y=other.y - one.y, t=other.t - one.t)
    direct = rd("y ~ t | r", changes, estimand="mean", cluster="unit").fit(bandwidth=0.5)
    pd.testing.assert_frame_equal(jumps.summary_frame(), direct.summary_frame())


def test_a_ratio_of_changes_needs_a_change_in_the_first_stage():
    data = simulate("sharp", 2000).assign(period=[0, 1] * 1000)
    periods = rd("y ~ 1 | r", data, estimand="mean").fit_by("period")
    with pytest.raises(rdcont.EstimationError, match="same amount in both"):
        periods.difference(1, 0, of="jumps")
    with pytest.raises(rdcont.OptionError, match="Did you mean 'jumps'"):
        periods.difference(1, 0, of="jump")


def untreated_period_in_one_cluster(other_rows, **options):
    """Period 0 has no fit. One cluster holds its left side, but for `other_rows` rows."""
    rng = np.random.default_rng(0)
    r, period, c = rng.uniform(-1, 1, 2000), np.arange(2000) % 2, rng.integers(1, 30, 2000)
    c[np.flatnonzero((r < 0) & (period == 0))[other_rows:]] = 0
    t = period * (r >= 0) * (rng.random(2000) < 0.8)
    data = {"y": t + rng.normal(size=2000), "t": t, "r": r, "period": period, "c": c}
    model = rd("y ~ t | r", data, estimand="mean", cluster="c")
    return model.fit_by("period", bandwidth=1, **options)


def test_a_ratio_of_changes_needs_two_clusters_on_each_side_of_a_period_with_no_fit():
    with pytest.raises(rdcont.EstimationError, match="In 0, a side has under two clusters"):
        untreated_period_in_one_cluster(0).difference(1, 0, of="jumps")


@pytest.mark.parametrize("independent", [False, True])
@pytest.mark.parametrize(
    ("cov_type", "failure"), [("bootstrap", "draws failed"), ("jackknife", "refits failed")]
)
def test_a_ratio_of_changes_warns_of_its_own_failed_refits(cov_type, failure, independent):
    periods = untreated_period_in_one_cluster(1, cov_type=cov_type, reps=40)
    with pytest.warns(rdcont.RDWarning, match=f"^0: .*{failure}"):
        jumps = periods.difference(1, 0, of="jumps", independent=independent)
    assert sum(failure in note for note in jumps.notes) == 1
    assert failure in " ".join(jumps.to_markdown().split())


def test_a_difference_along_a_boundary_counts_the_rows_around_its_points():
    data = simulate("two-scores", 3000).assign(group=[0, 1] * 1500)
    groups = rd("y ~ 1 | a + b", data, cutoff={"a": 0, "b": 0}).fit_by("group", points=2)
    inside = np.add(groups[0].nobs_effective, groups[1].nobs_effective)
    assert groups.difference(1, 0).nobs_effective == tuple(inside)


def test_two_weak_first_stages_do_not_make_a_strong_difference():
    rng, n = np.random.default_rng(0), 4000
    r, luck = rng.uniform(-1, 1, n), rng.normal(size=n)
    for push in (0.2, 0.3, 0.4, 0.5):
        t = 1.0 * (luck < push * (r >= 0))
        one = pd.DataFrame({"r": r, "t": t, "y": t + luck})
        # Twins, taken for independent groups, have one strength.
        twins = pd.concat([one.assign(g=0), one.assign(g=1)])
        fits = rd("y ~ t | r", twins, estimand="mean").fit_by("g", bandwidth=0.5)
        for alpha in (0.5, 0.2, 0.05, 0.01):
            own, gap = (e.conf_int(alpha).iloc[0, 0] for e in (fits[0], fits.difference(1, 0)))
            assert np.isfinite(own) == np.isfinite(gap)

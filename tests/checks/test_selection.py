"""Compliers, attrition and bounds, against known truths and identities."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import rdcont
from rdcont import rd
from rdcont.checks.selection import imbens_manski
from rdcont.cli import main
from rdcont.core.inference import Inference
from rdcont.datasets import simulate

pytestmark = pytest.mark.filterwarnings("ignore::rdcont.RDWarning")


def mean(data, formula="y ~ t | r", bandwidth=None, **options):
    given = {} if bandwidth is None else {"bandwidth": bandwidth}
    return rd(formula, data, estimand="mean", **options).fit(**given)


def warned(results):
    return [note for note in results.notes if note.startswith("Warning: In the fit of")]


def ranked(n, rule, seed=0):
    """A treatment s that `rule` changes on the right, and a covariate whose mean is s."""
    rng = np.random.default_rng(seed)
    r, (s, e, other) = rng.uniform(-1, 1, n), rng.standard_normal((3, n))
    t = np.where(r >= 0, rule(s), s)
    return pd.DataFrame({"y": t + r + e, "t": t, "r": r, "x": s + r + 0.5 * other})


@pytest.mark.parametrize("estimand", ["mean", "quantile"])
@pytest.mark.parametrize("flipped", [False, True])
def test_compliers_of_a_binary_treatment(estimand, flipped):
    data = simulate("compliers", 100_000)
    data["t"] = 1 - data.t if flipped else data.t
    found = rd("y ~ t | r", data, estimand=estimand).fit().compliers("age")
    row, moved = found.table.loc["age"], found.moved.iloc[0]
    assert abs(row.difference + 2) < 3 * row.std_err < 1
    assert row.overall == pytest.approx(40, abs=0.3)
    assert row.compliers == pytest.approx(row.overall + row.difference)
    assert abs(found.share - 0.4) < 3 * moved.std_err < 0.05
    assert (moved.left, moved.right) == ((1, 0) if flipped else (0, 1))


def test_compliers_under_a_floor_count_by_how_far_they_move():
    # E[s · (−s)₊] / E[(−s)₊] = −√(π/2), and those under the floor average −√(2/π).
    data = ranked(100_000, lambda s: np.maximum(s, 0))
    for results in (rd("y ~ t | r", data).fit(), mean(data)):
        row = results.compliers("x").table.loc["x"]
        assert abs(row.difference + (np.pi / 2) ** 0.5) < 3 * row.std_err < 0.6
    assert np.isnan(mean(data).compliers().share)
    found = rd("y ~ t | r", data).fit().compliers()
    assert found.share == pytest.approx(0.5, abs=0.06)
    assert found.moved.iloc[0].left == pytest.approx(-((2 / np.pi) ** 0.5), abs=0.1)


def test_compliers_who_move_both_ways_and_at_several_cutoffs():
    # Doubling s moves each unit by |s|, and E[s² |s|] / E|s| = 2.
    data = ranked(100_000, lambda s: 2 * s)
    data["square"] = (data.t / np.where(data.r >= 0, 2, 1)) ** 2
    data["c"] = 10 * (data.index % 2)
    for frame, cutoff in ((data, 0), (data.assign(r=data.r + data.c, t=data.t + data.c), "c")):
        found = rd("y ~ t | r", frame, cutoff=cutoff).fit().compliers("square")
        row = found.table.loc["square"]
        assert abs(row.difference - 1) < 3 * row.std_err < 0.5
        assert list(np.sign(found.moved.right - found.moved.left)) == [-1, 1]


def test_compliers_do_not_depend_on_units_or_on_other_covariates_gaps():
    data = simulate("compliers").assign(one=1.0)
    data["months"], data["gappy"] = 1e6 + 12 * data.age, data.age.where(data.index % 3 > 0)
    table = mean(data).compliers("age + months + gappy + one").table
    assert table.difference["months"] == pytest.approx(12 * table.difference["age"])
    assert table.pvalue["months"] == pytest.approx(table.pvalue["age"])
    assert table.std_err["gappy"] > table.std_err["age"]
    assert list(table.loc["one", ["compliers", "overall"]]) == [1, 1]


def test_with_few_running_values_the_share_has_the_error_of_the_fits_first_stage():
    data = simulate("compliers", 20_000)
    data["r"] = np.floor(14 * data.r) + 0.5
    results = mean(data, bandwidth=6)
    own = results._record.reported.first_stages().frame().iloc[0]
    moved = results.compliers().moved.iloc[0]
    assert list(moved[:4]) == pytest.approx(list(own[["estimate", *moved.index[1:4]]]))
    whole = ranked(20_000, lambda s: np.maximum(s, 0)).assign(r=lambda e: np.floor(14 * e.r) + 0.5)
    row = rd("y ~ t | r", whole).fit(bandwidth=6).compliers("x").table.loc["x"]
    assert -np.inf < row.ci_lower < -((np.pi / 2) ** 0.5) < row.ci_upper < 0


def test_compliers_of_ranks_without_runs_or_without_a_first_stage():
    data = ranked(5000, lambda s: s + 1)
    row = rd("y ~ t | r", data).fit(method="plugin").compliers("x").table.loc["x"]
    assert abs(row.difference) < 3 * row.std_err
    with pytest.raises(rdcont.EstimationError, match="No ranks"):
        rd("y ~ t | r", ranked(5000, lambda s: s)).fit().compliers("x")


def test_a_covariate_that_one_side_lacks_is_left_blank():
    data = simulate("compliers")
    found = mean(data.assign(half=data.age.where(data.r > 0))).compliers("age + half")
    assert list(found.table.compliers.isna()) == [False, True]


def test_everyone_complies_in_a_sharp_design():
    found = mean(simulate("moderated"), "y ~ 1 | r | age").compliers()
    assert found.share == 1
    assert found.table.difference["age"] == 0


def test_attrition_is_the_mean_effect_on_being_dropped():
    data = simulate("attrition").assign(g=lambda frame: frame.index // 5)
    with pytest.warns(rdcont.RDWarning, match="share of rows dropped .* to 0%"):
        results = mean(data, cluster="g")
    own = mean(data.assign(y=1.0 * data.y.isna()), cluster="g").summary_frame().iloc[0]
    check = results.attrition()
    assert check.table.estimate["jump"] == pytest.approx(own.estimate)
    assert check.pvalue == pytest.approx(own.pvalue)
    assert results.diagnose().table.pvalue["attrition"] == check.pvalue
    assert warned(results.remove_data())


def test_a_fit_that_drops_nothing_has_nothing_to_test():
    results = mean(simulate("sharp"))
    assert results.attrition().pvalue == 1
    assert "attrition" not in results.diagnose().table.index
    row, own = results.bounds().table.iloc[0], results.summary_frame().iloc[0]
    assert list(row[:4]) == pytest.approx([own.estimate, own.estimate, own.ci_lower, own.ci_upper])


def test_rows_missing_at_random_bring_no_warning():
    data = simulate("sharp")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        mean(data.assign(y=data.y.where(data.index % 4 > 0)))


def test_the_note_and_the_warning_follow_the_pvalue():
    data, seen = simulate("sharp"), set()
    for lost in range(0, 120, 4):
        results = mean(data.assign(y=data.y.mask((data.r > 0) & (data.index % 1000 < lost))))
        said = any("rows dropped" in note for note in results.notes), bool(warned(results))
        pvalue = results.attrition().pvalue
        assert said == (pvalue < 0.05, pvalue < 0.01)
        seen.add(said)
    assert len(seen) == 3


def test_every_kind_of_fit_tests_attrition():
    data = simulate("moderated", 20_000)
    lost = (data.r > 0) & (data.index % 2 == 0) & (data.female == 1)
    gappy = data.assign(y=data.y.mask(lost), c=10 * data.female)
    groups = rd("y ~ 1 | r", gappy, estimand="mean").fit_by("female")
    moved = gappy.assign(r=data.r + gappy.c)
    cutoffs = rd("y ~ 1 | r", moved, cutoff="c", estimand="mean").fit_by_cutoff()
    alone = mean(gappy, subset="female == 1").attrition().pvalue
    for men, women in ((groups[0], groups[1]), (cutoffs[0], cutoffs[10])):
        assert warned(women)
        assert not warned(men)
        assert women.attrition().pvalue == pytest.approx(alone, rel=1e-6, abs=0)
    assert warned(mean(moved, cutoff="c"))
    no_age = data.assign(age=data.age.mask(lost))
    assert warned(mean(no_age, "y ~ 1 | r | age"))
    assert warned(rd("y ~ 1 | r", no_age).fit_along("age"))
    assert warned(rd("y ~ 1 | r", gappy).fit(method="rdrobust"))
    assert warned(rd("y + age ~ 1 | r", gappy).fit()["y"])
    scores = simulate("two-scores")
    scores["y"] = scores.y.mask((scores.t == 1) & (scores.index % 2 == 0))
    assert warned(rd("y ~ 1 | a + b", scores, cutoff={"a": 0, "b": 0}).fit())


def test_a_kink_design_tests_the_shares_slope():
    data = simulate("kink", 200_000)
    lost = np.random.default_rng(1).random(len(data)) < 0.7 * np.abs(data.r)
    results = mean(data.assign(y=data.y.mask(lost)), design="kink")
    assert "changes slope" in warned(results)[0]
    for method in (results.bounds, results.compliers):
        with pytest.raises(rdcont.OptionError, match="has a kink"):
            method()


@pytest.mark.parametrize(("source", "share"), [("attrition", 0.2), ("sorting", 1 / 3)])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_truth_is_at_the_end_of_the_bounds(source, share, sign):
    data = simulate(source, 400_000)
    found = mean(data.assign(r=sign * data.r), "y ~ 1 | r").bounds(source)
    row = found.table.loc["y"]
    assert found.side == ("right" if sign > 0 else "left")
    assert found.share == pytest.approx(share, abs=0.04)
    assert (row.upper if sign > 0 else -row.lower) == pytest.approx(0.5, abs=0.04)
    assert row.ci_lower < row.lower < row.jump < row.upper < row.ci_upper
    if source == "attrition":
        assert row.upper - row.lower == pytest.approx(norm.pdf(norm.ppf(0.2)) / 0.8, abs=0.02)


def test_bounds_on_a_binary_outcome():
    # A half on the right, less a fifth of its units, lies between 3/8 and 5/8.
    rng = np.random.default_rng(0)
    r, u, v = rng.uniform(-1, 1, (3, 200_000))
    y = np.where((r < 0) & (v > 0.6), np.nan, u > 0)
    row = mean({"y": y, "r": r}, "y ~ 1 | r").bounds().table.iloc[0]
    assert [row.lower, row.upper] == pytest.approx([-0.125, 0.125], abs=0.03)


def test_nothing_bounds_a_jump_if_one_side_has_no_outcomes_at_the_cutoff():
    data = simulate("attrition")
    results = mean(data.assign(y=data.y.mask(data.r.between(0, 0.2))))
    assert warned(results)
    with pytest.raises(rdcont.EstimationError, match="no units at the cutoff"):
        results.bounds()


def test_the_interval_goes_from_two_sided_to_one_sided():
    for gap, critical in ((0, 1.95996), (50, 1.64485)):
        limits = imbens_manski(Inference.separate([0, gap], [1, 1]), 0.05)
        assert limits == pytest.approx((-critical, gap + critical), abs=1e-4)


def test_counts_equal_repeated_rows_and_the_order_of_rows_is_idle():
    data = simulate("compliers", 3000).assign(k=lambda frame: 1 + frame.index % 3)
    data["y"] = data.y.mask((data.r > 0) & (data.index % 5 == 0))
    long = data.loc[data.index.repeat(data.k)].sample(frac=1, random_state=0)
    fits = mean(data, bandwidth=0.6, freq_weights="k"), mean(long, bandwidth=0.6)
    for call in (lambda e: e.attrition(), lambda e: e.bounds(), lambda e: e.compliers("age")):
        pd.testing.assert_frame_equal(*(call(fit).table for fit in fits), rtol=1e-6)


def test_two_way_clusters_and_other_errors():
    data = simulate("attrition").assign(a=lambda e: e.index % 50, b=lambda e: e.index // 100)
    plain = mean(data, bandwidth=0.5).bounds().table
    named = rd("y ~ 1 | r", data, cluster="a").fit(method="rdrobust", bandwidth=0.5)
    for results in (mean(data, bandwidth=0.5, cluster="a + b"), named):
        table = results.bounds().table
        assert table.upper["y"] == pytest.approx(plain.upper["y"])
        assert table.ci_upper["y"] == pytest.approx(plain.ci_upper["y"], abs=0.1)
        assert np.isfinite(results.bounds("sorting").table).all(axis=None)


def test_tables_and_figures(tmp_path):
    data = simulate("compliers")
    data["y"] = data.y.mask((data.r > 0) & (data.index % 5 == 0))
    results = mean(data, labels={"age": "Age in years"})
    several = rd("y + age ~ t | r", data, estimand="mean").fit()
    checks = results.compliers("age"), results.compliers(), results.attrition(), results.bounds()
    assert "Age in years" in checks[0].to_markdown()
    assert list(checks[3].table.index) == ["y", "t"]
    for check in (*checks, several.attrition(), several.bounds(), several.compliers("age")):
        for text in (repr(check), check.to_latex(), check.to_html(), check.to_markdown()):
            assert check.title in text
        assert repr(pickle.loads(pickle.dumps(check))) == repr(check)
        assert check.plot().axes
    assert "Attrition" in results.report(tmp_path / "study.html").read_text(encoding="utf-8")


def test_bad_options():
    results = mean(simulate("attrition"))
    with pytest.raises(rdcont.OptionError, match="Did you mean 'sorting'"):
        results.bounds("sortng")
    with pytest.raises(rdcont.OptionError, match="alpha"):
        results.bounds(alpha=5)


def test_flags(capsys):
    main(["y ~ t | r", "compliers", "--compliers", "age", "--attrition", "--bounds", "sorting"])
    text = capsys.readouterr().out
    assert all(each in text for each in ("Compliers are", "Attrition", "jump under sorting"))

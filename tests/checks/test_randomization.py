"""Local randomization, against full enumeration, SciPy and rdlocrand."""

import json
import tracemalloc
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rdcont
from rdcont import rd
from rdcont.cli import main

STATISTICS = {
    "mean": lambda right, left: right.mean() - left.mean(),
    "rank": lambda right, left: np.sign(right[:, None] - left).mean() / 2,
    "ks": lambda right, left: stats.ks_2samp(right, left, method="asymp").statistic,
}


def experiment(rows, seed=0, effect=1.0):
    """Sides drawn at random, with 80% compliance. `t` is the treatment of `fuzzy`."""
    generator = np.random.default_rng(seed)
    r, x, noise = generator.uniform(-1, 1, rows), *generator.normal(size=(2, rows))
    t = ((r >= 0) ^ (generator.random(rows) < 0.2)).astype(float)
    y = x + noise
    return pd.DataFrame(
        {"y": y + effect * (r >= 0), "fuzzy": y + effect * t, "t": t, "r": r, "x": x}
    )


def share_as_extreme(name, values, right, arrangements):
    def size(side):
        return abs(STATISTICS[name](values[side], values[~side]))

    return np.mean([size(side) >= size(right) - 1e-12 for side in arrangements])


def subsets(units, right):
    chosen = combinations(np.unique(units), len(np.unique(units[right])))
    return [np.isin(units, each) for each in chosen]


@pytest.mark.parametrize("name", STATISTICS)
@pytest.mark.parametrize("outcome", ["y ~ 1", "round(y) ~ 1", "fuzzy ~ t"])
def test_the_pvalue_is_that_of_full_enumeration(name, outcome):
    whole = experiment(30).assign(r=np.r_[-4:6, [9, -9] * 10] / 5)
    data, right = whole[:10], np.arange(10) >= 4
    test = rd(f"{outcome} | r", whole).randomization_test(1, statistic=name, effect=1)
    values = {"y": data.y - right, "r": data.y.round() - right, "f": data.fuzzy - data.t}
    values = values[outcome[0]].to_numpy()
    assert test.exact
    assert test.statistic == pytest.approx(STATISTICS[name](values[right], values[~right]))
    expected = share_as_extreme(name, values, right, subsets(np.arange(10), right))
    assert test.pvalue == pytest.approx(expected)


@pytest.mark.parametrize("name", STATISTICS)
def test_whole_clusters_move_and_those_on_both_sides_swap(name):
    data = experiment(60)
    right = (data.r >= 0).to_numpy()
    # Towns 0 to 4 lie on one side each, and 5 to 7 on both.
    town = np.where(
        np.arange(60) < 30, np.arange(60) % (2 + right) + 2 * right, 5 + np.arange(60) % 3
    )
    arrangements = [
        np.where(town < 5, np.isin(town, chosen), right ^ np.array([False] * 5 + [*swaps])[town])
        for chosen in combinations(range(5), 3)
        for swaps in product([False, True], repeat=3)
    ]
    test = rd("y ~ 1 | r", data, cluster=town).randomization_test(1, statistic=name, effect=0.8)
    values = data.y.to_numpy() - 0.8 * right
    assert test.pvalue == pytest.approx(share_as_extreme(name, values, right, arrangements))
    assert "all 80 arrangements" in " ".join(test.notes)
    drawn = rd("y ~ 1 | r", data, cluster=town).randomization_test(
        1, statistic=name, effect=0.8, exact=False
    )
    assert drawn.pvalue == pytest.approx(test.pvalue, abs=0.02)


def test_twenty_rows_have_scipys_exact_pvalues():
    data = experiment(20, effect=1.5)
    right, left = data.y[data.r >= 0], data.y[data.r < 0]
    test = rd("y ~ 1 | r", data).randomization_test
    assert test(1, statistic="ks").pvalue == pytest.approx(stats.ks_2samp(right, left).pvalue)
    expected = stats.mannwhitneyu(right, left, method="exact").pvalue
    assert test(1, statistic="ranksum").pvalue == pytest.approx(expected)


@pytest.mark.parametrize("name", ["diffmeans", "ranksum", "ksmirnov", "fuzzy"])
def test_it_agrees_with_rdlocrand(name):
    rdlocrand = pytest.importorskip("rdlocrand")
    data, reps = experiment(200, effect=0.5), 2000
    fuzzy, name = (data.t.to_numpy(), "diffmeans") if name == "fuzzy" else (None, name)
    model = rd("y ~ 1 | r" if fuzzy is None else "y ~ t | r", data)
    ours = model.randomization_test((0.3, 0.4), statistic=name, effect=0.2).pvalue
    options = {"statistic": name, "fuzzy": fuzzy, "nulltau": 0.2, "reps": reps, "quietly": True}
    theirs = rdlocrand.rdrandinf(data.y.to_numpy(), data.r.to_numpy(), 0, -0.3, 0.4, **options)
    error = np.sqrt(ours * (1 - ours) * (1 / reps + 1 / 9999))
    assert 0.02 < ours < 0.98
    assert ours == pytest.approx(float(np.ravel(theirs["p.value"])[0]), abs=3.5 * error)


def test_the_senate(public_data):
    test = rd("vote ~ 1 | margin", pd.read_csv(public_data / "senate.csv")).randomization_test(0.75)
    assert (test.nobs, round(test.estimate, 3)) == ((15, 22), 9.689)


def test_a_simulated_pvalue_is_seeded_and_never_zero():
    data = experiment(100, effect=50)
    test = rd("y ~ 1 | r", data).randomization_test
    assert test(1, reps=99).pvalue == 0.01
    shuffled = rd("y ~ 1 | r", data.sample(frac=1, random_state=0)).randomization_test
    assert test(1, effect=50).pvalue == shuffled(1, effect=50).pvalue
    assert test(1, effect=50).pvalue != test(1, effect=50, seed=1).pvalue


def test_memory_does_not_grow_with_the_draws():
    model, peaks = rd("y ~ 1 | r", experiment(100)), []
    for reps in (10_000, 100_000):
        tracemalloc.start()
        model.randomization_test(1, reps=reps)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


@pytest.mark.parametrize("name", STATISTICS)
@pytest.mark.parametrize("formula", ["y ~ 1 | r", "fuzzy ~ t | r | x"])
def test_the_interval_holds_just_the_effects_that_pass(name, formula):
    data = experiment(60)
    data.loc[0, "y"] = 1000  # which moves the mean far from the ranks' interval
    model, options = rd(formula, data), {"statistic": name, "reps": 499}
    lower, upper = model.randomization_test(1, **options).conf_int(0.1)
    step = 1e-3 * (upper - lower)
    effects = [lower - step, lower, upper, upper + step]
    passes = [model.randomization_test(1, effect=e, **options).pvalue > 0.1 for e in effects]
    assert passes == [False, True, True, False]


@pytest.mark.parametrize("name", STATISTICS)
@pytest.mark.parametrize("formula", ["round(y) ~ 1 | r", "fuzzy ~ t | r"])
def test_the_curve_has_each_effects_own_pvalue(name, formula):
    data = experiment(60).assign(w=lambda d: 1 + d.x**2, town=np.arange(60) % 25)
    test = rd(formula, data, weights="w", cluster="town").randomization_test
    options = {"statistic": name, "reps": 299}
    effects, pvalues = test((0.5, 1), **options).plot().axes[0].lines[0].get_xydata()[::4].T
    assert pvalues.tolist() == [test((0.5, 1), effect=e, **options).pvalue for e in effects]


def test_too_few_arrangements_or_no_first_stage_leave_the_interval_unbounded():
    tiny = rd(
        "y ~ 1 | r", {"y": [1, 2, 4, 7, 8, 12, 0, 0, 0, 0], "r": [-1] * 3 + [1] * 3 + [-2, 2] * 2}
    )
    with pytest.raises(rdcont.EstimationError):
        tiny.fit()
    test = tiny.randomization_test(1)
    assert (test.pvalue, test.conf_int()) == (0.1, (-np.inf, np.inf))
    assert test.conf_int(0.1) == pytest.approx((3, 11), abs=1e-3)
    assert "unbounded" in str(test)
    assert rd("y ~ x | r", experiment(60)).randomization_test(1).conf_int() == (-np.inf, np.inf)


def test_weights_and_controls_give_the_estimate_of_least_squares():
    data = experiment(200).assign(w=lambda d: 1 + d.x**2, group=np.arange(200) % 4)
    model = rd("y ~ 1 | r | x", data, weights="w", absorb="group")
    design = np.column_stack([data.r >= 0, data.x, np.eye(4)[data.group]])
    root = np.sqrt(data.w.to_numpy())
    expected = np.linalg.lstsq(design * root[:, None], data.y * root, rcond=None)[0][0]
    assert model.randomization_test(1, reps=9).estimate == pytest.approx(expected)


def test_a_window_includes_its_ends_and_takes_days():
    data = pd.DataFrame({"y": np.arange(12.0) % 3, "r": np.arange(494, 506) / 10})
    model = rd("y ~ 1 | r", data, cutoff=50)
    assert model.randomization_test(0.3).nobs == (3, 4)
    assert model.randomization_test((0.1, 0)).nobs == (1, 1)
    dated = rd(
        "y ~ 1 | r", data.assign(r=pd.date_range("2020-01-01", periods=12)), cutoff="2020-01-07"
    )
    assert dated.randomization_test(pd.Timedelta(days=2)).nobs == (2, 3)


def test_a_trend_inside_the_window_is_a_warning():
    with pytest.warns(rdcont.RDWarning, match="trends with 'r'"):
        test = rd("I(y + 3 * r) ~ 1 | r", experiment(300)).randomization_test(1, reps=99)
    assert "Warning" in str(test)


def unbalanced_beyond(reach):
    r = np.linspace(-1, 1, 400)
    x = np.abs(np.arange(400) - 199.5) % 7 + 50 * np.maximum(
        r - reach, 0
    )  # mirrored, up to `reach`
    return experiment(400).assign(r=r, x=x, kind=np.array(list("abba"))[np.arange(400) % 4])


def test_the_window_is_the_widest_inside_which_all_are_balanced():
    model = rd("y ~ 1 | r", unbalanced_beyond(0.2))
    found = model.select_window("x + kind", reps=499)
    table = found.table
    assert table["nobs_left"].tolist() == table["nobs_right"].tolist()
    assert table["nobs_left"].iloc[:3].tolist() == [10, 15, 20]
    assert 0.2 <= found.window < 0.35
    assert found.window == table.index[np.argmax(table["pvalue"] < 0.15) - 1]
    alone = rd("x ~ 1 | r", unbalanced_beyond(0.2))
    assert found.pvalues["x"].iloc[-1] == alone.randomization_test(table.index[-1], reps=499).pvalue
    none = model.select_window("x", windows=[0.6, (0.7, 0.9)], reps=99)
    assert none.window is None
    assert "No window" in str(none)
    assert "Use a window" in found.to_latex()
    assert found.plot().axes[0].get_xlabel() == "Reach from the cutoff"


def test_the_balance_agrees_with_rdlocrand():
    rdlocrand = pytest.importorskip("rdlocrand")
    data = experiment(300)
    options = {"wmin": 0.1, "wstep": 0.1, "nwindows": 3, "reps": 1000, "quietly": True}
    theirs = rdlocrand.rdwinselect(data.r.to_numpy(), data[["x", "fuzzy"]].to_numpy(), **options)
    ours = rd("y ~ 1 | r", data).select_window("x + fuzzy", windows=[0.1, 0.2, 0.3]).table
    assert ours["pvalue"].to_numpy() == pytest.approx(
        np.asarray(theirs["results"])[:, 0], abs=0.055
    )


def test_windows_on_a_lattice_hold_as_many_values_on_each_side():
    data = experiment(300).assign(r=np.arange(300) % 6 - 3)
    data.loc[::7, "x"] = np.nan
    found = rd("y ~ 1 | r", data).select_window("x + t", reps=99, threshold=1e-3)
    assert found.table[["reach_left", "reach_right"]].to_numpy().tolist() == [
        [1, 0],
        [2, 1],
        [3, 2],
    ]
    assert found.window == (3, 2)


def test_tables_the_figure_and_the_command(capsys, tmp_path):
    data, path = experiment(80), tmp_path / "data.csv"
    data.to_csv(path, index=False)
    test = rd("y ~ 1 | r", data).randomization_test(0.5, statistic="rank", reps=199)
    assert f"{test.estimate:.3f}" in test.to_latex()
    assert test.plot().axes[0].get_xlabel() == "Effect on y"
    command = ["y ~ 1 | r", str(path), "--statistic", "rank", "--reps", "199"]
    assert main([*command, "--randomization-test", "0.5", "--format", "json"]) == 0
    assert json.loads(capsys.readouterr().out)[0]["pvalue"] == test.pvalue
    assert main([*command, "--select-window", "I(r**2)", "--plot", str(tmp_path / "a.png")]) == 0
    assert "Balance in windows" in capsys.readouterr().out
    assert main([*command, "--randomization-test", "1", "--bandwidth", "1"]) == 2
    assert "--bandwidth belongs to a fit" in capsys.readouterr().err
    assert main([*command, "--randomization-test", "1", "--difference-of", "jumps"]) == 2
    assert "--difference-of belongs to a fit" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": (-0.5, -0.2)}, "distance from the cutoff"),
        ({"window": "0.2 to 0.5"}, "around the cutoff"),
        ({"window": 1, "reps": 10**9}, "to 50,000,000"),
        ({"window": None}, "none is balanced"),
        ({"window": 1e-9}, "no row on the left"),
        ({"window": 1, "statistic": "ranks"}, "Did you mean"),
        ({"window": 1, "effect": np.nan}, "finite"),
        ({"window": 1, "exact": True}, "would list over"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(rdcont.RDError, match=message):
        rd("y ~ 1 | r", experiment(100)).randomization_test(**options)


def test_a_kink_or_no_covariate_is_refused():
    with pytest.raises(rdcont.OptionError, match="kink"):
        rd("y ~ t | r", experiment(100), design="kink").randomization_test(1)
    with pytest.raises(rdcont.OptionError, match="No covariates"):
        rd("y ~ t | r", experiment(100)).select_window()


def paired(pairs, seed=0):
    """One unit on each side of each border, and no effect."""
    rng, border = np.random.default_rng(seed), np.repeat(range(pairs), 2)
    y = rng.normal(0, 3, pairs)[border] + rng.normal(size=2 * pairs)
    r = rng.uniform(0.1, 1, 2 * pairs) * np.tile([-1, 1], pairs)
    return pd.DataFrame({"y": y, "r": r, "border": border, "unit": range(2 * pairs)})


@pytest.mark.parametrize(
    "model",
    [
        lambda d: rd("y ~ r", d, absorb="border"),
        lambda d: rd("y ~ 1 | r | C(border)", d),
        lambda d: rd("y ~ r", d, absorb="border", cluster="border"),
        lambda d: rd("y ~ r", pd.concat([d] * 3), absorb="border", cluster="unit"),
        lambda d: rd("y ~ r", d.assign(r=d.r + 9 * d.border, c=9 * d.border), cutoff="c"),
    ],
)
def test_pairs_have_scipys_paired_test(model):
    data = paired(12)
    expected = stats.permutation_test(
        (data.y[1::2], data.y[::2]), lambda a, b: np.mean(a - b), permutation_type="samples"
    )
    test = model(data).randomization_test(1)
    assert test.exact
    assert (test.estimate, test.pvalue) == pytest.approx((expected.statistic, expected.pvalue))


@pytest.mark.parametrize("name", STATISTICS)
def test_groups_of_any_size_are_permuted_within(name):
    group, right = (
        np.repeat(range(4), [2, 5, 5, 3]),
        np.r_[0, 1, 0, 1, 1, 1, 0, 0, 0, 0, 0, 1, 1, 1, 1],
    )
    data, right = experiment(15).assign(r=right - 0.5, group=group), right == 1
    every = subsets(np.arange(15), right)
    within = [s for s in every if (np.bincount(group, s) == np.bincount(group, right)).all()]
    values = (data.y - data.y.groupby(group).transform("mean")).to_numpy()
    test = rd(
        "y ~ r", data.assign(r=data.r * (1 + data.index / 20)), absorb="group"
    ).randomization_test
    expected = share_as_extreme(name, values, right, within)
    assert test(1, statistic=name).pvalue == pytest.approx(expected)
    assert test(1, statistic=name, exact=False).pvalue == pytest.approx(expected, abs=0.02)


def test_balance_is_tested_within_groups():
    data = paired(12).assign(x=lambda d: d.y, level=lambda d: d.border / 7)
    model = rd("y ~ r", data, absorb="border")
    found = model.select_window("x + level", windows=[1]).pvalues.iloc[0]
    assert found.tolist() == pytest.approx([model.randomization_test(1).pvalue, 1])


def test_groups_that_leave_nothing_to_permute_are_refused():
    panel = experiment(100).assign(state=np.arange(100) // 10, year=np.arange(100) % 10)
    with pytest.raises(rdcont.EstimationError, match="no combination of those has both sides"):
        rd("y ~ r", panel, absorb="state + year").randomization_test(1)
    with pytest.raises(rdcont.EstimationError, match="small groups that cut across clusters"):
        rd("y ~ r", paired(50), absorb="border", cluster=np.arange(100) % 7).randomization_test(1)


def test_a_window_may_be_given_by_its_ends():
    data = experiment(410).assign(r=np.arange(410) % 41)
    model = rd("y ~ r", data, cutoff=25.5)
    for window in ((25, 26), "25 to 26"):
        assert model.randomization_test(window).pvalue == model.randomization_test(0.5).pvalue
    assert model.select_window("x", windows=[(25, 26), (24, 27)]).table.index.tolist() == [0.5, 1.5]
    assert rd("y ~ I(r - 20)", data).randomization_test((-1, 2)).window == (1, 2)
    dated = data.assign(r=pd.Timestamp("2020-01-01") + pd.to_timedelta(data.r, "D"))
    for window in ("2020-01-09 to 2020-01-13", pd.to_datetime(["2020-01-09", "2020-01-13"])):
        assert rd("y ~ r", dated, cutoff="2020-01-10").randomization_test(window).window == (1, 3)


def test_a_pair_that_could_be_ends_or_distances_is_refused():
    data = experiment(410).assign(r=np.arange(410) % 41)
    model = rd("y ~ r", data, cutoff=10, at_cutoff="left")
    with pytest.raises(rdcont.OptionError, match="'8 to 12' for the values, or '2 to 22' for the"):
        model.randomization_test((8, 12))
    assert model.randomization_test("2 to 22").window == (8, 12)
    chosen = model.select_window("x", windows=["2 to 22"], threshold=1e-9).window
    assert model.randomization_test(chosen).window == (8, 12)


def test_too_much_work_is_refused_and_clusters_of_millions_are_none():
    data = experiment(400).assign(people=10_000, town=np.arange(400) % 10)
    crowd = rd("y ~ 1 | r", data, freq_weights="people")
    with pytest.raises(rdcont.OptionError, match="4,000,000 people 9,999 times"):
        crowd.randomization_test(1)
    with pytest.raises(rdcont.OptionError, match="the limit on the product"):
        crowd.select_window("x", windows=[0.1, 1])
    with pytest.raises(rdcont.OptionError, match="limit of 200"):
        crowd.select_window("x", windows=np.linspace(0.1, 1, 100_000))
    many = rd("y ~ 1 | r", data, freq_weights="people", cluster="town").randomization_test(1)
    few = rd("y ~ 1 | r", data, cluster="town").randomization_test(1)
    assert (many.pvalue, *many.conf_int()) == pytest.approx((few.pvalue, *few.conf_int()))


def test_progress_is_shown_on_request(capsys):
    rd("y ~ 1 | r", experiment(60)).randomization_test(1, reps=99, progress=True).conf_int()
    shown = capsys.readouterr().err
    assert "Permuting" in shown
    assert "Interval" in shown

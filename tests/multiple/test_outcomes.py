"""Several outcomes as one result, tables of specifications, and labels."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.multitest import multipletests

import rdcont
from rdcont import Latex, OptionError, compare, rd

pytestmark = pytest.mark.filterwarnings("ignore::rdcont.RDWarning")

LABELS = {"a": "Log assets", "b": "Loans & leases", "r": "Population", "age": "Bank's age"}


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 1500
    r, common = rng.uniform(-1, 1, n), rng.normal(size=n)
    frame = pd.DataFrame({"r": r, "t": 2 * (r >= 0) + rng.normal(size=n), "right": 1 * (r >= 0)})
    for name, effect in {"a": 0.5, "b": 0.1, "c": 0}.items():
        frame[name] = effect * frame.t + common + 0.7 * rng.normal(size=n)
    return frame.assign(age=rng.normal(size=n), g=rng.integers(0, 40, n), half=np.arange(n) % 2)


@pytest.fixture(scope="module")
def model(data):
    return rd("a + b + c ~ t | r", data, estimand="mean", labels=LABELS)


@pytest.fixture(scope="module")
def fits(model):
    return model.fit(bandwidth=0.6)


def texts(figure):
    return [text.get_text() for text in figure.findobj(lambda each: hasattr(each, "get_text"))]


@pytest.mark.parametrize("cluster", [None, "g"])
def test_the_joint_covariance_gives_the_variance_of_a_sum_of_outcomes(data, cluster):
    formula = "a + b + I(a + b) ~ 1 | r"
    model = rd(formula, data, estimand="mean", cluster=cluster)
    covariance = model.fit(bandwidth=0.6, cov_type="CR1" if cluster else "HC1").cov_params()
    assert covariance.iloc[:2, :2].sum().sum() == pytest.approx(covariance.iloc[2, 2])


def test_the_least_adjusted_pvalue_is_the_tail_of_a_correlated_maximum(data):
    fits = rd("c + I(c + age) ~ 1 | r", data, estimand="mean").fit(bandwidth=0.6)
    covariance, z = fits.cov_params().to_numpy(), stats.norm.isf(fits.pvalues.min().min() / 2)
    rho = covariance[0, 1] / np.sqrt(covariance.diagonal().prod())
    law = stats.multivariate_normal([0, 0], [[1, rho], [rho, 1]])
    inside = law.cdf([z, z], lower_limit=[-z, -z])
    assert fits.adjusted_pvalues.min() == pytest.approx(1 - inside, abs=0.01)
    assert fits.test_significance().pvalue == fits.adjusted_pvalues.min()


def test_adjustment_ignores_units_and_costs_nothing_for_a_copy(data):
    fits = rd("b + I(b * 1e12) ~ t | r", data, estimand="mean").fit(bandwidth=0.6)
    assert list(fits.adjusted_pvalues) == pytest.approx(list(fits.pvalues.iloc[0]), abs=0.01)
    assert (fits.adjusted_pvalues >= fits.pvalues.iloc[0]).all()


def test_a_weak_first_stage_does_not_make_independent_outcomes_look_alike(data):
    rng = np.random.default_rng(1)
    weak = data.assign(
        t=rng.normal(size=len(data)), **{k: rng.normal(size=len(data)) for k in "abc"}
    )
    fits = rd("a + b + c ~ t | r", weak, estimand="mean").fit(bandwidth=0.6)
    sidak = 1 - (1 - fits.pvalues.min().min()) ** 3
    assert fits.adjusted_pvalues.min() == pytest.approx(sidak, abs=0.02)


def test_without_a_covariance_the_adjustment_is_holms(data):
    fits = rd("a + b + c ~ t | r", data).fit(method="plugin")
    expected = multipletests(fits.pvalues.iloc[0], method="holm")[1]
    assert list(fits.adjusted_pvalues) == pytest.approx(expected)
    assert np.isnan(fits.cov_params().loc["a", "b"])
    assert "Holm" in " ".join(fits.to_text().split())
    assert "95% CI" in texts(fits["a"].plot_first_stage())


def test_adjusted_pvalues_outlast_the_rows_and_a_pickle(model, fits):
    for whole in (fits, model.fit_along("age"), model.fit_by("half")[1]):
        small = pickle.loads(pickle.dumps(whole.remove_data()))
        pd.testing.assert_series_equal(small.adjusted_pvalues, whole.adjusted_pvalues)


def test_a_check_of_all_outcomes_holds_each_ones_own(data, fits):
    check = fits.sensitivity([0.4, 0.8])
    own = {name: fit.sensitivity([0.4, 0.8]) for name, fit in fits.items()}
    pd.testing.assert_frame_equal(check.table.loc["b"], own["b"].table)
    assert check.pvalue == pytest.approx(min(3 * min(each.pvalue for each in own.values()), 1))
    assert len(check.plot().axes) == len(fits.plot_data().axes) == 3

    local = data.age.to_numpy()  # noqa: F841 (the formula names it)
    page = fits.diagnose("local")
    assert page.table.pvalue["density"] == fits["a"].density_test().pvalue  # one test counts once
    assert list(page.checks["describe"].table.index) == ["a", "b", "c", "t", "local"]


def test_groups_of_several_outcomes_are_indexed_by_either(model):
    groups, alone = model.fit_by("half"), model["b"].fit_by("half")
    assert groups[1]["b"].params.equals(alone[1].params)
    assert groups["b"].test_equality() == alone.test_equality()
    assert groups.params.loc["b", "All"] == alone["All"].params.iloc[0]
    assert groups.difference(1, 0)["b"].bse.equals(alone.difference(1, 0).bse)
    assert list(groups.to_frame().columns) == ["0", "1", "All"]


def test_no_adjusted_pvalue_is_printed_beside_a_larger_raw_one(data):
    rank = data.groupby("right").t.rank(pct=True)
    tilted = data.assign(x=0.2 * data.age + 4 * data.right * (rank - 0.5))
    check = rd("a ~ t | r", tilted).fit().falsification("x + age")
    shown = check._shown()
    assert (shown.adjusted_pvalue >= shown.pvalue).all()
    assert shown.adjusted_pvalue.min() == check.pvalue < 0.01


def test_outcomes_go_down_and_specifications_across(data, model, fits):
    narrow = model.fit(bandwidth=0.3)
    ols = smf.ols("b ~ age + t", data).fit(
        cov_type="cluster", cov_kwds={"groups": data.g}, use_t=True
    )
    table = compare({"Wide": fits, "Narrow": narrow, "OLS": ols})
    cells = table.to_frame(stars=None)
    assert list(cells.loc["Loans & leases"]) == [
        f"{each:.3f}"
        for each in (fits["b"].params.iloc[0], narrow["b"].params.iloc[0], ols.params.t)
    ]
    assert list(cells.loc["Bandwidth"]) == ["0.600", "0.300", ""]
    assert cells.loc["Log assets", "OLS"] == ""
    assert table.pvalues.loc["b", "OLS"] == pytest.approx(ols.pvalues.t)
    (axes,) = table.plot(kind="coefficients").axes
    assert list(axes.lines[1].get_xdata()) == list(narrow.params.iloc[0])


def test_a_row_is_renamed_once(fits):
    cells = compare({"(1)": fits}).to_frame(labels={"b": "c", "c": "b"}, stars=None)["(1)"]
    assert cells["c"] == f"{fits['b'].params.iloc[0]:.3f}"


def test_columns_with_one_heading_keep_their_own_notes(data, fits):
    clustered = rd("a ~ t | r", data, estimand="mean", cluster="g").fit()
    table = compare({"(1)": [fits["a"]], "(2)": [clustered]})
    assert "clustered by g" in table.to_markdown(labels=["Banks", "Banks"])


def test_a_legend_sets_a_specification_in_latex(fits):
    assert r"$\beta$" in texts(compare({Latex(r"$\beta$"): fits, "b": fits}).plot())


def test_a_regression_must_say_which_coefficient_to_show(data):
    sharp, ols = rd("a ~ r", data, estimand="mean").fit(), smf.ols("a ~ right + r", data).fit()
    with pytest.raises(OptionError, match="term="):
        compare([sharp, ols])
    table = compare({"RD": sharp, "OLS": ols}, term="right")
    assert list(table.conf_int().loc[("OLS", "right")]) == pytest.approx(
        list(ols.conf_int().loc["right"])
    )
    assert table.to_frame().loc["Observations", "OLS"] == "1,500"


def test_panels_group_outcomes_or_hold_whole_tables(data, fits):
    rows = list(compare({"(1)": fits}, panels={"A": ["c"], "B": ["a", "b"]}).to_frame().index)
    assert rows.index("A") < rows.index("c") < rows.index("B") < rows.index("Log assets")
    with pytest.raises(OptionError, match="must list all"):
        compare({"(1)": fits}, panels={"A": ["a"]})
    half = rd("a + b ~ t | r", data, estimand="mean", subset="half == 1").fit(bandwidth=0.6)
    table = compare({"Everyone": {"(1)": fits}, "Half": {"(1)": half}})
    assert list(table.to_frame().loc["Observations", "(1)"]) == ["1,500", "750"]
    assert table.params.loc[("Half", "b"), "(1)"] == half["b"].params.iloc[0]


def test_horizons_make_an_event_study_and_a_tiny_outcome_is_magnified(data, fits):
    (axes,) = fits.plot(kind="event", horizons=[-1, 0, 4]).axes
    assert list(axes.lines[0].get_xdata()) == [-1, 0, 4]
    assert list(axes.lines[0].get_ydata()) == list(fits.params.iloc[0])
    with pytest.raises(OptionError, match="a number for each"):
        fits.plot(horizons=[1, 2])
    mixed = rd("a + tiny ~ t | r", data.assign(tiny=data.a / 2000), estimand="mean").fit()
    assert "tiny (× 1,000)" in texts(mixed.plot())
    assert "tiny" in texts(mixed.plot(rescale=False))


def test_labels_reach_tables_and_figures_but_not_the_names_of_statistics(data):
    labels = LABELS | {"t": Latex("$T_i$"), "estimate": "A variable", "unused": "Unused"}
    res = rd("a ~ t | r | age", data, labels=labels).fit()
    check = res.falsification("age")
    assert "Bank's age squared" in check.to_markdown(labels={"nothing": "Nothing"})
    assert "Years squared" in check.to_markdown(labels={"age": "Years"})
    assert "A variable" not in check.to_markdown()
    assert list(res.to_frame().columns) == ["Log assets"]
    assert "Adjusted for Bank's age" in res.to_markdown()
    assert {"Log assets", "Population", "Rank of $T_i$"} <= set(texts(res.plot()))
    for each in (check, res.balance(), res.describe()):
        assert "Bank's age" in texts(each.plot())
    assert "LATE on Log assets" in " ".join(texts(res.donut().plot()))
    with pytest.raises(OptionError, match="labels must be a dict"):
        rd("a ~ r", data, labels=["Log assets"])


def test_an_outcome_that_only_some_fits_label_is_named_once(data):
    fits = [rd("a + b ~ r", data, estimand="mean", labels=each).fit() for each in (LABELS, None)]
    rows = rdcont.compare(dict(zip(("Labelled", "Plain"), fits, strict=True))).to_frame().index
    assert "Log assets" in rows
    assert "Outcome" not in rows


def test_a_stata_files_labels_are_the_default(data, tmp_path):
    own = {"a": "Assets", "b": "Assets", "c": "Cash"}
    data.to_stata(tmp_path / "d.dta", variable_labels=own, write_index=False)
    model = rd("a + b + c ~ r", rdcont.read_data(tmp_path / "d.dta"), labels={"c": "Mine"})
    assert list(model.fit().to_frame().columns) == ["Assets (a)", "Assets (b)", "Mine"]


def test_descriptive_differences_have_welchs_or_clustered_errors(data):
    near = data[data.r.abs() < 0.5]
    row = rd("a ~ r", data, estimand="mean").fit(bandwidth=0.5).describe("b", True).table.loc["b"]
    welch = stats.ttest_ind(near.b[near.r >= 0], near.b[near.r < 0], equal_var=False)
    assert row.difference / row.std_err == pytest.approx(welch.statistic)

    weighted = data.assign(w=1 + data.half)
    row = rd("a ~ r", weighted, cluster="g", weights="w").fit().describe("b").table.loc["b"]
    peer = smf.wls("b ~ right", data, weights=weighted.w)
    peer = peer.fit(cov_type="cluster", cov_kwds={"groups": data.g})
    assert [row.difference, row.std_err] == pytest.approx([peer.params.right, peer.bse.right], 1e-3)


def test_the_reduced_form_at_a_rank_has_its_q_lates_test(data):
    res = rd("a ~ t | r", data).fit(quantiles=[0.3, 0.6])
    table = res.reduced_form_table(by_rank=True).table
    assert table.pvalue["a", "0.30"] == pytest.approx(res.pvalues["Q-LATE(0.30)"])
    assert table.jump["t", "Mean"] == res.limits.jump["treatment"]
    assert list(res.first_stage_table().table.jump) == list(res.first_stage.jump)
    (axes,) = res.plot_data("treatment", scatter=True).axes
    dots = max(axes.lines, key=lambda line: len(line.get_ydata())).get_ydata()
    assert sorted(dots) == sorted(data.t)

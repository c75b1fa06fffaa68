"""What the checks show a referee: binomial and slope tests, means, round cutoffs and doubts."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest, triang

from rdcont import rd

pytestmark = pytest.mark.filterwarnings("ignore::rdcont.RDWarning")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    r, (z, noise) = rng.uniform(-100, 100, 3000), rng.normal(size=(2, 3000))
    return pd.DataFrame({"r": r, "z": z, "y": 2 * (r >= 0) + noise, "g": np.arange(3000) % 3})


def fit(data, formula="y ~ r", **design):
    return rd(formula, data, estimand="mean", **design).fit()


def test_the_binomial_test_counts_each_side_of_a_window(data):
    check = fit(data).density_test()
    for row in check.binomial.itertuples():
        near = data.r[data.r.abs() <= row.Index]
        assert (row.nobs_left, row.nobs_right) == ((near < 0).sum(), (near >= 0).sum())
        assert row.pvalue == pytest.approx(binomtest(row.nobs_left, len(near)).pvalue)
    assert check.binomial[["nobs_left", "nobs_right"]].iloc[0].min() == 20
    assert "binomial" in check.to_text()


def test_the_binomial_test_is_fair_to_a_lattice_and_to_clusters(data):
    even = data.assign(r=np.repeat(np.arange(-50, 50), 30) / 10)
    for design in ({}, {"cutoff": 0.02}, {"at_cutoff": "left"}, {"subset": "r != 0"}):
        assert (fit(even, **design).density_test().binomial.pvalue == 1).all()
    towns = data.assign(town=data.index)
    people = fit(towns.loc[towns.index.repeat(3)], cluster="town")
    assert people.density_test().binomial.equals(fit(data).density_test().binomial)


def test_the_density_test_can_use_rows_that_the_fit_dropped(data):
    patchy = data.assign(y=data.y.mask(data.r.between(0, 20) & (data.g > 0)))
    results = fit(patchy, subset="r < 90")
    own, whole = results.density_test(), results.density_test(all_rows=True)
    assert whole.table.equals(fit(data, subset="r < 90").density_test().table)
    assert own.pvalue < 0.01 < whole.pvalue
    assert any(f"leaves out {patchy.y.isna().sum()} rows" in note for note in own.notes)
    group = results.model.fit_by("g")[1].density_test(all_rows=True)
    assert group.table.equals(fit(data, subset="r < 90 and g == 1").density_test().table)


def test_a_kink_design_tests_the_densitys_slope():
    rng = np.random.default_rng(0)
    r = triang(0.5, -1, 2).ppf(np.linspace(0, 1, 30_000))  # continuous, with slopes of 1 and −1
    results = fit({"r": r, "y": rng.normal(size=len(r))}, design="kink")
    check = results.density_test(bandwidth=0.9)
    slopes = check.table.loc[["slope, left", "slope, right"]]
    assert slopes.estimate.tolist() == pytest.approx([1, -1], abs=1e-6)
    assert check.pvalue < 0.01 < check.table.pvalue["difference"]


def test_balance_has_each_sides_mean_and_the_effective_rows(data):
    row, alone = fit(data).balance("z").table.loc["z"], fit(data, "z ~ r")
    left = data[data.r.between(-row.bandwidth, 0)]
    line = np.polyfit(left.r, left.z, 1, w=np.sqrt(1 + left.r / row.bandwidth))
    assert row.mean_left == pytest.approx(line[1])
    assert row.mean_right - row.mean_left == pytest.approx(alone.conventional.estimate["LATE"])
    assert row.nobs_effective == sum(alone.nobs_effective)
    assert "Age" in alone.balance("z").to_text(labels={"z": "Age", "std_err": "SE"})


def test_false_cutoffs_are_round_and_drawn_beside_the_real_one(data):
    results = fit(data.assign(r=data.r + 1003.7), cutoff=1003.7)
    placebo = results.placebo()
    assert len(placebo.table) == 6
    assert (placebo.table.index % 10 == 0).all()
    figure = placebo.plot()
    (real,) = figure.axes[0].lines[1].get_xydata()
    assert real == pytest.approx([1003.7, results.params["LATE"]])


def test_a_donut_that_moves_far_but_imprecisely_is_inconclusive(public_data):
    results = fit(pd.read_csv(public_data / "senate.csv"), "vote ~ margin").model.fit(
        method="rdrobust"
    )
    page = results.diagnose()
    assert page.checks["donut"].table.estimate.iloc[[0, -1]].round(1).tolist() == [7.5, 3.0]
    assert page.table.result[["donut", "sensitivity"]].tolist() == ["inconclusive", "passes"]
    assert not results.donut([0, 0.5]).inconclusive


def test_groups_are_drawn_on_one_axis(data):
    groups = rd("y ~ r", data, estimand="mean").fit_by(data.g.map({0: "a$", 1: "b", 2: "c"}))
    figure = groups.plot()
    (ax,) = figure.axes
    assert ax.lines[0].get_ydata() == pytest.approx(groups.params.iloc[0, :3])
    assert [label.get_text() for label in ax.get_xticklabels()] == [r"a\$", "b", "c"]


def test_labels_name_the_printed_columns(data):
    balance = fit(data).balance("z")
    assert "H |" in " ".join(balance.to_markdown(labels=list("ABCDEFGH")).split())
    assert "Width" in balance.to_text(labels={"Bandwidth": "Width"})


def test_a_balance_table_with_millions_fits_an_articles_page(data):
    data = data.assign(population=4e6 + 9e6 * data.z, termssenate=data.g, year=1960 + data.z)
    table = fit(data).balance("termssenate + population + year").to_latex()
    assert table.count("toprule") == 1


def test_the_density_table_of_a_paper_names_no_argument(data):
    check = fit(data.assign(y=data.y.mask(data.g == 0))).density_test()
    assert "all_rows=True" in str(check)
    for table in (check.to_latex(), check.to_markdown()):
        assert "leaves out 1,000 rows" in table
        assert "=True" not in table


def test_two_densities_and_their_difference_have_the_same_decimals(data):
    for unit in 1.3 ** np.arange(-14, 0):  # so that the errors pass 0.001 one after another
        check = fit(data.assign(r=data.r * unit), design="kink").density_test()
        rows = check.summary().tables[0].table.rows
        for alike in (rows[:3], rows[3:]):
            assert len({len(cell.partition(".")[2]) for r in alike for cell in r.cells[1:3]}) == 1


def whole_scores(seed=0):
    rng = np.random.default_rng(seed)
    scores = rng.normal(16, 8, 20_000).round()
    scores = scores[(scores >= 15) & (scores <= 30)]
    return pd.DataFrame({"r": scores, "y": rng.normal(size=len(scores))})


@pytest.mark.parametrize("cutoff", [25.5, 26.5, 27.5, 28.5])
@pytest.mark.filterwarnings("ignore::rdcont.RDWarning")
def test_a_few_running_values_get_the_density_test_that_they_allow(cutoff):
    def check(rows):
        model = rd("y ~ r", rows, cutoff=cutoff, estimand="mean")
        return model.fit(order=0, bandwidth=9).density_test()

    data = whole_scores()
    found, counts = check(data), data.r.value_counts()
    if cutoff == 28.5:
        assert found.pvalue == pytest.approx(binomtest(counts[29], counts[28] + counts[29]).pvalue)
    else:
        assert found.pvalue > 0.01
    assert "difference" in str(found)
    assert found.plot().axes[0].patches
    pushed = data.r.mask((data.r == cutoff - 0.5) & (data.y > -0.5), cutoff + 0.5)
    assert check(data.assign(r=pushed)).pvalue < 0.001


def test_the_densitys_figure_stays_out_of_a_gap_at_the_cutoff():
    rng = np.random.default_rng(0)
    r = rng.choice([-1, 1], 2000) * (1 + rng.exponential(3, 2000))
    data = {"r": r, "y": rng.normal(size=2000)}
    found = rd("y ~ r", data, estimand="mean").fit(bandwidth=8).density_test()
    ax = found.plot().axes[0]
    assert min(np.abs(line.get_xdata()).min() for line in ax.lines[:2]) >= 1
    assert all(abs(bar.get_x()) >= 1 for bar in ax.patches)
    assert "across that gap" in str(found)

import pytest

from rdcont import rd
from rdcont.datasets import simulate


@pytest.fixture
def maketables():
    return pytest.importorskip("maketables")


def foot(table):
    return {label[-1]: list(row) for label, row in table.df.iterrows() if label[0] == "stats"}


def test_the_table_shows_the_bandwidth_rows(maketables, shift):
    results = rd("exp(y) ~ t | r", shift).fit(quantiles=0.5, bandwidth=0.625).remove_data()
    table = maketables.ETable([results.to_maketables()])
    assert float(foot(table)["Bandwidth"][0]) == 0.625
    assert foot(table)["Effective observations"] == [f"{sum(results.nobs_effective):,}"]
    assert "Treatment bandwidth" in foot(table)
    assert "exp(y)" in table.df.columns[0]


def test_each_sides_bandwidth_shows_after_another_packages_column(maketables, shift):
    import statsmodels.formula.api as smf

    results = rd("y ~ t | r", shift, estimand="mean").fit(bandwidth=(0.25, 0.75))
    table = maketables.ETable(
        [smf.ols("y ~ t", shift).fit(), results.to_maketables()], coef_fmt="b [ci90l]"
    )
    rows = foot(table)
    assert [float(rows[f"Bandwidth, {side}"][1]) for side in ("left", "right")] == [0.25, 0.75]
    assert rows["Bandwidth, left"][0] == "-"
    assert rows["Observations"] == ["3,000", "3,000"]


def test_a_difference_has_no_bandwidth_and_is_still_a_column(maketables, shift):
    groups = rd("y ~ t | r", shift, estimand="mean").fit_by(shift.index % 2)
    difference = groups.difference(1, 0)
    table = maketables.ETable([difference, difference.to_maketables()])
    assert all(f"{difference.params.iloc[0]:.3f}" in cell for cell in table.df.iloc[0])
    assert foot(table)["Observations"] == ["3,000", "3,000"]


@pytest.mark.filterwarnings("ignore::rdcont.RDWarning")
def test_a_boundarys_bandwidths_and_sides_have_their_own_names(maketables):
    model = rd("y ~ 1 | a + b", simulate("two-scores", 3000), cutoff={"a": 0, "b": 0})
    groups = model.fit_by([0, 1] * 1500, points=2, bandwidth=(0.5, 0.75))
    rows = foot(maketables.ETable([groups[0].to_maketables()]))
    assert [float(rows[f"Bandwidth, {name}"][0]) for name in "ab"] == [0.5, 0.75]
    assert "Inside the boundary" in groups.difference(1, 0).to_frame().index

import numpy as np
import pandas as pd
import pytest

from rdcont import rd
from rdcont.data.build import covariate_columns, sample_from_arrays, take
from rdcont.errors import DataError, FormulaError, OptionError


@pytest.fixture
def panel():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(600, 3)), columns=["y", "r", "x"])
    states = [f"s{code:02}" for code in rng.integers(0, 30, 600)]
    return frame.assign(state=states, year=rng.integers(2001, 2005, 600), id=np.arange(600))


def groups(frame, *names):
    return frame.groupby(list(names)).ngroup().to_numpy()


def test_every_way_to_name_factors(panel, build):
    both = panel[["state", "year"]]
    columns = [panel.state, panel.year]
    for absorb in ("state + C(year)", ["state", "year"], both, both.to_numpy(), columns):
        sample = build("y ~ r", panel, absorb=absorb)
        np.testing.assert_array_equal(sample.factors, [groups(panel, name) for name in both])
    assert sample.names.factors == ("state", "year")
    for absorb in (panel.state[::-1], panel.state.to_numpy(), list(panel.state)):
        sample = sample_from_arrays(panel.y, None, panel.r, cutoff=0, absorb=absorb)
        np.testing.assert_array_equal(sample.factors, [groups(panel, "state")])
    assert build("y ~ r", panel).factors.shape == (0, 600)


def test_an_interaction_is_one_factor_whatever_the_order_of_rows(panel, build):
    sample = build("y ~ r", panel[::-1], absorb="state:year")
    assert sample.names.factors == ("state:year",)
    np.testing.assert_array_equal(sample.factors[0, ::-1], groups(panel, "state", "year"))


def test_missing_labels_and_subgroups_leave_no_gaps(panel, build):
    absent = panel.state == "s03"
    sample = build("y ~ r", panel.assign(state=panel.state.mask(absent)), absorb="state")
    assert f"({absent.sum()} in 'state')" in sample.notes[0]
    assert set(sample.factors[0]) == set(range(29))
    assert set(take(sample, sample.factors[0] >= 9).factors[0]) == set(range(20))


@pytest.mark.parametrize(
    ("covariates", "absorb", "factors", "columns"),
    [
        ("x + state + C(year)", None, ("state",), 4),
        ("C(year)", None, (), 3),
        ("state * C(year)", None, ("state:year",), 0),
        ("state * x", None, ("state",), 30),
        ("x + C(year)", "year", ("year",), 1),
    ],
)
def test_many_levels_are_absorbed(panel, build, covariates, absorb, factors, columns):
    sample = build(f"y ~ 1 | r | {covariates}", panel, absorb=absorb)
    assert (sample.names.factors, sample.covariates.shape[1]) == (factors, columns)
    assert len(sample.notes) == (absorb is None and len(factors))


def test_checks_default_to_the_indicators_of_an_absorbed_covariate(panel):
    expected = pd.get_dummies(panel.state, drop_first=True, dtype=float)
    expected = expected.rename(columns="state[{}]".format).assign(x=panel.x)
    results = rd("y ~ 1 | r | state + x", panel, absorb="year", estimand="mean").fit(bandwidth=3)
    pd.testing.assert_frame_equal(results.balance().table, results.balance(expected).table)
    assert list(results.describe().table.index) == ["y", *expected]


def test_an_absorbed_covariate_has_indicators_only_if_they_fit(panel, build, monkeypatch):
    sample = build("y ~ 1 | r | state + x", panel)
    assert len(covariate_columns(take(sample, sample.factors[0] >= 9))) == 20 + 1
    monkeypatch.setattr("rdcont.data.covariates.MAX_COVARIATE_COLUMNS", 25)
    assert list(covariate_columns(sample)) == ["x"]


def test_bad_factors(panel, build):
    with pytest.raises(DataError, match="'id' has a level for each"):
        build("y ~ r", panel, absorb="id")
    with pytest.raises(DataError, match="'name' has 600 levels in 600 rows"):
        build("y ~ 1 | r | name", panel.assign(name="n" + panel.id.astype(str)))
    with pytest.raises(OptionError, match="Did you mean 'state'"):
        build("y ~ r", panel, absorb="stat")
    with pytest.raises(OptionError, match="no factor"):
        build("y ~ r", panel, absorb="bs(x, df=4)")
    with pytest.raises(FormulaError, match="'year' cannot also"):
        build("y ~ year | r", panel, absorb="year")

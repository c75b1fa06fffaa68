"""Numbers, years and dates that reach the model as text or as another type."""

import numpy as np
import pandas as pd
import pytest

from rdcont import DataError, OptionError, read_data

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def saved(tmp_path):
    def write_and_read(frame, decimal=".", **options):
        path = tmp_path / "data.csv"
        frame.to_csv(path, sep=";" if decimal == "," else ",", decimal=decimal, index=False)
        return read_data(path, **options)

    return write_and_read


@pytest.mark.parametrize(
    ("cells", "decimal", "numbers"),
    [
        (["25.5%", "-3%", "(1.5%)", "0"], ".", [25.5, -3, -1.5, 0]),
        (["25,5 %", "-3 %", "%7", "100%"], ",", [25.5, -3, 7, 100]),
        (["$ -", "$ (1,234.00)", "$ 5.50", "$-"], ".", [0, -1234, 5.5, 0]),
        (["- €", "(1.234,00) €", "5,50 €", "-2 €"], ",", [0, -1234, 5.5, -2]),
        (["R$ 1.234", "R$ 5", "-R$ 7", "R$ -"], ",", [1234, 5, -7, 0]),
        (["1,234%", "5%", "7%", "8%"], ",", [1.234, 5, 7, 8]),
        (["1,234%", "5%", "7%", "8%"], ".", [1234, 5, 7, 8]),
    ],
)
def test_percentages_and_accounting_cells(cells, decimal, numbers, frame, saved, build):
    data = saved(frame.assign(x=cells * 10), decimal)
    assert data.x.tolist() == cells * 10
    sample = build("x ~ t | r | I(2 * x)", data, subset="x > -2000")
    np.testing.assert_array_equal(sample.outcome, numbers * 10)
    sample = build("y ~ t | r | x", data)
    np.testing.assert_array_equal(sample.covariates.T, [numbers * 10])
    assert sample.notes[0].startswith("'x' is read as numbers")


def test_a_running_variable_of_percentages(frame, build):
    sample = build("y ~ t | r", frame.assign(r=[f"{30 + k}%" for k in range(40)]), cutoff=50)
    np.testing.assert_array_equal(sample.running, frame.r)
    assert sample.notes == ("'r' is read as numbers: '30%' is 30.",)


def test_percentages_that_were_made_a_factor(frame, build):
    sample = build("y ~ t | r | x", frame.assign(x=pd.Categorical([f"{k}%" for k in frame.t])))
    np.testing.assert_array_equal(sample.covariates[:, 0], frame.t)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["<1%", *(f"{k}%" for k in range(39))], "holds '<1%'"),
        (["−", *(f"${k}" for k in range(39))], "holds '−'"),
        (["0.3", *(f"{k}%" for k in range(39))], "holds '0.3'"),
        (["1,234", "5,678"] * 20, "could be 1234 or 1.234"),
        ([f"{k % 25} kg" for k in range(40)], "must be numeric"),
        ([f"USD {k % 25}.50" for k in range(40)], "must be numeric"),
        ([f"Pupil {k % 37}" for k in range(40)], "37 levels in 40 rows"),
    ],
)
def test_text_that_is_not_categories_gets_a_message(cells, message, frame, build):
    with pytest.raises(DataError, match=message):
        build("y ~ t | r | x", frame.assign(x=cells))


@pytest.mark.parametrize("cells", [["10-14", "15-19"], ["<5%", "5-10%"], ["-", "none of them"]])
def test_categories_with_digits_stay_categories(cells, frame, build):
    sample = build("y ~ t | r | x", frame.assign(x=cells * 20))
    assert set(sample.covariates.ravel()) == {0, 1}


@pytest.fixture
def years(frame, tmp_path):
    """The same rows with plain years, and with years as Stata's format %ty reads."""
    plain = frame.assign(year=np.arange(1990, 2030))
    dated = plain.assign(year=pd.to_datetime(plain.year.astype(str), format="%Y"))
    dated.to_stata(tmp_path / "data.dta", write_index=False, convert_dates={"year": "ty"})
    return plain, read_data(tmp_path / "data.dta")


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ year", {"cutoff": 2010}),
        ("y ~ year", {"cutoff": pd.Series([2000, 2020] * 20, dtype=np.float32)}),
        ("y ~ year", {"cutoff": [2000, 2020]}),
        ("y ~ I(year - 2010)", {}),
        ("y ~ 1 | z | year + I(year**2)", {}),
        ("y ~ 1 | z | center(year) + np.log(year)", {}),
        ("y ~ z", {"subset": "1993 < year <= 2025 and region != 'west'"}),
        ("y ~ z", {"subset": "year != 2000 and year not in [2001, 2002]"}),
        ("y ~ z", {"subset": "year.between(1995, 2025) and year in range(2020)"}),
    ],
)
def test_a_stata_year_is_a_number_among_numbers(formula, options, years, build):
    plain, dated = (build(formula, data, **options) for data in years)
    for field in ("rows", "running", "covariates"):
        np.testing.assert_array_equal(getattr(plain, field), getattr(dated, field))


@pytest.mark.parametrize("subset", ["year > '1992-06-30'", "year.dt.year > 1992", "year > @day"])
def test_a_stata_year_is_still_a_date_among_dates(subset, years, build):
    scope = {"day": pd.Timestamp("1992-06-30")}
    sample = build("y ~ year", years[1], scope, cutoff="2010-01-01", subset=subset)
    assert (sample.nobs, sample.running[18]) == (37, 365)


def test_a_year_in_quotes_is_a_date(years, build):
    sample = build("y ~ year", years[1], cutoff="2010")
    assert (sample.cutoff, sample.running[21]) == (pd.Timestamp("2010-01-01"), 365)


@pytest.mark.parametrize(
    "layout", ["%d-%b-%y", "%d%b%y", "%d %B %Y", "%Y-%m", "%Y/%m", "%Ym%m", "%m/%Y", "%b %Y"]
)
@pytest.mark.parametrize("start", ["2008-02-01", "1967-06-01", "1998-06-01"])
def test_written_dates(layout, start, frame, build):
    dates = pd.date_range(start, periods=40, freq="MS")
    sample = build("y ~ r", frame.assign(r=dates.strftime(layout)), cutoff=dates[20])
    np.testing.assert_array_equal(sample.running, (dates - dates[20]).days)


def test_quarters(frame, build):
    quarters = pd.period_range("2005Q1", periods=40, freq="Q")
    sample = build("y ~ r", frame.assign(r=quarters.astype(str)), cutoff="2010Q1")
    np.testing.assert_array_equal(sample.running[19:22], [-92, 0, 90])


@pytest.mark.parametrize(
    "cells",
    [
        ["Oct-09", "Nov-09"] * 20,
        ["10/11/09", "10/12/09"] * 20,
        ["2008-09", "2009-10"] * 20,
        [f"16-Oct-{year:02}" for year in range(0, 100, 5)] * 2,
    ],
)
def test_ambiguous_dates_name_the_option(cells, frame, build):
    with pytest.raises(DataError, match="date_format"):
        build("y ~ t | r", frame.assign(r=cells), cutoff="2009-10-01")


def test_written_dates_stay_text_in_the_table(frame, saved):
    data = frame.assign(day="16-Oct-09", month="2009-10")
    assert saved(data).loc[0, ["day", "month"]].tolist() == ["16-Oct-09", "2009-10"]
    assert saved(data, date_format="%Y-%m").month[0] == pd.Timestamp("2009-10-01")


def test_a_treatment_in_the_place_of_the_running_variable(frame, build):
    with pytest.raises(DataError, match="If it is the treatment, it goes before the bar"):
        build("y ~ r | d", frame)


@pytest.mark.parametrize(
    "options",
    [
        {"cutoff": "high"},
        {"cluster": ["x", "d", "r"]},
        {"cluster": "twon"},
        {"weights": [1, 2]},
        {"absorb": 3},
        {"subset": "x"},
        {"subset": "x = 1"},
        {"at_cutoff": "above"},
        {"missing": None},
    ],
)
def test_a_bad_option_is_an_option_error(options, frame, build):
    with pytest.raises(OptionError):
        build("y ~ r", frame, **options)


def test_labels_that_look_the_same_are_one(frame, build):
    towns = ["São Tomé", "Sa\u0303o Tome\u0301", "São\u00a0Tomé ", "Troy", "TROY"] * 8
    sample = build("y ~ r", frame.assign(town=towns), cluster="town")
    assert sample.clusters[:5].tolist() == [0, 0, 0, 2, 1]
    assert "spellings of 'São Tomé'" in sample.notes[0]
    assert "'TROY', 'Troy' count as different" in sample.notes[1]

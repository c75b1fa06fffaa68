"""A comparison gives the rows that it names, whatever the types of its two sides."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from rdcont import RDError

DAYS = pd.Series(pd.date_range("2020-03-10", periods=40))
DATES = {
    "naive": DAYS,
    "seconds": DAYS.dt.as_unit("s"),
    "zoned": DAYS.dt.tz_localize("Europe/Berlin"),
    "objects, as from Parquet": DAYS.dt.date,
    "arrow": DAYS.astype("date32[pyarrow]"),
    "text": DAYS.astype(str),
    "Stata's text": DAYS.dt.strftime("%d%b%Y"),
    "short years": DAYS.dt.strftime("%d-%b-%y"),
    "periods": DAYS.dt.to_period("D"),
    "categories": DAYS.astype("category"),
}
SCOPE = {
    "texts": ["2020-03-10", "2020-03-11"],
    "days": {datetime.date(2020, 3, 10), datetime.date(2020, 3, 11)},
    "stamps": DAYS[:2],
    "first": np.datetime64("2020-03-10"),
}


@pytest.mark.parametrize("kind", DATES)
@pytest.mark.parametrize(
    "query",
    [
        "day not in ['2020-03-10', '2020-03-11']",
        "day != ['2020-03-10', '11mar2020']",
        "day != '2020-03-10' and not day == '2020-03-11'",
        "day != @first & '2020-03-11' != day",
        "day not in @texts",
        "day not in @days",
        "~day.isin(@stamps)",
        "~np.isin(day, @texts)",
        "day > '2020-03-11'",
        "day.between(right='2021-01-01', left='2020-03-12')",
        "day.between('2020-03-11', '2021-01-01', inclusive='right')",
    ],
)
def test_a_subset_that_names_dates(kind, query, frame, build):
    sample = build("y ~ r", frame.assign(day=DATES[kind]), SCOPE, subset=query)
    np.testing.assert_array_equal(sample.rows, np.arange(2, 40))


@pytest.mark.parametrize("kind", DATES)
def test_a_term_that_names_a_date(kind, frame, build):
    data = frame.assign(day=DATES[kind].mask(frame.index == 0))
    sample = build("y ~ I(day >= '2020-03-30') | r", data)
    np.testing.assert_array_equal(sample.treatment, frame.r[1:] >= 0)


def test_months_as_stata_writes_them_are_in_the_order_of_time(frame, build):
    months = [f"{2009 + k // 12}m{k % 12 + 1}" for k in range(40)]
    assert build("y ~ r", frame.assign(m=months), subset="m > '2009m9'").rows[0] == 9


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float[pyarrow]", "decimal", "text"])
@pytest.mark.parametrize(
    "query",
    [
        "g not in [0.1, 0.2]",
        "g != [0.1, 0.2]",
        "~g.isin(@listed)",
        "g not in @singles",
        "g > 0.2 and region != ''",
        "g.ge(0.3)",
        "g - 0.2 > 0",
        "g * 10 > 2",
    ],
)
def test_a_subset_that_names_decimals(dtype, query, frame, build):
    tenths = pd.Series(np.arange(1, 41) / 10)
    own = {"decimal": tenths.astype(str).map(Decimal), "text": tenths.astype(str)}
    data = frame.assign(g=own[dtype] if dtype in own else tenths.astype(dtype))
    scope = {"listed": (0.1, 0.2), "singles": np.float32([0.1, 0.2])}
    np.testing.assert_array_equal(build("y ~ r", data, scope, subset=query).rows, np.arange(2, 40))


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("day != 20200310", "dates are compared with a number"),
        ("day not in ['soon']", "'soon' is not a clear date"),
        ("day > '01/04/2020'", "not a clear date"),
        ("day != '2020-03-10T00:00Z'", "times that have none"),
        ("d != 'male'", "compared with text such as 'male'"),
        ("region not in [1, 2]", "compared with text such as 'north'"),
    ],
)
def test_a_comparison_that_could_never_hold_is_refused(query, message, frame, build):
    with pytest.raises(RDError, match=message):
        build("y ~ r", frame.assign(day=DAYS), subset=query)


def test_codes_that_are_text_stay_text_beside_text(frame, build):
    data = frame.assign(code=["01", "1", "02", "2"] * 10)
    assert build("y ~ r", data, {"codes": ["01"]}, subset="code not in @codes").nobs == 30
    assert build("y ~ r", data, subset="code != 1").nobs == 20
    assert build("y ~ r | r | I(code + '-' + code)", data).covariates.shape[1] == 3


@pytest.mark.parametrize(
    "term", ["x.isin([1, 2, 3, 9])", "x.between(1, 9)", "z.fillna(0) * 9 > x", "center(x) > 0"]
)
def test_every_comparison_with_a_missing_value_is_missing(term, frame, build):
    frame.loc[0, "x"] = np.nan
    assert build(f"y ~ I({term}) | r", frame).rows[0] == 1


@pytest.mark.parametrize("term", ["log(x)", "I(x / 2)", "I(x > 9)"])
def test_a_word_for_missing_among_numbers_is_missing_in_a_term(term, frame, build):
    data = frame.assign(x=["n/a", "#REF!", *frame.x[2:].astype(str)])
    assert build(f"{term} ~ r", data).nobs == 38


@pytest.mark.parametrize("dtype", ["float64", "Float64"])
@pytest.mark.parametrize("query", ["x != 7", "not x > 25", "x not in [7]", "x < 25"])
def test_a_subset_treats_missing_values_as_pandas_does(dtype, query, frame, build):
    frame.loc[0, "x"] = np.nan
    sample = build("y ~ r", frame.astype({"x": dtype}), subset=query)
    np.testing.assert_array_equal(sample.rows, frame.query(query).index)

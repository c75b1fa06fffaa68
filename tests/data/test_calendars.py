"""Dates kept as digits."""

import re

import numpy as np
import pandas as pd
import pytest

from rdcont import DataError, rd
from rdcont.data.build import with_incomplete_rows

DAYS = pd.date_range("2000-07-01", "2001-06-30")
MONTHS = pd.date_range("1998-01-01", "2003-12-01", freq="MS")


def digits(dates, layout):
    return dates.strftime(layout).astype(float).to_numpy()


def trend(codes, repeats=20):
    """An outcome that rises evenly with time and never jumps."""
    time = np.repeat(np.linspace(-10, 10, len(codes)), repeats)
    noise = np.random.default_rng(0).normal(0, 0.01, len(time))
    return pd.DataFrame({"y": time + noise, "r": np.repeat(codes, repeats)})


QUARTERS = np.repeat(np.arange(1996, 2006), 4), np.tile(np.arange(1, 5), 10)


@pytest.mark.parametrize(
    ("codes", "cutoff", "converted"),
    [
        (digits(MONTHS, "%Y%m"), 200101, 12 * 2001 + 1),
        (digits(MONTHS, "%Y.%m"), 2001.01, 12 * 2001 + 1),
        (10 * QUARTERS[0] + QUARTERS[1], 20011, 4 * 2001 + 1),
        (100 * QUARTERS[0] + QUARTERS[1], 200101, 4 * 2001 + 1),
        (QUARTERS[0] + QUARTERS[1] / 10, 2001.1, 4 * 2001 + 1),
        (digits(DAYS, "%Y%m%d"), 20001001, "2000-10-01"),
        (digits(DAYS, "%d%m%Y"), 15102000, "2000-10-15"),
        (digits(DAYS, "%m%d%Y"), 10012000, "2000-10-01"),
        (digits(DAYS, "%Y%m%d%H%M"), 200010010000, "2000-10-01"),
    ],
)
def test_the_advised_conversion_finds_no_jump(codes, cutoff, converted):
    data = trend(codes)
    data.loc[0, "r"] = np.nan
    with pytest.raises(DataError, match="written as digits") as caught:
        rd("y ~ 1 | r", data, cutoff=cutoff)
    term, advised = re.search(r"Write (.*\)), with cutoff=('.*?'|\d+)", str(caught.value)).groups()
    assert advised == repr(converted)
    results = rd(f"y ~ 1 | {term}", data, cutoff=converted, estimand="mean").fit(bandwidth=20)
    assert results.params.iloc[0] == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize(
    ("codes", "words"),
    [
        (digits(MONTHS, "%Y%m") - 200101, "Count the months"),
        (digits(DAYS, "%y%m%d") - 1001, "Count the days"),
        (digits(pd.date_range("2000", periods=600, freq="min"), "%H%M"), "Count the minutes"),
        (digits(DAYS, "%G%V"), "to count weeks"),
        (digits(DAYS, "%Y%m%d").astype(np.float32), "%Y%m%d"),
    ],
)
def test_other_codes_are_recognised(codes, words, build):
    with pytest.raises(DataError, match=words):
        build("y ~ 1 | r", trend(codes), cutoff=float(np.median(codes)))


@pytest.mark.parametrize(
    ("term", "cutoff"), [("r", 200101), ("`a r`", 200101), ("I(r - 200101)", 0)]
)
def test_codes_that_are_meant_as_numbers_are_obeyed(term, cutoff, build):
    data = trend(digits(MONTHS, "%Y%m")).assign(**{"a r": lambda rows: rows.r})
    data.loc[0, "y"] = np.nan
    with pytest.raises(DataError, match=re.escape(f"write I({term}) as")):
        build(f"y ~ 1 | {term}", data, cutoff=cutoff)
    sample = build(f"y ~ 1 | I({term})", data, cutoff=cutoff)
    np.testing.assert_array_equal(sample.running, data.r[1:] - 200101)
    assert with_incomplete_rows(sample).nobs == len(data)


def test_codes_are_found_among_several_cutoffs_and_scores():
    data = trend(digits(MONTHS, "%Y%m")).assign(z=lambda rows: np.sin(rows.index))
    with pytest.raises(DataError, match="written as digits"):
        rd("y ~ r", data, cutoff=[199906, 200206])
    with pytest.raises(DataError, match="'r' looks like dates"):
        rd("y ~ 1 | z + r", data, cutoff={"r": 200101, "z": 0})


@pytest.mark.parametrize(
    "values",
    [
        np.arange(200101, 200113),
        np.delete(np.arange(200101, 200113), [5, 6]),
        digits(pd.bdate_range("2020-03-01", "2020-03-31"), "%Y%m%d"),
        np.arange(1950, 2020),
        np.arange(1990, 2010, 1 / 12),
        np.arange(19_000, 21_000),
        np.arange(190_000, 210_000, 50),
        np.delete(np.arange(-100, 100), np.s_[80:120]),
        np.random.default_rng(0).integers(180_000, 210_000, 30),
    ],
)
def test_ordinary_numbers_are_not_codes(values, build):
    assert build("y ~ 1 | r", trend(values), cutoff=float(np.median(values))).nobs == 20 * len(
        values
    )

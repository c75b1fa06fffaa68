import numpy as np
import pandas as pd
import pytest

from rdcont.data.build import sample_from_arrays, take
from rdcont.errors import RDError


@pytest.fixture
def schools():
    size = np.arange(21, 141)
    return pd.DataFrame({"y": np.sin(size), "size": size, "rule": np.tile([81, 41], 60)})


@pytest.mark.parametrize(
    "cutoff",
    [[41, 81, 121], (121, 41, 81, 41), np.array([41, 81, 121]), range(41, 122, 40), "41,81,121"],
)
def test_a_row_belongs_to_the_nearest_of_a_list(schools, build, cutoff):
    sample = build("y ~ size", schools, cutoff=cutoff)
    assert (sample.cutoff, sample.cutoffs, sample.cutoffs_listed) == (0, (41, 81, 121), True)
    np.testing.assert_array_equal(sample.cutoff_codes, np.repeat([0, 1, 2], 40))
    np.testing.assert_array_equal(sample.running, np.tile(np.arange(-20, 20), 3))


def test_a_row_halfway_keeps_the_sides_equally_wide(schools, build):
    sample = build("y ~ size", schools, cutoff=[40, 80, 120], at_cutoff="left")
    np.testing.assert_array_equal(sample.running, np.tile(np.arange(-19, 21), 3))


def test_a_column_gives_each_row_its_own(schools, build):
    schools["rule"] = schools["rule"].mask(schools.index < 3)
    arrays = sample_from_arrays(schools.y, None, schools["size"], cutoff=schools.rule[::-1])
    for sample in (build("y ~ size", schools, cutoff="rule"), arrays):
        assert (sample.cutoffs, sample.names.cutoff) == ((41, 81), "rule")
        assert not sample.cutoffs_listed
        np.testing.assert_array_equal(sample.running, (schools["size"] - schools.rule)[3:])
        np.testing.assert_array_equal(sample.cutoff_codes, schools.rule[3:] == 81)
        assert sample.notes == ("Dropped 3 rows with missing values (3 in 'rule').",)


def test_one_cutoff_makes_an_ordinary_sample(schools, build, assert_same):
    whole = build("y ~ size", schools, cutoff=[41, 81, 121])
    part = take(whole, whole.cutoff_codes == 1)
    assert (part.cutoff, part.cutoffs, part.cutoff_codes, part.cutoffs_listed) == (
        81,
        (81,),
        None,
        False,
    )
    outer = take(whole, whole.cutoff_codes != 1)
    assert (outer.cutoffs, set(outer.cutoff_codes)) == ((41, 121), {0, 1})
    for cutoff in ([81], "rule"):
        sample = build("y ~ size", schools.assign(rule=81), cutoff=cutoff)
        assert (sample.cutoff, sample.cutoff_codes) == (81, None)
        assert_same(sample, build("y ~ size", schools, cutoff=81))


def test_a_listed_cutoff_without_rows_is_named(schools, build):
    sample = build("y ~ size", schools, cutoff=[41, 81, 900])
    assert sample.cutoffs == (41, 81)
    assert "900 is left out" in sample.notes[0]


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_several_dates(schools, build, zone):
    schools["day"] = pd.date_range("2020-03-01", periods=120, tz=zone)
    dates = ["2020-03-21", "2020-04-30", "2020-06-09"]
    schools["start"] = np.repeat(dates, 40)
    for cutoff in (dates, ",".join(dates), pd.to_datetime(dates), "start"):
        sample = build("y ~ day", schools, cutoff=cutoff)
        assert sample.dated
        assert sample.cutoffs == tuple(pd.Timestamp(date, tz=zone) for date in dates)
        np.testing.assert_array_equal(sample.running, np.tile(np.arange(-20, 20), 3))


@pytest.mark.parametrize("single", [["r"], ["c"], ["r", "c"]])
def test_single_precision_leaves_a_row_at_its_cutoff(schools, build, single):
    data = schools.assign(r=schools["size"] / 100, c=np.repeat([0.41, 0.81, 1.21], 40))
    sample = build("y ~ r", data.astype(dict.fromkeys(single, "float32")), cutoff="c")
    assert sample.cutoffs == (0.41, 0.81, 1.21)
    assert np.count_nonzero(sample.running == 0) == 3


@pytest.mark.parametrize(
    ("cutoff", "message"),
    [
        ([], "empty"),
        ([41, None], "finite number"),
        ("rules", "Did you mean 'rule'"),
        (np.tile([81, 41], 60), "pandas.Series"),
        ("41,5", "Write 41.5 for one"),
        ("3,000", "Write 3000 for one"),
        (pd.Series(["high"] * 120, name="c"), "column 'c', cutoff must be one finite number"),
        (pd.Series(np.tile([500, 600], 60)), "right of their cutoffs"),
    ],
)
def test_bad_cutoffs(schools, build, cutoff, message):
    with pytest.raises(RDError, match=message):
        build("y ~ size", schools, cutoff=cutoff)

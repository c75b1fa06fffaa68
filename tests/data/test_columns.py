"""Column types, containers and indexes that must all give the same sample."""

import datetime
import re
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from rdcont.errors import DataError, OptionError, RDError

DTYPES = ["Int64", "Float64", "Float32", "float32", "uint8", "UInt8", "int8", "object", "str"]
DTYPES += ["double[pyarrow]", "int32[pyarrow]", "string", "category", "Sparse[float]"]


@pytest.mark.parametrize("dtype", DTYPES)
def test_numbers_of_any_type(dtype, frame, build, assert_same):
    clean = frame.assign(r=frame.r + 20)
    data = clean.astype(dict.fromkeys("ytrx", "int64")).astype(dict.fromkeys("ytrx", dtype))
    for formula in ("y ~ t | r", "I(y - t * 9) ~ log(t) | r | I(x**5) + I(-x)"):
        options = {"cutoff": 20, "weights": "x", "subset": "y > 5"}
        if dtype == "category":  # pandas cannot compare unordered categories
            options.pop("subset")
        assert_same(build(formula, data, **options), build(formula, clean, **options))


@pytest.mark.parametrize("dtype", ["Int64", "Float64", "double[pyarrow]", "object"])
def test_missing_values_of_any_type(dtype, frame, build, assert_same):
    clean = frame.assign(y=frame.y.mask(frame.index == 3), x=frame.x.mask(frame.index == 5))
    data = clean.astype({"y": dtype, "x": dtype})
    formula, subset = "log(y) ~ t | r | x", "x != 7"
    assert_same(build(formula, data, subset=subset), build(formula, clean, subset=subset))


@pytest.mark.parametrize("dtype", ["bool", "boolean", "object"])
def test_booleans_add_as_numbers_and_combine_as_truths(dtype, frame, build):
    a, b = frame.x > 9, frame.y > 30
    data = frame.assign(a=a.astype(dtype), b=b.astype(dtype))
    if dtype != "bool":
        data.loc[0, ["a", "b"]] = None
    sample = build("I(a + b) ~ I(a & ~b) | r", data)
    np.testing.assert_array_equal(sample.outcome, (1 * a + b)[sample.rows])
    np.testing.assert_array_equal(sample.treatment, (a & ~b)[sample.rows])
    assert sample.nobs == (40 if dtype == "bool" else 39)


def test_codes_inside_c_stay_text(frame, build):
    sample = build("y ~ t | r | C(code, Sum)", frame.assign(code=["01", "1"] * 20))
    assert sample.names.covariates == ("code[1]",)


def test_objects_that_hold_numbers(frame, build):
    values = [Decimal("1.5"), "2.5", " 3 ", None, ".", pd.NA, True, *frame.y[7:]]
    sample = build("y ~ t | r", frame.assign(y=pd.Series(values, dtype=object)))
    np.testing.assert_array_equal(sample.outcome[:4], [1.5, 2.5, 3, 1])
    assert sample.nobs == 37


@pytest.mark.parametrize("formula", ["x ~ t | r", "y ~ t | x", "y ~ t | r | x"])
def test_stray_text_among_numbers_is_named(formula, frame, build):
    with pytest.raises(DataError, match="'x' must be numeric, but it holds 'refused'"):
        build(formula, frame.assign(x=["refused", *frame.x[1:]]))


def containers():
    def polars(frame):
        return pytest.importorskip("polars").from_pandas(frame)

    return {
        "dict of lists": lambda frame: frame.to_dict("list"),
        "dict of series": lambda frame: frame.to_dict("series"),
        "records": lambda frame: frame.to_dict("records"),
        "structured": lambda frame: frame.to_records(index=False),
        "polars": polars,
        "lazy polars": lambda frame: polars(frame).lazy(),
        "arrow": lambda frame: pytest.importorskip("pyarrow").Table.from_pandas(frame),
        "duplicate index": lambda frame: frame.set_axis([7, 3] * 20),
        "unsorted index": lambda frame: frame.set_axis(frame.index[::-1]),
        "levels as columns": lambda frame: frame.set_index(["region", "r"]),
    }


@pytest.mark.parametrize("kind", containers())
def test_any_container(kind, frame, build, assert_same):
    frame.loc[2, "y"] = np.nan
    formula = "y ~ I(t + x) | r | z + region"
    options = {"cluster": "region", "subset": "x > 2 and region != 'none'", "weights": "t"}
    data = containers()[kind](frame)
    assert_same(build(formula, data, **options), build(formula, frame, **options))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("banks.csv", "rdcont.read_data('banks.csv')"),
        (np.ones((9, 3)), "named columns"),
        ({"y": [1, 2], "t": [1, 2], "r": [1]}, "has 2 values, but the data have 1"),
        (pd.DataFrame([[1, 2, 3, 4]], columns=list("ytrr")), "2 columns named 'r'"),
        (pd.DataFrame(columns=list("ytr")), "no rows"),
    ],
)
def test_unusable_containers(data, message, build):
    with pytest.raises(DataError, match=re.escape(message)):
        build("y ~ t | r", data)


def test_the_sample_shares_no_memory_and_the_data_are_unchanged(frame, build):
    data = {name: frame[name].to_numpy().copy() for name in "ytrxz"}
    sample = build("y ~ t | r | z", data, weights="x")
    arrays = [sample.outcome, sample.treatment, sample.running, sample.covariates, sample.weights]
    assert not any(np.shares_memory(a, b) for a in arrays for b in data.values())
    assert all(np.array_equal(data[name], frame[name]) for name in data)


def test_shuffled_series_are_aligned(frame, build, assert_same):
    other = frame.sample(frac=1, random_state=1)
    scope = {"w": other.z, "other": other}
    options = {"cluster": other.region, "weights": other.x, "subset": other.y > 9}
    sample = build("y ~ I(t + w) | r | I(x * other.z) + w", frame, scope, **options)
    expected = build(
        "y ~ I(t + w) | r | I(x * other.z) + w",
        frame.assign(w=frame.z),
        {"other": frame},
        cluster="region",
        weights="x",
        subset="y > 9",
    )
    assert_same(sample, expected)


def test_series_without_data_are_aligned_with_each_other(frame, build):
    scope = {"y": frame.y[::-1], "t": frame.t.to_numpy(), "r": frame.r}
    np.testing.assert_array_equal(build("I(y + t) ~ t | r", None, scope).outcome, frame.y + frame.t)


@pytest.mark.parametrize("option", ["cluster", "weights", "subset"])
def test_series_that_cannot_be_aligned_are_refused(option, frame, build):
    with pytest.raises(OptionError, match=f"index of {option} does not match"):
        build("y ~ t | r", frame, **{option: frame.d.set_axis(frame.index + 1)})
    with pytest.raises(OptionError, match="does not match"):
        build("y ~ t | r", frame.set_axis([*range(20)] * 2), **{option: frame.d})
    with pytest.raises(OptionError, match="has 40 values, but the data have 39 rows"):
        build("y ~ t | r", frame[1:].reset_index(), **{option: frame.d})


@pytest.mark.parametrize(
    ("untreated", "treated"),
    [
        (1, 2),
        (-1, 0.5),
        ("no", "yes"),
        ("N", "Y"),
        ("False", "True"),
        ("control", "Aid"),
        ("untreated", "treated"),
        ("not retired", "retired"),
        ("ineligible", "eligible"),
    ],
)
def test_two_values_become_zero_and_one(untreated, treated, frame, build):
    sample = build("y ~ t | r", frame.assign(t=[untreated, treated] * 20))
    np.testing.assert_array_equal(sample.treatment, frame.d)
    assert sample.binary_treatment
    assert sample.notes == (
        f"In 't', {treated!r} counts as treated and {untreated!r} as untreated.",
    )


@pytest.mark.parametrize("dtype", ["bool", "boolean", "bool[pyarrow]", "uint8", "object"])
def test_zero_and_one_need_no_note(dtype, frame, build):
    sample = build("y ~ t | r", frame.assign(t=frame.d.astype(bool).astype(dtype)))
    np.testing.assert_array_equal(sample.treatment, frame.d)
    assert (sample.binary_treatment, sample.notes) == (True, ())


def test_the_higher_ordered_category_is_treated(frame, build):
    dose = pd.Categorical(["low", "high"] * 20, categories=["low", "high"], ordered=True)
    np.testing.assert_array_equal(build("y ~ t | r", frame.assign(t=dose)).treatment, frame.d)


@pytest.mark.parametrize("levels", [["f", "m"] * 20, ["a", "b", "c", "d"] * 10])
def test_text_that_does_not_say_who_is_treated_is_refused(levels, frame, build):
    with pytest.raises(DataError, match=r"which value counts as 1, as in I\(t == '[md]'\)"):
        build("y ~ t | r", frame.assign(t=levels))


def test_a_text_outcome_is_coded_with_a_note(frame, build):
    sample = build("y ~ t | r", frame.assign(y=["no", "Yes", "no", "yes"] * 10))
    np.testing.assert_array_equal(sample.outcome, frame.d)
    assert sample.notes == ("In 'y', 'Yes' or 'yes' counts as 1 and 'no' as 0.",)


def test_a_treatment_may_be_mostly_zero_and_constant_on_one_side(frame, build):
    sample = build("y ~ t | r", frame.assign(t=frame.t.where(frame.r > 15, 0)))
    assert not sample.binary_treatment
    assert not sample.treatment[:36].any()


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float[pyarrow]"])
@pytest.mark.parametrize("cutoff", [0.1, 0.7])
def test_single_precision_equals_the_cutoff(dtype, cutoff, frame, build):
    data = frame.assign(r=(frame.r / 100 + cutoff).astype(dtype))
    assert build("y ~ t | r", data, cutoff=cutoff).running[20] == 0
    assert build(f"y ~ t | I(r - {cutoff})", data).running[20] == 0
    assert build("y ~ t | r", data, cutoff=cutoff, subset=f"r != {cutoff}").nobs == 39


DAYS = pd.Series(pd.date_range("2020-03-10", periods=40))  # spans the start of summer time
DATES = {
    "naive": DAYS,
    "seconds": DAYS.dt.as_unit("s"),
    "zoned": DAYS.dt.tz_localize("Europe/Berlin"),
    "objects": DAYS.dt.date,
    "text": DAYS.astype(str),
    "periods": DAYS.dt.to_period("D"),
    "arrow": DAYS.astype("date32[pyarrow]"),
    "categories": DAYS.astype("category"),
}


@pytest.mark.parametrize("kind", DATES)
@pytest.mark.parametrize(
    "cutoff", ["2020-03-30", datetime.date(2020, 3, 30), np.datetime64("2020-03-30")]
)
def test_dates_count_in_days(kind, cutoff, frame, build):
    sample = build("y ~ t | r", frame.assign(r=DATES[kind].mask(frame.index == 0)), cutoff=cutoff)
    np.testing.assert_array_equal(sample.running, frame.r[1:])
    assert sample.cutoff.date() == datetime.date(2020, 3, 30)


def test_a_cutoff_in_another_time_zone_is_converted(frame, build):
    sample = build("y ~ r", frame.assign(r=DATES["zoned"]), cutoff="2020-03-29 22:00Z")
    np.testing.assert_array_equal(sample.running, frame.r)


@pytest.mark.parametrize(
    ("running", "cutoff", "message"),
    [
        (DAYS, 0, "cutoff must be a date"),
        (DAYS, "01/04/2020", "cutoff must be a date"),
        (DAYS, "2020-03-30 00:00Z", "'r' has none"),
        (DAYS, "2021-01-01", r"outside 'r' \(2020-03-10 to 2020-04-18\)"),
        (DAYS.dt.strftime("%d/%m/%Y"), "2020-03-30", "date_format"),
        (np.arange(40), "2020-03-30", "one finite number"),
        (np.arange(40), np.nan, "one finite number"),
        (np.arange(40), [1, "two"], "one finite number"),
    ],
)
def test_cutoffs_of_the_wrong_kind(running, cutoff, message, frame, build):
    with pytest.raises(RDError, match=message):
        build("y ~ t | r", frame.assign(r=running), cutoff=cutoff)

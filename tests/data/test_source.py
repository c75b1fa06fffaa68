import gc
import pickle
import weakref

import numpy as np
import pandas as pd
import pytest

from rdcont import rd
from rdcont.data.build import build_samples, read_variables
from rdcont.data.convert import Column, as_subgroups
from rdcont.data.source import Source, capture_scope
from rdcont.errors import DataError, FormulaError, OptionError

ROWS = np.array([0, 1, 2, 3])


def public_function(eval_env=0):
    return capture_scope(eval_env, 1)


def test_eval_env_counts_frames_from_the_caller():
    def inner(eval_env):
        level = "inner"  # noqa: F841
        return public_function(eval_env)

    level = "outer"
    assert inner(0)["level"] == "inner"
    assert inner(1)["level"] == level
    assert inner(0)["ROWS"] is ROWS


def test_eval_env_may_be_a_mapping_or_from_patsy():
    from patsy import EvalEnvironment

    assert public_function({"a": 1})["a"] == 1
    assert public_function(EvalEnvironment([{"a": 2}]))["a"] == 2


@pytest.mark.parametrize("eval_env", [-1, 10**6, "caller"])
def test_a_bad_eval_env_is_refused(eval_env):
    with pytest.raises(OptionError, match="eval_env"):
        public_function(eval_env)


def test_a_scope_keeps_neither_earlier_models_nor_unrelated_tables_alive():
    def study():
        earlier, table, age = Source(None), pd.DataFrame(), np.arange(3)  # noqa: F841
        return public_function(), weakref.ref(earlier), weakref.ref(table)

    scope, earlier, table = study()
    gc.collect()
    assert (earlier(), table()) == (None, None)
    assert len(scope["age"]) == 3


def test_names_and_functions_come_from_the_scope(frame, build):
    scope = {"y": list(frame.y), "r": frame.r.to_numpy(), "double": lambda v: 2 * v, "k": 3}
    sample = build("I(double(y) + k) ~ r", None, scope)
    np.testing.assert_array_equal(sample.outcome, 2 * frame.y + 3)


def test_a_series_in_scope_may_be_a_lookup_table(frame, build):
    means = frame.groupby("region").y.mean()
    sample = build("I(y - region.map(means)) ~ r", frame, {"means": means})
    np.testing.assert_allclose(sample.outcome, frame.y - frame.region.map(means))


@pytest.mark.filterwarnings("ignore:The inplace keyword")
def test_later_changes_to_the_frame_do_not_misalign_it(frame):
    source, expected = Source(frame), frame.z[:4].to_numpy().copy()
    frame.sort_values("y", inplace=True)
    frame.drop(index=[0, 1], columns="z", inplace=True)
    np.testing.assert_array_equal(read_variables(source, "z", ROWS)["z"], expected)


CONTAINERS = {
    "arrays": dict,
    "series": lambda columns: {k: pd.Series(v) for k, v in columns.items()},
    "frame": pd.DataFrame,
    "records": lambda columns: pd.DataFrame(columns).to_records(index=False),
    "polars": lambda columns: pytest.importorskip("polars").DataFrame(columns),
    "arrow": lambda columns: pytest.importorskip("pyarrow").table(columns),
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_editing_the_data_after_the_fit_changes_no_check(kind, frame):
    columns = {name: frame[name].to_numpy(copy=True) for name in "yrz"}
    data = CONTAINERS[kind](columns)
    results = rd("y ~ r", data, estimand="mean").fit(bandwidth=20)
    before = str(results.balance("z"))
    columns["z"][20:] += 9
    if kind == "frame":
        data.loc[20:, "z"] += 9
    elif kind in ("series", "records"):
        data["z"][20:] = 9
    assert str(results.balance("z")) == before


def test_a_check_sees_the_models_arrays_as_they_were_unless_the_name_is_reused(frame):
    y, r, z = (frame[name].to_numpy(copy=True) for name in "yrz")  # noqa: RUF059
    results = rd("y ~ 1 | r | z", estimand="mean").fit(bandwidth=20)
    before = str(results.balance("z"))
    z[20:] += 9
    assert str(results.balance("z")) == before
    z = z.copy()
    assert str(results.balance("z")) != before


def test_pickling_keeps_the_data_and_drops_the_scope(frame):
    copy = pickle.loads(pickle.dumps(Source(frame, {"f": lambda v: v})))
    np.testing.assert_array_equal(read_variables(copy, "z", ROWS)["z"], frame.z[:4])
    source = Source(None, dict(frame.items()))
    build_samples("y ~ t | r", source)
    with pytest.raises(OptionError, match="no data were given"):
        read_variables(pickle.loads(pickle.dumps(source)), "z", ROWS)


def test_variables_keep_every_row_and_level(frame):
    frame = frame.assign(one=1, aid=["none", "grant"] * 20).set_axis(frame.index + 100)
    frame.loc[103, ["x", "region"]] = np.nan
    table = read_variables(Source(frame), "log(x) + C(region) + aid + one", ROWS)
    expected = {
        "log(x)": np.log(frame.x[:4].to_numpy()),
        "region[north]": [1, 0, 0, np.nan],
        "region[south]": [0, 1, 0, np.nan],
        "region[west]": [0, 0, 1, np.nan],
        "aid[grant]": [0, 1, 0, 1],
        "one": 1,
    }
    pd.testing.assert_frame_equal(table, pd.DataFrame(expected, dtype=float))


def test_variables_from_names_frames_and_series(frame):
    source, expected = Source(frame), frame[["x", "z"]][:4]
    for spec in (["x", "z"], frame[["x", "z"]][::-1], [frame.x, frame.z]):
        pd.testing.assert_frame_equal(read_variables(source, spec, ROWS), expected)
    pd.testing.assert_frame_equal(read_variables(source, frame.x, ROWS), expected[["x"]])


def test_the_later_scope_comes_first(frame):
    source = Source(frame, {"w": frame.x, "v": frame.y})
    table = read_variables(source, "w + v", ROWS, scope={"w": frame.z})
    np.testing.assert_array_equal(table, frame[["z", "y"]][:4])


@pytest.mark.parametrize(
    ("spec", "error", "message"),
    [
        (["log(x)"], OptionError, "not a column"),
        ([], FormulaError, "No variable"),
        ("log(d)", DataError, "infinite in 2 rows"),
    ],
)
def test_unusable_variables(spec, error, message, frame):
    with pytest.raises(error, match=message):
        read_variables(Source(frame), spec, ROWS)


def test_subgroups_are_read_on_the_rows_used(frame):
    frame.loc[1, "region"] = None
    namespace = Source(frame)
    codes, labels, _ = as_subgroups(namespace.column("region", "group"), np.array([1, 2]))
    assert (codes.tolist(), labels) == ([-1, 0], ["west"])
    column = namespace.column(np.arange(40), "group")
    assert (column.name, as_subgroups(column, np.array([5, 9]))[1]) == ("group", [5, 9])


DAYS = list(pd.to_datetime(["2020-01-02", "2020-01-01"]))


@pytest.mark.parametrize(
    ("values", "codes", "labels"),
    [
        ([" west", "north", "west", None, " ", "."], [1, 0, 1, -1, -1, -1], ["north", "west"]),
        (["Bogota\u0301", "Bogot\xe1", "Cali "], [0, 0, 1], ["Bogot\xe1", "Cali "]),
        (pd.Categorical(["b", "a", "b "], ["c", "b ", "b", "a"]), [0, 1, 0], ["b", "a"]),
        ([10.0, np.nan, 9.0], [1, -1, 0], [9, 10]),
        ([1, "1", "a"], [0, 0, 1], [1, "a"]),
        ([*DAYS, ""], [1, 0, -1], DAYS[::-1]),
        ([("b", 1), ("a", 2)], [1, 0], [("a", 2), ("b", 1)]),
        ([[2], [1]], [1, 0], ["[1]", "[2]"]),
        ([None, ""], [-1, -1], []),
    ],
)
def test_subgroups_are_a_factors_levels_under_their_raw_labels(values, codes, labels):
    found = as_subgroups(Column("g", pd.Series(values)), np.arange(len(values)))
    assert (found[0].tolist(), found[1]) == (codes, labels)

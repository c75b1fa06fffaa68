"""Files of Stata, SPSS, SAS and R."""

import datetime
import pickle
import sys

import numpy as np
import pandas as pd
import pytest

from rdcont import DataError, OptionError, RDWarning, rd, read_data
from rdcont.data.build import build_samples, take
from rdcont.data.convert import value_labels
from rdcont.data.source import Source
from tests.io.r_files import R_NA, r_class, r_file, r_frame, r_object, r_pairs, r_sequence

pytestmark = pytest.mark.filterwarnings("error")

YES_NO = {1: "Yes", 2: "No"}


@pytest.fixture
def study():
    """An effect of exactly 2, with a treatment coded 1 for yes and 2 for no."""
    rng = np.random.default_rng(0)
    r = np.linspace(-1, 1, 200)
    treated = rng.random(200) < 0.1 + 0.8 * (r >= 0)
    y = r + 2 * treated + rng.normal(0, 1e-4, 200)
    return pd.DataFrame({"y": y, "t": 2 - treated.astype(int), "r": r})


def fit(data, formula="y ~ t | r"):
    return rd(formula, data, estimand="mean").fit(bandwidth=1)


def stata(frame, folder, **options):
    frame.to_stata(folder / "data.dta", write_index=False, **options)
    return folder / "data.dta"


def test_labels_decide_who_is_treated(study, tmp_path):
    data = read_data(stata(study, tmp_path, value_labels={"t": YES_NO}))
    assert set(data.t) == {1, 2}
    for frame in (data, data[data.r > -0.9].reset_index(drop=True), data.sort_values("y")):
        results = fit(frame)
        assert results.params.iloc[0] == pytest.approx(2, abs=0.01)
        assert "In 't', 1 ('Yes') counts as treated and 2 ('No') as untreated." in results.notes


@pytest.mark.parametrize(
    ("labels", "effect"),
    [
        ({1: "1. Treatment group", 2: "2. Control group"}, 2),
        ({1: "Enrolled", 2: "Not enrolled", 9: "Refused"}, 2),
        ({1: "No", 2: "Yes"}, -2),
        (YES_NO | {code: f"Reason {code}" for code in range(80, 100)}, 2),
    ],
)
def test_the_words_of_labels(labels, effect, study, tmp_path):
    data = read_data(stata(study, tmp_path, value_labels={"t": labels}))
    assert fit(data).params.iloc[0] == pytest.approx(effect, abs=0.01)


def test_labels_are_not_applied_to_recoded_values(study, tmp_path):
    data = read_data(stata(study, tmp_path, value_labels={"t": YES_NO}))
    with pytest.warns(RDWarning, match="no label says which is yes"):
        fits = [fit(data.assign(t=3 - data.t)), fit(data, "y ~ I(3 - t) | r")]
    for results in (*fits, fit(data.assign(t=2 - data.t))):
        assert results.params.iloc[0] == pytest.approx(2, abs=0.01)


def test_codes_that_no_label_explains_are_a_warning(study, tmp_path):
    data = read_data(stata(study, tmp_path, value_labels={"t": YES_NO}))
    for frame in (
        data.merge(study[["r"]]),
        pd.concat([data, study]),
        pd.get_dummies(data.assign(group="a")),
        read_data(stata(study, tmp_path, value_labels={"t": {1: "Plan A", 2: "Plan B"}})),
    ):
        with pytest.warns(RDWarning, match=r"treatment 't' is coded 1.*I\(t == 1\)"):
            fit(frame)
        assert fit(frame, "y ~ I(t == 1) | r").params.iloc[0] == pytest.approx(2, abs=0.01)
    with pytest.warns(RDWarning, match="outcome 't' is coded 1 and 2"):
        fit(study, "t ~ r")
    assert fit(study.assign(t=1000 / study.t)).params.iloc[0] == pytest.approx(2, abs=0.01)


def test_a_labelled_outcome_counts_yes_as_one(study, tmp_path):
    data = read_data(stata(study, tmp_path, value_labels={"t": YES_NO}))
    assert fit(data, "t ~ r").params.iloc[0] == pytest.approx(
        fit(study, "I(t == 1) ~ r").params.iloc[0]
    )


def test_labels_survive_stacking_files_and_pickling(study, tmp_path):
    waves = [read_data(stata(study[k::2], tmp_path, value_labels={"t": YES_NO})) for k in (0, 1)]
    pickled = pickle.dumps(pd.concat(waves, ignore_index=True))
    for data in (pd.concat(waves), pickle.loads(pickled)):
        assert fit(data).params.iloc[0] == pytest.approx(2, abs=0.01)
    assert b"_Labels" not in pickled


def test_labels_survive_parquet(study, tmp_path):
    pytest.importorskip("pyarrow")
    read_data(stata(study, tmp_path, value_labels={"t": YES_NO})).to_parquet(tmp_path / "data")
    assert fit(read_data(tmp_path / "data")).params.iloc[0] == pytest.approx(2, abs=0.01)


def test_a_missing_code_is_found_in_single_precision(tmp_path):
    single = np.array([-99.9, 99_999_999, -99.8], dtype=np.float32)
    frame = pd.DataFrame({"single": single, "widened": single.astype(float)})
    data = read_data(stata(frame, tmp_path), na_values=["-99.9", "99999999"])
    assert data.isna().to_numpy().T.tolist() == [[True, True, False], [True, False, False]]


@pytest.mark.parametrize("writer", ["write_sav", "write_por", "write_xport"])
def test_spss_and_sas(writer, study, tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    study = study.assign(day=np.full(200, "2020-02-01", "M8[ns]"), y=study.y.mask(study.index == 0))
    path = tmp_path / ("data.por" if writer == "write_por" else "data")
    getattr(pyreadstat, writer)(study, str(path))
    data = read_data(path).rename(columns=str.lower)
    pd.testing.assert_frame_equal(data.astype({"day": "M8[ns]"}), study, check_dtype=False)


def test_spss_labels_and_declared_missing_codes(study, tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    study.loc[:4, "t"] = 9
    options = {"variable_value_labels": {"t": YES_NO}, "missing_ranges": {"t": [9]}}
    pyreadstat.write_sav(study, str(tmp_path / "data.zsav"), compress=True, **options)
    results = fit(read_data(tmp_path / "data.zsav"))
    assert (results.nobs, results.params.iloc[0]) == (195, pytest.approx(2, abs=0.01))


def test_the_types_of_r(tmp_path):
    long = np.array([2**60 + 1, -(2**63)]).view(np.float64).tolist()
    table = r_frame(
        2,
        count=r_object([7, R_NA]),
        town=r_object(["Zürich", "Troy"]),
        size=r_class([2, R_NA], "ordered", "factor", levels=["small", "large"]),
        day=r_class([18293.0, np.nan], "Date"),
        time=r_class([0.0, 60.0], "POSIXct", "POSIXt", tzone=["Europe/Paris"]),
        wait=r_class([1.0, 2.0], "difftime", units=["weeks"]),
        id=r_class(long, "integer64"),
        scaled=r_object([-1.0, 1.0], dim=[2, 1]),
        named=r_object({"a": 0.5, "b": 1.5}),
    )
    data = read_data(r_file(tmp_path / "data.rds", table))
    paris, week = pd.Timestamp("1970-01-01 01:00", tz="Europe/Paris"), pd.Timedelta(days=7)
    first = [7, "Zürich", "large", pd.Timestamp("2020-02-01"), paris, week, 2**60 + 1, -1, 0.5]
    assert data.iloc[0].tolist() == first
    assert list(data.columns[data.iloc[1].isna()]) == ["count", "size", "day", "id"]
    assert data["size"].cat.ordered


def test_a_workspace_of_r_with_labels_from_haven(study, tmp_path):
    labels = r_object({"Yes": 1.0, "No": 2.0})
    treatment = r_class((study.t * 1.0).tolist(), "haven_labelled", "double", labels=labels)
    table = r_frame(200, y=r_object(study.y.tolist()), t=treatment, r=r_object(study.r.tolist()))
    objects = {"seed": r_object([1]), "study": table}
    path = r_file(tmp_path / "data.RData", r_pairs(objects), b"RDX2\n")
    # The releases of rdata for Python 3.10 drop the names of a vector, and with them the labels.
    formula = "y ~ t | r" if sys.version_info >= (3, 11) else "y ~ I(t == 1) | r"
    assert fit(read_data(path), formula).params.iloc[0] == pytest.approx(2, abs=0.01)
    r_file(path, r_pairs(objects | {"other": r_frame(1, a=r_object([1]))}), b"RDX2\n")
    assert read_data(path, sheet="other").a.tolist() == [1]
    with pytest.raises(DataError, match=r"\['study', 'other'\].*option sheet"):
        read_data(path)
    with pytest.raises(DataError, match="no data frame"):
        read_data(r_file(path, r_object([1.0])))


def test_columns_of_r_align_by_position(tmp_path):
    table = r_frame(
        3,
        series=r_class([5.0, 6.0, 7.0], "ts", tsp=[1.0, 3.0, 1.0]),
        monthly=r_class([5.0, 6.0, 7.0], "ts", tsp=[2000.0, 2000 + 2 / 12, 12.0]),
        inner=r_frame(3, a=r_object([5.0, 6.0, 7.0])),
        listed=r_object({key: r_object([1.0]) for key in "abc"}),
        record=r_object({"a": r_object([1.0, 2.0, 3.0])}),
    )
    with pytest.warns(RDWarning, match="Left out 'record'"):
        data = read_data(r_file(tmp_path / "data.rds", table))
    assert list(data) == ["series", "monthly", "inner.a", "listed"]
    assert data.iloc[:, :3].to_numpy().T.tolist() == [[5, 6, 7]] * 3


def test_repeated_names_of_r_are_kept_and_not_chosen_among(study, tmp_path):
    columns = [r_object(study[name].tolist()) for name in "ytrr"]
    table = r_class(columns, "data.frame", names=list("ytry"), **{"row.names": [R_NA, -200]})
    data = read_data(r_file(tmp_path / "data.rds", table))
    assert list(data) == list("ytry")
    with pytest.raises(DataError, match="2 columns named 'y'"):
        fit(data)


def test_the_clock_times_of_r(tmp_path):
    fields = {"sec": [1.5, np.nan], "min": [2], "hour": [3], "mday": [29, R_NA], "mon": [1, R_NA]}
    fields = {name: r_object(values) for name, values in (fields | {"year": [120, R_NA]}).items()}
    table = r_frame(2, when=r_class(fields, "POSIXlt", "POSIXt"))
    data = read_data(r_file(tmp_path / "data.rds", table))
    assert data.when.tolist() == [pd.Timestamp("2020-02-29 03:02:01.5"), pd.NaT]


def test_times_of_r_without_a_zone(tmp_path):
    def saved(*seconds):
        times = r_class(list(seconds), "POSIXct", "POSIXt", tzone=[""])
        return r_file(tmp_path / "data.rds", r_frame(2, day=times))

    assert read_data(saved(0.0, 86_400.0)).day[1] == pd.Timestamp("1970-01-02")
    path = saved(-3600.0, 82_800.0)
    with pytest.warns(RDWarning, match="does not store the time zone of 'day'.*option timezone"):
        read_data(path)
    assert str(read_data(path, timezone="Europe/Berlin").day[1]) == "1970-01-02 00:00:00+01:00"
    with pytest.raises(OptionError, match="timezone='Berlin' is unknown"):
        read_data(path, timezone="Berlin")


def test_the_public_files(public_data):
    pytest.importorskip("rdata")
    files = public_data / "files"
    for name in ("time_series_column.rds", "frame_and_function.RData", "posixlt_column.rds"):
        data = read_data(files / name)
        assert len(data) == 400
        assert fit(data, "y ~ I(t == 1) | r").params.iloc[0] == pytest.approx(2, abs=0.3)
    assert data.x.dtype.kind == "M"
    assert fit(read_data(files / "thirteen_labels.dta")).params.iloc[0] == pytest.approx(2, abs=0.3)
    assert read_data(files / "cp1251.dta", encoding="cp1251").g[0] == "Москва"
    assert list(read_data(files / "two_columns_named_y.rds")).count("y") == 2
    assert read_data(files / "falling_years.rds").year.tolist() == [*range(2020, 2014, -1)]
    assert read_data(files / "durations.sav").dur[1] == pd.Timedelta(hours=25)
    for name, cause in (("two_datasets.xpt", "2 data sets"), ("frame_and_model.RData", "saveRDS")):
        with pytest.raises(DataError, match=cause):
            read_data(files / name)
    days = read_data(files / "local_midnights.rds", timezone="Europe/Berlin")
    results = rd("y ~ day", days, cutoff="2020-01-01", estimand="mean").fit(bandwidth=20)
    assert results.params.iloc[0] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("writer", ["write_dta", "write_sav", "write_xport"])
@pytest.mark.parametrize(
    ("encoding", "town"),
    [("cp1251", "Москва"), ("latin-1", "Zürich"), ("mac_roman", "Zürich"), ("euc_kr", "서울시")],
)
def test_the_encoding_is_obeyed(writer, encoding, town, tmp_path):
    path = tmp_path / "data"
    frame = pd.DataFrame({"town": ["QQQQQQ"], "t": [1]})
    labels = {} if writer == "write_xport" else {"variable_value_labels": {"t": {1: "QQQQQQ"}}}
    getattr(pytest.importorskip("pyreadstat"), writer)(frame, str(path), **labels)
    path.write_bytes(path.read_bytes().replace(b"QQQQQQ", town.encode(encoding)))
    data = read_data(path, encoding=encoding)
    assert data.town[0] == town
    assert value_labels("t", data.copy().t) == ({1: town} if labels else {})
    with pytest.raises(DataError, match="not utf-8"):
        read_data(path, encoding="utf-8")


def test_a_portable_file_that_would_lose_letters_is_refused(tmp_path):
    path = tmp_path / "data.por"
    frame = pd.DataFrame({"TOWN": ["qqqqqq", "Bern"], "X": [1.5, 2]})
    pytest.importorskip("pyreadstat").write_por(frame, str(path))
    assert read_data(path, encoding="cp1252").TOWN[1] == "Bern"
    path.write_bytes(path.read_bytes().replace(b"qqqqqq", "Zürich".encode("latin-1")))
    with pytest.raises(DataError, match=r"'TOWN' could become equal.*\.sav"):
        read_data(path)


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_of_two_data_sets_is_refused(version, study, tmp_path):
    path = tmp_path / "data.xpt"
    pytest.importorskip("pyreadstat").write_xport(study, str(path), file_format_version=version)
    path.write_bytes(path.read_bytes() + path.read_bytes()[240:])
    with pytest.raises(DataError, match="holds 2 data sets"):
        read_data(path)


@pytest.mark.parametrize(
    ("suffix", "layout"),
    [
        ("sav", "TIME8"),
        ("sav", "TIME11.2"),
        ("sav", "DTIME11"),
        ("xport", "TIME8."),
        ("xport", "HHMM."),
    ],
)
def test_a_duration_keeps_its_days(suffix, layout, tmp_path):
    write = getattr(pytest.importorskip("pyreadstat"), f"write_{suffix}")
    hours = pd.Series([1, 25, -2, np.nan])
    frame = pd.DataFrame({"y": 1.0, "wait": 3600 * hours})
    write(frame, str(tmp_path / "data"), variable_format={"wait": layout})
    wait = read_data(tmp_path / "data").wait
    seconds = wait.dt.total_seconds() if wait.dtype.kind == "m" else wait
    np.testing.assert_array_equal(seconds, frame.wait)


def test_a_falling_sequence_of_r(tmp_path):
    years = r_sequence(6, 2020, -1)
    data = read_data(r_file(tmp_path / "data.rds", r_frame(6, year=years, n=r_sequence(6, 1, 1))))
    assert data.to_dict("list") == {"year": [*range(2020, 2014, -1)], "n": [*range(1, 7)]}


def test_missing_codes_among_the_dates_of_stata(tmp_path):
    days = pd.to_datetime(["1900-01-01", "2020-01-01"])
    frame = pd.DataFrame({"day": days, "time": days, "year": days})
    path = stata(frame, tmp_path, convert_dates={"day": "td", "time": "tc", "year": "ty"})
    assert read_data(path, na_values="01jan1900").isna().to_numpy().tolist() == [
        [True] * 3,
        [False] * 3,
    ]
    assert read_data(path, na_values=1900).year.isna().tolist() == [True, False]


@pytest.mark.parametrize("kind", ["dta", "sav", "xport", "rds"])
def test_the_labels_of_variables_reach_the_sample(kind, study, tmp_path):
    path, labels = tmp_path / "data", {"y": "Log assets", "r": "Population"}
    if kind == "rds":
        columns = {k: r_object(study[k].tolist(), label=[v]) for k, v in labels.items()}
        r_file(path, r_frame(200, **columns))
    else:
        getattr(pytest.importorskip("pyreadstat"), f"write_{kind}")(
            study, str(path), column_labels=labels
        )
    data = read_data(path)
    (sample,) = build_samples("y ~ r", Source(data[data.r > -0.9].assign(z=1)))
    assert sample.names.labels == take(sample, sample.running < 0.9).names.labels == labels
    assert build_samples("y ~ r", Source(study))[0].names.labels == {}


@pytest.mark.parametrize("suffix", ["dta", "sav", "por", "xport", "rds"])
def test_a_date_that_stands_for_never(suffix, tmp_path):
    path, days = tmp_path / f"data.{suffix}", [datetime.date(2020, 2, 1), datetime.date.max, None]
    if suffix == "rds":
        r_file(path, r_frame(3, DAY=r_class([18293.0, 2932896.0, np.inf], "Date")))
    else:
        write = getattr(pytest.importorskip("pyreadstat"), f"write_{suffix}")
        write(pd.DataFrame({"DAY": days, "Y": 1.0}), str(path))
    assert read_data(path).DAY.dt.date.tolist() == [*days[:2], pd.NaT]


@pytest.mark.parametrize(
    ("name", "library", "extra"),
    [("a.sav", "pyreadstat", "spss"), ("a.sas7bdat", "pyreadstat", "sas"), ("a.rds", "rdata", "r")],
)
def test_a_missing_library_names_its_extra(name, library, extra, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, library, None)
    (tmp_path / name).write_bytes(b"data")
    with pytest.raises(DataError, match=rf"pip install 'rdcont\[{extra}\]'"):
        read_data(tmp_path / name)

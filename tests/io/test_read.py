import bz2
import csv
import datetime
import gzip
import io
import re
import tarfile
import warnings
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rdcont.data.build import build_samples
from rdcont.data.source import Source
from rdcont.errors import DataError, OptionError, RDError, RDWarning
from rdcont.io.read import read_data

pytestmark = pytest.mark.filterwarnings("error")

TOWNS = pd.DataFrame(
    {
        "town": ["Zürich", "Troy, NY", "São Tomé"],
        "people": [2875, 1250000, 980],
        "assets": [1010.25, np.nan, -0.125],
    }
)
PLAIN = 'town,people,assets\nZürich,2875,1010.25\n"Troy, NY",1250000,\nSão Tomé,980,-0.125\n'
EUROPEAN = "town;people;assets\nZürich;2.875;1.010,25\nTroy, NY;1.250.000;\nSão Tomé;980;-0,125\n"
TABS = "town\tpeople\tassets\nZürich\t2875\t1010.25\nTroy, NY\t1250000\t.\nSão Tomé\t980\t-.125\n"


@pytest.fixture
def read(tmp_path):
    def read_content(content, name="data.csv", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_data(path, **options)

    return read_content


def tarred(text, mode="w"):
    stream = io.BytesIO()
    with tarfile.open(fileobj=stream, mode=mode) as archive:
        for name, content in (("./data/._towns.csv", b"\0"), ("./data/towns.csv", text.encode())):
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return stream.getvalue()


def zipped(text, *others):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("towns.csv", text)
        for name in others:
            archive.writestr(name, "a,b")
    return stream.getvalue()


SPELLINGS = {
    "plain": PLAIN,
    "european": EUROPEAN,
    "tabs and Stata's dot": TABS,
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "bars": TABS.replace("\t", "|"),
    "aligned": 'town  people assets\nZürich  2875 1010.25\n"Troy, NY" 1250000 NA\n'
    '  "São Tomé" 980 -0.125 \n',
    "declared separator": "sep=;\n" + EUROPEAN,
    "thousands": TABS.replace("2875", "2,875").replace("1250000", "1,250,000"),
    "spaced thousands": EUROPEAN.replace(".", "\u00a0"),
    "currency and minus": TABS.replace("1010.25", "$1,010.25").replace("-.", "−0."),
    "trailing minus": TABS.replace("-.125", "0.125-"),
    "full-width digits": TABS.replace("980", "９８０"),
    "extended missing": TABS.replace("\t.\n", "\t.a\n"),
    "title": "Banks, by town\n\n" + PLAIN,
    "padded title": "Banks;;\n;;\n" + EUROPEAN,
    "title with commas": "Banks, towns, and assets\n" + EUROPEAN,
    "comments": "# exported 1905\n# by hand, twice, slowly\n" + PLAIN,
    "empty rows": PLAIN.replace("\n", "\n\n,,\n"),
    "footnote": PLAIN + "\nSource: the census\n",
    "repeated header": PLAIN.replace("São", "town,people,assets\nSão"),
    "trailing separators": EUROPEAN.replace("\n", ";\n"),
    "padding": EUROPEAN.replace(";", " ; "),
    "windows": PLAIN.replace("\n", "\r\n"),
    "old mac": PLAIN.replace("\n", "\r"),
    "gzip": gzip.compress(PLAIN.encode()),
    **{f"bzip2 -{level}": bz2.compress(PLAIN.encode(), level) for level in (1, 5, 9)},
    "zip": zipped(PLAIN),
    "zip with clutter": zipped(PLAIN, ".DS_Store", "a/.DS_Store", "Thumbs.db", "README.txt"),
    "gzip in zip": zipped(gzip.compress(PLAIN.encode())),
    **{f"tar {kind}": tarred(PLAIN, f"w:{kind}") for kind in ("", "gz", "bz2", "xz")},
    "utf-32 without a mark": PLAIN.encode("utf-32-le"),
    **{name: PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_table(spelling, read):
    pd.testing.assert_frame_equal(read(SPELLINGS[spelling]), TOWNS, check_dtype=False)


def test_a_code_page_is_guessed_aloud_or_given(read):
    with pytest.warns(RDWarning, match="not UTF-8, so it was read as .*option encoding"):
        pd.testing.assert_frame_equal(read(PLAIN.encode("cp1252")), TOWNS)
    pd.testing.assert_frame_equal(read(PLAIN.encode("cp850"), encoding="cp850"), TOWNS)


@pytest.mark.parametrize(
    ("towns", "encoding", "above"),
    [
        ("Málaga Logroño Cádiz León", "cp1252", 50_000),
        ("Århus Malmö Tromsø", "cp1252", 5),
        ("Forlì Cantù", "cp1252", 5),
        ("Zürich Œuvre Šibenik L’Aquila", "cp1252", 50_000),
        ("東京都 大阪府 北海道", "cp932", 5),
        ("北京市 上海市 广东省", "gbk", 5),
    ],
)
def test_windows_text_keeps_its_letters(towns, encoding, above, read):
    text = "town,x\n" + "Troy,1\n" * above + "".join(f"{town},2\n" for town in towns.split())
    with pytest.warns(RDWarning, match=towns.split()[0]):
        assert read(text.encode(encoding)).town[above:].tolist() == towns.split()


@pytest.mark.parametrize(
    "error", ["#REF!", "#NAME?", "#DIV/0!", "#¡REF!", "#BEZUG!", "#NV", "Err:502"]
)
def test_a_spreadsheets_error_is_missing_in_any_column(error, read):
    table = read(f"a,b,c,d\n1.5,#1,2020-01-01,1\n{error},{error},{error},2\n")
    assert table.isna().to_numpy().tolist() == [[False] * 4, [True, True, True, False]]
    assert [dtype.kind for dtype in table.dtypes[["a", "c"]]] == ["f", "M"]


def test_a_long_field_hides_no_bad_line(read):
    text = f'a,b,c\n1,"{"x" * 200_000}",3\n4,y,6\n'
    assert read(text).c.tolist() == [3, 6]
    for line, count in (("7,8,z,9", 4), ("7,9", 2)):
        with pytest.raises(DataError, match=f"line 4 has {count} fields"):
            read(f"{text}{line}\n4,y,6\n")


def test_missing_codes_are_found_in_every_type(tmp_path):
    pytest.importorskip("pyarrow")
    days = [datetime.date(1900, 1, 1), datetime.date(2020, 1, 1), None]
    columns = {
        "decimal": [Decimal("-99.90"), Decimal("1.50"), None],
        "nullable": pd.array([-999, 1, None], dtype="Int64"),
        "small": pd.array([99, 1, None], dtype="UInt8"),
        "single": pd.array([-99.9, 1, None], dtype="Float32"),
        "numbered": pd.Categorical([-999, 1, None]),
        "named": pd.Categorical(["refused", "yes", None]),
        "text": pd.array(["refused", "yes", None], dtype="string"),
        "day": days,
        "never": [datetime.date.max, *days[1:]],
        "zoned": pd.to_datetime(days).tz_localize("Asia/Tokyo"),
    }
    pd.DataFrame(columns).to_parquet(tmp_path / "data")
    codes = [-999, 99, "-99.9", "refused", "1900-01-01", "31dec9999"]
    table = read_data(tmp_path / "data", na_values=codes)
    assert table.isna().to_dict("list") == {name: [True, False, True] for name in columns}


def test_the_cells_of_a_workbook_keep_their_types(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    noon = datetime.datetime(2020, 2, 1, 12)
    book.active.append([2010, "share", "day", "code", "open", "wait"])
    book.active.append([7, 0.1, noon.date(), 12, True, datetime.timedelta(hours=25)])
    book.active.append([8, "#REF!", noon, "A1", False, datetime.timedelta(hours=1)])
    book.active.append([9, 2, "NA", "A1", False, None])
    book.save(tmp_path / "data.xlsx")
    table = read_data(tmp_path / "data.xlsx")
    assert table.columns[0] == "2010"
    assert "".join(dtype.kind for dtype in table.dtypes) == "ifMObm"
    assert table.iloc[0].tolist() == [
        7,
        0.1,
        pd.Timestamp("2020-02-01"),
        12,
        True,
        pd.Timedelta(hours=25),
    ]
    assert (table.day[1], table.share.isna().tolist()) == (noon, [False, True, False])


def test_a_row_of_units_is_left_out_aloud(read):
    with pytest.warns(RDWarning, match="'persons'.*skip_rows"):
        pd.testing.assert_frame_equal(read(PLAIN.replace("\n", "\n,persons,USD\n", 1)), TOWNS)


def test_a_total_row_is_left_out_aloud(read):
    with pytest.warns(RDWarning, match="'Total'"):
        assert len(read(PLAIN + "Total,1253855,1010.125\n")) == 3


@pytest.mark.parametrize("text", ["a;b\n1.234;1\n5.678;2\n", "a\tb\n1,234\t1\n5,678\t2\n"])
def test_an_ambiguous_number_needs_the_option(text, read):
    with pytest.raises(DataError, match=r"in column 'a' could be .* option decimal"):
        read(text)
    mark, other = (".", ",") if "." in text else (",", ".")
    assert read(text, decimal=mark).a[0] == 1.234
    assert read(text, decimal=other).a[0] == 1234
    assert read(text, thousands=mark).a[0] == 1234


@pytest.mark.parametrize("sep", ["\t", ";"])
def test_the_first_rows_alone_do_not_settle_the_decimal_mark(sep, read):
    top = f"a{sep}b\n" + f"1,2{sep}1,234\n" * 300
    assert read(top).b[0] == 1.234
    with pytest.raises(DataError, match="could be 1234 or"):
        read(f"{top}none of them{sep}1,234\n")
    with pytest.raises(DataError, match="could be 1234 or"):
        read(f"a{sep}b{sep}c\n" + f"1,2{sep}1,234{sep}1\n" * 300 + f"1{sep}1{sep}1.5\n")


def test_a_workbooks_numbers_do_not_settle_the_mark_of_its_text(tmp_path):
    pytest.importorskip("openpyxl")
    path = tmp_path / "data.xlsx"
    pd.DataFrame({"share": [0.5, 0.25], "typed": ["1,234", "5,678"]}).to_excel(path, index=False)
    with pytest.raises(DataError, match=r"could be 1234 or 1\.234.*option decimal"):
        read_data(path)
    assert read_data(path, decimal=",").to_numpy().tolist() == [[0.5, 1.234], [0.25, 5.678]]


@pytest.mark.parametrize("line", ["7", '7,"8,9"', '7",8",9,10', "7,8\n9,10,11,12"])
def test_no_quote_or_other_line_hides_a_bad_line(line, read):
    with pytest.raises(DataError, match="line 302 has"):
        read("a,b,c\n" + '1,"x,y",3\n' * 300 + line)


def test_mixed_decimal_marks_are_pointed_out(read):
    with pytest.warns(RDWarning, match="Column 'a' is left as text"):
        assert read("a;b\n1,5;1\n2.5;2\n").a[0] == "1,5"


def test_text_keeps_words_that_mean_missing_among_numbers(read):
    table = read("a,b\nNone,1\nsome,None\n")
    assert (table.a[0], table.b.isna().tolist()) == ("None", [False, True])


def test_dates_are_read_only_when_unambiguous(read):
    expected = [pd.Timestamp("2020-02-01"), pd.Timestamp("2020-02-13")]
    for first, second in [("2020-02-01", "2020-02-13"), ("1/2/2020", "13/2/2020")]:
        assert read(f"day,y\n{first},1\n{second},2\n").day.tolist() == expected
    for day in ("01feb2020", "1 February 2020", "Feb 1, 2020"):
        assert read(f'day,y\n"{day}",1\n').day[0] == expected[0]
    assert read("day,y\n1/2/2020,1\n").day[0] == "1/2/2020"
    assert read("day,y\n1/2/2020,1\n", date_format="%d/%m/%Y").day[0] == expected[0]


def test_options_override_detection(read):
    table = read("x:y\n1:2\n3:-999\n4:5\n", sep=":", skip_rows=1, na_values="-999")
    assert list(table) == ["1", "2"]
    assert table["2"].isna().tolist() == [True, False]


@pytest.mark.parametrize("sep", [";", "\t", ","])
@pytest.mark.parametrize("decimal", [None, ","])
def test_a_missing_code_may_have_the_files_decimal_comma(read, sep, decimal):
    text = f'x{sep}y\n1{sep}"0,5"\n2{sep}"-99,9"\n3{sep}"999,00"\n'
    for codes in (["-99,9", "999,00"], [-99.9, 999]):
        table = read(text, na_values=codes, decimal=decimal)
        assert table.y.isna().tolist() == [False, True, True]


@pytest.mark.parametrize("sep", [";", ","])
def test_a_footnote_is_left_out_below_very_long_identifiers(read, sep):
    table = read(f"x{sep}id\n1{sep}{10**19}\n2{sep}{10**19 + 1}\n\nSource: a register\n")
    assert table.x.tolist() == [1, 2]
    assert table.id.nunique() == 2


def test_row_names_from_r_do_not_shift_the_columns(read):
    assert read('"a" "b"\n"17" 5 6\n"4" 7 8\n').b.tolist() == [6, 8]
    assert read('"a","b"\n"Troy",5,6\n"Bath",7,8\n').b.tolist() == [6, 8]
    with pytest.warns(RDWarning, match="'17', was taken for a row name"):
        assert read("a\tb\n17\t5\t6\n4\t7\t8\n").b.tolist() == [6, 8]
    with pytest.raises(DataError, match="line 2 has 3 fields"):
        read("a,b\n17,5,6\n4,7,8\n")
    assert read('"a" "b"\n"1" 5 6\n"2" 7 8\n').b.tolist() == [6, 8]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "it is empty"),
        (zipped(PLAIN, "banks.csv"), {}, "2 files ('towns.csv', 'banks.csv')"),
        ("a,b\n", {}, "no rows"),
        ("1.5,2\n3,4\n", {}, "not names"),
        ("a,b\n1,2\n3,4,5\n6,7\n", {}, "line 3 has 3 fields"),
        ("title\na,b,c\n1,2,3\n4,5\n6,7,8\n", {}, "line 4 has 2 fields"),
        ('a,b\n1,2\n3,"4\n5,6\n', {}, "never closed"),
        (b"\x89PNG\0\0\x01\x02\xff" * 9, {}, "not text"),
        (b"\x80\x04K\x01.", {}, "pickle"),
        ("a", {"name": "data.pkl"}, "pickle"),
        ("a", {"name": "data.mat"}, ".mat files are not read"),
        ("a,b\n1,2\n", {"name": "data.dta"}, "as Stata data"),
        (PLAIN, {"encoding": "ascii"}, "option encoding"),
        (PLAIN, {"encoding": "klingon"}, "unknown"),
        (PLAIN, {"sep": ";;"}, "one character"),
        (PLAIN, {"decimal": ",", "thousands": ","}, "differ from decimal"),
    ],
)
def test_bad_files_name_the_cause(content, options, message, read):
    with pytest.raises(RDError, match=re.escape(message)):
        read(content, **options)


@pytest.mark.parametrize(
    "content",
    [
        np.random.default_rng(0).bytes(500),
        np.random.default_rng(0).bytes(500).replace(b"\0", b""),
        np.arange(200, dtype="<i2").tobytes(),
        b"SQLite format 3" + bytes(90) + b"table",
    ],
    ids=["random", "no zeros", "like UTF-16", "database"],
)
def test_an_unknown_binary_format_is_not_blamed_on_the_encoding(content, read):
    with pytest.raises(DataError, match="it is not text") as caught:
        read(content)
    assert "encoding" not in str(caught.value).split("':")[1]


@pytest.mark.parametrize(
    "options",
    [
        *({name: "klingon"} for name in ("encoding", "sep", "decimal", "thousands", "skip_rows")),
        *({name: [3]} for name in ("encoding", "sep", "decimal", "thousands", "date_format")),
    ],
)
def test_a_bad_option_is_an_option_error(options, read):
    with pytest.raises(OptionError, match=next(iter(options))):
        read(PLAIN, **options)


def test_a_misspelt_path_suggests_the_nearest(tmp_path):
    (tmp_path / "towns.csv").write_text("a\n1\n")
    with pytest.raises(DataError, match=r"Did you mean 'towns\.csv'"):
        read_data(tmp_path / "town.csv")


def test_stata_labels_do_not_hide_numbers(tmp_path):
    path = tmp_path / "data.dta"
    labels = {"dose": {10: "low", 50: "high"}}
    pd.DataFrame({"dose": [10, 50]}).to_stata(path, write_index=False, value_labels=labels)
    assert read_data(path).dose.tolist() == [10, 50]


@pytest.mark.parametrize("kind", ["parquet", "feather"])
def test_arrow_files(kind, tmp_path):
    pytest.importorskip("pyarrow")
    getattr(TOWNS, f"to_{kind}")(tmp_path / "data")
    pd.testing.assert_frame_equal(read_data(tmp_path / "data"), TOWNS)


def test_excel_with_a_title_and_several_sheets(tmp_path):
    pytest.importorskip("openpyxl")
    path = tmp_path / "data.xlsx"
    with pd.ExcelWriter(path) as book:
        TOWNS.head(1).to_excel(book, sheet_name="first", index=False)
        TOWNS.to_excel(book, sheet_name="all", index=False, startrow=2, startcol=1)
        book.sheets["all"]["A1"] = "Banks by town"
    for sheet in ("all", 1, "1"):
        pd.testing.assert_frame_equal(read_data(path, sheet=sheet), TOWNS)
    with pytest.raises(DataError, match=r"\['first', 'all'\].*option sheet"):
        read_data(path)


def test_a_cover_sheet_is_passed_over(tmp_path):
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter(tmp_path / "data.xlsx") as book:
        pd.DataFrame({"name": ["people"], "meaning": ["residents"]}).to_excel(book, index=False)
        TOWNS.to_excel(book, sheet_name="towns", index=False)
    pd.testing.assert_frame_equal(read_data(tmp_path / "data.xlsx"), TOWNS)


def test_the_raw_class_size_files_agree(public_data):
    with pytest.warns(RDWarning, match="not UTF-8"):
        text = read_data(public_data / "class_size_raw.csv")
    first, second = (
        build_samples(
            "avgverb ~ classize | c_size", Source(data), cutoff=41, subset="c_size <= 80"
        )[0]
        for data in (text, read_data(public_data / "class_size_raw.dta"))
    )
    np.testing.assert_array_equal(first.rows, second.rows)
    np.testing.assert_array_equal(first.treatment, second.treatment)
    np.testing.assert_array_equal(first.running, second.running)
    np.testing.assert_allclose(first.outcome, second.outcome, rtol=1e-6)


LABELS = st.text("ab ,;|\t\"'\né#", max_size=6).map(lambda text: f"x{text}y")
NUMBERS = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-9999, 9999).map(float)


@given(
    rows=st.lists(st.tuples(LABELS, NUMBERS, st.none() | NUMBERS), min_size=1, max_size=6),
    sep=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    title=st.sampled_from(["", "A title\n", "Table 1, by town\n\n"]),
)
def test_a_written_table_is_read_back_or_called_ambiguous(read, rows, sep, decimal, title):
    stream = io.StringIO()
    writer = csv.writer(stream, delimiter=sep)
    writer.writerow(["name", "a", "b"])
    for label, *numbers in rows:
        writer.writerow(
            [label, *("" if x is None else repr(x).replace(".", decimal) for x in numbers)]
        )
    try:
        table = read(title + stream.getvalue())
    except DataError as error:
        assert "option decimal" in str(error)  # noqa: PT017
        return
    assert table.name.tolist() == [row[0] for row in rows]
    expected = np.array([row[1:] for row in rows], dtype=float)
    np.testing.assert_array_equal(table[["a", "b"]].to_numpy(dtype=float), expected)


@given(
    st.lists(st.sampled_from([*b'a1,;\t "\n\r.-#()\xe9\xff\0', *b"\n,1"]), max_size=40).map(bytes)
)
def test_any_bytes_give_a_table_or_a_deliberate_error(read, content):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RDWarning)
        try:
            assert not read(content).empty
        except DataError as error:
            assert error.__cause__ is None  # noqa: PT017


@pytest.mark.parametrize("start", [10**17, 10**22])
@pytest.mark.parametrize("sep", [",", ";"])
def test_long_identifiers_keep_every_digit_beside_blanks_and_short_ones(start, sep, tmp_path):
    labels = ["7", "", *(str(start + k) for k in range(20))]
    path = tmp_path / "towns.csv"
    path.write_text("\n".join([f"id{sep}share", *(f"{label}{sep}0.5" for label in labels)]))
    assert ["" if pd.isna(each) else str(each) for each in read_data(path).id] == labels

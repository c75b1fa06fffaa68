import csv
import html
import io
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rdcont import Bandwidths
from rdcont.errors import OptionError
from rdcont.report.markup import render_csv
from rdcont.report.numbers import format_number, format_pvalue
from rdcont.report.table import frame_table
from rdcont.report.text import Latex, display_width, one_line, wrap
from rdcont.terms import Term
from tests.report import samples
from tests.report.samples import AWKWARD, Check, Fits, column, several

NAN = float("nan")


def html_cells(source):
    cells = re.findall(r"<t[dh] [^>]*>(.*?)</t[dh]>", source.replace("<td>", "<td >"))
    return [html.unescape(cell) for cell in cells]


@pytest.mark.parametrize(
    ("value", "scale", "text"),
    [
        (-1234.5678, NAN, "-1,234.568"),
        (1234567.89, NAN, "1,234,568"),
        (77726.4, 5e4, "77,726"),
        (2.5e12, NAN, "2.50e+12"),
        (-0.0001, 0.05, "0.000"),
        (0.000123, 0.00004, "0.000123"),
        (3.21e-9, 1e-9, "3.21e-09"),
        (1.0, 1e-17, "1.000"),
        (NAN, NAN, "-"),
    ],
)
def test_numbers_stay_readable(value, scale, text):
    assert format_number(value, 3, scale) == text


def test_a_tiny_pvalue_is_not_zero():
    assert [format_pvalue(p, 3) for p in (0.0, 0.0004, 0.05)] == ["<0.001", "<0.001", "0.050"]


@given(st.text(), st.integers(2, 30))
def test_wrapping_loses_nothing(text, width):
    lines = wrap(text, width)
    assert max(map(display_width, lines)) <= width
    assert "".join("".join(lines).split()) == "".join(one_line(text).split())


def test_the_standard_layout():
    frame = samples.estimates(["WQ-LATE", "Q-LATE(0.10)"])
    frame[["estimate", "std_err", "pvalue"]] = [[-1.5, 0.25, 0.001], [0.5, 0.3, 0.096]]
    widths = Bandwidths((900.0, 1100.0), (1462.7, 1462.7))
    fit = column(1, frame=frame, widths=widths, clusters=None)
    assert list(Fits({"y": fit}).to_frame()["y"].items()) == [
        ("Q-LATE(0.10)", "0.500*"),
        ("", "(0.300)"),
        ("WQ-LATE", "-1.500***"),
        ("", "(0.250)"),
        ("Observations", "12,345"),
        ("Effective observations", "2,080"),
        ("Left of the cutoff", "1,204"),
        ("Right of the cutoff", "876"),
        ("Bandwidth, left", "900.0"),
        ("Bandwidth, right", "1,100"),
        ("Bias bandwidth", "1,463"),
    ]


def test_options_pick_and_rename_rows():
    labels = {"Assets": "A", "WQ-LATE": "Average"}
    frame = several(2).to_frame(quantiles=[0.9, 0.1 + 0.05], below=None, stars=None, labels=labels)
    assert list(frame.columns) == ["A", "Leverage"]
    assert list(frame["A"].items())[:3] == [
        ("Q-LATE(0.15)", "0.812"),
        ("Q-LATE(0.90)", "-"),
        ("Average", "0.401"),
    ]
    assert several(1).to_frame(below="ci", digits=1).iloc[1, 0] == "[-0.4, 0.7]"


def test_unlike_fits_share_a_table():
    mean = column(0, frame=samples.estimates(["LATE"]), terms=(Term("LATE"),))
    failed = column(0, frame=samples.estimates(["WQ-LATE"]) * NAN)
    frame = Fits({"a": column(1), "b": mean, "c": failed}).to_frame(below=None, stars=None)
    assert frame.iloc[:3].to_numpy().tolist() == [
        ["0.194", "", "-"],
        ["0.401", "", "-"],
        ["", "0.401", ""],
    ]


def test_notes_are_common_or_named():
    own = column(notes=(*samples.NOTES, "Ranks were trimmed."))
    fits = Fits({"a": own, "b": column(), "c": own})
    text = fits.to_markdown(notes="Mine.")
    assert text.count(samples.NOTES[0]) == 1
    assert "a, c: Ranks were trimmed." in text
    assert text.endswith("Mine.\n")
    assert "Notes" not in fits.to_markdown(notes=False)


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("digits", -1),
        ("digits", 2.5),
        ("stars", [5]),
        ("stars", "*"),
        ("below", "t"),
        ("quantiles", [0.33]),
        ("quantiles", 50),
        ("labels", ["one"]),
        ("labels", "A"),
        ("notes", 3),
        ("caption", 3),
        ("label", "a%b"),
        ("path", 3),
    ],
)
def test_a_bad_option_is_named(option, value):
    with pytest.raises(OptionError, match=option):
        several(2).to_latex(**{option: value})


def test_text_aligns_points_and_splits_wide_tables():
    lines = several(12).to_text().splitlines()
    assert max(map(len, lines)) <= 80
    first = next(number for number, line in enumerate(lines) if line.startswith("Q-LATE"))
    assert len({line.rindex(".") for line in lines[first : first + 8]}) == 1
    assert sum(line.startswith("WQ-LATE") for line in lines) > 1


def test_html_shows_names_as_typed():
    source = Check(samples.balance(AWKWARD)).to_html(caption="<script>", standalone=True)
    assert {one_line(name) for name in AWKWARD} <= set(html_cells(source))
    assert "<b>" not in source
    assert "<script>" not in source


def test_markdown_shows_names_as_typed():
    parser = pytest.importorskip("markdown_it").MarkdownIt().enable("table")
    names = [*AWKWARD, "_a_", "&amp;", "a\\|b"]
    rendered = parser.render(Check(samples.balance(names)).to_markdown())
    assert {one_line(name) for name in names} <= set(html_cells(rendered))


def test_csv_has_plain_numbers_and_no_formulas():
    frame = pd.DataFrame({"@x": [-1234.5, NAN]}, index=["=SUM(A1)", " +1"])
    rows = list(csv.reader(io.StringIO(render_csv(frame_table(frame)))))
    assert rows == [["", "'@x"], ["'=SUM(A1)", "-1234.500"], ["' +1", ""]]


def test_each_kind_of_column_is_printed_its_own_way():
    columns = {
        "std_err": [0.25, NAN],
        "adjusted_pvalue": [1e-8, 0.5],
        "nobs_left": [1200, NAN],
        "kept": [True, False],
        "GDP_pc": pd.array([3, None], dtype="Int64"),
        "note": ["thin", None],
    }
    index = pd.MultiIndex.from_tuples([("age", 0.1), ("age", 0.15)], names=["covariate", "rank"])
    assert render_csv(frame_table(pd.DataFrame(columns, index))).splitlines() == [
        "Covariate,Rank,Std. error,Adjusted p-value,Obs. left,Kept,GDP_pc,Note",
        "age,0.10,0.250,<0.001,1200,Yes,3,thin",
        "age,0.15,,0.500,,No,,",
    ]


@pytest.mark.parametrize(
    ("index", "names"),
    [
        (pd.to_datetime(["2001-02-03", "2001-02-04"]), ["2001-02-03", "2001-02-04"]),
        (np.array([2500.0, 3500.0]), ["2,500", "3,500"]),
        (np.array([1.00001, 1.00002]), ["1.00001", "1.00002"]),
        ([1990, 2005], ["1990", "2005"]),
    ],
)
def test_rows_are_named_readably(index, names):
    assert list(frame_table(pd.DataFrame({"a": [1, 2]}, index)).to_frame().index) == names


def test_a_check_takes_labels_and_writes_its_file(tmp_path):
    labels = {"age": Latex("$A$"), "std_err": "β"}
    text = Check(samples.balance(["age"])).to_markdown(tmp_path / "t.md", labels=labels)
    assert (tmp_path / "t.md").read_text(encoding="utf-8") == text
    assert "| $A$ " in text
    assert " β |" in text


@pytest.mark.parametrize("kind", ["text", "latex", "html", "markdown"])
def test_a_frame_without_rows_keeps_its_headings(kind):
    assert "Covariate" in getattr(Check(samples.balance([])), f"to_{kind}")()


def test_the_help_explains_every_option():
    assert all(f"{name} : " in Fits.to_latex.__doc__ for name in Fits._table_options)


def test_a_misspelt_option_of_an_export_is_named():
    with pytest.raises(OptionError, match=r"to_html\(\) has no option 'digit'.*'digits'"):
        Check(samples.balance(["age"])).to_html(digit=2)


def test_millions_among_decimals_do_not_widen_their_column():
    frame = pd.DataFrame({name: [4_422_532.0, 1.595] for name in "abcdef"}, ["people", "terms"])
    assert Check(frame).to_text().count("people") == 1


def test_long_text_wraps_in_a_column_of_numbers():
    text = several(2).to_text(extra_rows={"Sample": ["word " * 126, "All"]})
    assert max(map(len, text.splitlines())) <= 80
    assert text.count("word") == 126

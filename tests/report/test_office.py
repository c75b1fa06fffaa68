"""Word and Excel files, read back."""

import subprocess
import sys
import zipfile

import pytest

from rdcont import Latex, RDError
from tests.report import samples
from tests.report.samples import AWKWARD, Check, Fits, column, several

HOSTILE = ['=HYPERLINK("x")', "+1", "@a", "-1", "#N/A", "a\x00\uffffb"]


def test_word_gets_the_tables_cells_and_three_rules(tmp_path):
    docx = pytest.importorskip("docx")
    fits, options = several(2), {"below": ["ci", "p"], "extra_rows": {"R&D <b>": ["No", "Yes"]}}
    fits.to_docx(tmp_path / "t.docx", caption="Main", label="tab:main", **options)
    document = docx.Document(tmp_path / "t.docx")
    (table,) = document.tables
    cells = [[cell.text.replace("−", "-") for cell in row.cells] for row in table.rows]
    assert cells[0] == ["", "Assets", "Leverage"]
    assert cells[1:] == fits.to_frame(**options).reset_index().to_numpy().tolist()
    ruled = [bool(row._tr.xpath(".//w:tcBorders/*")) for row in table.rows]
    assert (ruled[0], ruled[-1], sum(ruled)) == (True, True, 3)  # and one above the foot
    assert [each.text[:6] for each in document.paragraphs] == ["Main", "Notes:"]


def test_word_splits_a_wide_table_and_takes_any_name(tmp_path):
    docx = pytest.importorskip("docx")
    several(14).to_docx(tmp_path / "t.docx")
    assert len(docx.Document(tmp_path / "t.docx").tables) > 1
    Check(samples.balance(AWKWARD + HOSTILE)).to_docx(tmp_path / "t.docx")
    names = [cell.text for cell in docx.Document(tmp_path / "t.docx").tables[0].columns[0].cells]
    assert set(AWKWARD[:-1]) < set(names)


def test_an_empty_cell_in_word_is_as_small_as_its_neighbours(tmp_path):
    docx = pytest.importorskip("docx")
    several(14).to_docx(tmp_path / "t.docx")
    empty, number, *_ = docx.Document(tmp_path / "t.docx").tables[0].rows[2].cells
    assert not empty.text
    assert empty._tc.xpath(".//w:pPr/w:rPr/w:sz/@w:val") == number._tc.xpath(".//w:r//@w:val")[:1]


def test_excels_title_is_in_the_tables_font(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    several(1).to_excel(tmp_path / "t.xlsx", caption="Main")
    sheet = openpyxl.load_workbook(tmp_path / "t.xlsx").active
    title, name = sheet["A1"].font, sheet["A3"].font
    assert (title.name, title.size, title.bold) == (name.name, name.size, True)


def test_excel_gets_numbers_at_full_precision(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    fit = column(0)
    Fits({"y": fit}).to_excel(tmp_path / "t.xlsx", below=["se", "ci", "p"], extra_rows={"k": 2})
    cells = openpyxl.load_workbook(tmp_path / "t.xlsx").active["B"][1:8]
    row = fit.frame.loc["WQ-LATE", ["estimate", "std_err", "ci_lower", "ci_upper", "pvalue"]]
    assert [cell.value for cell in cells] == pytest.approx([*row, 2, 12_345], rel=1e-14)
    assert cells[1].number_format.startswith('"("#,##0.000")"')


def test_no_text_is_a_formula_in_excel(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    Check(samples.balance(HOSTILE), "=1+1").to_excel(tmp_path / "t.xlsx", labels={"z": "=A1"})
    sheet = openpyxl.load_workbook(tmp_path / "t.xlsx").active
    assert {cell.data_type for row in sheet.rows for cell in row} == {"s", "n"}
    assert [cell.value for cell in sheet["A"][:7]] == ["=1+1", "Covariate", *HOSTILE[:5]]


@pytest.mark.parametrize(("call", "extra"), [("to_docx", "word"), ("to_excel", "excel")])
def test_a_missing_extra_is_named(call, extra, monkeypatch, tmp_path):
    monkeypatch.setattr("rdcont.report.office.find_spec", lambda name: None)
    with pytest.raises(RDError, match=rf"pip install 'rdcont\[{extra}\]'"):
        getattr(several(1), call)(tmp_path / "t")


@pytest.mark.parametrize("text", ["word " * 126, "W" * 5000, Latex("$x$ " * 400)], ids=len)
def test_word_wraps_a_long_cell_wherever_it_stands(text, tmp_path):
    docx = pytest.importorskip("docx")
    options = {"extra_rows": {"Sample": [text, "All"], text: 1}, "labels": [text, "b"]}
    several(2).to_docx(tmp_path / "t.docx", **options)
    (table,) = docx.Document(tmp_path / "t.docx").tables
    assert sum(cell.text == text for row in table.rows for cell in row.cells) == 3
    assert sum(column.width.inches for column in table.columns) < 6.51
    assert table.cell(1, 1).paragraphs[0].runs[0].font.size.pt >= 8


def test_excel_does_not_read_text_as_a_characters_code(tmp_path):
    pytest.importorskip("openpyxl")
    from openpyxl.utils.escape import unescape

    name = "a_x000D_x0041_b_x005F_"
    several(1).to_excel(tmp_path / "t.xlsx", labels=[name])
    with zipfile.ZipFile(tmp_path / "t.xlsx") as book:
        source = "".join(book.read(part).decode() for part in book.namelist())
    assert f">{name}<" in unescape(source)


def test_excel_refuses_text_that_it_would_cut_short(tmp_path):
    pytest.importorskip("openpyxl")
    with pytest.raises(RDError, match="32,767 characters"):
        several(1).to_excel(tmp_path / "t.xlsx", notes="word " * 7000)


@pytest.mark.parametrize("suffix", ["xlsx", "docx"])
def test_a_full_disk_takes_one_line_and_keeps_the_old_file(suffix, tmp_path):
    pytest.importorskip("resource")
    pytest.importorskip({"xlsx": "openpyxl", "docx": "docx"}[suffix])
    (old := tmp_path / f"t.{suffix}").write_text("old")
    code = (
        "import resource, sys, rdcont.cli\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500))\n"
        "sys.exit(rdcont.cli.main(['y ~ r', 'sharp', '--conf-set', '--output', sys.argv[1]]))"
    )
    run = subprocess.run([sys.executable, "-B", "-c", code, old], capture_output=True, text=True)
    assert (run.returncode, old.read_text()) == (2, "old")
    (line,) = run.stderr.splitlines()
    assert line.startswith("rdcont: error: Cannot write")

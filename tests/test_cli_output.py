"""The command's formats, and the options of its table."""

import html
import io
import os
import sys

import pytest

from rdcont import rd
from rdcont.cli import main
from rdcont.datasets import simulate

CALL = ["y ~ r", "sharp", "--estimand", "mean"]


@pytest.fixture(scope="module")
def results():
    return rd("y ~ r", simulate("sharp"), estimand="mean").fit()


def test_the_suffix_chooses_the_format_and_the_flags_reach_the_table(results, tmp_path):
    flags = "--estimate conventional --below se,p --stars none --digits 2 --foot Bandwidth"
    flags += " --extra-rows Controls=No --labels y=Wage --caption Main --label t --notes Mine."
    assert main([*CALL, *flags.split(), "--output", str(tmp_path / "t.TEX")]) == 0
    assert (tmp_path / "t.TEX").read_text() == results.to_latex(
        estimate="conventional",
        below=["se", "p"],
        stars=None,
        digits=2,
        foot=["Bandwidth"],
        extra_rows={"Controls": "No"},
        labels=["Wage"],
        caption="Main",
        label="t",
        notes="Mine.",
    )


def test_a_workbook_has_a_sheet_for_each_table(results, tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    files = ["--output", str(tmp_path / "t.xlsx"), "--plot", str(tmp_path / "f.png")]
    assert main([*CALL, "--conf-set", "--bins", "qsmv", *files]) == 0
    first, _ = openpyxl.load_workbook(tmp_path / "t.xlsx")
    assert first["B2"].value == pytest.approx(results.params["LATE"])
    assert (tmp_path / "f.png").stat().st_size


def test_several_tables_make_one_document(capsys):
    assert main([*CALL, "--conf-set", "--format", "latex", "--standalone"]) == 0
    text = capsys.readouterr().out
    assert (text.count(r"\begin{document}"), text.count(r"\toprule")) == (1, 2)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--format docx", "Give --output"),
        ("--format csv --output t.xlsx", "cannot be opened"),
        ("--output t.xls", "Use .xlsx"),
        ("--format json --digits 2", "--digits is for a printed table"),
        ("--bins 5", "Give --plot"),
        ("--output t.pdf", "does not know .pdf files"),
        ("--output t.rtf", "or give --format"),
        ("--standalone", "--standalone is for LaTeX and HTML"),
        ("--standalone --output t.docx", "--standalone is for LaTeX and HTML"),
        ("--label tab:a --format markdown", "--label is for LaTeX and HTML"),
        ("--reps 200", "--reps is for errors from refits"),
        ("--reps 200 --calibrate 20", "--reps is for errors from refits"),
        ("--n-jobs 2 --cov-type HC3", "--n-jobs is for errors from refits"),
        ("--sheet first", "--sheet is for a data file"),
        ("--na-values -99", "--na-values is for a data file"),
    ],
)
def test_flags_that_do_not_go_together_are_refused(flags, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main([*CALL, *flags.split()]) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_limits_adds_the_reduced_form_and_any_covariates(results, capsys):
    assert main([*CALL, "--limits"]) == 0
    _, page = capsys.readouterr().out.split("Reduced form\n")
    assert f"{results.limits.loc['outcome', 'left']:.3f}" in page
    assert "Covariates" not in page
    assert main(["assets ~ 1 | population | age", "banks", "--cutoff", "3000", "--limits"]) == 0
    assert "Covariates in the reduced form" in capsys.readouterr().out
    assert main(["y ~ 1 | a + b", "two-scores", "--cutoff", "a=0,b=0", "--limits"]) == 0


def test_a_named_format_may_go_to_any_suffix(tmp_path):
    assert main([*CALL, "--format", "text", "--output", str(tmp_path / "fit.log")]) == 0
    assert "LATE" in (tmp_path / "fit.log").read_text()


@pytest.mark.parametrize("format", ["html", "markdown", "latex", "csv"])
def test_a_windows_console_gets_the_same_document_as_a_file(format, monkeypatch, tmp_path):
    simulate("sharp").eval("Łé = -y").to_csv(tmp_path / "d.csv")
    call = ["y + Łé ~ r", str(tmp_path / "d.csv"), "--estimand", "mean", "--format", format]
    assert main([*call, "--output", str(tmp_path / "table")]) == 0
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252", newline="\n"))
    assert main(call) == 0
    printed, saved = sys.stdout.buffer.getvalue(), (tmp_path / "table").read_bytes()
    assert html.unescape(printed.decode()) == html.unescape(saved.decode())


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="no device stands for a full disk")
def test_a_full_disk_behind_standard_output_takes_one_line(monkeypatch, capsys):
    with open("/dev/full", "w") as full, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", full)
        assert main(CALL) == 2
    assert "Cannot write to standard output: No space left" in capsys.readouterr().err


@pytest.mark.parametrize(("suffix", "save"), [("csv", "to_csv"), ("dta", "to_stata")])
def test_a_file_without_sheets_refuses_one(suffix, save, tmp_path, capsys):
    getattr(simulate("sharp"), save)(path := tmp_path / f"data.{suffix}")
    assert main(["y ~ r", str(path), "--sheet", "first"]) == 2
    assert "has no sheets" in capsys.readouterr().err

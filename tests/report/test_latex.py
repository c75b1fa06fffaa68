import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

from rdcont import Bandwidths
from rdcont.report.summary import make_summary
from rdcont.report.text import Latex, escape_latex
from tests.report import samples
from tests.report.samples import AWKWARD, Check, Fits, column, several

needs_pdflatex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is absent")


def compile_latex(source, folder):
    """Return the number of pages, having checked that nothing overflows."""
    (folder / "table.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "table.tex"]
    run = subprocess.run(command, cwd=folder, capture_output=True, timeout=120, check=False)
    log = (folder / "table.log").read_text(encoding="latin-1")
    assert run.returncode == 0, log[-1500:]
    assert not re.findall(r"Overfull.*|Float too large.*|Missing character.*", log)
    return int(re.search(r"\((\d+) pages?", log).group(1))


def article(fragment, size=10):
    """The narrowest standard page, with booktabs alone."""
    preamble = f"\\documentclass[{size}pt]{{article}}\\usepackage{{booktabs}}"
    return f"{preamble}\\begin{{document}}\n{fragment}\\end{{document}}\n"


def all_kinds():
    scales = {"Huge": 3e11, "Large": 4e5, "Tens": 40, "Small": 2e-4, "Tiny": 3e-9}
    rows = pd.MultiIndex.from_product([[f"x{n}" for n in range(40)], samples.RANKS[:5]])
    long = samples.estimates(rows.set_names(["covariate", "quantile"]))
    awkward = Fits({name: column(2, notes=(name,)) for name in AWKWARD})
    return [
        several(1).to_latex(),
        several(3).to_latex(caption="Effects", label="tab:a_b", labels=[Latex(r"$\beta$"), *"ab"]),
        several(6).to_latex(below="ci", caption="Intervals"),
        Fits({name: column(2, scale) for name, scale in scales.items()}).to_latex(),
        awkward.to_latex(caption=" ".join(AWKWARD), notes=["long_" * 60, "W" * 150]),
        Check(samples.balance(AWKWARD)).to_latex(),
        Check(samples.diagnosis()).to_latex(),
        several(2).to_latex(extra_rows={"Sample": ["word " * 126, "All"]}),
        Check(samples.balance([])).to_latex(),
        make_summary(*samples.summary_parts(), alpha=0.05).as_latex(),
        make_summary(*samples.summary_parts(["".join(AWKWARD), "W_" * 50]), alpha=0.1).as_latex(),
        Check(long).to_latex(label="tab:long"),
    ]


@needs_pdflatex
@pytest.mark.parametrize("size", [10, 12])
def test_every_kind_of_table_compiles(size, tmp_path):
    assert compile_latex(article("\\clearpage\n".join(all_kinds()), size), tmp_path) > 10


@needs_pdflatex
@pytest.mark.parametrize("size", [10, 11, 12, "standalone"])
def test_six_columns_of_seventeen_quantiles_fit_one_page(size, tmp_path):
    source = several(6, kept=17).to_latex(caption="Effects", standalone=size == "standalone")
    assert source.count(r"\toprule") == 1
    assert compile_latex(source if size == "standalone" else article(source, size), tmp_path) == 1


@needs_pdflatex
def test_intervals_take_two_lines_to_keep_five_columns_in_one_panel(tmp_path):
    source = several(5).to_latex(below="ci")
    assert source.count(r"\toprule") == 1
    assert compile_latex(article(source), tmp_path) == 1
    assert r", \\ " in source
    assert r", \\ " not in several(3).to_latex(below="ci")


@needs_pdflatex
def test_long_notes_do_not_push_seventeen_quantiles_off_the_page(tmp_path):
    fit = column(17, widths=Bandwidths(*[(0.3, 0.4)] * 3))
    source = Fits({"y": fit}).to_latex(caption="Effects", notes=samples.NOTES * 4)
    assert compile_latex(article(source, 12), tmp_path) == 1


@needs_pdflatex
def test_any_character_compiles(tmp_path):
    codes = [*range(0x530), *range(0x1E00, 0x2300), 0xD800, 0xFB01, 0xFF3C, 0xFF05, 0x1F600]
    text = escape_latex(" ".join(map(chr, codes)))
    assert text.isascii()
    assert compile_latex(article("\\raggedright " + text.replace(" ", "\n")), tmp_path) >= 1


@pytest.mark.parametrize(
    ("text", "source"),
    [
        ("R&D_%", r"R\&D\_\%"),
        ("a--b", "a-{}-b"),
        ("1–2", r"1\textendash{}2"),
        ("é", r"\'e"),
        ("ș ạ", r"\c{s} \d{a}"),
        ("β", r"\ensuremath{\beta}"),
        ("中", "{[U+4E2D]}"),
        (Latex(r"$\beta_1$"), r"$\beta_1$"),
    ],
)
def test_spelling(text, source):
    assert escape_latex(text) == source


def test_numbers_have_true_minus_signs_and_aligned_points():
    source = Check(pd.DataFrame({"value": [-1.5, 12.25, np.nan]}, index=[*"abc"])).to_latex()
    assert r"a & \hphantom{0}$-$1.500 \\" in source
    assert r"b & \hphantom{$-$}12.250 \\" in source
    assert r"c & -- \\" in source


def test_raw_latex_survives_in_a_note_under_its_column_name():
    fits = Fits({Latex("$y_1$"): column(notes=("50% were trimmed.",)), "b": column()})
    assert r"$y_1$: 50\% were trimmed." in fits.to_latex()


def test_only_an_opening_quote_is_turned():
    assert (
        escape_latex("'All' of ('mother's age'), '90s")
        == r"\textquoteleft{}All' of (\textquoteleft{}mother's age'), '90s"
    )


def test_double_quotes_around_words_face_them():
    turned = r"(\textquotedblleft{}a b\textquotedblright{})."
    assert escape_latex('("a b").') == escape_latex("(“a b”).") == turned
    assert "textquote" not in escape_latex('12" or 14" pipes, x="a"')

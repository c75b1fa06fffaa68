"""The report of a whole study."""

import re
import shutil
import subprocess

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import rdcont
from rdcont import OptionError, RDError, rd
from rdcont.cli import main
from rdcont.results import reporting

pytestmark = pytest.mark.filterwarnings("ignore::rdcont.RDWarning")

AWKWARD = r"R&D <b>_100% $5 \input{x}"


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 800
    r, x = rng.uniform(-1, 1, (2, n))
    t = 2 * (r >= 0) + rng.normal(size=n)
    a, b, age = t + rng.normal(size=n), rng.normal(size=n), rng.normal(size=n)
    return pd.DataFrame(
        {"r": r, "x": x, "t": t, "a": a, "b": b, "age": age, "late": age + 3 * (r >= 0)}
    )


@pytest.fixture(scope="module")
def fit(data):
    return rd("a ~ 1 | r", data, estimand="mean", labels={"a": AWKWARD}).fit(bandwidth=0.5)


def test_a_page_is_self_contained_and_has_every_part(data, tmp_path):
    fits = rd("a + b ~ t | r", data, labels={"a": AWKWARD}).fit(kernel="uniform")
    figures = plt.get_fignums()
    page = fits.report(tmp_path / "study.html", covariates="late").read_text("utf-8")
    assert [each.name for each in tmp_path.iterdir()] == ["study.html"]
    assert plt.get_fignums() == figures
    assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data"}
    assert "R&amp;D &lt;b&gt;_100%" in page
    assert "<b>_100" not in page
    peer = rd("a ~ t | r", data, estimand="mean").fit(method="rdrobust", kernel="uniform")
    for number in (fits["a"].params.iloc[0], peer.params.iloc[0], peer.bse.iloc[0]):
        assert f"{number:.3f}" in page
    for name, result in fits.diagnose("late").table["result"].items():
        assert f"{name.capitalize()}: {result}." in page
    for said in ("Balance: FAILS", "a + b ~ t | r", "kernel=&#x27;uniform", "Dong, Y.", "Romano"):
        assert said in page
    assert f"rdcont {rdcont.__version__}" in page


def test_a_check_that_cannot_run_is_named_and_progress_is_shown(fit, tmp_path, capsys):
    page = fit.report(tmp_path / "one.html", progress=True).read_text("utf-8")
    assert "<b>Balance: not run.</b> No covariates were given." in page
    assert "Report" in capsys.readouterr().err


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_whatever_the_names(fit, tmp_path):
    path = fit.report(tmp_path / "my étude #1.tex", "age", title=AWKWARD, include=fit.describe("b"))
    shutil.copy(path, tmp_path / "main.tex")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "main.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout[-2000:]
    assert "Overfull" not in run.stdout


def test_a_failure_leaves_the_earlier_files(fit, tmp_path, monkeypatch):
    earlier = {tmp_path / name: b"earlier" for name in ("study.tex", "study-figures.pdf")}
    for path, content in earlier.items():
        path.write_bytes(content)
    with pytest.raises(RDError, match="agee"):
        fit.report(tmp_path / "study.tex", "agee")

    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(reporting, "_provenance", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit.report(tmp_path / "study.tex")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == earlier


@pytest.mark.parametrize(("name", "cause"), [("a.pdf", "must end in"), ("no/a.html", "folder")])
def test_a_file_that_cannot_be_written_is_refused(fit, tmp_path, name, cause):
    with pytest.raises(OptionError, match=cause):
        fit.report(tmp_path / name)


def test_a_boundary_has_a_report_without_rdrobust(data, tmp_path):
    res = rd("a ~ 1 | r + x", data, cutoff={"r": 0, "x": -0.5}).fit(points=3)
    page = res.report(tmp_path / "map.html", "age").read_text("utf-8")
    assert "Falsification: not run." in page
    assert "rdrobust" not in re.sub(r'src="[^"]*"', "", page)


def test_the_command_writes_a_report_and_never_over_the_data(data, tmp_path, capsys):
    data.to_csv(source := tmp_path / "data.csv", index=False)
    command = ["a ~ 1 | r", str(source), "--estimand", "mean", "--labels", "age=Years old"]
    assert main([*command, "--check", "age", "--report", str(tmp_path / "s.html")]) == 0
    assert "Years old squared" in (tmp_path / "s.html").read_text("utf-8")
    (tmp_path / "link.html").symlink_to(source)
    assert main([*command, "--report", str(tmp_path / "link.html")]) == 2
    assert "would overwrite the data" in capsys.readouterr().err


def test_every_source_is_in_the_manuals_references(request):
    manual = (request.config.rootpath / "docs" / "citing.md").read_text("utf-8")
    manual = " ".join(manual.replace("*", "").split())
    assert [source for source in reporting._SOURCES.values() if source not in manual] == []

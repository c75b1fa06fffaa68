"""The code in the README, the manual, the docstrings and the notebooks runs, and is current."""

import doctest
import importlib
import pkgutil
import re
import shlex

import pytest

import rdcont
from rdcont.cli import main
from tests.manual import pages
from tests.manual.pages import PAGES, ROOT

REFRESH = "Run `python -m tests.manual` to bring the manual up to date."
pytestmark = pytest.mark.filterwarnings("ignore::rdcont.RDWarning")


def commands(page):
    blocks = re.findall(r"^```bash\n(.*?)^```", pages.read(page), re.DOTALL | re.MULTILINE)
    found = re.findall(r'\brdcont ("[^"]*~.*)', "\n".join(blocks))
    return [shlex.split(arguments) for arguments in found]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in pages.read(p) or commands(p)], ids=lambda p: p.name
)
def test_the_code_on_a_page_runs_and_gives_what_the_page_shows(page, tmp_path, monkeypatch):
    if "from causaldata" in pages.read(page):
        pytest.importorskip("causaldata")
    monkeypatch.chdir(tmp_path)
    assert pages.stale(page, pages.run(page, tmp_path)) == [], REFRESH
    assert [main(arguments) for arguments in commands(page)] == [0] * len(commands(page))


@pytest.mark.parametrize(
    ("current", "same"),
    [
        ("LATE  -0.000 of 1,204", True),
        ("LATE 0.002 of 1,204", True),
        ("LATE 0.003 of 1,204", False),
        ("LATE 0.001 of 1,205", False),
        ("QTE 0.001 of 1,204", False),
        ("LATE 0.001 of 1,204 0.5", False),
    ],
)
def test_only_a_last_decimal_may_differ(current, same):
    assert pages.agree("LATE 0.001 of 1,204", current) == same


def test_a_changed_output_or_figure_is_stale_until_it_is_refreshed(tmp_path, monkeypatch):
    monkeypatch.setattr(pages, "FIGURES", tmp_path)
    page = tmp_path / "page.md"
    page.write_text(
        "```python\nfrom matplotlib import pyplot\nheight = 3\nprint(height)\n"
        "pyplot.plot([0, height])[0].figure.savefig('line.png')\n```\n\n```text\n```\n\n"
        "![A line](figures/line.png)\n"
    )
    (work := tmp_path / "work").mkdir()
    pages.refresh(page, work)
    assert pages.stale(page, pages.run(page, work)) == []
    page.write_text(page.read_text().replace("height = 3", "height = 4"))
    assert len(pages.stale(page, pages.run(page, work))) == 2


def test_the_api_reference_is_that_of_the_docstrings():
    pytest.importorskip("numpydoc")
    from tests.manual import reference

    assert pages.read(reference.PAGE) == reference.markdown(), REFRESH


def test_the_docstring_examples_hold():
    modules = (
        importlib.import_module(each.name)
        for each in pkgutil.walk_packages(rdcont.__path__, "rdcont.")
    )
    results = [doctest.testmod(module) for module in modules]
    assert sum(each.attempted for each in results) > 10
    assert sum(each.failed for each in results) == 0


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.name)
def test_a_notebook_runs_and_is_small(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)  # it would override the kernel's inline figures
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": str(tmp_path)}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert path.stat().st_size < 400_000

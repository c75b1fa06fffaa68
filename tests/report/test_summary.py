import csv
import io
import pickle

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from rdcont.report.summary import make_summary
from rdcont.report.text import display_width
from tests.report import samples


def summary(*names, alpha=0.05):
    return make_summary(*samples.summary_parts(names or ("assets", "capital")), alpha=alpha)


def test_it_is_a_statsmodels_summary():
    result = summary(alpha=0.1)
    assert isinstance(result, Summary)
    assert all(isinstance(table, SimpleTable) for table in result.tables)
    assert result.tables[1].data[0] == ["", "coef", "std err", "z", "P>|z|", "[0.05", "0.95]"]
    assert repr(result) == str(result) == result.as_text()
    result.add_extra_txt(["Added later."])
    assert result.as_text().endswith("Added later.")


def test_long_names_wrap_within_eighty_columns():
    text = summary("¤" * 200, "資" * 90).as_text()
    assert max(map(display_width, text.splitlines())) == 80
    assert text.count("¤") % 200 == text.count("資") % 90 == 0
    # The first name stands in the title, a fact and a table; the second also in a note.
    assert text.count("¤") >= 3 * 200
    assert text.count("資") >= 6 * 90


def test_names_are_escaped_in_every_format():
    result = summary("=<b>R&D_%", "@x")
    assert "=&lt;b&gt;R&amp;D_%" in result.as_html()
    assert "<b>" not in result._repr_html_() + result.as_markdown()
    assert r"R\&D\_\%" in result.as_latex()
    cells = [cell for row in csv.reader(io.StringIO(result.as_csv())) for cell in row]
    assert "'=<b>R&D_%" in cells
    assert not [cell for cell in cells if cell.startswith(("=", "@"))]


def test_it_survives_pickling():
    result = summary()
    assert pickle.loads(pickle.dumps(result)).as_latex() == result.as_latex()

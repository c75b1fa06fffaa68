"""A set that the first stage cannot bound is shown as such, wherever an interval would be."""

import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from matplotlib.lines import Line2D

import rdcont
from rdcont import rd
from rdcont.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::rdcont.RDWarning")


@pytest.fixture(scope="module")
def data():
    """Neither treatment changes at the cutoff, and the outcome does."""
    rng, rows = np.random.default_rng(0), 6000
    r, (x, z, v, noise) = rng.uniform(-1, 1, rows), rng.normal(size=(4, rows))
    columns = {"y": (r >= 0) + noise, "t": v, "d": 1 * (v > 0), "r": r, "x": x, "z": z}
    return pd.DataFrame(columns).assign(g=np.arange(rows) % 2, flat=noise)


@pytest.fixture(scope="module")
def weak(data):
    return rd("y ~ t | r", data, estimand="mean").fit()


def test_the_frames_have_infinite_limits_and_the_set_its_shape(weak):
    assert weak.conf_int().iloc[0].tolist() == [-np.inf, np.inf]
    lower, upper, shape, _ = weak.conf_set().iloc[0]
    assert shape == "outside"
    assert -np.inf < lower < 0 < upper < np.inf
    assert weak.conf_set(1e-30)["shape"].tolist() == ["all"]


def test_the_summary_warns_and_shows_the_set(data):
    with pytest.warns(rdcont.WeakFirstStageWarning, match=r"unbounded: not in \(-"):
        results = rd("y ~ t | r", data, estimand="mean").fit()
    summary = results.remove_data().summary()
    for text in (summary.as_text(), summary.as_html(), summary.as_latex()):
        assert "unbounded" in text
        assert "inf" in text or "∞" in text


@pytest.mark.parametrize("below", ["se", "ci"])
@pytest.mark.parametrize("kind", ["text", "markdown", "latex", "html", "docx", "excel"])
def test_every_table_shows_the_set(weak, data, kind, below, tmp_path):
    groups = weak.model.fit_by("g")
    for results in (weak, rdcont.compare([weak, weak]), groups, groups.difference(1, 0)):
        write = getattr(results, f"to_{kind}")
        if kind in ("docx", "excel"):
            path = tmp_path / f"table.{kind.replace('excel', 'xlsx')}"
            write(path, below=below)
            with zipfile.ZipFile(path) as parts:
                text = "".join(
                    parts.read(name).decode(errors="ignore") for name in parts.namelist()
                )
        else:
            text = write(below=below)
        assert "not in" in text or "any value" in text
        assert "nan" not in text.lower().split()


def test_files_for_programs_tell_infinite_from_missing(data, tmp_path, capsys):
    data.to_csv(tmp_path / "data.csv", index=False)
    command = ["y ~ t | r", str(tmp_path / "data.csv"), "--estimand", "mean", "--format"]
    main([*command, "csv"])
    row = pd.read_csv(io.StringIO(capsys.readouterr().out)).iloc[0]
    assert (row.ci_lower, row.ci_upper) == (-np.inf, np.inf)
    main([*command, "json"])
    (row,) = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)  # no bare Infinity
    assert (float(row["ci_lower"]), float(row["ci_upper"])) == (-np.inf, np.inf)


@pytest.mark.parametrize("format", ["text", "latex", "markdown", "html", "csv", "json"])
def test_the_command_shows_it(data, format, tmp_path, capsys):
    data.to_csv(tmp_path / "data.csv", index=False)
    command = ["y ~ t | r", str(tmp_path / "data.csv"), "--estimand", "mean", "--format", format]
    assert main([*command, "--plot", str(tmp_path / "figure.png")]) == 0
    printed = capsys.readouterr()
    assert "unbounded" in printed.err
    assert "not in" in printed.out or "inf" in printed.out.lower()


GRID = {"quantiles": [0.25, 0.5, 0.75]}
FIGURES = {
    "mean": lambda data: rd("y ~ t | r", data, estimand="mean").fit().plot(),
    "quantiles": lambda data: rd("y ~ I(1 * (t + 0.1 * (r > 0) > 0)) | r", data).fit(**GRID).plot(),
    "ranks": lambda data: rd("y ~ t | r", data).fit(trim="none", **GRID).plot_effects(),
    "moderators": lambda data: rd("y ~ t | r", data).fit_along("x").plot_effects(),
    "boundary": lambda data: rd("y ~ t | r + x", data, cutoff={"r": 0, "x": 0}).fit().plot(),
    "groups": lambda data: rd("y ~ t | r", data, estimand="mean").fit_by("g").plot(),
    "outcomes": lambda data: rd("y + flat ~ t | r", data, estimand="mean").fit().plot(),
    "sensitivity": lambda data: rd("y ~ t | r", data, estimand="mean").fit().sensitivity().plot(),
    "donut": lambda data: rd("y ~ t | r", data, estimand="mean").fit().donut().plot(),
    "falsification": lambda data: (
        rd("y ~ t | r", data, estimand="mean").fit().falsification("x + z").plot()
    ),
}


@pytest.mark.parametrize("name", FIGURES)
def test_a_figure_runs_it_off_both_ends_of_the_axes(data, name):
    figure = FIGURES[name](data)
    figure.canvas.draw()
    heads = [line.get_marker() for line in figure.findobj(Line2D) if len(line.get_xdata()) == 1]
    assert heads.count("v") + heads.count("<") >= 1
    assert heads.count("^") + heads.count(">") >= heads.count("v") + heads.count("<")
    legends = [ax.get_legend() for ax in figure.axes if ax.get_legend()]
    assert "Unbounded CI" in [text.get_text() for each in legends for text in each.get_texts()]
    assert all(np.isfinite([*ax.get_xlim(), *ax.get_ylim()]).all() for ax in figure.axes)


def test_no_effect_is_detectable_and_the_power_still_draws(weak):
    assert weak.mde() == np.inf
    analysis = weak.power_analysis()
    assert "lacks 80% power against large effects" in " ".join(analysis.notes)
    analysis.plot().canvas.draw()
    assert "nan" not in str(weak.diagnose("x").summary()).split()

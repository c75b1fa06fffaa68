import io
import pickle

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import dates, pyplot
from matplotlib.figure import Figure

from rdcont.errors import RDError
from rdcont.report.figures import checks, style
from rdcont.report.figures.cutoff import Picture, draw_data, draw_density
from rdcont.report.figures.effects import draw_distributions, draw_effects, draw_first_stage
from rdcont.report.text import Latex
from tests.report import samples

NAN = float("nan")
NAME = r"R&D_% a$b{#}$ \frac"
DAY_ZERO = pd.Timestamp("2000-01-01")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def effects(frame, average=(0.7, 0.5, 0.9), ax=None):
    labels = {"average_label": "WQ-LATE", "xlabel": "Rank", "ylabel": NAME, "title": NAME}
    return draw_effects(frame, average=average, ax=ax, **labels)


def data(ax=None, *, by_date=False, with_spread=False):
    bins, fits, quantiles = samples.binned()
    spread = quantiles.rename(columns={0.1: "lower", 0.9: "upper"})
    cutoff, window = 3000, (2000, 3800)
    if by_date:
        cutoff = DAY_ZERO + pd.Timedelta(days=3000)
        window = tuple(DAY_ZERO + pd.to_timedelta(window, "D"))
        bins, fits = (f.assign(x=DAY_ZERO + pd.to_timedelta(f["x"], "D")) for f in (bins, fits))
    picture = Picture(bins, fits, cutoff, window, spread if with_spread else None)
    return draw_data([picture], xlabel="population", ylabel=NAME, ax=ax)


def pooled(frame, first, last):
    """Return a frame by rank in which the ranks from `first` to `last` are one block."""
    inside = (first <= frame.index) & (frame.index <= last)
    frame = frame.copy()
    frame.loc[inside] = frame[inside].iloc[[0] * inside.sum()].to_numpy()
    ends = {"rank_from": first, "rank_to": last}
    return frame.assign(**{name: np.where(inside, end, frame.index) for name, end in ends.items()})


def by_cutoff(index, ax):
    frame = samples.estimates(index)
    frame.iloc[1] = NAN
    return checks.draw_intervals(
        frame, across=True, average=(1, 0.5, 1.5), xlabel=NAME, ylabel="Effect", ax=ax
    )


def intervals(index, highlight, ax):
    frame = samples.estimates(index)
    frame.iloc[0] = NAN
    return checks.draw_intervals(frame, xlabel=NAME, ylabel="Effect", highlight=highlight, ax=ax)


DATES = pd.date_range("2001-01-01", periods=5, freq="90D")
FINE = np.linspace(0.01, 0.99, 99)
PVALUES = pd.Series({"Density": 0.97, NAME: 0.0001, "Balance": NAN, "Placebo cutoffs": 0.2})
SIDES = pd.DataFrame({"left": [-0.2, 0.1, NAN], "right": [0.3, 0.1, NAN]}, ["age", NAME, "farms"])
DRAWINGS = {
    "data": lambda ax: data(ax, with_spread=True),
    "dated data": lambda ax: data(ax, by_date=True),
    "first stage": lambda ax: draw_first_stage(samples.first_stage(), treatment=NAME, ax=ax),
    "effects": lambda ax: effects(samples.effects(), ax=ax),
    "lone ranks": lambda ax: effects(samples.effects(np.arange(17) % 3 == 0), ax=ax),
    "fine grid": lambda ax: effects(samples.effects(FINE < 0.7, FINE), ax=ax),
    "block": lambda ax: effects(pooled(samples.effects(samples.RANKS < 0.8), 0, 0.42), ax=ax),
    "cutoffs": lambda ax: by_cutoff(DATES.astype(str), ax),
    "many cutoffs": lambda ax: by_cutoff(np.arange(300.0), ax),
    "all trimmed": lambda ax: effects(samples.effects(samples.RANKS < 0), (NAN,) * 3, ax),
    "average alone": lambda ax: effects(pd.DataFrame(), ax=ax),
    "distributions": lambda ax: draw_distributions(samples.distributions(60), outcome=NAME, ax=ax),
    "bandwidths": lambda ax: intervals([500.0, 750, 1000, 1500, 2000], 1000, ax),
    "dates": lambda ax: intervals(DATES, DATES[2], ax),
    "forest": lambda ax: intervals(["age", NAME, "share of farmland in the county"], None, ax),
    "density": lambda ax: draw_density(*samples.density(), cutoff=3000, xlabel=NAME, ax=ax),
    "p-values": lambda ax: checks.draw_pvalues(PVALUES, ax=ax),
    "sides": lambda ax: checks.draw_sides(SIDES, xlabel="Standardised mean", ax=ax),
}


def assert_legends_clear(figure):
    figure.draw_without_rendering()
    for ax in figure.axes:
        if legend := ax.get_legend():
            box, frame = legend.get_window_extent(), ax.get_window_extent()
            assert frame.x0 - 1 <= box.x0 < box.x1 <= frame.x1 + 1
            if box.y1 < frame.y0:
                assert 0 <= box.y0 < box.y1 <= (ax.xaxis.get_tightbbox() or frame).y0
                continue
            drawn = [line.get_xydata() for line in ax.lines if line.get_transform() is ax.transData]
            drawn += [path.vertices for area in ax.collections for path in area.get_paths()]
            for points in drawn:
                assert not (ax.transData.transform(points)[:, 1] > box.y0).any()


@pytest.mark.parametrize("name", DRAWINGS)
def test_a_figure_is_whole_and_leaves_settings_alone(name):
    before = matplotlib.rcParams.copy()
    figure = DRAWINGS[name](None)
    assert isinstance(figure, Figure)
    assert pyplot.get_fignums() == [figure.number]
    assert matplotlib.rcParams == before
    assert_legends_clear(figure)
    drawn, page = figure.get_tightbbox(), figure.bbox_inches.padded(0.01)
    assert page.contains(drawn.x0, drawn.y0)
    assert page.contains(drawn.x1, drawn.y1)


def test_every_figure_fits_a_panel():
    figure, axes = style.panels(len(DRAWINGS))
    assert all(draw(ax) is figure for draw, ax in zip(DRAWINGS.values(), axes, strict=True))
    assert pyplot.get_fignums() == [figure.number]
    assert_legends_clear(figure)


def test_the_bandwidth_of_a_date_is_in_days():
    (window,) = data(by_date=True).axes[0].patches
    ax = window.axes
    left, right = window.get_window_extent().transformed(ax.transData.inverted()).intervalx
    assert [left, right] == pytest.approx(dates.date2num(DAY_ZERO) + np.array([2000, 3800]))


def test_a_million_steps_are_thinned_without_moving_the_curve():
    frame = samples.distributions(1_000_000)
    x, y = draw_distributions(frame, outcome="y").axes[0].lines[0].get_data()
    assert len(x) < 5000
    drawn = y[np.searchsorted(x, frame.index, side="right") - 1]
    assert np.abs(drawn - frame["untreated"]).max() < 1e-3


def test_a_block_is_one_bar_across_its_ranks_with_one_interval():
    frame = pooled(samples.effects(samples.RANKS < 0.6), 0, 0.42)
    ax = effects(frame).axes[0]
    bars = [line.get_xydata() for line in ax.lines if line.get_linewidth() == 3]
    value = frame.estimate.iloc[0]
    assert np.array(bars).tolist() == [[[0, value], [0.42, value]]]
    whiskers = [each for each in ax.collections[0].get_segments() if len(each)]
    assert [each[0, 0] for each in whiskers] == pytest.approx([0.21, 0.45, 0.5, 0.55])
    assert ax.get_xlim()[0] == 0


def test_small_panels_give_their_legends_no_room_among_the_data():
    figure, axes = style.panels(2)
    data(axes[0], with_spread=True)
    effects(samples.effects(), ax=axes[1])
    figure.draw_without_rendering()
    assert all(ax.get_legend().get_window_extent().y1 < ax.get_window_extent().y0 for ax in axes)


def test_a_missing_band_is_not_in_the_legend():
    figure = effects(samples.effects().assign(band_lower=NAN, band_upper=NAN))
    labels = [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
    assert labels == ["Estimate", "95% CI", "WQ-LATE", "WQ-LATE CI", "Trimmed"]


def test_panels_with_a_shared_axis_show_all_their_data_under_one_legend():
    figure, axes = pyplot.subplots(1, 2, sharey=True)
    effects(samples.effects(), ax=axes[0])
    effects(samples.effects() - 10, ax=axes[1])
    assert axes[0].get_ylim()[0] < -9.85
    assert axes[1].get_legend() is None
    assert_legends_clear(figure)


def test_the_shade_covers_the_axes_when_every_rank_is_trimmed():
    ax = DRAWINGS["all trimmed"](None).axes[0]
    (shade,) = ax.patches
    assert 0.8 < shade.get_window_extent().y1 / ax.get_window_extent().y1 < 1


def test_only_latex_is_set_as_mathematics():
    assert style.plot_text("$a$") == r"\$a\$"
    assert style.plot_text(Latex(r"$\beta$")) == r"$\beta$"
    assert style.plot_text(Latex(r"$\unknown$")) == r"\$\unknown\$"


@pytest.mark.parametrize("free", [False, True])
def test_a_single_axes_is_divided_within_its_place(free):
    figure = pyplot.figure()
    ax = figure.add_axes((0.2, 0.2, 0.5, 0.5)) if free else figure.add_subplot(121)
    place = ax.get_position().padded(1e-9)
    _, axes = style.panels(3, ax)
    assert axes[0] is ax
    assert len(axes) == 3
    assert all(place.contains(*corner) for a in axes for corner in a.get_position().corners())


def test_unusable_axes_are_refused():
    figure, axes = pyplot.subplots(1, 2)
    with pytest.raises(RDError, match="3 panels, but ax holds 2"):
        style.panels(3, axes)
    with pytest.raises(RDError, match="not Figure"):
        style.panels(1, figure)


def test_a_figure_can_be_pickled_and_saved():
    file = io.BytesIO()
    pickle.loads(pickle.dumps(data())).savefig(file, format="pdf")
    assert file.getvalue().startswith(b"%PDF")


def test_a_notebook_shows_a_figure_once():
    nbformat, nbclient = pytest.importorskip("nbformat"), pytest.importorskip("nbclient")
    cells = [
        "%matplotlib inline\nfrom rdcont.report.figures.style import panels\npanels(1)[0]",
        "figure, _ = panels(1)",
        "figure",
    ]
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell) for cell in cells])
    nbclient.NotebookClient(notebook, timeout=60).execute()
    images = [
        sum("image/png" in output.get("data", {}) for output in cell.outputs)
        for cell in notebook.cells
    ]
    assert images == [1, 1, 1]

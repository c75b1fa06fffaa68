"""The axes that all figures draw on, and their one style.

Whatever differs in colour differs in shape or shade too.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import zip_longest
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib import dates, pyplot
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.mathtext import MathTextParser
from matplotlib.patches import Patch
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation, Transform

from rdcont.arrays import BoolArray, FloatArray
from rdcont.errors import OptionError, RDError
from rdcont.report.text import as_label, escape_latex, has_raw_part, wrap

#: Sizes in inches. One panel is about as wide as the text of a page.
SINGLE_SIZE = (6.4, 4.2)
PANEL_SIZE = (4.6, 3.7)
#: Space between panels, as a share of the figure, so that a label is not read with the next one.
PANEL_GAP = 0.06
#: The space between panels cut from one Axes, as a share of a panel: across, and down.
SPACING = (0.35, 0.45)
STACKED_SPACING = 0.12

Target = Axes | Iterable[Axes] | None


def panels(count: int, ax: Target = None) -> tuple[Figure, list[Axes]]:
    """Return a figure and `count` axes in a grid.

    `ax` holds an Axes for each panel, or a single one whose place is divided among them.
    """
    if count < 1:
        raise RDError("There is nothing to plot.")
    columns = count if count <= 3 else math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    if ax is None:
        size = SINGLE_SIZE if count == 1 else (PANEL_SIZE[0] * columns, PANEL_SIZE[1] * rows)
        figure = pyplot.figure(
            figsize=size, layout=ConstrainedLayoutEngine(hspace=PANEL_GAP, wspace=PANEL_GAP)
        )
        grid = figure.add_gridspec(rows, columns)
        axes = [figure.add_subplot(grid[cell]) for cell in range(count)]
    else:
        axes = _given(ax)
        if len(axes) == 1 and count > 1:
            axes = _divide(axes[0], count, columns, *SPACING)
        if len(axes) < count:
            raise OptionError(
                f"This figure has {count} panels, but ax holds {len(axes)} axes. "
                f"Pass {count}, or a single one to be divided."
            )
    whole: Any = axes[0].figure.figure  # which differs if the axes are in a subfigure
    whole._repr_mimebundle_ = partial(_leave_queue, whole)
    return whole, axes[:count]


def draw_panels(
    drawings: Sequence[Callable[..., object]], ax: Target, titles: Iterable[str] = ()
) -> Figure:
    """Draw a panel for each of `drawings`, which take ``ax=``, under any titles."""
    figure, axes = panels(len(drawings), ax)
    for draw, panel, title in zip_longest(drawings, axes, titles):
        draw(ax=panel)
        set_title(panel, title)
    return figure


def detached(draw: Callable[..., object], title: str | None, rows: int) -> Figure:
    """Draw one panel in a figure that pyplot never sees, tall enough for so many named rows."""
    figure = Figure((PANEL_SIZE[0], max(PANEL_SIZE[1], 0.2 * rows)), layout="constrained")
    FigureCanvasAgg(figure)
    draw(ax=(ax := figure.add_subplot()))
    set_title(ax, title)
    return figure


def pair(ax: Target) -> tuple[list[Axes], bool]:
    """Return two axes, and whether they were stacked in the place of a single one."""
    given = None if ax is None else _given(ax)
    if given and len(given) == 1:
        upper, lower = _divide(given[0], 2, columns=1, across=0, down=STACKED_SPACING)
        lower.sharex(upper)
        upper.tick_params(labelbottom=False)
        return [upper, lower], True
    return panels(2, given)[1], False


def size_in_points(ax: Axes) -> tuple[float, float]:
    """Return the width and height of `ax`, as laid out so far."""
    box = ax.get_window_extent()
    points = 72 / ax.figure.dpi
    return box.width * points, box.height * points


def _given(ax: Any) -> list[Axes]:
    axes = list(np.ravel(np.array(list(ax), dtype=object))) if isinstance(ax, Iterable) else [ax]
    if not axes or not all(isinstance(item, Axes) for item in axes):
        raise OptionError(
            f"ax must be a matplotlib Axes or a sequence of them, not {type(ax).__name__}. "
            "Make one with fig, ax = plt.subplots()."
        )
    return axes


def _divide(ax: Axes, count: int, columns: int, across: float, down: float) -> list[Axes]:
    """Shrink `ax` to the first cell of a grid in its place, and add axes for the other cells."""
    figure, slot, rows = ax.figure, ax.get_subplotspec(), math.ceil(count / columns)
    # A layout engine finds the room for labels itself, and would add the spacing to it.
    gaps: Any = {} if figure.get_constrained_layout() else {"wspace": across, "hspace": down}
    if slot is None:
        edges = zip(("left", "bottom", "right", "top"), ax.get_position().extents, strict=True)
        grid: Any = figure.add_gridspec(rows, columns, **dict(edges), **gaps)
    else:
        grid = slot.subgridspec(rows, columns, **gaps)
    ax.set_subplotspec(grid[0])
    return [ax, *(figure.add_subplot(grid[cell]) for cell in range(1, count))]


def _leave_queue(figure: Figure, **options: Any) -> None:
    """Keep a notebook from showing a figure again at the end of the cell that displayed it.

    IPython calls this as it displays the figure; returning None leaves the drawing to it.
    """
    if "inline" in matplotlib.get_backend():
        pyplot.close(figure)


# Blue and vermilion stay distinct under the common kinds of colour blindness.
BLUE = "#005a96"
VERMILION = "#d55e00"
INK = "#222222"
GREY = "#777777"
BAND = "#bcd7ea"
SHADE = "#eeeeee"

#: Okabe and Ito's colours, each with a shape, for series that overlap.
SERIES = tuple(
    zip(
        (BLUE, VERMILION, "#009e73", "#cc79a7", "#e69f00", "#56b4e9", GREY, "k"),
        "os^Dv<>p",
        strict=True,
    )
)

POINT: dict[str, Any] = {"marker": "o", "ms": 4.5, "linestyle": "none", "color": BLUE, "zorder": 3}
MARKED: dict[str, Any] = {**POINT, "color": VERMILION, "marker": "D", "ms": 6}
GUIDE: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "zorder": 1.5}
THRESHOLD: dict[str, Any] = {**GUIDE, "linestyle": "--"}
#: The left side or the untreated, and the right side or the treated.
BEFORE: dict[str, Any] = {"color": VERMILION, "linestyle": "--", "linewidth": 1.5}
AFTER: dict[str, Any] = {"color": BLUE, "linestyle": "-", "linewidth": 1.5}
_AVERAGE: dict[str, Any] = {**BEFORE, "linewidth": 1.4}
_AVERAGE_BOUND: dict[str, Any] = {**BEFORE, "linestyle": ":", "linewidth": 0.9}

#: An estimate, and the lower and upper end of its interval.
Average = tuple[float, float, float]

#: The width to which a name is wrapped, and the most names along an axis.
NAME_CHARACTERS = 32
_MOST_NAMES = 30
#: The width of a typical character, and the height of a legend's row, in font sizes.
_CHARACTER = 0.56
_LEGEND_ROW = 1.45
#: The characters that a legend's key and the space around it take up.
_LEGEND_KEY = 6
_MAX_LEGEND_SHARE = 0.5
#: In points: the width under which a panel is small, and the gap above a legend beneath one.
_SMALL_PANEL = 320
_LEGEND_GAP = 5
_SMALL_TICKS = 6
_MIN_LABEL_CHARACTERS = 16


def plot_text(text: object, width: float = math.inf) -> str:
    """Return a label that matplotlib prints as typed, wrapped to `width` characters.

    `Latex` is set as mathematics, if mathtext can read it.
    """
    label = as_label(text)
    usetex = matplotlib.rcParams["text.usetex"]
    if has_raw_part(label) and (usetex or _is_mathtext(label)):
        return escape_latex(label) if usetex else str(label)
    lines = wrap(label, width)
    return "\n".join(escape_latex(line) if usetex else line.replace("$", r"\$") for line in lines)


def _is_mathtext(label: str) -> bool:
    try:
        MathTextParser("path").parse(label)
    except ValueError:
        return False
    return True


def characters(points: float, setting: str) -> float:
    """Return how many characters fit in `points`, at the font size of an rcParams `setting`."""
    return max(points / (_CHARACTER * _font_size(setting)), _MIN_LABEL_CHARACTERS)


def _font_size(setting: Any) -> float:
    return FontProperties(size=matplotlib.rcParams[setting]).get_size_in_points()


class Chart:
    """One Axes as it is drawn. Whatever is drawn with a label joins its legend, in that order.

    With `in_rows`, the estimates run along x, and their places down the figure.
    """

    def __init__(self, target: Target, in_rows: bool = False) -> None:
        self.figure, (self.ax,) = panels(1, target)
        self.in_rows = in_rows
        self.keys: dict[str, Artist] = {}
        #: What runs up the axes as far as the legend, and so must wait for it. Each takes `ymax`.
        self.uprights: list[Callable[..., object]] = []

    def key(self, label: str, **look: Any) -> None:
        """Add a line or a marker to the legend."""
        self.keys.setdefault(label, Line2D([], [], **look))

    def line(self, x: Any, y: Any, label: str = "", **look: Any) -> None:
        """Draw a line or points, unless there is no value to draw."""
        if not (np.all(pd.isna(x)) or np.all(pd.isna(y))):
            self.keys.setdefault(label, self.ax.plot(x, y, **look)[0])

    def area(self, x: Any, lower: Any, upper: Any, label: str, **look: Any) -> None:
        self.keys.setdefault(label, self.ax.fill_between(x, lower, upper, linewidth=0, **look))

    def rule(self, x: float, label: str = "", **look: Any) -> None:
        """Draw an upright line."""
        self.uprights.append(partial(self.ax.axvline, x, **look))
        self.key(label, **look)

    def shade(self, start: float, end: float, label: str, **look: Any) -> None:
        """Shade a stretch of the x axis, behind everything else."""
        self.uprights.append(partial(self.ax.axvspan, start, end, linewidth=0, zorder=0, **look))
        self.keys.setdefault(label, Patch(linewidth=0, **look))

    def estimates(
        self, places: Any, frame: pd.DataFrame, label: str, level: float | None = None, **look: Any
    ) -> None:
        """Draw a frame's ``estimate`` as points, with their `whiskers`."""
        look, values = POINT | look, floats(frame["estimate"])
        x, y = (values, places) if self.in_rows else (places, values)
        self.line(x, y, label, **look)
        self.whiskers(places, frame, level, look["color"])

    def whiskers(
        self,
        places: Any,
        frame: pd.DataFrame,
        level: float | None,
        color: str = BLUE,
        width: float = 1.1,
    ) -> None:
        """Draw a frame's intervals. With their coverage, `level`, the legend names them."""
        lower, upper = limits(frame)
        draw = self.ax.hlines if self.in_rows else self.ax.vlines
        draw(places, lower, upper, color=color, linewidth=width)
        if level and not np.isnan(lower).all():
            self.key(f"{percent(level)} CI", **{**POINT, "marker": "|", "ms": 9})
        for place in places[unbounded(frame)]:
            self.uprights.append(partial(self._arrow, place, color))
            self.key("Unbounded CI", **{**POINT, "marker": "^", "ms": 4})

    def _arrow(self, place: Any, color: str, ymax: float) -> None:
        """Draw an interval that runs off both ends of the axes."""
        across = self.ax.get_yaxis_transform() if self.in_rows else self.ax.get_xaxis_transform()
        look: dict[str, Any] = {
            "color": color,
            "transform": across,
            "scalex": False,
            "scaley": False,
        }
        line = ((0, 1), [place] * 2) if self.in_rows else ([place] * 2, (0, ymax))
        self.ax.plot(*line, linewidth=0.8, **look)
        for x, y, head in zip(*line, "<>" if self.in_rows else "v^", strict=True):
            self.ax.plot([x], [y], marker=head, markersize=4, clip_on=False, **look)

    def zero(self, average: Average | None = None, name: str = "") -> None:
        """Draw the line of no effect and any average with its limits, and leave them a margin."""
        if self.in_rows:
            self.rule(0, **GUIDE)
        else:
            self.ax.axhline(0, **GUIDE)
        if average and math.isfinite(average[0]):
            label = f"{name} (unbounded CI)" if math.isinf(average[1]) else name
            self.keys[label] = self.ax.axhline(average[0], **_AVERAGE)
            for end in filter(math.isfinite, average[1:]):
                self.keys[name.partition(",")[0] + " CI"] = self.ax.axhline(end, **_AVERAGE_BOUND)
        values = [(value, value) for value in (0, *(average or ())) if math.isfinite(value)]
        self.ax.update_datalim(values, updatex=self.in_rows, updatey=not self.in_rows)
        self.ax.autoscale_view()

    def name_places(self, places: Any, names: Iterable[object]) -> None:
        """Name places on the x axis. Crowded names slant, and of very many only some are shown."""
        labels = [plot_text(name, NAME_CHARACTERS) for name in names]
        room = characters(size_in_points(self.ax)[0], "font.size")
        crowded = len(labels) * (max(map(len, labels)) + 1) > room
        slant: dict[str, Any] = {"rotation": 40, "ha": "right"} if crowded else {}
        every = math.ceil(len(labels) / _MOST_NAMES)
        self.ax.set_xticks(places[::every], labels[::every], **slant)
        margin = min(np.diff(np.unique(places)), default=1) / 2
        self.ax.set_xlim(min(places) - margin, max(places) + margin)

    def finish(self, xlabel: str, ylabel: str, title: str | None = None) -> Figure:
        """Label the axes, add the legend, and draw what waited for it."""
        ax, (width, height) = self.ax, size_in_points(self.ax)
        ax.set_xlabel(plot_text(xlabel, characters(width, "axes.labelsize")))
        ax.set_ylabel(plot_text(ylabel, characters(height, "axes.labelsize")))
        set_title(ax, title)
        ax.spines[["top", "right"]].set_visible(False)
        ax.set_axisbelow(True)
        _thin_ticks(ax, width)
        keys = {plot_text(label): key for label, key in self.keys.items() if label}
        for label, key in keys.items():
            key.set_label(label)  # for a legend that the user makes anew
        top = _add_legend(ax, keys) if keys else 1.0
        for draw in self.uprights:
            draw(ymax=top)
        return self.figure


def set_title(ax: Axes, title: str | None) -> None:
    if title:
        shown = plot_text(title, characters(size_in_points(ax)[0], "axes.labelsize"))
        ax.set_title(shown, fontsize=_font_size("axes.labelsize") + 1)


def _thin_ticks(ax: Axes, width: float) -> None:
    if isinstance(ax.xaxis.get_major_locator(), dates.DateLocator):
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    elif isinstance(ax.xaxis.get_major_locator(), MaxNLocator):
        # The default assumes short numbers, and lets those such as 100000 or −0.75 collide.
        digits = len(f"{max(map(abs, ax.get_xlim())):.0f}")
        if digits <= 4 and width < _SMALL_PANEL:
            ax.locator_params(axis="x", nbins=_SMALL_TICKS)
        elif digits > 4:
            ax.locator_params(axis="x", nbins=max(int(characters(width, "font.size") / 10), 2))


def _add_legend(ax: Axes, keys: Mapping[str, Artist]) -> float:
    """Add a legend that covers no data; return the share of the height left to them.

    It goes in room made above the data, where it cannot be cut off or meet a title. A small panel
    has no room to spare, so there it goes beneath, if the figure's layout will make way for it.
    A legend that another panel already shows is not repeated.
    """
    labels, handles = list(keys), list(keys.values())
    others = filter(None, (other.get_legend() for other in ax.figure.axes if other is not ax))
    shown = (_looks(map(Text.get_text, each.texts), each.legend_handles) for each in others)
    repeats = any(_looks(labels, handles) <= each for each in shown)
    shared = len(ax.get_shared_y_axes().get_siblings(ax)) > 1
    width, height = size_in_points(ax)
    beneath = width < _SMALL_PANEL and ax.figure.get_constrained_layout()
    if repeats and (beneath or not shared):
        return 1.0
    size = 0.85 * _font_size("legend.fontsize")
    for rows in range(1, len(labels) + 1):
        columns = np.array_split([len(label) for label in labels], math.ceil(len(labels) / rows))
        if sum(column.max() + _LEGEND_KEY for column in columns) * _CHARACTER * size <= width:
            break
    if not repeats:
        ax.legend(
            handles,
            labels,
            loc="upper center",
            bbox_to_anchor=(0.5, 0 if beneath else 1),
            bbox_transform=_under_labels(ax) if beneath else None,
            ncols=len(columns),
            frameon=False,
            fontsize=size,
            borderaxespad=0,
            borderpad=0.1,
            handlelength=1.8,
            handletextpad=0.5,
            columnspacing=1.2,
            labelspacing=0.3,
        ).set_in_layout(beneath)
    if beneath:
        return 1.0
    share = (rows * _LEGEND_ROW + 0.5) * size / height
    return _make_room(ax, min(share, _MAX_LEGEND_SHARE), shared)


def _under_labels(ax: Axes) -> Transform:
    """Return the axes' coordinates, moved down past the ticks and the label of the x axis."""
    frame = ax.get_window_extent()
    inches = (frame.y0 - (ax.xaxis.get_tightbbox() or frame).y0) / ax.figure.dpi + _LEGEND_GAP / 72
    return ax.transAxes + ScaledTranslation(0, -inches, ax.figure.dpi_scale_trans)


def _make_room(ax: Axes, share: float, shared: bool) -> float:
    """Clear the top `share` of the axes; return the share that the data now fill."""
    bottom, top = ax.get_ylim()
    ceiling = bottom + (top - bottom) / (1 - share)
    if ax.get_autoscaley_on() and not shared:
        # Counted as data, the room outlasts whatever the user draws next. On a shared axis it
        # would pile up, so there each panel makes it anew.
        ax.update_datalim([(0, ceiling)], updatex=False)
        ax.autoscale_view(scalex=False)
    else:
        ax.set_ylim(bottom, ceiling, auto=None)
    bottom, ceiling = ax.get_ylim()
    return (top - bottom) / (ceiling - bottom)


def _looks(labels: Iterable[str], handles: Iterable[Any]) -> set[tuple[str, object]]:
    """Describe a legend's entries by their text and look."""
    styles = (key.get_linestyle() if isinstance(key, Line2D) else None for key in handles)
    return set(zip(labels, styles, strict=True))


def percent(share: float) -> str:
    return f"{100 * share:g}%"


def floats(values: Any) -> FloatArray:
    """Return a column as floats, with NaN for whatever cannot be drawn."""
    array = values.to_numpy(dtype=float, na_value=np.nan)
    return np.where(np.isfinite(array), array, np.nan)


def limits(frame: Any, kind: str = "ci") -> tuple[FloatArray, FloatArray]:
    """Return the two ends of a frame's intervals, or its "band", as `floats`."""
    return floats(frame[f"{kind}_lower"]), floats(frame[f"{kind}_upper"])


def unbounded(frame: Any, kind: str = "ci") -> BoolArray:
    """Mark the rows whose interval, or "band", has no ends."""
    return np.isinf(frame[f"{kind}_lower"].to_numpy(dtype=float, na_value=np.nan))

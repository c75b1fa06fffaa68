"""Figures of the data: binned means and the density around a cutoff, and a boundary's map."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle, pairwise
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from rdcont.arrays import BoolArray, FloatArray
from rdcont.report.figures import style
from rdcont.report.figures.style import Chart, Target

_FIT: dict[str, Any] = {"color": style.INK, "linewidth": 1.6, "zorder": 4}
_CUTOFF: dict[str, Any] = {**style.THRESHOLD, "color": style.INK}
_ROW: dict[str, Any] = {"marker": "o", "ms": 2.5, "linestyle": "none", "mew": 0, "zorder": 1}
_SPREAD: dict[str, Any] = {"alpha": 0.2, "zorder": 1}
_BAR = "#d9d9d9"
_BAND: dict[str, Any] = {"alpha": 0.2, "zorder": 2}
#: More bins than this get smaller points.
_FEW_BINS = 100
#: The room around an axis from 0 to 1.
_SHARE_MARGIN = 0.03


@dataclass(frozen=True, eq=False)
class Picture:
    """The data around one cutoff. The bins and the fits may also have ``ci_lower, ci_upper``."""

    bins: pd.DataFrame  # x, mean
    fits: pd.DataFrame  # x, fit, side
    cutoff: Any  # a number or a date
    window: tuple[Any, Any] | None = None  # the ends of the bandwidth
    spread: pd.DataFrame | None = None  # x, lower, upper, side: the 10th and 90th percentiles
    rows: pd.DataFrame | None = None  # x, value


def draw_data(
    pictures: Sequence[Picture],
    *,
    xlabel: str,
    ylabel: str,
    fit_label: str = "Local fit",
    shares: bool = False,
    level: float = 0.95,
    ax: Target = None,
) -> Figure:
    """Draw binned means and the fit on each side of each cutoff, with the bandwidth shaded.

    The pictures come in the order of their cutoffs, and if their ranges overlap, each has a look
    of its own. `shares` says that the means are of zeros and ones, so that the axis need not pass
    them. `level` is the intervals' coverage.
    """
    chart = Chart(ax)
    ax, ranges = chart.ax, [(each.bins["x"].min(), each.bins["x"].max()) for each in pictures]
    overlap = any(later[0] < earlier[1] for earlier, later in pairwise(ranges))
    size = 3 if len(pictures) > 1 or len(pictures[0].bins) > _FEW_BINS else 4.5
    looks = cycle(style.SERIES if overlap else style.SERIES[:1])
    for picture, (color, marker) in zip(pictures, looks, strict=False):
        bins, fits = (_as_shares(each) if shares else each for each in (picture.bins, picture.fits))
        ink, tint = (color, color) if overlap else (style.INK, style.VERMILION)
        label = f"Cutoff {cutoff_text(picture.cutoff)}" if overlap else "Bin mean"
        point = {**style.POINT, "ms": size, "color": color, "marker": marker}
        chart.line(bins["x"], style.floats(bins["mean"]), label, **point)
        if "ci_lower" in bins:
            chart.whiskers(bins["x"], bins, level, color, width=0.8)
        for _, fit in fits.groupby("side"):
            chart.line(fit["x"], style.floats(fit["fit"]), **{**_FIT, "color": ink})
            chart.key(fit_label, **_FIT)
            if "ci_lower" in fit:
                label = f"{style.percent(level)} band"
                chart.area(fit["x"], *style.limits(fit), label, facecolor=ink, **_BAND)
        if (rows := picture.rows) is not None:
            alpha = float(np.clip((FEW_DOTS / len(rows)) ** 0.5, 0.15, 0.6))
            ax.plot(rows["x"], rows["value"], color=tint, alpha=alpha, rasterized=True, **_ROW)
            chart.key("Observation", color=style.VERMILION, **_ROW)
        for _, part in () if picture.spread is None else picture.spread.groupby("side"):
            chart.area(part["x"], part["lower"], part["upper"], "Middle 80%", color=tint, **_SPREAD)
        chart.rule(centre := _position(ax, picture.cutoff), **{**_CUTOFF, "color": ink})
        ax.update_datalim([(centre, 0)], updatey=False)
    ax.autoscale_view()
    # A bandwidth wider than the data must not stretch the axis.
    limits = ax.set_xlim(ax.get_xlim())
    for window in filter(None, (each.window for each in pictures)):
        low, high = np.clip([_position(ax, end) for end in window], *limits)
        chart.shade(low, high, "Bandwidth", facecolor=style.SHADE)
    chart.keys = dict(sorted(chart.keys.items(), key=lambda key: not key[0].startswith("Cutoff")))
    if shares:
        # An adjusted mean can lie a little outside.
        means = np.concatenate([[0, 1], *(each.bins["mean"] for each in pictures)])
        ends = means.min() - _SHARE_MARGIN, means.max() + _SHARE_MARGIN
        ax.set_ylim(*np.clip(ax.get_ylim(), *ends))
    chart.finish(xlabel, ylabel)
    if shares:  # the legend's room may lie above 1
        bottom, ceiling = ax.get_ylim()
        ticks = ax.get_yticks().round(10)
        ax.set_yticks(ticks[(ticks >= max(bottom, 0)) & (ticks <= min(ceiling, 1))])
    return chart.figure


def _as_shares(frame: pd.DataFrame) -> pd.DataFrame:
    """Cut intervals off at 0 and 1."""
    return frame.assign(**frame.filter(["ci_lower", "ci_upper"]).clip(0, 1))


def cutoff_text(cutoff: Any) -> str:
    if isinstance(cutoff, pd.Timestamp):
        return str(cutoff).removesuffix(" 00:00:00")
    return f"{cutoff:.10g}"


def draw_density(
    histogram: pd.DataFrame, fits: pd.DataFrame, *, cutoff: Any, xlabel: str, ax: Target = None
) -> Figure:
    """Draw the running variable's histogram, and its estimated density on each side.

    `histogram` has the edges ``left, right`` and ``density``. `fits` has the columns
    ``x, density, ci_lower, ci_upper, side``.
    """
    chart = Chart(ax)
    chart.ax.xaxis.update_units(histogram["left"].to_numpy())
    left, right = (_position(chart.ax, histogram[edge].to_numpy()) for edge in ("left", "right"))
    look: dict[str, Any] = {"align": "edge", "color": _BAR, "edgecolor": "white", "linewidth": 0.4}
    chart.keys["Histogram"] = chart.ax.bar(left, histogram["density"], right - left, **look)[0]
    for _, fit in fits.groupby("side"):
        chart.line(fit["x"], style.floats(fit["density"]), "Estimate", zorder=3, **style.AFTER)
        chart.area(fit["x"], *style.limits(fit), "Confidence interval", color=style.BLUE, **_BAND)
    chart.ax.set_ylim(0, chart.ax.get_ylim()[1])
    chart.rule(_position(chart.ax, cutoff), **{**_CUTOFF, "zorder": 4})
    return chart.finish(xlabel, "Density")


def _position(ax: Axes, value: Any) -> Any:
    """Return values of the running variable in the axis's own units, which for dates are days."""
    return np.asarray(ax.xaxis.convert_units(value), dtype=float)[()]


#: More dots than this only hide one another.
MAX_DOTS = 6_000
#: Up to so many dots are drawn at full size.
FEW_DOTS = 600
#: More numbers than this would run together.
MAX_NUMBERS = 12
_DOT: dict[str, Any] = {"linestyle": "none", "markeredgewidth": 0.6}
_POINT: dict[str, Any] = {**style.MARKED, "ms": 5, "markeredgecolor": style.INK}


def draw_map(
    sides: Sequence[FloatArray],
    lines: Sequence[FloatArray],
    points: FloatArray,
    estimated: BoolArray,
    *,
    names: Sequence[str],
    aspect: float | None,
    ax: Target = None,
) -> Figure:
    """Draw the places on each side, the boundary, and its points with their numbers.

    The places outside and inside, and each line's vertices, have a row for each variable, while
    `points` has a row for each point. `aspect` is the length of a unit up over that of a unit
    across, if they are comparable.
    """
    chart, total = Chart(ax), sum(side.shape[1] for side in sides)
    size = 3.5 * (FEW_DOTS / np.clip(total, FEW_DOTS, MAX_DOTS)) ** 0.4
    looks = ("Outside", "x", style.VERMILION), ("Inside", "o", style.BLUE)
    for places, (label, marker, color) in zip(sides, looks, strict=True):
        count = int(np.ceil(places.shape[1] * min(MAX_DOTS / total, 1)))
        shown = places[:, np.random.default_rng(0).permutation(places.shape[1])[:count]]
        look = {**_DOT, "marker": marker, "color": color}
        chart.ax.plot(*shown, markersize=size, alpha=0.5, rasterized=total > FEW_DOTS, **look)
        chart.key(label, markersize=4, **look)
    for x, y in lines:
        chart.line(x, y, "Boundary", color=style.INK, linewidth=1.1)
    for marked, label, color in (estimated, "Point", style.INK), (~estimated, "Left out", "white"):
        chart.line(points[marked, 0], points[marked, 1], label, **{**_POINT, "color": color})
    halo = [withStroke(linewidth=2.5, foreground="white")]
    for index in range(0, len(points), -(-len(points) // MAX_NUMBERS)):
        chart.ax.annotate(
            str(index + 1),
            points[index],
            xytext=(4, 4),
            textcoords="offset points",
            fontsize="small",
            path_effects=halo,
            zorder=5,
        )
    if aspect is not None:
        chart.ax.set_aspect(aspect, adjustable="datalim")
    return chart.finish(names[0], names[1])

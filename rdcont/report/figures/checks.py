"""Figures of the checks, comparisons and plans: intervals, p-values, means and power."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from pandas.api import types

from rdcont.report.figures import style
from rdcont.report.figures.style import Average, Chart, Target
from rdcont.report.numbers import format_pvalue
from rdcont.report.text import join_text

#: The height of a figure of named rows, in inches: its frame, each line of text, and its limits.
FRAME_HEIGHT = 1.3
ROW_HEIGHT = 0.24
HEIGHT_RANGE = (2.4, 60.0)
#: The share of the axes' width that the rows' names may take.
NAME_SHARE = 0.55
#: Past this many numbers or dates along an axis, their names would collide.
MAX_NAMED = 15
#: The levels of a test that are drawn run to this multiple of the one that was asked for.
LEVEL_REACH = 4
_NAME_POINTS = 10
_CROSS: dict[str, Any] = {**style.POINT, "marker": "x", "color": style.INK, "ms": 6}


def draw_intervals(
    estimates: pd.DataFrame | Mapping[str, pd.DataFrame],
    *,
    xlabel: str,
    ylabel: str,
    across: bool = False,
    highlight: Any = None,
    highlight_label: str = "Main estimate",
    average: Average | None = None,
    level: float | None = None,
    title: str | None = None,
    ax: Target = None,
) -> Figure:
    """Draw ``estimate, ci_lower, ci_upper`` from a frame, or from several with one index by name.

    Numbers and dates run along x. Names run down the figure, unless they are to run `across`.
    `xlabel` is that of the horizontal axis either way. `highlight` is the main estimate's index,
    `average` is that of all the rows, and `level` is the coverage for the legend.
    """
    series: Any = estimates
    if not isinstance(series, Mapping):
        series = {"Estimate" if level else "": estimates}
    index = next(iter(series.values())).index
    named = not (types.is_numeric_dtype(index) or types.is_datetime64_any_dtype(index))
    if named and not across:
        chart, places = _named_rows(index, ax, 0.4 + 0.6 * len(series))
    else:
        chart, places = Chart(ax), np.arange(len(index)) if named else index
        if across and (named or len(index) <= MAX_NAMED):
            chart.name_places(places, [each if named else f"{each:g}" for each in index])
    marked = np.zeros(len(index), dtype=bool)
    if highlight is not None:
        near = types.is_numeric_dtype(index)
        marked = np.isclose(index, highlight, rtol=1e-9, atol=0) if near else index == highlight
    for number, ((name, frame), (color, marker)) in enumerate(
        zip(series.items(), cycle(style.SERIES))
    ):
        at = places
        if len(series) > 1:  # they share the room between two places
            room = -0.7 if chart.in_rows else 0.4 * min(np.diff(np.unique(places)), default=1)
            at = places + room * ((number + 0.5) / len(series) - 0.5)
        chart.estimates(at[~marked], frame[~marked], name, level, color=color, marker=marker)
        if frame["estimate"][marked].notna().any():
            chart.estimates(at[marked], frame[marked], highlight_label, **style.MARKED)
    chart.zero(average, "All")
    missing = places[np.isnan([style.floats(each["estimate"]) for each in series.values()]).all(0)]
    if chart.in_rows:
        _say_in_rows(chart, missing, "not estimated")
        if len(series) > 1:  # the names narrow the axes, to which the legend is fitted
            chart.figure.draw_without_rendering()
    elif len(missing):  # on the axis, where they cannot be read as estimates
        on_axis: dict[str, Any] = {"transform": chart.ax.get_xaxis_transform(), "clip_on": False}
        chart.ax.plot(missing, np.zeros(len(missing)), **on_axis, **_CROSS)
        chart.key("Not estimated", **_CROSS)
    return chart.finish(xlabel, ylabel, title)


def draw_pvalues(series: pd.Series, *, alpha: float = 0.05, ax: Target = None) -> Figure:
    """Draw each check's p-value, or NaN if it was not run, and mark those below `alpha`."""
    chart, places = _named_rows(series.index, ax)
    values = style.floats(series)
    rejected, missing = values < alpha, np.isnan(values)
    chart.rule(alpha, f"{style.percent(alpha)} level", **style.THRESHOLD)
    chart.line(values[~rejected], places[~rejected], **style.POINT)
    chart.line(values[rejected], places[rejected], "Rejected", **style.MARKED)
    for place, value in zip(places[~missing], values[~missing], strict=True):
        rightwards = value < 0.8
        chart.ax.annotate(
            style.plot_text(format_pvalue(value, 3)),
            (max(value, alpha), place),  # clear of the line at alpha
            xytext=(7 if rightwards else -7, 0),
            textcoords="offset points",
            ha="left" if rightwards else "right",
            va="center",
            fontsize="small",
        )
    _say_in_rows(chart, places[missing], "not run")
    chart.ax.set_xlim(-0.03, 1.03)
    return chart.finish("p-value", "")


def draw_sides(frame: pd.DataFrame, *, xlabel: str, ax: Target = None) -> Figure:
    """Draw each variable's standardised mean ``left`` and ``right`` of the cutoff."""
    chart, places = _named_rows(frame.index, ax)
    left, right = style.floats(frame["left"]), style.floats(frame["right"])
    chart.ax.hlines(places, left, right, color=style.GREY, linewidth=1, zorder=1.8)
    hollow = {**style.MARKED, "marker": "s", "markerfacecolor": "white"}
    chart.line(left, places, "Left of the cutoff", **hollow)
    chart.line(right, places, "Right of the cutoff", **style.POINT)
    _say_in_rows(chart, places[np.isnan(left) & np.isnan(right)], "not available")
    chart.zero()
    return chart.finish(xlabel, "")


def _named_rows(index: pd.Index, target: Target, room: float = 1) -> tuple[Chart, np.ndarray]:
    """Return a chart tall enough for a row a name, and the rows' heights, top down."""
    names = [", ".join(map(str, name)) if isinstance(name, tuple) else name for name in index]

    def wrapped(width: float) -> tuple[list[str], int]:
        labels = [style.plot_text(name, width) for name in names]
        return labels, max((label.count("\n") + 1 for label in labels), default=1)

    chart, (labels, lines) = Chart(target, in_rows=True), wrapped(style.NAME_CHARACTERS)
    if target is None:
        row_height = ROW_HEIGHT * max(1 + 0.6 * (lines - 1), room)
        chart.figure.set_figheight(np.clip(FRAME_HEIGHT + row_height * len(names), *HEIGHT_RANGE))
    width, height = style.size_in_points(chart.ax)
    if target is not None:
        labels, lines = wrapped(style.characters(NAME_SHARE * width, "font.size"))
    places = np.arange(len(names))[::-1]
    chart.ax.set_yticks(places, labels)
    chart.ax.set_ylim(-0.6, max(len(names), 1) - 0.4)
    # In axes that someone else sized, the names shrink rather than overlap.
    size = min(_NAME_POINTS, 0.8 * height / (lines * (len(names) + 1)))
    chart.ax.tick_params(axis="y", length=0, labelsize=size)
    return chart, places


def _say_in_rows(chart: Chart, places: Any, message: str) -> None:
    for place in places:
        chart.ax.text(
            0.98,
            place,
            message,
            transform=chart.ax.get_yaxis_transform(),
            ha="right",
            va="center",
            color=style.GREY,
            fontsize="small",
            fontstyle="italic",
            bbox={"facecolor": "white", "linewidth": 0, "pad": 1},
        )


def draw_bounds(
    curve: pd.DataFrame,
    share: float,
    found: pd.Series,
    *,
    side: str,
    outcome: str,
    level: float,
    ax: Target = None,
) -> Figure:
    """Draw ``lower`` and ``upper`` by the share trimmed, and those `found` at the estimated one."""
    chart, ends = Chart(ax), ["lower", "upper"]
    chart.line([share] * 2, found[ends], "Bounds at the estimated share", **style.POINT)
    chart.whiskers(np.array([share]), found.to_frame().T, level)
    chart.area(
        curve.index, curve["lower"], curve["upper"], "At other shares", facecolor=style.SHADE
    )
    chart.ax.plot(curve.index, curve[ends].to_numpy(), color=style.GREY, linewidth=1)
    chart.ax.xaxis.set_major_formatter(PercentFormatter(1))
    chart.zero()
    return chart.finish(f"Share of units trimmed on the {side}", join_text("Jump in ", outcome))


def draw_false_findings(pvalues: pd.DataFrame, *, alpha: float, ax: Target = None) -> Figure:
    """Draw each column's share of p-values under a level, against that level.

    This is the P value plot of Davidson and MacKinnon (1998).
    """
    chart, levels = Chart(ax), np.linspace(0, min(LEVEL_REACH * alpha, 1), 201)
    for (name, column), look in zip(pvalues.items(), (style.AFTER, style.BEFORE), strict=False):
        known = np.sort(column.dropna())
        chart.line(levels, known.searchsorted(levels) / max(len(known), 1), name, **look)
    chart.line(levels, levels, "A sound test", **style.GUIDE)
    margin = 2 * np.sqrt(levels * (1 - levels) / len(pvalues))
    lower, upper = np.maximum(levels - margin, 0), levels + margin
    chart.area(levels, lower, upper, "Two simulation errors", facecolor=style.SHADE)
    chart.rule(alpha, **style.GUIDE, linestyle=":")
    chart.ax.set(xlim=(0, levels[-1]), ylim=(0, None))
    for axis in (chart.ax.xaxis, chart.ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    return chart.finish("Level of the test", "False findings")


def draw_pvalue_curve(
    pvalues: pd.Series, estimate: float, xlabel: str, *, alpha: float = 0.05, ax: Target = None
) -> Figure:
    """Draw the p-value of each effect, the test's level and the estimate."""
    chart = Chart(ax)
    chart.line(pvalues.index, pvalues, "p-value", **style.AFTER)
    chart.keys[f"{style.percent(alpha)} level"] = chart.ax.axhline(alpha, **style.THRESHOLD)
    if pvalues.index[0] <= estimate <= pvalues.index[-1]:
        chart.rule(estimate, "Estimate", **style.BEFORE)
    chart.ax.set_ylim(0, 1.02)
    return chart.finish(xlabel, "p-value")


def draw_windows(
    pvalues: pd.Series, threshold: float, chosen: float | None, *, ax: Target = None
) -> Figure:
    """Draw each window's least p-value, the threshold, and the window that was chosen."""
    chart = Chart(ax)
    chart.line(pvalues.index, pvalues, "Window", **style.POINT)
    if chosen is not None:
        chart.line([chosen], pvalues.loc[[chosen]].iloc[-1:], "Chosen", **style.MARKED)
    chart.keys[f"Threshold, {threshold:g}"] = chart.ax.axhline(threshold, **style.THRESHOLD)
    chart.ax.set_ylim(bottom=-0.02)
    return chart.finish("Reach from the cutoff", "Least p-value for balance")


def draw_power(
    curve: pd.Series, mde: float, power: float, xlabel: str, *, ax: Target = None
) -> Figure:
    """Draw the power against each effect, and where it reaches `power`."""
    chart, (first, last) = Chart(ax), curve.index[[0, -1]]
    chart.line(curve.index, curve, "Power", **style.AFTER)
    label = f"{style.percent(power)} power"
    if np.isfinite(mde):
        chart.line([first, mde, mde], [power, power, 0], f"{label} at {mde:.3g}", **style.BEFORE)
    else:
        chart.line([first, last], [power, power], label, **style.BEFORE)
    chart.ax.set(xlim=(first, last), ylim=(0, 1.02), yticks=np.linspace(0, 1, 6))
    chart.ax.yaxis.set_major_formatter(PercentFormatter(1))
    return chart.finish(xlabel, "Chance of a finding")

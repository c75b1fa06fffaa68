"""Figures of the checks, comparisons and plans: intervals, p-values, means and power.

A frame of estimates has the columns ``estimate, ci_lower, ci_upper``. A row of NaN is marked as
not estimated.
"""

import math
from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from pandas.api import types

from rdcont.report.figures import style
from rdcont.report.figures.cutoff import cutoff_text
from rdcont.report.figures.effects import Average, draw_average, draw_zero
from rdcont.report.figures.style import Target, single, size_in_points
from rdcont.report.numbers import format_pvalue
from rdcont.report.text import join_text

#: The height of a figure of named rows, in inches: its frame, each line of text, and its limits.
FRAME_HEIGHT = 1.3
ROW_HEIGHT = 0.24
HEIGHT_RANGE = (2.4, 60.0)
#: The share of the axes' width that the rows' names may take.
NAME_SHARE = 0.55
#: Past this many cutoffs their names would collide, so they are placed by their values.
MAX_NAMED_CUTOFFS = 15
_NAME_CHARACTERS = 32
_NAME_POINTS = 10
_MOST_NAMES = 30  # along an axis


def draw_intervals(
    frame: pd.DataFrame,
    *,
    xlabel: str,
    ylabel: str,
    highlight: Any = None,
    highlight_label: str = "Main estimate",
    ax: Target = None,
) -> Figure:
    """Draw estimates with their intervals: along x for numbers and dates, in rows for names.

    `xlabel` is that of the horizontal axis either way. `highlight` is the main estimate's index.
    """
    index = frame.index
    in_rows = not (types.is_numeric_dtype(index) or types.is_datetime64_any_dtype(index))
    figure, ax, places = _named_rows(index, ax) if in_rows else (*single(ax), index)
    estimate = style.floats(frame["estimate"])
    lower, upper = style.limits(frame)
    missing = np.isnan(estimate)
    marked = _matches(index, highlight) & ~missing
    for rows, look in ((~marked, style.POINT), (marked, style.MARKED)):
        if rows.any():
            whiskers = ax.hlines if in_rows else ax.vlines
            points = (estimate[rows], places[rows]) if in_rows else (places[rows], estimate[rows])
            ax.plot(*points, zorder=3, **look)
            whiskers(places[rows], lower[rows], upper[rows], color=look["color"], linewidth=1.2)
    keys: list[Artist] = [style.line_key(highlight_label, **style.MARKED)] if marked.any() else []
    if in_rows:
        _say_in_rows(ax, places[missing], "not estimated")
    elif missing.any():
        keys.append(_mark_missing(ax, places[missing]))
    if (endless := style.unbounded(frame)).any():
        keys.append(style.unbounded_key())
    ax.update_datalim([(0, 0)], updatex=in_rows, updatey=not in_rows)
    ax.autoscale_view()
    top = style.finish(ax, xlabel, ylabel, keys)
    style.draw_unbounded(ax, places[endless], top, in_rows)
    if in_rows:
        ax.axvline(0, ymax=top, **style.GUIDE)
    else:
        ax.axhline(0, **style.GUIDE)
    return figure


def draw_coefficients(
    series: Mapping[str, pd.DataFrame],
    *,
    across: bool,
    xlabel: str,
    ylabel: str,
    level: float,
    ax: Target = None,
) -> Figure:
    """Draw the estimates of several series, whose frames share one index.

    The index runs `across` the figure, as in an event study, or down it. `xlabel` is for the index,
    and `ylabel` for the estimates.
    """
    index = next(iter(series.values())).index
    if across:
        figure, ax = single(ax)
        numbered = types.is_numeric_dtype(index)
        places = style.floats(index) if numbered else np.arange(len(index))
        if not numbered or len(index) <= MAX_NAMED_CUTOFFS:
            width = style.characters(size_in_points(ax)[0], "font.size") / len(index)
            names = [f"{each:g}" if numbered else style.plot_text(each, width) for each in index]
            ax.set_xticks(places, names)
        step = 0.4 * min(np.diff(np.unique(places)), default=1)
    else:
        figure, ax, places = _named_rows(index, ax, 0.5 + 0.6 * len(series))
        step = -0.7
        figure.draw_without_rendering()  # the names narrow the axes, to which the legend is fitted
    keys: list[Artist] = []
    endless = []
    for number, ((name, frame), (colour, marker)) in enumerate(
        zip(series.items(), cycle(style.SERIES))
    ):
        at = places + step * ((number + 0.5) / len(series) - 0.5)
        look, points = (
            {**style.POINT, "color": colour, "marker": marker},
            style.floats(frame["estimate"]),
        )
        keys += ax.plot(*((at, points) if across else (points, at)), label=name, zorder=3, **look)
        (ax.vlines if across else ax.hlines)(at, *style.limits(frame), color=colour, linewidth=1.2)
        endless.append((at[style.unbounded(frame) & np.isfinite(points)], colour))
    keys = keys if len(keys) > 1 else []
    if any(len(at) for at, _ in endless):
        keys.append(style.unbounded_key())
    ax.update_datalim([(0, 0)], updatex=not across, updatey=across)
    ax.autoscale_view()
    label = join_text(ylabel, f", with {style.percent(level)} interval")
    top = style.finish(ax, *((xlabel, label) if across else (label, "")), keys)
    for at, colour in endless:
        style.draw_unbounded(ax, at, top, not across, colour)
    if across:
        ax.axhline(0, **style.GUIDE)
    else:
        ax.axvline(0, ymax=top, **style.GUIDE)
    return figure


def draw_by_group(
    frame: pd.DataFrame,
    *,
    average: Average,
    xlabel: str,
    ylabel: str,
    level: float = 0.95,
    ax: Target = None,
) -> Figure:
    """Draw each group's or cutoff's effect and its interval at `level`, against their average."""
    figure, ax = single(ax)
    places = frame.index
    named = types.is_string_dtype(places)
    if named or len(frame) <= MAX_NAMED_CUTOFFS:
        # Evenly spaced, since thresholds often lie very close together or very far apart.
        places = pd.RangeIndex(len(frame))
        labels = [
            style.plot_text(key, _NAME_CHARACTERS) if named else cutoff_text(key)
            for key in frame.index
        ]
        room = style.characters(size_in_points(ax)[0], "font.size")
        crowded = len(labels) * (max(map(len, labels)) + 1) > room
        slant: dict[str, Any] = {"rotation": 40, "ha": "right"} if crowded else {}
        every = math.ceil(len(frame) / _MOST_NAMES)
        ax.set_xticks(places[::every], labels[::every], **slant)
        ax.set_xlim(-0.5, len(frame) - 0.5)
    estimate = style.floats(frame["estimate"])
    keys: list[Artist] = [*ax.plot(places, estimate, label="Estimate", zorder=3, **style.POINT)]
    ax.vlines(places, *style.limits(frame), color=style.BLUE, linewidth=1.2)
    keys.append(style.whisker_key(level))
    if (endless := style.unbounded(frame)).any():
        keys.append(style.unbounded_key())
    keys += draw_average(ax, average, "All")
    if np.isnan(estimate).any():
        keys.append(_mark_missing(ax, places[np.isnan(estimate)]))
    draw_zero(ax, average)
    style.draw_unbounded(ax, places[endless], style.finish(ax, xlabel, ylabel, keys))
    return figure


def _matches(index: pd.Index, value: Any) -> Any:
    if value is None:
        return np.zeros(len(index), dtype=bool)
    if types.is_numeric_dtype(index):
        return np.isclose(style.floats(index), value, rtol=1e-9, atol=0)
    return np.array([name == value for name in index], dtype=bool)


def _mark_missing(ax: Axes, places: Any) -> Artist:
    """Put crosses on the x axis, where they cannot be read as estimates."""
    look: dict[str, Any] = {**style.POINT, "marker": "x", "color": style.INK, "markersize": 6}
    bottom = np.zeros(len(places))
    ax.plot(places, bottom, transform=ax.get_xaxis_transform(), clip_on=False, **look)
    return style.line_key("Not estimated", **look)


def draw_pvalues(series: pd.Series, *, alpha: float = 0.05, ax: Target = None) -> Figure:
    """Draw each check's p-value, or NaN if it was not run, and mark those below `alpha`."""
    figure, ax, places = _named_rows(series.index, ax)
    values = style.floats(series)
    rejected, missing = values < alpha, np.isnan(values)
    ax.plot(values[~rejected], places[~rejected], zorder=3, **style.POINT)
    ax.plot(values[rejected], places[rejected], zorder=3, **style.MARKED)
    for place, value in zip(places[~missing], values[~missing], strict=True):
        rightwards = value < 0.8
        ax.annotate(
            style.plot_text(format_pvalue(value, 3)),
            (max(value, alpha), place),  # clear of the line at alpha
            xytext=(7 if rightwards else -7, 0),
            textcoords="offset points",
            ha="left" if rightwards else "right",
            va="center",
            fontsize="small",
        )
    _say_in_rows(ax, places[missing], "not run")
    ax.set_xlim(-0.03, 1.03)
    keys = [style.line_key(f"{style.percent(alpha)} level", **style.THRESHOLD)]
    if rejected.any():
        keys.append(style.line_key("Rejected", **style.MARKED))
    ax.axvline(alpha, ymax=style.finish(ax, "p-value", "", keys), **style.THRESHOLD)
    return figure


def draw_sides(frame: pd.DataFrame, *, xlabel: str, ax: Target = None) -> Figure:
    """Draw each variable's standardised mean ``left`` and ``right`` of the cutoff."""
    figure, ax, places = _named_rows(frame.index, ax)
    left, right = style.floats(frame["left"]), style.floats(frame["right"])
    ax.hlines(places, left, right, color=style.GREY, linewidth=1, zorder=1.8)
    hollow = {**style.MARKED, "marker": "s", "markerfacecolor": "white"}
    keys = ax.plot(left, places, label="Left of the cutoff", **hollow)
    keys += ax.plot(right, places, label="Right of the cutoff", **style.POINT)
    _say_in_rows(ax, places[np.isnan(left) & np.isnan(right)], "not available")
    ax.axvline(0, ymax=style.finish(ax, xlabel, "", keys), **style.GUIDE)
    return figure


def _named_rows(
    index: pd.Index, target: Target, room: float = 1
) -> tuple[Figure, Axes, np.ndarray]:
    """Return a figure tall enough for a row a name, its axes, and the rows' heights, top down."""
    names = [", ".join(map(str, name)) if isinstance(name, tuple) else name for name in index]

    def wrapped(width: float) -> tuple[list[str], int]:
        labels = [style.plot_text(name, width) for name in names]
        return labels, max((label.count("\n") + 1 for label in labels), default=1)

    labels, lines = wrapped(_NAME_CHARACTERS)
    row_height = ROW_HEIGHT * max(1 + 0.6 * (lines - 1), room)
    height = float(np.clip(FRAME_HEIGHT + row_height * len(names), *HEIGHT_RANGE))
    figure, ax = single(target, height=height)
    width, height = size_in_points(ax)
    if target is not None:
        labels, lines = wrapped(style.characters(NAME_SHARE * width, "font.size"))
    places = np.arange(len(names))[::-1]
    ax.set_yticks(places, labels)
    ax.set_ylim(-0.6, max(len(names), 1) - 0.4)
    # In axes that someone else sized, the names shrink rather than overlap.
    size = min(_NAME_POINTS, 0.8 * height / (lines * (len(names) + 1)))
    ax.tick_params(axis="y", length=0, labelsize=size)
    return figure, ax, places


def _say_in_rows(ax: Axes, places: Any, message: str) -> None:
    for place in places:
        ax.text(
            0.98,
            place,
            message,
            transform=ax.get_yaxis_transform(),
            ha="right",
            va="center",
            color=style.GREY,
            fontsize="small",
            fontstyle="italic",
            bbox={"facecolor": "white", "linewidth": 0, "pad": 1},
        )


#: The levels drawn run to this multiple of the one that was asked for.
LEVEL_REACH = 4
POINTS = 201


def draw_false_findings(pvalues: pd.DataFrame, *, alpha: float, ax: Target = None) -> Figure:
    """Draw each column's share of p-values under a level, against that level.

    This is the P value plot of Davidson and MacKinnon (1998).
    """
    figure, ax = single(ax)
    levels = np.linspace(0, min(LEVEL_REACH * alpha, 1), POINTS)
    margin = 2 * np.sqrt(levels * (1 - levels) / len(pvalues))
    ax.fill_between(levels, np.maximum(levels - margin, 0), levels + margin, color=style.SHADE)
    keys: list[Artist] = []
    for (name, column), look in zip(pvalues.items(), (style.AFTER, style.BEFORE), strict=False):
        known = np.sort(column.dropna())
        shares = known.searchsorted(levels) / max(len(known), 1)
        keys += ax.plot(levels, shares, label=name, **look)
    keys += ax.plot(levels, levels, label="A sound test", **style.GUIDE)
    keys.append(style.area_key("Two simulation errors", facecolor=style.SHADE))
    ax.set(xlim=(0, levels[-1]), ylim=(0, None))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    top = style.finish(ax, "Level of the test", "False findings", keys)
    ax.axvline(alpha, ymax=top, **style.GUIDE, linestyle=":")
    return figure


def draw_pvalue_curve(
    pvalues: pd.Series, estimate: float, xlabel: str, *, alpha: float = 0.05, ax: Target = None
) -> Figure:
    """Draw the p-value of each effect, the test's level and the estimate."""
    figure, ax = single(ax)
    keys: list[Artist] = [*ax.plot(pvalues.index, pvalues, label="p-value", **style.AFTER)]
    keys.append(ax.axhline(alpha, label=f"{style.percent(alpha)} level", **style.THRESHOLD))
    if pvalues.index[0] <= estimate <= pvalues.index[-1]:
        keys += ax.plot([estimate] * 2, [0, 1], label="Estimate", **style.BEFORE)
    ax.set_ylim(0, 1.02)
    style.finish(ax, xlabel, "p-value", keys)
    return figure


def draw_windows(
    pvalues: pd.Series, threshold: float, chosen: float | None, *, ax: Target = None
) -> Figure:
    """Draw each window's least p-value, the threshold, and the window that was chosen."""
    figure, ax = single(ax)
    keys: list[Artist] = [*ax.plot(pvalues.index, pvalues, label="Window", **style.POINT)]
    if chosen is not None:
        look = {**style.MARKED, "markersize": 7}
        keys += ax.plot([chosen], pvalues.loc[[chosen]].iloc[-1:], label="Chosen", **look)
    keys.append(ax.axhline(threshold, label=f"Threshold, {threshold:g}", **style.THRESHOLD))
    ax.set_ylim(bottom=-0.02)
    style.finish(ax, "Reach from the cutoff", "Least p-value for balance", keys)
    return figure


def draw_power(
    curve: pd.Series, mde: float, power: float, xlabel: str, *, ax: Target = None
) -> Figure:
    """Draw the power against each effect, and where it reaches `power`."""
    figure, ax = single(ax)
    keys: list[Artist] = [*ax.plot(curve.index, curve, label="Power", **style.AFTER)]
    label = f"{style.percent(power)} power at {mde:.3g}"
    keys += ax.plot([curve.index[0], mde, mde], [power, power, 0], label=label, **style.BEFORE)
    ax.set(xlim=(curve.index[0], curve.index[-1]), ylim=(0, 1.02), yticks=np.linspace(0, 1, 6))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    style.finish(ax, xlabel, "Chance of a finding", keys)
    return figure

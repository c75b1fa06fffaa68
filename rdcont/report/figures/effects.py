"""Figures by quantile: the first stage, the effects and the compliers' distributions."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rdcont.arrays import BoolArray, FloatArray
from rdcont.report.figures import style
from rdcont.report.figures.canvas import Target, pair, single

#: Past this many quantiles markers and whiskers would merge, so lines are drawn instead.
MAX_MARKED = 40
#: A distribution is drawn to this share of the axes, which is finer than print can show.
RESOLUTION = 1 / 4000
#: The space given to a grid of one quantile.
_LONE_STEP = 0.1
_AVERAGE: dict[str, Any] = {"color": style.VERMILION, "linestyle": "--", "linewidth": 1.4}
_AVERAGE_BOUND: dict[str, Any] = {"color": style.VERMILION, "linestyle": ":", "linewidth": 0.9}


def draw_first_stage(
    frame: pd.DataFrame, *, treatment: str, title: str | None = None, ax: Target = None
) -> Figure:
    """Draw the treatment's quantiles on each side of the cutoff, and the gap between them.

    Parameters
    ----------
    frame : DataFrame
        Indexed by rank, with columns ``left, right, jump, band_lower, band_upper, kept``.
    treatment, title : str
    ax : Axes or pair of Axes, optional
        A single one is divided into an upper and a lower panel.
    """
    figure, (curves, gap), stacked = pair(ax)
    ranks, kept = style.floats(frame.index), frame["kept"].to_numpy(dtype=bool)
    marker: dict[str, Any] = {"marker": "o", "markersize": 3} if len(ranks) == 1 else {}
    keys: list[Artist] = []
    for side, look in (("left", style.BEFORE), ("right", style.AFTER)):
        label = f"{side.capitalize()} of the cutoff"
        keys += curves.plot(ranks, style.floats(frame[side]), label=label, **look, **marker)
    _span_ranks(curves, ranks)
    rank_label = "Rank of the treatment"
    style.finish(curves, None if stacked else rank_label, treatment, title)
    style.add_legend(curves, keys)

    jump = style.floats(frame["jump"])
    gap.axhline(0, **style.GUIDE)
    keys = [*gap.plot(ranks, jump, label="Jump", **style.AFTER)]
    if len(ranks) <= MAX_MARKED:
        gap.plot(ranks[kept], jump[kept], **style.POINT)
        gap.plot(ranks[~kept], jump[~kept], markerfacecolor="white", **style.POINT)
    keys += _draw_band(gap, ranks, frame)
    _span_ranks(gap, ranks)
    style.finish(gap, rank_label, "Jump" if stacked else "Jump at the cutoff")
    _legend_and_trimmed(gap, keys, ranks, ~kept)
    return figure


def draw_effects(
    effects: pd.DataFrame,
    *,
    average: tuple[float, float, float],
    average_label: str,
    xlabel: str,
    ylabel: str,
    title: str | None = None,
    level: float = 0.95,
    ax: Target = None,
) -> Figure:
    """Draw the effects by quantile with their intervals and band, and the average effect.

    Parameters
    ----------
    effects : DataFrame
        Indexed by quantile, with columns ``estimate, ci_lower, ci_upper, band_lower,
        band_upper``; NaN where trimmed. If it is empty, the average is drawn alone.
    average : (estimate, lower, upper)
    average_label, xlabel, ylabel, title : str
    level : float
        The coverage, for the legend.
    ax : Axes, optional
    """
    figure, ax = single(ax)
    percent = style.plot_text(f"{100 * level:g}%")
    name = style.plot_text(average_label)
    if effects.empty:
        keys = _draw_average_alone(ax, average, name, percent)
        style.finish(ax, None, ylabel, title)
        style.add_legend(ax, keys)
        return figure

    ranks, estimate = style.floats(effects.index), style.floats(effects["estimate"])
    trimmed = np.isnan(estimate)
    keys = []
    if not trimmed.all():
        keys += _draw_estimates(ax, ranks, effects, percent)
        keys += _draw_band(ax, ranks, effects)
    if math.isfinite(average[0]):
        keys.append(ax.axhline(average[0], label=name, **_AVERAGE))
        bounds = [ax.axhline(end, **_AVERAGE_BOUND) for end in average[1:] if math.isfinite(end)]
        if bounds:
            keys.append(style.line_key(f"{name} CI", **_AVERAGE_BOUND))
    if keys:
        _draw_zero(ax, average)
    else:
        style.say_empty(ax, "No effect is estimated at any rank")
    _span_ranks(ax, ranks)
    style.finish(ax, xlabel, ylabel, title)
    _legend_and_trimmed(ax, keys, ranks, trimmed)
    return figure


def _draw_zero(ax: Axes, average: tuple[float, float, float]) -> None:
    """Draw the line of no effect, and leave a margin around it and the average."""
    ax.axhline(0, **style.GUIDE)
    ax.update_datalim([(0, y) for y in (0, *average) if math.isfinite(y)], updatex=False)
    ax.autoscale_view(scalex=False)


def _draw_estimates(
    ax: Axes, ranks: FloatArray, effects: pd.DataFrame, percent: str
) -> list[Artist]:
    estimate, lower, upper = (
        style.floats(effects[name]) for name in ("estimate", "ci_lower", "ci_upper")
    )
    marked = np.full(len(ranks), len(ranks) <= MAX_MARKED)
    for run in style.runs(~np.isnan(estimate)):
        marked[run] |= run.stop - run.start == 1  # a lone point makes no line
    look = {**style.POINT, **style.AFTER, "linewidth": 1.1}
    ax.plot(ranks, estimate, markevery=marked.tolist(), zorder=3, **look)
    ax.vlines(ranks[marked], lower[marked], upper[marked], color=style.BLUE, linewidth=1)
    interval = f"{percent} CI"
    if len(ranks) <= MAX_MARKED:
        keys = [style.line_key("Estimate", **look), style.whisker_key(interval)]
    else:
        thin = {**style.AFTER, "linewidth": 0.6, "linestyle": "-."}
        ax.plot(ranks, lower, ranks, upper, **thin)
        keys = [style.line_key("Estimate", **style.AFTER), style.line_key(interval, **thin)]
    return list(keys[:1] if np.isnan(lower).all() else keys)


def _draw_average_alone(
    ax: Axes, average: tuple[float, float, float], name: str, percent: str
) -> list[Artist]:
    ax.set_xticks([0], [name])
    ax.set_xlim(-1, 1)
    if not math.isfinite(average[0]):
        style.say_empty(ax, "No effect is estimated")
        return []
    keys: list[Artist] = [*ax.plot([0], [average[0]], label="Estimate", **style.POINT)]
    if np.isfinite(average).all():
        ax.vlines(0, average[1], average[2], color=style.BLUE, linewidth=1.2)
        keys.append(style.whisker_key(f"{percent} CI"))
    _draw_zero(ax, average)
    return keys


def _edges(ranks: FloatArray) -> FloatArray:
    """Return the edges of cells around the ranks, halfway between neighbours."""
    steps = np.diff(ranks) if len(ranks) > 1 else np.array([_LONE_STEP])
    before = ranks - np.concatenate([steps[:1], steps])[: len(ranks)] / 2
    return np.append(before, ranks[-1] + steps[-1] / 2)


def _span_ranks(ax: Axes, ranks: FloatArray) -> None:
    edges = _edges(ranks)
    ax.set_xlim(edges[0], edges[-1])


def _draw_band(ax: Axes, ranks: FloatArray, frame: pd.DataFrame) -> list[Artist]:
    lower, upper = style.floats(frame["band_lower"]), style.floats(frame["band_upper"])
    stretches = style.runs(~np.isnan(lower + upper))
    for run in stretches:
        x = ranks[run]
        if len(x) == 1:  # a lone rank has no width to fill, so it borrows half of its cell
            x = (_edges(ranks)[run.start : run.stop + 1] + x) / 2
        ax.fill_between(x, lower[run], upper[run], color=style.BAND, linewidth=0, zorder=1)
    return [style.area_key("Uniform band", style.BAND)] if stretches else []


def _legend_and_trimmed(
    ax: Axes, keys: list[Artist], ranks: FloatArray, trimmed: BoolArray
) -> None:
    """Add the legend, then shade the trimmed ranks up to it."""
    # Hatching tells the shade from the band in greyscale.
    look: dict[str, Any] = {"facecolor": "#f6f6f6", "edgecolor": "#d5d5d5", "hatch": "///"}
    if trimmed.any():
        key = style.area_key("Trimmed", style.SHADE)
        key.set(**look)
        keys = [*keys, key]
    top = style.add_legend(ax, keys)
    edges = _edges(ranks)
    for run in style.runs(trimmed):
        ax.axvspan(edges[run.start], edges[run.stop], ymax=top, linewidth=0, zorder=0, **look)


def draw_distributions(
    frame: pd.DataFrame, *, outcome: str, title: str | None = None, ax: Target = None
) -> Figure:
    """Draw two distribution functions.

    Parameters
    ----------
    frame : DataFrame
        Indexed by the outcome in ascending order, with two columns such as ``untreated, treated``.
    outcome, title : str
    ax : Axes, optional
    """
    figure, ax = single(ax)
    values = style.floats(frame.index)
    keys: list[Artist] = []
    for name, look in zip(frame.columns, (style.BEFORE, style.AFTER), strict=True):
        shares = style.floats(frame[name])
        steps = _visible_steps(shares)
        # A distribution function rises from zero at its first value.
        x, y = np.append(values[:1], values[steps]), np.append(0 * shares[:1], shares[steps])
        keys += ax.plot(x, y, drawstyle="steps-post", label=name.capitalize(), **look)
    ax.set_yticks(np.linspace(0, 1, 6))
    style.finish(ax, outcome, "Cumulative probability", title)
    style.add_legend(ax, keys)
    return figure


def _visible_steps(shares: FloatArray) -> BoolArray:
    """Mark the steps that are high enough to see, so that a million draw as fast as a few."""
    keep = np.ones(len(shares), dtype=bool)
    keep[1:-1] = np.diff(np.floor(shares / RESOLUTION))[:-1] != 0
    return keep

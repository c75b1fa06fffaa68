"""Figures by quantile: the effects, and the distributions that they compare."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rdcont.arrays import BoolArray, FloatArray
from rdcont.report.figures import style
from rdcont.report.figures.canvas import Target, single
from rdcont.report.figures.ranks import BLOCK, MAX_MARKED, RankAxis

#: A distribution is drawn to this share of the axes, which is finer than print can show.
RESOLUTION = 1 / 4000
#: The tallest bar of a histogram, as a share of the height that the estimates take.
SHARES_HEIGHT = 0.15
_SHARES = "#c8c8c8"
_AVERAGE: dict[str, Any] = {"color": style.VERMILION, "linestyle": "--", "linewidth": 1.4}
_AVERAGE_BOUND: dict[str, Any] = {"color": style.VERMILION, "linestyle": ":", "linewidth": 0.9}

#: An estimate, and the lower and upper end of its interval.
Average = tuple[float, float, float]


def draw_effects(
    effects: pd.DataFrame,
    *,
    average: Average,
    average_label: str,
    xlabel: str,
    ylabel: str,
    title: str | None = None,
    level: float = 0.95,
    shares: pd.Series | None = None,
    ax: Target = None,
) -> Figure:
    """Draw the effects by quantile with their intervals and band, and the average effect.

    `effects` is indexed by the grid, with columns ``estimate, ci_lower, ci_upper, band_lower,
    band_upper``, and NaN where trimmed. If it is empty, the average is drawn alone. `level` is
    the intervals' coverage. Any `shares` of the data at each point are bars along the bottom.
    """
    figure, ax = single(ax)
    if effects.empty:
        style.finish(ax, "", ylabel, _draw_average_alone(ax, average, average_label, level), title)
        return figure

    ranks = RankAxis(effects)
    trimmed = np.isnan(ranks["estimate"])
    keys = [] if trimmed.all() else _draw_estimates(ax, ranks, level)
    if len(ranks) == 1 and ranks.pooled[0] and np.isclose(average[0], ranks["estimate"][0], atol=0):
        # The one block is the average, and its interval is the band.
        keys[0].set_label(f"{average_label}, over pooled ranks")
    else:
        keys += ranks.draw_band(ax) + draw_average(ax, average, average_label)
    if keys:
        draw_zero(ax, average)
        if shares is not None:
            keys.append(_draw_shares(ax, ranks, style.floats(shares)))
    else:
        _say_empty(ax, "No effect is estimated at any rank")
    ranks.finish(ax, xlabel, ylabel, keys, trimmed, title)
    return figure


def _say_empty(ax: Axes, message: str) -> None:
    ax.text(0.5, 0.5, message, transform=ax.transAxes, ha="center", va="center", color=style.INK)
    ax.set(yticks=[], ylim=(0, 1))


def _draw_shares(ax: Axes, ranks: RankAxis, shares: FloatArray) -> Artist:
    """Draw a histogram in room made for it beneath everything else."""
    bottom, top = ax.get_ylim()
    room = SHARES_HEIGHT * (top - bottom)
    width = np.diff(ranks.places).min(initial=np.ptp([*ranks.start, *ranks.end]))
    width *= 0.5 if ranks.categories else 0.92
    heights = room * shares / shares.max()
    ax.bar(ranks.places, heights, width, bottom - room, color=_SHARES, linewidth=0, zorder=0.5)
    return style.area_key("Share of the data", facecolor=_SHARES)


def draw_average(ax: Axes, average: Average, name: str) -> list[Artist]:
    """Draw an estimate and its limits as lines across `ax`, and return their legend entries."""
    if not math.isfinite(average[0]):
        return []
    keys: list[Artist] = [ax.axhline(average[0], label=name, **_AVERAGE)]
    bounds = [ax.axhline(end, **_AVERAGE_BOUND) for end in average[1:] if math.isfinite(end)]
    return [*keys, style.line_key(f"{name} CI", **_AVERAGE_BOUND)] if bounds else keys


def draw_zero(ax: Axes, average: Average) -> None:
    """Draw the line of no effect, and leave a margin around it and the average."""
    ax.axhline(0, **style.GUIDE)
    ax.update_datalim([(0, y) for y in (0, *average) if math.isfinite(y)], updatex=False)
    ax.autoscale_view(scalex=False)


def _draw_estimates(ax: Axes, ranks: RankAxis, level: float) -> list[Artist]:
    estimate, lower, upper = ranks.singles("estimate"), ranks["ci_lower"], ranks["ci_upper"]
    few = len(ranks) <= MAX_MARKED or bool(ranks.categories)
    marked = few | ranks.lone("estimate")
    look = {**style.POINT, **style.AFTER, "linewidth": 1.1}
    if ranks.categories:
        look["linestyle"] = "none"
    keys: list[Artist] = []
    if not np.isnan(estimate).all():
        ax.plot(ranks.places, estimate, markevery=marked.tolist(), zorder=3, **look)
        keys.append(style.line_key("Estimate", **(look if few else style.AFTER)))
    if ranks.draw_blocks(ax, "estimate", **BLOCK):
        keys.append(style.line_key("Pooled ranks", **BLOCK))
    marked |= ranks.pooled
    ax.vlines(ranks.places[marked], lower[marked], upper[marked], color=style.BLUE, linewidth=1)
    interval = style.whisker_key(level)
    if not few:
        thin = {**style.AFTER, "linewidth": 0.6, "linestyle": "-."}
        for limit in ("ci_lower", "ci_upper"):
            ax.plot(ranks.places, ranks.singles(limit), **thin)
        interval = style.line_key(f"{style.percent(level)} CI", **thin)
    return keys if np.isnan(lower).all() else [*keys, interval]


def _draw_average_alone(ax: Axes, average: Average, name: str, level: float) -> list[Artist]:
    ax.set_xticks([0], [style.plot_text(name)])
    ax.set_xlim(-1, 1)
    if not math.isfinite(average[0]):
        _say_empty(ax, "No effect is estimated")
        return []
    keys: list[Artist] = [*ax.plot([0], [average[0]], label="Estimate", **style.POINT)]
    if np.isfinite(average).all():
        ax.vlines(0, average[1], average[2], color=style.BLUE, linewidth=1.2)
        keys.append(style.whisker_key(level))
    draw_zero(ax, average)
    return keys


def draw_distributions(frame: pd.DataFrame, *, outcome: str, ax: Target = None) -> Figure:
    """Draw two distribution functions: the columns of a frame, by ascending outcome."""
    figure, ax = single(ax)
    values = style.floats(frame.index)
    keys: list[Artist] = []
    for name, look in zip(frame.columns, (style.BEFORE, style.AFTER), strict=True):
        shares = style.floats(frame[name])
        steps = _visible_steps(shares)
        # A distribution function rises from zero at its first value.
        x = np.append(values[:1], values[steps])
        y = np.append(0 * shares[:1], shares[steps])
        keys += ax.plot(x, y, drawstyle="steps-post", label=name.capitalize(), **look)
    ax.set_yticks(np.linspace(0, 1, 6))
    style.finish(ax, outcome, "Cumulative probability", keys)
    return figure


def _visible_steps(shares: FloatArray) -> BoolArray:
    """Mark the steps that are high enough to see, so that a million draw as fast as a few."""
    keep = np.ones(len(shares), dtype=bool)
    keep[1:-1] = np.diff(np.floor(shares / RESOLUTION))[:-1] != 0
    return keep

"""Figures by rank or quantile: the effects, the first stage, and the distributions behind them."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from pandas.api.types import is_integer_dtype, is_numeric_dtype

from rdcont.arrays import BoolArray, FloatArray
from rdcont.report.figures import style
from rdcont.report.figures.style import Target, pair, single

#: Past this many quantiles markers and whiskers would merge, so lines are drawn instead.
MAX_MARKED = 40
#: The space given to a grid of one quantile.
_LONE_STEP = 0.1
BLOCK: dict[str, Any] = {"color": style.BLUE, "linewidth": 3}
# Hatching tells the shade from the band in greyscale.
_TRIMMED: dict[str, Any] = {"facecolor": "#f6f6f6", "edgecolor": "#d5d5d5", "hatch": "///"}


class RankAxis:
    """A frame by rank, with one row left of each block.

    Rows that share a span of ``rank_from, rank_to`` are a pooled block, which is drawn once.
    `places` holds each row's rank, or the middle of its block. From `start` to `end` is the
    stretch of the axis that a row stands for: its block, or halfway to its neighbours.
    """

    def __init__(self, frame: pd.DataFrame) -> None:
        #: The names of the rows, if they are categories, between which no line is drawn.
        self.categories = [] if is_numeric_dtype(frame.index) else list(frame.index)
        self._numbered = is_integer_dtype(frame.index)
        self._gap = "No estimate" if self._numbered or self.categories else "Trimmed"
        ranks = style.floats(pd.RangeIndex(len(frame)) if self.categories else frame.index)
        first, last = (
            style.floats(frame[name]) if name in frame else ranks
            for name in ("rank_from", "rank_to")
        )
        pooled = last > first
        once = ~pooled | np.append(True, first[1:] != first[:-1])
        steps = np.diff(ranks) if len(ranks) > 1 else np.array([_LONE_STEP])
        start = np.where(pooled, first, ranks - np.append(steps[0], steps)[: len(ranks)] / 2)[once]
        end = np.where(pooled, last, ranks + np.append(steps, steps[-1])[: len(ranks)] / 2)[once]
        self.frame, self.pooled = frame[once], pooled[once]
        self.places = np.where(pooled, (first + last) / 2, ranks)[once]
        # A single rank's stretch gives way to a block beside it.
        self.start = np.where(self.pooled, start, np.maximum(start, np.append(-np.inf, end[:-1])))
        self.end = np.where(self.pooled, end, np.minimum(end, np.append(start[1:], np.inf)))

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, column: str) -> FloatArray:
        return style.floats(self.frame[column])

    def singles(self, column: str) -> FloatArray:
        """Return a column with NaN for the blocks, so that a line breaks at each."""
        return np.where(self.pooled, np.nan, self[column])

    def lone(self, column: str) -> BoolArray:
        """Mark the single ranks with no neighbour, through which a line draws nothing."""
        known = np.pad(~np.isnan(self.singles(column)), 1)
        return known[1:-1] & ~known[:-2] & ~known[2:]

    def draw_blocks(self, ax: Axes, column: str, **look: Any) -> bool:
        """Draw each block's value as a bar across its ranks; return whether there was any."""
        drawn = self.pooled & ~np.isnan(self[column])
        for start, end, value in np.column_stack([self.start, self.end, self[column]])[drawn]:
            ax.plot([start, end], [value, value], solid_capstyle="butt", zorder=2.5, **look)
        return bool(drawn.any())

    def draw_band(self, ax: Axes) -> list[Artist]:
        lower, upper = self["band_lower"], self["band_upper"]
        known = ~np.isnan(lower + upper)
        apart = self.pooled | bool(self.categories)
        boxes = [slice(row, row + 1) for row in np.flatnonzero(known & apart)]
        for run in _runs(known & ~apart) + boxes:
            x = self.places[run]
            if len(x) == 1:  # a lone rank has no width to fill, so it borrows half of its stretch
                ends = np.append(self.start[run], self.end[run])
                x = ends if self.pooled[run.start] else (ends + x) / 2
            ax.fill_between(x, lower[run], upper[run], color=style.BAND, linewidth=0, zorder=1)
        shown = known | style.unbounded(self.frame, "band")
        return [style.area_key("Uniform band", facecolor=style.BAND)] if shown.any() else []

    def draw_unbounded(self, ax: Axes, top: float) -> None:
        """Draw the intervals and the band where they have no ends, up to the legend."""
        style.draw_unbounded(ax, self.places[style.unbounded(self.frame)], top)
        for run in _runs(style.unbounded(self.frame, "band")):
            start, end = self.start[run.start], self.end[run.stop - 1]
            ax.axvspan(start, end, ymax=top, color=style.BAND, linewidth=0, zorder=0.4)

    def finish(
        self,
        ax: Axes,
        xlabel: str,
        ylabel: str,
        keys: list[Artist],
        trimmed: BoolArray,
        title: str | None = None,
    ) -> float:
        """Finish the axes as `style.finish` does, and shade the trimmed ranks up to the legend."""
        ax.set_xlim(self.start[0], self.end[-1])
        if self.categories:
            ax.set_xticks(self.places, [style.plot_text(name) for name in self.categories])
        elif self._numbered:
            ax.locator_params(axis="x", integer=True, min_n_ticks=1)
        if trimmed.any():
            keys = [*keys, style.area_key(self._gap, **_TRIMMED)]
        top = style.finish(ax, xlabel, ylabel, keys, title)
        for run in _runs(trimmed):
            start, end = self.start[run.start], self.end[run.stop - 1]
            ax.axvspan(start, end, ymax=top, linewidth=0, zorder=0, **_TRIMMED)
        return top


def _runs(mask: BoolArray) -> list[slice]:
    """Return the unbroken stretches in which `mask` holds."""
    return np.ma.clump_masked(np.ma.array(mask, mask=mask))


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
        keys = _draw_average_alone(ax, average, average_label, level)
        top = style.finish(ax, "", ylabel, keys, title)
        style.draw_unbounded(ax, [0] * math.isinf(average[1]), top)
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
    ranks.draw_unbounded(ax, ranks.finish(ax, xlabel, ylabel, keys, trimmed, title))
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
    if math.isinf(average[1]):
        keys[0].set_label(f"{name} (unbounded CI)")
    bounds = [ax.axhline(end, **_AVERAGE_BOUND) for end in average[1:] if math.isfinite(end)]
    return (
        [*keys, style.line_key(name.partition(",")[0] + " CI", **_AVERAGE_BOUND)]
        if bounds
        else keys
    )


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
    keys += [] if np.isnan(lower).all() else [interval]
    return [*keys, style.unbounded_key()] if style.unbounded(ranks.frame).any() else keys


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
    elif math.isinf(average[1]):
        keys.append(style.unbounded_key())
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


_SIDES = (("left", style.BEFORE), ("right", style.AFTER))


def draw_first_stage(frame: pd.DataFrame, *, treatment: str, ax: Target = None) -> Figure:
    """Draw the treatment's quantiles on each side of the cutoff, and the gap between them.

    `frame` is indexed by rank, with columns ``left, right, jump, band_lower, band_upper, kept``.
    Where there is no band, ``ci_lower, ci_upper`` take its place.
    """
    figure, (curves, gap), stacked = pair(ax)
    ranks = RankAxis(frame)
    kept = ranks.frame["kept"].to_numpy(dtype=bool)
    keys: list[Artist] = []
    for side, look in _SIDES:
        dots: dict[str, Any] = {"marker": "o", "markersize": 3, "markevery": ranks.lone(side)}
        curves.plot(ranks.places, ranks.singles(side), **look, **dots)
        ranks.draw_blocks(curves, side, **{**BLOCK, **look, "linewidth": BLOCK["linewidth"]})
        keys.append(style.line_key(f"{side.capitalize()} of the cutoff", **look))
    xlabel = "Rank of the treatment"
    ranks.finish(curves, "" if stacked else xlabel, treatment, keys, np.zeros_like(kept))

    jump = ranks.singles("jump")
    gap.axhline(0, **style.GUIDE)
    keys = []
    if not ranks.pooled.all():
        keys += gap.plot(ranks.places, jump, label="Jump", **style.AFTER)
    if len(ranks) <= MAX_MARKED:
        gap.plot(ranks.places[kept], jump[kept], **style.POINT)
        gap.plot(ranks.places[~kept], jump[~kept], markerfacecolor="white", **style.POINT)
    if ranks.draw_blocks(gap, "jump", **BLOCK):
        keys.append(style.line_key("Pooled ranks", **BLOCK))
    if band := ranks.draw_band(gap):
        keys += band
    elif "ci_lower" in frame and not np.isnan(ranks["ci_lower"]).all():
        gap.vlines(ranks.places, ranks["ci_lower"], ranks["ci_upper"], color=style.BLUE, lw=1)
        keys.append(style.whisker_key(0.95))
    ranks.finish(gap, xlabel, "Jump" if stacked else "Jump at the cutoff", keys, ~kept)
    return figure


def draw_levels(frame: pd.DataFrame, *, treatment: str, ax: Target = None) -> Figure:
    """Draw the share above each level of the treatment on each side, and the gap between them.

    `frame` is indexed by level, with columns ``left, right, jump`` and the 95% limits
    ``ci_lower, ci_upper``.
    """
    figure, (shares, gap), stacked = pair(ax)
    levels = style.floats(frame.index)
    keys: list[Artist] = []
    for (side, look), marker in zip(_SIDES, "so", strict=True):
        label = f"{side.capitalize()} of the cutoff"
        dots: dict[str, Any] = {"marker": marker, "markersize": 3.5}
        keys += shares.plot(levels, style.floats(frame[side]), label=label, **look, **dots)
    style.finish(shares, "" if stacked else treatment, "Share above the level", keys)

    gap.axhline(0, **style.GUIDE)
    keys = [*gap.plot(levels, style.floats(frame["jump"]), label="Jump", **style.POINT)]
    gap.vlines(levels, *style.limits(frame), color=style.BLUE, linewidth=1)
    keys.append(style.whisker_key(0.95))
    style.finish(gap, treatment, "Jump" if stacked else "Jump in the share", keys)
    if np.array_equal(levels, levels.round()):
        for panel in (shares, gap):
            panel.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    return figure

"""Figures by rank, quantile or dose: effects, first stages and the distributions behind them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from pandas.api.types import is_float_dtype, is_numeric_dtype

from rdcont.arrays import BoolArray, FloatArray
from rdcont.errors import EstimationError
from rdcont.report.figures import style
from rdcont.report.figures.checks import draw_intervals
from rdcont.report.figures.style import Average, Chart, Target
from rdcont.report.text import keeping

#: Past this many quantiles markers and whiskers would merge, so lines are drawn instead.
MAX_MARKED = 40
#: The space given to a grid of one quantile.
_LONE_STEP = 0.1
_ESTIMATE: dict[str, Any] = {**style.AFTER, "linewidth": 1.1}
_BLOCK: dict[str, Any] = {"linewidth": 3, "marker": "", "solid_capstyle": "butt", "zorder": 2.5}
_SHARES: dict[str, Any] = {"color": "#c8c8c8", "linewidth": 0, "zorder": 0.5}
# Hatching tells the shade from the band in greyscale.
_TRIMMED: dict[str, Any] = {"facecolor": "#f6f6f6", "edgecolor": "#d5d5d5", "hatch": "///"}
#: The limits of intervals, where they are lines.
_THIN: dict[str, Any] = {**style.AFTER, "linewidth": 0.6, "linestyle": "-."}
_BAND, _SPAN = "Uniform band", "Q-LATE, over its doses"
#: A distribution is drawn to this share of the axes, which is finer than print can show.
RESOLUTION = 1 / 4000
#: The tallest bar of a histogram, as a share of the height that the estimates take.
SHARES_HEIGHT = 0.15
#: A slope's band that reaches beyond so many standard errors, or has no ends, runs off the axes.
VIEWED_ERRORS = 6


class RankChart(Chart):
    """A chart of a frame by rank, or by any other grid.

    Rows that share a span of ``rank_from, rank_to`` are a pooled block, which is drawn once.
    `places` holds each row's rank, or the middle of its block. From `start` to `end` is the
    stretch of the axis that a row stands for: its block, or halfway to its neighbours.
    """

    def __init__(self, frame: pd.DataFrame, target: Target) -> None:
        super().__init__(target)
        #: The names of the rows, if they are categories, between which no line is drawn.
        self.categories = [] if is_numeric_dtype(frame.index) else list(frame.index)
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
        self.few = len(self.places) <= MAX_MARKED or bool(self.categories)
        if self.categories:
            self.name_places(self.places, self.categories)
        elif (ranks % 1 == 0).all():
            self.ax.locator_params(axis="x", integer=True, min_n_ticks=1)
        self.ax.set_xlim(self.start[0], self.end[-1])

    def singles(self, column: str) -> FloatArray:
        """Return a column with NaN for the blocks, so that a line breaks at each."""
        return np.where(self.pooled, np.nan, style.floats(self.frame[column]))

    def curve(self, column: str, label: str, block_label: str, **look: Any) -> BoolArray:
        """Draw single ranks as a line and each block as a bar; mark the rows that stand out."""
        known, values = np.pad(~np.isnan(self.singles(column)), 1), style.floats(self.frame[column])
        # Through a rank with no neighbour, a line draws nothing.
        marked = self.few | (known[1:-1] & ~known[:-2] & ~known[2:])
        line = {**style.POINT, **look, "markevery": marked.tolist()}
        line |= {"linestyle": "none"} if self.categories else {}
        self.line(self.places, self.singles(column), label, **line)
        for start, end, value in np.column_stack([self.start, self.end, values])[self.pooled]:
            self.line([start, end], [value, value], block_label, **{**look, **_BLOCK})
        return marked | self.pooled

    def intervals(self, marked: BoolArray, level: float) -> None:
        """Draw whiskers on the `marked` rows, and lines if the rest are too many for them."""
        for limit in () if self.few else ("ci_lower", "ci_upper"):
            self.line(self.places, self.singles(limit), f"{style.percent(level)} CI", **_THIN)
        marked = marked | style.unbounded(self.frame)
        self.whiskers(self.places[marked], self.frame[marked], level)

    def band(self) -> None:
        lower, upper = style.limits(self.frame, "band")
        known = ~np.isnan(lower + upper)
        apart = self.pooled | bool(self.categories)
        boxes = [slice(row, row + 1) for row in np.flatnonzero(known & apart)]
        for run in _runs(known & ~apart) + boxes:
            x = self.places[run]
            if len(x) == 1:  # a lone rank has no width to fill, so it borrows half of its stretch
                ends = np.append(self.start[run], self.end[run])
                x = ends if self.pooled[run.start] else (ends + x) / 2
            self.area(x, lower[run], upper[run], _BAND, facecolor=style.BAND)
        self.shade_rows(style.unbounded(self.frame, "band"), _BAND, facecolor=style.BAND)

    def shade_rows(self, rows: BoolArray, label: str, **look: Any) -> None:
        for run in _runs(rows):
            self.shade(self.start[run.start], self.end[run.stop - 1], label, **look)


def _runs(mask: BoolArray) -> list[slice]:
    """Return the unbroken stretches in which `mask` holds."""
    return np.ma.clump_masked(np.ma.array(mask, mask=mask))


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
    if effects.empty:
        alone = pd.DataFrame([average], [average_label], ["estimate", "ci_lower", "ci_upper"])
        return draw_intervals(
            alone, xlabel="", ylabel=ylabel, across=True, level=level, title=title, ax=ax
        )
    chart = RankChart(effects, ax)
    ax, values = chart.ax, style.floats(chart.frame["estimate"])
    # A lone block is the average, and its interval is the band.
    lone = chart.pooled.tolist() == [True] and np.isclose(average[0], values[0], atol=0)
    blocks = f"{average_label}, over pooled ranks" if lone else "Pooled ranks"
    chart.intervals(chart.curve("estimate", "Estimate", blocks, **_ESTIMATE), level)
    if np.isnan([average[0], *values]).all():
        message = "No effect is estimated at any rank"
        ax.text(0.5, 0.5, message, transform=ax.transAxes, ha="center", color=style.INK)
        ax.set(yticks=[], ylim=(0, 1))
    elif lone:
        chart.zero()
    else:
        chart.band()
        chart.zero(average, average_label)
        if shares is not None:
            _draw_shares(chart, style.floats(shares))
    gap = "Trimmed" if is_float_dtype(effects.index) else "No estimate"
    chart.shade_rows(np.isnan(values), gap, **_TRIMMED)
    return chart.finish(xlabel, ylabel, title)


def _draw_shares(chart: RankChart, shares: FloatArray) -> None:
    """Draw a histogram in room made for it beneath everything else."""
    bottom, top = chart.ax.get_ylim()
    room = SHARES_HEIGHT * (top - bottom)
    width = np.diff(chart.places).min(initial=np.ptp([*chart.start, *chart.end]))
    width *= 0.5 if chart.categories else 0.92
    bars = chart.ax.bar(chart.places, room * shares / shares.max(), width, bottom - room, **_SHARES)
    chart.keys["Share of the data"] = bars[0]


def draw_first_stage(frame: pd.DataFrame, *, treatment: str, ax: Target = None) -> Figure:
    """Draw the treatment on each side of the cutoff, and the gap between them.

    `frame` has columns ``left, right, jump``, and ``band_lower, band_upper`` or else the 95% limits
    ``ci_lower, ci_upper``. By rank, it has the treatment's quantiles, and says which are ``kept``.
    Otherwise it is by level, and has the share above each.
    """
    axes, stacked = style.pair(ax)
    sides, gap = (RankChart(frame, each) for each in axes)
    by_rank = "kept" in frame
    xlabel = "Rank of the treatment" if by_rank else treatment
    for side, look, marker in (("left", style.BEFORE, "s"), ("right", style.AFTER, "o")):
        label = f"{side.capitalize()} of the cutoff"
        sides.key(label, **look)
        sides.curve(side, label, label, marker=marker, ms=3, **look)
    sides.finish("" if stacked else xlabel, treatment if by_rank else "Share above the level")

    gap.zero()
    marked = gap.curve("jump", "Jump", "Pooled ranks", **style.AFTER)
    if by_rank:
        gap.band()
        gap.shade_rows(~gap.frame["kept"].to_numpy(dtype=bool), "Trimmed", **_TRIMMED)
    if _BAND not in gap.keys and "ci_lower" in frame:
        gap.intervals(marked, 0.95)
    return gap.finish(xlabel, "Jump" if stacked else "Jump at the cutoff")


def draw_distributions(frame: pd.DataFrame, *, outcome: str, ax: Target = None) -> Figure:
    """Draw two distribution functions: the columns of a frame, by ascending outcome."""
    chart, values = Chart(ax), style.floats(frame.index)
    for name, look in zip(frame.columns, (style.BEFORE, style.AFTER), strict=True):
        shares = style.floats(frame[name])
        # Only the steps that are high enough to see, so that a million draw as fast as a few.
        steps = np.ones(len(shares), dtype=bool)
        steps[1:-1] = np.diff(np.floor(shares / RESOLUTION))[:-1] != 0
        # A distribution function rises from zero at its first value.
        x, y = np.append(values[:1], values[steps]), np.append(0 * shares[:1], shares[steps])
        chart.line(x, y, name.capitalize(), drawstyle="steps-post", **look)
    chart.ax.set_yticks(np.linspace(0, 1, 6))
    return chart.finish(outcome, "Cumulative probability")


def _per_unit(outcome: str) -> str:
    return keeping(f"Effect of one more unit on {outcome}", outcome)


def draw_spans(
    spans: pd.DataFrame,
    outcome: str,
    treatment: str,
    *,
    average: Average,
    average_label: str,
    title: str | None,
    level: float,
    ax: Target = None,
) -> Figure:
    """Draw each Q-LATE as a line from its dose on the ``left`` to that on the ``right``."""
    if spans.empty:
        raise EstimationError(
            "No rank has a Q-LATE, so there is nothing to draw against the doses."
        )
    chart = Chart(ax)
    chart.keys[_SPAN] = chart.ax.hlines(
        spans["estimate"], spans["left"], spans["right"], **style.AFTER
    )
    middles = (spans["left"] + spans["right"]) / 2
    chart.line(middles, spans["estimate"], **style.POINT)
    chart.whiskers(middles, spans, level, width=0.5)
    chart.zero(average, average_label)
    return chart.finish(treatment, _per_unit(outcome), title)


def draw_response(
    parts: Sequence[pd.DataFrame],
    spans: pd.DataFrame,
    outcome: str,
    treatment: str,
    *,
    level: float,
    ax: Target = None,
) -> Figure:
    """Draw the slope over each range of doses in `parts`, and the Q-LATEs' `spans` beneath it."""
    chart = Chart(ax)
    ax, faint = chart.ax, {**style.GUIDE, "linewidth": 0.9, "zorder": 1.6}
    for part in parts:
        far = VIEWED_ERRORS * part["std_err"]
        for limit in ("band_lower", "band_upper"):
            seen = part[limit].clip(part["estimate"] - far, part["estimate"] + far)
            ax.update_datalim(np.column_stack([part.index, seen]))
        chart.line(
            part.index, part["estimate"], "Slope", zorder=3, **{**style.AFTER, "linewidth": 2}
        )
    chart.key(f"{style.percent(level)} CI", **_THIN)
    chart.keys[_BAND] = Patch(facecolor=style.BAND)
    if not spans.empty:
        chart.keys[_SPAN] = ax.hlines(spans["estimate"], spans["left"], spans["right"], **faint)
    ax.axhline(0, **{**style.GUIDE, "color": style.INK, "linewidth": 0.6})

    def draw_limits(ymax: float) -> None:
        bottom, ceiling = ax.get_ylim()
        view = bottom, bottom + ymax * (ceiling - bottom)
        for part in parts:
            band = np.clip(part[["band_lower", "band_upper"]].to_numpy().T, *view)
            ax.fill_between(part.index, *band, color=style.BAND, linewidth=0, zorder=1)
            ax.plot(
                part.index, np.ma.masked_outside(part[["ci_lower", "ci_upper"]], *view), **_THIN
            )
        ax.set_ylim(bottom, ceiling)

    chart.uprights.append(draw_limits)
    return chart.finish(treatment, _per_unit(outcome))

"""The axis of ranks, on which an estimate belongs to one rank or to a pooled block of them."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from pandas.api.types import is_integer_dtype, is_numeric_dtype

from rdcont.arrays import BoolArray, FloatArray
from rdcont.report.figures import style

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
        return [style.area_key("Uniform band", facecolor=style.BAND)] if known.any() else []

    def finish(
        self,
        ax: Axes,
        xlabel: str,
        ylabel: str,
        keys: list[Artist],
        trimmed: BoolArray,
        title: str | None = None,
    ) -> None:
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


def _runs(mask: BoolArray) -> list[slice]:
    """Return the unbroken stretches in which `mask` holds."""
    return np.ma.clump_masked(np.ma.array(mask, mask=mask))

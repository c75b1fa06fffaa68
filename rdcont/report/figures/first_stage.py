"""Figures of the first stage: by the treatment's rank or, if it is coarse, by its level.

Each has two panels. A single Axes is divided into an upper and a lower one.
"""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from rdcont.report.figures import style
from rdcont.report.figures.canvas import Target, pair
from rdcont.report.figures.ranks import BLOCK, MAX_MARKED, RankAxis

_SIDES = (("left", style.BEFORE), ("right", style.AFTER))


def draw_first_stage(frame: pd.DataFrame, *, treatment: str, ax: Target = None) -> Figure:
    """Draw the treatment's quantiles on each side of the cutoff, and the gap between them.

    `frame` is indexed by rank, with columns ``left, right, jump, band_lower, band_upper, kept``.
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
    keys += ranks.draw_band(gap)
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

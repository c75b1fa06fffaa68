"""The figure of bounds on a jump."""

import pandas as pd
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from rdcont.report.figures import style
from rdcont.report.figures.style import Target, single
from rdcont.report.text import join_text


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
    figure, ax = single(ax)
    ax.fill_between(curve.index, curve["lower"], curve["upper"], color=style.SHADE, linewidth=0)
    ax.plot(curve.index, curve[["lower", "upper"]].to_numpy(), color=style.GREY, linewidth=1)
    ax.vlines(share, found["ci_lower"], found["ci_upper"], color=style.BLUE, linewidth=1.2)
    ax.plot([share] * 2, [found["lower"], found["upper"]], zorder=3, **style.POINT)
    keys: list[Artist] = [
        style.line_key("Bounds at the estimated share", **style.POINT),
        style.whisker_key(level),
        style.area_key("At other shares", facecolor=style.SHADE, edgecolor=style.GREY),
    ]
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.axhline(0, **style.GUIDE)
    style.finish(ax, f"Share of units trimmed on the {side}", join_text("Jump in ", outcome), keys)
    return figure

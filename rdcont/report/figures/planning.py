"""Figures of what a design can detect, and of how often it finds what is not there."""

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from rdcont.report.figures import style
from rdcont.report.figures.canvas import Target, single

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

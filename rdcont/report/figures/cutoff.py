"""Figures along the running variable: the binned data and the density."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rdcont.arrays import Pair
from rdcont.report.figures import style
from rdcont.report.figures.canvas import Target, single

_SIDES = ("left", "right")
_FIT: dict[str, Any] = {"color": style.INK, "linewidth": 1.6, "zorder": 4}
_CUTOFF: dict[str, Any] = {**style.GUIDE, "color": style.INK, "linestyle": "--"}
_QUANTILE_MARKERS = "vs^D<>p"
_BAR = "#d9d9d9"


def draw_data(
    bins: pd.DataFrame,
    fits: pd.DataFrame,
    *,
    cutoff: Any,
    bandwidth: Pair,
    xlabel: str,
    ylabel: str,
    quantiles: pd.DataFrame | None = None,
    title: str | None = None,
    ax: Target = None,
) -> Figure:
    """Draw binned means, the fit on each side, and the bandwidth.

    Parameters
    ----------
    bins : DataFrame
        Columns ``x, mean, side``.
    fits : DataFrame
        Columns ``x, fit, side``.
    cutoff : float or datetime
    bandwidth : (left, right)
        In days if the cutoff is a date.
    xlabel, ylabel, title : str
    quantiles : DataFrame, optional
        Columns ``x, side``, and one named by each quantile.
    ax : Axes, optional
    """
    figure, ax = single(ax)
    ax.plot(bins["x"], style.floats(bins["mean"]), zorder=3, **style.POINT)
    keys: list[Artist] = [style.line_key("Bin mean", **style.POINT)]
    for side in _SIDES:
        fit = fits[fits["side"] == side]
        if len(fit):
            ax.plot(fit["x"], style.floats(fit["fit"]), **_FIT)
    if len(fits):
        keys.append(style.line_key("Local fit", **_FIT))
    keys.append(style.area_key("Bandwidth", style.SHADE))
    if quantiles is not None:
        keys += _draw_quantiles(ax, quantiles)

    centre = _position(ax, cutoff)
    ax.update_datalim([(centre, 0)], updatey=False)
    ax.autoscale_view()
    # A bandwidth wider than the data must not stretch the axis.
    low, high = ax.set_xlim(ax.get_xlim())
    style.finish(ax, xlabel, ylabel, title)
    top = style.add_legend(ax, keys)
    window = max(centre - bandwidth[0], low), min(centre + bandwidth[1], high)
    ax.axvspan(*window, ymax=top, color=style.SHADE, linewidth=0, zorder=0)
    ax.axvline(centre, ymax=top, **_CUTOFF)
    return figure


def _draw_quantiles(ax: Axes, quantiles: pd.DataFrame) -> list[Artist]:
    keys: list[Artist] = []
    for number, level in enumerate(quantiles.columns.drop(["x", "side"])):
        look: dict[str, Any] = {
            "color": style.VERMILION,
            "marker": _QUANTILE_MARKERS[number % len(_QUANTILE_MARKERS)],
            "markersize": 3.5,
            "markerfacecolor": "white",
            "markeredgewidth": 0.8,
            "linewidth": 0.6,
        }
        for side in _SIDES:
            part = quantiles[quantiles["side"] == side]
            ax.plot(part["x"], style.floats(part[level]), **look)
        keys.append(style.line_key(f"Quantile {level:g}", **look))
    return keys


def draw_density(
    histogram: pd.DataFrame,
    fits: pd.DataFrame,
    *,
    cutoff: Any,
    xlabel: str,
    title: str | None = None,
    ax: Target = None,
) -> Figure:
    """Draw the running variable's histogram, and its estimated density on each side.

    Parameters
    ----------
    histogram : DataFrame
        Columns ``left, right`` (the edges) and ``density``.
    fits : DataFrame
        Columns ``x, density, ci_lower, ci_upper, side``.
    cutoff : float or datetime
    xlabel, title : str
    ax : Axes, optional
    """
    figure, ax = single(ax)
    ax.xaxis.update_units(histogram["left"].to_numpy())
    left, right = (_position(ax, histogram[edge].to_numpy()) for edge in ("left", "right"))
    heights = style.floats(histogram["density"])
    ax.bar(left, heights, right - left, align="edge", color=_BAR, edgecolor="white", linewidth=0.4)
    band: dict[str, Any] = {"facecolor": style.BLUE, "alpha": 0.25, "linewidth": 0}
    for side in _SIDES:
        fit = fits[fits["side"] == side]
        if len(fit):
            lower, upper = style.floats(fit["ci_lower"]), style.floats(fit["ci_upper"])
            ax.fill_between(fit["x"], lower, upper, zorder=2, **band)
            ax.plot(fit["x"], style.floats(fit["density"]), zorder=3, **style.AFTER)
    ax.set_ylim(0, ax.get_ylim()[1])
    style.finish(ax, xlabel, "Density", title)
    keys: list[Artist] = [style.area_key("Histogram", _BAR)]
    if len(fits):
        keys.append(style.line_key("Estimate", **style.AFTER))
        keys.append(style.area_key("Confidence interval", style.BAND))
    top = style.add_legend(ax, keys)
    ax.axvline(_position(ax, cutoff), ymax=top, **{**_CUTOFF, "zorder": 4})
    return figure


def _position(ax: Axes, value: Any) -> Any:
    """Return values of the running variable in the axis's own units, which for dates are days."""
    return np.asarray(ax.xaxis.convert_units(value), dtype=float)[()]

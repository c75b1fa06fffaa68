"""Figures of the data: binned means and the density around a cutoff, and a boundary's map."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import cycle, pairwise
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from rdcont.arrays import BoolArray, FloatArray
from rdcont.report.figures import style
from rdcont.report.figures.style import Target, single

_FIT: dict[str, Any] = {"color": style.INK, "linewidth": 1.6, "zorder": 4}
_CUTOFF: dict[str, Any] = {**style.THRESHOLD, "color": style.INK}
_ROW: dict[str, Any] = {"marker": "o", "markersize": 2.5, "linestyle": "none", "markeredgewidth": 0}
_SPREAD: dict[str, Any] = {"alpha": 0.2, "linewidth": 0}
_BAR = "#d9d9d9"
_BAND: dict[str, Any] = {"facecolor": style.INK, "alpha": 0.2, "linewidth": 0}
#: More bins than this get smaller points.
_FEW_BINS = 100
#: The room around an axis from 0 to 1.
_SHARE_MARGIN = 0.03


@dataclass(frozen=True, eq=False)
class Picture:
    """The data around one cutoff. The bins and the fits may also have ``ci_lower, ci_upper``."""

    bins: pd.DataFrame  # x, mean
    fits: pd.DataFrame  # x, fit, side
    cutoff: Any  # a number or a date
    window: tuple[Any, Any] | None = None  # the ends of the bandwidth
    spread: pd.DataFrame | None = None  # x, lower, upper, side: the 10th and 90th percentiles
    rows: pd.DataFrame | None = None  # x, value


def draw_data(
    pictures: Sequence[Picture],
    *,
    xlabel: str,
    ylabel: str,
    fit_label: str = "Local fit",
    shares: bool = False,
    level: float = 0.95,
    ax: Target = None,
) -> Figure:
    """Draw binned means and the fit on each side of each cutoff, with the bandwidth shaded.

    The pictures come in the order of their cutoffs, and if their ranges overlap, each has a look
    of its own. `shares` says that the means are of zeros and ones, so that the axis need not pass
    them. `level` is the intervals' coverage.
    """
    figure, ax = single(ax)
    ranges = [(each.bins["x"].min(), each.bins["x"].max()) for each in pictures]
    overlap = any(later[0] < earlier[1] for earlier, later in pairwise(ranges))
    crowded = len(pictures) > 1 or len(pictures[0].bins) > _FEW_BINS
    point = {**style.POINT, "markersize": 3 if crowded else 4.5}
    keys: list[Artist] = [] if overlap else [style.line_key("Bin mean", **point)]
    inks = []
    for picture, (colour, marker) in zip(pictures, cycle(style.SERIES)):
        look = {**point, "color": colour, "marker": marker} if overlap else point
        inks.append(colour if overlap else style.INK)
        if shares:
            picture = replace(picture, bins=_as_shares(picture.bins), fits=_as_shares(picture.fits))
        _draw_picture(ax, picture, look, inks[-1], colour if overlap else style.VERMILION)
        if overlap:
            keys.append(style.line_key(f"Cutoff {cutoff_text(picture.cutoff)}", **look))
    if any("ci_lower" in each.bins for each in pictures):
        keys.append(style.whisker_key(level))
    if any(len(each.fits) for each in pictures):
        keys.append(style.line_key(fit_label, **_FIT))
    if any("ci_lower" in each.fits for each in pictures):
        keys.append(style.area_key(f"{style.percent(level)} band", **_BAND))
    if any(each.window is not None for each in pictures):
        keys.append(style.area_key("Bandwidth", facecolor=style.SHADE))
    if any(each.spread is not None for each in pictures):
        keys.append(style.area_key("Middle 80%", color=style.VERMILION, **_SPREAD))
    if any(each.rows is not None for each in pictures):
        keys.append(style.line_key("Observation", color=style.VERMILION, **_ROW))

    centres = [_position(ax, each.cutoff) for each in pictures]
    ax.update_datalim([(centre, 0) for centre in centres], updatey=False)
    ax.autoscale_view()
    # A bandwidth wider than the data must not stretch the axis.
    limits = ax.set_xlim(ax.get_xlim())
    if shares:
        # An adjusted mean can lie a little outside.
        means = np.concatenate([[0, 1], *(each.bins["mean"] for each in pictures)])
        ends = means.min() - _SHARE_MARGIN, means.max() + _SHARE_MARGIN
        ax.set_ylim(*np.clip(ax.get_ylim(), *ends))
    top = style.finish(ax, xlabel, ylabel, keys)
    if shares:  # the legend's room may lie above 1
        bottom, ceiling = ax.get_ylim()
        ticks = ax.get_yticks().round(10)
        ax.set_yticks(ticks[(ticks >= max(bottom, 0)) & (ticks <= min(ceiling, 1))])
    for picture, centre, ink in zip(pictures, centres, inks, strict=True):
        if picture.window is not None:
            low, high = np.clip([_position(ax, end) for end in picture.window], *limits)
            ax.axvspan(low, high, ymax=top, color=style.SHADE, linewidth=0, zorder=0)
        ax.axvline(centre, ymax=top, **{**_CUTOFF, "color": ink})
    return figure


def _as_shares(frame: pd.DataFrame) -> pd.DataFrame:
    """Cut intervals off at 0 and 1."""
    ends = frame.filter(["ci_lower", "ci_upper"]).clip(0, 1)
    return frame.assign(**ends)


def _draw_picture(ax: Axes, picture: Picture, point: dict[str, Any], ink: str, tint: str) -> None:
    bins = picture.bins
    ax.plot(bins["x"], style.floats(bins["mean"]), zorder=3, **point)
    if "ci_lower" in bins:
        ax.vlines(bins["x"], *style.limits(bins), color=point["color"], linewidth=0.8, zorder=2.5)
    for _, fit in picture.fits.groupby("side"):
        ax.plot(fit["x"], style.floats(fit["fit"]), **{**_FIT, "color": ink})
        if "ci_lower" in fit:
            ax.fill_between(fit["x"], *style.limits(fit), zorder=2, **{**_BAND, "facecolor": ink})
    if (rows := picture.rows) is not None:
        alpha = float(np.clip((FEW_DOTS / len(rows)) ** 0.5, 0.15, 0.6))
        ax.plot(
            rows["x"], rows["value"], color=tint, alpha=alpha, rasterized=True, zorder=1, **_ROW
        )
    if picture.spread is not None:
        for _, part in picture.spread.groupby("side"):
            lower, upper = style.floats(part["lower"]), style.floats(part["upper"])
            ax.fill_between(part["x"], lower, upper, color=tint, zorder=1, **_SPREAD)


def cutoff_text(cutoff: Any) -> str:
    if isinstance(cutoff, pd.Timestamp):
        return str(cutoff).removesuffix(" 00:00:00")
    return f"{cutoff:.10g}"


def draw_density(
    histogram: pd.DataFrame, fits: pd.DataFrame, *, cutoff: Any, xlabel: str, ax: Target = None
) -> Figure:
    """Draw the running variable's histogram, and its estimated density on each side.

    `histogram` has the edges ``left, right`` and ``density``. `fits` has the columns
    ``x, density, ci_lower, ci_upper, side``.
    """
    figure, ax = single(ax)
    ax.xaxis.update_units(histogram["left"].to_numpy())
    left, right = (_position(ax, histogram[edge].to_numpy()) for edge in ("left", "right"))
    heights = style.floats(histogram["density"])
    ax.bar(left, heights, right - left, align="edge", color=_BAR, edgecolor="white", linewidth=0.4)
    band: dict[str, Any] = {"facecolor": style.BLUE, "alpha": 0.25, "linewidth": 0}
    for _, fit in fits.groupby("side"):
        ax.fill_between(fit["x"], *style.limits(fit), zorder=2, **band)
        ax.plot(fit["x"], style.floats(fit["density"]), zorder=3, **style.AFTER)
    ax.set_ylim(0, ax.get_ylim()[1])
    keys: list[Artist] = [style.area_key("Histogram", facecolor=_BAR)]
    if len(fits):
        keys.append(style.line_key("Estimate", **style.AFTER))
        keys.append(style.area_key("Confidence interval", facecolor=style.BAND))
    top = style.finish(ax, xlabel, "Density", keys)
    ax.axvline(_position(ax, cutoff), ymax=top, **{**_CUTOFF, "zorder": 4})
    return figure


def _position(ax: Axes, value: Any) -> Any:
    """Return values of the running variable in the axis's own units, which for dates are days."""
    return np.asarray(ax.xaxis.convert_units(value), dtype=float)[()]


#: More dots than this only hide one another.
MAX_DOTS = 6_000
#: Up to so many dots are drawn at full size.
FEW_DOTS = 600
#: More numbers than this would run together.
MAX_NUMBERS = 12
_DOT: dict[str, Any] = {"linestyle": "none", "markeredgewidth": 0.6}
_POINT: dict[str, Any] = {**style.MARKED, "markersize": 5, "markeredgecolor": style.INK}


def draw_map(
    sides: Sequence[FloatArray],
    lines: Sequence[FloatArray],
    points: FloatArray,
    estimated: BoolArray,
    *,
    names: Sequence[str],
    aspect: float | None,
    ax: Target = None,
) -> Figure:
    """Draw the places on each side, the boundary, and its points with their numbers.

    The places outside and inside, and each line's vertices, have a row for each variable, while
    `points` has a row for each point. `aspect` is the length of a unit up over that of a unit
    across, if they are comparable.
    """
    figure, ax = single(ax)
    total, keys = sum(side.shape[1] for side in sides), list[Artist]()
    size = 3.5 * (FEW_DOTS / np.clip(total, FEW_DOTS, MAX_DOTS)) ** 0.4
    looks = ("Outside", "x", style.VERMILION), ("Inside", "o", style.BLUE)
    for places, (label, marker, color) in zip(sides, looks, strict=True):
        count = int(np.ceil(places.shape[1] * min(MAX_DOTS / total, 1)))
        shown = places[:, np.random.default_rng(0).permutation(places.shape[1])[:count]]
        look = {**_DOT, "marker": marker, "color": color}
        ax.plot(*shown, markersize=size, alpha=0.5, rasterized=total > FEW_DOTS, **look)
        keys.append(style.line_key(label, markersize=4, **look))
    for line in lines:
        ax.plot(*line, color=style.INK, linewidth=1.1)
    keys.append(style.line_key("Boundary", color=style.INK, linewidth=1.1))
    for marked, label, color in (estimated, "Point", style.INK), (~estimated, "Left out", "white"):
        if marked.any():
            keys += ax.plot(*points[marked].T, label=label, zorder=4, **{**_POINT, "color": color})
    halo = [withStroke(linewidth=2.5, foreground="white")]
    for index in range(0, len(points), -(-len(points) // MAX_NUMBERS)):
        ax.annotate(
            str(index + 1),
            points[index],
            xytext=(4, 4),
            textcoords="offset points",
            fontsize="small",
            path_effects=halo,
            zorder=5,
        )
    if aspect is not None:
        ax.set_aspect(aspect, adjustable="datalim")
    style.finish(ax, names[0], names[1], keys)
    return figure

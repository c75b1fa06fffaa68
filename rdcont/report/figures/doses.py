"""Figures against the treatment's own levels: the Q-LATEs, and the slope of the response."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from rdcont.errors import EstimationError
from rdcont.report.figures import style
from rdcont.report.figures.effects import Average, draw_average, draw_zero
from rdcont.report.figures.style import Target, single
from rdcont.report.text import keeping

_SPAN = "Q-LATE, over its doses"
#: A band that reaches beyond so many standard errors, or has no ends, runs off the axes.
VIEWED_ERRORS = 6


def _ylabel(outcome: str) -> str:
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
    figure, ax = single(ax)
    middles = (spans["left"] + spans["right"]) / 2
    look: dict[str, Any] = {"color": style.BLUE, "linewidth": 1.6}
    ax.hlines(spans["estimate"], spans["left"], spans["right"], **look)
    ax.vlines(middles, *style.limits(spans), color=style.BLUE, linewidth=0.7, alpha=0.6)
    ax.plot(middles, spans["estimate"], **style.POINT)
    keys: list[Artist] = [style.line_key(_SPAN, **look), style.whisker_key(level)]
    unbounded = style.unbounded(spans)
    keys += [style.unbounded_key()] * int(unbounded.any()) + draw_average(
        ax, average, average_label
    )
    draw_zero(ax, average)
    top = style.finish(ax, treatment, _ylabel(outcome), keys, title)
    style.draw_unbounded(ax, middles[unbounded], top)
    return figure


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
    figure, ax = single(ax)
    thin: dict[str, Any] = {**style.AFTER, "linewidth": 0.6, "linestyle": "-."}
    faint: dict[str, Any] = {"color": style.GREY, "linewidth": 0.9}
    for part in parts:
        far = VIEWED_ERRORS * part["std_err"]
        for limit in ("band_lower", "band_upper"):
            seen = part[limit].clip(part["estimate"] - far, part["estimate"] + far)
            ax.update_datalim(np.column_stack([part.index, seen]))
        ax.plot(part.index, part["estimate"], zorder=3, **{**style.AFTER, "linewidth": 2})
    ax.hlines(spans["estimate"], spans["left"], spans["right"], zorder=1.6, **faint)
    ax.axhline(0, **{**style.GUIDE, "color": style.INK, "linewidth": 0.6})
    keys: list[Artist] = [
        style.line_key("Slope", **style.AFTER),
        style.line_key(f"{style.percent(level)} CI", **thin),
        style.area_key("Uniform band", facecolor=style.BAND),
        *[style.line_key(_SPAN, **faint)] * (not spans.empty),
    ]
    top = style.finish(ax, treatment, _ylabel(outcome), keys)
    bottom, ceiling = ax.get_ylim()
    view = bottom, bottom + top * (ceiling - bottom)
    for part in parts:
        band = np.clip(part[["band_lower", "band_upper"]].to_numpy().T, *view)
        ax.fill_between(part.index, *band, color=style.BAND, linewidth=0, zorder=1)
        ax.plot(part.index, np.ma.masked_outside(part[["ci_lower", "ci_upper"]], *view), **thin)
    ax.set_ylim(bottom, ceiling)
    return figure

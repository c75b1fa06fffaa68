"""The map of a design with two running variables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from rdcont.arrays import BoolArray, FloatArray
from rdcont.report.figures import style
from rdcont.report.figures.canvas import Target, single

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

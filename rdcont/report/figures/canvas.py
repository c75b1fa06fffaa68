"""Finding or making the axes to draw on."""

import math
from collections.abc import Iterable
from functools import partial
from typing import Any

import matplotlib
import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from rdcont.errors import OptionError, RDError

#: Sizes in inches. One panel is about as wide as the text of a page.
SINGLE_SIZE = (6.4, 4.2)
PANEL_SIZE = (4.6, 3.7)
#: Space between panels, as a share of the figure, so that a label is not read with the next one.
PANEL_GAP = 0.06
#: The space between panels cut from one Axes, as a share of a panel: across, and down.
SPACING = (0.35, 0.45)
STACKED_SPACING = 0.12

Target = Axes | Iterable[Axes] | None


def panels(count: int, ax: Target = None) -> tuple[Figure, list[Axes]]:
    """Return a figure and `count` axes in a grid.

    `ax` holds an Axes for each panel, or a single one whose place is divided among them.
    """
    if count < 1:
        raise RDError("There is nothing to plot.")
    columns = count if count <= 3 else math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    if ax is None:
        size = SINGLE_SIZE if count == 1 else (PANEL_SIZE[0] * columns, PANEL_SIZE[1] * rows)
        figure = pyplot.figure(
            figsize=size, layout=ConstrainedLayoutEngine(hspace=PANEL_GAP, wspace=PANEL_GAP)
        )
        grid = figure.add_gridspec(rows, columns)
        axes = [figure.add_subplot(grid[cell]) for cell in range(count)]
    else:
        axes = _given(ax)
        if len(axes) == 1 and count > 1:
            axes = _divide(axes[0], count, columns, *SPACING)
        if len(axes) < count:
            raise OptionError(
                f"This figure has {count} panels, but ax holds {len(axes)} axes. "
                f"Pass {count}, or a single one to be divided."
            )
    return _figure_of(axes[0]), axes[:count]


def single(ax: Target, *, height: float = SINGLE_SIZE[1]) -> tuple[Figure, Axes]:
    """Return a figure and one Axes; `height` is that of a new figure, in inches."""
    figure, (axes,) = panels(1, ax)
    if ax is None:
        figure.set_size_inches(SINGLE_SIZE[0], height)
    return figure, axes


def pair(ax: Target) -> tuple[Figure, list[Axes], bool]:
    """Return two axes, and whether they were stacked in the place of a single one."""
    given = None if ax is None else _given(ax)
    if given and len(given) == 1:
        upper, lower = _divide(given[0], 2, columns=1, across=0, down=STACKED_SPACING)
        lower.sharex(upper)
        upper.tick_params(labelbottom=False)
        return _figure_of(upper), [upper, lower], True
    return *panels(2, given), False


def size_in_points(ax: Axes) -> tuple[float, float]:
    """Return the width and height of `ax`, as laid out so far."""
    box = ax.get_window_extent()
    points = 72 / ax.figure.dpi
    return box.width * points, box.height * points


def _given(ax: Any) -> list[Axes]:
    axes = list(np.ravel(np.array(list(ax), dtype=object))) if isinstance(ax, Iterable) else [ax]
    if not axes or not all(isinstance(item, Axes) for item in axes):
        raise OptionError(
            f"ax must be a matplotlib Axes or a sequence of them, not {type(ax).__name__}. "
            "Make one with fig, ax = plt.subplots()."
        )
    return axes


def _divide(ax: Axes, count: int, columns: int, across: float, down: float) -> list[Axes]:
    """Shrink `ax` to the first cell of a grid in its place, and add axes for the other cells."""
    figure, slot, rows = ax.figure, ax.get_subplotspec(), math.ceil(count / columns)
    # A layout engine finds the room for labels itself, and would add the spacing to it.
    gaps: Any = {} if figure.get_constrained_layout() else {"wspace": across, "hspace": down}
    if slot is None:
        edges = zip(("left", "bottom", "right", "top"), ax.get_position().extents, strict=True)
        grid: Any = figure.add_gridspec(rows, columns, **dict(edges), **gaps)
    else:
        grid = slot.subgridspec(rows, columns, **gaps)
    ax.set_subplotspec(grid[0])
    return [ax, *(figure.add_subplot(grid[cell]) for cell in range(1, count))]


def _figure_of(ax: Axes) -> Figure:
    figure: Any = ax.figure.figure  # the whole figure, if `ax` is in a subfigure
    figure._repr_mimebundle_ = partial(_leave_queue, figure)
    return figure


def _leave_queue(figure: Figure, **options: Any) -> None:
    """Keep a notebook from showing a figure again at the end of the cell that displayed it.

    IPython calls this as it displays the figure; returning None leaves the drawing to it.
    """
    if "inline" in matplotlib.get_backend():
        pyplot.close(figure)

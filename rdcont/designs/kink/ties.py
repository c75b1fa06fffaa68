"""An outcome with repeated values: rounding, which is undone, and mass points, which are not."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rdcont.arrays import BoolArray, FloatArray
from rdcont.diagnostics.window import TIED_VALUE_ROWS, TIED_VALUE_SHARE
from rdcont.estimators.sides import Side, Sides
from rdcont.frequencies import Counts, mean, tally
from rdcont.smoothing.quantiles import slope_levels

#: An outcome is rounded if it has fewer distinct values than this share of its rows.
ROUNDED_SHARE = 0.5
#: A common value is a mass point if it has this many times the rows of the values beside it, or
#: this share of all rows. Otherwise it is the middle of a rounded distribution.
HEAPED, COARSE_SHARE = 3, 0.25


def is_rounded(window: Sides) -> bool:
    return 1 < len(np.unique(window.joined("outcome"))) < ROUNDED_SHARE * window.size


@dataclass(frozen=True, eq=False)
class Cells:
    """Each row's outcome, spread evenly halfway to the values beside it.

    The quantiles of a rounded outcome move in steps, and have no slope. Those of the spread outcome
    interpolate them, as with the jitter of Machado and Santos Silva (2005), but without its noise.
    """

    edges: FloatArray
    lower: FloatArray  # by row
    width: FloatArray

    @classmethod
    def of(cls, window: Sides) -> Iterator[Cells]:
        """Yield those of each side."""
        values, codes = np.unique(window.joined("outcome"), return_inverse=True)
        padded = np.pad(values, 1, "reflect", reflect_type="odd")
        edges = (padded[1:] + padded[:-1]) / 2
        for cells in np.split(codes, [len(window.left)]):
            yield cls(edges, edges[cells], np.diff(edges)[cells])

    def below(self, curve: FloatArray) -> FloatArray:
        """Return the share of each row's cell that lies under the curve."""
        return np.clip((curve - self.lower) / self.width, 0, 1)

    def width_at(self, curve: FloatArray, counts: Counts) -> float:
        """Return the mean width of the cells that the curve runs through."""
        return mean(np.diff(self.edges)[self.edges[1:-1].searchsorted(curve)], counts)


def _masses(rows: Side) -> FloatArray:
    values, codes = np.unique(rows.outcome, return_inverse=True)
    counts = tally(codes, rows.counts)
    beside = np.maximum(np.append(counts[1:], 0), np.append(0, counts[:-1]))
    common = counts >= max(TIED_VALUE_SHARE * rows.size, TIED_VALUE_ROWS)
    return values[common & ((counts > HEAPED * beside) | (counts > COARSE_SHARE * rows.size))]


def on_mass_points(window: Sides, levels: FloatArray, support: float) -> BoolArray:
    """Mark the levels that lie on a mass point, or whose sparsity would be measured on one.

    A mass point's ranks move with x, so they are found in the inner and outer half of each side.
    """
    halves = []
    for side in window:
        cut = side.distance.searchsorted(side.distance[-1] / 2)
        halves += [half for half in (side[:cut], side[cut:]) if len(half)]
    low, high = slope_levels(levels, support)
    marked = np.zeros(len(levels), dtype=bool)
    for value in np.unique(np.concatenate([*map(_masses, halves)])):
        first, last = np.transpose(
            [
                np.average([each.outcome < value, each.outcome <= value], 1, each.weights)
                for each in halves
            ]
        )
        marked |= (high > first.min()) & (low < last.max())
    return marked

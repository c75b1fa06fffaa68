"""The preliminary quantile curves at a kink, for an outcome that may have repeated values."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rdcont.arrays import BoolArray, FloatArray
from rdcont.core.kernels import Kernel
from rdcont.core.least_squares import LeastSquares, powers
from rdcont.core.products import dot
from rdcont.core.quantile_regression import QuantileRegression
from rdcont.core.quantiles import effective_size, quantile_ranges, slope_levels
from rdcont.core.rows import Side, Sides
from rdcont.diagnostics.window import TIED_VALUE_ROWS, TIED_VALUE_SHARE
from rdcont.frequencies import Counts, mean, tally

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


#: The sparsity follows x as the distance between these two quantiles does, ...
SCALE_LEVELS = np.array([0.2, 0.8])
#: ... which is held to at least this share of its mean, since two fitted curves can cross.
LEAST_SCALE = 0.2
#: A row this near its curve, in units of that distance, is one that the curve passes through.
ON_CURVE = 1e-9
#: Newton steps from a rounded outcome's curve to the interpolated one. Each leaves about a tenth.
ROUNDED_STEPS = 2
ORDER = 2  # a parabola


@dataclass(frozen=True, eq=False)
class FirstCurves:
    """Parabolas in |x| over `reach`. They hold no rows, and refits keep them as they are."""

    reach: float
    levels: FloatArray
    curves: FloatArray  # levels by coefficients
    scale: FloatArray  # its coefficients
    least_scale: float
    sparsity: FloatArray  # by level, in units of the scale

    @classmethod
    def of(
        cls, side: Side, cells: Cells | None, reach: float, kernel: Kernel, levels: FloatArray
    ) -> FirstCurves:
        weights, design = side.kernel_weights(kernel, reach), powers(side.distance / reach, ORDER)
        shares = weights / weights.sum()
        regression = QuantileRegression(design[1], side.outcome, weights, ORDER)
        curves = regression.solve(levels)
        (spread,) = np.diff(regression.solve(SCALE_LEVELS), axis=0)
        least = LEAST_SCALE * max(float(dot(spread @ design, shares)), 0) or regression.spread
        scale = np.maximum(spread @ design, least)
        low, high = slope_levels(levels, effective_size(weights, side.counts))
        residuals = (((side.outcome - curve @ design) / scale, weights) for curve in curves)
        ranges = quantile_ranges(residuals, low, high)
        sparsity = ranges / (high - low)
        if cells is not None:
            fit = LeastSquares(design, weights)
            for index, (curve, level) in enumerate(zip(curves, levels, strict=True)):
                quantile = curve @ design
                width = max(
                    ranges[index], cells.width_at(quantile, side.counts) / dot(scale, shares)
                )
                step = width * scale / 2
                mass = dot(cells.below(quantile + step) - cells.below(quantile - step), shares)
                sparsity[index] = width / mass
                for _ in range(ROUNDED_STEPS):
                    score = level - cells.below(curve @ design)
                    curve += sparsity[index] * fit.coefficients((scale * score)[None])[0]
        return cls(reach, levels, curves, spread, least, sparsity)


class Linearised:
    """The rows of a side, ready for any of the levels."""

    def __init__(self, first: FirstCurves, side: Side, cells: Cells | None) -> None:
        self._first, self._outcome, self._cells = first, side.outcome, cells
        self._design = powers(side.distance / first.reach, ORDER)
        self._scale = np.maximum(first.scale @ self._design, first.least_scale)

    def __getitem__(self, index: int) -> FloatArray:
        quantile, level = self._first.curves[index] @ self._design, self._first.levels[index]
        if self._cells is None:
            gaps = self._outcome - quantile
            score = np.where(np.abs(gaps) > ON_CURVE * self._scale, level - (gaps < 0), 0.0)
        else:
            score = level - self._cells.below(quantile)
        return quantile + self._first.sparsity[index] * self._scale * score

"""A first curve for each quantile on one side, and the outcome linearised around it.

A local quantile regression on a parabola gives the curve Q(x). The *linearised outcome*

    Y* = Q(x) + s(x)·(τ − 1(Y < Q(x))),    with s the sparsity,

has the true quantile for its conditional mean, up to the square of that curve's error.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rdcont.arrays import FloatArray
from rdcont.designs.kink.ties import Cells
from rdcont.estimators.sides import Side
from rdcont.smoothing.kernels import Kernel
from rdcont.smoothing.least_squares import LeastSquares, powers
from rdcont.smoothing.products import dot
from rdcont.smoothing.quantile_regression import QuantileRegression
from rdcont.smoothing.quantiles import effective_size, quantile_ranges, slope_levels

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

"""The jump at one point: a polynomial in both running variables on each side."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rdcont.arrays import BoolArray, FloatArray
from rdcont.core.controls import Adjustment, Regression, as_few_covariates
from rdcont.core.jump import ROUNDING
from rdcont.core.kernels import Kernel
from rdcont.core.least_squares import LeastSquares, SingularFitError, unit
from rdcont.core.products import combine, dot
from rdcont.core.rows import Side, Sides
from rdcont.core.variances import HC3
from rdcont.designs.boundary.geometry import distinct
from rdcont.designs.boundary.tuning import DENSITY_WINDOW, MIN_CLUSTERS, PLACES_PER_TERM
from rdcont.errors import EstimationError

SIDE_NAMES = ("outside", "inside")
#: Among so many rows nearly any window shows enough places, which saves sorting them all.
GLANCE = 200
#: This much of the whole window keeps a density positive where the middle has no rows.
WHOLE_WINDOW_WEIGHT = 1e-6


def terms_of(order: int) -> int:
    """Return the number of coefficients of a polynomial in two variables."""
    return (order + 1) * (order + 2) // 2


def least_places(order: int) -> int:
    """Return the places that each side needs, for a fit of this order and its bias."""
    return PLACES_PER_TERM * terms_of(order + 1)


def places_of(side: Side) -> FloatArray:
    assert side.extra is not None
    return side.extra


def in_box(sides: Sides, point: FloatArray, reach: FloatArray) -> BoolArray:
    """Mark the rows within `reach` of a point in both variables, in the order of `joined`."""
    return np.concatenate(
        [
            (np.abs(first - point[0]) <= reach[0]) & (np.abs(second - point[1]) <= reach[1])
            for first, second in map(places_of, sides)
        ]
    )


@dataclass(frozen=True, eq=False)
class Jumps:
    """The jump at one point in the outcome and, unless the design is sharp, in the treatment."""

    values: FloatArray
    outside: FloatArray  # their limits from outside, with any controls at their means
    weights: FloatArray  # what turns a variable into its jump
    residuals: FloatArray  # variables by rows, scaled by the fit's rule
    unused: frozenset[int]  # the covariates that could not be used


class Window:
    """The rows in the box around a point, with the product kernel."""

    def __init__(
        self, sides: Sides, point: FloatArray, bandwidths: FloatArray, kernel: Kernel
    ) -> None:
        self.marked = in_box(sides, point, bandwidths * kernel.support)
        self.rows, self._kernel = sides.select(self.marked), kernel
        self._offsets = (self.rows.joined("extra") - point[:, None]) / bandwidths[:, None]
        self._sampling = np.concatenate([side.sampling_weights() for side in self.rows])
        self._weights = kernel(self._offsets).prod(axis=0) * self._sampling

    def density(self) -> float:
        """Return a kernel estimate of the density at the point, but for a common factor."""
        middle = self._kernel(self._offsets / DENSITY_WINDOW).prod(axis=0) * self._sampling
        return float(middle.sum() + WHOLE_WINDOW_WEIGHT * self._weights.sum())

    def require_places(self, order: int) -> None:
        """Refuse rows that cannot carry a fit and measure its error."""
        least, start = least_places(order), "the window holds fewer than"
        for side, name in zip(self.rows, SIDE_NAMES, strict=True):
            places = places_of(side)
            if all(distinct(each).shape[1] < least for each in (places[:, :GLANCE], places)):
                raise EstimationError(f"{start} {least} distinct places {name} the boundary")
            if side.cluster_count() < MIN_CLUSTERS:
                raise EstimationError(f"{start} {MIN_CLUSTERS} clusters {name} the boundary")

    def design(self, order: int) -> FloatArray:
        """Return the constant, the side, and then each side's terms, by rising degree."""
        offsets, outside = self._offsets, len(self.rows.left)
        matrix = np.zeros((2 * terms_of(order), len(self.rows)))
        matrix[0], matrix[1, outside:] = 1, 1
        terms, row = [matrix[0]], 2
        for _ in range(order):
            terms = [*(each * offsets[0] for each in terms), terms[-1] * offsets[1]]
            for term in terms:
                matrix[row, :outside], matrix[row + 1, outside:] = term[:outside], term[outside:]
                row += 2
        return matrix

    def fits(self, order: int) -> tuple[Jumps, Jumps]:
        """Return the fit of order p, and that of order p + 1, which is free of its bias."""
        rows, design = self.rows, self.design(order + 1)
        if not len(rows.left) or not len(rows.right):
            raise EstimationError("the window is empty on one side")
        fields = ("outcome",) if rows.sharp else ("outcome", "treatment")
        variables = np.array([rows.joined(each) for each in fields])
        conventional = _jumps(rows, variables, design[: 2 * terms_of(order)], self._weights)
        return conventional, _jumps(rows, variables, design, self._weights)


def _jumps(rows: Sides, variables: FloatArray, design: FloatArray, weights: FloatArray) -> Jumps:
    """Regress each variable on `design` and on the controls, which both sides share."""
    origin = variables[:, :1]
    centred = variables - origin  # so that a constant becomes exactly zero
    few, count = as_few_covariates(rows, rows), len(rows.left.covariates)
    try:
        fit = LeastSquares(design, weights, counts=rows.counts)
    except SingularFitError:
        raise EstimationError("the places on one side lie on too few lines for the fit") from None
    if few is None:
        try:
            regression = Regression(rows, design[1:], weights)
        except EstimationError:
            raise EstimationError("the controls absorb the jump, or leave too few rows") from None
        slopes, residuals = regression.fit(centred)
        values, used = slopes[:, 0], regression.used
        outside = dot(combine(-slopes, design[1:], onto=centred), weights) / weights.sum()
        row, residuals = regression.row(unit(0, len(design) - 1)), regression.restore(residuals)
    else:
        adjusted, used = centred, np.ones(0, dtype=bool)
        if few.controlled:
            adjustment = Adjustment(few.joined("covariates"), [fit])
            adjusted, used = adjustment.apply(centred), adjustment.used
        outside, values = fit.coefficients(adjusted).T[:2]
        row, residuals = fit.row(unit(1, len(design))), _residuals(rows, fit, adjusted)
    size = np.abs(centred).max(axis=1)
    residuals = residuals * (np.abs(residuals).max(axis=1) > ROUNDING * size)[:, None]
    values = np.where(np.abs(values) > ROUNDING * size, values, 0.0)
    unused = frozenset(np.flatnonzero(~used[len(used) - count :]).tolist())
    return Jumps(values, origin[:, 0] + outside, row, residuals, unused)


def _residuals(rows: Sides, fit: LeastSquares, variables: FloatArray) -> FloatArray:
    clusters = None if rows.total_clusters is None else rows.joined("clusters")
    if rows.variance.own_residuals:
        return np.array([rows.variance.residuals(fit, each, clusters) for each in variables])
    # A few rows near the point carry a quadratic in two variables, above all at a corner.
    inflation = rows.variance.inflation(fit.leverage(clusters), HC3, fit.counts)
    return fit.residuals(variables) * inflation

"""The jump at one point: a polynomial in both running variables on each side."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from rdcont.arrays import BoolArray, FloatArray, renumber
from rdcont.core.allowances import Waves
from rdcont.core.controls import Adjustment, Regression, as_few_covariates
from rdcont.core.kernels import Kernel
from rdcont.core.least_squares import LeastSquares, SingularFitError, monomials, unit
from rdcont.core.local_fit import CorrectedFit, LocalFit
from rdcont.core.products import combine, dot
from rdcont.core.rows import Side, Sides
from rdcont.core.units import Units
from rdcont.designs.boundary.geometry import distinct
from rdcont.designs.boundary.tuning import DENSITY_WINDOW, MIN_CLUSTERS, PLACES_PER_TERM
from rdcont.errors import EstimationError
from rdcont.frequencies import quantile, summed, tally

SIDE_NAMES = ("outside", "inside")
#: Among so many rows nearly any window shows enough places, which saves sorting them all.
GLANCE = 200
#: This much of the whole window keeps a density positive where the middle has no rows.
WHOLE_WINDOW_WEIGHT = 1e-6
#: Shared noise is measured on so many cells each way, which hold `WAVES` and the polynomial.
GRID = 13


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


class Window:
    """The rows in the box around a point, with the product kernel."""

    def __init__(
        self, sides: Sides, point: FloatArray, bandwidths: FloatArray, kernel: Kernel
    ) -> None:
        self.marked = in_box(sides, point, bandwidths * kernel.support)
        self.rows, self._kernel, self._outside = sides.select(self.marked), kernel, len(sides.left)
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

    def terms(self, order: int) -> FloatArray:
        """Return the polynomial's terms, by rising degree."""
        return monomials(self._offsets[0], self._offsets[1], order)

    def design(self, order: int) -> FloatArray:
        """Return the constant, the side, and then each side's terms, by rising degree."""
        terms, outside = self.terms(order), len(self.rows.left)
        matrix = np.zeros((2 * len(terms), len(self.rows)))
        matrix[::2, :outside], matrix[1::2, outside:] = terms[:, :outside], terms[:, outside:]
        matrix[0] = 1
        return matrix

    def fits(self, order: int, units: Units) -> list[PointFit]:
        """Return the fit of order p, and that of order p + 1, which is free of its bias.

        `units` are those of all the rows that the window was cut from.
        """
        if not len(self.rows.left) or not len(self.rows.right):
            raise EstimationError("the window is empty on one side")
        left, right = np.split(self.marked, [self._outside])
        units, design = (
            replace(units, left=units.left[left], right=units.right[right]),
            self.design(order + 1),
        )
        return [
            PointFit(self.rows, design[: 2 * terms_of(p)], self._weights, units)
            for p in (order, order + 1)
        ]

    def waves(self, order: int) -> Waves:
        """Return products of cosines in the ranks of the two variables, on a grid of cells."""
        counts, inside = self.rows.counts, np.arange(len(self.rows)) >= len(self.rows.left)
        levels = np.arange(1, GRID) / GRID
        steps = [quantile(each, counts, levels).searchsorted(each) for each in self._offsets]
        cells = renumber((inside * GRID + steps[0]) * GRID + steps[1])

        def by_cell(variables: Any) -> FloatArray:
            sums = [np.bincount(cells, summed(each, counts)) for each in variables]
            return np.array(sums) / tally(cells, counts)

        sizes = [tally(each, counts) for each in steps]
        ranks = by_cell(
            (n.cumsum() - n / 2)[e] / n.sum() for n, e in zip(sizes, steps, strict=True)
        )
        speeds = np.array(
            [(total - j, j) for total in range(1, GRID - 2) for j in range(total + 1)]
        )
        waves = np.cos(np.pi * speeds[..., None] * ranks).prod(axis=1)
        return Waves(cells, waves, by_cell(self.design(order)))


class PointFit(LocalFit):
    """The step in a regression on `design` and on the controls, which both sides share."""

    def __init__(self, rows: Sides, design: FloatArray, weights: FloatArray, units: Units) -> None:
        few, adjustment, used = as_few_covariates(rows, rows), None, np.ones(0, dtype=bool)
        try:
            self._plain = solver = LeastSquares(design, weights, counts=rows.counts)
        except SingularFitError:
            raise EstimationError(
                "the places on one side lie on too few lines for the fit"
            ) from None
        fit = CorrectedFit(solver, solver, unit(1, len(design)), design[:0])
        if few is None:
            try:
                joint = Regression(rows, design[1:], weights)
            except EstimationError:
                raise EstimationError(
                    "the controls absorb the jump, or leave too few rows"
                ) from None
            fit, used = CorrectedFit(joint, joint, unit(0, len(design) - 1), design[:0]), joint.used
        elif few.controlled:
            adjustment = Adjustment(few.joined("covariates"), [solver])
            used = adjustment.used
        super().__init__(rows, [(slice(None), fit)], adjustment, units)
        #: The covariates that could not be used.
        self.unused = frozenset(
            np.flatnonzero(~used[len(used) - len(rows.left.covariates) :]).tolist()
        )
        fields = ("outcome",) if rows.sharp else ("outcome", "treatment")
        self.variables = np.array([rows.joined(each) for each in fields])

    def outside(self) -> FloatArray:
        """Return the variables' limits from outside, with any controls at their means."""
        plain, origin = self._plain, self.variables[:, 0]
        centred = self.variables - origin[:, None]
        if self.joint is not None:
            rest = combine(-self.joint.main.fit(centred)[0], plain.design[1:], onto=centred)
            return origin + dot(rest, plain.weights) / plain.weights.sum()
        adjusted = centred if self.adjustment is None else self.adjustment.apply(centred)
        return origin + plain.coefficients(adjusted)[:, 0]

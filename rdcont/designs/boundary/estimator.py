"""The effect at each point of a boundary, and their average (Cattaneo, Titiunik and Yu, 2025).

The jump at a point comes from a polynomial in both running variables on each side.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from rdcont.arrays import BoolArray, FloatArray, Pair, renumber
from rdcont.core.allowances import Waves, apart, excess, shared_noise
from rdcont.core.bandwidths import Bandwidths
from rdcont.core.controls import Adjustment, Regression, as_few_covariates
from rdcont.core.effects import Effects
from rdcont.core.inference import NO_ALLOWANCE, Allowance
from rdcont.core.jump import Polynomial
from rdcont.core.kernels import Kernel
from rdcont.core.least_squares import LeastSquares, SingularFitError, monomials, unit
from rdcont.core.linear import Effect, Linear, Marginals, divide
from rdcont.core.local_fit import CorrectedFit, LocalFit, effective_units
from rdcont.core.products import combine, cross, dot
from rdcont.core.rows import Sides
from rdcont.core.units import Units
from rdcont.core.variances import ROBUST
from rdcont.designs.boundary.geometry import distinct
from rdcont.designs.boundary.points import (
    SIDE_NAMES,
    Points,
    least_places,
    places_of,
    spread,
    terms_of,
)
from rdcont.errors import EstimationError
from rdcont.frequencies import quantile, summed, tally
from rdcont.terms import point_terms

#: A side of a point's window needs this many clusters, or its residuals would show no noise.
MIN_CLUSTERS = 4
#: The density at a point is measured in this share of its window, which seldom passes the data's
#: edge and still holds a quarter of the rows.
DENSITY_WINDOW = 0.5
#: This much of the whole window keeps a density positive where the middle has no rows.
WHOLE_WINDOW_WEIGHT = 1e-6
#: Among so many rows nearly any window shows enough places, which saves sorting them all.
GLANCE = 200
#: Noise that neighbouring places share is measured in the windows of so many points.
NOISE_POINTS = 3
#: Shared noise is measured on so many cells each way, by waves of so many degrees beyond the
#: polynomial's. The first two degrees are the slow ones. That makes about as many as along a line.
GRID, WAVE_DEGREES = 13, 6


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
        self._sampling = self.rows.sampling_weights()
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
        units = replace(units, left=units.left[left], right=units.right[right])
        design = self.design(order + 1)
        gram, sizes = cross(design, design, self._weights), (2 * terms_of(order), len(design))
        try:
            plain = [
                LeastSquares(design[:k], self._weights, gram[:k, :k], self.rows.counts)
                for k in sizes
            ]
        except SingularFitError:
            raise EstimationError(
                "the places on one side lie on too few lines for the fit"
            ) from None
        return [PointFit(self.rows, each, units) for each in plain]

    def powers(self, fit: PointFit, order: int) -> FloatArray:
        """Return the residuals' part in products of cosines of both ranks, on a grid of cells."""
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
        totals = range(order + 1, order + 1 + WAVE_DEGREES)
        speeds = np.array([(total - j, j) for total in totals for j in range(total + 1)])
        waves = np.cos(np.pi * speeds[..., None] * ranks).prod(axis=1)
        found = Waves(cells, waves, by_cell(fit.plain.design))
        return found.powers(self.rows, apart(fit, fit.variables)[0], fit.scales())


class PointFit(LocalFit):
    """The step in a `plain` regression, with any controls added. Both sides share those."""

    def __init__(self, rows: Sides, plain: LeastSquares, units: Units) -> None:
        few, adjustment, used = as_few_covariates(rows, rows), None, np.ones(0, dtype=bool)
        self.plain, design = plain, plain.design
        fit = CorrectedFit(plain, plain, unit(1, len(design)), design[:0])
        if few is None:
            try:
                joint = Regression(rows, design[1:], plain.weights)
            except EstimationError:
                raise EstimationError(
                    "the controls absorb the jump, or leave too few rows"
                ) from None
            fit, used = CorrectedFit(joint, joint, unit(0, len(design) - 1), design[:0]), joint.used
        elif few.controlled:
            adjustment = Adjustment(few.joined("covariates"), [plain])
            used = adjustment.used
        super().__init__(rows, [(slice(None), fit)], adjustment, units)
        #: Which of the covariates could be used. Those of the fixed effects come before them.
        self.used = used[len(used) - len(rows.left.covariates) :]
        fields = ("outcome",) if rows.sharp else ("outcome", "treatment")
        self.variables = np.array([rows.joined(each) for each in fields])

    def limits(self) -> FloatArray:
        """Return Y and T by (outside, inside), with any controls at their means."""
        plain, origin = self.plain, self.variables[:, 0]
        centred = self.variables - origin[:, None]
        if self.joint is None:
            adjusted = centred if self.adjustment is None else self.adjustment.apply(centred)
            outside = origin + plain.coefficients(adjusted)[:, 0]
        else:
            rest = combine(-self.joint.main.fit(centred)[0], plain.design[1:], onto=centred)
            outside = origin + dot(rest, plain.weights) / plain.weights.sum()
        found = np.transpose([outside, outside + self.of(self.variables, corrected=False)])
        return np.vstack([found, [0, 1]])[:2]  # a sharp design's treatment needs no fit


class _Curve:
    """Gathers the fits of one order, point by point. Term 0 is their average."""

    def __init__(self, points: int, units: Units, sides: Sides, condensed: bool) -> None:
        self._sides, self._units, self._condensed = sides, units, condensed
        # The density times the jumps in the outcome and, unless the design is sharp, the treatment.
        self._values = np.zeros(1 if sides.sharp else 2)
        self._influence = np.zeros((len(self._values), units.count))
        self._weights, self._spare = np.zeros(len(sides)), list[float]()
        bottom = None if sides.sharp else units.blank(1)
        self._effect = Effect.blank(1 + points, like=self._kept(Effect(units.blank(1), bottom)))

    def _kept(self, effect: Effect) -> Effect:
        return effect.condensed() if self._condensed else effect

    def _divide(self, term: int, jumps: Linear) -> None:
        bottom = None if self._sides.sharp else jumps[1:]
        self._effect[term : term + 1] = self._kept(divide(jumps[:1], bottom))

    def add(self, term: int, fit: PointFit, marked: BoolArray, density: float) -> None:
        jumps, weights = fit.linear(fit.variables, corrected=False), fit.weights(corrected=False)
        self._values += density * jumps.values
        self._influence += density * jumps.influence
        self._weights[marked] += density * weights
        self._spare.append(jumps.degrees[0] / effective_units(fit.window, weights))
        self._divide(term, jumps)

    def effect(self, density: float) -> Effect:
        """Return the ratios, and that of the average jumps, given the points' total density."""
        # The points' fits use up the same share of the average's units as of their own.
        degrees = np.mean(self._spare) * effective_units(self._sides, self._weights)
        degrees = max(degrees, self._effect.estimates.degrees[1:].min())
        self._divide(
            0, self._units.estimates(self._values / density, self._influence / density, degrees)
        )
        return self._effect


def _allowance(sides: Sides, windows: list[tuple[BoolArray, FloatArray]], order: int) -> Allowance:
    """Return the noise that neighbouring places share, given a few windows' rows and powers."""
    if not windows:
        return NO_ALLOWANCE
    marks, found = zip(*windows, strict=True)
    # The windows count alike, but for the rows that they share.
    people = summed(np.array(marks), sides.counts)
    distinct = np.array([[1], [people.max(axis=0).sum() / people.sum()]])
    alike = [e / np.maximum(e[1].sum(axis=1, keepdims=True), np.finfo(float).tiny) for e in found]
    every, slow = (
        np.concatenate([e[..., :end] for e in alike], -1) for end in (None, 2 * order + 5)
    )
    return Allowance(*shared_noise(distinct * excess(every), distinct * excess(slow)))


@dataclass(frozen=True, eq=False)
class BoundaryPlan:
    """Everything that is held fixed in a fit. Calling it on a sample gives the effects."""

    polynomial: Polynomial
    points: Points
    widths: FloatArray  # the bandwidth in each running variable; for degrees, in kilometres
    #: A strip along the boundary about as wide as a window, for what reads the signed distance.
    bandwidths: Bandwidths
    window: Pair
    corrected: bool  # whether that estimate is reported, so that the other can be condensed
    #: A refit keeps the fit's points and their weights, so that it estimates the same average.
    density: FloatArray | None = None
    #: False for a bootstrap draw, which repeats some of the fit's places and lacks the rest.
    counts_places: bool = True

    @property
    def kept(self) -> list[int]:
        """The points that may have an estimate."""
        indices = range(len(self.points.places))
        return [index for index in indices if self.density is None or self.density[index] > 0]

    def covered(self, sides: Sides) -> BoolArray:
        """Mark the rows in any point's window, in the order of `joined`."""
        marked = np.zeros(len(sides), dtype=bool)
        for point in self.points.places[self.kept]:
            reach = self.points.reach(point, self.widths)
            marked |= in_box(sides, point, reach * self.polynomial.kernel.support)
        return marked

    def __call__(self, sides: Sides) -> Effects:
        sides, count, order = (
            sides.select(self.covered(sides)),
            len(self.points.places),
            self.polynomial.order,
        )
        units = Units.of(sides)
        curves = _Curve(count, units, sides, self.corrected), _Curve(count, units, sides, False)
        density, nobs = np.zeros(count), np.zeros((2, count), dtype=int)
        limits, used = (
            np.full((1 + count, 2, 2), np.nan),
            np.zeros(len(sides.left.covariates), bool),
        )
        sampled, noises = spread(np.array(self.kept), NOISE_POINTS), list[Any]()
        reasons = {}
        for index in self.kept:
            point = self.points.places[index]
            window = Window(
                sides, point, self.points.reach(point, self.widths), self.polynomial.kernel
            )
            nobs[:, index] = [side.size for side in window.rows]
            try:
                if self.counts_places:
                    window.require_places(order)
                fits = window.fits(order, units)
            except EstimationError as error:
                reasons[index] = str(error)
                continue
            density[index] = window.density() if self.density is None else self.density[index]
            for curve, fit in zip(curves, fits, strict=True):
                curve.add(1 + index, fit, window.marked, density[index])
            limits[1 + index], used = fits[0].limits(), used | fits[1].used
            if sides.variance == ROBUST and (index in sampled or not noises):
                noises.append((window.marked, window.powers(fits[1], order + 1)))
            del window, fits, fit  # so that two windows are never held at once
        self._require_points(density, reasons)
        shares = density / density.sum()
        origin = limits[1 + shares.argmax()]  # so that a sharp design's 0 and 1 stay exact
        limits[0] = origin + np.tensordot(shares, np.nan_to_num(limits[1:] - origin), 1)
        conventional, corrected = (curve.effect(density.sum()) for curve in curves)
        for index in np.flatnonzero(corrected.first_stages[1:] == 0).tolist():
            reasons[index] = "the treatment does not jump there"
        first = conventional.bottom or Linear(limits[:, 1, 1], np.zeros((1 + count, 0)))
        return Effects(
            point_terms(self.points.places),
            conventional,
            corrected,
            units,
            partial(_allowance, sides, noises, order + 1),
            replace(Marginals.of(first.values, first.std_err() ** 2), degrees=first.degrees),
            limits[:, 1],
            unused_covariates=tuple(np.flatnonzero(~used).tolist()),
            columns={"share": shares, "nobs_outside": nobs[0], "nobs_inside": nobs[1]},
            reasons=reasons,
            details=limits[0],  # the average's, without bias correction
        )

    def _require_points(self, density: FloatArray, reasons: dict[int, str]) -> None:
        """Refuse a fit with no point, and a refit that has lost one."""
        if density.any() and (self.density is None or not reasons):
            return
        index, reason = next(iter(reasons.items()))
        text = f"At ({self.points.axis.text(index)}), {reason}."
        if self.density is None:
            text = f"No point has an estimate. {text} Give a wider bandwidth, or other points."
        raise EstimationError(text)

    def for_refits(self, effects: Effects) -> BoundaryPlan:
        return replace(self, density=effects.columns["share"], counts_places=False)

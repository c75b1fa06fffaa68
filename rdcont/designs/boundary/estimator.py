"""The effect at each point of a boundary, and their average (Cattaneo, Titiunik and Yu, 2025)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rdcont.arrays import BoolArray, FloatArray, IntArray, Pair
from rdcont.core.bandwidths import Bandwidths
from rdcont.core.effects import Effects
from rdcont.core.jump import Polynomial
from rdcont.core.linear import Fractions, Marginals
from rdcont.core.rows import Sides
from rdcont.core.units import Units
from rdcont.designs.boundary.geometry import Boundary
from rdcont.designs.boundary.local import Jumps, Window, in_box
from rdcont.designs.boundary.points import Points
from rdcont.errors import EstimationError
from rdcont.terms import point_terms


@dataclass(frozen=True, eq=False)
class BoundaryDetails:
    density: FloatArray  # each point's share of it; zero for a point that is left out
    #: The averages of the outcome and the treatment, by (outside, inside), without bias correction.
    limits: FloatArray


@dataclass(frozen=True, eq=False, kw_only=True)
class BoundaryEffects(Effects):
    """It keeps the moments of each ratio's two jumps, whose influence would double the memory."""

    ratios: tuple[Fractions, Fractions]  # conventional, then corrected
    details: BoundaryDetails

    def fractions(self, corrected: bool) -> Fractions:
        return self.ratios[corrected]


class _Curve:
    """Gathers the fits of one order, point by point. Term 0 is their average."""

    def __init__(self, points: int, units: Units) -> None:
        self.units, self.effects = units, units.blank(1 + points)
        #: The outcome's and the treatment's, by term.
        self.jumps, self.outside = np.full((2, 2, 1 + points), np.nan)
        self.moments = np.full((3, 1 + points), np.nan)  # as in `Fractions`
        self._total = np.zeros((2, units.count))

    def add(self, term: int, fit: Jumps, codes: IntArray, density: float) -> None:
        fitted, influence = slice(len(fit.values)), np.zeros_like(self._total)
        self.jumps[1, term], self.outside[1, term] = 1.0, 0.0  # unless the treatment is fitted too
        self.jumps[fitted, term], self.outside[fitted, term] = fit.values, fit.outside
        self.units.add(fit.residuals, fit.weights, codes, influence[fitted])
        self._divide(term, influence)
        influence *= density
        self._total += influence

    def average(self, density: FloatArray) -> None:
        """Divide the average jump in the outcome by that in the treatment."""
        kept, total = np.append(False, density > 0), density.sum()
        for each in (self.jumps, self.outside):
            each[:, 0] = np.average(each[:, kept], axis=1, weights=density[kept[1:]])
        self._divide(0, self._total / total)

    def _divide(self, term: int, influence: FloatArray) -> None:
        (top, bottom), (above, below) = self.jumps[:, term], influence
        dependence = self.units.dependence
        self.moments[::2, term] = dependence.variances(influence)
        self.moments[1, term] = dependence.paired(influence[:1], influence[1:])[0]
        if bottom != 0 and np.isfinite(bottom):
            self.effects.values[term] = effect = top / bottom
            self.effects.influence[term] = (above - effect * below) / bottom

    def fractions(self) -> Fractions:
        return Fractions.with_moments(self.jumps.ravel(), self.moments)


@dataclass(frozen=True, eq=False)
class BoundaryPlan:
    """Everything that is held fixed in a fit. Calling it on a sample gives the effects."""

    polynomial: Polynomial
    boundary: Boundary
    points: Points
    widths: FloatArray  # the bandwidth in each running variable; for degrees, in kilometres
    #: A strip along the boundary about as wide as a window, for what reads the signed distance.
    bandwidths: Bandwidths
    window: Pair
    #: A refit keeps the fit's points and their weights, so that it estimates the same average.
    density: FloatArray | None = None
    #: False for a bootstrap draw, which repeats some of the fit's places and lacks the rest.
    counts_places: bool = True

    @property
    def kept(self) -> list[int]:
        """The points that may have an estimate."""
        indices = range(len(self.points.places))
        return [index for index in indices if self.density is None or self.density[index] > 0]

    def around(self, index: int, sides: Sides) -> Window:
        point = self.points.places[index]
        return Window(sides, point, self.boundary.reach(point, self.widths), self.polynomial.kernel)

    def covered(self, sides: Sides) -> BoolArray:
        """Mark the rows in any point's window, in the order of `joined`."""
        marked = np.zeros(len(sides), dtype=bool)
        for point in self.points.places[self.kept]:
            reach = self.boundary.reach(point, self.widths)
            marked |= in_box(sides, point, reach * self.polynomial.kernel.support)
        return marked

    def __call__(self, sides: Sides) -> BoundaryEffects:
        sides, count = sides.select(self.covered(sides)), len(self.points.places)
        units = Units.of(sides)
        codes = np.concatenate([units.left, units.right])
        curves = _Curve(count, units), _Curve(count, units)
        density, nobs = np.zeros(count), np.zeros((2, count), dtype=int)
        reasons, unused = {}, []
        for index in self.kept:
            window = self.around(index, sides)
            nobs[:, index] = [side.size for side in window.rows]
            try:
                if self.counts_places:
                    window.require_places(self.polynomial.order)
                fits = window.fits(self.polynomial.order)
            except EstimationError as error:
                reasons[index] = str(error)
                continue
            density[index] = window.density() if self.density is None else self.density[index]
            for curve, fit in zip(curves, fits, strict=True):
                curve.add(1 + index, fit, codes[window.marked], density[index])
            unused.append(fits[1].unused)
        self._require_points(density, reasons)
        for curve in curves:
            curve.average(density)
        conventional, corrected = curves
        for index in np.flatnonzero(corrected.jumps[1, 1:] == 0).tolist():
            reasons[index] = "the treatment does not jump there"
        limits = np.stack([conventional.outside, conventional.outside + conventional.jumps], axis=2)
        return BoundaryEffects(
            point_terms(self.points.places),
            corrected.effects,
            conventional.effects,
            units,
            Marginals.of(conventional.jumps[1], conventional.moments[2]),
            limits[1],
            unused_covariates=tuple(sorted(frozenset.intersection(*unused))),
            columns={"nobs_outside": nobs[0], "nobs_inside": nobs[1]},
            reasons=reasons,
            details=BoundaryDetails(density / density.sum(), limits[:, 0]),
            ratios=(conventional.fractions(), corrected.fractions()),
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
        assert isinstance(effects, BoundaryEffects)
        return replace(self, density=effects.details.density, counts_places=False)

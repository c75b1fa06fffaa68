"""The effect at each point of a boundary, and their average (Cattaneo, Titiunik and Yu, 2025)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rdcont.arrays import BoolArray, FloatArray, Pair
from rdcont.core.allowances import apart, shared_noise
from rdcont.core.bandwidths import Bandwidths
from rdcont.core.effects import Effects
from rdcont.core.inference import NO_ALLOWANCE, Allowance
from rdcont.core.jump import Polynomial
from rdcont.core.linear import Effect, Linear, divide
from rdcont.core.local_fit import effective_units
from rdcont.core.products import combine
from rdcont.core.rows import Sides
from rdcont.core.units import Units
from rdcont.core.variances import ROBUST
from rdcont.designs.boundary.geometry import Boundary
from rdcont.designs.boundary.local import PointFit, Window, in_box
from rdcont.designs.boundary.points import Points, spread
from rdcont.designs.boundary.tuning import NOISE_POINTS
from rdcont.errors import EstimationError
from rdcont.terms import point_terms


@dataclass(frozen=True, eq=False)
class BoundaryDetails:
    density: FloatArray  # each point's share of it; zero for a point that is left out
    #: The averages of the outcome and the treatment, by (outside, inside), without bias correction.
    limits: FloatArray


class _Curve:
    """Gathers the fits of one order, point by point. Term 0 is their average."""

    def __init__(self, points: int, units: Units, sides: Sides) -> None:
        self._sides = sides
        #: The jumps in the outcome and, unless the design is sharp, in the treatment.
        self.jumps = [units.blank(1 + points) for _ in range(1 if sides.sharp else 2)]
        self._weights, self._spare = np.zeros(len(sides)), list[float]()

    def add(self, term: int, fit: PointFit, marked: BoolArray, density: float) -> None:
        found = fit.linear(fit.variables, corrected=False)
        for at, jumps in enumerate(self.jumps):
            jumps[term : term + 1] = found[at : at + 1]
        self._weights[marked] += density * fit.weights(corrected=False)
        self._spare.append(found.degrees[0] / effective_units(fit.window, fit.weights(False)))

    def effect(self, density: FloatArray) -> Effect:
        """Return the ratios, and that of the average jumps."""
        shares = density / density.sum()
        for jumps in self.jumps:
            jumps.values[0] = shares @ np.nan_to_num(jumps.values[1:])
            jumps.influence[0] = combine(shares[None], jumps.influence[1:])[0]
            # The points' fits use up the same share of the average's units as of their own.
            degrees = np.mean(self._spare) * effective_units(self._sides, self._weights)
            jumps.degrees[0] = max(degrees, jumps.degrees[1:].min())
        return divide(self.jumps[0], self.jumps[1] if self.jumps[1:] else None)


def _allowance(windows: list[tuple[Window, PointFit]], order: int) -> Allowance:
    """Measure the noise that neighbouring places share, in a few of the points' windows."""
    if windows[0][1].window.variance != ROBUST:
        return NO_ALLOWANCE
    found = np.array(
        [
            window.waves(order).powers(fit.window, apart(fit, fit.variables)[0], fit.scales())
            for window, fit in windows
        ]
    )
    counts, seen, expected = np.moveaxis(found, -1, 0)
    # Each window counts by its waves, but for the rows that it shares with another.
    people = np.zeros((len(windows), len(windows[0][0].marked)))
    for (window, _), row in zip(windows, people, strict=True):
        row[window.marked] = 1 if window.rows.counts is None else window.rows.counts
    counts *= expected > 0
    total = counts.sum(axis=0)
    excess = (counts * seen / np.where(counts > 0, expected, 1)).sum(axis=0)
    distinct = np.round(total * people.max(axis=0).sum() / people.sum())
    return Allowance(*shared_noise(np.stack([distinct, excess, total], axis=-1)))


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

    def __call__(self, sides: Sides) -> Effects:
        sides, count = sides.select(self.covered(sides)), len(self.points.places)
        units = Units.of(sides)
        curves = _Curve(count, units, sides), _Curve(count, units, sides)
        density, nobs = np.zeros(count), np.zeros((2, count), dtype=int)
        outside, sampled = (
            np.full((2, 1 + count), np.nan),
            spread(np.array(self.kept), NOISE_POINTS),
        )
        reasons, unused, windows = {}, [], list[tuple[Window, PointFit]]()
        for index in self.kept:
            window = self.around(index, sides)
            nobs[:, index] = [side.size for side in window.rows]
            try:
                if self.counts_places:
                    window.require_places(self.polynomial.order)
                fits = window.fits(self.polynomial.order, units)
            except EstimationError as error:
                reasons[index] = str(error)
                continue
            density[index] = window.density() if self.density is None else self.density[index]
            for curve, fit in zip(curves, fits, strict=True):
                curve.add(1 + index, fit, window.marked, density[index])
            outside[:, 1 + index] = [*fits[0].outside(), 0.0][:2]
            unused.append(fits[1].unused)
            if index in sampled or not windows:
                windows.append((window, fits[1]))
        self._require_points(density, reasons)
        shares = density / density.sum()
        outside[:, 0] = np.nan_to_num(outside[:, 1:]) @ shares
        conventional, corrected = (curve.effect(density) for curve in curves)
        for index in np.flatnonzero(corrected.first_stages[1:] == 0).tolist():
            reasons[index] = "the treatment does not jump there"
        first = conventional.bottom or Linear(1 + 0 * outside[1], np.zeros((1 + count, 0)))
        inside = outside + np.array([curves[0].jumps[0].values, first.values])
        limits = np.stack([outside, inside], axis=2)
        return Effects(
            point_terms(self.points.places),
            conventional,
            corrected,
            units,
            partial(_allowance, windows, self.polynomial.bias_order),
            first,
            limits[1],
            unused_covariates=tuple(sorted(frozenset.intersection(*unused))),
            columns={"nobs_outside": nobs[0], "nobs_inside": nobs[1]},
            reasons=reasons,
            details=BoundaryDetails(shares, limits[:, 0]),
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
        assert isinstance(effects.details, BoundaryDetails)
        return replace(self, density=effects.details.density, counts_places=False)

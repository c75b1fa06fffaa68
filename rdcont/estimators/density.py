"""The density of the running variable on each side (Cattaneo, Jansson and Ma, 2020).

The density is the slope of a local polynomial fitted to the empirical distribution function.
"""

import math
from dataclasses import replace

import numpy as np

from rdcont import frequencies
from rdcont.arrays import FloatArray, Pair
from rdcont.core.bandwidths import JUST_BEYOND, require_distinct
from rdcont.core.kernels import TRIANGULAR
from rdcont.core.least_squares import LeastSquares, powers, unit
from rdcont.core.linear import Estimates, align
from rdcont.core.products import dot
from rdcont.core.quantiles import normal_density
from rdcont.core.rows import Side, Sides
from rdcont.core.units import Units
from rdcont.core.variances import ROBUST
from rdcont.errors import EstimationError

ORDER = 3
#: Normal-reference constants of the pilot bandwidths for the variance and for the bias.
VARIANCE_PILOT = 137.143
BIAS_PILOT = 4288581.8
#: A local quadratic's slope at a boundary has bias −3/7 · h² times the cubic coefficient.
SLOPE_BIAS = -3 / 7
#: Distinct values that a bandwidth holds on each side, and that the bias pilot holds.
MIN_DENSITY_VALUES = 23
MIN_PILOT_VALUES = 25


class SideDensity:
    """A local polynomial fit to the distribution function on one side."""

    def __init__(self, sides: Sides, side: Side, bandwidth: float, order: int) -> None:
        self.side = side = side.within(TRIANGULAR, bandwidth)
        self.bandwidth, self._order = bandwidth, order
        one_side = sides.map(*(side if s.sign == side.sign else s[:0] for s in sides))
        self._units = Units.of(replace(one_side, variance=ROBUST))  # it has no residuals to scale
        self._shares = None  # each cluster's share of the whole sample
        self._dependence = self._units.dependence
        if sides.total_clusters is not None:
            if sides.two_way:
                self._dependence = Units.of(sides).dependence
            weights = None if side.weights is None else sides.joined("weights")
            totals = np.bincount(sides.joined("clusters"), weights)
            self._shares = totals / totals.sum()
        mass = np.ones(len(side))
        if side.weights is not None:
            mass = side.weights * sides.nobs / sides.joined("weights").sum()
        # Everything here runs from left to right, which on the left side is inward.
        self._rising = slice(None, None, side.sign)
        x = side.sign * side.distance[self._rising]
        self._mass = mass[self._rising] / (sides.nobs - 1)
        self._first_tied = x.searchsorted(x, side="left")
        self._people = frequencies.among(side.counts, self._rising)
        self._cdf = np.cumsum(self._mass)[x.searchsorted(x, side="right") - 1]
        weights = side.kernel_weights(TRIANGULAR, bandwidth)[self._rising]
        self._fit = LeastSquares(powers(x / bandwidth, order), weights)

    @property
    def labels(self) -> np.ndarray:
        return self._units.labels if self._shares is None else np.arange(len(self._shares))

    def coefficient(self, power: int) -> float:
        return (
            float(dot(self._fit.row(unit(power, self._order + 1)), self._cdf))
            / self.bandwidth**power
        )

    def at(self, x: float, derivative: int = 0) -> Estimates:
        """Return the fitted density, or its derivative, at a signed distance from the cutoff."""
        times, u = derivative + 1, x / self.bandwidth
        terms = [math.perm(k, times) * u ** max(k - times, 0) for k in range(self._order + 1)]
        row = self._fit.row(np.array(terms) / self.bandwidth**times)
        # A row raises F at every row beyond it. Tied rows share the first one's influence.
        others = row - frequencies.per_person(row, self._people)  # in the first one's own row
        beyond = (row.sum() - np.cumsum(row) + others)[self._first_tied]
        codes = self._units.codes(self.side)[self._rising].copy()
        influence = self._units.total(beyond[None], self._mass, codes)
        density = dot(row, self._cdf)
        if self._shares is not None:
            # Every row also lowers F by adding to n. That is slight for a row, but not for a
            # cluster, inside the window or not.
            inside = influence
            influence = -self._units.factor * density * self._shares[None]
            influence[:, self._units.labels] += inside
        return Estimates(np.array([density]), influence, self._dependence)


def _bounded(sides: Sides, bandwidth: float, values: int) -> float:
    least = JUST_BEYOND * max(side.reach(values) for side in sides)
    return float(max(min(bandwidth, sides.extent), least))


def density_bandwidths(sides: Sides) -> Pair:
    """Return each side's bandwidth: the median of its own best, the difference's and the sum's."""
    if min(side.distinct() for side in sides) <= ORDER + 2:
        raise EstimationError(
            f"The density test needs more than {ORDER + 2} distinct running values on each side."
        )
    running = sides.running()
    spread = frequencies.std(running, sides.counts)
    z = frequencies.mean(running, sides.counts) / spread
    rows = sides.nobs * normal_density(z)
    with np.errstate(divide="ignore"):  # no curvature calls for the widest bandwidth
        near = spread * (VARIANCE_PILOT / (rows * (z**2 - 1) ** 2)) ** (1 / 5)
        far = spread * (BIAS_PILOT / (rows * (z**4 - 6 * z**2 + 3) ** 2)) ** (1 / 9)
        near = _bounded(sides, near, MIN_DENSITY_VALUES)
        far = _bounded(sides, far, MIN_PILOT_VALUES)
        left, right = (SideDensity(sides, side, near, 2).at(0).std_err()[0] ** 2 for side in sides)
        low, high = (SLOPE_BIAS * SideDensity(sides, side, far, 4).coefficient(3) for side in sides)
        variances = np.array([left, right, left + right, left + right])
        best = (near * variances / (4 * np.array([low, high, high - low, high + low]) ** 2)) ** 0.2
    best = [_bounded(sides, bandwidth, MIN_DENSITY_VALUES) for bandwidth in best]
    return float(np.median([best[0], *best[2:]])), float(np.median(best[1:]))


def side_densities(sides: Sides, bandwidths: Pair) -> list[SideDensity]:
    require_distinct(sides, TRIANGULAR, bandwidths, ORDER)
    return [SideDensity(sides, side, h, ORDER) for side, h in zip(sides, bandwidths, strict=True)]


def density_jump(fits: list[SideDensity], derivative: int = 0) -> Estimates:
    """Return the density or its derivative just left and right of the cutoff, and the change."""
    limits = align([(fit.at(0, derivative), fit.labels) for fit in fits])
    return Estimates.stack([limits, limits[1:] - limits[:1]])


def histogram(sides: Sides, reach: Pair, bins: int) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the left edges, right edges and densities of bins that do not straddle the cutoff."""
    total = sides.nobs if sides.left.weights is None else sides.joined("weights").sum()
    parts = []
    for side, extent in zip(sides, reach, strict=True):
        shown = side[: side.distance.searchsorted(extent, side="right")]
        width, start = shown.distance[-1] / bins, 0.0
        gaps = np.diff(np.unique(shown.distance))
        if len(gaps) and len(gaps) < shown.size / 2 and gaps.min() > width / 20:
            # On a lattice, every bin must hold as many of its points as the next.
            width = gaps.min() * max(round(width / gaps.min()), 1)
            start = shown.distance[0] - gaps.min() / 2
        edges = start + width * np.arange(
            max(int((shown.distance[-1] - start) / width + 0.51), 1) + 1
        )
        counts = np.histogram(shown.distance, edges, weights=shown.weights)[0]
        ends = np.sort(side.sign * np.array([edges[:-1], edges[1:]]), axis=0)
        parts.append([*ends, counts / (total * width)])
    low, high, density = np.concatenate(parts, axis=1)
    return low, high, density

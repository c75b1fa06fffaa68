"""Weighted quantiles, rearrangement, and the step for a quantile function's slope."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from rdcont.arrays import FloatArray
from rdcont.core.compiled import compiled, subroutine
from rdcont.core.products import dot
from rdcont.frequencies import Counts, per_person
from rdcont.tuning import LEAST_BEYOND, LEAST_SUPPORT

#: A cumulative share this near a level has reached it, however the sum rounds.
REACHED = 1e-10


@subroutine
def select(values: FloatArray, weights: FloatArray, size: int, target: float) -> float:
    """Return the least of the first `size` values whose cumulative weight reaches `target`.

    The result is infinite if the weights never do. Linear time; overwrites both arrays.
    """
    while size > 0:
        a, b, c = values[size // 4], values[size // 2], values[3 * size // 4]
        pivot = a if (a < b) != (a < c) else b if (b < a) != (b < c) else c
        below = equal = 0.0
        for i in range(size):
            below += weights[i] * (values[i] < pivot)
            equal += weights[i] * (values[i] == pivot)
        direction = -1.0
        if below < target or below == 0:
            target -= below + equal
            if target <= 0:
                return pivot
            direction = 1.0
        # Copy always and advance sometimes: a branch here would be mispredicted half the time.
        kept = 0
        for i in range(size):
            value = values[i]
            values[kept] = value
            weights[kept] = weights[i]
            kept += direction * value > direction * pivot
        if kept == 0 and direction > 0:
            break
        size = kept
    return np.inf


@compiled
def _quantile(
    values: FloatArray, weights: FloatArray, level: float, reach: float, work: FloatArray
) -> float:
    """`select` among the values within `reach` of zero or, if the answer lies beyond, among all."""
    near, masses = work[0], work[1]
    while True:
        below = total = 0.0
        size = int(np.intp(1))  # a literal 1 would have `select` compiled a second time
        for i in range(len(values)):
            near[np.uintp(size)] = value = values[i]
            masses[np.uintp(size)] = weight = weights[i]
            below += weight * (value < -reach)
            total += weight
            size += abs(value) <= reach
        near[0], masses[0] = -np.inf, below  # those below count as one value
        found = select(near, masses, size, (level - REACHED) * total)
        if abs(found) < np.inf or reach == np.inf:
            return found
        reach = np.inf


def weighted_quantile(values: FloatArray, weights: FloatArray, level: float) -> float:
    """Return the least value at which the weighted distribution function reaches `level`."""
    return _quantile(values, weights, level, np.inf, np.empty((2, len(values) + 1)))


def quantile_ranges(
    samples: Iterable[tuple[FloatArray, FloatArray]], low: FloatArray, high: FloatArray
) -> FloatArray:
    """Return the distance between two weighted quantiles, for each set of residuals and weights.

    Each pair is sought first within a little more than the last pair's distance from zero.
    """
    reach, found = np.inf, []
    for (values, weights), first, last in zip(samples, low.tolist(), high.tolist(), strict=True):
        work = np.empty((2, len(values) + 1))
        lower = _quantile(values, weights, first, reach, work)
        upper = _quantile(values, weights, last, reach, work)
        reach = 1.4 * max(upper, -lower)
        found.append(upper - lower)
    return np.array(found)


def effective_size(weights: FloatArray, counts: Counts = None) -> float:
    """Return the number of equally weighted rows that would be as precise."""
    return float(weights.sum() ** 2 / dot(weights, per_person(weights, counts)))


def normal_density(z: FloatArray | float) -> FloatArray:
    return np.exp(-0.5 * np.square(z)) / np.sqrt(2 * np.pi)


def slope_levels(levels: FloatArray, size: float) -> tuple[FloatArray, FloatArray]:
    """Return the levels between which to difference a quantile function from `size` rows.

    The step is Hall and Sheather's (1988), cut short near 0 and 1.
    """
    z = ndtri(levels)
    step = (1.96**2 * 1.5 * normal_density(z) ** 2 / (2 * z**2 + 1) / size) ** (1 / 3)
    return np.maximum(levels - step, levels / 2), np.minimum(levels + step, (1 + levels) / 2)


#: Smoothing bins the values this finely, in points to a bandwidth, ...
POINTS_PER_BANDWIDTH = 16
#: ... and cuts the normal kernel off at this many bandwidths.
KERNEL_REACH = 5
#: A slope is averaged over this many levels within NEARBY of its own, but not from beyond TAIL,
#: where slopes are noisiest. Its own level keeps a share of the weight besides.
NEARBY_POINTS = 7
NEARBY = 0.1
TAIL = 0.1
OWN_SHARE = 1 / 3
#: A quantile may lie within this many standard errors of its level, as a uniform band allows.
GAP_Z = 3
#: Among this many values from a density, one gap fills half the range once in 10,000 times. In
#: the last GAP_TAIL of a distribution, wide gaps are ordinary.
GAP_POINTS = 20
GAP_TAIL = 0.05


@dataclass(frozen=True, eq=False)
class Distribution:
    """A distribution function on rising `points`.

    A cumulative sum of local polynomial weights need not rise. Its values are sorted, which is the
    rearrangement of Chernozhukov, Fernández-Val and Galichon (2010).
    """

    points: FloatArray
    cdf: FloatArray
    continuous: bool = False

    @classmethod
    def from_weights(cls, values: FloatArray, weights: FloatArray) -> Distribution:
        """Build it from sorted `values` whose `weights` sum to one."""
        last = np.append(values[1:] != values[:-1], True)
        return cls(values[last], np.sort(np.cumsum(weights)[last]))

    @classmethod
    def smoothed(cls, values: FloatArray, weights: FloatArray, bandwidth: float) -> Distribution:
        """Build it with Φ((y − Y)/bandwidth) in place of 1(Y ≤ y)."""
        spacing = bandwidth / POINTS_PER_BANDWIDTH
        reach = KERNEL_REACH * POINTS_PER_BANDWIDTH
        # Gaps wider than the kernel are closed up, so that an outlier does not stretch the grid.
        gaps = np.minimum(np.diff(values) / spacing, 2 * reach)
        position = reach + np.append(0, np.cumsum(gaps))
        cell = position.astype(np.intp)
        size, upper = cell[-1] + reach + 2, weights * (position - cell)
        mass = np.bincount(cell, weights - upper, size) + np.bincount(cell + 1, upper, size)
        kernel = normal_density(np.arange(-reach, reach + 1) / POINTS_PER_BANDWIDTH)
        cdf = np.cumsum(np.convolve(mass, kernel / kernel.sum(), mode="same"))
        edges = np.arange(size) + 0.5
        nearest = np.searchsorted((position[1:] + position[:-1]) / 2, edges)
        return cls(values[nearest] + (edges - position[nearest]) * spacing, np.sort(cdf), True)

    def quantile(self, levels: FloatArray) -> FloatArray:
        """Return the first point at which the distribution function reaches each level."""
        if self.continuous:
            return np.interp(levels, self.cdf, self.points)
        place = np.searchsorted(self.cdf, levels - REACHED)
        return self.points[np.minimum(place, len(self.points) - 1)]

    def sparsity(self, levels: FloatArray, size: float) -> FloatArray:
        """Return the quantile function's slope at each level, given `size` effective rows.

        One difference quotient is noisy, and a uniform band is decided where it came out lowest.
        So it is averaged with those at nearby levels, each relative to a normal law's slope.
        """
        first = np.maximum(levels - NEARBY, np.minimum(levels, TAIL))
        last = np.minimum(levels + NEARBY, np.maximum(levels, 1 - TAIL))
        nearby = first + np.arange(NEARBY_POINTS)[:, None] * (last - first) / (NEARBY_POINTS - 1)
        grid = np.vstack([levels, nearby])
        low, high = slope_levels(grid, size)
        normal = normal_density(ndtri(grid))
        relative = normal * (self.quantile(high) - self.quantile(low)) / (high - low)
        return (OWN_SHARE * relative[0] + (1 - OWN_SHARE) * relative[1:].mean(axis=0)) / normal[0]

    def gap(self, level: float, error: float, tied: bool) -> float:
        """Return the stretch in which a quantile may lie, if one gap fills most of it; else 0.

        `error` is the standard error of the distribution function. Between the few values of a
        `tied` outcome there are only gaps.
        """
        reach = max(level - GAP_Z * error, GAP_TAIL), min(level + GAP_Z * error, 1 - GAP_TAIL)
        low, high = self.cdf.searchsorted(reach)
        points = self.points[low : high + 1]
        if len(points) < GAP_POINTS:
            return float(np.ptp(points)) if tied and len(points) else 0.0
        stretch = float(points[-1] - points[0])
        return stretch if 2 * (points[1:] - points[:-1]).max() > stretch else 0.0

    def slope_beside_atom(self, level: float, error: float) -> float:
        """Return the slope on the steeper side of a level, if a mass point is near it; else 0.

        The usual slope takes in the mass point's flat stretch, and so is too small.
        """
        low, high = self.cdf.searchsorted([level - 2 * NEARBY, level + 2 * NEARBY])
        if np.diff(
            self.cdf[max(low - 1, 0) : high + 1], prepend=self.cdf[low - 1] * (low > 0)
        ).max() < max(NEARBY / 2, 2 * error):
            return 0.0
        levels = np.clip(level + GAP_Z * error * np.arange(-1, 2), level / 2, (1 + level) / 2)
        return float((np.diff(self.quantile(levels)) / np.diff(levels)).max())

    def at(self, values: FloatArray) -> FloatArray:
        """Return the distribution function at `values`, within [0, 1]."""
        steps = np.append(0, np.cumsum(self.masses()))
        return np.minimum(steps[np.searchsorted(self.points, values, side="right")], 1)

    def masses(self) -> FloatArray:
        """Return the probability of each point."""
        return np.diff(np.clip(self.cdf[:-1], 0, 1), prepend=0, append=1)


def rows_needed(level: float) -> float:
    """Return the effective rows without which a quantile's standard error cannot be trusted."""
    return max(LEAST_SUPPORT, LEAST_BEYOND / min(level, 1 - level))

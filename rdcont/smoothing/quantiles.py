"""Weighted quantiles, rearrangement, and the step for a quantile function's slope."""

from collections.abc import Iterable

import numpy as np
from scipy.special import ndtri

from rdcont.arrays import FloatArray
from rdcont.frequencies import Counts, per_person
from rdcont.smoothing.compiled import compiled, subroutine
from rdcont.smoothing.products import dot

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

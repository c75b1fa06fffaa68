"""Weighted quantiles, rearrangement, and the step for a quantile function's slope."""

import numpy as np
from scipy.special import ndtri

from rdcont.arrays import FloatArray
from rdcont.smoothing.compiled import compiled
from rdcont.smoothing.products import dot

#: A cumulative share this near a level has reached it, however the sum rounds.
REACHED = 1e-10


@compiled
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


def weighted_quantile(values: FloatArray, weights: FloatArray, level: float) -> float:
    """Return the least value at which the weighted distribution function reaches `level`."""
    target = (level - REACHED) * weights.sum()
    return select(values.copy(), weights.copy(), len(values), target)


def quantile_range(values: FloatArray, weights: FloatArray, low: float, high: float) -> float:
    """Return the distance between two weighted quantiles."""
    return weighted_quantile(values, weights, high) - weighted_quantile(values, weights, low)


def effective_size(weights: FloatArray) -> float:
    """Return the number of equally weighted rows that would be as precise."""
    return float(weights.sum() ** 2 / dot(weights, weights))


def normal_density(z: FloatArray | float) -> FloatArray:
    return np.exp(-0.5 * np.square(z)) / np.sqrt(2 * np.pi)


def slope_levels(levels: FloatArray, size: float) -> tuple[FloatArray, FloatArray]:
    """Return the levels between which to difference a quantile function from `size` rows.

    The step is Hall and Sheather's (1988), cut short near 0 and 1.
    """
    z = ndtri(levels)
    step = (1.96**2 * 1.5 * normal_density(z) ** 2 / (2 * z**2 + 1) / size) ** (1 / 3)
    return np.maximum(levels - step, levels / 2), np.minimum(levels + step, (1 + levels) / 2)

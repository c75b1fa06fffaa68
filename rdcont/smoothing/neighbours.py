"""Residuals from nearest neighbours, which need no model of the mean."""

import numpy as np

from rdcont.arrays import FloatArray
from rdcont.smoothing.compiled import compiled

NEIGHBOURS = 3  # J of Calonico, Cattaneo and Titiunik (2014)
#: Two gaps this close in relative terms are equal, however their units round.
SAME_GAP = 1.5e-8


@compiled
def _fill(x: FloatArray, values: FloatArray, out: FloatArray) -> None:
    size = len(x)
    start = 0
    while start < size:
        end = start
        total = 0.0
        while end < size and x[end] == x[start]:
            total += values[end]
            end += 1
        low, high = start, end
        while high - low <= NEIGHBOURS and high - low < size:
            below = x[start] - x[low - 1] if low > 0 else np.inf
            above = x[high] - x[start] if high < size else np.inf
            if below <= above * (1 + SAME_GAP):
                edge = x[low - 1]
                while low > 0 and x[low - 1] == edge:
                    low -= 1
                    total += values[low]
            if above <= below * (1 + SAME_GAP):
                edge = x[high]
                while high < size and x[high] == edge:
                    total += values[high]
                    high += 1
        others = high - low - 1
        for i in range(start, end):
            out[i] = np.sqrt(others / (others + 1)) * (values[i] - (total - values[i]) / others)
        start = end


def neighbour_residuals(x: FloatArray, values: FloatArray) -> FloatArray:
    """Return each value less the mean of its neighbours in sorted `x`, scaled to its variance.

    Whole groups of equal `x` are taken outward until at least three other rows are held.
    """
    out = np.empty(len(x))
    _fill(x, values - values[0], out)
    return out

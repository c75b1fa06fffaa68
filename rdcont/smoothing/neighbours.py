"""Residuals from nearest neighbours, which need no model of the mean."""

import numpy as np

from rdcont.arrays import FloatArray, IntArray
from rdcont.frequencies import Counts
from rdcont.smoothing.compiled import compiled

NEIGHBOURS = 3  # J of Calonico, Cattaneo and Titiunik (2014)
#: Two gaps this close in relative terms are equal, however their units round.
SAME_GAP = 1.5e-8


@compiled
def _fill(
    x: FloatArray, values: FloatArray, people: IntArray, each: tuple[int, ...], out: FloatArray
) -> None:
    """Write the residuals to `out`. Empty `people` stand for one in each row."""
    count = len(each)  # a tuple's length is compiled in, which makes the loops three times quicker
    # √(J/(J + 1)) times the gap from the neighbours' mean is this times that from all J + 1 rows'.
    untied_scale = np.sqrt((count + 1) / count)
    size, single = len(x), len(people) == 0
    start = 0
    while start < size:
        # Without ties the neighbours can be counted, which is far quicker than walking outward.
        if single and count < start < size - count - 1 and x[start] < x[start + 1]:
            here, low = x[start], start
            for k in range(1, count + 1):
                low -= here - x[start - k] < x[start + count + 1 - k] - here
            high = low + count + 1
            farthest = max(here - x[low], x[high - 1] - here)
            if min(here - x[low - 1], x[high] - here) > farthest * (1 + SAME_GAP):
                total = 0.0
                for k in range(count + 1):
                    total += values[low + k]
                out[start] = untied_scale * (values[start] - total / (count + 1))
                start += 1
                continue
        # Summing differences leaves no rounding error where all the neighbours are alike.
        low, high, held, total, end = start, start, 0, 0.0, start
        while held <= count and high - low < size:
            below = x[start] - x[low - 1] if low > 0 and held else np.inf
            above = x[high] - x[start] if high < size else np.inf
            if below <= above * (1 + SAME_GAP):
                edge = x[low - 1]
                while low > 0 and x[low - 1] == edge:
                    low -= 1
                    weight = 1 if single else people[low]
                    held, total = held + weight, total + weight * (values[low] - values[start])
            if above <= below * (1 + SAME_GAP):
                edge = x[high]
                while high < size and x[high] == edge:
                    weight = 1 if single else people[high]
                    held, total = held + weight, total + weight * (values[high] - values[start])
                    high += 1
            end = high if end == start else end  # the first turn takes the row's own ties
        for i in range(start, end):
            out[i] = np.sqrt(held / (held - 1)) * (values[i] - values[start] - total / held)
        start = end


def neighbour_residuals(
    x: FloatArray, values: FloatArray, count: int = NEIGHBOURS, people: Counts = None
) -> FloatArray:
    """Return each value less the mean of its neighbours in sorted `x`, scaled to its variance.

    Whole groups of equal `x` are taken outward until at least `count` other rows are held.
    """
    out, people = np.empty(len(x)), np.empty(0, np.intp) if people is None else people
    _fill(x, values - values[0], people, (0,) * count, out)
    return out

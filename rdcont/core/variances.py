"""The kinds of standard error: which residuals stand for the noise, and how they are scaled.

A `LocalFit` finds its `Variance` on its rows. `Units` then sums the residuals' influence by row or
by cluster.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rdcont.arrays import FloatArray, IntArray, count_groups
from rdcont.core.compiled import compiled
from rdcont.core.least_squares import MIN_RESIDUAL_SHARE, LeastSquares
from rdcont.frequencies import Counts, size, summed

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


#: Powers of 1 − leverage to divide residuals by (MacKinnon and White, 1985).
HC0, HC2, HC3 = 0.0, 0.5, 1.0


@dataclass(frozen=True)
class Variance:
    """The published procedures' rule: neighbours for a mean, and otherwise HC2."""

    name: str
    #: Whether the covariance comes from refits. The influence then only counts degrees of freedom.
    resampled: bool = False
    #: Whether it needs clusters (True), cannot have them (False), or takes either.
    clustered: bool | None = None
    #: Whether it can allow for two-way clusters.
    two_way: bool = False
    neighbours: int = NEIGHBOURS
    #: Whether the errors are taken as known, so that intervals are normal.
    normal: bool = False
    #: Whether a conventional mean has the residuals of its own fit, not those of the fit at b.
    own_residuals: ClassVar[bool] = False

    def inflation(self, leverage: FloatArray, power: float, counts: Counts = None) -> FloatArray:
        """Return the factors that undo a fit's shrinking of its residuals.

        The last axis of `leverage` is by row, and is zero for a row outside the fit. `power` is the
        one with which the estimator's intervals covered best. Each of a row's `counts` people
        has that leverage.
        """
        share = 1 - leverage
        np.maximum(share, MIN_RESIDUAL_SHARE, out=share)
        if power == 0.75:  # the second stage's, on many rows: roots are quicker than a power
            root = np.sqrt(share)
            return np.divide(np.sqrt(root, out=root), share, out=root)
        share **= power
        return np.reciprocal(share, out=share)

    def cluster_factor(self, count: int) -> float:
        """Return the factor on the influence of each of `count` clusters."""
        return (count / max(count - 1, 1)) ** 0.5

    def uses_neighbours(self, clusters: IntArray | None) -> bool:
        """Tell whether a mean's residuals come from neighbours. A cluster's share their shock."""
        return clusters is None

    def residuals(
        self, fit: LeastSquares, values: FloatArray, clusters: IntArray | None
    ) -> FloatArray:
        """Return the residuals behind the error of a mean, where neighbours do not serve."""
        return fit.residuals(values[None])[0] * self._scale(fit, clusters)

    def _scale(self, fit: LeastSquares, clusters: IntArray | None) -> FloatArray | float:
        return 1.0


class SmallSample(Variance):
    """The default rule: the fit's residuals, with a factor on each unit that `LocalFit` finds."""

    def cluster_factor(self, count: int) -> float:
        return 1.0

    def uses_neighbours(self, clusters: IntArray | None) -> bool:
        return False


@dataclass(frozen=True)
class Sandwich(Variance):
    """One rule for every estimator: its fit's residuals, times `inflation`."""

    power: float = HC0
    own_residuals: ClassVar[bool] = True

    def inflation(self, leverage: FloatArray, power: float, counts: Counts = None) -> FloatArray:
        return super().inflation(leverage, self.power)

    def cluster_factor(self, count: int) -> float:
        return 1.0  # `inflation` and `residuals` allow for few clusters

    def uses_neighbours(self, clusters: IntArray | None) -> bool:
        return False

    def _scale(self, fit: LeastSquares, clusters: IntArray | None) -> FloatArray | float:
        return self.inflation(fit.leverage(clusters), self.power, fit.counts)


class DegreesOfFreedom(Sandwich):
    """HC1 and CR1: one factor for all rows, from the share of them that the fit uses up."""

    def inflation(self, leverage: FloatArray, power: float, counts: Counts = None) -> FloatArray:
        rows = np.maximum(summed(leverage != 0, counts).sum(axis=-1, keepdims=True), 1)
        typical = summed(leverage, counts).sum(axis=-1, keepdims=True) / rows
        return Variance.inflation(self, np.broadcast_to(typical, leverage.shape), HC2)

    def _scale(self, fit: LeastSquares, clusters: IntArray | None) -> FloatArray | float:
        rows = size(fit.weights, fit.counts)
        spare = max(rows - len(fit.design), 1)
        if clusters is None:
            return (rows / spare) ** 0.5
        count = count_groups(clusters)
        return ((rows - 1) / spare * count / max(count - 1, 1)) ** 0.5


class BothFactors(DegreesOfFreedom):
    """CR1's factor times HC1's, which is what rd2d has for clusters by default."""

    def _scale(self, fit: LeastSquares, clusters: IntArray | None) -> FloatArray | float:
        return super()._scale(fit, clusters) * super()._scale(fit, None)


class ClusterLeverage(Sandwich):
    """CR2 (Bell and McCaffrey, 2002) and CR3, which scale a cluster's residuals by a matrix."""

    def residuals(
        self, fit: LeastSquares, values: FloatArray, clusters: IntArray | None
    ) -> FloatArray:
        assert clusters is not None
        return fit.cluster_residuals(values, clusters, self.power)


NEAREST = Variance("robust", two_way=True, normal=True)
ROBUST = SmallSample("robust", two_way=True)
CR1 = DegreesOfFreedom("CR1", clustered=True, two_way=True)
CR1_WITH_HC1 = BothFactors("CR1 with HC1", clustered=True, two_way=True)
#: What `cov_type` may name.
VARIANCES: dict[str, Variance] = {
    each.name: each
    for each in (
        ROBUST,
        SmallSample("bootstrap", resampled=True),
        SmallSample("jackknife", resampled=True, clustered=True),
        Sandwich("HC0", clustered=False),
        DegreesOfFreedom("HC1", clustered=False),
        Sandwich("HC2", clustered=False, power=HC2),
        Sandwich("HC3", clustered=False, power=HC3),
        CR1,
        ClusterLeverage("CR2", clustered=True, power=HC2),
        ClusterLeverage("CR3", clustered=True, power=HC3),
    )
}

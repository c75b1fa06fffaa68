"""The kinds of standard error: which residuals stand for the noise, and how they are scaled.

Every estimator finds the fit's `Variance` on its `Sides`. `Units` then sums the residuals'
influence by row or by cluster.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rdcont.arrays import FloatArray, IntArray, count_groups
from rdcont.frequencies import Counts, size, summed
from rdcont.smoothing.least_squares import MIN_RESIDUAL_SHARE, LeastSquares
from rdcont.smoothing.neighbours import NEIGHBOURS

#: Powers of 1 − leverage to divide residuals by (MacKinnon and White, 1985).
HC0, HC2, HC3 = 0.0, 0.5, 1.0


@dataclass(frozen=True)
class Variance:
    """The default rule: neighbours for a mean, and otherwise the power that suits the estimator."""

    name: str
    #: Whether the covariance comes from refits. The influence then only counts degrees of freedom.
    resampled: bool = False
    #: Whether it needs clusters (True), cannot have them (False), or takes either.
    clustered: bool | None = None
    #: Whether it can allow for two-way clusters.
    two_way: bool = False
    neighbours: int = NEIGHBOURS
    #: Whether a conventional mean has the residuals of its own fit, not those of the fit at b.
    own_residuals: ClassVar[bool] = False

    def inflation(self, leverage: FloatArray, power: float, counts: Counts = None) -> FloatArray:
        """Return the factors that undo a fit's shrinking of its residuals.

        The last axis of `leverage` is by row, and is zero for a row outside the fit. `power` is the
        one with which the estimator's intervals covered best. Each of a row's `counts` people
        has that leverage.
        """
        share = 1 - leverage
        share[share < MIN_RESIDUAL_SHARE] = MIN_RESIDUAL_SHARE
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


class ClusterLeverage(Sandwich):
    """CR2 (Bell and McCaffrey, 2002) and CR3, which scale a cluster's residuals by a matrix."""

    def residuals(
        self, fit: LeastSquares, values: FloatArray, clusters: IntArray | None
    ) -> FloatArray:
        assert clusters is not None
        return fit.cluster_residuals(values, clusters, self.power)


ROBUST = Variance("robust", two_way=True)
CR1 = DegreesOfFreedom("CR1", clustered=True, two_way=True)
#: What `cov_type` may name.
VARIANCES = {
    each.name: each
    for each in (
        ROBUST,
        Variance("bootstrap", resampled=True),
        Variance("jackknife", resampled=True, clustered=True),
        Sandwich("HC0", clustered=False),
        DegreesOfFreedom("HC1", clustered=False),
        Sandwich("HC2", clustered=False, power=HC2),
        Sandwich("HC3", clustered=False, power=HC3),
        CR1,
        ClusterLeverage("CR2", clustered=True, power=HC2),
        ClusterLeverage("CR3", clustered=True, power=HC3),
    )
}

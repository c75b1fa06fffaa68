"""The independent units of a window: its rows, or their clusters."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from rdcont.arrays import FloatArray, IntArray, count_groups, renumber
from rdcont.core.dependence import INDEPENDENT, Dependence, Independent, TwoWay
from rdcont.core.linear import Linear
from rdcont.core.products import scatter, scatter_multiples
from rdcont.core.rows import Side, Sides
from rdcont.core.variances import NEAREST


def _crossed(ways: IntArray, cells: IntArray) -> TwoWay:
    by_cell = np.empty((2, cells.max() + 1), dtype=np.intp)
    by_cell[:, cells] = ways
    return TwoWay(by_cell)


def side_estimates(side: Side, values: FloatArray, influence: FloatArray) -> Linear:
    """Return values whose influence is by one side's rows, with no factor for few clusters."""
    if side.clusters is None:
        scaled = influence if side.counts is None else influence / np.sqrt(side.counts)
        return Linear(values, scaled, Independent(side.counts))
    codes = side.clusters if side.ways is None else renumber(side.clusters)
    sums = np.array([np.bincount(codes, each) for each in influence])
    return Linear(values, sums, INDEPENDENT if side.ways is None else _crossed(side.ways, codes))


@dataclass(frozen=True, eq=False)
class Units:
    """Sums rows' influence by unit. It serves its window and any narrower one."""

    left: IntArray  # the unit of each row
    right: IntArray
    count: int
    factor: float  # by default √(G/(G − 1)) for G clusters, and 1 for rows
    labels: IntArray  # each unit's cluster, or its position in the sample
    dependence: Dependence = INDEPENDENT

    @classmethod
    def of(cls, window: Sides) -> Units:
        dependence: Dependence = Independent(window.counts)
        if window.total_clusters is None:
            labels, codes, factor = window.joined("rows"), np.arange(len(window)), 1.0
        else:
            clusters = window.joined("clusters")
            labels, codes = np.flatnonzero(np.bincount(clusters)), renumber(clusters)
            factor, dependence = window.variance.cluster_factor(len(labels)), INDEPENDENT
            if window.two_way:
                # G is that of the way with fewer clusters, as in reghdfe and fixest.
                dependence = _crossed(window.joined("ways"), codes)
                fewer = min(map(count_groups, dependence.ways))
                factor *= NEAREST.cluster_factor(fewer) / NEAREST.cluster_factor(len(labels))
        cut = len(window.left)
        return cls(codes[:cut], codes[cut:], len(labels), factor, labels, dependence)

    @property
    def by_way(self) -> tuple[int, ...]:
        """The number of units or, with two-way clusters, that of the clusters in each way."""
        found = self.dependence
        return tuple(map(count_groups, found.ways)) if isinstance(found, TwoWay) else (self.count,)

    def estimates(self, values: FloatArray, influence: FloatArray, degrees: Any = np.inf) -> Linear:
        """Return values whose influence is on these units."""
        return Linear(values, influence, self.dependence, degrees)

    def blank(self, size: int) -> Linear:
        return Linear.blank(size, self.count, self.dependence)

    def scaled(self, weights: FloatArray, codes: IntArray) -> FloatArray:
        """Return rows' weights as the influence holds them: see `factor` and `Independent`."""
        if self.dependence.counts is not None:
            return weights / np.sqrt(self.dependence.counts.take(codes))
        return weights if self.factor == 1 else self.factor * weights

    def pooled(self, count: int) -> Units:
        """Deal the units into at most `count` larger ones, which are as independent as they were.

        That keeps joint tests of thousands of estimates cheap.
        """
        if self.count <= count or not self.dependence.is_plain:
            return self
        return Units(self.left % count, self.right % count, count, self.factor, np.arange(count))

    def codes(self, side: Side) -> IntArray:
        return (self.left if side.sign < 0 else self.right)[: len(side)]

    def add(
        self, values: FloatArray, weights: FloatArray, codes: IntArray, out: FloatArray
    ) -> None:
        """Add `weights` times each row of `values`, summed by unit, to that row of `out`."""
        scatter(np.ascontiguousarray(values), self.scaled(weights, codes), codes, out)

    def total(self, values: FloatArray, weights: FloatArray, codes: IntArray) -> FloatArray:
        """Return `weights` times each row of `values`, summed by unit."""
        out = np.zeros((len(values), self.count))
        self.add(values, weights, codes, out)
        return out

    def add_outer(
        self,
        multiples: FloatArray,
        values: FloatArray,
        weights: FloatArray,
        codes: IntArray,
        out: FloatArray,
    ) -> None:
        """`add` row j of `values`, times each `multiples[j, k]`, to `out[j, k]`."""
        if multiples.shape[1] == 1 or self.count > len(codes):
            scatter_multiples(values, multiples, self.scaled(weights, codes), codes, out)
        else:  # with few units, it is quicker to sum once for all the multiples
            out += multiples[..., None] * self.total(values, weights, codes)[:, None]

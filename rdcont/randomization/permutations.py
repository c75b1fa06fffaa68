"""Fisher's randomization test of two groups, and the interval that inverts it.

Rows move in cells: each row is one or, with clusters, a cluster's rows on one side are.
Arrangements come in batches of a fixed size, so memory does not grow with their number.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from math import comb, inf

import numpy as np

from rdcont.arrays import BoolArray, FloatArray, IntArray, Pair

#: Arrangements times rows in one batch: 2 MB of doubles, which stays in the processor's cache.
BATCH_CELLS = 2**18
#: Listing takes about a twentieth of a second at this many arrangements times cells. It covers
#: the 184,756 ways to halve twenty rows.
MAX_LISTED_CELLS = 4_000_000
#: Arrangements are numbered in 64 bits, so 2 to this power of them count as infinitely many.
MAX_BITS = 60
#: Two statistics this close, beside the variable's range, differ only by rounding.
TIE = 1e-11
#: An interval's search tries this many effects, and then cuts the step at each limit into
#: `PARTS`, `REFINEMENTS` times. That leaves about a millionth of a standard error.
FIRST_GRID, PARTS, REFINEMENTS = 33, 8, 5
#: An effect this many standard errors from the estimate stands for an infinite one.
FAR = 1e6


@dataclass(frozen=True, eq=False)
class Arrangements:
    """The ways in which the cells could have fallen on the two sides.

    The single cells are permuted, so each side keeps its number of them. A cluster with rows on
    both sides is a pair of cells, which keep their sides or swap them.
    """

    cells: IntArray  # each row's: the singles, then the pairs' left cells, then their right ones
    singles: BoolArray  # whether each is on the right
    pairs: int
    reps: int
    seed: int
    listed: bool | None = None  # by default, whenever that is cheap

    @classmethod
    def of(
        cls, right: BoolArray, clusters: IntArray | None, reps: int, seed: int, listed: bool | None
    ) -> Arrangements:
        if clusters is None:
            return cls(np.arange(len(right)), right, 0, reps, seed, listed)
        codes = np.unique(clusters, return_inverse=True)[1]
        on_left, on_right = (np.bincount(codes, side) > 0 for side in (~right, right))
        both = on_left & on_right
        singles, pairs = on_right[~both], int(both.sum())
        index = np.where(both, len(singles) + np.cumsum(both), np.cumsum(~both)) - 1
        return cls(index[codes] + pairs * (both[codes] & right), singles, pairs, reps, seed, listed)

    @property
    def observed(self) -> BoolArray:
        return np.concatenate([self.singles, np.repeat([False, True], self.pairs)])

    @cached_property
    def count(self) -> float:
        """How many there are; infinity if they are far too many to list."""
        right = int(self.singles.sum())
        fewer = min(right, len(self.singles) - right)
        if fewer + self.pairs > MAX_BITS:  # there are at least 2 to that power
            return inf
        count = comb(len(self.singles), fewer) * 2**self.pairs
        return count if count < 2**MAX_BITS else inf

    @property
    def exact(self) -> bool:
        if self.listed is not None:
            return self.listed
        return self.count <= max(self.reps, MAX_LISTED_CELLS / len(self.observed))

    def _numbered(self, numbers: IntArray) -> BoolArray:
        """Return the arrangements with these numbers, in the combinatorial number system."""
        size, right = len(self.singles), int(self.singles.sum())
        fewer = min(right, size - right)
        swapped = ((numbers[:, None] >> np.arange(self.pairs)) & 1).astype(bool)
        rest, rows = numbers >> self.pairs, np.arange(len(numbers))
        chosen = np.zeros((len(numbers), size), dtype=bool)
        for left in range(fewer, 0, -1):
            ways = np.array([comb(cell, left) for cell in range(size)])
            cell = ways.searchsorted(rest, side="right") - 1
            chosen[rows, cell], rest = True, rest - ways[cell]
        return np.hstack([chosen if fewer == right else ~chosen, swapped, ~swapped])

    def _drawn(self, generator: np.random.Generator, count: int) -> BoolArray:
        singles = generator.permuted(np.tile(self.singles, (count, 1)), axis=1)
        swapped = generator.random((count, self.pairs)) < 0.5
        return np.hstack([singles, swapped, ~swapped])

    def batches(self, width: int) -> Iterator[BoolArray]:
        """Yield the same arrangements, by cells, at every call. `width` is the work on each."""
        total, size = int(self.count) if self.exact else self.reps, max(BATCH_CELLS // width, 1)
        generator = np.random.default_rng(self.seed)
        for start in range(0, total, size):
            end = min(start + size, total)
            if self.exact:
                yield self._numbered(np.arange(start, end))
            else:
                yield self._drawn(generator, end - start)


#: Takes arrangements by cells, and gives the statistic by arrangement and variable.
Statistic = Callable[[BoolArray], FloatArray]


def mean_difference(values: FloatArray, weights: FloatArray, cells: IntArray) -> Statistic:
    """The right side's mean less the left side's, for each row of `values`."""
    centred = values - np.average(values, axis=1, weights=weights)[:, None]
    sums = np.array([np.bincount(cells, weights * each) for each in (1, *centred)]).T
    total = weights.sum()

    def statistic(right: BoolArray) -> FloatArray:
        found = right.astype(float) @ sums
        return found[:, 1:] * (total / (found[:, :1] * (total - found[:, :1])))

    return statistic


def _midranks(values: FloatArray, weights: FloatArray) -> FloatArray:
    codes = np.unique(values, return_inverse=True)[1]
    masses = np.bincount(codes, weights)
    return ((np.cumsum(masses) - masses / 2) / masses.sum())[codes]


def rank_difference(values: FloatArray, weights: FloatArray, cells: IntArray) -> Statistic:
    """Wilcoxon's rank sum, as the difference in mean rank on a scale from 0 to 1."""
    return mean_difference(np.array([_midranks(each, weights) for each in values]), weights, cells)


def largest_gap(values: FloatArray, weights: FloatArray, cells: IntArray) -> Statistic:
    """Kolmogorov and Smirnov's largest gap between the sides' distribution functions."""
    shares, orders = weights / weights.sum(), np.argsort(values, axis=1)
    ends = np.diff(np.take_along_axis(values, orders, axis=1), append=np.inf) > 0

    def gap(right: BoolArray, order: IntArray, last: BoolArray) -> FloatArray:
        below = np.cumsum(right.take(cells[order], axis=1) * shares[order], axis=1)
        whole = below[:, -1].copy()
        below = below if last.all() else below[:, last]
        below -= np.outer(whole, np.cumsum(shares[order])[last])
        return np.abs(below, out=below).max(axis=1) / (whole * (1 - whole))

    return lambda right: np.column_stack(
        [gap(right, *each) for each in zip(orders, ends, strict=True)]
    )


STATISTICS = {"mean": mean_difference, "rank": rank_difference, "ks": largest_gap}


def permutation_test(
    name: str, values: FloatArray, weights: FloatArray, arrangements: Arrangements
) -> tuple[FloatArray, FloatArray]:
    """Return the statistic and the two-sided p-value for each row of `values`.

    A simulated p-value counts the observed arrangement as a draw, so it is never zero and the
    test keeps its level (Phipson and Smyth, 2010).
    """
    values = values - values[:, :1]
    statistic = STATISTICS[name](values, weights, arrangements.cells)
    observed = statistic(arrangements.observed[None])[0]
    least = np.abs(observed) - TIE * (np.ptp(values, axis=1) if name == "mean" else 1)
    total = 0 if arrangements.exact else 1
    extreme = np.full(len(values), total)
    for batch in arrangements.batches(max(len(weights), FIRST_GRID)):
        extreme += (np.abs(statistic(batch)) >= least).sum(axis=0)
        total += len(batch)
    return observed, extreme / total


def invert(
    test: Callable[[FloatArray], tuple[FloatArray, FloatArray]],
    alpha: float,
    centre: float,
    scale: float,
    also: float,
) -> Pair:
    """Return the least and the greatest effect that `test` does not reject; NaN if it rejects all.

    Effects are spaced evenly in arctan((effect − centre) / scale), which reaches from the
    estimate to infinity. `also` is tried too, so that the interval agrees with its p-value.
    """

    def between(low: float, high: float, count: int) -> FloatArray:
        ends = np.arctan((np.array([low, high]) - centre) / scale)
        return centre + scale * np.tan(np.linspace(ends[0], ends[1], count))

    fresh = np.append(between(centre - FAR * scale, centre + FAR * scale, FIRST_GRID), also)
    tried = np.empty((3, 0))
    for _ in range(1 + REFINEMENTS):
        tried = np.hstack([tried, [fresh, *test(fresh)]])
        tried = tried[:, np.unique(tried[0], return_index=True)[1]]
        effects, statistics, pvalues = tried
        kept, last = np.flatnonzero(pvalues > alpha), len(effects) - 1
        # With none kept, look closer where the sides are most alike.
        first, final = kept[[0, -1]] if len(kept) else [np.abs(statistics).argmin()] * 2
        steps = [effects[at : at + 2] for at in (first - 1, final) if 0 <= at < last]
        if not steps:
            break
        fresh = np.concatenate([between(low, high, PARTS + 1)[1:-1] for low, high in steps])
    if not len(kept):
        return np.nan, np.nan
    return float(effects[first] if first else -inf), float(effects[final] if final < last else inf)

"""Fisher's randomization test of two sides, and the interval that inverts it.

Rows move in cells: each row is one or, with clusters, a cluster's rows on one side are. Cells trade
sides only within their stratum. A batch of arrangements has a column for each, with a bit for
each cell, which is set if the cell is on the right.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from math import comb, inf, prod

import numpy as np
import pandas as pd

from rdcont.arrays import BoolArray, FloatArray, IntArray, Pair
from rdcont.core.compiled import compiled
from rdcont.core.resampling import progress_bar
from rdcont.core.rows import Sides
from rdcont.errors import EstimationError, OptionError
from rdcont.limits import MAX_ARRANGEMENTS, MAX_PERMUTED_CELLS

#: A batch has about so many cells, which stay in the processor's cache, or else so many
#: arrangements, which share its vector instructions.
BATCH_CELLS, LEAST_BATCH = 2**19, 64
#: Kept arrangements are read back this many at a time, so that their sums stay in the cache.
REREAD = 1024
#: Listing takes about a twentieth of a second at this many arrangements times cells. It covers
#: the 184,756 ways to halve twenty rows.
MAX_LISTED_CELLS = 4_000_000
#: Two statistics this close, beside the variable's range, differ only by rounding.
TIE = 1e-11
#: A fixed effect takes one row's worth of noise from its group. In groups of this size, swapping
#: the parts of clusters that share them lifts a 5% test to about 6%.
SHARED_GROUP_ROWS = 10
#: An interval's search tries this many effects, and then cuts the step at each limit until it is
#: this share of a standard error, or of the limit's distance from the estimate.
FIRST_GRID, PRECISION = 13, 1e-4
#: An effect this many standard errors from the estimate stands for an infinite one.
FAR = 1e6

#: The bits of some arrangements, and the right side's share of the weight in each.
Batch = tuple[np.ndarray, FloatArray]


@dataclass(frozen=True)
class Permuting:
    """The checked options of a randomization test."""

    statistic: str
    reps: int
    seed: int
    progress: bool | None
    exact: bool | None = None

    def require_room(self, cells: int) -> None:
        if cells * self.reps > MAX_PERMUTED_CELLS:
            raise OptionError(
                f"This would permute {cells:,} people {self.reps:,} times, and the limit on the "
                f"product is {MAX_PERMUTED_CELLS:,}. Give a narrower window or fewer reps."
            )


def _strata(window: Sides, right: BoolArray, factors: IntArray) -> tuple[IntArray, IntArray]:
    """Return each row's cell and its stratum.

    Rows trade sides if they share every group, and one-sided clusters if they span the same groups.
    A cluster with rows on both sides is a stratum of its own, whose two parts may swap.
    """
    groups = (
        np.unique(factors, axis=1, return_inverse=True)[1].ravel() if len(factors) else 0 * right
    )
    if window.total_clusters is None:
        return np.arange(len(right)), groups
    clusters = np.unique(window.joined("clusters"), return_inverse=True)[1]
    both = (np.bincount(clusters, right) > 0) & (np.bincount(clusters, ~right) > 0)
    for codes in factors if both.any() else ():
        spans = pd.DataFrame({"cluster": clusters, "swaps": both[clusters]}).groupby(codes)
        shared = spans.size().index[(spans["cluster"].nunique() > 1) & spans["swaps"].any()]
        people = np.bincount(codes, window.counts)[shared]
        if len(people) > window.size / SHARED_GROUP_ROWS:
            raise EstimationError(
                "The fixed effects have small groups that cut across clusters, so the sides cannot "
                "be permuted within both. Cluster by those groups, or leave them out."
            )
    pairs = np.unique(clusters * (groups.max() + 1) + groups)
    owner, group = np.divmod(pairs, groups.max() + 1)
    spanned = [each.tobytes() for each in np.split(group, np.flatnonzero(np.diff(owner)) + 1)]
    strata = np.where(both, len(both) + np.arange(len(both)), pd.factorize(pd.Series(spanned))[0])
    return 2 * clusters + right, strata[clusters]


class Arrangements:
    """The ways in which the cells could have fallen on the two sides."""

    def __init__(self, window: Sides, factors: IntArray, options: Permuting) -> None:
        right = np.arange(len(window)) >= len(window.left)
        cells, strata = _strata(window, right, factors)
        _, first, cells = np.unique(cells, return_index=True, return_inverse=True)
        sizes = np.bincount(strata := strata[first])
        order = np.lexsort((strata, sizes[strata]))
        weights = window.sampling_weights()
        self.options = options
        self.cells, self.shares = order.argsort()[cells], weights / weights.sum()  # each row's
        self.observed = right[first][order]  # whether each cell is on the right
        self.sizes = np.sort(sizes[sizes > 0])  # of the strata, in whose order the cells are
        self._masses = np.bincount(self.cells, self.shares)
        self.actual = self._batch(_packed(self.observed[None]))

        # Each stratum that has both sides: its start, its size, and its cells on the right.
        starts = np.cumsum(self.sizes) - self.sizes
        strata = np.transpose([starts, self.sizes, np.add.reduceat(1 * self.observed, starts)])
        self._mixed = strata[strata[:, 2] % self.sizes > 0].tolist()
        self.count = inf  # unless they are few enough to count: there are at least 2 to this power
        if sum(min(on_right, size - on_right) for _, size, on_right in self._mixed) <= 30:
            self.count = prod(comb(size, on_right) for _, size, on_right in self._mixed)

        if options.exact and self.count > min(MAX_ARRANGEMENTS, MAX_PERMUTED_CELLS / len(order)):
            raise OptionError(
                "exact=True would list over the limit of arrangements. Leave it out, and raise "
                "reps for a finer p-value."
            )
        cheap = self.count <= max(options.reps, MAX_LISTED_CELLS / len(order))
        self.exact = cheap if options.exact is None else options.exact
        self.used = int(self.count) if self.exact else options.reps
        options.require_room(0 if self.exact else len(order))

    def _numbered(self, numbers: IntArray) -> np.ndarray:
        """Return the arrangements with these numbers, in the combinatorial number system."""
        usual = self.observed.copy()
        for start, size, right in self._mixed:
            usual[start : start + size] = 2 * right > size
        bits = _packed(usual[None]).repeat(len(numbers), axis=1)
        for start, size, right in self._mixed:
            numbers, rest = np.divmod(numbers, comb(size, right))
            for left in range(min(right, size - right), 0, -1):  # the cells of the rarer side
                ways = np.array([comb(cell, left) for cell in range(size)])
                cell = ways.searchsorted(rest, side="right") - 1
                _flip(bits, start + cell)
                rest -= ways[cell]
        return bits

    def _drawn(self, generator: np.random.Generator, count: int) -> np.ndarray:
        sizes, strata = np.unique(self.sizes, return_counts=True)
        blocks = zip(np.split(self.observed, np.cumsum(sizes * strata)), sizes, strict=False)
        alike = (np.tile(cells.reshape(-1, size), (count, 1)) for cells, size in blocks)
        drawn = [generator.permuted(each, axis=1).reshape(count, -1) for each in alike]
        return _packed(np.hstack(drawn))

    def _batch(self, bits: np.ndarray) -> Batch:
        return bits, _sums(bits, self._masses)

    def batches(self) -> Iterator[Batch]:
        """Yield the same arrangements at every call."""
        size = LEAST_BATCH * max(BATCH_CELLS // LEAST_BATCH // max(len(self.observed), 256), 1)
        generator = np.random.default_rng(self.options.seed)
        with progress_bar("Permuting", self.used, self.options.progress) as bar:
            for start in range(0, self.used, size):
                numbers = np.arange(start, min(start + size, self.used))
                yield self._batch(
                    self._numbered(numbers) if self.exact else self._drawn(generator, len(numbers))
                )
                bar.update(len(numbers))

    @cached_property
    def _kept(self) -> Kept:
        return Kept(self)

    def test(self, values: FloatArray, keep: bool = True) -> Pair:
        """Return the observed statistic and its two-sided p-value. `keep` makes later tests quick.

        A simulated p-value counts the observed arrangement as a draw, so it is never zero and the
        test keeps its level (Phipson and Smyth, 2010).
        """
        statistic, own = Statistic(self.options.statistic, values, self), int(not self.exact)
        if keep:
            extreme = self._kept.extreme(statistic)
        else:
            extreme = sum(int(np.sum(abs(statistic(b)) >= statistic.least)) for b in self.batches())
        return statistic.observed, (extreme + own) / (self.used + own)


class Statistic:
    """One variable's statistic, as a function of a batch.

    Wilcoxon's rank sum is the difference in mean rank, on a scale from 0 to 1.
    """

    def __init__(self, name: str, values: FloatArray, rows: Arrangements) -> None:
        values, shares = values - values[0], rows.shares
        #: What it reads of each row: its value, or the ranks at which its tie starts and ends.
        self.places = (values - shares @ values)[None]
        if name != "mean":
            codes = np.unique(values, return_inverse=True)[1]
            ranks = np.append(0, np.bincount(codes, shares).cumsum())
            self.places = np.array([ranks[codes], ranks[codes + 1]]) - 0.5
        if name == "ks":
            order = np.argsort(values)
            ends = np.diff(values[order], append=np.inf) > 0
            self._walk = rows.cells[order], shares[order], ends
        else:
            self._totals = np.bincount(rows.cells, shares * self.places.mean(axis=0))
        self._name = name
        self.observed = float(self(rows.actual)[0])
        #: The least size that is as extreme as the observed one.
        self.least = abs(self.observed) - TIE * np.ptp(self.places)

    def __call__(self, batch: Batch) -> FloatArray:
        bits, share = batch
        if self._name == "ks":
            return _largest_gaps(bits, share, *self._walk) / (share * (1 - share))
        return _sums(bits, self._totals) / (share * (1 - share))


class Kept:
    """All the arrangements, for testing one variable after another.

    If no row's place moves by more than d, no statistic moves by more than d over the smaller
    side's share. So among effects near each other, few arrangements need to be read again.
    """

    def __init__(self, arrangements: Arrangements) -> None:
        count, start = arrangements.used, 0
        self._bits = np.empty((len(arrangements.actual[0]), count), np.uint8)
        self._share = np.empty(count)
        for bits, share in arrangements.batches():
            run = slice(start, start := start + len(share))
            self._bits[:, run], self._share[run] = bits, share
        self._smaller = np.minimum(self._share, 1 - self._share).min()
        # The size of each one's statistic when it was last read, and how far it may have moved.
        self._sizes, self._slack = np.zeros((2, count))
        self._places, self._extreme = np.array([inf]), 0  # of the last test

    def extreme(self, statistic: Statistic) -> int:
        """Return how many are as extreme as the observed one."""
        if step := np.abs(statistic.places - self._places).max():
            self._slack += step / self._smaller
            doubtful = np.flatnonzero(abs(self._sizes - statistic.least) <= self._slack)
            for start in range(0, len(doubtful), REREAD):
                some = doubtful[start : start + REREAD]
                self._sizes[some] = abs(statistic((self._bits.take(some, 1), self._share[some])))
                self._slack[some] = 0
            self._places = statistic.places
            self._extreme = int(np.count_nonzero(self._sizes >= statistic.least))
        return self._extreme


def _packed(right: BoolArray) -> np.ndarray:
    """Return the bits of a batch, given arrangements by cells."""
    return np.ascontiguousarray(np.packbits(right, axis=1, bitorder="little").T)


@compiled
def _flip(bits: np.ndarray, cells: IntArray) -> None:
    """Move one cell of each arrangement to the other side."""
    for at, cell in enumerate(cells):
        bits[cell // 8, at] ^= 1 << cell % 8


@compiled
def _sums(bits: np.ndarray, values: FloatArray) -> FloatArray:
    """Return each arrangement's sum over its cells on the right."""
    sums = np.zeros(bits.shape[1])
    for cell in range(len(values)):
        byte, bit, value = bits[cell // 8], np.uint8(1 << cell % 8), values[cell]
        for at in range(len(sums)):
            sums[at] += value if byte[at] & bit else 0.0
    return sums


@compiled
def _largest_gaps(
    bits: np.ndarray, share: FloatArray, cells: IntArray, steps: FloatArray, ends: BoolArray
) -> FloatArray:
    """Walk up the sorted rows. A gap counts only at the end of a run of tied values."""
    gaps, largest = np.zeros(len(share)), np.zeros(len(share))
    for row, cell in enumerate(cells):
        byte, bit, step, counts = (
            bits[cell // 8],
            np.uint8(1 << cell % 8),
            steps[row],
            1.0 * ends[row],
        )
        for at in range(len(share)):
            gaps[at] += (step if byte[at] & bit else 0.0) - step * share[at]
            size = abs(gaps[at]) * counts
            largest[at] = size if size > largest[at] else largest[at]
    return largest


def invert(
    test: Callable[[float], Pair],
    alpha: float,
    centre: float,
    scale: float,
    also: float,
    parts: int,
) -> Pair:
    """Return the least and the greatest effect that `test` does not reject; NaN if it rejects all.

    Effects are spaced evenly in arctan((effect − centre) / scale), which reaches from the
    estimate to infinity. `also` is tried too, so that the interval agrees with its p-value.
    """
    fresh = [also, *(centre + scale * np.tan(np.linspace(-1, 1, FIRST_GRID) * np.arctan(FAR)))]
    tried: dict[float, Pair] = {}
    while fresh:
        tried |= {effect: test(effect) for effect in sorted(fresh)}
        effects = np.array(sorted(tried))
        statistics, pvalues = np.transpose([tried[effect] for effect in effects])
        kept, last = np.flatnonzero(pvalues > alpha), len(effects) - 1
        # With none kept, look closer where the sides are most alike.
        first, final = kept[[0, -1]] if len(kept) else [np.abs(statistics).argmin()] * 2
        steps = [
            (effects[at : at + 2] - centre) / scale for at in (first - 1, final) if 0 <= at < last
        ]
        wide = [each for each in steps if np.ptp(each) > PRECISION * max(np.abs(each).min(), 1)]
        wide = wide[:1] if len(kept) else wide  # one limit at a time keeps the effects close
        cuts = [np.linspace(low, high, parts + 1)[1:-1] for low, high in np.arctan(wide)]
        fresh = list({*(centre + scale * np.tan(np.ravel(cuts)))} - {*tried})
    if not len(kept):
        return np.nan, np.nan
    return float(effects[first] if first else -inf), float(effects[final] if final < last else inf)

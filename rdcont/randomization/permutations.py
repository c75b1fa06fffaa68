"""Fisher's randomization test of two sides, and the interval that inverts it.

Rows move in cells: each row is one or, with clusters, a cluster's rows on one side are. Cells trade
sides only within their stratum. A batch of arrangements is an array of cells by arrangements.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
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


@dataclass(frozen=True, eq=False)
class Arrangements:
    """The ways in which the cells could have fallen on the two sides."""

    cells: IntArray  # each row's
    shares: FloatArray  # each row's, of the weight
    observed: BoolArray  # whether each cell is on the right
    sizes: IntArray  # of the strata, rising; the cells are in their order
    options: Permuting
    #: The batches as bits, once they are kept, each with the right side's share of the weight.
    _kept: list[tuple[np.ndarray, FloatArray]] = field(default_factory=list)

    @classmethod
    def of(cls, window: Sides, factors: IntArray, options: Permuting) -> Arrangements:
        right = np.arange(len(window)) >= len(window.left)
        cells, strata = _strata(window, right, factors)
        _, first, cells = np.unique(cells, return_index=True, return_inverse=True)
        sizes = np.bincount(strata := strata[first])
        order = np.lexsort((strata, sizes[strata]))
        weights = np.concatenate([side.sampling_weights() for side in window])
        sizes, shares = np.sort(sizes[sizes > 0]), weights / weights.sum()
        found = cls(order.argsort()[cells], shares, right[first][order], sizes, options)
        if options.exact and found.count > min(MAX_ARRANGEMENTS, MAX_PERMUTED_CELLS / len(order)):
            raise OptionError(
                "exact=True would list over the limit of arrangements. Leave it out, and raise "
                "reps for a finer p-value."
            )
        options.require_room(0 if found.exact else len(order))
        return found

    @cached_property
    def _mixed(self) -> list[tuple[int, int, int]]:
        """Each stratum that has both sides: its start, its size, and its cells on the right."""
        starts = np.cumsum(self.sizes) - self.sizes
        strata = np.transpose([starts, self.sizes, np.add.reduceat(1 * self.observed, starts)])
        return strata[strata[:, 2] % self.sizes > 0].tolist()

    @cached_property
    def count(self) -> float:
        """How many there are; infinity if they are far too many to list."""
        if sum(min(right, size - right) for _, size, right in self._mixed) > 30:
            return inf  # there are at least 2 to that power
        return prod(comb(size, right) for _, size, right in self._mixed)

    @property
    def exact(self) -> bool:
        cheap = self.count <= max(self.options.reps, MAX_LISTED_CELLS / len(self.observed))
        return cheap if self.options.exact is None else self.options.exact

    def _numbered(self, numbers: IntArray) -> BoolArray:
        """Return the arrangements with these numbers, in the combinatorial number system."""
        batch, columns = np.tile(self.observed[:, None], len(numbers)), np.arange(len(numbers))
        for start, size, right in self._mixed:
            numbers, rest = np.divmod(numbers, comb(size, right))
            batch[start : start + size] = most = 2 * right > size
            for left in range(min(right, size - right), 0, -1):
                ways = np.array([comb(cell, left) for cell in range(size)])
                cell = ways.searchsorted(rest, side="right") - 1
                batch[start + cell, columns], rest = not most, rest - ways[cell]
        return batch

    def _drawn(self, generator: np.random.Generator, count: int) -> BoolArray:
        sizes, strata = np.unique(self.sizes, return_counts=True)
        blocks = zip(np.split(self.observed, np.cumsum(sizes * strata)), sizes, strict=False)
        alike = (np.tile(cells.reshape(-1, size), (count, 1)) for cells, size in blocks)
        drawn = [generator.permuted(each, axis=1).reshape(count, -1) for each in alike]
        return np.ascontiguousarray(np.hstack(drawn).T)

    def batches(self, keep: bool) -> Iterator[tuple[np.ndarray, FloatArray]]:
        """Yield the same arrangements at every call. If they are kept, later calls are quick."""
        if self._kept:
            yield from ((np.unpackbits(b, 1, len(share)), share) for b, share in self._kept)
            return
        total = int(self.count) if self.exact else self.options.reps
        size = LEAST_BATCH * max(BATCH_CELLS // LEAST_BATCH // max(len(self.observed), 256), 1)
        generator, kept = np.random.default_rng(self.options.seed), []
        masses = np.bincount(self.cells, self.shares)
        with progress_bar("Permuting", total, self.options.progress) as bar:
            for start in range(0, total, size):
                numbers = np.arange(start, min(start + size, total))
                made = (
                    self._numbered(numbers) if self.exact else self._drawn(generator, len(numbers))
                )
                share = _sums(batch := made.view(np.uint8), masses)
                kept += [(np.packbits(batch, axis=1), share)] if keep else []
                yield batch, share
                bar.update(len(share))
        self._kept[:] = kept

    def statistics(self, name: str, values: FloatArray, keep: bool) -> Iterator[FloatArray]:
        """Yield the observed statistic, and then those of each batch."""
        statistic = _statistic(name, values - values[0], self.shares, self.cells)
        observed = self.observed[:, None].astype(np.uint8)
        yield statistic(observed, _sums(observed, np.bincount(self.cells, self.shares)))
        yield from (statistic(*batch) for batch in self.batches(keep))

    def pvalue(self, name: str, values: FloatArray, statistics: Iterator[FloatArray]) -> Pair:
        """Return the observed statistic and its two-sided p-value.

        A simulated p-value counts the observed arrangement as a draw, so it is never zero and the
        test keeps its level (Phipson and Smyth, 2010).
        """
        observed, own = float(next(statistics)[0]), int(not self.exact)
        least = abs(observed) - TIE * (np.ptp(values) if name == "mean" else 1)
        extreme = own + sum(np.count_nonzero(np.abs(each) >= least) for each in statistics)
        return observed, int(extreme) / (self.count if self.exact else self.options.reps + 1)

    def test(self, values: FloatArray, keep: bool = True) -> Pair:
        name = self.options.statistic
        return self.pvalue(name, values, self.statistics(name, values, keep))


@compiled
def _sums(batch: np.ndarray, values: FloatArray) -> FloatArray:
    """Return each arrangement's sum over its cells on the right."""
    sums = np.zeros(batch.shape[1])
    for cell in range(len(values)):
        right, value = batch[cell], values[cell]
        for at in range(len(sums)):
            sums[at] += value * right[at]
    return sums


@compiled
def _largest_gaps(
    batch: np.ndarray, share: FloatArray, cells: IntArray, steps: FloatArray, ends: BoolArray
) -> FloatArray:
    """Walk up the sorted rows. A gap counts only at the end of a run of tied values."""
    gaps, largest = np.zeros(len(share)), np.zeros(len(share))
    for row in range(len(cells)):
        right, step, counts = batch[cells[row]], steps[row], 1.0 * ends[row]
        for at in range(len(share)):
            gaps[at] += step * (right[at] - share[at])
            size = abs(gaps[at]) * counts
            largest[at] = size if size > largest[at] else largest[at]
    return largest


def _statistic(
    name: str, values: FloatArray, shares: FloatArray, cells: IntArray
) -> Callable[[np.ndarray, FloatArray], FloatArray]:
    """Return the function of a batch, and of its right sides' shares, that gives the statistic.

    Wilcoxon's rank sum is the difference in mean rank, on a scale from 0 to 1.
    """
    if name == "ks":
        order = np.argsort(values)
        walk = cells[order], shares[order], np.diff(values[order], append=np.inf) > 0
        return lambda batch, share: _largest_gaps(batch, share, *walk) / (share * (1 - share))
    if name == "rank":
        codes = np.unique(values, return_inverse=True)[1]
        masses = np.bincount(codes, shares)
        values = (np.cumsum(masses) - masses / 2)[codes]
    totals = np.bincount(cells, shares * (values - shares @ values))
    return lambda batch, share: _sums(batch, totals) / (share * (1 - share))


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
        tried |= {effect: test(effect) for effect in fresh}
        effects = np.array(sorted(tried))
        statistics, pvalues = np.transpose([tried[effect] for effect in effects])
        kept, last = np.flatnonzero(pvalues > alpha), len(effects) - 1
        # With none kept, look closer where the sides are most alike.
        first, final = kept[[0, -1]] if len(kept) else [np.abs(statistics).argmin()] * 2
        steps = [
            (effects[at : at + 2] - centre) / scale for at in (first - 1, final) if 0 <= at < last
        ]
        wide = [each for each in steps if np.ptp(each) > PRECISION * max(np.abs(each).min(), 1)]
        cuts = [np.linspace(low, high, parts + 1)[1:-1] for low, high in np.arctan(wide)]
        fresh = list({*(centre + scale * np.tan(np.ravel(cuts)))} - {*tried})
    if not len(kept):
        return np.nan, np.nan
    return float(effects[first] if first else -inf), float(effects[final] if final < last else inf)

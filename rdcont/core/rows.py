"""The sample as two sides, each sorted outward from the cutoff."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rdcont import frequencies
from rdcont.arrays import BoolArray, FloatArray, IntArray, Pair, count_groups, renumber
from rdcont.core.compiled import map_tasks
from rdcont.core.kernels import Kernel
from rdcont.core.variances import NEAREST, Variance
from rdcont.frequencies import Counts
from rdcont.tuning import MIN_DRAWN_GROUPS, SMALL_GROUP


def _columns(variables: np.ndarray, rows: slice | np.ndarray) -> np.ndarray:
    """Return `variables[:, rows]`, which with an array of positions is slow and transposed."""
    if isinstance(rows, slice) or rows.dtype == bool:
        return variables[:, rows]
    return variables.take(rows, axis=1)


@dataclass(frozen=True, eq=False)
class Side:
    """The rows on one side. Any window around the cutoff is a leading slice of them."""

    sign: int  # −1 on the left, 1 on the right
    distance: FloatArray  # |x|, rising
    outcome: FloatArray
    treatment: FloatArray  # the side's indicator in a sharp design
    covariates: FloatArray  # covariates by rows
    weights: FloatArray | None  # the sampling weights, times `counts`
    clusters: IntArray | None  # with two-way clusters, their cells
    rows: IntArray  # positions in the sample
    cutoff_codes: IntArray | None = None  # each row's cutoff, if there are several
    factors: IntArray | None = None  # the codes of the fixed effects, factors by rows
    extra: FloatArray | None = None  # a design's further variables, by rows
    counts: Counts = None  # the identical people that each row stands for
    ways: IntArray | None = None  # two-way clusters, by rows

    def __len__(self) -> int:
        return len(self.distance)

    def __getitem__(self, rows: slice | np.ndarray) -> Side:
        return Side(
            self.sign,
            self.distance[rows],
            self.outcome[rows],
            self.treatment[rows],
            _columns(self.covariates, rows),
            None if self.weights is None else self.weights[rows],
            None if self.clusters is None else self.clusters[rows],
            self.rows[rows],
            None if self.cutoff_codes is None else self.cutoff_codes[rows],
            None if self.factors is None else _columns(self.factors, rows),
            None if self.extra is None else _columns(self.extra, rows),
            None if self.counts is None else self.counts[rows],
            None if self.ways is None else _columns(self.ways, rows),
        )

    @property
    def size(self) -> int:
        """The number of people, which every rule and report goes by. `len` is that of the rows."""
        return len(self.distance) if self.counts is None else int(self.counts.sum())

    @property
    def person_weights(self) -> FloatArray | None:
        """The sampling weight of each person in a row, if there are any."""
        if self.counts is None or self.weights is None:
            return self.weights
        return None if np.array_equal(self.weights, self.counts) else self.weights / self.counts

    def nth(self, person: int) -> float:
        """Return the distance of a person. The nearest is number 0."""
        row = person if self.counts is None else frequencies.rows_of(person, self.counts)
        return float(self.distance[row])

    def every(self, step: int) -> Side:
        """Return every `step`-th person, each as a row."""
        if self.counts is None:
            return self[::step]
        people = replace(self, weights=self.person_weights, counts=None)
        return people[frequencies.every(step, self.counts)]

    @property
    def name(self) -> str:
        return "left" if self.sign < 0 else "right"

    def count(self, kernel: Kernel, bandwidth: float) -> int:
        """Return the number of rows with a positive kernel weight."""
        return int(self.distance.searchsorted(bandwidth * kernel.support, side="right"))

    def within(self, kernel: Kernel, bandwidth: float) -> Side:
        count = self.count(kernel, bandwidth)
        return self if count == len(self.distance) else self[:count]

    def kernel_weights(self, kernel: Kernel, bandwidth: float) -> FloatArray:
        """Return the kernel weights times the sampling weights."""
        weights = kernel(self.distance / bandwidth)
        return weights if self.weights is None else weights * self.weights

    def sampling_weights(self) -> FloatArray:
        """Return the rows' weights, which are all 1 if none were given."""
        return np.ones(len(self)) if self.weights is None else self.weights

    def clusterings(self) -> list[IntArray]:
        """Return the rows' clusters in each way that there is."""
        if self.ways is not None:
            return list(self.ways)
        return [] if self.clusters is None else [self.clusters]

    def cluster_count(self) -> float:
        """Return the clusters that have rows here, in the way that has fewer; else infinity."""
        return min(map(count_groups, self.clusterings()), default=np.inf)

    def distinct(self) -> int:
        """Return the number of distinct running values."""
        return int(np.count_nonzero(self.distance[1:] != self.distance[:-1])) + (len(self) > 0)

    def reach(self, distinct: int) -> float:
        """Return the distance that holds this many distinct values, or all if there are fewer."""
        distance, reach, end = self.distance, -np.inf, 0
        for _ in range(distinct):
            if end < len(distance):
                reach = distance[end]
                end = distance.searchsorted(reach, "right")
        return float(reach)


@dataclass(frozen=True, eq=False)
class Sides:
    """Both sides, or a window cut from them. Iterating gives left, then right."""

    left: Side
    right: Side
    sharp: bool
    nobs: int  # the people in the whole sample, of which this may be a window
    total_clusters: int | None  # likewise
    factor_names: tuple[str, ...] = ()
    variance: Variance = NEAREST  # the rule for residuals, which a fit's `cov_type` sets

    def __iter__(self) -> Iterator[Side]:
        return iter((self.left, self.right))

    def __len__(self) -> int:
        return len(self.left) + len(self.right)

    @property
    def size(self) -> int:
        """The number of people here."""
        return self.left.size + self.right.size

    @property
    def counts(self) -> Counts:
        """The people in each row, in the order of `joined`."""
        return None if self.left.counts is None else self.joined("counts")

    @property
    def two_way(self) -> bool:
        return self.left.ways is not None

    def clusterings(self) -> list[IntArray]:
        """Return the rows' clusters in each way that there is, in the order of `joined`."""
        return [*map(np.concatenate, zip(*(side.clusterings() for side in self), strict=True))]

    @property
    def clusters(self) -> IntArray | None:
        return None if self.left.clusters is None else self.joined("clusters")

    def sampling_weights(self) -> FloatArray:
        return np.concatenate([side.sampling_weights() for side in self])

    def map(self, left: Side, right: Side) -> Sides:
        """Return the same design with other rows."""
        return Sides(
            left,
            right,
            self.sharp,
            self.nobs,
            self.total_clusters,
            self.factor_names,
            self.variance,
        )

    def within(self, kernel: Kernel, bandwidths: Pair) -> Sides:
        left = self.left.within(kernel, bandwidths[0])
        right = self.right.within(kernel, bandwidths[1])
        return self if left is self.left and right is self.right else self.map(left, right)

    def kernel_weights(self, kernel: Kernel, bandwidths: Pair) -> FloatArray:
        """Return the kernel weights times the sampling weights, in the order of `joined`."""
        pairs = zip(self, bandwidths, strict=True)
        return np.concatenate([side.kernel_weights(kernel, h) for side, h in pairs])

    def select(self, marked: BoolArray) -> Sides:
        """Return the rows that are marked, in the order of `joined`."""
        if marked.all():
            return self
        cut = len(self.left)
        return self.map(self.left[marked[:cut].nonzero()[0]], self.right[marked[cut:].nonzero()[0]])

    def without_covariates(self, keep_factors: bool = False) -> Sides:
        """Return the same rows with no covariates and, unless they are kept, no fixed effects."""
        left, right = (
            replace(s, covariates=s.covariates[:0], factors=s.factors if keep_factors else None)
            for s in self
        )
        names = self.factor_names if keep_factors else ()
        return replace(self, left=left, right=right, factor_names=names)

    @property
    def controlled(self) -> bool:
        """Whether there are covariates or fixed effects."""
        return len(self.left.covariates) > 0 or self.left.factors is not None

    def factor_codes(self) -> IntArray:
        """Return the factors by rows, in the order of `joined`. There may be no factors."""
        if self.left.factors is None:
            return np.empty((0, len(self)), dtype=np.intp)
        return self.joined("factors")

    def joined(self, field: str) -> np.ndarray:
        """Return one variable for the left rows and then the right."""
        return np.concatenate((getattr(self.left, field), getattr(self.right, field)), axis=-1)

    def with_values(self, field: str, values: FloatArray) -> Sides:
        """Return the same rows with other values of one variable, in the order of `joined`."""
        parts: list[Any] = np.split(values, [len(self.left)])
        return self.map(*(replace(s, **{field: v}) for s, v in zip(self, parts, strict=True)))

    def running(self) -> FloatArray:
        """Return the signed running variable, in the order of `joined`."""
        return np.concatenate([-self.left.distance, self.right.distance])

    @property
    def extent(self) -> float:
        """The largest |x|."""
        return float(max(self.left.distance[-1], self.right.distance[-1]))

    @cached_property
    def small_groups(self) -> IntArray | None:
        """Each row's group, if the bootstrap must draw those of a factor whole.

        Drawing rows breaks small groups up, and overstates the noise of a fit within them.
        """
        if self.total_clusters is not None or self.left.factors is None:
            return None
        groups = max(map(renumber, self.factor_codes()), key=np.max)
        enough = max(self.size / SMALL_GROUP, MIN_DRAWN_GROUPS)
        return groups if groups.max() + 1 >= enough else None

    def resample(self, generator: np.random.Generator) -> Sides:
        """Draw rows, or whole clusters, from the whole sample; keep those that fall in here."""
        groups = self.small_groups
        if groups is not None:
            count = groups.max() + 1
            counts = np.bincount(generator.integers(count, size=count), minlength=count)[groups]
        elif self.total_clusters is None:
            inside = generator.binomial(self.nobs, self.size / self.nobs)
            if (people := self.counts) is not None:
                drawn = generator.multinomial(inside, people / self.size)
                return self.map(*map(_redrawn, self, np.split(drawn, [len(self.left)])))
            counts = np.bincount(generator.integers(len(self), size=inside), minlength=len(self))
        else:
            drawn = generator.integers(self.total_clusters, size=self.total_clusters)
            counts = np.bincount(drawn, minlength=self.total_clusters)[self.joined("clusters")]
        left, right = (
            replace(side, clusters=None)[np.repeat(np.arange(len(side)), times)]
            for side, times in zip(self, np.split(counts, [len(self.left)]), strict=True)
        )
        return replace(self, left=left, right=right, total_clusters=None)


def _redrawn(side: Side, drawn: IntArray) -> Side:
    """Return rows of people with the counts that were drawn. A row of one is copied instead."""
    assert side.counts is not None
    single = side.counts == 1
    counts = np.where(single, 1, drawn)
    weights = side.sampling_weights() / side.counts * counts
    rows = np.repeat(np.arange(len(side)), np.where(single, drawn, drawn > 0))
    return replace(side, weights=weights, counts=counts)[rows]


def split(
    running: FloatArray,
    right: BoolArray,
    outcome: FloatArray,
    treatment: FloatArray | None = None,
    covariates: FloatArray | None = None,
    weights: FloatArray | None = None,
    clusters: IntArray | None = None,
    cutoff_codes: IntArray | None = None,
    factors: IntArray | None = None,
    factor_names: tuple[str, ...] = (),
    extra: FloatArray | None = None,
    counts: Counts = None,
    ways: IntArray | None = None,
) -> Sides:
    """Sort a sample once.

    `running` is less the cutoff. `covariates` is rows by columns; `factors` and `extra` are
    variables by rows.
    """
    if factors is not None and not len(factors):
        factors = None
    columns = np.empty((0, len(running))) if covariates is None else covariates.T
    if weights is not None:
        weights = weights / weights.max()
    groups, further = (() if each is None else each for each in (factors, extra))
    given = treatment, outcome, weights, clusters, *columns, cutoff_codes, *groups, *further, counts
    keys = [key for key in given if key is not None]
    if counts is not None:
        weights = counts * (1.0 if weights is None else weights)
    clusters = None if clusters is None else renumber(clusters)

    def side(sign: int) -> Side:
        rows = (right if sign > 0 else ~right).nonzero()[0]
        distance, rows = sort_rows(np.abs(running.take(rows)), rows, keys)
        return Side(
            sign,
            distance,
            outcome.take(rows),
            np.full(len(rows), float(sign > 0)) if treatment is None else treatment.take(rows),
            columns.take(rows, axis=1),
            None if weights is None else weights.take(rows),
            None if clusters is None else clusters.take(rows),
            rows,
            None if cutoff_codes is None else cutoff_codes.take(rows),
            None if factors is None else factors.take(rows, axis=1),
            None if extra is None else extra.take(rows, axis=1),
            None if counts is None else counts.take(rows),
            None if ways is None else ways.take(rows, axis=1),
        )

    total = None if clusters is None else int(clusters.max()) + 1
    left_side, right_side = map_tasks(side, (-1, 1), len(running))
    names = factor_names or tuple(f"factor {index + 1}" for index in range(len(groups)))
    nobs = frequencies.size(running, counts)
    return Sides(left_side, right_side, treatment is None, nobs, total, names)


def sort_rows(
    distance: FloatArray, rows: IntArray, keys: list[np.ndarray]
) -> tuple[FloatArray, IntArray]:
    """Sort distances and their rows. Each key in turn breaks ties, so the file's order is lost."""
    order = distance.argsort()
    distance, rows = distance.take(order), rows.take(order)
    fresh = distance[1:] != distance[:-1]
    for key in keys:
        if fresh.all():
            break
        tied = np.flatnonzero(~(np.append(True, fresh) & np.append(fresh, True)))
        group = np.cumsum(np.append(True, fresh)[tied])
        # One sort of whole numbers is several times quicker than a lexicographic sort.
        combined = group * len(tied) + np.unique(key[rows[tied]], return_inverse=True)[1]
        order = np.argsort(combined)
        rows[tied], combined = rows[tied][order], combined[order]
        fresh[tied[:-1]] = combined[1:] != combined[:-1]
    return distance, rows

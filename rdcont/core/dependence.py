"""How the columns of an influence add up to a covariance."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rdcont.arrays import FloatArray, IntArray, renumber
from rdcont.core.products import concentration, gram, inner, scatter
from rdcont.frequencies import Counts, among


def _products(a: FloatArray, b: FloatArray) -> FloatArray:
    return np.einsum("ji,ji->j", a, b)


def _satterthwaite(influence: FloatArray, counts: Counts = None) -> FloatArray:
    """Return 3 (Σψ²)² / Σψ⁴: the number of units, if their influence is alike and normal."""
    return 3 / concentration(influence, counts)


@dataclass(frozen=True, eq=False)
class Independent:
    """Columns that are independent: rows of data, or clusters of them.

    A column of n identical people holds √n times the influence of each, so that its square is the
    sum of theirs.
    """

    counts: Counts = None

    def __getitem__(self, columns: IntArray) -> Dependence:
        return Independent(among(self.counts, columns))

    @property
    def is_plain(self) -> bool:
        """Whether the influence alone says all that there is to know."""
        return self.counts is None

    def covariance(self, influence: FloatArray, more: FloatArray | None = None) -> FloatArray:
        """Return the covariance of the rows of `influence`, followed by any `more`."""
        if more is None:
            return gram(influence)
        across = inner(influence, more)
        return np.vstack([np.hstack([gram(influence), across]), np.hstack([across.T, gram(more)])])

    def paired(self, a: FloatArray, b: FloatArray) -> FloatArray:
        """Return the covariance of each row of `a` with that row of `b`."""
        return _products(a, b)

    def variances(self, influence: FloatArray) -> FloatArray:
        return _products(influence, influence)

    def degrees_of_freedom(self, influence: FloatArray) -> FloatArray:
        return _satterthwaite(influence, self.counts)

    def summands(self, influence: FloatArray) -> FloatArray:
        """Return independent columns, whose sums with random signs are draws of the errors."""
        return influence


def counted_twice(first: FloatArray, second: FloatArray, cells: FloatArray) -> FloatArray:
    """Return the variance that two clusterings share: their cells', but no more than either's."""
    return np.minimum(cells, np.minimum(first, second))


@dataclass(frozen=True, eq=False)
class TwoWay:
    """Columns that are the cells of two crossed clusterings, such as states by years.

    A variance is V₁ + V₂ − V₁₂: by state, plus by year, less by cell, which both have counted
    (Cameron, Gelbach and Miller, 2011). By chance that can fall below V₁ or V₂, or even below
    zero, and the larger of those then takes its place (MacKinnon, Nielsen and Webb, 2024).
    """

    ways: IntArray  # each column's cluster in each of the two ways

    is_plain = False
    counts = None

    def __getitem__(self, columns: IntArray) -> Dependence:
        return TwoWay(self.ways[:, columns])

    @cached_property
    def _codes(self) -> list[IntArray]:
        return [renumber(way) for way in self.ways]

    def _sums(self, influence: FloatArray) -> list[FloatArray]:
        sums = [np.zeros((len(influence), codes.max(initial=0) + 1)) for codes in self._codes]
        for codes, out in zip(self._codes, sums, strict=True):
            scatter(np.ascontiguousarray(influence), np.ones(len(codes)), codes, out)
        return sums

    def _parts(self, influence: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the columns to add, the columns to subtract, and the variances that they give."""
        sums = self._sums(influence)
        first, second, cells = (_products(each, each) for each in (*sums, influence))
        twice = counted_twice(first, second, cells)
        shrunk = influence * np.sqrt(twice / np.where(cells > 0, cells, 1))[:, None]
        return np.hstack(sums), shrunk, first + second - twice

    def covariance(self, influence: FloatArray, more: FloatArray | None = None) -> FloatArray:
        """Return a positive semi-definite matrix, whose diagonal is `variances`.

        The correlations lose their negative eigenvalues. Clipping those of the covariance would
        make each error depend on the other estimates, and on their units.
        """
        influence = influence if more is None else np.vstack([influence, more])
        added, subtracted, variances = self._parts(influence)
        covariance, varying = gram(added) - gram(subtracted), np.flatnonzero(variances > 0)
        block, std_err = np.ix_(varying, varying), np.sqrt(variances[varying])
        roots, axes = np.linalg.eigh(covariance[block] / np.outer(std_err, std_err))
        factors = axes * np.sqrt(np.maximum(roots, 0))
        covariance[block] = gram(factors * (std_err / np.linalg.norm(factors, axis=1))[:, None])
        return covariance

    def paired(self, a: FloatArray, b: FloatArray) -> FloatArray:
        added, subtracted, variances = zip(self._parts(a), self._parts(b), strict=True)
        bound = np.sqrt(variances[0]) * np.sqrt(variances[1])
        return np.clip(_products(*added) - _products(*subtracted), -bound, bound)

    def variances(self, influence: FloatArray) -> FloatArray:
        return self._parts(influence)[2]

    def degrees_of_freedom(self, influence: FloatArray) -> FloatArray:
        """Return those of the way that has fewer."""
        return np.fmin(*map(_satterthwaite, self._sums(influence)))

    def summands(self, influence: FloatArray) -> FloatArray:
        """Return columns with the right variances, and the correlations of V₁ + V₂."""
        added, _, variances = self._parts(influence)
        both = _products(added, added)
        return added * np.sqrt(variances / np.where(both > 0, both, 1))[:, None]


Dependence = Independent | TwoWay
INDEPENDENT = Independent()


def merged(parts: list[tuple[Dependence, IntArray]], size: int) -> Dependence:
    """Return the dependence of `size` columns, given that of some of them, with their indices."""
    ways, counts = np.zeros((2, size), dtype=np.intp), np.ones(size, dtype=np.intp)
    found: Dependence = INDEPENDENT
    for dependence, columns in parts:
        if isinstance(dependence, TwoWay):
            ways[:, columns], found = dependence.ways, TwoWay(ways)
        elif dependence.counts is not None:
            counts[columns], found = dependence.counts, Independent(counts)
    return found

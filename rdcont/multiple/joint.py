"""Weighted sums of several fits, with the covariance that shared rows or clusters create."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from rdcont.arrays import FloatArray, IntArray
from rdcont.core.dependence import TwoWay
from rdcont.core.inference import Gaussian
from rdcont.core.linear import Estimates, Marginals, align
from rdcont.core.products import gram
from rdcont.report.column import ResultColumn
from rdcont.results import tables
from rdcont.results.curves import Curves
from rdcont.results.record import Fit, Record
from rdcont.terms import Term

Item = TypeVar("Item")


@dataclass(frozen=True, eq=False)
class Piece:
    """One fit's estimates, and their influence on the rows or clusters that `units` names."""

    terms: tuple[Term, ...]
    estimates: Gaussian
    influence: Estimates
    units: IntArray

    @classmethod
    def of(cls, fit: Fit) -> Piece:
        record = fit.record
        influence = fit.effects.reported(record.options.corrected)
        return cls(record.terms, record.reported, influence, fit.labels)

    @classmethod
    def independent(cls, terms: tuple[Term, ...], estimates: Gaussian) -> Piece:
        """Return a piece that shares no unit with any other."""
        return cls(terms, estimates, Estimates.blank(len(terms), 0), np.empty(0, dtype=np.intp))

    def on(self, labels: Sequence[str]) -> Piece:
        """Return the terms with these labels."""
        own = [term.label for term in self.terms]
        if own == list(labels):
            return self
        indices = np.array([own.index(label) for label in labels])
        terms = tuple(self.terms[index] for index in indices)
        return Piece(terms, self.estimates[indices], self.influence[indices], self.units)

    def among(self, shared: IntArray) -> tuple[IntArray, FloatArray]:
        """Return the places of its units among the `shared` ones, and its influence on them.

        The influence is stretched to the fit's own errors, which may be a bootstrap's.
        """
        inside = np.isin(self.units, shared)
        indices = shared.searchsorted(self.units[inside])
        if isinstance(self.influence, Marginals):
            return indices, np.zeros((len(self.terms), len(indices)))
        own = self.influence.std_err()
        factor = np.nan_to_num(self.estimates.std_err / np.where(own > 0, own, np.nan))
        return indices, self.influence.influence[:, inside] * factor[:, None]


def in_all(lists: Iterable[Sequence[Item]]) -> tuple[Item, ...]:
    """Return the items that every list has, in the order of the first."""
    first, *others = lists
    return tuple(item for item in first if all(item in other for other in others))


class Combination(Curves):
    """Estimates made of several fits' pieces. It holds no rows."""

    nobs: int
    nobs_effective: tuple[int, int]
    _conventional: pd.Series  # the same combination of the estimates before bias correction
    _foot: dict[str, Any]  # the fields of its `ResultColumn`, but for the estimates

    def _keep(
        self, records: Collection[Record], counts: IntArray, used: IntArray, **foot: Any
    ) -> None:
        """Keep the counts of rows, and what a table says beneath the estimates.

        `counts` are the rows in all, and inside the left and right windows. `used` are those of
        them that the estimates rest on.
        """
        foot |= {
            "nobs": int(used[0]),
            "nobs_effective": tuple(used[1:].tolist()),
            "choices": in_all(map(tables.choices, records)),
            "corrected": all(record.options.corrected for record in records),
        }
        nobs, left, right = counts.tolist()
        vars(self).update(nobs=nobs, nobs_effective=(left, right), _foot=foot)

    def _column(self, alpha: float = 0.05) -> ResultColumn:
        terms = tuple(term for term in self._terms if term.in_params)
        return ResultColumn(self._tabled(alpha, self._conventional), terms, **self._foot)

    plot = Curves.plot_effects


def total_rows(records: Collection[Record]) -> tuple[IntArray, IntArray]:
    """Return the `counts` and the `used` rows of fits that have no row in common."""
    counts = [(record.nobs, *record.effective) for record in records]
    return np.sum(counts, axis=0), np.sum([tables.counts(record) for record in records], axis=0)


def _shared(pieces: Sequence[Piece]) -> IntArray:
    return np.flatnonzero(np.bincount(np.concatenate([piece.units for piece in pieces])) > 1)


def _two_way(pieces: Sequence[Piece]) -> bool:
    """Tell whether the clusters cross. Pieces can then covary without sharing a cell."""
    return all(isinstance(piece.influence.dependence, TwoWay) for piece in pieces)


def _stacked(pieces: Sequence[Piece]) -> Estimates:
    return align([(piece.influence, piece.units) for piece in pieces])


def covariance_is_unknown(pieces: Sequence[Piece]) -> bool:
    """Tell whether the pieces share units, and one has its variances from a formula."""
    formulas = any(isinstance(piece.influence, Marginals) for piece in pieces)
    return formulas and bool(len(_shared(pieces)))


def aligned(pieces: Sequence[Piece]) -> list[Piece]:
    """Return the pieces on the terms that they all have."""
    labels = in_all([term.label for term in piece.terms] for piece in pieces)
    return [piece.on(labels) for piece in pieces]


def common_terms(pieces: Sequence[Piece]) -> tuple[Term, ...]:
    """Return the pieces' terms. Ranks stay pooled only as far as every piece pools them."""

    def common(terms: tuple[Term, ...]) -> Term:
        term, spans = terms[0], [term.span for term in terms if term.span]
        if term.level is None or not spans:
            return term
        first, last = max(low for low, _ in spans), min(high for _, high in spans)
        return replace(term, span=(first, last) if first < last else (term.level, term.level))

    return tuple(map(common, zip(*(piece.terms for piece in pieces), strict=True)))


def weighted_sum(pieces: Sequence[Piece], weights: Sequence[float] | FloatArray) -> Gaussian:
    """Add up pieces with the same terms. A term that one of them lacks is NaN."""
    weighted, shared = list(zip(pieces, weights, strict=True)), _shared(pieces)
    values = np.sum([weight * piece.estimates.values for piece, weight in weighted], axis=0)
    if _two_way(pieces):
        joint = _stacked(pieces)
        influence = np.tensordot(weights, joint.influence.reshape(len(pieces), len(values), -1), 1)
        return Gaussian.of(Estimates(values, influence, joint.dependence), pieces[0].estimates.seed)
    own = np.array([weight**2 * piece.estimates.covariance for piece, weight in weighted])
    covariance, total = own.sum(axis=0), np.zeros((len(values), len(shared)))
    for piece, weight in weighted if len(shared) else ():
        indices, influence = piece.among(shared)
        influence *= weight
        total[:, indices] += influence
        covariance -= gram(influence)
    # Satterthwaite's rule, with each piece's part of the main term's variance.
    parts = np.nan_to_num(own[:, 0, 0])
    spread = parts**2 @ [1 / piece.estimates.degrees for piece in pieces]
    degrees = parts.sum() ** 2 / spread if spread > 0 else np.inf
    return Gaussian(values, covariance + gram(total), pieces[0].estimates.seed, degrees)


def main_terms(pieces: Sequence[Piece]) -> Gaussian:
    """Return each piece's first term, with their joint covariance."""
    firsts, shared = [piece.on([piece.terms[0].label]) for piece in pieces], _shared(pieces)
    if _two_way(pieces):
        return Gaussian.of(_stacked(firsts), pieces[0].estimates.seed)
    influence = np.zeros((len(pieces), len(shared)))
    for row, piece in zip(influence, firsts, strict=True):
        indices, own = piece.among(shared)
        row[indices] = own[0]
    covariance = gram(influence)
    np.fill_diagonal(covariance, [piece.estimates.covariance[0, 0] for piece in firsts])
    values = np.array([piece.estimates.values[0] for piece in firsts])
    return Gaussian(values, covariance, pieces[0].estimates.seed)

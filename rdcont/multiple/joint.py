"""Estimates that are weighted sums of several fits', and the average over subgroups."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import fields, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from rdcont.arrays import FloatArray, IntArray, Pair
from rdcont.core.bandwidths import Bandwidths
from rdcont.core.joint import Piece, weighted_sum
from rdcont.core.kernels import Kernel
from rdcont.core.rows import Sides
from rdcont.core.units import Units
from rdcont.notes import Panel
from rdcont.report.column import ResultColumn, Statistic
from rdcont.results import tables
from rdcont.results.curves import Curves
from rdcont.results.fitted import RDResults
from rdcont.results.record import Record
from rdcont.terms import Term

Item = TypeVar("Item")


def in_all(lists: Iterable[Sequence[Item]]) -> tuple[Item, ...]:
    """Return the items that every list has, in the order of the first."""
    first, *others = lists
    return tuple(item for item in first if all(item in other for other in others))


class Combination(Curves):
    """Estimates made of several fits' pieces. It holds no rows."""

    nobs: int
    nobs_effective: tuple[int, int]
    _beneath: dict[str, Any]  # the fields of its `ResultColumn` that are not about the estimates

    def _keep(
        self,
        records: Collection[Record],
        counts: IntArray,
        foot: Iterable[Statistic],
        notes: Iterable[str],
    ) -> None:
        """Keep the rows in all and in each window, and what a table says beneath the estimates."""
        beneath = {
            "corrected": all(record.options.corrected for record in records),
            "foot": (*in_all(map(tables.choices, records)), *foot),
            "notes": tuple(notes),
        }
        nobs, left, right = counts.tolist()
        vars(self).update(nobs=nobs, nobs_effective=(left, right), _beneath=beneath)

    def _column(self, alpha: float = 0.05) -> ResultColumn:
        return replace(super()._column(alpha), **self._beneath)

    plot = Curves.plot_effects


def total_rows(records: Collection[Record]) -> tuple[IntArray, IntArray]:
    """Return the rows of fits that have none in common, and those that the estimates rest on."""
    counts = [(record.nobs, *record.effective) for record in records]
    return np.sum(counts, axis=0), np.sum([tables.counts(record) for record in records], axis=0)


def aligned(
    records: Sequence[Record], pieces: Sequence[Piece]
) -> tuple[tuple[Term, ...], list[Piece], FloatArray]:
    """Return the terms that all the fits have, and their pieces and conventional values on them.

    Ranks stay pooled only as far as every fit pools them.
    """
    each = [[term.label for term in record.terms] for record in records]
    labels = in_all(each)
    places = [np.array([own.index(label) for label in labels]) for own in each]
    by_fit = ([record.terms[at] for at in own] for record, own in zip(records, places, strict=True))
    terms = tuple(map(_common, zip(*by_fit, strict=True)))
    plain = [record.conventional.values[own] for record, own in zip(records, places, strict=True)]
    return terms, [piece[own] for piece, own in zip(pieces, places, strict=True)], np.array(plain)


def _common(terms: tuple[Term, ...]) -> Term:
    term, spans = terms[0], [term.span for term in terms if term.span]
    if term.level is None or not spans:
        return term
    first, last = max(low for low, _ in spans), min(high for _, high in spans)
    return replace(term, span=(first, last) if first < last else (term.level, term.level))


def _mean_bandwidths(groups: list[Bandwidths]) -> Bandwidths:
    def mean(name: str) -> Any:
        each = [getattr(group, name) for group in groups]
        return tuple(np.mean(each, axis=0).tolist()) if isinstance(each[0], tuple) else each[0]

    return Bandwidths(*(mean(field.name) for field in fields(Bandwidths)))


def _shares(
    sides: Sides, kernel: Kernel, main: Pair, codes: IntArray, effects: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the groups' kernel-weighted shares, and the covariance that they add to the average.

    `codes` is each row's group, or −1; `effects` is terms by groups.
    """
    window = sides.within(kernel, main)
    weights = window.kernel_weights(kernel, main)
    group, units = codes[window.joined("rows")], Units.of(window)
    weights *= group >= 0
    weights /= weights.sum()
    shares = np.bincount(np.maximum(group, 0), weights, effects.shape[1])
    gaps = (effects - (effects @ shares)[:, None])[:, group]
    influence = units.total(gaps, weights, np.concatenate([units.left, units.right]))
    return shares, units.dependence.covariance(influence)


class GroupAverage(Combination):
    """The groups' effects, averaged by the groups' shares at the cutoff. It holds no rows.

    That is Remark 2 of Dong, Lee and Gou (2023). A rank or quantile has an average only if every
    group has an estimate there.

    Attributes
    ----------
    nobs : int
    nobs_effective : (left, right)
    bandwidths : Bandwidths
        The means of the groups' bandwidths. The shares are measured at the main one.
    notes : tuple of str
    """

    _title = "Average over subgroups"
    bandwidths: Bandwidths
    _shares: pd.Series

    def __init__(
        self,
        sides: Sides,
        codes: IntArray,
        names: pd.Index,
        groups: list[RDResults],
        pieces: list[Piece],
    ) -> None:
        records = [group._record for group in groups]
        terms, pieces, conventional = aligned(records, pieces)
        first, bandwidths = records[0], _mean_bandwidths([group.bandwidths for group in groups])
        # Along a boundary, the results' bandwidths are by running variable, and the plans' by side.
        main = _mean_bandwidths([record.plan.bandwidths for record in records]).main
        effects = np.column_stack([piece.estimates.values for piece in pieces])
        shares, added = _shares(sides, first.options.kernel, main, codes, effects)
        average = weighted_sum(pieces, shares).plus(added)
        super().__init__(terms, average, shares @ conventional, first.names)
        notes = in_all(group.notes for group in groups)
        vars(self).update(bandwidths=bandwidths, notes=notes, _shares=pd.Series(shares, names))
        counts, used = total_rows(records)
        foot = *tables.table_facts(first), *tables.sizes(first.names, used, bandwidths)
        self._keep(records, counts, foot, tables.notes(first))

    @property
    def shares(self) -> pd.Series:
        """Each group's weight in the average."""
        return self._shares.copy()

    @property
    def _facts(self) -> list[tuple[str, str]]:
        return [("Outcome", self._names.label(self._outcome)), ("Observations", f"{self.nobs:,}")]

    def _panels(self, alpha: float) -> list[Panel]:
        return [Panel("Shares at the cutoff", self.shares.to_frame("share"))]

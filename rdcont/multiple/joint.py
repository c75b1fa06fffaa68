"""What averages and differences of fits share: their common terms, and their counts of rows."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from rdcont.arrays import IntArray
from rdcont.core.joint import Piece
from rdcont.report.column import ResultColumn
from rdcont.results import tables
from rdcont.results.curves import Curves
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
        terms = self._tabled_terms
        return ResultColumn(
            self._tabled(alpha, self._conventional),
            terms,
            sets=self._unbounded(alpha),
            outcome=self._names.outcome,
            labels=self._names.labels,
            **self._foot,
        )

    plot = Curves.plot_effects


def total_rows(records: Collection[Record]) -> tuple[IntArray, IntArray]:
    """Return the `counts` and the `used` rows of fits that have no row in common."""
    counts = [(record.nobs, *record.effective) for record in records]
    return np.sum(counts, axis=0), np.sum([tables.counts(record) for record in records], axis=0)


def aligned(
    records: Sequence[Record], pieces: Sequence[Piece]
) -> tuple[tuple[Term, ...], list[Piece]]:
    """Return the terms that all the fits have, and their pieces on those terms.

    Ranks stay pooled only as far as every fit pools them.
    """
    each = [[term.label for term in record.terms] for record in records]
    labels = in_all(each)
    places = [np.array([own.index(label) for label in labels]) for own in each]
    by_fit = ([record.terms[at] for at in own] for record, own in zip(records, places, strict=True))
    terms = tuple(map(_common, zip(*by_fit, strict=True)))
    return terms, [piece[own] for piece, own in zip(pieces, places, strict=True)]


def _common(terms: tuple[Term, ...]) -> Term:
    term, spans = terms[0], [term.span for term in terms if term.span]
    if term.level is None or not spans:
        return term
    first, last = max(low for low, _ in spans), min(high for _, high in spans)
    return replace(term, span=(first, last) if first < last else (term.level, term.level))

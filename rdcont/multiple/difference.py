"""The difference between two fits: of groups, periods, cutoffs or outcomes.

A fuzzy difference in discontinuities is (ΔY₁ − ΔY₀) / (ΔT₁ − ΔT₀). Another rule that adds γ to the
outcome at the same cutoff in both periods cancels there. It does not cancel in the difference of
two ratios, which keeps γ(1/ΔT₁ − 1/ΔT₀).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rdcont.arrays import IntArray, Pair
from rdcont.core.allowances import allowance_for
from rdcont.core.inference import Inference
from rdcont.core.joint import Piece, covariance_is_unknown, weighted_sum
from rdcont.core.jump import Jump
from rdcont.core.linear import ROUNDING, Effect
from rdcont.diagnostics.estimates import weak_first_stage
from rdcont.errors import EstimationError, OptionError, RDWarning, WeakFirstStageWarning
from rdcont.multiple.joint import Combination, aligned, in_all, total_rows
from rdcont.notes import FailedRefits, Note, warn
from rdcont.report.column import Cells, Place
from rdcont.report.text import keeping
from rdcont.results import tables
from rdcont.results.checking import rerun
from rdcont.results.covariances import both_jumps, inferred, with_errors
from rdcont.results.fitted import RDResults
from rdcont.results.record import Fit, FitRows, Record
from rdcont.results.tables import pair_text, with_error
from rdcont.terms import BINARY_TERMS, RANKS, grid_axis


def _piece(fit: FitRows, independent: bool) -> tuple[Piece, list[Note]]:
    """Return the jumps in Y and then T, each as reported and conventional; and notes on them."""
    plan, options, sides = fit.record.plan, fit.record.options, fit.sides
    statistic = partial(both_jumps, plan=plan, corrections=(options.corrected, False))
    parts, jump = statistic(sides), Jump(sides, plan.polynomial, plan.bandwidths)
    (effect,), notes = with_errors(parts, statistic, sides, plan, options)
    jumps = inferred(effect, allowance_for(jump), options).undivided()
    if independent:
        return Piece.independent(jumps), notes
    return Piece(jumps, Effect(parts[0].estimates), fit.labels(jump.units)), notes


def _scale(fit: FitRows) -> float:
    return getattr(fit.record.options, "scale", 1.0)


def _require_alike(fits: Sequence[FitRows], independent: bool) -> None:
    """Refuse two fits whose jumps cannot be subtracted."""
    if any(fit.sample.names.coordinates for fit in fits):
        raise OptionError("of='jumps' needs one running variable. Fit on the signed distance.")
    if len({fit.record.options.design for fit in fits}) > 1:
        raise OptionError("of='jumps' cannot subtract a kink and a jump. Give both one `design`.")
    if len(set(map(_scale, fits))) > 1:
        raise OptionError("of='jumps' gives one effect, so both fits need the same `scale`.")
    if not independent and len({fit.sample.names.outcome for fit in fits}) > 1:
        raise OptionError(
            "Two outcomes of one model share their treatment, so of='jumps' has nothing to divide "
            "by. Stack the periods' rows and use fit_by, or use of='effects'."
        )


def ratio_of_changes(
    periods: Mapping[str, FitRows], independent: bool
) -> tuple[Inference, float, list[Note]]:
    """Return the estimate, its value before bias correction, and the notes on it."""
    fits = list(periods.values())
    _require_alike(fits, independent)
    names, scale, jump = fits[0].sample.names, _scale(fits[0]), fits[0].record.change
    pieces, on_refits = [], []
    for name, fit in periods.items():
        # A period that borrows the other's bandwidths has had no fit to refuse this.
        if min(side.cluster_count() for side in fit.window) < 2:
            raise EstimationError(
                f"In {name}, a side has under two clusters inside the bandwidth, so a clustered "
                "error cannot be estimated. Give a wider bandwidth or finer clusters."
            )
        piece, notes = _piece(fit, independent)
        pieces.append(piece)
        on_refits += [note.about(name) for note in notes]
    changes = weighted_sum(pieces, (1, -1))
    _, plain_top, _, plain_bottom = changes.values
    if abs(plain_bottom) <= ROUNDING * max(abs(piece.estimates.values[3]) for piece in pieces):
        raise EstimationError(
            "The treatment jumps by the same amount in both fits, so of='jumps' has nothing to "
            "divide by. If the rule applied in only one period, give the treatment that units "
            "received. For the change in the outcome's jump, use of='effects'."
        )
    jumps = changes[::2].combined(np.diag([scale, 1]))
    estimate = jumps.ratio(scale * plain_top, plain_bottom)
    text = (
        f"This is the change in the {jump} of the mean of '{names.outcome}', over the change in "
        f"that of '{names.treatment}', which is {with_error(jumps.values[1], jumps.std_err[1])}. "
        "It assumes that the effect, and any other rule's effect at the cutoff, are the same in "
        "both fits."
    )
    weak = weak_first_stage(estimate, "LATE", f"a change in the {jump} of '{names.treatment}'")
    notes = [Note(text, in_table=True), *on_refits, *weak]
    return estimate, float(scale * plain_top / plain_bottom), notes


Named = dict[str, RDResults]


class Difference(Combination):
    """One fit less another, for the terms that both have. It holds no rows.

    Attributes
    ----------
    nobs : int
        The rows of the two fits; one that both use counts once.
    nobs_effective : (left, right)
    notes : tuple of str
    """

    _noun = "difference"
    _ylabel = "Difference in effects on {}"
    _title = "Difference between two fits"
    _bandwidths: dict[str, Pair]  # by the fits' names

    def __init__(self, fits: Named, independent: bool, periods: Sequence[FitRows] = ()) -> None:
        """With `periods`, the estimate is the ratio of the changes in their jumps."""
        records = {name: fit._record for name, fit in fits.items()}
        first, second = records.values()
        rows: Sequence[FitRows] = periods
        if periods:
            terms = BINARY_TERMS.on([])
            by_name = dict(zip(fits, periods, strict=True))
            estimates, effect, notes = ratio_of_changes(by_name, independent)
            conventional = np.array([effect])
            vars(self).update(_noun="effect", _ylabel=Combination._ylabel)
        else:
            pieces, rows = _pieces(fits, independent)
            terms, pieces, (one, other) = aligned([first, second], pieces)
            estimates, conventional = weighted_sum(pieces, (1, -1)), one - other
            notes = _difference_notes(fits)
        outcome = " less ".join(dict.fromkeys([first.names.outcome, second.names.outcome]))
        shown = dict.fromkeys(each.names.label(each.names.outcome) for each in (first, second))
        labels = {**second.names.labels, **first.names.labels}
        labels[outcome] = keeping(" less ".join(shown), *shown)
        names = replace(first.names, outcome=outcome, labels=labels)
        super().__init__(terms, estimates, conventional, names)

        if independent:
            notes.append(Note("The two fits are taken to be independent."))
        warn(notes)
        notes += _inherited_warnings(records, of_jumps=bool(periods))
        notes.sort(key=lambda note: note.category is None)
        methods = in_all([tables.notes(first), tables.notes(second)])
        vars(self).update(
            notes=(*map(str, notes), *methods),
            _bandwidths={name: fit.bandwidths.main for name, fit in fits.items()},
        )
        counts, used = (
            total_rows(records.values())
            if independent
            else (_distinct_rows(rows), _distinct_rows(rows, only_used=not periods))
        )
        in_table = (*methods, *(note.brief or note.text for note in notes))
        self._keep(records.values(), counts, tables.sizes(names, used), in_table)

    @property
    def _name(self) -> str:
        return " less ".join(self._bandwidths)

    @property
    def _facts(self) -> list[tuple[str, str]]:
        return [
            ("Difference", self._name),
            ("Outcome", self._names.label(self._outcome)),
            ("Observations", f"{self.nobs:,}"),
            ("Inside bandwidth", "{:,}; {:,}".format(*self.nobs_effective)),
            *((f"Bandwidth, {name}", pair_text(main)) for name, main in self._bandwidths.items()),
        ]

    def _table_cells(self) -> Cells:
        return {Place("", "", self._name): self._column()}


def require_subtractable(fits: dict[str, Any], independent: bool, one_model: bool) -> None:
    for name, fit in fits.items():
        if not isinstance(fit, RDResults):
            raise OptionError(f"difference needs two fits, and {name!r} is made of several.")
    if not independent and not one_model:
        raise OptionError(
            "These fits were joined by compare, so their covariance is unknown. If they share "
            "no rows or clusters, pass independent=True. Otherwise get them from one model, "
            "with fit_by or several outcomes."
        )


def _pieces(fits: Named, independent: bool) -> tuple[list[Piece], list[Fit]]:
    """Return the fits' pieces and, if they may overlap, their rows."""
    records = [fit._record for fit in fits.values()]
    first, second = (record.terms[0].label for record in records)
    if first != second:
        raise OptionError(f"The two fits estimate different things: the {first} and the {second}.")
    if independent:
        return [Piece.independent(each.reported) for each in records], []
    reruns = [rerun(fit) for fit in fits.values()]
    pieces = [fit.piece() for fit in reruns]
    if covariance_is_unknown(pieces):
        raise OptionError(
            "The two fits share rows or clusters, and the plug-in formulas give no covariance "
            "between fits. Use the default method."
        )
    return pieces, reruns


def _inherited_warnings(records: dict[str, Record], of_jumps: bool) -> list[Note]:
    """Return the fits' own warnings that bear on their difference."""

    def bears(note: Note) -> bool:
        # A ratio of changes needs no first stage in either fit alone, and makes its own refits.
        replaced = note.category is WeakFirstStageWarning or isinstance(note, FailedRefits)
        return note.category is not None and not (of_jumps and replaced)

    return [
        note.about(name) for name, each in records.items() for note in filter(bears, each.notes)
    ]


def _distinct_rows(fits: Sequence[FitRows], only_used: bool = False) -> IntArray:
    """Return the rows in all, and those inside the bandwidth on the left and on the right.

    `only_used` leaves out those of any cutoff that a fit's plan does not keep.
    """
    people = np.zeros((3, 1 + max(fit.sample.rows[-1] for fit in fits)), dtype=np.intp)
    for fit in fits:
        sample, inside = fit.sample, (side.rows for side in fit.window)
        kept = getattr(fit.record.plan, "cutoff_codes", None) if only_used else None
        for counts, rows in zip(people, [np.arange(len(sample.rows)), *inside], strict=True):
            if kept is not None and sample.cutoff_codes is not None:
                rows = rows[np.isin(sample.cutoff_codes[rows], kept)]
            counts[sample.rows[rows]] = 1 if sample.counts is None else sample.counts[rows]
    return people.sum(axis=1)


def _ranks(fit: Any) -> str:
    """Name the ranks that a WQ-LATE averages."""
    first, last = fit.averaged_ranks[["rank_from", "rank_to"]].to_numpy().T
    spans = zip(first[first < last], last[first < last], strict=True)
    parts = [f"all ranks from {low:.2f} to {high:.2f}" for low, high in spans]
    grid = fit.effects.index.to_numpy()
    single = np.isin(grid, first[first == last])
    parts += [RANKS.listed(grid, single)] if single.any() else []
    return " and ".join(parts) or "no rank"


def _difference_notes(fits: Named) -> list[Note]:
    notes = []
    if not all(fit._record.sharp for fit in fits.values()):
        text = (
            "Each effect is divided by its own first stage. If another rule moves the outcome at "
            "this cutoff in both fits, it does not cancel: use of='jumps'."
        )
        notes.append(Note(text))
    main = next(iter(fits.values()))
    terms = main._record.terms
    for name, fit in fits.items():
        if np.isnan(fit.params.iloc[0]):
            text = f"{name} has no {terms[0].label}, so the difference has none."
            notes.append(Note(text, RDWarning))
    if grid_axis(terms) == RANKS:
        ranks = {name: _ranks(fit) for name, fit in fits.items()}
        text = "; ".join(f"for {name} it averages {each}" for name, each in ranks.items())
        if len(set(ranks.values())) == 1:
            text = f"in both fits it averages {_ranks(main)}"
        notes.append(
            Note(
                f"The {terms[0].label} has each fit's own weights: {text}. Where the effect "
                "varies by rank, other ranks or weights alone make a difference."
            )
        )
    return notes

"""One fit for each subgroup, or for each cutoff."""

from __future__ import annotations

from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rdcont.arrays import BoolArray, IntArray
from rdcont.core.hypotheses import wald_equal
from rdcont.core.joint import Piece, covariance_is_unknown, together
from rdcont.data.build import take
from rdcont.data.convert import as_subgroups
from rdcont.data.source import capture_scope
from rdcont.errors import (
    DataError,
    EstimationError,
    OptionError,
    RDWarning,
    WeakFirstStageWarning,
    quoted,
)
from rdcont.frequencies import marked
from rdcont.limits import MAX_GROUPS
from rdcont.multiple.comparison import ALL, Comparison, column_name
from rdcont.multiple.joint import GroupAverage
from rdcont.notes import Note, warn
from rdcont.options.common import Options
from rdcont.report.column import Cells, Place
from rdcont.report.text import join_text
from rdcont.results.fitted import RDResults
from rdcont.results.record import Model
from rdcont.results.tables import UNTREATED_MEAN

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A cutoff needs this many rows inside its bandwidth on each side. With fewer, its error is too
#: noisy for the test of equality.
MIN_CUTOFF_ROWS = 20
#: Past this many groups, those with the same kind of trouble share one note.
NAMED_GROUPS = 8
#: Joins the labels of several columns, as it joins the factors of a formula.
CROSS = ":"


class GroupComparison(Comparison):
    """Each group's or cutoff's fit, and their average. Its figure is the main effect by group."""

    _by_cutoff = False

    def _table_cells(self, alpha: float = 0.05) -> Cells:
        """Give the average an untreated mean: the groups' own, averaged as their effects are."""
        cells, shares = dict(super()._table_cells(alpha)), self[ALL].shares
        rows = [cells[Place("", "", group)].rows for group in shares.index]
        if all(UNTREATED_MEAN in each for each in rows):
            mean = shares @ [each[UNTREATED_MEAN].value for each in rows]
            at = Place("", "", ALL)
            cells[at] = cells[at].adding(replace(rows[0][UNTREATED_MEAN], value=mean))
        return cells

    def _usual_plot(self, ax: Any, alpha: float) -> Figure:
        from rdcont.report.figures.checks import MAX_NAMED, draw_intervals

        average, names = self[ALL], self[ALL]._names
        rows = self.summary_frame(alpha).groupby("model").head(1).droplevel("term")
        frame = rows.reindex(list(self._keys.values()))
        xlabel = names.label(average.shares.index.name)
        if self._by_cutoff:
            # A few are evenly spaced, since thresholds often lie very close or very far apart.
            frame = frame if len(frame) <= MAX_NAMED else frame.set_axis(list(self._keys))
            xlabel = join_text("Cutoff in ", names.label(names.running))
        return draw_intervals(
            frame,
            across=True,
            average=average._average_drawn(alpha),
            xlabel=xlabel,
            ylabel=join_text(f"{average.params.index[0]} on ", names.label(names.outcome)),
            level=1 - alpha,
            ax=ax,
        )


def fit_by(self: Model, by: Any, **options: Any) -> Comparison:
    """Fit each subgroup, and average their effects.

    Parameters
    ----------
    by : str, list of str or array_like
        A column's name, or one label a row. Several columns give a group for each combination
        that occurs, such as ``"female:north"``, which ``("female", "north")`` also names.
    **options
        Those of `fit`.

    Returns
    -------
    Comparison
        A column for each group, and ``"All"``: the average of their effects, weighted by the
        groups' shares at the cutoff. It has ``test_equality()`` and ``difference()``.
    """
    checked, scope = self._options(**options), capture_scope(0, depth=1)
    columns = self._source.within(scope).columns(by, "group")
    parts = [as_subgroups(column, self._sample.rows) for column in columns]
    name = CROSS.join(column.name for column in columns)
    if len(parts) > 1:
        codes, groups = _crossed([part[0] for part in parts], [part[1] for part in parts])
        keys = {each: CROSS.join(map(column_name, each)) for each in groups}
    else:
        codes, groups, _ = parts[0]
        keys = {each: f"{name}={ALL}" if each == ALL else column_name(each) for each in groups}
    if not 2 <= len(groups) <= MAX_GROUPS:
        raise OptionError(
            f"fit_by needs 2 to {MAX_GROUPS} groups, and '{name}' has {len(groups):,}."
        )
    if len(set(keys.values())) < len(keys):
        raise OptionError(f"Two groups by '{name}' would have one name. Relabel them.")
    spellings = tuple(note for part in parts for note in part[2])
    of_all = None
    if not self._sample.complete:
        cells = pd.DataFrame({at: pd.factorize(each.values)[0] for at, each in enumerate(columns)})
        of_all = cells.groupby(list(cells)).ngroup().to_numpy()
    return _fit_each(self, checked, name, codes, keys, of_all, spellings)


def _crossed(codes: list[IntArray], labels: list[list[Any]]) -> tuple[IntArray, list[Any]]:
    """Return each row's combination of groups, or −1 if it lacks one, and those that occur."""
    grouped = pd.DataFrame(np.transpose(codes)).where(lambda frame: frame >= 0)
    cells = grouped.groupby(list(grouped))
    groups = [
        tuple(names[int(code)] for names, code in zip(labels, cell, strict=True))
        for cell in cells.size().index
    ]
    return cells.ngroup().fillna(-1).to_numpy(np.intp), groups


def fit_by_cutoff(self: Model, **options: Any) -> Comparison:
    """Fit each of several cutoffs on its own rows, and average their effects.

    Parameters
    ----------
    **options
        Those of `fit`.

    Returns
    -------
    Comparison
        As from `fit_by`, indexed by cutoff. A cutoff with too few rows is left out, and
        ``left_out`` says why. ``plot()`` draws the effect by cutoff.
    """
    checked = self._options(**options)
    sample = self._sample
    if sample.cutoff_codes is None:
        raise OptionError("fit_by_cutoff needs several cutoffs, and this model has one. Use fit().")
    keys = {each: column_name(each).removesuffix(" 00:00:00") for each in sample.cutoffs}
    of_all = sample.scores and sample.scores.placement.codes
    return _fit_each(self, checked, "cutoff", sample.cutoff_codes, keys, of_all, by_cutoff=True)


def _fit_one(model: Model, options: Options, least: int) -> tuple[RDResults, Piece]:
    fit = model._estimate(options)
    sparse = min(fit.window, key=lambda side: side.size)
    if sparse.size < least:
        raise EstimationError(
            f"Only {sparse.size} rows lie inside its bandwidth on the {sparse.name}, and it needs "
            f"{least}."
        )
    return model._results(fit), fit.piece()


def _untreated(model: Model, rows: BoolArray) -> Model | None:
    """Return the model on these rows, if their only fault is a constant treatment."""
    treatment = model._sample.treatment
    if treatment is None or not rows.any() or np.ptp(treatment[rows]):
        return None
    part = copy(model)
    try:
        sharp = take(replace(model._sample, treatment=None), rows)
    except DataError:
        return None
    part._sample = replace(sharp, treatment=treatment[rows])
    return part


def _left_out(name: str, reasons: dict[str, str]) -> list[Note]:
    if len(reasons) <= NAMED_GROUPS:
        texts = [f"The group {name}={label} {reason}" for label, reason in reasons.items()]
    else:
        label, reason = next(iter(reasons.items()))
        texts = [
            f"'{ALL}' leaves out {len(reasons):,} groups by {name}: {quoted(list(reasons))}. The "
            f"first, {label}, {reason} `left_out` has every reason, and fit() uses all the rows."
        ]
    return [Note(text, RDWarning) for text in texts]


def _doubts(groups: list[RDResults], pieces: list[Piece]) -> list[Note]:
    """Warn of what the average and the test of equality cannot allow for."""
    notes = []
    if any(each._record.is_weak and not each._all.inverted for each in groups):
        text = (
            f"'{ALL}' averages an effect whose first stage is weak, so its intervals and the test "
            "of equality may not hold. Report its conf_set()."
        )
        notes.append(Note(text, WeakFirstStageWarning))
    if covariance_is_unknown(pieces):
        text = (
            f"'{ALL}' and the test of equality take the groups to be independent, though they "
            "share clusters. The plug-in formulas give no covariance between fits."
        )
        notes.append(Note(text, RDWarning))
    return notes


def _fit_each(
    model: Model,
    options: Options,
    name: str,
    codes: IntArray,
    keys: dict[Any, str],
    of_all: IntArray | None,
    spellings: tuple[str, ...] = (),
    by_cutoff: bool = False,
) -> Comparison:
    """`codes` gives each row's place in `keys`, or −1; `keys` gives each group's column name.

    `of_all` tells the groups apart among all the user's rows, if the model dropped some.
    """
    least, where = (MIN_CUTOFF_ROWS, "at every cutoff") if by_cutoff else (0, "in every group")
    pieces: dict[str, Piece] = {}
    columns, reasons, untreated = {}, {}, {}
    indices = np.full(len(codes), -1)
    for code, label in enumerate(keys.values()):
        try:
            group = model._part(codes == code, alone=True, groups=of_all)
            columns[label], piece = _fit_one(group, options, least)
        except (DataError, EstimationError) as error:
            reasons[label] = f"is left out. {error}"
            if part := _untreated(model, codes == code):
                untreated[label] = part
            continue
        if np.isnan(piece.estimates.values[0]):
            reasons[label] = (
                f"has no {columns[label]._record.terms[0].label}, so '{ALL}' leaves it out."
            )
        else:
            indices[codes == code], pieces[label] = len(pieces), piece
    fit_notes = _left_out(name, reasons)
    if not pieces:
        raise EstimationError(f"No group has an estimate. {fit_notes[-1].text}")
    if ungrouped := marked(codes < 0, model._sample.counts):
        fit_notes.insert(0, Note(f"{ungrouped:,} rows with no '{name}' are left out."))
    groups, parts = [columns[label] for label in pieces], list(pieces.values())
    fit_notes += _doubts(groups, parts)
    average = GroupAverage(model._sides, indices, pd.Index(list(pieces), name=name), groups, parts)
    term, equality = groups[0]._record.terms[0].label, None
    with suppress(EstimationError):
        equality = wald_equal(
            together([part[:1] for part in parts]), f"the {term} is the same {where}"
        )

    own = [
        each.about(f"{name}={label}")
        for label, fit in columns.items()
        for each in fit._record.notes
    ]
    warn([*fit_notes, *own])
    method = (
        f"Columns are groups by {name}. '{ALL}' averages their effects by their shares at the "
        "cutoff."
    )
    if not all(group._record.sharp for group in groups):
        method += f" Each effect is divided by its own first stage, so '{ALL}' has none."
    notes = [method, *spellings, *map(str, fit_notes)]
    results = {**columns, ALL: average}
    found = GroupComparison(results, notes, equality, keys, reasons, untreated)
    found._by_cutoff = by_cutoff
    return found

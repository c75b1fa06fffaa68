"""The standard table of results: a column for each fit, its estimates, and then its foot."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from rdcont.errors import OptionError, choice
from rdcont.report.column import Choice, ResultColumn
from rdcont.report.foot import foot_entries, footer_rows, user_entries
from rdcont.report.frames import Labels, check_digits, check_labels
from rdcont.report.numbers import (
    DASH,
    Number,
    format_interval,
    format_number,
    format_pvalue,
)
from rdcont.report.table import Row, Table
from rdcont.report.text import join_text, label_of, typeset
from rdcont.terms import Term

Levels = float | Iterable[float] | None

MAX_STARS = 4
DEFAULT_STARS = (0.1, 0.05, 0.01)
#: Quantiles this close are the same one, whatever rounding made them.
QUANTILE_TOLERANCE = 1e-6

_SET_NOTE = "Where the first stage is too weak to bound an effect, its confidence set is shown."
ADJUSTED_NOTE = (
    "An adjusted p-value allows for testing all of a model's outcomes (Romano and Wolf, 2005)."
)
#: The names of the rows beneath an estimate; and beneath a conventional one, which they do not
#: belong to.
_NAMES = {
    "se": "",
    "ci": "",
    "p": typeset("p-value", "$p$-value"),
    "adjusted": typeset("Adjusted p-value", "Adjusted $p$-value"),
    "set": "Confidence set",
}
_ROBUST_NAMES = _NAMES | {
    "se": "Robust std. error",
    "ci": "Robust 95% CI",
    "p": typeset("Robust p-value", "Robust $p$-value"),
}
_BELOW_NOTES = {
    "se": "Standard errors are in parentheses.",
    "ci": "95% confidence intervals are in brackets.",
}


def set_text(row: pd.Series, digits: int, scale: float = math.nan) -> str:
    """Print a confidence set, given its ``lower``, ``upper`` and ``shape``."""
    if row["shape"] == "all":
        return "any value"
    lower, upper = (format_number(row[end], digits, scale) for end in ("lower", "upper"))
    if row["shape"] == "interval":
        return format_interval(lower, upper)
    return Number(f"not in ({lower}, {upper})")


@dataclass(frozen=True)
class Look:
    """How a table prints its estimates. The options are those of `Exports.to_latex`."""

    digits: int
    levels: tuple[float, ...]  # of the stars
    conventional: bool
    below: tuple[str, ...]

    @classmethod
    def of(
        cls,
        digits: int = 3,
        stars: Levels = DEFAULT_STARS,
        estimate: str = "corrected",
        below: Any = "auto",
    ) -> Look:
        conventional = choice("estimate", estimate, ("corrected", "conventional")) == "conventional"
        if isinstance(below, str) and below == "auto":
            below = ["ci", "p", "adjusted"] if conventional else ["se", "adjusted"]
        return cls(check_digits(digits), check_stars(stars), conventional, check_below(below))

    def beneath(self, fits: list[ResultColumn]) -> dict[str, str]:
        """Return what stands beneath an estimate, and the names of those rows."""
        robust = self.conventional and all(fit.corrected for fit in _local(fits))
        return {kind: (_ROBUST_NAMES if robust else _NAMES)[kind] for kind in (*self.below, "set")}

    def notes(self, fits: list[ResultColumn]) -> list[str]:
        notes = [_BELOW_NOTES[kind] for kind, name in self.beneath(fits).items() if not name]
        if "adjusted" in self.below and any(fit.adjusted_pvalue >= 0 for fit in fits):
            notes.append(ADJUSTED_NOTE)
        if any(fit.sets is not None for fit in fits):
            notes.append(_SET_NOTE)
        return [*notes, _star_note(self.levels)] if self.levels else notes


def estimates_table(
    columns: Mapping[str, ResultColumn],
    extras: Sequence[str] = (),
    *,
    quantiles: Levels = None,
    labels: Labels = None,
    foot: Any = None,
    extra_rows: Any = None,
    **options: Any,
) -> Table:
    """Lay out fits side by side. The options are those of `Exports.to_latex`."""
    look, renamed = Look.of(**options), check_labels(labels, list(columns))
    grid = quantile_terms(list(columns.values()), quantiles)
    fits = [prepared(fit, look.conventional) for fit in columns.values()]
    headings = [fit.heading(name) for name, fit in columns.items()]
    names = [
        renamed.get(n, renamed.get(own, own)) for n, own in zip(columns, headings, strict=True)
    ]

    printed, rows = [printed_cells(fit, look) for fit in fits], list[Row]()
    averages = list(dict.fromkeys(t.heading for fit in fits for t in fit.terms if t.level is None))
    terms = [term for term in grid if any(term in cells for cells in printed)]
    row_names = renamed if isinstance(labels, Mapping) else {}
    variables = {name: label for fit in fits for name, label in fit.labels.items()} | row_names
    for term in terms + averages:
        found, apart = [cells.get(term, {}) for cells in printed], terms and term == averages[0]
        rows += estimate_rows(label_of(term, variables), found, look.beneath(fits), bool(apart))
    notes = [*extras]
    if any(DASH in row.cells[1:] for row in rows):
        notes.append("A dash marks an effect that was not estimated.")

    shown, unshown = foot_entries(fits, headings, look.digits, foot)
    own = user_entries(list(columns), extra_rows, look.digits)
    # A row of the user's takes the place of one with its name.
    shown = own + [entry for entry in shown if entry.name not in {each.name for each in own}]
    rows += footer_rows([line for entry in shown for line in entry.rows.items()], "rule")
    notes += [entry.note for entry in shown if entry.note]
    # Columns must not look alike because `foot` leaves out what sets them apart.
    for entry in unshown:
        if entry.name not in {each.name for each in own}:
            cells = "; ".join(cell or "none" for cell in entry.rows[entry.name])
            notes.append(f"{entry.name}, by column: {cells}.")
    fit_notes = shared_notes(names, [(*fit.notes, *fit.grid_notes) for fit in fits])
    return Table(
        header=("", *names),
        rows=renamed_rows(rows, row_names),
        numeric=(False, *[True] * len(fits)),
        notes=tuple(dict.fromkeys([*method_note(fits), *fit_notes, *notes, *look.notes(fits)])),
    )


def renamed_rows(rows: Iterable[Row], names: Mapping[Any, str]) -> tuple[Row, ...]:
    return tuple(
        replace(row, cells=(names.get(row.cells[0], row.cells[0]), *row.cells[1:])) for row in rows
    )


def _local(fits: list[ResultColumn]) -> list[ResultColumn]:
    """Leave out the plain regressions, which make none of a local fit's choices."""
    return [fit for fit in fits if fit.nobs_effective is not None]


def prepared(fit: ResultColumn, conventional: bool) -> ResultColumn:
    """Put the estimates to show in a fit's frame, and say which they are."""
    if not _local([fit]):
        return fit
    if repeat := repeated_block(fit.frame, fit.terms):
        block, note = repeat
        terms, notes = tuple(t for t in fit.terms if t.heading != block), (*fit.grid_notes, note)
        fit = replace(fit, frame=fit.frame.drop(block), terms=terms, grid_notes=notes)
    phrase = "bias-corrected estimates" if fit.corrected else "estimates without bias correction"
    if conventional and fit.corrected:
        if "conventional" not in fit.frame:
            raise OptionError("estimate='conventional' needs estimates that these results lack.")
        fit = replace(fit, frame=fit.frame.assign(estimate=fit.frame["conventional"]))
        phrase = "conventional estimates with robust bias-corrected inference"
    label = "Bias-corrected inference" if conventional else "Bias correction"
    correction = Choice(label, "Yes" if fit.corrected else "No", phrase)
    return replace(fit, choices=(correction, *fit.choices))


def repeated_block(frame: pd.DataFrame, terms: Iterable[Term]) -> tuple[str, str] | None:
    """Find a lone block of ranks, which is the average over again: its row, and a note for it."""
    pooled = {term.heading for term in terms if term.heading != term.label}
    values = frame[["estimate", "std_err"]]
    if len(values) != 2 or (block := values.index[1]) not in pooled:
        return None
    if not np.allclose(values.iloc[0], values.iloc[1], atol=0):
        return None
    return block, f"The {values.index[0]} is that of a single block, {block}."


def estimate_rows(
    name: str, found: list[dict[str, str]], beneath: dict[str, str], apart: bool
) -> list[Row]:
    """Return the row of one estimate from each column, and the rows beneath it."""
    estimates = (each.get("estimate", "") for each in found)
    return [Row((name, *estimates), above="space" if apart else "")] + [
        Row((stub, *(each.get(kind, "") for each in found)), "beneath")
        for kind, stub in beneath.items()
        if any(kind in each for each in found)
    ]


def quantile_terms(fits: list[ResultColumn], quantiles: Levels) -> list[str]:
    """Return the headings of the quantile rows to show, in order within each estimand."""
    grid = {term: term.level for fit in fits for term in fit.terms if term.level is not None}
    if quantiles is None:
        terms = [term for term in grid if any(term.heading in fit.frame.index for fit in fits)]
    else:
        terms = []
        for wanted in check_levels(quantiles, "quantiles", "[0.25, 0.5, 0.75]"):
            found = [term for term in grid if abs(grid[term] - wanted) < QUANTILE_TOLERANCE]
            if not found:
                fitted = ", ".join(f"{level:g}" for level in sorted(set(grid.values())))
                raise OptionError(
                    f"quantiles asks for {wanted:g}, but the fit has {fitted or 'no quantiles'}. "
                    "Pass the quantiles you need to fit()."
                )
            terms += found
    terms.sort(key=lambda term: (term.kind, term.level))
    return list(dict.fromkeys(term.heading for term in terms))


def printed_cells(fit: ResultColumn, look: Look) -> dict[str, dict[str, str]]:
    """Return each estimate of one fit, with all that can stand beneath it."""
    digits, levels = look.digits, look.levels
    errors = fit.frame["std_err"].to_numpy(dtype=float)
    errors = errors[errors > 0]
    scale = float(np.median(errors)) if errors.size else math.nan

    def show(value: float) -> Number:
        return format_number(value, digits, scale)

    cells: dict[str, dict[str, str]] = {term.heading: {"estimate": DASH} for term in fit.terms}
    for term, row in fit.frame.dropna(subset="estimate").iterrows():
        pvalue, own = row["pvalue"], cells.setdefault(term, {})
        if fit.sets is not None and term in fit.sets.index:
            found = fit.sets.loc[term]
            own["set"] = set_text(found, digits, scale)
        marks = "*" * sum(pvalue < level for level in levels)
        own["estimate"] = show(row["estimate"]).within("", marks)
        if not math.isnan(row["std_err"]):
            own["se"] = show(row["std_err"]).within("(", ")")
            own["ci"] = format_interval(show(row["ci_lower"]), show(row["ci_upper"]))
            own["p"] = format_pvalue(pvalue, digits)
    if not math.isnan(fit.adjusted_pvalue):
        cells[fit.terms[0].heading]["adjusted"] = format_pvalue(fit.adjusted_pvalue, digits)
    return cells


def method_note(fits: list[ResultColumn]) -> list[str]:
    """Return a sentence on the choices that all the columns share, if there are any."""
    fits = _local(fits) or fits
    shared = [each for each in fits[0].choices if all(each in fit.choices for fit in fits)]
    text = ", ".join(each.phrase for each in shared if each.phrase)
    return [f"{text[0].upper()}{text[1:]}."] if text else []


def shared_notes(names: Sequence[str], notes: Iterable[Iterable[str]]) -> list[str]:
    """State each note once: first those of all columns, then the rest under the columns' names."""
    owners: dict[str, list[str]] = {}
    for name, own in zip(names, notes, strict=True):
        for note in dict.fromkeys(own):
            owners.setdefault(note, []).append(name)
    common, particular = [], []
    endings: dict[str, str] = {}  # what follows a note's first sentence, and whose it first was
    for note, found in owners.items():
        if len(found) == len(names):
            common.append(note)
            continue
        opening, _, ending = note.partition(". ")
        if ending and ending in endings:
            note = join_text(f"{opening}. The rest is as for ", endings[ending], ".")
        endings.setdefault(ending, found[0])
        listed = [part for name in found for part in (", ", name)][1:]
        particular.append(join_text(*listed, ": ", note))
    return common + particular


def _star_note(levels: tuple[float, ...]) -> str:
    marks = [("*" * count, f"{level:g}") for count, level in enumerate(levels, start=1)]
    return typeset(
        ", ".join(f"{stars}p<{level}" for stars, level in marks) + ".",
        ", ".join(f"$^{{{stars}}}p<{level}$" for stars, level in marks) + ".",
    )


def check_levels(levels: Any, option: str, example: str) -> tuple[float, ...]:
    """Return one number or several as a tuple, all strictly between 0 and 1."""
    values = tuple(levels) if isinstance(levels, Iterable) else (levels,)
    if isinstance(levels, str) or not all(isinstance(v, Real) and 0 < float(v) < 1 for v in values):
        raise OptionError(
            f"{option} must be numbers between 0 and 1, such as {example}, not {levels!r}."
        )
    return tuple(float(value) for value in values)


def check_stars(stars: Any) -> tuple[float, ...]:
    """Return the significance levels, from that of one star to that of the most."""
    if stars is None or isinstance(stars, bool):
        return DEFAULT_STARS if stars else ()
    levels = sorted(set(check_levels(stars, "stars", f"{DEFAULT_STARS}, or None")), reverse=True)
    if len(levels) > MAX_STARS:
        raise OptionError(f"stars has {len(levels)} levels; give at most {MAX_STARS}.")
    return tuple(levels)


def check_below(below: Any) -> tuple[str, ...]:
    """Return what stands beneath each estimate, in order."""
    if below is None:
        return ()
    kinds = tuple(below) if isinstance(below, list | tuple) else (below,)
    if not all(isinstance(kind, str) and kind in _NAMES.keys() - {"set"} for kind in kinds):
        raise OptionError(
            f"below must be 'se', 'ci', 'p', 'adjusted', a list of them, or None, not {below!r}."
        )
    return tuple(dict.fromkeys(kinds))

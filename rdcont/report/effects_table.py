"""The standard table of results: a column for each fit, quantiles first, then the average."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rdcont.errors import OptionError, choice
from rdcont.report import options
from rdcont.report.column import Choice, ResultColumn
from rdcont.report.foot import make_foot
from rdcont.report.formats.latex_text import join_text
from rdcont.report.numbers import DASH, Number, format_interval, format_number, format_pvalue
from rdcont.report.table import Row, Table
from rdcont.report.text import as_label, typeset
from rdcont.terms import Term

#: Quantiles this close are the same one, whatever rounding made them.
QUANTILE_TOLERANCE = 1e-6

_SET_NOTE = "A robust set is a 95% Anderson–Rubin set, which holds with a weak first stage."
#: The names of the rows beneath an estimate; and beneath a conventional one, which they do not
#: belong to.
_NAMES = {"se": "", "ci": "", "p": typeset("p-value", "$p$-value"), "set": "Robust set"}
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


def estimates_table(
    columns: Mapping[str, ResultColumn],
    extras: Sequence[str] = (),
    *,
    digits: int = 3,
    stars: options.Levels = options.DEFAULT_STARS,
    estimate: str = "corrected",
    below: Any = "auto",
    quantiles: options.Levels = None,
    labels: options.Labels = None,
    foot: Any = None,
    extra_rows: Any = None,
) -> Table:
    """Lay out fits side by side. The options are those of `Exports.to_latex`."""
    digits, levels = options.check_digits(digits), options.check_stars(stars)
    conventional = choice("estimate", estimate, ("corrected", "conventional")) == "conventional"
    if isinstance(below, str) and below == "auto":
        below = ["ci", "p"] if conventional else "se"
    below = options.check_below(below)
    given = list(columns.values())
    grid = _quantile_terms(given, quantiles)
    columns = {name: _prepared(fit, conventional) for name, fit in columns.items()}
    fits = list(columns.values())

    printed = [_cells(fit, digits, levels) for fit in fits]
    stubs = _ROBUST_NAMES if conventional and all(fit.corrected for fit in fits) else _NAMES
    rows = _body(fits, printed, grid, {kind: stubs[kind] for kind in (*below, "set")})
    notes = [*extras]
    if any(DASH in row.cells[1:] for row in rows):
        notes.append("A dash marks an effect that was not estimated.")
    footer, foot_notes = make_foot(columns, digits, foot, extra_rows)
    rows += footer
    notes += foot_notes
    notes += [_BELOW_NOTES[kind] for kind in below if not stubs[kind]]
    if any(fit.sets is not None for fit in fits):
        notes.append(_SET_NOTE)
        if levels or "p" in below:
            notes.append("Stars and p-values need its test to reject too.")
    if levels:
        notes.append(_star_note(levels))

    # Rows that `quantiles` hides may still be renamed, so one dict serves several tables.
    known = [row.cells[0] for row in rows]
    known += [term.heading for fit in given for term in fit.terms]
    renamed = options.check_labels(labels, list(columns), filter(None, known))
    names = [renamed.get(name, as_label(name)) for name in columns]
    if isinstance(labels, Mapping):
        rows = [
            replace(row, cells=(renamed.get(row.cells[0], row.cells[0]), *row.cells[1:]))
            for row in rows
        ]
    fit_notes = shared_notes(names, [fit.notes for fit in fits])
    return Table(
        header=("", *names),
        rows=tuple(rows),
        numeric=(False, *[True] * len(fits)),
        notes=tuple(dict.fromkeys([*_method_note(fits), *fit_notes, *notes])),
    )


def _prepared(fit: ResultColumn, conventional: bool) -> ResultColumn:
    """Put the estimates to show in a fit's frame, and say which they are."""
    if repeat := repeated_block(fit.frame, fit.terms):
        block, note = repeat
        terms = tuple(term for term in fit.terms if term.heading != block)
        fit = replace(fit, frame=fit.frame.drop(block), terms=terms, notes=(*fit.notes, note))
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


def _body(
    fits: list[ResultColumn],
    printed: list[dict[str, dict[str, str]]],
    grid: list[str],
    beneath: dict[str, str],
) -> list[Row]:
    averages = list(dict.fromkeys(t.heading for fit in fits for t in fit.terms if t.level is None))
    terms, rows = [term for term in grid if any(term in cells for cells in printed)], []
    for term in terms + averages:
        found = [cells.get(term, {}) for cells in printed]
        estimates = (each.get("estimate", "") for each in found)
        rows.append(Row((term, *estimates), above="space" if terms and term == averages[0] else ""))
        for kind, name in beneath.items():
            if any(kind in each for each in found):
                rows.append(Row((name, *(each.get(kind, "") for each in found)), "beneath"))
    return rows


def _quantile_terms(fits: list[ResultColumn], quantiles: options.Levels) -> list[str]:
    """Return the headings of the quantile rows to show, in order within each estimand."""
    grid = {term: term.level for fit in fits for term in fit.terms if term.level is not None}
    if quantiles is None:
        terms = [term for term in grid if any(term.heading in fit.frame.index for fit in fits)]
    else:
        terms = []
        for wanted in options.check_levels(quantiles, "quantiles", "[0.25, 0.5, 0.75]"):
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


def _cells(fit: ResultColumn, digits: int, levels: tuple[float, ...]) -> dict[str, dict[str, str]]:
    """Return each estimate of one fit, with all that can stand beneath it."""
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
            pvalue = max(pvalue, found["pvalue"])
            own["set"] = set_text(found, digits, scale)
        marks = "*" * sum(pvalue < level for level in levels)
        own["estimate"] = show(row["estimate"]).within("", marks)
        if not math.isnan(row["std_err"]):
            own["se"] = show(row["std_err"]).within("(", ")")
            own["ci"] = format_interval(show(row["ci_lower"]), show(row["ci_upper"]))
            own["p"] = format_pvalue(pvalue, digits)
    return cells


def _method_note(fits: list[ResultColumn]) -> list[str]:
    """Return a sentence on the choices that all the columns share, if there are any."""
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

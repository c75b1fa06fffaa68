"""The table of fits: side by side, or with outcomes down and specifications across."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from rdcont.errors import OptionError, choice
from rdcont.report.column import Cells, Place, ResultColumn, foot_lines, setting, titles
from rdcont.report.numbers import DASH, Number, format_interval, format_number, format_pvalue
from rdcont.report.table import Labels, Row, Table, check_digits, check_labels
from rdcont.report.text import join_text, label_of, listing, typeset
from rdcont.terms import Term

Levels = float | Iterable[float] | None

MAX_STARS = 4
DEFAULT_STARS = (0.1, 0.05, 0.01)
#: Quantiles this close are the same one, whatever rounding made them.
QUANTILE_TOLERANCE = 1e-6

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
#: What explains each of those rows, unless it is called robust.
_NOTES = {
    "se": "Standard errors are in parentheses.",
    "ci": "95% confidence intervals are in brackets.",
    "adjusted": ADJUSTED_NOTE,
    "set": "Where the first stage is too weak to bound an effect, its confidence set is shown.",
}


def estimates_table(
    cells: Cells,
    extras: Sequence[str] = (),
    *,
    digits: int = 3,
    stars: Levels = DEFAULT_STARS,
    estimate: str = "corrected",
    below: Any = "auto",
    quantiles: Levels = None,
    labels: Labels = None,
    foot: Any = None,
    extra_rows: Any = None,
) -> Table:
    """Lay out fits. The options are those of `Exports.to_latex`.

    Side by side they show every estimate. With outcomes down, they show the first and `quantiles`.
    """
    conventional = choice("estimate", estimate, ("corrected", "conventional")) == "conventional"
    digits, levels, down = check_digits(digits), _check_stars(stars), any(at.row for at in cells)
    columns = list(dict.fromkeys(at.column for at in cells))
    renamed = check_labels(labels, columns)
    own = renamed if isinstance(labels, Mapping) else {}
    names = {
        at: Place(*map(_renamed, at, title, (own, own, renamed)))
        for at, title in titles(cells).items()
    }
    grid = [] if down and quantiles is None else _grid_terms(list(cells.values()), quantiles)
    fits = {at: _prepared(fit, conventional, down) for at, fit in cells.items()}
    local = [fit for fit in fits.values() if fit.corrected is not None]
    stubs = _ROBUST_NAMES if conventional and all(fit.corrected for fit in local) else _NAMES
    beneath = {kind: stubs[kind] for kind in (*_check_below(below, conventional), "set")}
    averages = [t.heading for fit in fits.values() for t in fit.terms if t.level is None]
    variables = {name: label for fit in fits.values() for name, label in fit.labels.items()} | own
    lines, foot_notes = foot_lines(fits, columns, digits, foot, extra_rows)
    rows: list[Row] = []
    kinds: set[str] = set()

    def add_estimate(name: str, found: list[dict[str, str]], apart: bool) -> None:
        estimates = (each.get("estimate", "") for each in found)
        rows.append(Row((name, *estimates), above="space" if apart and rows else ""))
        for kind, stub in beneath.items():
            if any(texts := [each.get(kind, "") for each in found]):
                rows.append(Row((own.get(stub, stub), *texts), "beneath"))
                kinds.add(kind)

    def add_foot(part: tuple[str, ...], above: Any) -> None:
        for index, (label, texts) in enumerate(lines.get(part, ())):
            rows.append(Row((own.get(label, label), *texts), "footer", "" if index else above))

    for panel, heading in {at.panel: name.panel for at, name in names.items()}.items():
        if panel:
            rows.append(Row((heading, *[""] * len(columns)), above="rule" if rows else ""))
        for row, title in {at.row: names[at].row for at in fits if at.panel == panel}.items():
            across = (fits.get(Place(panel, row, column)) for column in columns)
            printed = [printed_cells(fit, digits, levels) if fit else {} for fit in across]
            if down:
                add_estimate(title, [next(iter(each.values()), {}) for each in printed], True)
            for term in grid if down else dict.fromkeys(grid + averages):
                if any(found := [each.get(term, {}) for each in printed]):
                    add_estimate(label_of(term, variables), found, term == averages[0])
            add_foot((panel, row), "")
        add_foot((panel,), "space")
    add_foot((), "rule")

    said = {
        at: (*fit.notes, *(fit.grid_notes if grid or not down else ())) for at, fit in fits.items()
    }
    notes = [*_method_note(local or list(fits.values())), *owned_notes(said, names), *extras]
    if any(DASH in row.cells[1:] for row in rows if row.kind == "body"):
        notes.append("A dash marks an effect that was not estimated.")
    notes += foot_notes
    explained = (kind for kind in beneath if kind in kinds and stubs[kind] == _NAMES[kind])
    notes += [*(_NOTES.get(kind, "") for kind in explained), _star_note(levels)]
    return Table(
        header=("", *{at.column: name.column for at, name in names.items()}.values()),
        rows=tuple(rows),
        numeric=(False, *[True] * len(columns)),
        notes=tuple(filter(None, dict.fromkeys(notes))),
    )


def _renamed(name: str, title: str, labels: Mapping[Any, str]) -> str:
    return labels.get(name, labels.get(title, title))


def _prepared(fit: ResultColumn, conventional: bool, down: bool) -> ResultColumn:
    """Put the estimates to show in a fit's frame, and say in its foot which they are."""
    term = "Coefficient" if fit.corrected is None else fit.terms[0].heading
    # Rows that are named for outcomes do not say what is estimated.
    settings = [setting("Estimand", term, f"the {term}")] if down else []
    if repeat := repeated_block(fit.frame, fit.terms):
        block, note = repeat
        terms, notes = tuple(t for t in fit.terms if t.heading != block), (*fit.grid_notes, note)
        fit = replace(fit, frame=fit.frame.drop(block), terms=terms, grid_notes=notes)
    phrase = "bias-corrected estimates" if fit.corrected else "estimates without bias correction"
    if conventional and fit.corrected:
        fit = replace(fit, frame=fit.frame.assign(estimate=fit.frame["conventional"]))
        phrase = "conventional estimates with robust bias-corrected inference"
    if fit.corrected is not None:
        label = "Bias-corrected inference" if conventional else "Bias correction"
        settings.append(setting(label, "Yes" if fit.corrected else "No", phrase))
    return replace(fit, foot=(*settings, *fit.foot))


def repeated_block(frame: pd.DataFrame, terms: Iterable[Term]) -> tuple[str, str] | None:
    """Find a lone block of ranks, which is the average over again: its row, and a note for it."""
    pooled = {term.heading for term in terms if term.heading != term.label}
    values = frame[["estimate", "std_err"]]
    if len(values) != 2 or (block := values.index[1]) not in pooled:
        return None
    if not np.allclose(values.iloc[0], values.iloc[1], atol=0):
        return None
    return block, f"The {values.index[0]} is that of a single block, {block}."


def _grid_terms(fits: list[ResultColumn], quantiles: Levels) -> list[str]:
    """Return the headings of the quantile rows to show, in order within each estimand."""
    grid = {term: term.level for fit in fits for term in fit.terms if term.level is not None}
    if quantiles is None:
        terms = [term for term in grid if any(term.heading in fit.frame.index for fit in fits)]
    else:
        terms = []
        for wanted in _check_levels(quantiles, "quantiles", "[0.25, 0.5, 0.75]"):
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


def set_text(row: Mapping[str, Any], digits: int, scale: float = math.nan) -> str:
    """Print a confidence set, given its ``lower``, ``upper`` and ``shape``."""
    if row["shape"] == "all":
        return "any value"
    lower, upper = (format_number(row[end], digits, scale) for end in ("lower", "upper"))
    if row["shape"] == "interval":
        return format_interval(lower, upper)
    return Number(f"not in ({lower}, {upper})")


def printed_cells(
    fit: ResultColumn, digits: int = 3, stars: Sequence[float] = ()
) -> dict[str, dict[str, str]]:
    """Return each estimate of one fit, with all that can stand beneath it."""
    rows = fit.frame.to_dict("index")
    errors = [row["std_err"] for row in rows.values() if row["std_err"] > 0]
    scale = float(np.median(errors)) if errors else math.nan

    def show(value: float) -> Number:
        return format_number(value, digits, scale)

    cells: dict[str, dict[str, str]] = {term.heading: {"estimate": DASH} for term in fit.terms}
    for term, row in rows.items():
        if math.isnan(row["estimate"]):
            continue
        pvalue, own = row["pvalue"], cells[term]
        own["estimate"] = show(row["estimate"]).within("", "*" * sum(pvalue < at for at in stars))
        if math.isinf(row["ci_lower"]):
            own["set"] = set_text(row, digits, scale)
        if not math.isnan(row["std_err"]):
            own["se"] = show(row["std_err"]).within("(", ")")
            own["ci"] = format_interval(show(row["ci_lower"]), show(row["ci_upper"]))
            own["p"] = format_pvalue(pvalue, digits)
    if not math.isnan(fit.adjusted_pvalue):
        cells[fit.terms[0].heading]["adjusted"] = format_pvalue(fit.adjusted_pvalue, digits)
    return cells


def _method_note(fits: list[ResultColumn]) -> list[str]:
    """Return a sentence on the choices that all these fits share, if there are any."""
    phrases = [[each.phrase for each in fit.rows.values() if each.phrase] for fit in fits]
    text = ", ".join(each for each in phrases[0] if all(each in own for own in phrases))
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
        particular.append(join_text(listing(found), ": ", note))
    return common + particular


def owned_notes(notes: Mapping[Place, Sequence[str]], names: Mapping[Place, Place]) -> list[str]:
    """State each note once: under the columns that it serves whole, or else the panels or rows."""
    found, left = [], dict(notes)
    for start, end in ((2, 3), (0, 1), (1, 2), (0, 3)):  # the fields of a place that name an owner
        owners = {at: at[start:end] for at in left}
        common: dict[tuple[str, ...], list[str]] = {}
        for at, own in left.items():
            common[owners[at]] = [note for note in common.get(owners[at], own) if note in own]
        called = {owners[at]: listing(names[at][start:end]) for at in left}
        found += shared_notes(list(called.values()), common.values())
        left = {at: [n for n in own if n not in common[owners[at]]] for at, own in left.items()}
    return found


def _star_note(levels: tuple[float, ...]) -> str:
    marks = [("*" * count, f"{level:g}") for count, level in enumerate(levels, start=1)]
    plain = ", ".join(f"{stars}p<{level}" for stars, level in marks)
    latex = ", ".join(f"$^{{{stars}}}p<{level}$" for stars, level in marks)
    return typeset(f"{plain}.", f"{latex}.") if levels else ""


def _check_levels(levels: Any, option: str, example: str) -> tuple[float, ...]:
    """Return one number or several as a tuple, all strictly between 0 and 1."""
    values = tuple(levels) if isinstance(levels, Iterable) else (levels,)
    if isinstance(levels, str) or not all(isinstance(v, Real) and 0 < float(v) < 1 for v in values):
        raise OptionError(
            f"{option} must be numbers between 0 and 1, such as {example}, not {levels!r}."
        )
    return tuple(float(value) for value in values)


def _check_stars(stars: Any) -> tuple[float, ...]:
    """Return the significance levels, from that of one star to that of the most."""
    if stars is None or isinstance(stars, bool):
        return DEFAULT_STARS if stars else ()
    levels = sorted(set(_check_levels(stars, "stars", f"{DEFAULT_STARS}, or None")), reverse=True)
    if len(levels) > MAX_STARS:
        raise OptionError(f"stars has {len(levels)} levels; give at most {MAX_STARS}.")
    return tuple(levels)


def _check_below(below: Any, conventional: bool) -> Sequence[str]:
    """Return what stands beneath each estimate, in order."""
    if isinstance(below, str) and below == "auto":
        return ("ci", "p", "adjusted") if conventional else ("se", "adjusted")
    kinds = below if isinstance(below, list | tuple) else () if below is None else (below,)
    if not all(isinstance(kind, str) and kind in _NAMES.keys() - {"set"} for kind in kinds):
        raise OptionError(
            f"below must be 'se', 'ci', 'p', 'adjusted', a list of them, or None, not {below!r}."
        )
    return kinds

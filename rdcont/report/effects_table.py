"""The standard table of results: a column for each fit, its estimates, and then its foot."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from rdcont.errors import OptionError, choice, suggestion
from rdcont.report.column import Choice, ResultColumn, Statistic
from rdcont.report.frames import Labels, check_digits, check_labels, format_value
from rdcont.report.numbers import (
    DASH,
    Number,
    format_bandwidth,
    format_count,
    format_interval,
    format_number,
    format_pvalue,
)
from rdcont.report.table import Row, Table
from rdcont.report.text import as_label, join_text, typeset
from rdcont.terms import Term

Item = TypeVar("Item")
Levels = float | Iterable[float] | None

MAX_STARS = 4
DEFAULT_STARS = (0.1, 0.05, 0.01)
#: Quantiles this close are the same one, whatever rounding made them.
QUANTILE_TOLERANCE = 1e-6

_SET_NOTE = "Where the first stage is too weak to bound an effect, its confidence set is shown."
#: The names of the rows beneath an estimate; and beneath a conventional one, which they do not
#: belong to.
_NAMES = {"se": "", "ci": "", "p": typeset("p-value", "$p$-value"), "set": "Confidence set"}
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
    stars: Levels = DEFAULT_STARS,
    estimate: str = "corrected",
    below: Any = "auto",
    quantiles: Levels = None,
    labels: Labels = None,
    foot: Any = None,
    extra_rows: Any = None,
) -> Table:
    """Lay out fits side by side. The options are those of `Exports.to_latex`."""
    digits, levels = check_digits(digits), check_stars(stars)
    conventional = choice("estimate", estimate, ("corrected", "conventional")) == "conventional"
    if isinstance(below, str) and below == "auto":
        below = ["ci", "p"] if conventional else "se"
    below = check_below(below)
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
    if levels:
        notes.append(_star_note(levels))

    # Rows that `quantiles` hides may still be renamed, so one dict serves several tables.
    known = [row.cells[0] for row in rows]
    known += [term.heading for fit in given for term in fit.terms]
    renamed = check_labels(labels, list(columns), filter(None, known))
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


def _quantile_terms(fits: list[ResultColumn], quantiles: Levels) -> list[str]:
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


#: What the two sides of a cutoff are called, and those of a boundary.
_SIDES = ("Left of the cutoff", "Right of the cutoff")
_BOUNDARY_SIDES = ("Outside the boundary", "Inside the boundary")
CLUSTERS_NOTE = (
    "Clusters are counted inside the widest bandwidth, usually the bias bandwidth, and effective "
    "observations inside the main one."
)


@dataclass(frozen=True)
class Entry:
    """What one name in `foot` stands for: a row, or one for each side or for an error."""

    name: str
    rows: Mapping[str, Sequence[str | None]]  # the cells, by their row's label
    by_default: bool = True
    note: str = ""


def make_foot(
    columns: Mapping[str, ResultColumn], digits: int, foot: Any, extra_rows: Any
) -> tuple[list[Row], list[str]]:
    """Return the foot's rows and their notes. The user's own rows come first."""
    fits, names = list(columns.values()), list(columns)
    settings = [*_choices(fits, names), *_facts(fits)]
    entries = [*_statistics(fits, digits), *settings, *_counts(fits), *_bandwidths(fits, digits)]
    shown, own = _chosen(entries, foot), _extra_rows(names, extra_rows, digits)
    # A row of the user's takes the place of one with its name.
    shown = own + [entry for entry in shown if entry.name not in {each.name for each in own}]
    lines = [line for entry in shown for line in entry.rows.items()]
    rows = [
        Row((label, *(cell or "" for cell in cells)), "footer", "" if index else "rule")
        for index, (label, cells) in enumerate(lines)
    ]
    notes = [entry.note for entry in shown if entry.note]
    # Columns must not look alike because `foot` leaves out what sets them apart.
    for entry in settings:
        cells = [cell or "none" for cell in entry.rows[entry.name]]
        if entry.by_default and entry.name not in dict(lines) and len(set(cells)) > 1:
            notes.append(f"{entry.name}, by column: {'; '.join(cells)}.")
    return rows, notes


def _by_label(columns: list[dict[str, Item]]) -> dict[str, list[Item | None]]:
    """Return what each column has under each label, or None."""
    labels = [label for column in columns for label in column]
    return {label: [column.get(label) for column in columns] for label in labels}


def _statistics(fits: list[ResultColumn], digits: int) -> Iterator[Entry]:
    def value(each: Statistic) -> str:
        return format_number(each.value, each.digits or digits, each.std_err)

    def error(each: Statistic) -> str:
        shown = format_number(each.std_err, each.digits or digits, each.std_err)
        return shown.within("(", ")") if each.std_err > 0 else ""

    for label, found in _by_label([{s.label: s for s in fit.statistics} for fit in fits]).items():
        rows = {label: [value(each) if each else None for each in found]}
        if any(errors := [error(each) if each else None for each in found]):
            rows[""] = errors
        own = [each for each in found if each]
        note = " ".join(dict.fromkeys(each.note for each in own if each.note))
        yield Entry(label, rows, any(each.by_default for each in own), note)


def _choices(fits: list[ResultColumn], names: list[str]) -> Iterator[Entry]:
    for label, texts in _by_label([{c.label: c.text for c in fit.choices} for fit in fits]).items():
        differs = len(set(texts) - {None}) > 1 and texts != names
        yield Entry(label, {label: texts}, by_default=differs)


def _facts(fits: list[ResultColumn]) -> Iterator[Entry]:
    for label, facts in _by_label([{f.label: f for f in fit.facts} for fit in fits]).items():
        otherwise = next(filter(None, facts)).otherwise
        yield Entry(label, {label: [fact.text if fact else otherwise for fact in facts]})


def _counts(fits: list[ResultColumn]) -> Iterator[Entry]:
    def counts(fit: ResultColumn) -> dict[str, int | None]:
        sides = _BOUNDARY_SIDES if fit.coordinates else _SIDES
        return {
            "Observations": fit.nobs,
            "Effective observations": sum(fit.nobs_effective),
            **dict.fromkeys(_SIDES + _BOUNDARY_SIDES),
            **dict(zip(sides, fit.nobs_effective, strict=True)),
            "Clusters": fit.clusters,
        }

    wider = any(fit.clusters and fit.bias_bandwidth not in (None, fit.bandwidth) for fit in fits)
    for label, values in _by_label([counts(fit) for fit in fits]).items():
        if any(cells := [None if value is None else format_count(value) for value in values]):
            note = CLUSTERS_NOTE if wider and label == "Clusters" else ""
            yield Entry(label, {label: cells}, note=note)


def _bandwidths(fits: list[ResultColumn], digits: int) -> Iterator[Entry]:
    for name, pairs in _by_label([fit.bandwidths for fit in fits]).items():
        printed = [
            (fit.coordinates, [format_bandwidth(each, digits) for each in pair or ()])
            for fit, pair in zip(fits, pairs, strict=True)
        ]
        # If one fit's sides differ, every fit has a row for each side.
        by_side = any(len(set(texts)) > 1 and not coordinates for coordinates, texts in printed)
        columns: list[dict[str, str]] = []
        for coordinates, texts in printed:
            parts = coordinates or (("left", "right") if by_side else ())
            labels = [f"{name}, {part}" for part in parts] or [name]
            columns.append(dict(zip(labels, texts, strict=False)))
        if any(columns):
            yield Entry(name, _by_label(columns))


def _chosen(entries: list[Entry], foot: Any) -> list[Entry]:
    """Return the entries that `foot` names, in its order."""
    if foot is None or isinstance(foot, bool):
        foot = [] if foot is False else "default"
    names = list(foot) if isinstance(foot, Iterable) and not isinstance(foot, str) else [foot]
    known = {entry.name.casefold(): [entry] for entry in entries}
    known |= {"default": [entry for entry in entries if entry.by_default], "all": entries}
    for name in names:
        if not isinstance(name, str) or name.casefold() not in known:
            listed = [entry.name for entry in entries]
            raise OptionError(
                f"foot has no row {name!r}.{suggestion(name, listed)} It takes 'default', 'all' "
                f"and, for these fits, {', '.join(map(repr, listed))}."
            )
    return list({entry.name: entry for name in names for entry in known[name.casefold()]}.values())


def _extra_rows(names: list[str], given: Any, digits: int) -> list[Entry]:
    """Read the user's rows: for each, one value, one for each column, or a dict by column."""
    if given is None:
        return []
    if not isinstance(given, Mapping):
        raise OptionError(
            f"extra_rows must be a dict such as {{'Controls': ['No', 'Yes']}}, not {given!r}."
        )
    entries = []
    for label, values in given.items():
        if isinstance(values, Mapping) and set(map(str, values)) <= set(names):
            by_name = {str(name): value for name, value in values.items()}
            values = [by_name.get(name) for name in names]
        elif not pd.api.types.is_list_like(values):
            values = [values] * len(names)
        if isinstance(values, Mapping | set) or len(values := list(values)) != len(names):
            raise OptionError(
                f"extra_rows gives {label!r} the values {values!r}, but the table's columns are "
                f"{names}. Give one value for each, or one for all."
            )
        cells = [None if value is None else format_value(value, digits) for value in values]
        entries.append(Entry(as_label(label), {as_label(label): cells}))
    return entries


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
    if not all(isinstance(kind, str) and kind in ("se", "ci", "p") for kind in kinds):
        raise OptionError(f"below must be 'se', 'ci', 'p', a list of them, or None, not {below!r}.")
    return tuple(dict.fromkeys(kinds))

"""What a fit hands to a table, and how the rows that several fits hand over make its foot."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, get_args

import pandas as pd

from rdcont.errors import OptionError, suggestion
from rdcont.report.numbers import format_bandwidth, format_number
from rdcont.report.table import format_value
from rdcont.report.text import as_label, join_text
from rdcont.terms import Term

#: The kinds of row, in the order of the foot.
Kind = Literal["number", "choice", "fact", "count", "bandwidth"]
#: A row's label, and its cells.
Line = tuple[str, Sequence[str]]

#: Beside the settings, the rows that are repeated for each outcome without being asked for.
_ESSENTIAL = ("Observations", "Effective observations", "Bandwidth")


class Place(NamedTuple):
    """Where a fit stands in a table. Fits that are only side by side have no panel and no row."""

    panel: str
    row: str
    column: str


@dataclass(frozen=True)
class Statistic:
    """A row of a table's foot, such as the first stage, the kernel or the bandwidth."""

    label: str
    value: Any  # a bandwidth's is a dict, by side or by running variable
    std_err: float = math.nan  # printed beneath it
    by_default: bool = True  # otherwise it is shown only if `foot` names it
    note: str = ""  # for a table that shows it
    digits: int | None = None  # decimals, if not the table's
    kind: Kind = "number"
    phrase: str = ""  # for the first note, if all columns share it
    otherwise: str = ""  # in the columns that lack it

    def cells(self, digits: int) -> dict[str, str]:
        """Return what it prints, by the label of each line."""
        if self.kind == "bandwidth":
            parts = self.value.items()
            return {f"{self.label}, {part}": format_bandwidth(h, digits) for part, h in parts}
        digits = self.digits or digits
        cells = {self.label: format_value(self.value, digits, self.std_err)}
        if self.std_err > 0:
            cells[""] = format_number(self.std_err, digits, self.std_err).within("(", ")")
        return cells


def setting(label: str, text: str, phrase: str = "") -> Statistic:
    """Return one of the choices behind a fit. It is shown if the columns differ in it."""
    return Statistic(label, text, by_default=False, kind="choice", phrase=phrase)


@dataclass(frozen=True)
class ResultColumn:
    """What a table shows of one fit."""

    #: ``estimate, std_err, pvalue, ci_lower, ci_upper`` by the terms' headings; ``conventional``,
    #: before bias correction; and, if a set is unbounded, ``lower, upper, shape``.
    frame: pd.DataFrame
    terms: tuple[Term, ...]  # with those of the grid that have no estimate, and so no row
    outcome: str = ""
    labels: Mapping[str, str] = field(default_factory=dict)  # of the model's variables
    corrected: bool | None = None  # whether `frame` is corrected for bias; None for OLS
    foot: tuple[Statistic, ...] = ()  # a later row takes the place of one with its label
    notes: tuple[str, ...] = ()  # whatever bears on the meaning of the estimates
    grid_notes: tuple[str, ...] = ()  # for a table that shows the effects on the grid
    adjusted_pvalue: float = math.nan  # of the first estimate, as one of several outcomes

    @property
    def rows(self) -> dict[str, Statistic]:
        return {each.label: each for each in self.foot}

    def adding(self, *rows: Statistic, notes: Iterable[str] = ()) -> ResultColumn:
        return replace(self, foot=(*self.foot, *rows), notes=(*self.notes, *notes))

    def heading(self, name: str) -> str:
        """Return the fit's name, with the outcome's label if it is named for its outcome."""
        numbered = re.fullmatch(re.escape(self.outcome) + r"( \(\d+\))?", name)
        if numbered is None or self.outcome not in self.labels:
            return name
        label = self.labels[self.outcome]
        return join_text(label, numbered[1]) if numbered[1] else label


Cells = Mapping[Place, ResultColumn]


def titles(cells: Cells) -> dict[Place, Place]:
    """Return what each place is called. Any fit in a row may have the label of its outcome."""
    named = ((at.row or at.column, fit) for at, fit in cells.items())
    labels = {name: label for name, fit in named if (label := fit.heading(name)) != name}
    return {at: Place(at.panel, *(labels.get(name, name) for name in at[1:])) for at in cells}


class _Entry(NamedTuple):
    """What one name in `foot` stands for: a line, or one for each side or for an error."""

    lines: dict[str, list[str]]  # each fit's cell, by the line's label
    by_default: bool
    is_setting: bool
    notes: list[str]


def _entries(cells: Cells, digits: int) -> Iterator[tuple[str, _Entry]]:
    by_fit = [fit.rows for fit in cells.values()]
    # A cell that is blank, or repeats its fit's name or title, sets no fit apart.
    idle = [("", at.row or at.column, own.row or own.column) for at, own in titles(cells).items()]
    every = {label: row for rows in by_fit for label, row in rows.items()}
    for label, row in sorted(every.items(), key=lambda item: get_args(Kind).index(item[1].kind)):
        own = [rows[label] for rows in by_fit if label in rows]
        printed = [rows[label].cells(digits) if label in rows else {} for rows in by_fit]
        lines = {
            line: [each.get(line, row.otherwise) for each in printed]
            for line in dict.fromkeys(line for each in printed for line in each)
        }
        # If one fit's sides differ, every fit has a line for each side.
        if (left := f"{label}, left") in lines and lines[left] == lines.get(f"{label}, right"):
            del lines[f"{label}, right"]
            lines = {label: lines.pop(left), **lines}
        shown = any(each.by_default for each in own)
        if row.kind == "choice" and len({each.value for each in own}) > 1:
            shown = any(text not in texts for text, texts in zip(lines[label], idle, strict=True))
        notes = [each.note for each in own if each.note]
        yield label, _Entry(lines, shown, row.kind in ("choice", "fact"), notes)


def _chosen(entries: dict[str, _Entry], foot: Any) -> list[str]:
    """Return the entries that `foot` names, in its order."""
    if foot is None or isinstance(foot, bool):
        foot = [] if foot is False else "default"
    names = list(foot) if pd.api.types.is_list_like(foot) else [foot]
    known = {label.casefold(): [label] for label in entries} | {"all": list(entries)}
    known["default"] = [label for label, entry in entries.items() if entry.by_default]
    for name in names:
        if not isinstance(name, str) or name.casefold() not in known:
            raise OptionError(
                f"foot has no row {name!r}.{suggestion(name, entries)} It takes 'default', 'all' "
                f"and, for these fits, {', '.join(map(repr, entries))}."
            )
    return list(dict.fromkeys(label for name in names for label in known[name.casefold()]))


def _extra_lines(columns: list[str], given: Any, digits: int) -> Iterator[Line]:
    """Read the user's rows: for each, one value, one for each column, or a dict by column."""
    if not isinstance(given, Mapping | None):
        raise OptionError(
            f"extra_rows must be a dict such as {{'Controls': ['No', 'Yes']}}, not {given!r}."
        )
    for label, values in (given or {}).items():
        if isinstance(values, Mapping) and set(map(str, values)) <= set(columns):
            by_name = {str(name): value for name, value in values.items()}
            values = [by_name.get(name) for name in columns]
        elif not pd.api.types.is_list_like(values):
            values = [values] * len(columns)
        if isinstance(values, Mapping | set) or len(values := list(values)) != len(columns):
            raise OptionError(
                f"extra_rows gives {label!r} the values {values!r}, but the table's columns are "
                f"{columns}. Give one value for each, or one for all."
            )
        yield as_label(label), ["" if v is None else format_value(v, digits) for v in values]


def _shared(places: list[Place], entry: _Entry) -> dict[tuple[str, ...], dict[str, int]]:
    """Find the widest parts of the table in which each column's fits agree on an entry.

    A part is the table, a panel or a row, and is named by that much of a `Place`. Return, for each
    of its columns, the position of a fit that speaks for it.
    """
    values = list(zip(*entry.lines.values(), strict=True))
    for depth in range(len(Place._fields)):
        parts: dict[tuple[str, ...], dict[str, int]] = {}
        speakers = [
            parts.setdefault(at[:depth], {}).setdefault(at.column, position)
            for position, at in enumerate(places)
        ]
        if [values[position] for position in speakers] == values:
            break
    return parts


def foot_lines(
    cells: Cells, columns: list[str], digits: int, foot: Any, extra_rows: Any
) -> tuple[dict[tuple[str, ...], list[Line]], list[str]]:
    """Return the foot's lines, by the part of the table that they stand beneath; and its notes."""
    extra, entries = dict(_extra_lines(columns, extra_rows, digits)), dict(_entries(cells, digits))
    shown, notes, unshown = _chosen(entries, foot), list[str](), []
    # Columns must not look alike because `foot` leaves out what sets them apart.
    for label, entry in entries.items():
        differs = entry.is_setting and entry.by_default and len(set(entry.lines[label])) > 1
        if differs and label not in (*shown, *extra):
            if any(at.row for at in cells):
                shown.append(label)
            else:
                texts = "; ".join(cell or "none" for cell in entry.lines[label])
                unshown.append(f"{label}, by column: {texts}.")
    lines: dict[tuple[str, ...], list[Line]] = {(): list(extra.items())}
    for label in shown:
        entry = entries[label]
        parts = _shared(list(cells), entry)
        wanted = foot is not None or entry.is_setting or label in _ESSENTIAL
        if label in extra or not (wanted or all(len(part) < 2 for part in parts)):
            continue
        notes += entry.notes
        for part, fits in parts.items():
            lines.setdefault(part, []).extend(
                (line, [own[fits[column]] if column in fits else "" for column in columns])
                for line, own in entry.lines.items()
            )
    return lines, notes + unshown

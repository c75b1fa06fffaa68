"""The foot of a table of fits: their statistics, settings, counts and bandwidths."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import pandas as pd

from rdcont.errors import OptionError, suggestion
from rdcont.report.column import ResultColumn, Statistic
from rdcont.report.frames import format_value
from rdcont.report.numbers import format_bandwidth, format_count, format_number
from rdcont.report.table import Row
from rdcont.report.text import as_label

Item = TypeVar("Item")
Line = tuple[str, Sequence[str | None]]

#: What the two sides of a cutoff are called, and those of a boundary.
_SIDES = ("Left of the cutoff", "Right of the cutoff")
_BOUNDARY_SIDES = ("Outside the boundary", "Inside the boundary")
_MAIN_COUNTS = ("Observations", "Effective observations")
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
    detail: bool = False  # too much to repeat for every outcome, unless it is asked for


def foot_entries(
    fits: list[ResultColumn], headings: list[str], digits: int, foot: Any
) -> tuple[list[Entry], list[Entry]]:
    """Return the entries that `foot` names, and any other settings in which the fits differ."""
    settings = [*_choices(fits, headings), *_facts(fits)]
    entries = [*_statistics(fits, digits), *settings, *_counts(fits), *_bandwidths(fits, digits)]
    shown = _chosen(entries, foot)
    differing = (
        each for each in settings if each.by_default and len(set(each.rows[each.name])) > 1
    )
    return shown, [each for each in differing if each not in shown]


def footer_rows(lines: Iterable[Line], above: Literal["", "space", "rule"]) -> list[Row]:
    return [
        Row((label, *(cell or "" for cell in cells)), "footer", "" if index else above)
        for index, (label, cells) in enumerate(lines)
    ]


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
        yield Entry(label, rows, any(each.by_default for each in own), note, detail=True)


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
        if fit.nobs_effective is None:
            return {"Observations": fit.nobs}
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
            yield Entry(label, {label: cells}, note=note, detail=label not in _MAIN_COUNTS)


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
            yield Entry(name, _by_label(columns), detail=name != "Bandwidth")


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


def user_entries(names: list[str], given: Any, digits: int) -> list[Entry]:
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

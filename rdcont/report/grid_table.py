"""Tables of several outcomes: outcomes down, and specifications or a check's columns across."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from rdcont.report import effects_table as flat
from rdcont.report.column import Choice, ResultColumn
from rdcont.report.foot import Entry, foot_entries, footer_rows, user_entries
from rdcont.report.frames import Labels, check_labels
from rdcont.report.table import Row, Table
from rdcont.report.text import join_text


class Place(NamedTuple):
    """Where a fit stands. A table without panels has one, whose name is empty."""

    panel: str
    row: str
    column: str


#: The fits that can share one row of the foot: a whole column's, a panel's, or just one.
_SCOPES: tuple[Callable[[Place], Hashable], ...] = (
    lambda place: (),
    lambda place: place[:1],
    lambda place: place[:2],
)


def grid_table(
    cells: Mapping[Place, ResultColumn],
    extras: Sequence[str] = (),
    *,
    quantiles: flat.Levels = None,
    labels: Labels = None,
    foot: Any = None,
    extra_rows: Any = None,
    **options: Any,
) -> Table:
    """Lay out each fit's first estimate, and any `quantiles`. The options are `to_latex`'s."""
    look, columns = flat.Look.of(**options), list(dict.fromkeys(at.column for at in cells))
    renamed = check_labels(labels, columns)
    own_names = renamed if isinstance(labels, Mapping) else {}
    fits = {at: _with_estimand(flat.prepared(fit, look.conventional)) for at, fit in cells.items()}
    every = list(fits.values())
    grid = [] if quantiles is None else flat.quantile_terms(list(cells.values()), quantiles)
    names = {row: name for (_, row), name in row_names(fits).items()} | own_names
    own = user_entries(columns, extra_rows, look.digits)
    shown, unshown = foot_entries(every, [names[at.row] for at in fits], look.digits, foot)
    shown = [each for each in (*shown, *unshown) if each.name not in {e.name for e in own}]
    if all(at.row == fit.outcome for at, fit in fits.items()):
        shown = [each for each in shown if each.name != "Outcome"]
    lines, foot_notes = _placed(shown, list(fits), columns, details=foot is not None)

    rows: list[Row] = []
    for panel in dict.fromkeys(at.panel for at in fits):
        if panel:
            rows.append(Row((panel, *[""] * len(columns)), above="rule" if rows else ""))
        for row in dict.fromkeys(at.row for at in fits if at.panel == panel):
            found = [fits.get(Place(panel, row, column)) for column in columns]
            printed = [flat.printed_cells(fit, look) if fit else {} for fit in found]
            first = [next(iter(each.values()), {}) for each in printed]
            rows += flat.estimate_rows(names[row], first, look.beneath(every), bool(rows))
            for term in grid:
                if any(at_term := [each.get(term, {}) for each in printed]):
                    rows += flat.estimate_rows(term, at_term, look.beneath(every), False)
            rows += footer_rows(lines.get((panel, row), []), "")
        rows += footer_rows(lines.get((panel,), []), "space")
    given = [line for entry in own for line in entry.rows.items()]
    rows += footer_rows([*given, *lines.get((), [])], "rule")

    header = {name: renamed.get(name, name) for name in columns}
    said = {at: (*fit.notes, *(fit.grid_notes if grid else ())) for at, fit in fits.items()}
    notes = [*flat.method_note(every), *owned_notes(said, names, header), *extras, *foot_notes]
    return Table(
        header=("", *header.values()),
        rows=flat.renamed_rows(rows, own_names),
        numeric=(False, *[True] * len(columns)),
        notes=tuple(dict.fromkeys([*notes, *look.notes(every)])),
    )


def row_names(cells: Mapping[Place, ResultColumn]) -> dict[tuple[str, str], str]:
    """Return what each row is called, by its panel and name. Any fit in it may have the label."""
    labelled = {at[:2]: own for at, fit in cells.items() if (own := fit.heading(at.row)) != at.row}
    return {at[:2]: labelled.get(at[:2], at.row) for at in cells}


def _with_estimand(fit: ResultColumn) -> ResultColumn:
    """The rows are named for outcomes, so the foot or the notes must say what is estimated."""
    term = fit.terms[0].heading if fit.nobs_effective else "Coefficient"
    return replace(fit, choices=(Choice("Estimand", term, f"the {term}"), *fit.choices))


def _placed(
    entries: Iterable[Entry], places: list[Place], columns: list[str], details: bool
) -> tuple[dict[Hashable, list[Any]], list[str]]:
    """Return the foot's lines, by the widest part of the table that shares each; and notes."""
    lines: dict[Hashable, list[Any]] = {}
    notes = []
    for entry in entries:
        values = dict(zip(places, zip(*entry.rows.values(), strict=True), strict=True))
        for scope in _SCOPES:
            shared = {(scope(at), at.column): value for at, value in values.items()}
            if all(shared[scope(at), at.column] == value for at, value in values.items()):
                break
        if scope is _SCOPES[-1] and entry.detail and not details:
            continue
        notes += [entry.note] if entry.note else []
        for part in dict.fromkeys(map(scope, places)):
            for index, label in enumerate(entry.rows):
                found = [shared.get((part, column)) for column in columns]
                lines.setdefault(part, []).append((label, [v and v[index] for v in found]))
    return lines, notes


def owned_notes(
    notes: Mapping[Place, Sequence[str]], rows: Mapping[str, str], columns: Mapping[str, str]
) -> list[str]:
    """State each note once: under the columns that it serves whole, or else the panels or rows."""
    found, left = [], dict(notes)

    def name(at: Place) -> str:
        parts = filter(None, (at.panel, rows[at.row], columns[at.column]))
        return join_text(*[piece for part in parts for piece in (", ", part)][1:])

    for owner in (
        lambda at: columns[at.column],
        lambda at: at.panel,
        lambda at: rows[at.row],
        name,
    ):
        common: dict[str, list[str]] = {}
        for at, own in left.items():
            common[owner(at)] = [note for note in common.get(owner(at), own) if note in own]
        found += flat.shared_notes(list(common), common.values())
        left = {at: [n for n in own if n not in common[owner(at)]] for at, own in left.items()}
    return found


def stacked(tables: Mapping[str, Table], notes: Sequence[str]) -> Table:
    """Set one check's tables beneath one another, with their outcomes in a first column."""
    widest = max(tables.values(), key=lambda table: len(table.header))
    header = list(
        dict.fromkeys(name for table in (widest, *tables.values()) for name in table.header)
    )
    numeric = {n: v for t in tables.values() for n, v in zip(t.header, t.numeric, strict=True)}
    rows: list[Row] = []
    for outcome, table in tables.items():
        for index, row in enumerate(table.rows):
            cells = dict(zip(table.header, row.cells, strict=True))
            line = ("" if index else outcome, *(cells.get(name, "") for name in header))
            rows.append(Row(line, row.kind, "space" if rows and not index else ""))
    return Table(
        ("Outcome", *header),
        tuple(rows),
        (False, *map(numeric.__getitem__, header)),
        widest.stubs + 1,
        widest.title,
        tuple(notes),
    )

"""The one table model from which every format is rendered, its fit to a page, and reports."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd

from rdcont.report.numbers import Number, Parts, split_number
from rdcont.report.text import Measure, one_line


@dataclass(frozen=True)
class Row:
    """One line of a table.

    A "beneath" row holds the errors of the row above, and is never parted from it. A "footer"
    row describes the sample, so its numbers are centred rather than aligned with the estimates.
    """

    cells: tuple[str, ...]
    kind: Literal["header", "body", "beneath", "footer"] = "body"
    above: Literal["", "space", "rule"] = ""  # what parts it from the row before

    def number(self, position: int) -> Parts | None:
        """Return a cell's parts, if it is a number whose decimal point is aligned."""
        return None if self.kind == "footer" else split_number(self.cells[position])


@dataclass(frozen=True)
class Table:
    """A table of formatted cells, each of them text, `Latex` or a `Number`."""

    header: tuple[str, ...]  # a heading for each column
    rows: tuple[Row, ...]
    numeric: tuple[bool, ...]  # by column: numbers are aligned, and text wraps
    stubs: int = 1  # so many columns name the rows, and are repeated when a wide table is split
    title: str | None = None
    notes: tuple[str, ...] = ()
    label: str | None = None  # the key for cross-references
    standalone: bool = False  # whether LaTeX and HTML make a whole document of it

    @property
    def head(self) -> tuple[Row, ...]:
        """The row of headings, unless all are empty."""
        return (Row(self.header, "header"),) if any(self.header) else ()

    def column(self, position: int) -> list[str]:
        return [row.cells[position] for row in self.rows]

    def texts(self, position: int) -> list[str]:
        """Return the cells of a column that may wrap, which a column of numbers can have too."""
        return [cell for cell in self.column(position) if not isinstance(cell, Number)]

    def numbers(self, position: int) -> list[Parts]:
        """Return the numbers of a column whose decimal points are aligned."""
        return [parts for row in self.rows if (parts := row.number(position))]

    def extent(self, position: int, measure: Measure) -> tuple[float, float]:
        """Return how far a column's digits reach before and after the decimal point."""
        numbers = self.numbers(position)
        before = max((measure(number.whole) for number in numbers), default=0)
        return before, max((measure(number.fraction) for number in numbers), default=0)

    def ruled_rows(self) -> Iterator[tuple[Row, dict[str, str]]]:
        """Yield the head and the rows, each with a journal's rules at its "top" and "bottom"."""
        rows = self.head + self.rows
        for index, row in enumerate(rows):
            rules = {}
            if index == 0 or row.above == "rule":
                rules["top"] = "heavy" if index == 0 else "light"
            if index == len(rows) - 1 or row.kind == "header":
                rules["bottom"] = "heavy" if index == len(rows) - 1 else "light"
            yield row, rules

    def to_frame(self) -> pd.DataFrame:
        """Return the cells as a DataFrame of strings, indexed by the first column."""
        cells = [[str(cell) for cell in row.cells] for row in self.rows]
        frame = pd.DataFrame(cells, dtype=object).set_index(0).rename_axis(None)
        return frame.set_axis([str(name) for name in self.header[1:]], axis="columns")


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


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Paragraph:
    text: str
    lead: str = ""  # in bold, before the text
    code: bool = False


@dataclass(frozen=True)
class Plate:
    """A figure. Each panel is an image of its own, so that a narrow screen can stack them."""

    title: str
    panels: Sequence[Any]  # matplotlib's figures


#: The parts of a report.
Block = Heading | Paragraph | Plate | Table
#: Of the dots of a scatter. The rest of a figure is drawn as lines.
FIGURE_DPI = 200

#: Text is not wrapped more narrowly than this many characters; or than the next number, if that
#: saves a panel; or than anything, if nothing else will fit.
NARROWEST_TEXT = 22
SQUEEZED_TEXT = 16
#: A word in the heading of a column of numbers is cut if it has more characters than this.
LONGEST_HEADING_WORD = 16

#: The width given to each column of a panel, by the column's position in the table.
Panel = dict[int, float]


@dataclass(frozen=True)
class Ruler:
    """How one format measures one table."""

    measure: Measure
    #: The width of a typical character, and the step by which columns grow.
    character: float
    #: For each column, the width of what cannot be wrapped, and the space that follows it.
    rigid: Sequence[float]
    gaps: Sequence[float]

    def widest(self, texts: Iterable[str]) -> float:
        return max((self.measure(one_line(text)) for text in texts), default=0)

    def total(self, panel: Panel) -> float:
        """Return the width of a panel with its gaps."""
        return sum(width + self.gaps[position] for position, width in panel.items())


def fit_columns(table: Table, ruler: Ruler, preferred: float, limit: float) -> list[Panel]:
    """Share out the width among the columns, in several panels if they pass `limit`.

    Text wraps to keep a panel within `preferred`; numbers never do.
    """
    panels = min(
        (_tight_panels(table, ruler, limit, width) for width in (NARROWEST_TEXT, SQUEEZED_TEXT)),
        key=len,
    )
    for panel in panels:
        texts = {at: ruler.widest(table.texts(at)) for at in panel}
        headings = {at: ruler.widest([table.header[at]]) for at in panel}
        room = preferred if ruler.total(panel) <= preferred else (preferred + limit) / 2
        for wanted in (texts, headings):
            _grow(panel, wanted, ruler, room)
    return panels


def _tight_panels(table: Table, ruler: Ruler, limit: float, text_width: int) -> list[Panel]:
    """Return panels whose columns are as narrow as they may be."""
    stubs = list(range(table.stubs))
    others = list(range(table.stubs, len(table.header)))
    for narrowest in range(text_width, 1, -1):
        least = [_least_width(table, ruler, column, narrowest) for column in stubs + others]
        groups = _split(stubs, others, least, ruler, limit)
        panels = [{column: least[column] for column in stubs + group} for group in groups]
        if all(ruler.total(panel) <= limit for panel in panels):
            break
    return panels


def _least_width(table: Table, ruler: Ruler, column: int, narrowest: int) -> float:
    longest_word = ruler.widest(one_line(table.header[column]).split())
    width = min(longest_word, min(LONGEST_HEADING_WORD, narrowest) * ruler.character)
    text = min(ruler.widest(table.texts(column)), narrowest * ruler.character)
    return max(width, text, ruler.rigid[column])


def _split(
    stubs: list[int], others: list[int], least: list[float], ruler: Ruler, limit: float
) -> list[list[int]]:
    """Group the columns into the fewest panels, and those as evenly as can be."""

    def fill(most: int) -> list[list[int]]:
        groups: list[list[int]] = [[]]
        for column in others:
            trial = {position: least[position] for position in (*stubs, *groups[-1], column)}
            if groups[-1] and (ruler.total(trial) > limit or len(groups[-1]) == most):
                groups.append([])
            groups[-1].append(column)
        return groups

    fewest = fill(len(others))
    even = fill(-(-len(others) // len(fewest)))
    return even if len(even) == len(fewest) else fewest


def _grow(panel: Panel, wanted: dict[int, float], ruler: Ruler, room: float) -> None:
    """Widen columns towards `wanted`, the narrowest first, while there is room."""
    while short := [column for column in wanted if panel[column] < wanted[column]]:
        column = min(short, key=panel.__getitem__)
        width = min(panel[column] + ruler.character, wanted[column])
        if ruler.total({**panel, column: width}) > room:
            return
        panel[column] = width

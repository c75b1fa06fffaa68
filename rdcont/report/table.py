"""The one table model, from which every format is rendered."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import pandas as pd

from rdcont.report.numbers import Parts, split_number
from rdcont.report.text import Measure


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

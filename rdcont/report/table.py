"""The one table model that every format renders: made from any frame, and fitted to a page."""

import datetime
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.api import types

from rdcont.arrays import FloatArray
from rdcont.errors import OptionError
from rdcont.report.numbers import (
    DASH,
    SCIENTIFIC_FROM,
    WHOLE_FROM,
    Centred,
    Number,
    Parts,
    format_count,
    format_number,
    format_pvalue,
    split_number,
)
from rdcont.report.text import Latex, Measure, as_label, label_of, one_line, typeset

Labels = Mapping[Any, str] | Sequence[str] | None

#: A double holds no more decimals than this.
MAX_DIGITS = 15
_HEADINGS = {
    "pvalue": typeset("p-value", "$p$-value"),
    "z": typeset("z", "$z$"),
    "df": "df",
    "nobs_effective": "Effective obs.",
}
_WORDS = {"pvalue": "p-value", "nobs": "obs.", "ci": "CI", "std": "std. dev.", "sd": "std. dev."}
#: Columns in the units of the estimate, whose precision its standard error sets.
_ESTIMATE_COLUMNS = {
    "estimate",
    "std_err",
    "jump",
    "ci_lower",
    "ci_upper",
    "band_lower",
    "band_upper",
}
#: Columns without units, in which a tiny value is as good as zero.
_UNITLESS_COLUMNS = {"z", "statistic", "weight"}
_COUNT_COLUMNS = {"df", "count", "clusters"}
#: Levels of an index that hold the names of variables.
_NAME_VARIABLES = {"variable", "outcome"}
_SMALLEST_GROUP = 3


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


def frame_table(
    frame: pd.DataFrame,
    *,
    title: str | None = None,
    notes: Sequence[str] = (),
    digits: int = 3,
    labels: Labels = None,
    scales: FloatArray | None = None,
    variables: Mapping[str, str] | None = None,
) -> Table:
    """Lay out a DataFrame. Its index names the rows, unless that is the default one.

    Each row's standard error sets the decimals of its estimates, unless `scales` does. The model's
    labels, `variables`, serve only where variables are named: a column called "z" is not one.
    """
    digits = check_digits(digits)
    numbered = isinstance(frame.index, pd.RangeIndex) and frame.index.name is None
    depth = 0 if numbered and len(frame.columns) else frame.index.nlevels
    levels = [frame.index.get_level_values(level) for level in range(depth)]
    renamed = check_labels(labels, list(frame.columns))
    row_names = renamed if isinstance(labels, Mapping) else {}
    of_variables = {**(variables or {}), **row_names}

    def rename(name: Any) -> str:
        return renamed.get(name, renamed.get(heading(name), heading(name)))

    stubs = [
        _stub(level, digits, of_variables if level.name in _NAME_VARIABLES else row_names)
        for level in levels
    ]
    body = [_column(frame, position, digits, scales) for position in range(frame.shape[1])]
    columns = stubs + body
    rows = zip(zip(*columns, strict=True), _group_starts(stubs, len(frame)), strict=True)
    return Table(
        header=tuple(rename(name) for name in (*(level.name for level in levels), *frame.columns)),
        rows=tuple(Row(cells, above="space" if start else "") for cells, start in rows),
        numeric=tuple(
            any(cells) and all(isinstance(cell, Number) or not cell for cell in cells)
            for cells in columns
        ),
        stubs=depth,
        title=title,
        notes=tuple(notes),
    )


def heading(name: object) -> str:
    """Turn a column's name into words: ``nobs_left`` is "Obs. left"."""
    if name is None:
        return ""
    if isinstance(name, tuple):
        return ", ".join(filter(None, map(heading, name)))
    text = as_label(name)
    # Anything but a lower-case identifier is someone's own label, and stays as typed.
    if isinstance(text, Latex) or not (text.isidentifier() and text.islower()):
        return text
    if text in _HEADINGS:
        return _HEADINGS[text]
    words = text.replace("std_err", "std. error").replace("std_dev", "std").split("_")
    phrase = " ".join(_WORDS.get(word, word) for word in words if word)
    return phrase if phrase.startswith("p-") else phrase[:1].upper() + phrase[1:]


def _stub(level: pd.Index, digits: int, renamed: Mapping[Any, str]) -> list[str]:
    """Print one level of the index, with just the decimals that its values need."""
    if types.is_float_dtype(level):
        values = level.to_numpy(dtype=float, na_value=math.nan)
        distinct = np.unique(values[np.isfinite(values)])
        for decimals in range(MAX_DIGITS + 1):
            rounded = np.round(distinct, decimals)
            exact = np.allclose(rounded, distinct, rtol=1e-9, atol=0)
            if exact or (decimals >= digits and np.unique(rounded).size == distinct.size):
                break
        cells: list[str] = [format_number(value, decimals) for value in values]
    else:
        # Whole numbers that name rows are often years, which take no thousands separator.
        cells = [
            str(name) if types.is_integer(name) else format_value(name, digits) for name in level
        ]
    labels = {name: label for name in level if (label := label_of(name, renamed)) is not name}
    return [labels.get(name, cell) for name, cell in zip(level, cells, strict=True)]


def _group_starts(stubs: list[list[str]], count: int) -> list[bool]:
    """Mark where the outer level of a nested index changes, if its groups are worth parting."""
    starts = [
        len(stubs) > 1 and row > 0 and stubs[0][row] != stubs[0][row - 1] for row in range(count)
    ]
    return starts if count >= _SMALLEST_GROUP * (sum(starts) + 1) else [False] * count


def _column(frame: pd.DataFrame, position: int, digits: int, given: FloatArray | None) -> list[str]:
    name, values = str(frame.columns[position]), frame.iloc[:, position]
    scales = np.full(len(frame), 1.0 if name in _UNITLESS_COLUMNS else math.nan)
    if given is not None and name in _ESTIMATE_COLUMNS:
        scales = given
    elif name in _ESTIMATE_COLUMNS and list(frame.columns).count("std_err") == 1:
        scales = pd.to_numeric(frame["std_err"], errors="coerce").to_numpy(float, na_value=math.nan)
    counts = name.startswith("nobs") or name in _COUNT_COLUMNS
    cells: list[str] = []
    for value, scale in zip(values, scales, strict=True):
        if types.is_float(value) and "pvalue" in name:
            cells.append(format_pvalue(value, digits))
        elif types.is_float(value) and counts and float(value).is_integer():
            cells.append(format_count(value))  # a missing count makes floats of the others
        else:
            cells.append(format_value(value, digits, scale))
    if any(cell and not isinstance(cell, Number) for cell in cells):
        return ["" if cell is DASH else cell for cell in cells]
    if any("." in cell for cell in cells):
        return [
            Centred(cell, cell.value)
            if isinstance(cell, Number) and WHOLE_FROM <= abs(cell.value) < SCIENTIFIC_FROM
            else cell
            for cell in cells
        ]
    return cells


def format_value(value: Any, digits: int, scale: float = math.nan) -> str:
    """Print a value of any type."""
    if types.is_scalar(value) and pd.isna(value):
        return DASH
    if types.is_bool(value):
        return "Yes" if value else "No"
    if types.is_integer(value):
        return format_count(value)
    if types.is_float(value):
        return format_number(value, digits, scale)
    if isinstance(value, datetime.datetime):
        return value.strftime("%Y-%m-%d %H:%M:%S").removesuffix(" 00:00:00")
    if isinstance(value, tuple):
        return ", ".join(format_value(part, digits) for part in value)
    return as_label(value)


def check_digits(digits: Any) -> int:
    """Return the number of decimals."""
    whole = isinstance(digits, Integral) and not isinstance(digits, bool)
    if not whole or digits not in range(MAX_DIGITS + 1):
        raise OptionError(f"digits must be a whole number from 0 to {MAX_DIGITS}, not {digits!r}.")
    return int(digits)


def check_labels(labels: Any, columns: Sequence[Any]) -> dict[Any, str]:
    """Return the new name of each row or column. A dict may have more, and so serve any table."""
    if labels is None:
        return {}
    if isinstance(labels, Mapping):
        return {name: as_label(label) for name, label in labels.items()}
    if isinstance(labels, str) or not isinstance(labels, Iterable):
        raise OptionError(
            "labels must be a dict from old names to new, or a list with a name for each "
            f"column, not {labels!r}."
        )
    names = [as_label(label) for label in labels]
    if len(names) != len(columns):
        raise OptionError(
            f"labels has {len(names)} names, but the table's columns are {list(columns)}. "
            "Give a name for each, or a dict from old names to new."
        )
    return dict(zip(columns, names, strict=True))

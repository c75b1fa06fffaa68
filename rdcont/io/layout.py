"""Find the table on a page: below any title, above any footnotes."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

import pandas as pd

from rdcont.data.numerals import MISSING_AMONG_NUMBERS
from rdcont.errors import DataError, OptionError
from rdcont.notes import caution

#: Rows examined to find the separator and the header.
HEAD_ROWS = 200
_NUMBER = re.compile(r"[-+−]?[\d.,' ]*\d(?:[eE][-+]?\d+)?")
_YEAR = re.compile(r"[12]\d{3}")
_TOTAL = re.compile(r"(?:grand )?totals?:?|sum:?", re.IGNORECASE)


def is_number(cell: str) -> bool:
    """Tell whether a cell looks like a number in any convention."""
    return _NUMBER.fullmatch(cell.strip()) is not None


def pick_table(names: list[str], sheet: str | int | None, noun: str) -> str:
    """Return the table that the option `sheet` names or numbers, or else the only one."""
    if sheet is None and len(names) > 1:
        raise DataError(f"it has the {noun}s {names}. Choose one with the option sheet.")
    if sheet is None or sheet in names:
        return str(sheet or names[0])
    if not (str(sheet).isdecimal() and int(sheet) < len(names)):
        raise OptionError(f"it has no {noun} {sheet!r}, only {names}.")
    return names[int(sheet)]


def _find_header(rows: Sequence[Sequence[str]]) -> int:
    """Return the position of the row that names the columns."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    content = [position for position, count in enumerate(filled) if count]
    if not content:
        raise DataError("it is empty.")
    usual = Counter(filled[position] for position in content if filled[position] > 1)
    width = max(usual, key=lambda count: (usual[count], count), default=1)
    for position, following in zip(content, [*content[1:], None], strict=True):
        if 2 * filled[position] <= width:
            continue
        # A title or a comment may spill over several cells, but then a row of names follows it.
        if following is not None and not any(map(is_number, rows[following])):
            set_apart = following > position + 1 or rows[position][0].startswith("#")
            if filled[following] + set_apart > filled[position]:
                continue
        numbers = [cell for cell in rows[position] if is_number(cell)]
        data = [cell for cell in numbers if not _YEAR.fullmatch(cell.strip())]
        if 2 * len(data) >= filled[position]:
            raise DataError(
                f"its first full row holds numbers such as {data[0]!r}, not names. Add a header, "
                "or say how many lines stand above it with the option skip_rows."
            )
        return position
    return content[0]


def _end_of_header(rows: Sequence[Sequence[str]], header: int) -> int:
    """Return the position of the header's last row, which may hold units or descriptions."""
    second, below = rows[header + 1 : header + 2], rows[header + 2 :]
    if not below or any(map(is_number, second[0])):
        return header
    words = [
        cell
        for column, cell in enumerate(second[0])
        if cell.strip().lower() not in MISSING_AMONG_NUMBERS
        and 2 * sum(column < len(row) and is_number(row[column]) for row in below) > len(below)
    ]
    if len(words) < 2:
        return header
    caution(
        f"Left out the row below the header, which has text such as {words[0]!r} above numbers. "
        "If that row holds the names, set the option skip_rows."
    )
    return header + 1


def locate_header(rows: Sequence[Sequence[str]], is_first: bool) -> tuple[int, int]:
    """Return the row of names, and the last row above the data."""
    header = 0 if is_first and any(rows) else _find_header(rows)
    return header, _end_of_header(rows, header)


def column_names(cells: Sequence[str]) -> list[str]:
    """Trim the names, and give one to each column that has none. Repeats are kept as they are."""
    return [" ".join(cell.split()) or f"Unnamed: {column}" for column, cell in enumerate(cells)]


def without_margins(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop empty rows, empty unnamed columns, repeats of the header, footnotes and a total."""
    present = frame.notna()
    unnamed = frame.columns.str.startswith("Unnamed: ")
    columns = ~unnamed | present.any().to_numpy()
    counts = present.to_numpy().sum(axis=1)
    keep = counts > 0
    frame = frame.loc[:, columns]
    if frame.shape[1] > 1 and all(dtype.kind not in "fi" for dtype in frame.dtypes):
        keep &= ~(frame.astype(object) == frame.columns.to_numpy()).all(axis=1).to_numpy()
    for position in range(len(frame) - 1, -1, -1) if frame.shape[1] > 1 else ():
        first = frame.iat[position, 0]
        if not keep[position]:
            continue
        if not isinstance(first, str) or is_number(first):
            break
        if _TOTAL.fullmatch(first.strip()) and (frame.iloc[:, 0] == first).sum() == 1:
            caution(f"Left out the last row, {first!r}.")
        elif counts[position] > 1:
            break
        keep[position] = False
    return (frame if keep.all() else frame.loc[keep]).reset_index(drop=True)

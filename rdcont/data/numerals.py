"""Read numbers as people write them: grouped, with a currency, in brackets or as percentages."""

from __future__ import annotations

import re
from contextlib import suppress
from functools import cache
from itertools import takewhile
from string import ascii_lowercase
from typing import Any

import numpy as np

from rdcont.arrays import FloatArray
from rdcont.errors import DataError

#: Missing in any column of a file.
MISSING_CODES = ("", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>")
#: Missing only among numbers, in lower case: as text, "None" or "-" may be a category.
MISSING_AMONG_NUMBERS = frozenset(
    {code.lower() for code in MISSING_CODES}
    | {f".{letter}" for letter in ascii_lowercase}
    | {"none", "-", "–", "—", "..", "...", "n.a.", "\\n", "#div/0!", "#value!", "#num!", "#null!"}
)
GROUPING = " '’\u00a0\u202f\u2009"
_TYPOGRAPHY = str.maketrans("−–—－．，％０１２３４５６７８９", "----.,%0123456789")
_SIGNS = "$€£¥₹₩₽₺₪₱₦%"
#: A currency's sign, with any letters of its country as in R$, or a percent sign.
_UNIT = re.compile(rf"\s*(?:[A-Z]{{1,2}}\$|[{_SIGNS}])\s*")
_SIMPLE_AMOUNT = re.compile(r"\(?[-+−–－]?(?:[$€£¥]\s*)?[^$€£¥()]*\d[.,]?(?:\s*[$€£¥])?[-−–－]?\)?")


@cache
def _style(decimal: str, thousands: str | None) -> tuple[re.Pattern[str], dict[int, Any]]:
    """Return the pattern of numbers with these marks, and the table that makes them Python's."""
    grouping = GROUPING + ("," if decimal == "." else ".") + (thousands or "")
    group, mark = f"[{re.escape(grouping)}]", re.escape(decimal)
    # Groups of two come before the last three in the Indian system.
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}})"
    pattern = rf"[-+]?(?:(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:e[-+]?\d+)?|inf)"
    table = str.maketrans({**dict.fromkeys(grouping), decimal: "."})
    return re.compile(pattern, re.IGNORECASE | re.ASCII), table


def number(cell: Any, decimal: str, thousands: str | None = None) -> float | None:
    """Return a cell's value, NaN if it is missing, or None if it is no number. 25% is 25."""
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, int | float) else None
    pattern, table = _style(decimal, thousands)
    if not pattern.fullmatch(cell):
        if cell.lower() in MISSING_AMONG_NUMBERS:
            return np.nan
        written = cell.translate(_TYPOGRAPHY)
        cell = _without_unit(written)
        if cell == "-" != written:  # an accountant's zero
            return 0.0
        if cell[:1] + cell[-1:] == "()":  # an accountant's minus
            cell = "-" + cell[1:-1]
        elif cell.endswith("-"):
            cell = "-" + cell[:-1]
        if not pattern.fullmatch(cell):
            return None
    try:
        return float(cell.translate(table))
    except ValueError:
        return None


def any_formatted(cells: list[Any]) -> bool:
    """Tell whether some number is a percentage, in accounting layout, or in a rarer currency."""
    texts = [cell for cell in cells if isinstance(cell, str)]
    units = set(re.findall(f"[{_SIGNS}％]|[A-Z]\\$", " ".join(texts)))
    if not units or not units <= set("$€£¥"):
        return bool(units)
    return any(_UNIT.search(cell) and not _SIMPLE_AMOUNT.fullmatch(cell) for cell in texts)


def readings(
    cells: list[Any], decimals: str, thousands: str | None = None
) -> dict[str, list[float]]:
    """Return the cells as numbers under each decimal mark that fits all of them."""
    found = {}
    for decimal in decimals:
        each: Any = (number(cell, decimal, thousands) for cell in cells)
        numbers = _plain_numbers(cells, decimal) or list(takewhile(lambda x: x is not None, each))
        if len(numbers) == len(cells):
            found[decimal] = numbers
    return found


def choose(
    found: dict[str, list[float]], marks: str | None, name: object, cells: list[Any]
) -> FloatArray:
    """Pick one of a column's readings, or refuse.

    `marks` are the decimal marks that the rest of the file allows. With None, nothing is known,
    and a point is a decimal point.
    """
    options = [np.array(numbers, dtype=np.float64) for numbers in found.values()]
    if len(options) == 1 or np.array_equal(options[0], options[1], equal_nan=True):
        return options[0]
    if marks in found:
        return np.array(found[marks])
    if marks is None and not any("," in str(cell) for cell in cells):
        return options[0]
    row = int(np.flatnonzero(np.abs(options[0] - options[1]) > 0)[0])
    raise DataError(
        f"{cells[row]!r} in column '{name}' could be {options[0][row]:.12g} or "
        f"{options[1][row]:.12g}. Set the option decimal of read_data to '.' or ','."
    )


def _without_unit(cell: str) -> str:
    """Drop a unit that stands before or after the digits."""
    unit = _UNIT.search(cell)
    if unit is None:
        return cell
    before, after = cell[: unit.start()], cell[unit.end() :]
    is_inside = re.search(r"\d", before) and re.search(r"\d", after)
    return cell if is_inside else before + after


def _plain_numbers(cells: list[Any], decimal: str) -> list[float] | None:
    """Read ungrouped numbers in one pass, which is several times faster than cell by cell."""
    with suppress(TypeError, ValueError):
        joined = "\0".join(cells)
        if re.fullmatch(rf"[-+0-9eE\0{decimal}]+", joined):
            return list(map(float, joined.replace(decimal, ".").split("\0")))
    return None

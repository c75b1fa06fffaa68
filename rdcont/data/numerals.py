"""Read numbers as people write them: grouped, with a currency, in brackets or as percentages."""

from __future__ import annotations

import re
from collections import Counter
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
#: A spreadsheet's error in any language, as #REF!, #DIV/0!, #¿NOMBRE? and #NV are. Also missing.
CELL_ERROR = re.compile(r"#[¡¿]?[A-ZÀ-ÝА-Я][A-ZÀ-ÝА-Я/.0_]+[!?]|#N/?[ADV]|Err:5\d\d")
#: Missing only among numbers, in lower case: as text, "None" or "-" may be a category.
MISSING_AMONG_NUMBERS = frozenset(
    {code.lower() for code in MISSING_CODES}
    | {f".{letter}" for letter in ascii_lowercase}
    | {"none", "-", "–", "—", "..", "...", "n.a.", "\\n"}
)
GROUPING = " '’\u00a0\u202f\u2009"
_TYPOGRAPHY = str.maketrans("−–—－．，％０１２３４５６７８９", "----.,%0123456789")
_SIGNS = "$€£¥₹₩₽₺₪₱₦%"
#: A currency's sign, with any letters of its country as in R$, or a percent sign.
_UNIT = re.compile(rf"\s*(?:[A-Z]{{1,2}}\$|[{_SIGNS}])\s*")
_SIMPLE_AMOUNT = re.compile(r"\(?[-+−–－]?(?:[$€£¥]\s*)?[^$€£¥()]*\d[.,]?(?:\s*[$€£¥])?[-−–－]?\)?")
_DIGITS = re.compile(r"\d+(?:[.,]\d+)*")
#: Cells that are enough to show that a column of labels holds no numbers.
_GLANCE = 20
#: More values than a question has answers, such as "1 day" to "7 days".
_MANY_VALUES = 20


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
        if cell.lower() in MISSING_AMONG_NUMBERS or CELL_ERROR.fullmatch(cell):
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


def written_numbers(
    distinct: list[Any], others: list[Any], marks: str | None, name: object
) -> tuple[Any, list[Any]] | None:
    """Read cells such as 25.5% and $ (1,234.00), if the first of `others` include any."""
    glance = [cell.strip() for cell in others[:_GLANCE] if isinstance(cell, str)]
    read = [number(cell, decimal) for cell in glance for decimal in ".,"]
    if not np.isfinite(np.array(read, dtype=np.float64)).any():
        return None
    cells = [cell.strip() if isinstance(cell, str) else cell for cell in distinct]
    found = readings(cells, ".,")
    if not found:
        tries = [[number(cell, decimal) for cell in cells] for decimal in ".,"]
        best = min(tries, key=lambda numbers: numbers.count(None))
        stray = [cell for cell, value in zip(cells, best, strict=True) if value is None]
        return np.array(best, dtype=np.float64), stray
    numbers = choose(found, marks, name, cells)
    if any("%" in str(cell) for cell in cells):
        # Beside 25%, a bare 0.3 could be 0.3% or 30%.
        bare = np.array(["%" not in str(cell) for cell in cells]) & (np.abs(numbers) > 0)
        return np.where(bare, np.nan, numbers), [cells[row] for row in np.flatnonzero(bare)]
    return numbers, []


def are_measurements(cells: list[Any]) -> bool:
    """Tell whether many cells are numbers with one unit, as "12 kg" is and "Area 12" is not."""
    shapes = Counter(_DIGITS.sub("0", str(cell)).lstrip("-+") for cell in cells)
    shape, count = max(shapes.items(), key=lambda pair: pair[1], default=("", 0))
    if count <= max(_MANY_VALUES, len(cells) / 2) or shape.count("0") != 1 or shape == "0":
        return False
    return shape.startswith("0") or any(re.search(r"\d[.,]\d", str(cell)) for cell in cells)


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

"""What a column's cells hold: numbers and dates, however they are stored or people write them."""

from __future__ import annotations

import datetime
import re
from collections import Counter
from contextlib import suppress
from functools import cache
from itertools import takewhile
from string import ascii_lowercase
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from rdcont.arrays import FloatArray
from rdcont.errors import DataError

#: The key of ``attrs`` under which a table carries its file's decimal marks.
DECIMAL_MARKS = "rdcont.decimal_marks"
#: Missing text. The dot is Stata's.
BLANKS = ("", ".")
#: Missing in any column of a file.
MISSING_CODES = ("", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>")
#: A spreadsheet's error in any language, as #REF!, #DIV/0!, #¿NOMBRE? and #NV are. Also missing.
CELL_ERROR = re.compile(r"#[¡¿]?[A-ZÀ-ÝА-Я][A-ZÀ-ÝА-Я/.0_]+[!?]|#N/?[ADV]|Err:5\d\d")
#: Missing among Python's numbers, in lower case.
_MISSING_WORDS = frozenset({*map(str.lower, MISSING_CODES), "none"})
#: Missing among numbers as people write them: as text, "None" or "-" may be a category.
MISSING_AMONG_NUMBERS = (
    _MISSING_WORDS
    | {f".{letter}" for letter in ascii_lowercase}
    | {"-", "–", "—", "..", "...", "n.a.", "\\n"}
)
_NUMBER_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
_DATE_OBJECTS = ("date", "datetime", "datetime64", "period")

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

#: Text that can only be a date: 2009-10-16, or Stata's 16oct2009, 2009m10 and 2009q4.
PLAIN_DATE = re.compile(r"\s*(?:\d{4}(?:-\d\d-\d\d|[mq]\d)|\d\d[a-z]{3}\d{4})", re.IGNORECASE)
_ISO_DATE = re.compile(r"\s*\d{4}-\d\d-\d\d")
_LOCAL_DATE = re.compile(r"\s*\d\d?[-/.]\d\d?[-/.]\d{2,4}\b")
_PIECE = re.compile(r"\d+|[^\W\d]+")
_DATE_LIKE = re.compile(r"(?:\d+ )?(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|\d+) \d.*")
_CENTURY = 100
#: Two-digit years must leave this many unused, or it is unclear where their century starts.
_GAP_YEARS = 10


def holds_numbers(values: pd.Series) -> bool:
    """Tell whether a column's entries are numbers already, whatever its dtype."""
    return values.dtype.kind in "fiub" or infer_dtype(values, skipna=True) in _NUMBER_OBJECTS


def is_date(values: pd.Series) -> bool:
    """Tell whether a column holds dates or times of any library."""
    if values.dtype.kind in "fiub":
        return False
    return values.dtype.kind == "M" or infer_dtype(values, skipna=True) in _DATE_OBJECTS


def is_single(values: pd.Series) -> bool:
    """Tell whether a column is stored in single precision, as Stata's floats are."""
    return bool(values.dtype.kind == "f" and getattr(values.dtype, "itemsize", 8) == 4)


def is_missing(values: pd.Series) -> pd.Series:
    """Mark the missing entries, among them the blanks that Stata stores for missing text."""
    return values.isna() | values.isin(BLANKS) if values.dtype.kind in "OU" else values.isna()


def as_years(values: pd.Series) -> pd.Series | None:
    """Return the years if the column holds only first days of a year, as Stata stores years."""
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.to_timestamp()
    if not (isinstance(values.dtype, np.dtype) and values.dtype.kind == "M"):
        return None
    dates = values.dropna().to_numpy()
    return values.dt.year.astype(np.float64) if (dates.astype("M8[Y]") == dates).all() else None


def factorize(values: pd.Series, sort: bool = False) -> tuple[Any, Any]:
    """Return each row's position among the distinct entries, or −1, and those entries."""
    try:
        return pd.factorize(values, sort=sort)
    except (TypeError, NotImplementedError):  # entries that cannot be hashed or ordered
        return pd.factorize(values.astype(object).map(str, na_action="ignore"), sort=sort)


def try_numbers(values: pd.Series) -> tuple[FloatArray, list[Any]]:
    """Return the column as doubles, and its distinct entries that are not numbers."""
    if values.dtype.kind == "m":
        values = values.astype("timedelta64[us]") / pd.Timedelta(days=1)
    if values.dtype.kind in "fiub":
        if isinstance(values.dtype, np.dtype):
            return np.asarray(values.values, dtype=np.float64), []
        return values.to_numpy(dtype=np.float64, na_value=np.nan), []
    codes, distinct = factorize(values)
    cells = [cell.strip() if isinstance(cell, str) else cell for cell in distinct.tolist()]
    numbers: list[Any] = list(map(_python_number, cells))
    # The first few of the other cells show whether there are any such as 25.5% or $ (1,234.00).
    glance = [cell for cell, found in zip(cells, numbers, strict=True) if found is None][:_GLANCE]
    if np.isfinite(np.array([number(c, mark) for c in glance for mark in ".,"], float)).any():
        numbers = _written_numbers(cells, values.attrs.get(DECIMAL_MARKS), values.name)
    others = [cell for cell, found in zip(cells, numbers, strict=True) if found is None]
    return np.array([*numbers, np.nan], dtype=np.float64)[codes], others


def _python_number(cell: Any) -> float | None:
    try:
        return None if isinstance(cell, str) and "_" in cell else float(cell)  # 1_2 is not twelve
    except (TypeError, ValueError, OverflowError):
        word = str(cell)
        return np.nan if word.lower() in _MISSING_WORDS or CELL_ERROR.fullmatch(word) else None


def _written_numbers(cells: list[Any], marks: str | None, name: object) -> list[float | None]:
    """Read the cells with one decimal mark. Those that it does not fit are None."""
    if not (found := readings(cells, ".,")):
        tries = [[number(cell, decimal) for cell in cells] for decimal in ".,"]
        return min(tries, key=lambda numbers: numbers.count(None))
    numbers = choose(found, marks, name, cells).tolist()
    if not any("%" in str(cell) for cell in cells):
        return numbers
    # Beside 25%, a bare 0.3 could be 0.3% or 30%.
    pairs = zip(cells, numbers, strict=True)
    return [None if "%" not in str(cell) and abs(value) > 0 else value for cell, value in pairs]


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
        parts = _UNIT.split(written, maxsplit=1)
        # A unit stands before all of the digits or after them.
        cell = written if all(map(_DIGITS.search, parts)) else "".join(parts)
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


def _plain_numbers(cells: list[Any], decimal: str) -> list[float] | None:
    """Read ungrouped numbers in one pass, which is several times faster than cell by cell."""
    with suppress(TypeError, ValueError):
        joined = "\0".join(cells)
        if re.fullmatch(rf"[-+0-9eE\0{decimal}]+", joined):
            return list(map(float, joined.replace(decimal, ".").split("\0")))
    return None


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


def are_measurements(cells: list[Any]) -> bool:
    """Tell whether many cells are numbers with one unit, as "12 kg" is and "Area 12" is not."""
    shapes = Counter(_DIGITS.sub("0", str(cell)).lstrip("-+") for cell in cells)
    shape, count = max(shapes.items(), key=lambda pair: pair[1], default=("", 0))
    if count <= max(_MANY_VALUES, len(cells) / 2) or shape.count("0") != 1 or shape == "0":
        return False
    return shape.startswith("0") or any(re.search(r"\d[.,]\d", str(cell)) for cell in cells)


def as_moment(value: Any, zone: Any = None) -> pd.Timestamp | None:
    """Return one date, or None if `value` is none or is ambiguous. It is in `zone` by default."""
    moment = pd.NaT
    with suppress(ValueError, OverflowError):
        if isinstance(value, pd.Period):
            moment = value.to_timestamp()
        elif isinstance(value, datetime.date | np.datetime64):
            moment = pd.Timestamp(value)
        elif isinstance(value, str) and not _LOCAL_DATE.match(value):
            moment = pd.Timestamp(_as_month(_plain(value)) or str(value))
    if moment is pd.NaT:
        return None
    if moment.tz is None:
        return moment.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
    return moment if zone is None else moment.tz_convert(zone)


def as_dates(values: pd.Series, name: object, cutoff: Any) -> pd.Series | None:
    """Return the column as dates, or None if it holds none. `cutoff` settles the century."""
    if values.dtype.kind in "fiub":
        return None
    if isinstance(values.dtype, pd.PeriodDtype):
        return values.dt.to_timestamp()
    if isinstance(values.dtype, pd.CategoricalDtype | pd.ArrowDtype):
        values = values.astype(object)
    if not is_date(values):
        values = values.mask(is_missing(values))
        first = next(iter(values.dropna()), None)
        if not isinstance(first, str):
            return None
        if not _ISO_DATE.match(first):
            return _written_dates(name, values, first, cutoff)
    try:
        dates = pd.to_datetime(values, format="ISO8601")
    except (ValueError, TypeError) as error:
        reason = str(error).splitlines()[0].split(". You might")[0]
        raise DataError(f"Cannot read '{name}' as dates: {reason}") from None
    if dates.dtype.kind != "M":
        raise DataError(f"'{name}' mixes time zones. Convert it to one.")
    return dates


def _written_dates(name: object, values: pd.Series, first: str, cutoff: Any) -> pd.Series | None:
    if not _DATE_LIKE.fullmatch(_as_month(_plain(first)) or _plain(first)):
        return None
    numbers, others = try_numbers(values)
    if not others or 2 * np.isfinite(numbers).sum() > values.count():
        return None
    codes, distinct = pd.factorize(values)
    cells = pd.Series([_as_month(cell) or cell for cell in map(_plain, map(str, distinct))])
    short = not cells.str.contains(r"\d{4}").all()
    dates = pd.to_datetime(cells, format="%d %b %y" if short else "mixed", errors="coerce")
    # Pandas would guess the order of a day and a month, and the month of a bare year.
    if dates.isna().any() or cells.str.fullmatch(r"\d\d? \d\d? \d.*|\d+").any():
        raise DataError(
            f"'{name}' holds dates as text, such as {first!r}, that have no one clear reading. "
            "Convert it with pandas.to_datetime, or read the file with date_format, such as "
            "'%d/%m/%Y', or '%b-%y' for Oct-09."
        )
    spans = (dates.dt.year + 1) % _CENTURY == dates.dt.month
    if spans.all() and re.fullmatch(r"\d{4}\W\d\d", first.strip()):
        raise DataError(
            f"In '{name}', {first!r} could be a month or a year that spans two. For years, write "
            f"I({name}.str[:4].astype(float)); for months, read the file with date_format='%Y-%m'."
        )
    if short:
        dates = _in_century(name, dates, cutoff)
    return dates.reindex(codes).set_axis(values.index)


def _plain(cell: str) -> str:
    """Write "16-October-09" as "16 oct 09"."""
    return " ".join(
        piece if piece.isdigit() else piece[:3] for piece in _PIECE.findall(cell.lower())
    )


def _as_month(text: str) -> str | None:
    """Write "2009 m 10", "2009 q 4" and "q 4 2009", which pandas does not read, as "2009 10"."""
    found = re.fullmatch(r"(\d{4}) ([mq]) (\d\d?)", re.sub(r"^(q \d) (\d{4})$", r"\2 \1", text))
    return found and f"{found[1]} {found[3] if found[2] == 'm' else 3 * int(found[3]) - 2}"


def _in_century(name: object, dates: pd.Series, cutoff: Any) -> pd.Series:
    """Give two-digit years the centuries that make them one run of years around the cutoff."""
    if (moment := as_moment(cutoff)) is None:
        return dates  # the cutoff is refused next
    anchor = moment.year
    ahead = (dates.dt.year - anchor) % _CENTURY
    used = np.unique([0, *ahead, _CENTURY])
    gaps = np.diff(used)
    if gaps.max() < _GAP_YEARS:
        raise DataError(
            f"The two-digit years in '{name}' span too long a time to tell their centuries. Write "
            "the years in full, or read the file with date_format, such as '%d-%b-%y'."
        )
    years = anchor + ahead - _CENTURY * (ahead > used[gaps.argmax()])
    return pd.to_datetime(
        pd.DataFrame({"year": years, "month": dates.dt.month, "day": dates.dt.day})
    )

"""Give each column of a file its type, and blank the codes that stand for a missing value."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from rdcont.arrays import BoolArray
from rdcont.data.cells import (
    CELL_ERROR,
    DECIMAL_MARKS,
    GROUPING,
    MISSING_CODES,
    PLAIN_DATE,
    any_formatted,
    as_moment,
    as_years,
    choose,
    holds_numbers,
    is_date,
    is_single,
    number,
    readings,
    try_numbers,
)
from rdcont.errors import OptionError
from rdcont.limits import EXACT_WHOLE
from rdcont.notes import caution

_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_BOOLEANS = {"true": True, "false": False}
_TIME = r"(?:[ T]\d\d?:\d\d.*)?"
_YEAR_FIRST = re.compile(rf"\d{{4}}([-/.])\d\d?\1\d\d?{_TIME}")
_YEAR_LAST = re.compile(r"\d\d?([-/.])\d\d?\1\d{4}")
#: Stata's 01feb2020, 1 February 2020 and Feb 1, 2020.
_MONTH_NAME = re.compile(r"(?:\d\d?[- ]?[A-Za-z]{3,9}|[A-Za-z]{3,9}\.? \d\d?,?)[- ]?\d{4}")


@dataclass
class ReadOptions:
    """What the user has said about a file. None is left to be detected."""

    encoding: str | None
    sep: str | None
    decimal: str | None
    thousands: str | None
    sheet: str | int | None
    skip_rows: int | None
    na_values: Any  # becomes a list of texts
    date_format: str | None
    timezone: str | None

    def __post_init__(self) -> None:
        skip = self.skip_rows
        if skip is not None and (not isinstance(skip, Integral) or skip < 0):
            raise OptionError(f"skip_rows must be a whole number from 0, not {skip!r}.")
        try:
            "a".encode("utf-8" if self.encoding is None else self.encoding)
        except (LookupError, TypeError, ValueError):
            raise OptionError(
                f"encoding={self.encoding!r} is unknown. Try 'utf-8' or 'cp1252'."
            ) from None
        try:
            pd.Timestamp(0, tz=self.timezone)
        except (LookupError, TypeError, ValueError, OSError):
            raise OptionError(
                f"timezone={self.timezone!r} is unknown. Try 'Europe/Berlin', 'America/New_York' "
                "or 'UTC'."
            ) from None
        self.sep = sep = _NAMED.get(str(self.sep), self.sep)
        if sep is not None and (not isinstance(sep, str) or len(sep) != 1 or sep in '"\n\r'):
            raise OptionError(f"sep must be one character, 'tab' or 'space', not {sep!r}.")
        if self.decimal not in (None, ".", ","):
            raise OptionError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        marks = [mark for mark in ".,_" + GROUPING if mark != self.decimal]
        if self.thousands not in (None, *marks):
            raise OptionError(
                "thousands must be a comma, a point, a space or an apostrophe, and differ from "
                f"decimal: got {self.thousands!r}."
            )
        if not isinstance(self.date_format, str | None):
            raise OptionError(
                f"date_format must be text such as '%d/%m/%Y', not {self.date_format!r}."
            )
        # Either of the point and the comma implies the other.
        self.decimal = self.decimal or {".": ",", ",": "."}.get(self.thousands or "")
        codes = () if self.na_values is None else self.na_values
        self.na_values = list(map(str, codes if pd.api.types.is_list_like(codes) else [codes]))


def mask_missing(frame: pd.DataFrame, codes: list[str]) -> pd.DataFrame:
    """Blank the user's own codes, in columns of text, of numbers and of dates."""
    for at in range(frame.shape[1]) if codes else ():
        values = frame.iloc[:, at]
        if (coded := _is_coded(values, codes)).any():
            frame.isetitem(at, values.mask(coded))
    return frame


def _is_coded(values: pd.Series, codes: list[str]) -> BoolArray:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return np.append(_is_coded(pd.Series(values.cat.categories), codes), False)[
            values.cat.codes
        ]
    numbers = pd.to_numeric(pd.Series(codes), errors="coerce").dropna().to_numpy(np.float64)
    if is_date(values):
        stamps = with_dates(values.to_frame()).iloc[:, 0].dt.tz_localize(None)
        moments = [as_moment(code) for code in codes if PLAIN_DATE.match(code)]
        listed = np.array([each.tz_localize(None).to_numpy() for each in moments if each], "M8[us]")
        times, years = stamps.to_numpy("M8[us]"), as_years(stamps)
        # A day stands for all of its times. Stata stores a year as its first day.
        coded = np.isin(times, listed) | np.isin(times.astype("M8[D]").astype("M8[us]"), listed)
        return coded if years is None else coded | np.isin(years, numbers)
    if not holds_numbers(values):
        return np.array(values.astype(object).isin([*codes, *numbers]))
    with np.errstate(over="ignore"):
        rounded = numbers.astype(np.float32).astype(np.float64)
    # Single precision stores -99.9 as -99.90000153, which survives a change to doubles. A
    # rounded whole number, though, is another that a column of doubles may really hold.
    rounded = rounded if is_single(values) else rounded[np.trunc(rounded) != rounded]
    return np.isin(try_numbers(values)[0], [*numbers, *rounded])


def with_dates(frame: pd.DataFrame) -> pd.DataFrame:
    """Store dates in microseconds. The nanoseconds of pandas 2 do not reach 9999-12-31."""
    for at, (_, values) in enumerate(frame.items()):
        if values.dtype == object and infer_dtype(values.dropna()) in ("date", "datetime"):
            frame.isetitem(at, values.where(values.notna(), None).to_numpy().astype("M8[us]"))
    return frame


def only_mark(cells: Sequence[Any]) -> str:
    """Return the decimal mark that alone fits all of these cells, or "" if there is no such."""
    found = readings(list(cells), ".,")
    return next(iter(found)) if len(found) == 1 else ""


def has_fractions(values: pd.Series) -> bool:
    return values.dtype.kind == "f" and bool((values > np.floor(values)).any())


def doubles_are_doubtful(frame: pd.DataFrame, decimal: str) -> bool:
    """Tell whether the columns that pandas read as doubles must be read again, as text.

    They may be too large to keep every digit. Or another column has the other decimal mark, so
    that theirs may group digits.
    """
    return any(
        values.max() >= EXACT_WHOLE
        if values.dtype.kind == "f"
        else values.dtype.kind in "OU" and only_mark(_distinct(values)[1]) not in ("", decimal)
        for _, values in frame.items()
    )


def interpret(
    frame: pd.DataFrame, options: ReadOptions, decimal: str, point_is_default: bool = True
) -> pd.DataFrame:
    """Give each column of text its type. Any doubles were read with the mark `decimal`.

    A column such as 1,234 fits both decimal marks. It follows the file's other columns.
    Percentages and accounting cells stay text, for the model to read with the file's mark.
    """
    frame = mask_missing(frame, options.na_values)
    columns = [values for _, values in frame.items()]
    texts = {at: _distinct(each) for at, each in enumerate(columns) if each.dtype.kind in "OU"}
    numbers = {
        at: readings(cells, options.decimal or ".,", options.thousands)
        for at, (_, cells) in texts.items()
    }
    marks = {next(iter(found)) for found in numbers.values() if len(found) == 1}
    if any(numbers.values()) and any(map(has_fractions, columns)):
        marks.add(decimal)
    known = options.decimal or "".join(sorted(marks)) or (None if point_is_default else ".,")

    for at, (codes, cells) in texts.items():
        name = frame.columns[at]
        words = [None if _is_blank(cell) else cell for cell in cells]
        if (dates := _dates(words, options.date_format)) is not None:
            typed = dates
        elif not numbers[at]:
            _warn_of_stray_text(name, cells)
            typed = _words(words)
        elif any_formatted(cells):
            typed = _words(words)
            frame.attrs.update({DECIMAL_MARKS: known} if known else {})
        else:
            typed = _exact(pd.Series(choose(numbers[at], known, name, cells)), cells)
        frame.isetitem(at, typed.reindex(codes).set_axis(frame.index))
    frame = mask_missing(frame, options.na_values)
    return frame.dropna(how="all", ignore_index=True) if texts or options.na_values else frame


def _exact(numbers: pd.Series, cells: list[Any]) -> pd.Series:
    """Store whole numbers as such, and long ones with every digit: doubles would merge them."""
    if (numbers % 1 == 0).all() and numbers.abs().max() < EXACT_WHOLE:
        return numbers.astype(np.int64)
    if not (numbers >= EXACT_WHOLE).any():
        return numbers
    digits = pd.Series([str(cell) for cell in cells]).where(numbers.notna())
    if not digits.dropna().str.isdecimal().all():
        return numbers
    if numbers.max() >= 2**63:
        return digits
    return pd.Series([None if pd.isna(each) else int(each) for each in digits], dtype="Int64")


def _is_blank(cell: Any) -> bool:
    return isinstance(cell, str) and (cell in MISSING_CODES or bool(CELL_ERROR.fullmatch(cell)))


def _distinct(values: pd.Series) -> tuple[Any, list[Any]]:
    codes, distinct = pd.factorize(values)
    return codes, [cell.strip() if isinstance(cell, str) else cell for cell in distinct.tolist()]


def _warn_of_stray_text(name: str, cells: list[Any]) -> None:
    """Point out a column that would be numeric but for the mixing of decimal marks."""
    if all(any(number(cell, mark) is not None for mark in ".,") for cell in cells):
        odd = [next((c for c in cells if number(c, m) is None), None) for m in ".,"]
        examples = " and ".join(repr(cell) for cell in odd if cell is not None)
        caution(
            f"Column '{name}' is left as text: {examples} cannot be read with the file's decimal "
            "mark. Mend the file, or set the option decimal."
        )


def _words(words: list[Any]) -> pd.Series:
    if all(word is None or str(word).lower() in _BOOLEANS for word in words):
        return pd.Series([_BOOLEANS.get(str(word).lower()) for word in words])
    return pd.Series(words)


def _dates(words: list[Any], date_format: str | None) -> pd.Series | None:
    """Return the cells as dates if they can be read in exactly one way."""
    first = next((word for word in words if word is not None), None)
    if not isinstance(first, str):
        return None
    formats = []
    if _YEAR_FIRST.fullmatch(first):
        formats = ["ISO8601"]
    elif all(word is None or _MONTH_NAME.fullmatch(str(word)) for word in words):
        formats = ["mixed"]
    elif match := _YEAR_LAST.fullmatch(first):
        formats = [match[1].join(order) for order in (("%d", "%m", "%Y"), ("%m", "%d", "%Y"))]
    for attempts in ([date_format] if date_format else [], formats):
        found = [dates for form in attempts if (dates := _try_dates(words, form)) is not None]
        if found and found[0].equals(found[-1]):
            return found[0]
    return None


def _try_dates(words: list[Any], date_format: str) -> pd.Series | None:
    try:
        return pd.to_datetime(pd.Series(words, dtype=object), format=date_format)
    except (ValueError, TypeError, OverflowError):
        return None

"""Read dates, however they are stored or written, and recognise those that pose as numbers."""

from __future__ import annotations

import datetime
import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from rdcont.arrays import FloatArray
from rdcont.data.convert import Column, as_code, is_date, is_missing, try_numbers
from rdcont.errors import DataError

#: Text that can only be a date: 2009-10-16, or Stata's 16oct2009, 2009m10 and 2009q4.
PLAIN_DATE = re.compile(r"\s*(?:\d{4}(?:-\d\d-\d\d|[mq]\d)|\d\d[a-z]{3}\d{4})", re.IGNORECASE)
_ISO_DATE = re.compile(r"\s*\d{4}-\d\d-\d\d")
_LOCAL_DATE = re.compile(r"\s*\d\d?[-/.]\d\d?[-/.]\d{2,4}\b")
_PIECE = re.compile(r"\d+|[^\W\d]+")
_DATE_LIKE = re.compile(r"(?:\d+ )?(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|\d+) \d.*")
_CENTURY = 100
#: Two-digit years must leave this many unused, or it is unclear where their century starts.
_GAP_YEARS = 10
_ADVICE = "Convert it with pandas.to_datetime, or read the file with date_format"

#: So many rows, spread over the sample, show its codes. More would only take longer.
_GLANCE = 2000
#: Fewer distinct numbers could spell dates by chance.
_MIN_CODES = 6
_YEAR, _MONTH = r"(?:1[89]|20)\d\d", r"(?:0[1-9]|1[0-2])"
#: Single precision rounds eight digits to an even number, and so to a day 00 or 32.
_DAY = r"(?:[0-2]\d|3[0-2])"
#: Periods written as numbers: their unit, their pattern with two decimals, and a formula that
#: counts them from the year 0.
_PERIOD_CODES = (
    ("quarter", rf"{_YEAR}[1-4]\.00", "4 * ({0} // 10) + {0} % 10"),
    ("quarter", rf"{_YEAR}0[1-4]\.00", "4 * ({0} // 100) + {0} % 100"),
    ("quarter", rf"{_YEAR}\.[1-4]0", "4 * ({0} // 1) + round({0} % 1 * 10)"),
    ("month", rf"{_YEAR}{_MONTH}\.00", "12 * ({0} // 100) + {0} % 100"),
    ("month", rf"{_YEAR}\.{_MONTH}", "12 * ({0} // 1) + round({0} % 1 * 100)"),
    ("week", rf"{_YEAR}(?:0[1-9]|[1-4]\d|5[0-3])\.00", "52.18 * ({0} // 100) + {0} % 100"),
)
#: Dates written as numbers: their format, and their pattern.
_DATE_CODES = {
    "%Y%m%d": rf"{_YEAR}{_MONTH}{_DAY}\.00",
    "%Y%m%d%H": rf"{_YEAR}{_MONTH}{_DAY}\d{{2}}\.00",
    "%Y%m%d%H%M": rf"{_YEAR}{_MONTH}{_DAY}\d{{4}}\.00",
    "%Y%m%d%H%M%S": rf"{_YEAR}{_MONTH}{_DAY}\d{{6}}\.00",
    "%d%m%Y": rf"[1-3]?\d{_MONTH}{_YEAR}\.00",
    "%m%d%Y": rf"1?\d{_DAY}{_YEAR}\.00",
}
#: The step from a period's last code to the next one's first, as from 12 to 101, by what the
#: last two digits count. It stays when the codes are centred, or have no century.
_CARRIES = {"months": (89,), "days": (70, 71, 72, 73), "weeks": (48, 49), "minutes": (41,)}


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


def as_dates(column: Column, cutoff: Any) -> pd.Series | None:
    """Return the column as dates, or None if it holds none. `cutoff` settles the century."""
    values = column.values
    if values.dtype.kind in "fiub":
        return None
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    if isinstance(values.dtype, pd.PeriodDtype):
        return values.dt.to_timestamp()
    if not is_date(values):
        values = values.mask(is_missing(values))
        first = next(iter(values.dropna()), None)
        if not isinstance(first, str):
            return None
        if not _ISO_DATE.match(first):
            return _written_dates(column.name, values, first, cutoff)
    if isinstance(values.dtype, pd.ArrowDtype):
        values = values.astype(object)
    try:
        dates = pd.to_datetime(values, format="ISO8601")
    except (ValueError, TypeError) as error:
        reason = str(error).splitlines()[0].split(". You might")[0]
        raise DataError(f"Cannot read '{column.name}' as dates: {reason}") from None
    if dates.dtype.kind != "M":
        raise DataError(f"'{column.name}' mixes time zones. Convert it to one.")
    return dates


def _written_dates(name: str, values: pd.Series, first: str, cutoff: Any) -> pd.Series | None:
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
            f"{_ADVICE}, such as '%d/%m/%Y', or '%b-%y' for Oct-09."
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


def _in_century(name: str, dates: pd.Series, cutoff: Any) -> pd.Series:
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


def check_not_calendar(name: str, distance: FloatArray, cutoffs: FloatArray) -> None:
    """Refuse dates kept as digits, in which 200012 and 200101 are a month apart and not 89.

    `cutoffs` holds each row's, or the only one.
    """
    first = float(distance[0] + cutoffs[0])
    if 0.001 < first % 1 < 0.999 and not 1800 < first < 2100:
        return  # one row rules out nearly every measurement
    rows = np.linspace(0, len(distance) - 1, min(_GLANCE, len(distance))).astype(np.intp)
    codes = np.unique(np.round(distance[rows] + cutoffs[rows if len(cutoffs) > 1 else 0], 3))
    steps = np.diff(codes)
    # Codes that are evenly spaced, such as the months of one year, measure time well enough.
    if len(codes) < _MIN_CODES or steps.max() < 2 * steps.min():
        return
    if advice := _conversion(as_code(name), codes, float(cutoffs[0])):
        gap = int(steps.argmax())
        raise DataError(
            f"'{name}' looks like dates written as digits: it goes from {codes[gap]:.14g} straight "
            f"to {codes[gap + 1]:.14g}, so its distances are not times. {advice} If the numbers "
            f"are meant as they are, write I({as_code(name)}) as the formula's running variable."
        )


def _conversion(name: str, codes: FloatArray, cutoff: float) -> str:
    """Say how to turn the sorted codes into times, or return "" if they need no turning."""

    def fits(pattern: str) -> bool:
        return all(re.fullmatch(pattern, f"{code:.2f}") for code in codes)

    def share(digits: int) -> bool:
        # Gaps among the months of one year, or the days of one month, only lack rows.
        return f"{codes[0]:.2f}"[:digits] == f"{codes[-1]:.2f}"[:digits]

    for unit, pattern, formula in _PERIOD_CODES:
        if fits(pattern):
            count = f"cutoff={eval(formula.format(cutoff)):.12g}" if cutoff else "the cutoff alike"
            advice = f"Write I({formula.format(name)}), with {count}, to count {unit}s."
            return "" if share(4) else advice
    for layout, pattern in _DATE_CODES.items():
        if fits(pattern):
            # A number drops the zero in front of a day or a month.
            digits = f"{name}.astype('Int64').astype('string').str.zfill(8)"
            day = pd.to_datetime(f"{cutoff:08.0f}", format=layout, errors="coerce")
            shown = "2001-01-31" if day is pd.NaT else str(day).removesuffix(" 00:00:00")
            advice = f"Write pd.to_datetime({digits}, format='{layout}'), with cutoff='{shown}'."
            return "" if layout == "%Y%m%d" and share(6) else advice
    # Centred codes run in steps of 1 and then skip to the next hundred. Their last two digits, as
    # points on a circle, leave that stretch unused.
    steps = np.diff(codes)
    if not (codes % 1).any() and 2 * np.count_nonzero(steps == 1) > len(steps):
        ends = np.flatnonzero(np.bincount((codes % 100).astype(np.intp)))
        unused = np.diff(ends, append=ends[0] + 100).max()
        for unit, carries in _CARRIES.items():
            if unused in carries and np.isin(steps, carries).any():
                return f"Count the {unit} from the cutoff, or convert it with pandas.to_datetime."
    return ""

"""Give each row its cutoff, and its distance from it: in the running variable's units, or days."""

from __future__ import annotations

import datetime
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from rdcont.arrays import FloatArray, IntArray
from rdcont.data.cells import (
    as_dates,
    as_moment,
    as_years,
    factorize,
    is_date,
    is_missing,
    is_single,
)
from rdcont.data.convert import Column, Variable, as_code, as_numbers
from rdcont.data.source import Source, is_vector
from rdcont.errors import DataError, OptionError, plural
from rdcont.limits import MAX_LISTED_CUTOFFS

_ONE_DAY = pd.Timedelta(days=1)
_LITERAL = re.compile(r"\s*(?:[-+]?[\d.]+(?:e[-+]?\d+)?|\d{4}-\d\d[-\d T:.+Z]*)\s*", re.IGNORECASE)
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d+)?")
_DECIMAL_COMMA = re.compile(r"-?\d+,\d+")
#: Twice the relative error of doubles, and of the single precision that Stata stores by default.
_DOUBLE, _SINGLE = (2 * float(np.finfo(kind).eps) for kind in (np.float64, np.float32))
#: A centred column does not show the size of the numbers that it came from. They are taken to be
#: at most this many times its largest value, as are marks from 95 to 99 around a cutoff of 97.
_HIDDEN_SIZE = 50
#: Every other row lies this many times farther from the cutoff. Two rows of a continuous variable
#: do so by chance in one sample of a million.
_ISOLATION = 1000
#: The least that anyone adds to a cutoff on purpose. Below it, a round miss is rounding error too.
_SMALLEST_NUDGE = 1e-12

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


@dataclass(frozen=True, eq=False)
class Placement:
    """Where each of the user's rows stands against its cutoff."""

    distance: Variable
    cutoffs: tuple[Any, ...]  # distinct and sorted
    codes: IntArray | None = None  # positions in `cutoffs`; None for a single cutoff
    column: Variable | None = None  # the column of cutoffs, for its name and its missing rows
    #: For a distance from a boundary, the two running variables and then any other that it needs.
    sources: tuple[Variable, ...] = ()
    #: It then gives a sample its distances, which depend on the rows that the sample has.
    locate: Any = None


def place(running: Column, cutoff: Any, source: Source, at_cutoff: str) -> Placement:
    """Read the option `cutoff`, and measure the running variable from it."""
    codes: Any = 0
    present = None
    if _is_column(cutoff, source):
        own = source.column(cutoff, "cutoff")
        codes, given = _own(own, running)
        present = Variable(own.name, np.where(codes < 0, np.nan, 0.0))
    else:
        given = _listed(cutoff, len(running.values))
    # Years that are stored as dates are numbers beside a number.
    in_years = isinstance(given[0], Real) and as_years(running.values) is not None
    dates = None if in_years else as_dates(running.values, running.name, given[0])
    try:
        read = [_point(each, running, dates) for each in given]
    except OptionError as error:
        if present:
            raise DataError(f"In the column '{present.name}', {error}") from None
        hint = source.nearest(cutoff) if isinstance(cutoff, str) else ""
        raise OptionError(f"{error}{hint}") from None
    points = tuple(sorted(set(read)))
    if present:
        codes = pd.Index(points).get_indexer(read)[codes]
    elif len(points) > 1:
        positions = _distance(running, dates, points, 0).values
        if dates is None:
            offsets = np.array(points) - points[0]
            _check_commas(cutoff, points, pd.Series(positions + points[0]))
        else:
            offsets = _days_since(pd.Series(points), points, 0)
        # A row halfway between two cutoffs goes to the side `at_cutoff`.
        halfway = (offsets[:-1] + offsets[1:]) / 2
        codes = np.searchsorted(halfway, positions, "right" if at_cutoff == "right" else "left")
    distance = _distance(running, dates, points, codes)
    if dates is None:
        distance = _restore_ties(distance, points, at_cutoff)
    return Placement(distance, points, None if isinstance(codes, int) else codes, present)


def _is_column(cutoff: Any, source: Source) -> bool:
    if isinstance(cutoff, str):
        # A wide table may have a column called "2010", which is still a number here.
        return not _LITERAL.fullmatch(cutoff) and source.get(cutoff) is not None
    return isinstance(cutoff, pd.Series) or (is_vector(cutoff) and hasattr(cutoff, "to_pandas"))


def _own(column: Column, running: Column) -> tuple[IntArray, list[Any]]:
    """Return each row's position among the distinct cutoffs of a column, and those cutoffs."""
    values = column.values.mask(is_missing(column.values))
    if not is_date(running.values) and (years := as_years(values)) is not None:
        values = years
    codes, distinct = factorize(values)
    if not len(distinct):
        raise DataError(f"The cutoff '{column.name}' is missing in every row.")
    # The shortest spelling of a single-precision 0.1 is the 0.1 that was meant.
    is_short = is_single(values)
    return codes, [float(str(np.float32(each))) if is_short else each for each in distinct]


def _listed(cutoff: Any, nobs: int) -> list[Any]:
    if isinstance(cutoff, str):
        parts = cutoff.split(",")
        return parts if all(map(_LITERAL.fullmatch, parts)) else [cutoff]
    if not (is_vector(cutoff) or isinstance(cutoff, set | frozenset)):
        return [cutoff]
    if len(cutoff) == 0:
        raise OptionError("cutoff is an empty list. Give at least one.")
    if len(cutoff) == nobs > 1:
        raise OptionError(
            f"cutoff has one value for each of the {plural(nobs, 'row')}, but a list or an array "
            "is a set of thresholds, of which each row takes the nearest. To give each row its "
            "own, pass a column's name or pandas.Series(values)."
        )
    if len(cutoff) > MAX_LISTED_CUTOFFS:
        raise OptionError(
            f"cutoff lists {len(cutoff):,} thresholds, and the limit is {MAX_LISTED_CUTOFFS:,}."
        )
    return list(cutoff)


def _check_commas(text: Any, points: tuple[float, ...], values: pd.Series) -> None:
    """Refuse "3,000" and "0,5" where one number suits the data as well as several do."""
    if not isinstance(text, str):
        return
    low, high = values.min(), values.max()
    number = text.replace(",", "" if _THOUSANDS.fullmatch(text) else ".")
    if (_THOUSANDS.fullmatch(text) and low <= float(number) <= high) or (
        _DECIMAL_COMMA.fullmatch(text) and not low < points[0] < points[-1] < high
    ):
        raise OptionError(
            f"cutoff={text!r} could be one number or several. Write {number} for one, or "
            f"{text.replace(',', ', ')!r} for several."
        )


def _point(cutoff: Any, running: Column, dates: pd.Series | None) -> Any:
    """Return a cutoff as a float or, if the running variable holds `dates`, as a Timestamp."""
    name = running.name
    if dates is not None:
        if (moment := as_moment(cutoff, dates.dt.tz)) is None:
            raise OptionError(
                f"cutoff must be a date such as '2020-01-31', as '{name}' holds dates: got "
                f"{cutoff!r}."
            )
        if moment.tz is not None and dates.dt.tz is None:
            raise OptionError(f"cutoff must have no time zone, as '{name}' has none.")
        return moment
    if isinstance(cutoff, datetime.timedelta | np.timedelta64) and running.values.dtype.kind == "m":
        cutoff = pd.Timedelta(cutoff) / _ONE_DAY
    with suppress(TypeError, ValueError, OverflowError):
        if not isinstance(cutoff, np.datetime64) and math.isfinite(point := float(cutoff)):
            return point
    raise OptionError(
        f"cutoff must be one finite number, as '{name}' is numeric, or a list or a column of "
        f"such: got {cutoff!r}."
    )


def _distance(
    running: Column, dates: pd.Series | None, points: Sequence[Any], codes: IntArray | int
) -> Variable:
    """Return the running variable less ``points[codes]``."""
    name = running.name
    if dates is not None:
        row = int(dates.notna().argmax())
        cell, date = running.values.iloc[row], str(dates.iloc[row])[:10]
        respelt = isinstance(cell, str) and date not in cell
        notes = (f"'{name}' is read as dates: {cell!r} is {date}.",) if respelt else ()
        return Variable(name, _days_since(dates, points, codes), notes=notes)
    variable, origin = as_numbers(running), np.array(points)[codes]
    with np.errstate(over="ignore"):
        distance = variable.values - origin
        if is_single(running.values):
            # 0.7 in single precision is below 0.7, and would change sides.
            distance[variable.values == origin.astype(np.float32)] = 0.0
    return Variable(name, distance, variable.undefined, notes=variable.notes)


def days_from(cutoff: pd.Timestamp, dates: pd.Series, name: str) -> FloatArray:
    """Return other dates as distances from the cutoff, measured as the running variable is."""
    return _days_since(dates, [_point(cutoff, Column(name, dates), dates)], 0)


def _days_since(dates: pd.Series, points: Sequence[Any], codes: IntArray | int) -> FloatArray:
    def days(stamps: pd.Series, origins: pd.DatetimeIndex) -> FloatArray:
        # Nanoseconds would overflow across three centuries.
        gaps = stamps.dt.as_unit("us") - origins.as_unit("us")[codes]
        return np.array(gaps / _ONE_DAY, dtype=np.float64)

    moments = pd.DatetimeIndex(points)
    elapsed = days(dates, moments)
    if moments.tz is None:
        return elapsed
    # On the local clock, days stay whole across summer time. Only in the hour that the clock
    # repeats could that move a row across the cutoff.
    local = days(dates.dt.tz_localize(None), moments.tz_localize(None))
    return local if np.array_equal(np.sign(local), np.sign(elapsed), equal_nan=True) else elapsed


def show_position(distance: float, cutoff: Any) -> str:
    """Write the point at `distance` from the cutoff in the user's own units."""
    if isinstance(cutoff, pd.Timestamp):
        moment = cutoff.tz_localize(None) + datetime.timedelta(days=distance)
        return str(moment.round("s")).removesuffix(" 00:00:00")
    return f"{cutoff + distance:.{7 if distance else 12}g}"


def _restore_ties(distance: Variable, cutoffs: Sequence[float], at_cutoff: str) -> Variable:
    """Set to zero the distances that are rounding error, if it put a row on the wrong side.

    A stored 1.3 less a typed 1.3 is such a distance.
    """
    size = np.abs(distance.values)
    scale = max(map(abs, cutoffs)) or _HIDDEN_SIZE * size.max(initial=0)
    if not math.isfinite(scale):
        scale = _HIDDEN_SIZE * size[np.isfinite(size)].max(initial=0)
    # One row may come as near as single precision by chance, but none as near as double.
    for rounding, fewest in ((_SINGLE, 2), (_DOUBLE, 1)):
        near = size <= rounding * scale
        misses = distance.values[near]
        if not (misses < 0 if at_cutoff == "right" else misses > 0).any():
            break
        error = np.abs(misses).max()
        isolated = np.count_nonzero(size < _ISOLATION * error) == len(misses)
        if len(misses) >= fewest and isolated and (size > error).any() and not _is_nudge(error):
            note = (
                f"Rows where '{distance.name}' misses the cutoff by rounding error alone (up to "
                f"{error:.1e}) count as at the cutoff."
            )
            values = np.where(near, 0.0, distance.values)
            return replace(distance, values=values, notes=(*distance.notes, note))
    return distance


def _is_nudge(error: float) -> bool:
    """Tell whether a miss was meant, as cutoff=70.000001 is meant to put the 70s on the left."""
    typed = float(f"{error:.0e}")
    return typed >= _SMALLEST_NUDGE and math.isclose(error, typed, rel_tol=1e-3)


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

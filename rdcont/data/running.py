"""Give each row its cutoff, and its distance from it: in the running variable's units, or days."""

from __future__ import annotations

import datetime
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from rdcont.arrays import FloatArray, IntArray
from rdcont.data.convert import (
    Column,
    Variable,
    as_numbers,
    as_years,
    is_date,
    is_missing,
    is_single,
)
from rdcont.data.dates import as_dates, as_moment
from rdcont.data.table import Namespace, is_vector
from rdcont.errors import DataError, OptionError
from rdcont.limits import MAX_LISTED_CUTOFFS
from rdcont.wording import plural

_DAY = pd.Timedelta(days=1)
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


def place(running: Column, cutoff: Any, namespace: Namespace, at_cutoff: str) -> Placement:
    """Read the option `cutoff`, and measure the running variable from it."""
    placement = _measure(running, cutoff, namespace, at_cutoff)
    if not isinstance(placement.cutoffs[0], float):  # dates are exact
        return placement
    distance = _restore_ties(placement.distance, placement.cutoffs, at_cutoff)
    return Placement(distance, placement.cutoffs, placement.codes, placement.column)


def _measure(running: Column, cutoff: Any, namespace: Namespace, at_cutoff: str) -> Placement:
    if _is_column(cutoff, namespace):
        return _own(running, namespace.column(cutoff, "cutoff"))
    given = _listed(cutoff, len(running.values))
    ruler = _Ruler.of(running, given[0])
    hint = namespace.nearest(cutoff) if isinstance(cutoff, str) else ""
    points = tuple(sorted({ruler.point(each, hint) for each in given}))
    if len(points) == 1:
        return Placement(ruler.distance(points), points)
    if isinstance(cutoff, str):
        _check_commas(cutoff, points, ruler)
    codes = _nearest(ruler, points, at_cutoff)
    return Placement(ruler.distance(points, codes), points, codes)


def _is_column(cutoff: Any, namespace: Namespace) -> bool:
    if isinstance(cutoff, str):
        # A wide table may have a column called "2010", which is still a number here.
        return not _LITERAL.fullmatch(cutoff) and namespace.table.get(cutoff) is not None
    return isinstance(cutoff, pd.Series) or (is_vector(cutoff) and hasattr(cutoff, "to_pandas"))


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


def _check_commas(text: str, points: tuple[Any, ...], ruler: _Ruler) -> None:
    """Refuse "3,000" and "0,5" where one number suits the data as well as several do."""
    if ruler.dates is not None:
        return
    values = pd.Series(ruler.distance((0.0,)).values)
    low, high = values.min(), values.max()
    if _THOUSANDS.fullmatch(text) and low <= float(text.replace(",", "")) <= high:
        number = text.replace(",", "")
    elif _DECIMAL_COMMA.fullmatch(text) and not low < points[0] < points[-1] < high:
        number = text.replace(",", "" if _THOUSANDS.fullmatch(text) else ".")
    else:
        return
    raise OptionError(
        f"cutoff={text!r} could be one number or several. Write {number} for one, or "
        f"{text.replace(',', ', ')!r} for several."
    )


def _nearest(ruler: _Ruler, points: tuple[Any, ...], at_cutoff: str) -> IntArray:
    """Find each row's nearest cutoff. A row halfway between two goes to the side `at_cutoff`."""
    offsets = ruler.offsets(points)
    halfway = (offsets[:-1] + offsets[1:]) / 2
    positions = ruler.distance(points[:1]).values
    return np.searchsorted(halfway, positions, "right" if at_cutoff == "right" else "left")


def _own(running: Column, column: Column) -> Placement:
    values = column.values.mask(is_missing(column.values))
    if not is_date(running.values) and (years := as_years(values)) is not None:
        values = years
    codes, distinct = pd.factorize(values)
    if not len(distinct):
        raise DataError(f"The cutoff '{column.name}' is missing in every row.")
    # The shortest spelling of a single-precision 0.1 is the 0.1 that was meant.
    given = [float(str(np.float32(each))) for each in distinct] if is_single(values) else distinct
    ruler = _Ruler.of(running, given[0])
    try:
        read = [ruler.point(each) for each in given]
    except OptionError as error:
        raise DataError(f"In the column '{column.name}', {error}") from None
    order, points = pd.factorize(pd.Series(read), sort=True)
    cutoffs, cutoff_codes = tuple(points.tolist()), order[codes]
    present = Variable(column.name, np.where(codes < 0, np.nan, 0.0))
    return Placement(ruler.distance(cutoffs, cutoff_codes), cutoffs, cutoff_codes, present)


@dataclass(frozen=True, eq=False)
class _Ruler:
    """The running variable, as numbers or as dates."""

    column: Column
    dates: pd.Series | None

    @classmethod
    def of(cls, column: Column, cutoff: Any) -> _Ruler:
        """Read the running variable in the way that suits it and one of its cutoffs."""
        if isinstance(cutoff, Real) and as_years(column.values) is not None:
            return cls(column, None)
        return cls(column, as_dates(column, cutoff))

    def point(self, cutoff: Any, hint: str = "") -> Any:
        """Return a cutoff as a float or a Timestamp. `hint` ends the error if it is neither."""
        if self.dates is not None:
            return _date_cutoff(cutoff, self.dates, self.column.name, hint)
        is_duration = isinstance(cutoff, datetime.timedelta | np.timedelta64)
        if is_duration and self.column.values.dtype.kind == "m":
            cutoff = pd.Timedelta(cutoff) / _DAY
        return _number_cutoff(cutoff, self.column.name, hint)

    def offsets(self, points: Sequence[Any]) -> FloatArray:
        """Return the distance of each cutoff from the first."""
        if self.dates is None:
            return np.array(points) - points[0]
        return _days_since(pd.Series(points), pd.DatetimeIndex(points[:1]), 0)

    def distance(self, points: Sequence[Any], codes: IntArray | int = 0) -> Variable:
        """Return the running variable less ``points[codes]``."""
        column = self.column
        if self.dates is not None:
            days = _days_since(self.dates, pd.DatetimeIndex(points), codes)
            return Variable(column.name, days, notes=self._reading())
        variable, origin = as_numbers(column), np.array(points)[codes]
        values = variable.values
        with np.errstate(over="ignore"):
            distance = values - origin
            if is_single(column.values):
                # 0.7 in single precision is below 0.7, and would change sides.
                distance[values == origin.astype(np.float32)] = 0.0
        return Variable(variable.name, distance, variable.undefined, notes=variable.notes)

    def _reading(self) -> tuple[str, ...]:
        """Show how a date was read, unless it was written as it is shown."""
        assert self.dates is not None
        place = int(self.dates.notna().argmax())
        cell, date = self.column.values.iloc[place], str(self.dates.iloc[place])[:10]
        if not isinstance(cell, str) or date in cell:
            return ()
        return (f"'{self.column.name}' is read as dates: {cell!r} is {date}.",)


def days_from(cutoff: pd.Timestamp, dates: pd.Series, name: str) -> FloatArray:
    """Return other dates as distances from the cutoff, measured as the running variable is."""
    ruler = _Ruler(Column(name, dates), dates)
    return ruler.distance([ruler.point(cutoff)]).values


def show_position(distance: float, cutoff: Any) -> str:
    """Write the point at `distance` from the cutoff in the user's own units."""
    if isinstance(cutoff, pd.Timestamp):
        moment = cutoff.tz_localize(None) + datetime.timedelta(days=distance)
        return str(moment.round("s")).removesuffix(" 00:00:00")
    return f"{cutoff + distance:.{7 if distance else 12}g}"


def _number_cutoff(cutoff: Any, name: str, hint: str) -> float:
    try:
        point = math.nan if isinstance(cutoff, np.datetime64) else float(cutoff)
    except (TypeError, ValueError, OverflowError):
        point = math.nan
    if not math.isfinite(point):
        raise OptionError(
            f"cutoff must be one finite number, as '{name}' is numeric, or a list or a column of "
            f"such: got {cutoff!r}.{hint}"
        )
    return point


def _date_cutoff(cutoff: Any, dates: pd.Series, name: str, hint: str) -> pd.Timestamp:
    moment = as_moment(cutoff, dates.dt.tz)
    if moment is None:
        raise OptionError(
            f"cutoff must be a date such as '2020-01-31', as '{name}' holds dates: got "
            f"{cutoff!r}.{hint}"
        )
    if moment.tz is not None and dates.dt.tz is None:
        raise OptionError(f"cutoff must have no time zone, as '{name}' has none.")
    return moment


def _days_since(dates: pd.Series, moments: pd.DatetimeIndex, codes: IntArray | int) -> FloatArray:
    def days(stamps: pd.Series, origins: pd.DatetimeIndex) -> FloatArray:
        # Nanoseconds would overflow across three centuries.
        gaps = stamps.dt.as_unit("us") - origins.as_unit("us")[codes]
        return np.array(gaps / _DAY, dtype=np.float64)

    elapsed = days(dates, moments)
    if moments.tz is None:
        return elapsed
    # On the local clock, days stay whole across summer time. Only in the hour that the clock
    # repeats could that move a row across the cutoff.
    local = days(dates.dt.tz_localize(None), moments.tz_localize(None))
    return local if np.array_equal(np.sign(local), np.sign(elapsed), equal_nan=True) else elapsed


def _restore_ties(distance: Variable, cutoffs: Sequence[float], at_cutoff: str) -> Variable:
    """Set to zero the distances that are rounding error, if it put a row on the wrong side.

    A stored 1.3 less a typed 1.3 is such a distance.
    """
    size = np.abs(distance.values)
    scale = max(map(abs, cutoffs)) or _HIDDEN_SIZE * size.max(initial=0, where=np.isfinite(size))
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

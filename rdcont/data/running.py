"""Measure the running variable from the cutoff: in its own units, or in days for dates."""

from __future__ import annotations

import datetime
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from rdcont.arrays import FloatArray, IntArray
from rdcont.data.convert import Column, Variable, as_numbers, as_years, is_single
from rdcont.data.dates import LOCAL_DATE, as_dates
from rdcont.errors import OptionError

_DAY = pd.Timedelta(days=1)
_QUARTER = re.compile(r"\d{4}-?[Qq][1-4]")


@dataclass(frozen=True, eq=False)
class Axis:
    """The running variable, as numbers or as dates."""

    column: Column
    dates: pd.Series | None

    @classmethod
    def of(cls, column: Column, cutoff: Any) -> Axis:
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
    axis = Axis(Column(name, dates), dates)
    return axis.distance([axis.point(cutoff)]).values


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
    moment = pd.NaT
    with suppress(ValueError, OverflowError):
        if isinstance(cutoff, pd.Period) or _QUARTER.fullmatch(str(cutoff)):
            moment = pd.Period(cutoff).to_timestamp()
        elif isinstance(cutoff, datetime.date | np.datetime64) or (
            isinstance(cutoff, str) and not LOCAL_DATE.match(cutoff)
        ):
            moment = pd.Timestamp(cutoff)
    if moment is pd.NaT:
        raise OptionError(
            f"cutoff must be a date such as '2020-01-31', as '{name}' holds dates: got "
            f"{cutoff!r}.{hint}"
        )
    zone = dates.dt.tz
    if moment.tz is None:
        return moment.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
    if zone is None:
        raise OptionError(f"cutoff must have no time zone, as '{name}' has none.")
    return moment.tz_convert(zone)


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

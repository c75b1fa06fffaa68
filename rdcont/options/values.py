"""Checks of single values, whose errors name the option."""

from __future__ import annotations

import datetime
import inspect
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import wraps
from numbers import Integral, Real
from operator import length_hint
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from rdcont.arrays import FloatArray, Pair
from rdcont.errors import OptionError, choice, suggestion
from rdcont.limits import MAX_QUANTILES
from rdcont.options.spellings import advice
from rdcont.terms import default_quantiles

Function = TypeVar("Function", bound=Callable[..., Any])
Named = TypeVar("Named")

QuantilesOption = float | Sequence[float] | FloatArray | None

MAX_SEED = 2**128
Duration = datetime.timedelta | np.timedelta64
_UNFIXED_UNITS = ("Y", "M", "generic")


def check_keywords(
    call: str, given: Iterable[str], known: Collection[str], why: Sequence[str] = ()
) -> None:
    for name in given:
        if name not in known:
            if hint := advice(call, name):
                raise OptionError(f"{call}() has no option {name!r}. {hint}")
            hint = suggestion(name, known) or f" It takes {', '.join(known)}."
            raise OptionError(" ".join([f"{call}() has no option {name!r}.{hint}", *why]))


def strict(function: Function) -> Function:
    """Make a misspelt keyword an error that suggests the nearest one."""
    known = [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]

    @wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        why = getattr(arguments[0], "_why", ()) if arguments else ()
        check_keywords(function.__qualname__, keywords, known, why)
        return function(*arguments, **keywords)

    return cast(Function, checked)


def optional(check: Callable[[str, Any], Named]) -> Callable[[str, Any], Named | None]:
    """Return a check that lets None through."""
    return lambda option, value: None if value is None else check(option, value)


def named(option: str, value: object, names: Mapping[str, Named]) -> Named:
    """Return what a name stands for, in any letter case."""
    spelt = {name.lower(): name for name in names}
    value = spelt.get(value.lower(), value) if isinstance(value, str) else value
    return names[choice(option, value, names)]


def flag(option: str, value: object) -> bool:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise OptionError(f"{option}={value!r} must be True or False.")


def number(option: str, value: object, *, zero: bool = False) -> float:
    """Return a finite number that is positive, or also zero if `zero`."""
    if isinstance(value, Real) and not isinstance(value, bool):
        result = float(value)
        if np.isfinite(result) and (result > 0 or (zero and result == 0)):
            return result
    wanted = "a positive number or zero" if zero else "a positive number"
    raise OptionError(f"{option}={value!r} must be {wanted}.")


def whole(option: str, value: object, least: int, most: int) -> int:
    if isinstance(value, Integral) and not isinstance(value, bool) and least <= int(value) <= most:
        return int(value)
    limit = f"{most:,}" if most < MAX_SEED else "2**128"
    raise OptionError(f"{option}={value!r} must be a whole number from {least:,} to {limit}.")


def pair(option: str, value: Any) -> Pair:
    """Return a (left, right) pair from one positive number or two."""
    if not isinstance(value, list | tuple | np.ndarray) or getattr(value, "ndim", 1) == 0:
        return (number(option, value),) * 2
    if len(value) != 2:
        raise OptionError(f"{option} must be one number or a (left, right) pair, not {len(value)}.")
    return number(option, value[0]), number(option, value[1])


def numbers(option: str, values: Any) -> FloatArray:
    """Return a few finite numbers, sorted and without repeats."""
    # Counted first, since a huge range would fill the memory as an array.
    if not isinstance(values, str) and (count := length_hint(values)) > MAX_QUANTILES:
        raise OptionError(f"{option} has {count:,} values, and the limit is {MAX_QUANTILES}.")
    try:
        array = np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim > 1 or not array.size or not np.isfinite(array).all():
        raise OptionError(f"{option}={values!r} must be a list of one or more finite numbers.")
    return np.unique(array)


def levels(option: str, values: QuantilesOption) -> FloatArray:
    """Return a grid of quantiles; the default one for None."""
    if values is None:
        return default_quantiles()
    # Rounding undoes the drift of np.arange, so that 0.30000000000000004 is found as 0.3.
    grid = np.unique(numbers(option, values).round(12))
    if grid[0] <= 0 or grid[-1] >= 1:
        found = grid[0] if grid[0] <= 0 else grid[-1]
        raise OptionError(
            f"{option} must lie strictly between 0 and 1, and {found:g} does not. "
            "The median is 0.5."
        )
    return grid


def in_days(option: str, value: Any, dated: bool) -> Any:
    """Turn each length of time in an option into days, and leave all else as it is."""
    is_array = isinstance(value, np.ndarray | pd.Index | pd.Series) and value.dtype.kind in "mO"
    if isinstance(value, list | tuple) or (is_array and value.ndim == 1):
        has_durations = any(isinstance(each, Duration) for each in value)
        return [in_days(option, each, dated) for each in value] if has_durations else value
    if not isinstance(value, Duration):
        return value
    if not dated:
        raise OptionError(
            f"{option}={value!r} is a length of time, but the running variable is not measured as "
            "a date. Give a number in its own units."
        )
    if isinstance(value, np.timedelta64) and np.datetime_data(value.dtype)[0] in _UNFIXED_UNITS:
        raise OptionError(f"{option}={value!r} has no fixed length. Give it in days.")
    return pd.Timedelta(value) / pd.Timedelta(days=1)

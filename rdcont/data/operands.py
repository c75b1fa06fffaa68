"""What a formula's functions and operators do with columns, whatever their types.

The rule is that a column gives the result that it would if its numbers were doubles as they were
typed, and its dates were dates.
"""

from __future__ import annotations

import builtins
import datetime
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_list_like

from rdcont.data.cells import (
    PLAIN_DATE,
    as_dates,
    as_moment,
    as_years,
    holds_numbers,
    is_date,
    is_single,
    try_numbers,
)
from rdcont.data.source import Source
from rdcont.errors import FormulaError, suggestion
from rdcont.limits import MAX_COVARIATE_COLUMNS, MAX_MATRIX_CELLS

_NUMPY_NAMES = (
    *("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "square", "abs", "sign"),
    *("floor", "ceil", "round", "clip", "minimum", "maximum", "where", "isnan"),
    *("sin", "cos", "tan", "tanh", "arcsinh"),
)
_SPLINES = ("bs", "cr", "cc")
_PATSY_TRANSFORMS = ("center", "standardize", "scale", *_SPLINES)
_PATSY_OTHERS = ("te", "Treatment", "Sum", "Poly", "Helmert", "Diff")
#: Functions to which a year that is stored as a date, as Stata's are, is a number.
_NUMERIC = frozenset({*_NUMPY_NAMES, *_PATSY_TRANSFORMS, "asinh"} - {"where"})
#: The significant digits that single precision keeps.
_SINGLE_DIGITS = 7


@dataclass(frozen=True)
class Categories:
    """Values marked by ``C()``."""

    values: Any


def _categories(values: Any, contrast: Any = None, levels: Any = None) -> Categories:
    # Covariates are only partialled out, so every full coding gives the same estimates.
    if isinstance(contrast, list | np.ndarray):
        raise FormulaError("C() takes no contrast matrix. Add its columns as covariates.")
    return Categories(values)


_OWN: dict[str, Any] = {
    **{name: getattr(np, name) for name in _NUMPY_NAMES},
    "asinh": np.arcsinh,
    "np": np,
    "pd": pd,
    "I": lambda values: values,
    "C": _categories,
}


def function(name: str, source: Source) -> Any:
    """Return the function called `name`, passing over variables that share the name."""
    own, standard = source.scope.get(name), builtin(name)
    # The functions of `math` take no arrays, and `from math import log` is common.
    if callable(own) and not (standard and getattr(own, "__module__", None) == "math"):
        return own
    if name == "Q":
        return source.value
    if standard is None:
        hint = suggestion("log" if name == "ln" else name, [*_OWN, *_PATSY_TRANSFORMS])
        raise FormulaError(f"The function '{name}' is not defined.{hint}")
    return standard


def builtin(name: str) -> Any:
    """Return the function or module that `name` means in every formula, or None."""
    if name in _OWN:
        return _OWN[name]
    if name in _PATSY_TRANSFORMS or name in _PATSY_OTHERS:
        import patsy.builtins

        function = getattr(patsy.builtins, name)
        function = _on_finite_rows(function) if name in _PATSY_TRANSFORMS else function
        return _within_limits(name, function) if name in (*_SPLINES, "te") else function
    return getattr(builtins, name, None)


def _within_limits(name: str, basis: Callable[..., Any]) -> Callable[..., Any]:
    """Refuse a basis that is too wide before it is built, which could take all the memory."""

    def apply(values: Any, *args: Any, **kwargs: Any) -> Any:
        if name == "te":
            width = math.prod(math.prod(np.shape(each)[1:]) for each in (values, *args))
        else:
            given = dict(zip(("df", "knots", "degree"), args, strict=False)) | kwargs
            sizes = given.get("df"), np.size(given.get("knots", ())), given.get("degree")
            width = max(int(size) for size in sizes if isinstance(size, int | float | np.number))
        limit = min(MAX_COVARIATE_COLUMNS, MAX_MATRIX_CELLS // max(len(values), 1))
        if width > limit:
            raise FormulaError(
                f"{name}() would make {width:,} columns or more, and the limit is {limit:,}."
            )
        return basis(values, *args, **kwargs)

    return apply


def _on_finite_rows(transform: Callable[..., Any]) -> Callable[..., Any]:
    """Keep one missing value from spoiling a mean or a knot, and so every row."""

    def apply(values: Any, *args: Any, **kwargs: Any) -> Any:
        numbers = np.asarray(values, dtype=np.float64)
        finite = np.isfinite(numbers)
        transformed = np.asarray(transform(numbers[finite], *args, **kwargs))
        result = np.full((len(numbers), *transformed.shape[1:]), np.nan)
        result[finite] = transformed
        return result

    return apply


def plain(values: pd.Series) -> pd.Series:
    """Store truths and numbers as NumPy does, in types that do not wrap around."""
    if isinstance(values.dtype, pd.CategoricalDtype) or not holds_numbers(values):
        return values
    if infer_dtype(values, skipna=True) == "boolean":
        return values.astype("boolean" if values.hasnans else bool)
    if values.dtype.kind in "iu" and not values.hasnans and float(values.max()) < 2**63:
        return values.astype(np.int64)
    kind = np.float32 if is_single(values) else np.float64
    return pd.Series(
        try_numbers(values)[0].astype(kind, copy=False), values.index, name=values.name, copy=False
    )


def call(function: Any, name: str, /, *arguments: Any, **options: Any) -> Any:
    """Call a function on columns as doubles, unless text among the arguments makes them labels."""
    if not any(isinstance(each, str) for each in (*arguments, *options.values())):
        arguments = tuple(
            each if _kind(each) == "b" else number(each, years=name in _NUMERIC)
            for each in arguments
        )
    return function(*arguments, **options)


def method(owner: Any, name: str, /, *arguments: Any, **options: Any) -> Any:
    """Call a method, or a function of a module. Text such as "25%" is a number to most methods."""
    if not isinstance(owner, pd.Series):
        return call(getattr(owner, name), name, *arguments, **options)
    labels = name == "map" or any(
        isinstance(each, str | dict | type) for each in (*arguments, *options.values())
    )
    if not labels and _kind(owner) in "fOU":
        owner = number(owner)
    return getattr(owner, name)(*arguments, **options)


def arithmetic(how: str, left: Any, right: Any) -> Any:
    """Compute in doubles: powers overflow integers, and the sum of two booleans is their "or"."""
    whole = how not in ("mul", "pow")
    pair = [
        number(one, whole, years=_is_numeric(other))
        for one, other in ((left, right), (right, left))
    ]
    is_text = any(isinstance(each, str) or _kind(each) in "OU" for each in pair)
    return getattr(operator, how)(*((left, right) if is_text else pair))


def logic(how: str, *conditions: Any) -> Any:
    """Join conditions row by row, with ``and_``, ``or_`` or ``xor``."""
    truths = (
        each.astype("boolean") if isinstance(each, pd.Series) else np.bool_(each)
        for each in conditions
    )
    return reduce(getattr(operator, how), truths)


def comparable(*sides: Any) -> tuple[Any, ...]:
    """Give one type to a column and to the values, lists or columns that it is compared with."""
    if not any(isinstance(side, pd.Series) for side in sides):
        return sides
    parts = [
        side
        if isinstance(side, pd.Series)
        else pd.Series(list(side) if is_list_like(side) else [side])
        for side in sides
    ]
    numeric = [_is_numeric(part) for part in parts if part.count()]
    given = [part for part, side in zip(parts, sides, strict=True) if part is not side]
    moment = next((cell for part in given for cell in part if _names_a_date(cell)), None)
    if any(numeric):
        parts = [_as_numbers(part) for part in parts]
        if any(map(is_single, parts)):  # only then is a stored 0.1 the 0.1 that was typed
            parts = [
                part.astype(np.float32) if part.dtype.kind in "fiu" else part for part in parts
            ]
    elif moment is not None or any(map(_holds_dates, parts)):
        parts = _as_dates(parts, sides, moment)
    else:
        return sides
    return tuple(
        part if isinstance(side, pd.Series) else part.array if is_list_like(side) else part.iloc[0]
        for part, side in zip(parts, sides, strict=True)
    )


def compare(how: str, left: Any, *others: Any, **options: Any) -> Any:
    """Compare as pandas compares doubles: a missing value is equal to nothing."""
    if how in ("isin", "notin"):
        if not isinstance(left, pd.Series):
            return (left in others[0]) == (how == "isin")
        found = left.isin(others[0] if is_list_like(others[0]) else others)
        return found if how == "isin" else ~found
    if how == "between" or options:
        result = getattr(left, how)(*others, **options)
    else:
        result = getattr(operator, how)(left, *others)
    return result.fillna(how == "ne").astype(bool) if getattr(result, "hasnans", False) else result


def _kind(value: Any) -> str:
    return value.dtype.kind if isinstance(value, pd.Series) else "-"


def _categories_of(values: pd.Series) -> Any:
    return values.dtype.categories if isinstance(values.dtype, pd.CategoricalDtype) else values


def _is_numeric(value: Any) -> bool:
    if isinstance(value, pd.Series):
        return holds_numbers(_categories_of(value))
    return np.asarray(value).dtype.kind in "fiub"


def _holds_dates(values: pd.Series) -> bool:
    return is_date(_categories_of(values))


def _names_a_date(cell: Any) -> bool:
    return isinstance(cell, datetime.date) or (
        isinstance(cell, str) and bool(PLAIN_DATE.match(cell))
    )


def number(value: Any, whole: bool = False, years: bool = False) -> Any:
    """Return a column as doubles, if it holds numbers. Integers stay so if `whole`."""
    if isinstance(value, np.float32):
        return float(str(value))
    if not isinstance(value, pd.Series) or _kind(value) == "m" or (whole and _kind(value) == "i"):
        return value
    if is_date(value):
        found = as_years(value) if years else None
        return value if found is None else found
    numbers, others = try_numbers(value)
    if is_single(value):  # take the decimals that were typed, where there are such
        scale = 10 ** (_SINGLE_DIGITS - np.ceil(np.log10(np.abs(numbers))))
        typed = np.round(numbers * scale) / scale
        numbers = np.where(typed.astype(np.float32) == numbers, typed, numbers)
    return value if others else pd.Series(numbers, value.index, name=value.name, copy=False)


def _as_numbers(values: pd.Series) -> pd.Series:
    """Read one side of a comparison with numbers, which dates and words would never equal."""
    if values.dtype.kind in "fiubm" or getattr(values.dtype, "ordered", False):
        return values
    numbers = number(values, years=True)
    if _holds_dates(numbers):
        raise TypeError("dates are compared with a number. Write a date such as '2020-01-31'")
    if infer_dtype(_categories_of(numbers), skipna=True) == "string":
        raise TypeError(f"numbers are compared with text such as {try_numbers(values)[1][0]!r}")
    return numbers


def _as_dates(parts: list[pd.Series], sides: tuple[Any, ...], moment: Any) -> list[pd.Series]:
    """Read every side as dates, in the first column's time zone, unless a column holds none."""
    columns = {
        place: as_dates(side, side.name, moment)
        for place, side in enumerate(sides)
        if isinstance(side, pd.Series)
    }
    if any(dates is None for dates in columns.values()):
        return parts
    zone = next(dates.dt.tz for dates in columns.values() if dates is not None)
    period = next(
        (side.dtype.freq for side in parts if isinstance(side.dtype, pd.PeriodDtype)), None
    )

    def read(cell: Any) -> Any:
        if (found := as_moment(cell, zone)) is None and not pd.isna(cell):
            raise TypeError(f"{cell!r} is not a clear date. Write one such as '2020-01-31'")
        return found.to_period(period).to_timestamp() if found and period else found

    dates = [
        pd.to_datetime(columns[place] if place in columns else pd.Series(list(map(read, part))))
        for place, part in enumerate(parts)
    ]
    if len({each.dt.tz is None for each in dates if each.count()}) > 1:
        raise TypeError("times with a time zone are compared with times that have none")
    return dates

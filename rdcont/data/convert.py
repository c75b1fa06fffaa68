"""Turn a column of any type into doubles, with NaN where it is missing."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from rdcont.arrays import BoolArray, FloatArray, IntArray
from rdcont.data import metadata
from rdcont.data.text import BLANKS, are_measurements, merge_spellings, written_numbers
from rdcont.errors import DataError
from rdcont.limits import EXACT_WHOLE

#: Text that stands for a missing value among numbers, in lower case. The dot is Stata's.
MISSING_WORDS = frozenset({"", ".", "na", "n/a", "nan", "null", "none", "<na>"})
_NUMBER_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
_DATE_OBJECTS = ("date", "datetime", "datetime64", "period")


@dataclass(frozen=True, eq=False)
class Column:
    """A term's raw values, in the order of the user's rows."""

    name: str
    values: pd.Series
    categorical: bool = False  # written inside C()
    undefined: BoolArray | None = None  # rows where a transform made NaN of present values


@dataclass(frozen=True, eq=False)
class Variable:
    """A term as doubles, with NaN where it is missing."""

    name: str
    values: FloatArray  # positions in `levels`, if there are levels; may be the user's own array
    undefined: BoolArray | None = None
    levels: tuple[str, ...] | None = None
    ordered: bool = False
    labels: dict[float, str] = field(default_factory=dict)  # a file's names for numeric codes
    notes: tuple[str, ...] = ()  # how it was read, where that is not plain


def is_date(values: pd.Series) -> bool:
    """Tell whether a column holds dates or times of any library."""
    if values.dtype.kind in "fiub":
        return False
    return values.dtype.kind == "M" or infer_dtype(values, skipna=True) in _DATE_OBJECTS


def is_single(values: pd.Series) -> bool:
    """Tell whether a column is stored in single precision, as Stata's floats are."""
    return bool(values.dtype.kind == "f" and getattr(values.dtype, "itemsize", 8) == 4)


def as_years(values: pd.Series) -> pd.Series | None:
    """Return the years if the column holds only first days of a year, as Stata stores years."""
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.to_timestamp()
    if not (isinstance(values.dtype, np.dtype) and values.dtype.kind == "M"):
        return None
    dates = values.dropna().to_numpy()
    return values.dt.year.astype(np.float64) if (dates.astype("M8[Y]") == dates).all() else None


def is_missing(values: pd.Series) -> pd.Series:
    """Mark the missing entries, among them the blanks that Stata stores for missing text."""
    return values.isna() | values.isin(BLANKS) if values.dtype.kind in "OU" else values.isna()


def try_numbers(values: pd.Series) -> tuple[FloatArray, list[Any]]:
    """Return the column as doubles, and its distinct entries that are not numbers."""
    dtype = values.dtype
    if dtype.kind in "fiub":
        if isinstance(dtype, np.dtype):
            return values.to_numpy().astype(np.float64, copy=False), []
        return values.to_numpy(dtype=np.float64, na_value=np.nan), []
    if dtype.kind == "m":
        days = values.astype("timedelta64[us]") / pd.Timedelta(days=1)
        return days.to_numpy(dtype=np.float64), []
    codes, distinct = _factorize(values)
    numbers = np.full(len(distinct) + 1, np.nan)  # the last entry serves the missing code, -1
    others = []
    for position, value in enumerate(distinct.tolist()):
        try:
            if isinstance(value, str) and "_" in value:  # Python would read "1_2" as twelve
                raise ValueError(value)
            numbers[position] = float(value)
        except (TypeError, ValueError, OverflowError):
            if not (isinstance(value, str) and value.strip().lower() in MISSING_WORDS):
                others.append(value)
    if others and (written := written_numbers(values, distinct.tolist(), others)) is not None:
        numbers[:-1], others = written
    return numbers[codes], others


def holds_numbers(values: pd.Series) -> bool:
    """Tell whether a column's entries are numbers already, whatever its dtype."""
    return values.dtype.kind in "fiub" or infer_dtype(values, skipna=True) in _NUMBER_OBJECTS


def as_numbers(column: Column) -> Variable:
    """Read a column that must be numeric."""
    variable, others = _read(column)
    if others:
        raise _not_numeric(column.name, others)
    return variable


def as_levels(column: Column) -> Variable:
    """Code a column by its sorted distinct values. Blank text is missing."""
    codes, distinct = _factorize(column.values, sort=True)
    levels = tuple(map(str if distinct.dtype.kind in "iu" else _label, distinct.tolist()))
    positions = np.arange(len(levels) + 1, dtype=np.float64)
    positions[-1] = np.nan  # serves the missing code, -1
    notes = () if holds_numbers(distinct) else merge_spellings(column.name, levels, positions)
    ordered = bool(getattr(column.values.dtype, "ordered", False))
    return Variable(column.name, positions[codes], column.undefined, levels, ordered, notes=notes)


def as_groups(column: Column) -> Variable:
    """Code the labels of clusters or fixed effects, unless floating point may have merged some."""
    values = column.values
    if values.dtype.kind not in "fiu":
        return as_levels(column)
    if values.dtype.kind == "f" and (values.abs() >= EXACT_WHOLE).any():
        raise DataError(
            f"The labels in '{column.name}' are numbers too long for floating point, so "
            "different ones may have become equal. Load that column as text."
        )
    # Groups are never named, and writing out many numbers takes longer than coding them.
    codes = pd.factorize(values, sort=True)[0]
    return Variable(column.name, np.where(codes < 0, np.nan, codes), column.undefined)


def as_subgroups(column: Column, rows: IntArray) -> tuple[IntArray, list[Any], tuple[str, ...]]:
    """Return the group of each of `rows` or −1, the groups' sorted labels, and notes on spellings.

    The groups are a factor's levels. Each keeps a raw label: the shortest of its spellings.
    """
    values = column.values.take(rows)
    codes, distinct = _factorize(values.mask(is_missing(values)), sort=True)
    levels = as_levels(Column(column.name, pd.Series(distinct)))
    by_length = np.argsort([len(str(label)) for label in distinct], kind="stable")
    shortest = pd.Series(levels.values).take(by_length).dropna().drop_duplicates().sort_index()
    groups = pd.Index(shortest).get_indexer(levels.values)
    return np.append(groups, -1)[codes], list(distinct.take(shortest.index)), levels.notes


def as_numbers_or_levels(column: Column) -> Variable:
    """Read numbers as numbers and text as levels, and refuse numbers with stray text."""
    variable, others = _read(column)
    if not others:
        labels = metadata.value_labels(column.name, column.values)
        return replace(variable, labels=labels) if labels else variable
    numeric_rows = np.count_nonzero(~np.isnan(variable.values))
    if 2 * numeric_rows > column.values.count() or are_measurements(others):
        raise _not_numeric(column.name, others, " If it holds categories, put it inside C().")
    return as_levels(column)


def as_covariate(column: Column) -> Variable:
    """Read a covariate, which has levels if it is text, categorical or inside ``C()``."""
    dtype = column.values.dtype
    # R makes a factor of any text, percentages included.
    is_factor = isinstance(dtype, pd.CategoricalDtype) and not are_measurements(
        list(dtype.categories)
    )
    if column.categorical or is_factor:
        return as_levels(column)
    return as_numbers_or_levels(column)


def _read(column: Column) -> tuple[Variable, list[Any]]:
    """Return the column's numbers, and its distinct entries that are none."""
    name, values = column.name, column.values
    if is_date(values):
        years = as_years(values)
        if years is None or years.nunique() < 2:
            raise DataError(
                f"'{name}' holds dates, which only the running variable may. Turn it into a "
                f"number, such as I({name}.dt.year)."
            )
        return Variable(name, years.to_numpy(), notes=(f"'{name}' is read as years.",)), []
    numbers, others = try_numbers(values.rename(name) if values.dtype.kind in "OU" else values)
    notes = []
    if values.dtype.kind in "OU" and not others and (numbers != 0).any():
        place = int(np.argmax(np.abs(numbers) > 0))
        cell = values.iloc[place]
        if isinstance(cell, str) and not re.fullmatch(r"[-+\d.eE\s]*", cell):
            notes.append(f"'{name}' is read as numbers: {cell.strip()!r} is {numbers[place]:.12g}.")
    return Variable(name, numbers, column.undefined, notes=tuple(notes)), others


def _factorize(values: pd.Series, sort: bool = False) -> tuple[Any, Any]:
    try:
        return pd.factorize(values, sort=sort)
    except (TypeError, NotImplementedError):  # entries that cannot be hashed or ordered
        return pd.factorize(values.astype(object).map(str, na_action="ignore"), sort=sort)


def _label(value: object) -> str:
    # A column of codes turns to floats as soon as one is missing; its labels should not change.
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def _not_numeric(name: str, others: list[Any], advice: str = "") -> DataError:
    examples = ", ".join(repr(value)[:40] for value in others[:3])
    return DataError(
        f"'{name}' must be numeric, but it holds {examples}. Correct such entries or set them to "
        f"missing.{advice}"
    )

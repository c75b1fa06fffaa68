"""Turn a column of any type into doubles, with NaN where it is missing."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from rdcont.arrays import BoolArray, FloatArray, IntArray
from rdcont.data.numerals import CELL_ERROR, are_measurements, written_numbers
from rdcont.errors import DataError
from rdcont.limits import EXACT_WHOLE
from rdcont.wording import quoted

#: Missing text. The dot is Stata's.
BLANKS = ("", ".")
#: Text that stands for a missing value among numbers, in lower case. The dot is Stata's.
MISSING_WORDS = frozenset({"", ".", "na", "n/a", "nan", "null", "none", "<na>"})
_NUMBER_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
_DATE_OBJECTS = ("date", "datetime", "datetime64", "period")
#: Keys of ``attrs``, in which a table carries what its file says beyond the cells. Pandas copies
#: them at every step and writes them to Parquet as JSON, so each value is one string.
DECIMAL_MARKS, _LABELS = "rdcont.decimal_marks", "rdcont.labels"
#: Room for yes, no, and a survey's reasons for having no answer.
_MAX_LABELS = 12
#: Codes remembered from the top of a column. So many do not fit a recoding by chance.
_FIRST_ROWS = 40
#: Stata's numlabel and many surveys repeat the code, as in "1. Yes" and "[1] Yes".
_REPEATED_CODE = re.compile(r"^\W*\d+[\])]?[.:=\s-]+(?=[^\W\d])")


@dataclass(frozen=True, eq=False)
class Column:
    """A term's raw values, in the order of the user's rows."""

    name: str
    values: pd.Series
    categorical: bool = False  # written inside C()
    undefined: BoolArray | None = None  # rows where a transform made NaN of present values
    as_is: bool = False  # written inside an I() that does nothing else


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
            word = str(value).strip()
            if word.lower() not in MISSING_WORDS and not CELL_ERROR.fullmatch(word):
                others.append(value)
    marks = values.attrs.get(DECIMAL_MARKS)
    if others and (written := written_numbers(distinct.tolist(), others, marks, values.name)):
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
    notes = () if holds_numbers(distinct) else _merge_spellings(column.name, levels, positions)
    ordered = bool(getattr(column.values.dtype, "ordered", False))
    return Variable(column.name, positions[codes], column.undefined, levels, ordered, notes=notes)


def as_groups(column: Column) -> Variable:
    """Code the labels of clusters or fixed effects, unless floating point may have merged some."""
    values = column.values
    if values.dtype.kind not in "fiu":
        return as_levels(column)
    if values.dtype.kind == "f" and (np.abs(try_numbers(values)[0]) >= EXACT_WHOLE).any():
        raise DataError(
            f"The labels in '{column.name}' are numbers too long for floating point, so "
            "different ones may have become equal. Load that column as text."
        )
    # Groups are never named, and writing out many numbers takes longer than coding them.
    codes = pd.factorize(values.values, sort=True)[0]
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
        labels = value_labels(column.name, column.values)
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


def as_code(name: str) -> str:
    """Write a column's name, or a term, as it must be typed in a formula."""
    return name if name.isidentifier() or re.fullmatch(r"[\w.]+\(.*\)", name) else f"`{name}`"


def _label(value: object) -> str:
    # A column of codes turns to floats as soon as one is missing; its labels should not change.
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def _not_numeric(name: str, others: list[Any], advice: str = "") -> DataError:
    examples = ", ".join(repr(value)[:40] for value in others[:3])
    return DataError(
        f"'{name}' must be numeric, but it holds {examples}. Correct such entries or set them to "
        f"missing.{advice}"
    )


def _merge_spellings(name: str, levels: tuple[str, ...], positions: FloatArray) -> tuple[str, ...]:
    """Give one position to labels that look the same, and none to blanks. Note near misses."""
    same: dict[str, int] = {}
    similar: dict[str, str] = {}
    merged, kept_apart = [], []
    for position, level in enumerate(levels):
        look = " ".join(normalize("NFKC", level).split())
        positions[position] = same.setdefault(look, position)
        if look in BLANKS or CELL_ERROR.fullmatch(look):
            positions[position] = np.nan
        elif positions[position] != position:
            merged.append(look)
        elif (twin := similar.setdefault(look.casefold().rstrip("."), level)) != level:
            kept_apart += [twin, level]
    notes = []
    if merged:
        notes.append(
            f"In '{name}', spellings of {quoted(dict.fromkeys(merged))} that differ only in spaces "
            "or in their encoding count as one."
        )
    if kept_apart:
        notes.append(
            f"In '{name}', {quoted(dict.fromkeys(kept_apart))} count as different labels, though "
            "they differ only in case or a full stop."
        )
    return tuple(notes)


class _Labels(str):
    """Three lines of JSON, by column: the labels of its codes, its first codes, and its own label.

    A string costs nothing to copy. Pandas stacks tables with their ``attrs`` only if those are
    equal, so equality looks at the first line alone.
    """

    def __eq__(self, other: object) -> bool:
        return isinstance(other, str) and self.partition("\n")[0] == other.partition("\n")[0]

    def __hash__(self) -> int:
        return hash(self.partition("\n")[0])

    def __deepcopy__(self, memo: Any) -> _Labels:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)  # so that a pickled table loads without this package


def set_labels(
    frame: pd.DataFrame, codes: Mapping[str, Mapping[Any, str]], variables: Mapping[str, str | None]
) -> None:
    """Record the labels of the variables, and of the codes in those that could be binary."""
    kept = {}
    for name, pairs in codes.items():
        values = frame[name]
        if values.ndim > 1 or values.dtype.kind not in "fiu":
            continue
        # A long set, which many questions share, counts only for the codes that this one uses.
        used = set(values.dropna().unique()) if len(pairs) > _MAX_LABELS else pairs
        found = [(float(code), str(label)) for code, label in pairs.items() if code in used]
        if 0 < len(found) <= _MAX_LABELS:
            kept[name] = found
    described = {
        name: label.strip() for name, label in variables.items() if label and label.strip()
    }
    if kept or described:
        top = frame.head(_FIRST_ROWS)
        first = {name: try_numbers(top[name])[0].tolist() for name in kept}
        frame.attrs[_LABELS] = _Labels("\n".join(map(json.dumps, (kept, first, described))))


def variable_labels(frame: pd.DataFrame) -> dict[str, str]:
    """Return what the table's file calls each column, such as "Log of assets" for "lassets"."""
    return _stored(frame, 2)


def value_labels(name: str, values: pd.Series) -> dict[float, str]:
    """Return the labels of the codes in the column `name`, unless it has since been recoded."""
    labels = _stored(values, 0).get(name)
    if labels is None or values.dtype.kind not in "fiu":
        return {}
    if _is_recoded(np.array(_stored(values, 1)[name]), values):
        return {}
    return {code: _REPEATED_CODE.sub("", label) for code, label in labels}


def _stored(holder: pd.DataFrame | pd.Series, line: int) -> dict[str, Any]:
    text = holder.attrs.get(_LABELS)
    return json.loads(text.split("\n")[line]) if text else {}


def _is_recoded(then: FloatArray, values: pd.Series) -> bool:
    """Tell whether a script has given the codes new numbers, as ``3 - t`` or ``t - 1`` does."""
    if values.index.dtype.kind not in "iu":
        return False
    top = values[(values.index >= 0) & (values.index < len(then))]
    pairs = (
        pd.DataFrame({"old": then[top.index], "new": try_numbers(top)[0]})
        .dropna()
        .drop_duplicates()
    )
    # Rows that were merely dropped or sorted pair an old code with several new ones.
    is_rule = pairs.old.is_unique and pairs.new.nunique() > 1
    return is_rule and set(pairs.new) != set(pairs.new[pairs.old == pairs.new])

"""Turn a column into a variable: numbers, levels, groups, or the 0 and 1 that its labels mean."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np
import pandas as pd

from rdcont.arrays import BoolArray, FloatArray, IntArray
from rdcont.data.cells import (
    BLANKS,
    CELL_ERROR,
    are_measurements,
    as_years,
    factorize,
    holds_numbers,
    is_date,
    is_missing,
    try_numbers,
)
from rdcont.errors import DataError, quoted
from rdcont.limits import EXACT_WHOLE

#: The key of ``attrs`` under which a table carries its file's labels. Pandas copies them at every
#: step and writes them to Parquet as JSON, so they are one string.
_LABELS = "rdcont.labels"
#: Room for yes, no, and a survey's reasons for having no answer.
_MAX_LABELS = 12
#: Codes remembered from the top of a column. So many do not fit a recoding by chance.
_FIRST_ROWS = 40
#: Stata's numlabel and many surveys repeat the code, as in "1. Yes" and "[1] Yes".
_REPEATED_CODE = re.compile(r"^\W*\d+[\])]?[.:=\s-]+(?=[^\W\d])")
_YES = (
    *("yes", "y", "true", "t", "1", "on", "treated", "treatment", "treat"),
    *("oui", "ja", "si", "sí", "sim"),
)
_NO = (
    *("no", "n", "false", "f", "0", "off", "control", "untreated", "placebo", "none"),
    *("non", "nein", "não"),
)
_WORDS = dict.fromkeys(_YES, True) | dict.fromkeys(_NO, False)
_NEGATION = re.compile(r"(?:not|non|no|un|in)[ _-]?(.+)")
#: What follows the word that decides, as in "Yes, enrolled" and "Control group".
_ELABORATION = re.compile(r"(?<=\w\w)(?:,.*| group| arm)$")
#: Rows that are enough to show that nearly any continuous variable has a third value.
_GLANCE = 64
#: How surveys number their answers. Yes is as often the lower as the higher.
_ANSWER_CODES = frozenset(range(1, 10))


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


class Coded(NamedTuple):
    """An outcome or a treatment, as it is fitted."""

    values: FloatArray
    binary: bool
    notes: list[str]  # on which value counts as 1
    cautions: list[str]  # where that is in doubt


def as_numbers(column: Column, or_levels: bool = False) -> Variable:
    """Read numbers or, with `or_levels`, text too. Numbers with stray text are refused."""
    name, values = column.name, column.values
    if values.dtype.kind in "fiub":
        labels = value_labels(name, values) if or_levels and values.dtype.kind != "b" else {}
        return Variable(name, try_numbers(values)[0], column.undefined, labels=labels)
    if is_date(values):
        years = as_years(values)
        if years is None or years.nunique() < 2:
            raise DataError(
                f"'{name}' holds dates, which only the running variable may. Turn it into a "
                f"number, such as I({name}.dt.year)."
            )
        return Variable(name, years.to_numpy(), notes=(f"'{name}' is read as years.",))
    numbers, others = try_numbers(values.rename(name))
    if others:
        mostly_numbers = 2 * np.count_nonzero(~np.isnan(numbers)) > values.count()
        if or_levels and not (mostly_numbers or are_measurements(others)):
            return as_levels(column)
        raise DataError(
            f"'{name}' must be numeric, but it holds "
            f"{', '.join(repr(value)[:40] for value in others[:3])}. Correct such entries or set "
            f"them to missing.{' If it holds categories, put it inside C().' if or_levels else ''}"
        )
    notes = tuple(
        f"'{name}' is read as numbers: {cell.strip()!r} is {numbers[row]:.12g}."
        for row in np.flatnonzero(np.abs(numbers) > 0)[:1]
        if isinstance(cell := values.iloc[row], str) and not re.fullmatch(r"[-+\d.eE\s]*", cell)
    )
    return Variable(name, numbers, column.undefined, notes=notes)


def as_numbers_or_levels(column: Column) -> Variable:
    """Read numbers as numbers, with their labels, and text as levels."""
    return as_numbers(column, or_levels=True)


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


def as_levels(column: Column) -> Variable:
    """Code a column by its sorted distinct values. Blank text is missing."""
    codes, distinct = factorize(column.values, sort=True)
    levels = tuple(map(str if distinct.dtype.kind in "iu" else _label, distinct.tolist()))
    positions = np.arange(len(levels) + 1, dtype=np.float64)
    positions[-1] = np.nan  # serves the missing code, -1
    notes = () if holds_numbers(distinct) else _merge_spellings(column.name, levels, positions)
    ordered = bool(getattr(column.values.dtype, "ordered", False))
    return Variable(column.name, positions[codes], column.undefined, levels, ordered, notes=notes)


def _label(value: object) -> str:
    # A column of codes turns to floats as soon as one is missing; its labels should not change.
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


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
    codes, distinct = factorize(values.mask(is_missing(values)), sort=True)
    levels = as_levels(Column(column.name, pd.Series(distinct)))
    by_length = np.argsort([len(str(label)) for label in distinct], kind="stable")
    shortest = pd.Series(levels.values).take(by_length).dropna().drop_duplicates().sort_index()
    groups = pd.Index(shortest).get_indexer(levels.values)
    return np.append(groups, -1)[codes], list(distinct.take(shortest.index)), levels.notes


def as_code(name: str) -> str:
    """Write a column's name, or a term, as it must be typed in a formula."""
    return name if name.isidentifier() or re.fullmatch(r"[\w.]+\(.*\)", name) else f"`{name}`"


def two_values(values: FloatArray) -> tuple[float, float] | None:
    """Return the lower and the higher value if there are exactly two."""
    if len(set(values[:_GLANCE].tolist())) > 2:
        return None
    low, high = float(values.min()), float(values.max())
    at_ends = np.count_nonzero(values == low) + np.count_nonzero(values == high)
    return (low, high) if low < high and at_ends == len(values) else None


def positive_levels(levels: Sequence[str], ordered: bool) -> list[bool] | None:
    """Mark the levels that mean yes, or return None if the words do not say."""
    words = [_ELABORATION.sub("", level.strip().lower()) for level in levels]
    if all(word in _WORDS for word in words):
        return [_WORDS[word] for word in words]
    if len(words) != 2:
        return None
    for position, word in enumerate(words):
        negated = _NEGATION.fullmatch(word)
        if negated and negated[1] == words[1 - position]:
            return [position == 1, position == 0]
        # A lone letter says too little: "f" beside "m" is not "false".
        if len(word) > 1 and word in _WORDS:
            return [_WORDS[word] == (position == other) for other in range(2)]
    return [False, True] if ordered else None


def code_binary(variable: Variable, values: FloatArray, role: str) -> Coded:
    """Return a "treatment" or an "outcome", as 0 and 1 if it is text or has two values.

    The words or the labels decide which is 1, and otherwise the higher is. An outcome that is
    already in that order keeps its numbers.
    """
    name, levels, cautions = variable.name, variable.levels, []
    if levels is None:
        if (pair := two_values(values)) is None:
            return Coded(values, False, [], [])
        codes: list[Any] = list(pair)
        words = [variable.labels.get(code, "") for code in codes]
        shown = [f"{c:.7g} ({w!r})" if w else f"{c:.7g}" for c, w in zip(codes, words, strict=True)]
    else:
        codes = np.flatnonzero(np.bincount(values.astype(np.intp))).tolist()
        words = [levels[int(code)] for code in codes]
        shown = list(map(repr, words))
    if len(codes) == 1:
        raise DataError(f"The {role} '{name}' is constant: it is {shown[0]} in every row used.")
    positive = positive_levels(words, variable.ordered) if all(words) else None
    if positive is None or len(set(positive)) == 1:
        if levels is not None:
            raise DataError(
                f"The {role} '{name}' is text with {len(words)} values ({quoted(words, 4)}). Give "
                "it as numbers, or say which value counts as 1, as in "
                f"I({as_code(name)} == {shown[-1]})."
            )
        positive = [False, True]
        if _ANSWER_CODES.issuperset(codes):
            low, high = (f"I({as_code(name)} == {code:g})" for code in codes)
            cautions.append(
                f"The {role} '{name}' is coded {' and '.join(shown)}, and no label says which is "
                f"yes, so the higher is taken. If it is {codes[0]:g}, the effect has the wrong "
                f"sign. Write {low} or {high}. A file's labels are lost when tables are merged or "
                "reshaped."
            )
    if levels is None and positive[1] and (codes == [0, 1] or role == "outcome"):
        return Coded(values, True, [], cautions)
    yes, no = (" or ".join(np.extract(np.equal(positive, side), shown)) for side in (True, False))
    one, zero = ("treated", "untreated") if role == "treatment" else ("1", "0")
    note = f"In '{name}', {yes} counts as {one} and {no} as {zero}."
    return Coded(np.isin(values, np.extract(positive, codes)).astype(float), True, [note], cautions)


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
    if labels is None or _is_recoded(np.array(_stored(values, 1)[name]), values):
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

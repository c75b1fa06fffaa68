"""Any DataFrame as a table: readable headings, and each column printed as suits its kind."""

import datetime
import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from rdcont.arrays import FloatArray
from rdcont.errors import OptionError
from rdcont.report.numbers import (
    DASH,
    SCIENTIFIC_FROM,
    WHOLE_FROM,
    Centred,
    Number,
    format_count,
    format_number,
    format_pvalue,
)
from rdcont.report.table import Row, Table
from rdcont.report.text import Latex, as_label, label_of, typeset

Labels = Mapping[Any, str] | Sequence[str] | None

#: A double holds no more decimals than this.
MAX_DIGITS = 15
_HEADINGS = {
    "pvalue": typeset("p-value", "$p$-value"),
    "z": typeset("z", "$z$"),
    "df": "df",
    "nobs_effective": "Effective obs.",
}
_WORDS = {"pvalue": "p-value", "nobs": "obs.", "ci": "CI", "std": "std. dev.", "sd": "std. dev."}
#: Columns in the units of the estimate, whose precision its standard error sets.
_ESTIMATE_COLUMNS = {
    "estimate",
    "std_err",
    "jump",
    "ci_lower",
    "ci_upper",
    "band_lower",
    "band_upper",
}
#: Columns without units, in which a tiny value is as good as zero.
_UNITLESS_COLUMNS = {"z", "statistic", "weight"}
_COUNT_COLUMNS = {"df", "count", "clusters"}
#: Levels of an index that hold the names of variables.
_NAME_VARIABLES = {"variable", "outcome"}
_SMALLEST_GROUP = 3


def frame_table(
    frame: pd.DataFrame,
    *,
    title: str | None = None,
    notes: Sequence[str] = (),
    digits: int = 3,
    labels: Labels = None,
    scales: FloatArray | None = None,
    variables: Mapping[str, str] | None = None,
) -> Table:
    """Lay out a DataFrame. Its index names the rows, unless that is the default one.

    Each row's standard error sets the decimals of its estimates, unless `scales` does. The model's
    labels, `variables`, serve only where variables are named: a column called "z" is not one.
    """
    digits = check_digits(digits)
    numbered = isinstance(frame.index, pd.RangeIndex) and frame.index.name is None
    depth = 0 if numbered and len(frame.columns) else frame.index.nlevels
    levels = [frame.index.get_level_values(level) for level in range(depth)]
    renamed = check_labels(labels, list(frame.columns))
    row_names = renamed if isinstance(labels, Mapping) else {}
    of_variables = {**(variables or {}), **row_names}

    def rename(name: Any) -> str:
        return renamed.get(name, renamed.get(heading(name), heading(name)))

    stubs = [
        _stub(level, digits, of_variables if level.name in _NAME_VARIABLES else row_names)
        for level in levels
    ]
    body = [_column(frame, position, digits, scales) for position in range(frame.shape[1])]
    columns = stubs + body
    rows = zip(zip(*columns, strict=True), _group_starts(stubs, len(frame)), strict=True)
    return Table(
        header=tuple(rename(name) for name in (*(level.name for level in levels), *frame.columns)),
        rows=tuple(Row(cells, above="space" if start else "") for cells, start in rows),
        numeric=tuple(
            any(cells) and all(isinstance(cell, Number) or not cell for cell in cells)
            for cells in columns
        ),
        stubs=depth,
        title=title,
        notes=tuple(notes),
    )


def heading(name: object) -> str:
    """Turn a column's name into words: ``nobs_left`` is "Obs. left"."""
    if name is None:
        return ""
    if isinstance(name, tuple):
        return ", ".join(filter(None, map(heading, name)))
    text = as_label(name)
    # Anything but a lower-case identifier is someone's own label, and stays as typed.
    if isinstance(text, Latex) or not (text.isidentifier() and text.islower()):
        return text
    if text in _HEADINGS:
        return _HEADINGS[text]
    words = text.replace("std_err", "std. error").replace("std_dev", "std").split("_")
    phrase = " ".join(_WORDS.get(word, word) for word in words if word)
    return phrase if phrase.startswith("p-") else phrase[:1].upper() + phrase[1:]


def _stub(level: pd.Index, digits: int, renamed: Mapping[Any, str]) -> list[str]:
    """Print one level of the index, with just the decimals that its values need."""
    if types.is_float_dtype(level):
        values = level.to_numpy(dtype=float, na_value=math.nan)
        distinct = np.unique(values[np.isfinite(values)])
        for decimals in range(MAX_DIGITS + 1):
            rounded = np.round(distinct, decimals)
            exact = np.allclose(rounded, distinct, rtol=1e-9, atol=0)
            if exact or (decimals >= digits and np.unique(rounded).size == distinct.size):
                break
        cells: list[str] = [format_number(value, decimals) for value in values]
    else:
        # Whole numbers that name rows are often years, which take no thousands separator.
        cells = [
            str(name) if types.is_integer(name) else format_value(name, digits) for name in level
        ]
    labels = {name: label for name in level if (label := label_of(name, renamed)) is not name}
    return [labels.get(name, cell) for name, cell in zip(level, cells, strict=True)]


def _group_starts(stubs: list[list[str]], count: int) -> list[bool]:
    """Mark where the outer level of a nested index changes, if its groups are worth parting."""
    starts = [
        len(stubs) > 1 and row > 0 and stubs[0][row] != stubs[0][row - 1] for row in range(count)
    ]
    return starts if count >= _SMALLEST_GROUP * (sum(starts) + 1) else [False] * count


def _column(frame: pd.DataFrame, position: int, digits: int, given: FloatArray | None) -> list[str]:
    name, values = str(frame.columns[position]), frame.iloc[:, position]
    scales = np.full(len(frame), 1.0 if name in _UNITLESS_COLUMNS else math.nan)
    if given is not None and name in _ESTIMATE_COLUMNS:
        scales = given
    elif name in _ESTIMATE_COLUMNS and list(frame.columns).count("std_err") == 1:
        scales = pd.to_numeric(frame["std_err"], errors="coerce").to_numpy(float, na_value=math.nan)
    counts = name.startswith("nobs") or name in _COUNT_COLUMNS
    cells: list[str] = []
    for value, scale in zip(values, scales, strict=True):
        if types.is_float(value) and "pvalue" in name:
            cells.append(format_pvalue(value, digits))
        elif types.is_float(value) and counts and float(value).is_integer():
            cells.append(format_count(value))  # a missing count makes floats of the others
        else:
            cells.append(format_value(value, digits, scale))
    if any(cell and not isinstance(cell, Number) for cell in cells):
        return ["" if cell is DASH else cell for cell in cells]
    if any("." in cell for cell in cells):
        return [
            Centred(cell, cell.value)
            if isinstance(cell, Number) and WHOLE_FROM <= abs(cell.value) < SCIENTIFIC_FROM
            else cell
            for cell in cells
        ]
    return cells


def format_value(value: Any, digits: int, scale: float = math.nan) -> str:
    """Print a value of any type."""
    if types.is_scalar(value) and pd.isna(value):
        return DASH
    if types.is_bool(value):
        return "Yes" if value else "No"
    if types.is_integer(value):
        return format_count(value)
    if types.is_float(value):
        return format_number(value, digits, scale)
    if isinstance(value, datetime.datetime):
        return value.strftime("%Y-%m-%d %H:%M:%S").removesuffix(" 00:00:00")
    if isinstance(value, tuple):
        return ", ".join(format_value(part, digits) for part in value)
    return as_label(value)


def check_digits(digits: Any) -> int:
    """Return the number of decimals."""
    whole = isinstance(digits, Integral) and not isinstance(digits, bool)
    if not whole or digits not in range(MAX_DIGITS + 1):
        raise OptionError(f"digits must be a whole number from 0 to {MAX_DIGITS}, not {digits!r}.")
    return int(digits)


def check_labels(labels: Any, columns: Sequence[Any]) -> dict[Any, str]:
    """Return the new name of each row or column. A dict may have more, and so serve any table."""
    if labels is None:
        return {}
    if isinstance(labels, Mapping):
        return {name: as_label(label) for name, label in labels.items()}
    if isinstance(labels, str) or not isinstance(labels, Iterable):
        raise OptionError(
            "labels must be a dict from old names to new, or a list with a name for each "
            f"column, not {labels!r}."
        )
    names = [as_label(label) for label in labels]
    if len(names) != len(columns):
        raise OptionError(
            f"labels has {len(names)} names, but the table's columns are {list(columns)}. "
            "Give a name for each, or a dict from old names to new."
        )
    return dict(zip(columns, names, strict=True))

"""Resolve a name: a column first, then the caller's variable, then a built-in function."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from rdcont.data.convert import Column, holds_numbers, is_single, try_numbers
from rdcont.data.formula.functions import FUNCTION_NAMES, builtin
from rdcont.data.formula.scope import Scope
from rdcont.data.table import Table, is_vector
from rdcont.errors import DataError, FormulaError, OptionError, suggestion

#: Marks a name in a query that skips the columns, as in pandas.
SCOPE_MARK = "@"
_NAMES_SHOWN = 12
_ABSENT = object()


@contextmanager
def reading_an_option() -> Iterator[None]:
    """Make an option that names no column, or has the wrong shape, an OptionError."""
    try:
        yield
    except (DataError, FormulaError) as error:
        raise OptionError(*error.args) from error.__cause__


@dataclass(frozen=True)
class Namespace:
    """The data and the scopes to try after them, in order."""

    table: Table
    scopes: Sequence[Scope]

    def value(self, name: str) -> Any:
        """Return the column or variable called `name`."""
        column = self.table.get(name)
        if column is not None:
            return column
        value = self._from_scope(name.removeprefix(SCOPE_MARK))
        if value is _ABSENT:
            raise self._unknown(name)
        return value

    def values(self, names: dict[str, str]) -> dict[str, Any]:
        """Look up an expression's variables, giving those with a value a row one common index."""
        table, found = self.table, {}
        for key, name in names.items():
            try:
                found[key] = self.value(name)
            except FormulaError:
                found[key] = builtin(name)
                # A missing column called `exp` or `id` should not be taken for the function.
                if found[key] is None or _is_function(found[key]):
                    raise
        vectors = {key: value for key, value in found.items() if is_vector(value)}
        length = table.length or max(map(len, vectors.values()), default=0)
        # Shorter vectors are something else, such as knots or a mapping of codes.
        aligned = {
            key: table.align(value, f"'{names[key]}'")
            for key, value in vectors.items()
            if len(value) == length
        }
        if table.index is not None:
            aligned = {key: series.set_axis(table.index) for key, series in aligned.items()}
        return found | aligned

    def function(self, name: str) -> Any:
        """Return the function called `name`, passing over variables that share the name."""
        own, standard = self._from_scope(name), builtin(name)
        # The functions of `math` take no arrays, and `from math import log` is common.
        if callable(own) and not (standard and getattr(own, "__module__", None) == "math"):
            return own
        if name == "Q":
            return self.value
        if standard is None:
            hint = suggestion(name, FUNCTION_NAMES) if name != "ln" else " Did you mean 'log'?"
            raise FormulaError(f"The function '{name}' is not defined.{hint}")
        return standard

    @reading_an_option()
    def column(self, spec: Any, role: str) -> Column:
        """Return the column that an option names, or the values that it holds."""
        if isinstance(spec, list | tuple) and 0 < len(spec) != self.table.length:
            if len(spec) == 1:
                spec = spec[0]
            elif all(isinstance(name, str) and name in self.table.names for name in spec):
                raise DataError(f"{role} takes one column, not {len(spec)}: {list(spec)}.")
        if isinstance(spec, str):
            return Column(spec, self.table.align(self.value(spec), f"'{spec}'"))
        name = getattr(spec, "name", None)
        return Column(role if name in (None, "") else str(name), self.table.align(spec, role))

    def columns(self, spec: Any, role: str) -> list[Column]:
        """Return one column or several. A list holds one value a row, or columns or their names."""
        given = [spec]
        if isinstance(spec, pd.DataFrame) and spec.shape[1]:
            given = [values for _, values in spec.items()]
        elif isinstance(spec, list | tuple) and len(spec) != self.table.length:
            names = self.table.names
            if any(each in names if isinstance(each, str) else is_vector(each) for each in spec):
                given = list(spec)
        return [self.column(each, role) for each in given]

    def nearest(self, name: str) -> str:
        """Suggest the column, or without data the caller's array, nearest to `name`."""
        if self.table.given and not name.startswith(SCOPE_MARK):
            return suggestion(name, self.table.names)
        known = [key for scope in self.scopes for key in list(scope) if not key.startswith("_")]
        return suggestion(name.removeprefix(SCOPE_MARK), known)

    def _from_scope(self, name: str) -> Any:
        return next((scope[name] for scope in self.scopes if name in scope), _ABSENT)

    def _unknown(self, name: str) -> FormulaError:
        hint = self.nearest(name)
        if name.startswith(SCOPE_MARK):
            return FormulaError(f"'{name}' is not a variable of the caller.{hint}")
        if not self.table.given:
            return FormulaError(
                f"'{name}' is not a variable of the caller, and no data were given.{hint} Pass "
                "data=, which a model also keeps when it is pickled; the caller's variables it "
                "does not."
            )
        columns = list(self.table.names)
        dotted = [column for column in columns if column.startswith(f"{name}.")]
        if dotted:
            hint = f" Did you mean `{dotted[0]}`, in backticks?"
        elif not hint:
            more = ", ..." if len(columns) > _NAMES_SHOWN else "."
            hint = f" The columns are: {', '.join(columns[:_NAMES_SHOWN]) or 'none'}{more}"
        return FormulaError(f"'{name}' is not a column of the data.{hint}")


@dataclass(frozen=True)
class Usage:
    """What an expression does with its columns."""

    computes: bool  # multiplies, divides or calls a function
    adds: bool
    compares: bool
    logical: bool  # uses &, | or ~
    textual: bool  # treats values as labels, so "01" is not 1


def operand(value: Any, usage: Usage) -> Any:
    """Give a column the type in which arithmetic means what the user expects.

    Small and unsigned integers wrap around, powers overflow any integer, and the sum of two
    booleans is their "or". Single precision is kept for comparisons and shifts, where it makes a
    stored 0.1 equal the 0.1 that was typed.
    """
    if not isinstance(value, pd.Series):
        return value
    kind = value.dtype.kind
    if isinstance(value.dtype, pd.CategoricalDtype):
        arithmetic = usage.computes or usage.adds
        if not (arithmetic and holds_numbers(value.dtype.categories)):
            return value
    elif kind in "mM" or (usage.textual and not holds_numbers(value)):
        return value
    elif infer_dtype(value, skipna=True) == "boolean":
        if not value.hasnans and (usage.logical or not usage.adds):
            return value.astype(bool)
        if usage.logical:
            return value.astype("boolean")
    elif kind == "i" and not usage.computes and not value.hasnans:
        return value.astype(np.int64)
    numbers, others = try_numbers(value)
    if others:
        return value
    single = is_single(value) and (usage.compares or not usage.computes)
    return pd.Series(numbers.astype(np.float32) if single else numbers, index=value.index)


def _is_function(value: object) -> bool:
    return callable(value) and not isinstance(value, type)

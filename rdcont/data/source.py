"""Find a name among the user's columns or variables, and line its values up with the rows."""

from __future__ import annotations

import os
import re
import sys
from collections import ChainMap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cached_property
from numbers import Integral
from typing import Any
from unicodedata import normalize
from weakref import WeakValueDictionary

import numpy as np
import pandas as pd

from rdcont.data.convert import Column, variable_labels
from rdcont.errors import DataError, FormulaError, OptionError, suggestion

Scope = Mapping[str, Any]

#: Marks a name in a query that skips the columns, as in pandas.
SCOPE_MARK = "@"
_NAMES_SHOWN = 12
#: From version 3, pandas copies a column as soon as one of the tables that share it is edited.
_COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


@contextmanager
def reading_an_option() -> Iterator[None]:
    """Make an option that names no column, or has the wrong shape, an OptionError."""
    try:
        yield
    except (DataError, FormulaError) as error:
        raise OptionError(*error.args) from error.__cause__


class Source:
    """The data behind a model, kept so that checks can ask for more of them after the fit.

    `data` is a pandas, polars or Arrow table, a dict of columns, or None. No later edit of it has
    any effect. Where it has no length or index of its own, the first vector seen supplies them.
    Other names are looked for in `scope`, which pickling drops.
    """

    def __init__(self, data: Any, scope: Scope | None = None) -> None:
        self._data, self._given = _snapshot(data), data is not None
        self.scope: Any = {} if scope is None else scope
        #: The caller's arrays that the model was built from, by name, each with a copy made then.
        self._arrays: dict[str, tuple[Any, Any]] = {}
        is_frame = isinstance(self._data, pd.DataFrame)
        self.index = self._data.index if is_frame else None
        self.length = len(self._data) if is_frame else None
        self.labels = variable_labels(self._data) if is_frame else {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"scope": {}, "_arrays": {}}

    def within(self, scope: Any) -> Source:
        """Return the same data for a check, whose caller's names come before the stored ones."""
        other = Source(None)
        # An array that only a check names is read as it is at each call.
        vars(other).update(vars(self), _arrays=dict(self._arrays))
        other.scope = self.scope if scope is None else ChainMap(scope, self.scope)
        return other

    @cached_property
    def names(self) -> dict[str, Any]:
        """Map each name that a formula can use to the data's own key."""
        keys = list(self._data.keys())
        if isinstance(self._data, pd.DataFrame):
            keys = [name for name in self._data.index.names if name is not None] + keys
        return {str(key): key for key in keys}

    def get(self, name: str) -> pd.Series | None:
        """Return the column or index level called `name`, or None."""
        key: Any = name
        if name not in self._data:
            # Python normalises identifiers, and accents have two spellings in Unicode.
            wanted = normalize("NFKC", name)
            matches = [v for k, v in self.names.items() if normalize("NFKC", k) == wanted]
            if not matches:
                return None
            key = matches[-1]
            if key not in self._data:
                return pd.Series(self._data.index.get_level_values(key), index=self.index)
        values = self._data[key]
        if isinstance(values, pd.DataFrame):
            if self._data.columns.nlevels > 1:
                raise DataError("The data's columns have several levels of names. Flatten them.")
            raise DataError(f"The data have {values.shape[1]} columns named '{name}'. Rename them.")
        return values if isinstance(self._data, pd.DataFrame) else self.align(values, f"'{name}'")

    def value(self, name: str) -> Any:
        """Return the column or the caller's variable called `name`."""
        if (column := self.get(name)) is not None:
            return column
        if name.removeprefix(SCOPE_MARK) not in self.scope:
            raise self._unknown(name)
        value = self.scope[name.removeprefix(SCOPE_MARK)]
        if not is_vector(value):
            return value
        if name not in self._arrays:
            self._arrays[name] = value, _copy(value)
        original, copy = self._arrays[name]
        return copy if value is original else value

    def align(self, values: Any, label: str) -> pd.Series:
        """Return `values` as a Series in the order of the data's rows, or refuse."""
        series = _as_series(values, label)
        if self.length is None:
            self.length = len(series)
        if len(series) != self.length:
            raise DataError(
                f"{label} has {len(series):,} values, but the data have {self.length:,} rows. "
                "Give one value for each row."
            )
        if not isinstance(values, pd.Series | pd.DataFrame):
            return series
        own = series.index
        if self.index is None:
            self.index = own
        if own.equals(self.index):
            return series
        if own.is_unique and self.index.is_unique and own.nlevels == self.index.nlevels:
            positions = own.get_indexer(self.index)
            if (positions >= 0).all():
                return series.take(positions)
        raise DataError(
            f"The index of {label} does not match the data's, so its rows cannot be paired with "
            "theirs. Make it a column of the data, or pass .to_numpy() if the order is the same."
        )

    @reading_an_option()
    def column(self, spec: Any, role: str) -> Column:
        """Return the column that an option names, or the values that it holds."""
        if isinstance(spec, list | tuple) and 0 < len(spec) != self.length:
            if len(spec) == 1:
                spec = spec[0]
            elif all(isinstance(name, str) and name in self.names for name in spec):
                raise DataError(f"{role} takes one column, not {len(spec)}: {list(spec)}.")
        if isinstance(spec, str):
            return Column(spec, self.align(self.value(spec), f"'{spec}'"))
        name = getattr(spec, "name", None)
        return Column(role if name in (None, "") else str(name), self.align(spec, role))

    def columns(self, spec: Any, role: str) -> list[Column]:
        """Return one column or several. A list holds one value a row, or columns or their names."""
        given = [spec]
        if isinstance(spec, pd.DataFrame) and spec.shape[1]:
            given = [values for _, values in spec.items()]
        elif isinstance(spec, list | tuple) and len(spec) != self.length:
            columns = (s in self.names if isinstance(s, str) else is_vector(s) for s in spec)
            given = list(spec) if any(columns) else given
        return [self.column(each, role) for each in given]

    def nearest(self, name: str) -> str:
        """Suggest the column, or without data the caller's array, nearest to `name`."""
        if self._given and not name.startswith(SCOPE_MARK):
            return suggestion(name, self.names)
        known = [key for key in list(self.scope) if not key.startswith("_")]
        return suggestion(name.removeprefix(SCOPE_MARK), known)

    def _unknown(self, name: str) -> FormulaError:
        hint, columns = self.nearest(name), list(self.names)
        if name.startswith(SCOPE_MARK):
            return FormulaError(f"'{name}' is not a variable of the caller.{hint}")
        if not self._given:
            return FormulaError(
                f"'{name}' is not a variable of the caller, and no data were given.{hint} Pass "
                "data=, which a model also keeps when it is pickled; the caller's variables it "
                "does not."
            )
        if dotted := [column for column in columns if column.startswith(f"{name}.")]:
            hint = f" Did you mean `{dotted[0]}`, in backticks?"
        elif not hint:
            more = ", ..." if len(columns) > _NAMES_SHOWN else "."
            hint = f" The columns are: {', '.join(columns[:_NAMES_SHOWN]) or 'none'}{more}"
        return FormulaError(f"'{name}' is not a column of the data.{hint}")


def capture_scope(eval_env: Any = 0, depth: int = 1) -> Scope:
    """Return the names that a formula may use, without holding on to a stack frame.

    Parameters
    ----------
    eval_env : int, patsy.EvalEnvironment or mapping
        As in patsy: 0 is the caller of the public function, 1 is that caller's caller.
    depth : int
        Frames between this call and the user's. 1 is the caller of the function that calls this.
    """
    if isinstance(eval_env, Mapping):
        return eval_env
    if hasattr(eval_env, "namespace"):
        return ChainMap(*getattr(eval_env, "_namespaces", [eval_env.namespace]))
    if not isinstance(eval_env, Integral) or int(eval_env) < 0:
        raise OptionError(
            "eval_env must be a whole number from 0, a mapping or a patsy EvalEnvironment, "
            f"not {eval_env!r}."
        )
    try:
        frame = sys._getframe(int(eval_env) + depth + 1)
    except (ValueError, OverflowError):
        raise OptionError(f"eval_env={eval_env} is deeper than the call stack.") from None
    # A call on several outcomes reaches each one's method through frames of the package's own.
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("rdcont."):
        frame = frame.f_back
    local_names = frame.f_locals
    if local_names is frame.f_globals:
        return local_names
    strong = dict(local_names)
    weak: WeakValueDictionary[str, Any] = WeakValueDictionary()
    for name in [name for name, value in strong.items() if _is_bulky(value)]:
        with suppress(TypeError):
            weak[name] = strong[name]
            del strong[name]
    return ChainMap(strong, weak, frame.f_globals)


def _is_bulky(value: object) -> bool:
    # In a loop the last results are a local of the caller. Held strongly, each fit would keep
    # the one before it alive, and with it every data set the loop has seen.
    kind = type(value)
    return kind.__name__ == "DataFrame" or str(kind.__module__).startswith("rdcont.")


def is_vector(value: object) -> bool:
    """Tell whether `value` could hold one entry for each row."""
    if isinstance(value, list | tuple | range):
        return True
    shape = getattr(value, "shape", None)
    if isinstance(shape, tuple):
        return len(shape) == 1
    return hasattr(value, "to_pylist") and not hasattr(value, "column_names")


def _as_series(values: Any, label: str) -> pd.Series:
    """Wrap one-dimensional values of any library, without copying where that is possible."""
    if isinstance(values, pd.Series):
        return values
    shape = getattr(values, "shape", None)
    if isinstance(shape, tuple) and len(shape) == 2 and shape[1] == 1:
        if isinstance(values, pd.DataFrame):
            return values.iloc[:, 0]
        values = np.asanyarray(values).ravel()
    if not is_vector(values):
        found = f"has shape {shape}" if shape else f"is of type {type(values).__name__}"
        raise DataError(f"{label} must have one value for each row, but it {found}.")
    if hasattr(values, "to_pandas"):
        try:
            return pd.Series(values.to_pandas()).reset_index(drop=True)
        except ImportError:  # polars converts through pyarrow, which may be absent
            return pd.Series(values.to_list())
    if isinstance(values, np.ndarray):
        if values.dtype.kind == "S":
            values = np.char.decode(values, "latin-1")
        if not values.dtype.isnative:
            values = values.astype(values.dtype.newbyteorder("="))
    return pd.Series(values, copy=False)


def _snapshot(data: Any) -> Any:
    """Return a DataFrame or a dict of columns that no later edit of `data` can reach."""
    if data is None:
        return {}
    if isinstance(data, pd.DataFrame):
        return _copy(data)
    if isinstance(data, Mapping):
        return {key: _copy(values) for key, values in data.items()}
    if isinstance(data, str | os.PathLike):
        raise DataError(f"data must be a table, not a path. Pass rdcont.read_data({str(data)!r}).")
    if isinstance(data, np.ndarray) and data.dtype.names:
        return {name: data[name].copy() for name in data.dtype.names}
    if isinstance(data, list) and data and all(isinstance(row, Mapping) for row in data):
        return pd.DataFrame(data)

    import narwhals.stable.v2 as nw

    frame = nw.from_native(data, pass_through=True)
    if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
        raise DataError(
            f"data must be a DataFrame or a dict of named columns, not a {type(data).__name__}."
        )
    table = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    return {column.name: _copy(column.to_native()) for column in table.iter_columns()}


def _copy(values: Any) -> Any:
    if isinstance(values, pd.Series | pd.DataFrame):
        return values.copy(deep=not _COPIES_ON_WRITE)
    if isinstance(values, list | np.ndarray | pd.Index | pd.api.extensions.ExtensionArray):
        return values.copy()
    if hasattr(values, "to_pandas") and is_vector(values):
        # Polars and Arrow never edit a column, but may hold its numbers in the user's NumPy array.
        kind = values.type if hasattr(values, "type") else values.dtype
        if re.match("u?int|float|double", str(kind).lower()):
            return _as_series(values, "A column").to_numpy(copy=True)
    return values

"""The user's data and variables, kept so that checks can ask for more of them after the fit."""

from __future__ import annotations

import sys
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from numbers import Integral
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import pandas as pd

from rdcont.arrays import IntArray
from rdcont.data.convert import Column, Variable, as_covariate, as_numbers
from rdcont.data.covariates import Factor, Interaction, design
from rdcont.data.expression import evaluate
from rdcont.data.formula import Term, parse_terms
from rdcont.data.rows import check_defined
from rdcont.data.table import Namespace, Scope, Table, is_vector, reading_an_option
from rdcont.errors import DataError, FormulaError, OptionError

Converter = Callable[[Column], Variable]


class Source:
    """The data behind a model. They are never changed.

    Parameters
    ----------
    data : DataFrame, mapping or None
        A pandas, polars or Arrow table, or a dict of columns. Editing, sorting or dropping rows
        of the original later has no effect.
    scope : mapping, optional
        Where to look for names that are not in `data`. Pickling drops it.
    """

    def __init__(self, data: Any, scope: Scope | None = None) -> None:
        self._table = Table(data)
        self._scope = scope
        self._arrays: dict[str, tuple[Any, Any]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {"_table": self._table, "_scope": None, "_arrays": {}}

    def namespace(self, scope: Scope | None = None) -> Namespace:
        """Return the look-up of names: the data, then `scope`, then the stored scope."""
        scopes = [each for each in (scope, self._scope) if each is not None]
        # An array that only a check names is read as it is at each call.
        return Namespace(self._table, scopes, self._arrays if scope is None else dict(self._arrays))

    def variables(self, spec: Any, rows: IntArray, scope: Scope | None = None) -> pd.DataFrame:
        """Return further variables on the rows of a sample.

        Parameters
        ----------
        spec : str, list of str, DataFrame, Series or array
            A formula part, column names, or values for every row of the data.
        rows : ndarray of int
            Positions in the data.
        scope : mapping, optional
            The caller's names, tried before the stored ones.

        Returns
        -------
        DataFrame
            Doubles, one row for each of `rows`, with NaN where a value is missing. Text and
            categories become one 0/1 column a level, or one in all for two levels.
        """
        terms = interactions(spec, self.namespace(scope))
        if not terms:
            raise FormulaError("No variable is named. Give one or more, as in 'age + income'.")
        rows = np.asarray(rows, dtype=np.intp)
        for variable in (v for term in terms for factor in term for v in factor):
            check_defined(variable, rows)
        matrix, names = design(terms, rows, every_level=True)
        repeated = pd.Index(names).duplicated()
        if repeated.any():
            raise DataError(f"The variable '{names[repeated.argmax()]}' is given twice.")
        return pd.DataFrame(matrix, columns=list(names), copy=False)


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


@reading_an_option()
def interactions(
    spec: Any, namespace: Namespace, convert: Converter = as_covariate, stem: str = "x"
) -> list[Interaction]:
    """Read terms given as a formula part, as column names or as values.

    Values without a name are called `stem` and a number.
    """
    if isinstance(spec, str):
        # The exact name of a column is that column, whatever it would mean as code.
        if spec not in namespace.table.names:
            return evaluate_terms(parse_terms(spec), namespace, convert)
        spec = [spec]
    return [((convert(column),),) for column in _listed_columns(spec, namespace, stem)]


def evaluate_terms(
    terms: Sequence[Term], namespace: Namespace, convert: Converter = as_covariate
) -> list[Interaction]:
    """Evaluate each distinct factor of `terms` once."""
    codes = dict.fromkeys(code for term in terms for code in term)
    factors = {code: _factor(evaluate(code, namespace), convert) for code in codes}
    return [tuple(factors[code] for code in term) for term in terms]


def _factor(columns: list[Column], convert: Converter) -> Factor:
    return (convert(columns[0]),) if len(columns) == 1 else tuple(map(as_numbers, columns))


def _listed_columns(spec: Any, namespace: Namespace, stem: str) -> list[Column]:
    if hasattr(spec, "get_columns"):  # polars
        spec = spec.get_columns()
    if isinstance(spec, pd.DataFrame | dict):
        pairs = [(str(name), values) for name, values in spec.items()]
        return [Column(name, namespace.table.align(values, f"'{name}'")) for name, values in pairs]
    if isinstance(spec, list | tuple | pd.Index):
        one_a_row = len(spec) == namespace.table.length
        if all(isinstance(name, str) for name in spec):
            if not one_a_row or spec[0] in namespace.table.names:
                return [namespace.column(name, stem) for name in dict.fromkeys(spec)]
            spec = [spec]
        elif one_a_row and all(is_vector(values) for values in spec):
            spec = [list(values) for values in zip(*spec, strict=False)]  # a list of rows
        elif not all(is_vector(values) or isinstance(values, str) for values in spec):
            spec = [spec]
    elif isinstance(spec, np.ndarray) and spec.ndim == 2:
        spec = list(np.asanyarray(spec).T)
    else:
        spec = [spec]
    return [namespace.column(values, f"{stem}{number}") for number, values in enumerate(spec, 1)]

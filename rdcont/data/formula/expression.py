"""Evaluate one term of a formula against the data and the caller's scope."""

from __future__ import annotations

import ast
import keyword
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rdcont.arrays import BoolArray
from rdcont.data.convert import Column, is_missing
from rdcont.data.formula.functions import Categories
from rdcont.data.formula.namespace import Namespace, Usage, operand
from rdcont.data.formula.parse import QUOTED, display_name, quoted_name, without_backticks
from rdcont.data.formula.precision import in_one_precision
from rdcont.data.formula.years import years_among_numbers
from rdcont.errors import FormulaError, RDError

_PLAIN_NAME = re.compile(r"[\w. ]+")
_KEYWORD = re.compile(rf"{QUOTED.pattern}|(?<![\w.])({'|'.join(keyword.kwlist)})\b", re.DOTALL)
#: A term that uses one of these deals with missing values itself.
_HANDLES_MISSING = frozenset(
    {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "isfinite", "nan_to_num"}
)
#: A term that uses one of these leaves gaps on purpose.
_MAKES_MISSING = frozenset(
    {"shift", "diff", "pct_change", "rolling", "transform", "map", "mask", "where", "replace"}
    | {"nan", "NA", "cut", "qcut", "to_numeric"}
)


def evaluate(code: str, namespace: Namespace) -> list[Column]:
    """Return the values of one term: one column, or several for a spline or a matrix."""
    name = quoted_name(code)
    if name is not None:
        return _columns(name, namespace.value(name), namespace)
    if _PLAIN_NAME.fullmatch(code) and (column := namespace.table.get(code)) is not None:
        return [Column(code, column)]

    expression = parse(code, namespace)
    values = expression.bind(namespace)
    with evaluating(f"'{code}'", " Write a power with **, not ^." if "^" in code else ""):
        result = eval(compile(expression.tree, "<formula>", "eval"), dict(values))

    name = display_name(code)
    categorical = isinstance(result, Categories)
    if categorical:
        result, name = result.values, expression.categories_name() or name
    columns = _columns(name, result, namespace)
    index = namespace.table.index
    if index is not None:  # a NumPy function may have returned a bare array
        columns = [Column(column.name, column.values.set_axis(index)) for column in columns]
    return [expression.trace_missing(column, values, categorical) for column in columns]


def columns_read(code: str, namespace: Namespace) -> list[str]:
    """Return the names of the data's columns that one term reads."""
    names = namespace.table.names
    if (plain := quoted_name(code) or code) in names:
        return [plain]
    return [name for name in {*parse(code, namespace).variables.values()} if name in names]


@contextmanager
def evaluating(subject: str, hint: str = "") -> Iterator[None]:
    """Run the user's code without NumPy's warnings, and make its errors FormulaErrors."""
    try:
        with np.errstate(all="ignore"):
            yield
    except RDError:
        raise
    except Exception as error:
        raise FormulaError(
            f"Cannot evaluate {subject}: {type(error).__name__}: {str(error).rstrip('.')}.{hint}"
        ) from error


def _columns(name: str, result: Any, namespace: Namespace) -> list[Column]:
    if isinstance(result, pd.DataFrame) and result.shape[1] > 1:
        parts = {f"{name}[{key}]": values for key, values in result.items()}
    elif isinstance(result, np.ndarray) and result.ndim == 2 and result.shape[1] > 1:
        parts = {f"{name}[{key}]": values for key, values in enumerate(result.T)}
    else:
        parts = {name: result}
    return [Column(key, namespace.table.align(part, f"'{key}'")) for key, part in parts.items()]


@dataclass(frozen=True)
class Expression:
    """Parsed code in which each outside name is replaced by a placeholder.

    Placeholders let a column have any name without that name ever being parsed, and let
    ``log(exp)`` and ``exp(x)`` mean a column and a function in the same formula.
    """

    tree: ast.Expression
    variables: dict[str, str]  # placeholder to name
    functions: dict[str, str]

    def bind(self, namespace: Namespace) -> dict[str, Any]:
        """Look up every placeholder, with columns in types that are safe to compute with."""
        calls = {*self.functions.values()} - {"I", "C"}
        computes = self._has(ast.Mult, ast.Div, ast.Pow) or bool(calls) or "np" in self._names()
        quotes_text = any(
            isinstance(node, ast.Constant) and isinstance(node.value, str)
            for node in ast.walk(self.tree)
        )
        labels = "C" in self.functions.values() and not computes and not self._has(ast.BinOp)
        usage = Usage(
            computes=computes,
            adds=self._has(ast.Add, ast.Sub, ast.USub),
            compares=self._has(ast.Compare),
            logical=self._has(ast.BitAnd, ast.BitOr, ast.Invert),
            textual=quotes_text or labels or bool(self._attributes() & {"str", "isin", "map"}),
        )
        values = {key: namespace.function(name) for key, name in self.functions.items()}
        found = namespace.values(self.variables)
        found |= years_among_numbers(self.tree, found, self.functions)
        if usage.compares or usage.adds:
            found |= in_one_precision(found)
        return values | {key: operand(value, usage) for key, value in found.items()}

    def trace_missing(self, column: Column, values: dict[str, Any], categorical: bool) -> Column:
        """Carry missing inputs through comparisons, and mark NaN that the term itself made."""
        words, result = self._attributes() | self._names(), column.values
        if not words & _HANDLES_MISSING:
            # NaN > 0 is False, which would count a missing value as a zero.
            comparisons = [node for node in ast.walk(self.tree) if isinstance(node, ast.Compare)]
            compared = [series for node in comparisons for series in _inputs(node, values)]
            unknown = _any_missing(compared, result.index)
            if unknown.any():
                result = result.mask(unknown)
        undefined, inputs = None, _inputs(self.tree, values)
        # Unlike the method of that name, NumPy's `where` leaves no gaps.
        on_purpose = self._attributes() & _MAKES_MISSING - ({"where"} if "np" in words else set())
        if result.dtype.kind == "f" and inputs and not on_purpose:
            undefined = result.isna().to_numpy() & ~_any_missing(inputs, result.index)
        return Column(column.name, result, categorical, undefined)

    def categories_name(self) -> str | None:
        """Return "region" for ``C(region, ...)``."""
        call = self.tree.body
        if isinstance(call, ast.Call) and call.args and isinstance(call.args[0], ast.Name):
            return self.variables.get(call.args[0].id)
        return None

    def _has(self, *kinds: type[ast.AST]) -> bool:
        return any(isinstance(node, kinds) for node in ast.walk(self.tree))

    def _attributes(self) -> set[str]:
        return {node.attr for node in ast.walk(self.tree) if isinstance(node, ast.Attribute)}

    def _names(self) -> set[str]:
        modules = {*self.variables.values()} & {"np"}
        return modules | {*self.functions.values()}


def parse(code: str, namespace: Namespace) -> Expression:
    """Parse Python code that may name columns in backticks, in ``Q()`` or by a keyword."""

    def quote_column(match: re.Match[str]) -> str:
        return f"`{match[1]}`" if match[1] in namespace.table.names else match[0]

    for attempt in (code, _KEYWORD.sub(quote_column, code)):
        try:
            tree = ast.parse(f"({without_backticks(attempt)}\n)", mode="eval")
            renamer = _Renamer(tree)
            tree = ast.fix_missing_locations(renamer.visit(tree))
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            continue
        return Expression(tree, renamer.variables, renamer.functions)
    raise FormulaError(
        f"Cannot read '{code}', which is neither a column nor valid Python. A name with spaces or "
        f"punctuation goes in backticks.{namespace.nearest(code)}"
    )


class _Renamer(ast.NodeTransformer):
    def __init__(self, tree: ast.AST) -> None:
        self.variables: dict[str, str] = {}
        self.functions: dict[str, str] = {}
        self._bound = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)} | {
            node.id
            for node in ast.walk(tree)
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
        }

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return node if node.id in self._bound else self._placeholder(self.variables, node.id)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name) or node.func.id in self._bound:
            return self.generic_visit(node)
        if node.func.id == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._placeholder(self.variables, str(node.args[0].value))
        function = self._placeholder(self.functions, node.func.id)
        arguments = [self.visit(argument) for argument in node.args]
        return ast.Call(function, arguments, [self.visit(option) for option in node.keywords])

    def _placeholder(self, names: dict[str, str], name: str) -> ast.Name:
        key = f"_term{len(self.variables) + len(self.functions)}"
        names[key] = name
        return ast.Name(key, ast.Load())


def _inputs(tree: ast.AST, values: dict[str, Any]) -> list[pd.Series]:
    """Return the columns that some code reads, by name or as ``frame.x`` and ``frame["x"]``."""
    found = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            found.append(values.get(node.id))
        elif isinstance(node, ast.Attribute | ast.Subscript) and isinstance(node.value, ast.Name):
            table = values.get(node.value.id)
            key = node.attr if isinstance(node, ast.Attribute) else getattr(node.slice, "value", 0)
            if isinstance(table, pd.DataFrame) and isinstance(key, str):
                found.append(table.get(key))
    return [series for series in found if isinstance(series, pd.Series)]


def _any_missing(inputs: Iterable[pd.Series], index: pd.Index) -> BoolArray:
    missing = np.zeros(len(index), dtype=bool)
    for series in inputs:
        if len(series) == len(index):
            absent = is_missing(series)
            if not absent.index.equals(index) and absent.index.is_unique:
                absent = absent.reindex(index, fill_value=False)
            missing |= absent.to_numpy()
    return missing

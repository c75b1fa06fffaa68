"""Evaluate one term of a formula against the data and the caller's scope."""

from __future__ import annotations

import ast
import keyword
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rdcont.arrays import BoolArray
from rdcont.data.convert import Column
from rdcont.data.formula import QUOTED, display_name, quoted_name, without_backticks
from rdcont.data.functions import Categories
from rdcont.data.namespace import Namespace, operand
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
    if name is None and _PLAIN_NAME.fullmatch(code) and namespace.table.get(code) is not None:
        name = code
    if name is not None:
        return _columns(name, namespace.value(name), namespace)

    expression = parse(code, namespace)
    values = expression.bind(namespace)
    try:
        with np.errstate(all="ignore"):
            result = eval(compile(expression.tree, "<formula>", "eval"), dict(values))
    except RDError:
        raise
    except Exception as error:
        hint = " Write a power with **, not ^." if "^" in code else ""
        raise FormulaError(
            f"Cannot evaluate '{code}': {type(error).__name__}: {error}.{hint}"
        ) from error

    name = display_name(code)
    categorical = isinstance(result, Categories)
    if categorical:
        result, name = result.values, expression.categories_name() or name
    columns = _columns(name, result, namespace)
    return [expression.trace_missing(column, values, categorical) for column in columns]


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

    def bind(self, namespace: Namespace, widen: bool = True) -> dict[str, Any]:
        """Look up every placeholder, with columns in types that are safe to compute with."""
        nodes = list(ast.walk(self.tree))
        computes = widen and (
            any(isinstance(node, ast.Mult | ast.Div | ast.Pow) for node in nodes)
            or bool({*self.functions.values()} - {"I", "C"})
            or "np" in self.variables.values()
        )
        compares = any(isinstance(node, ast.Compare) for node in nodes)
        uses_text = bool(self._words() & {"str", "isin", "map"}) or any(
            isinstance(node, ast.Constant) and isinstance(node.value, str) for node in nodes
        )
        keep_text = uses_text or ("C" in self.functions.values() and len(nodes) <= _BARE_CALL)
        values = {key: namespace.function(name) for key, name in self.functions.items()}
        for key, value in namespace.values(self.variables).items():
            values[key] = operand(value, computes=computes, compares=compares, keep_text=keep_text)
        return values

    def trace_missing(self, column: Column, values: dict[str, Any], categorical: bool) -> Column:
        """Carry missing inputs through comparisons, and mark NaN that the term itself made."""
        words, result = self._words(), column.values
        if not words & _HANDLES_MISSING:
            # NaN > 0 is False, which would count a missing value as a zero.
            compared = [
                values.get(node.id)
                for comparison in ast.walk(self.tree)
                if isinstance(comparison, ast.Compare)
                for node in ast.walk(comparison)
                if isinstance(node, ast.Name)
            ]
            unknown = _any_missing(compared, len(result))
            if unknown.any():
                result = result.mask(unknown)
        undefined = None
        if result.dtype.kind == "f" and not words & _MAKES_MISSING and self._sees_inputs(values):
            undefined = result.isna().to_numpy() & ~_any_missing(values.values(), len(result))
        return Column(column.name, result, categorical, undefined)

    def categories_name(self) -> str | None:
        """Return "region" for ``C(region, ...)``."""
        call = self.tree.body
        if isinstance(call, ast.Call) and call.args and isinstance(call.args[0], ast.Name):
            return self.variables.get(call.args[0].id)
        return None

    def _sees_inputs(self, values: dict[str, Any]) -> bool:
        # In frame.x or frame["x"], a NaN may well have been there all along.
        return not any(
            isinstance(value, dict) or len(getattr(value, "shape", ())) > 1
            for value in values.values()
            if not callable(value) and value is not np
        ) and any(isinstance(value, pd.Series) for value in values.values())

    def _words(self) -> set[str]:
        attributes = {node.attr for node in ast.walk(self.tree) if isinstance(node, ast.Attribute)}
        return attributes | set(self.functions.values())


#: Nodes in the syntax tree of a call with one name as its argument.
_BARE_CALL = len(list(ast.walk(ast.parse("C(x)", mode="eval"))))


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


def _any_missing(inputs: Iterable[Any], length: int) -> BoolArray:
    missing = np.zeros(length, dtype=bool)
    for values in inputs:
        if isinstance(values, pd.Series) and len(values) == length:
            missing |= values.isna().to_numpy()
    return missing

"""Evaluate a term of a formula, or a subset's query, against the data and the caller's scope.

Both are Python, with each comparison and each piece of arithmetic passed through a function that
first gives its two sides one type. ``DataFrame.eval`` has no place for that step, and without it
finds no date among dates written as text, and no single-precision 0.1 in ``[0.1]``.
"""

from __future__ import annotations

import ast
import keyword
import re
from collections.abc import Iterable
from contextlib import suppress
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd

from rdcont.arrays import BoolArray
from rdcont.data import operands
from rdcont.data.cells import holds_numbers, is_missing, try_numbers
from rdcont.data.convert import Column
from rdcont.data.formula import QUOTED, display_name, outline, quoted_name, without_backticks
from rdcont.data.source import SCOPE_MARK, Source, is_vector, reading_an_option
from rdcont.errors import DataError, FormulaError, RDError

_PLAIN_NAME = re.compile(r"[\w. ]+")
_KEYWORD = re.compile(rf"{QUOTED.pattern}|(?<![\w.])({'|'.join(keyword.kwlist)})\b", re.DOTALL)
_TOKEN = re.compile(
    rf"{QUOTED.pattern}|{SCOPE_MARK}(?P<name>\w+)(?P<call>\s*\()?|(?P<logic>&&?|\|\|?)", re.DOTALL
)
#: A term that uses one of these deals with missing values itself.
_HANDLES_MISSING = frozenset(
    {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "isfinite", "nan_to_num"}
)
#: A term that uses one of these leaves gaps on purpose.
_MAKES_MISSING = frozenset(
    {"shift", "diff", "pct_change", "rolling", "transform", "map", "mask", "where", "replace"}
    | {"nan", "NA", "cut", "qcut", "to_numeric"}
)
#: Comparisons, by the name of the method of a Series that makes each.
_COMPARISONS = {
    ast.Eq: "eq",
    ast.NotEq: "ne",
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
    ast.In: "isin",
    ast.NotIn: "notin",
}
#: What those methods, and `between`, call the values that they compare with.
_SIDES = ("other", "values", "left", "right")
_ARITHMETIC = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "truediv",
    ast.FloorDiv: "floordiv",
    ast.Mod: "mod",
    ast.Pow: "pow",
}


def evaluate(code: str, source: Source) -> list[Column]:
    """Return the values of one term: one column, or several for a spline or a matrix."""
    name = quoted_name(code)
    if name is not None:
        return _columns(name, source.value(name), source)
    if _PLAIN_NAME.fullmatch(code) and (column := source.get(code)) is not None:
        return [Column(code, column)]
    expression = _Expression(code, source)
    result = expression.run(f"'{code}'", " Write a power with **, not ^." if "^" in code else "")
    name, categorical = display_name(code), isinstance(result, operands.Categories)
    if categorical:
        result, name = result.values, expression.only_argument or name
    # I(x) and I(I(x - 1)) add nothing to what is inside them, except that it is meant.
    as_is = code.startswith("I(") and bool(expression.only_argument or re.match(r"I\(\s*I\(", code))
    columns = []
    for column in _columns(name, result, source):
        values, index = column.values, source.index
        # A NumPy function may have returned a bare array.
        values, undefined = expression.trace_missing(
            values if index is None else values.set_axis(index)
        )
        columns.append(Column(column.name, values, categorical, undefined, as_is))
    return columns


@reading_an_option()
def subset_mask(subset: Any, source: Source) -> BoolArray:
    """Mark the rows that a mask, or a query in the language of pandas, keeps."""
    label = f"subset={subset!r}" if isinstance(subset, str) else "subset"
    if isinstance(subset, str):
        if not subset.strip():
            raise FormulaError("subset is empty. Give a condition such as 'age >= 18', or None.")
        if re.search(r"(?<![=!<>])=(?!=)", outline(subset)):
            raise FormulaError(f"Cannot read {label}. Test equality with '==', not '='.")
        subset = _Expression(_TOKEN.sub(_as_python, subset), source, query=True).run(label)
    series = source.align(subset, label)
    numbers = try_numbers(series)[0] if holds_numbers(series) else None
    if numbers is None or not ((numbers == 0) | (numbers == 1) | np.isnan(numbers)).all():
        raise DataError(f"{label} must be true or false for each row, as 'age >= 18' is.")
    return numbers == 1


def columns_read(code: str, source: Source) -> list[str]:
    """Return the names of the data's columns that one term reads."""
    names = source.names
    if (plain := quoted_name(code) or code) in names:
        return [plain]
    return [name for name in _Expression(code, source).variables if name in names]


def one_column(code: str, source: Source) -> Column:
    """Return the values of a term that is no covariate."""
    columns = evaluate(code, source)
    if len(columns) > 1:
        raise FormulaError(f"'{code}' makes {len(columns)} columns, which only a covariate may.")
    return columns[0]


def _columns(name: str, result: Any, source: Source) -> list[Column]:
    if isinstance(result, pd.DataFrame) and result.shape[1] > 1:
        parts = {f"{name}[{key}]": values for key, values in result.items()}
    elif isinstance(result, np.ndarray) and result.ndim == 2 and result.shape[1] > 1:
        parts = {f"{name}[{key}]": values for key, values in enumerate(result.T)}
    else:
        parts = {name: result}
    return [Column(key, source.align(part, f"'{key}'")) for key, part in parts.items()]


def _as_python(match: re.Match[str]) -> str:
    if match["logic"]:  # as in pandas, & and | bind less tightly than comparisons
        return " and " if match["logic"][0] == "&" else " or "
    if match["call"]:
        return f"{match['name']}("
    return f"`{match[0]}`" if match["name"] else match[0]


class _Expression(ast.NodeTransformer):
    """Parsed code, rewritten to act row by row on columns of any type.

    A variable's key is its name after a backtick, and a function's is its name before a bracket.
    So a column may have any name, and ``log(exp)`` and ``exp(x)`` may share a formula.
    """

    def __init__(self, code: str, source: Source, query: bool = False) -> None:
        self.source, self.query = source, query
        tree = _parse(code, source)
        nodes = list(ast.walk(tree))
        self.variables: dict[str, None] = {}
        self._functions: dict[str, None] = {}
        self._attributes = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        self._bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
        self._bound |= {
            node.id
            for node in nodes
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
        }
        self._inputs: list[pd.Series] = []  # the columns that were read
        self._compared: list[pd.Series] = []
        self._depth, self._handles_missing = 0, False  # within comparisons, and outside them
        #: "region" in ``C(region, ...)``.
        self.only_argument = _variable_name(next(iter(getattr(tree.body, "args", ())), None))
        self._tree = ast.fix_missing_locations(self.visit(tree))

    def run(self, subject: str, hint: str = "") -> Any:
        """Return the value of the code, and make its errors FormulaErrors."""
        names = {f"{name}(": operands.function(name, self.source) for name in self._functions}
        names |= {f"`{name}": value for name, value in self._look_up().items()}
        names |= {
            "_compare": self._compare,
            "_part": self._part,
            "_call": operands.call,
            "_method": operands.method,
        }
        names |= {"_arithmetic": operands.arithmetic, "_logic": operands.logic}
        try:
            with np.errstate(all="ignore"):
                return eval(compile(self._tree, "<formula>", "eval"), names)
        except RDError:
            raise
        except Exception as error:
            reason = str(error).rstrip(".")
            raise FormulaError(
                f"Cannot evaluate {subject}: {type(error).__name__}: {reason}.{hint}"
            ) from error

    def trace_missing(self, result: pd.Series) -> tuple[pd.Series, BoolArray | None]:
        """Carry missing inputs through comparisons, and mark NaN that the term itself made."""
        # NaN > 0 is False, which would count a missing value as a zero.
        unknown = _any_missing(self._compared, result.index)
        if unknown.any() and not self._handles_missing:
            result = result.mask(unknown)
        # Unlike the method of that name, NumPy's `where` leaves no gaps.
        gaps = _MAKES_MISSING - {"where"} if "np" in self.variables else _MAKES_MISSING
        if self._attributes & gaps or not (self._inputs and result.hasnans):
            return result, None
        if isinstance(result.dtype, pd.CategoricalDtype) or not holds_numbers(result):
            return result, None
        # Among numbers that are stored as text, "n/a" is missing too.
        inputs = [
            operands.number(each) if each.dtype.kind in "OU" else each for each in self._inputs
        ]
        return result, result.isna().to_numpy() & ~_any_missing(inputs, result.index)

    def _look_up(self) -> dict[str, Any]:
        """Find the variables, and give those with a value a row one common index."""
        source, found = self.source, {}
        for name in self.variables:
            try:
                found[name] = self.source.value(name)
            except FormulaError:
                found[name] = value = operands.builtin(name)
                # A missing column called `exp` or `id` should not be taken for the function.
                if value is None or (callable(value) and not isinstance(value, type)):
                    raise
        vectors = {name: value for name, value in found.items() if is_vector(value)}
        length = source.length or max(map(len, vectors.values()), default=0)
        # Shorter vectors are something else, such as knots or a mapping of codes.
        columns = {
            name: source.align(each, f"'{name}'")
            for name, each in vectors.items()
            if len(each) == length
        }
        for name, column in columns.items():
            column = column if source.index is None else column.set_axis(source.index)
            found[name] = operands.plain(column)
            self._inputs.append(found[name])
        return found

    def _part(self, owner: Any, value: Any) -> Any:
        """Note a column that is read as ``frame.x`` or ``frame["x"]``."""
        if isinstance(owner, pd.DataFrame) and isinstance(value, pd.Series):
            self._inputs.append(value)
        return value

    def _compare(self, how: str, *sides: Any, **options: Any) -> Any:
        if sides[0] is np:  # np.isin(x, choices)
            sides = sides[1:]
        if how in ("eq", "ne") and self.query and isinstance(sides[1], list | tuple):
            how = "isin" if how == "eq" else "notin"
        source, count = self.source, 1 if how.endswith("in") else len(sides)
        columns = [  # a NumPy function may have returned a bare array
            pd.Series(side, source.index)
            if isinstance(side, np.ndarray) and side.shape == (source.length,)
            else side
            for side in sides[:count]
        ]
        sides = operands.comparable(
            *columns, *(getattr(each, "array", each) for each in sides[count:])
        )
        self._compared += [side for side in sides if isinstance(side, pd.Series)]
        return operands.compare(how, *sides, **options)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return node if node.id in self._bound else self._variable(node.id)

    def visit_Attribute(self, node: ast.Attribute | ast.Subscript) -> ast.AST:
        self.generic_visit(node)
        return _hook("_part", node.value, node) if isinstance(node.value, ast.Name) else node

    visit_Subscript = visit_Attribute

    def visit_Call(self, node: ast.Call) -> ast.expr:
        if (variable := _variable_name(node)) is not None:
            return self._variable(variable)
        function = node.func
        name = getattr(function, "attr", None) or getattr(function, "id", "")
        self._handles_missing |= name in _HANDLES_MISSING and not self._depth
        if isinstance(function, ast.Attribute) and name in (*_COMPARISONS.values(), "between"):
            return self._comparison(name, [function.value, *node.args], node.keywords)
        arguments = [self.visit(argument) for argument in node.args]
        keywords = [self.visit(option) for option in node.keywords]
        if isinstance(function, ast.Attribute):
            return _hook("_method", self.visit(function.value), name, *arguments, keywords=keywords)
        if isinstance(function, ast.Name) and name not in self._bound:
            self._functions[name] = None
            function = ast.Name(f"{name}(", ast.Load())
        else:
            function = self.visit(function)
        if name in ("I", "C"):
            return ast.Call(function, arguments, keywords)
        return _hook("_call", function, name, *arguments, keywords=keywords)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if any(type(each) not in _COMPARISONS for each in node.ops):  # x is None
            return self.generic_visit(node)
        pairs = zip(node.ops, [node.left, *node.comparators], node.comparators, strict=False)
        tests = [
            self._comparison(_COMPARISONS[type(how)], deepcopy(sides), []) for how, *sides in pairs
        ]
        return tests[0] if len(tests) == 1 else _hook("_logic", "and_", *tests)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        how = _ARITHMETIC.get(type(node.op))
        joins_text = how == "add" and any(
            isinstance(getattr(side, "value", None), str)
            for each in ast.walk(node)
            if isinstance(each, ast.BinOp)
            for side in (each.left, each.right)
        )
        self.generic_visit(node)
        return (
            node if how is None or joins_text else _hook("_arithmetic", how, node.left, node.right)
        )

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        self.generic_visit(node)
        how = "and_" if isinstance(node.op, ast.And) else "or_"
        return _hook("_logic", how, *node.values) if self.query else node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.USub):
            return _hook("_arithmetic", "mul", -1, node.operand)
        negates = self.query and isinstance(node.op, ast.Not | ast.Invert)
        return _hook("_logic", "xor", node.operand, True) if negates else node

    def _comparison(self, how: str, sides: list[Any], keywords: list[ast.keyword]) -> ast.expr:
        sides += [each.value for name in _SIDES for each in keywords if each.arg == name]
        keywords = [self.visit(each) for each in keywords if each.arg not in _SIDES]
        self._depth += 1
        sides = [self.visit(side) for side in sides]
        self._depth -= 1
        return _hook("_compare", how, *sides, keywords=keywords)

    def _variable(self, name: str) -> ast.Name:
        self.variables[name] = None
        return ast.Name(f"`{name}", ast.Load())


def _parse(code: str, source: Source) -> ast.Expression:
    """Parse Python code that may name columns in backticks, in ``Q()`` or by a keyword."""

    def quote_column(match: re.Match[str]) -> str:
        return f"`{match[1]}`" if match[1] in source.names else match[0]

    for attempt in (code, _KEYWORD.sub(quote_column, code)):
        with suppress(SyntaxError, ValueError, RecursionError, MemoryError):
            return ast.parse(f"({without_backticks(attempt)}\n)", mode="eval")
    raise FormulaError(
        f"Cannot read '{code}', which is neither a column nor valid Python. A name with spaces or "
        f"punctuation goes in backticks.{source.nearest(code)}"
    )


def _variable_name(node: ast.AST | None) -> str | None:
    """Return "x" for ``x`` and for ``Q("x")``."""
    match node:
        case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(name)]):
            return str(name)
    return None


def _hook(name: str, *arguments: Any, keywords: Iterable[ast.keyword] = ()) -> ast.Call:
    nodes = [each if isinstance(each, ast.expr) else ast.Constant(each) for each in arguments]
    return ast.Call(ast.Name(name, ast.Load()), nodes, list(keywords))


def _any_missing(inputs: Iterable[pd.Series], index: pd.Index) -> BoolArray:
    missing = np.zeros(len(index), dtype=bool)
    for series in inputs:
        if len(series) == len(index):
            absent = is_missing(series)
            if not absent.index.equals(index) and absent.index.is_unique:
                absent = absent.reindex(index, fill_value=False)
            missing |= absent.to_numpy()
    return missing

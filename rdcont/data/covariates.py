"""Read covariates, lay them out as columns or fixed effects, and drop those that add nothing."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from rdcont.arrays import BoolArray, FloatArray, IntArray, renumber
from rdcont.core.least_squares import independent
from rdcont.data.convert import Column, Variable, as_covariate, as_numbers, positive_levels
from rdcont.data.expression import evaluate
from rdcont.data.formula import Term, parse_terms
from rdcont.data.source import Source, is_vector, reading_an_option
from rdcont.errors import DataError, plural, quoted
from rdcont.limits import MAX_COVARIATE_COLUMNS, MAX_MATRIX_CELLS

#: A term of one or several factors. A factor has several columns if it is a spline or a matrix.
Factor = tuple[Variable, ...]
Interaction = tuple[Factor, ...]
#: One column of a factor: its label, its variable, and the level it indicates, if any.
Part = tuple[str, Variable, int | None]
Converter = Callable[[Column], Variable]

#: A categorical covariate with more levels than this is absorbed. Months, industries and regions
#: stay indicators, as in other programs; states and districts do not.
MAX_INDICATOR_LEVELS = 20
#: Levels a row from which a covariate is taken for an identifier. A panel of two periods has half.
_IDENTIFIER_SHARE = 0.8
#: A range this small against the values themselves is rounding error.
_CONSTANT = 1e-14
_BLOCK_CELLS = 1 << 20
#: A line on each side of the cutoff.
_LINE_COEFFICIENTS = 4


@reading_an_option()
def interactions(
    spec: Any, source: Source, convert: Converter = as_covariate, stem: str = "x"
) -> list[Interaction]:
    """Read terms given as a formula part, as column names or as values.

    Values without a name are called `stem` and a number.
    """
    if isinstance(spec, str):
        # The exact name of a column is that column, whatever it would mean as code.
        if spec not in source.names:
            return evaluate_terms(parse_terms(spec), source, convert)
        spec = [spec]
    return [((convert(column),),) for column in _listed_columns(spec, source, stem)]


def evaluate_terms(
    terms: Sequence[Term], source: Source, convert: Converter = as_covariate
) -> list[Interaction]:
    """Evaluate each distinct factor of `terms` once."""
    codes = dict.fromkeys(code for term in terms for code in term)
    factors = {code: _factor(evaluate(code, source), convert) for code in codes}
    return [tuple(factors[code] for code in term) for term in terms]


def _factor(columns: list[Column], convert: Converter) -> Factor:
    return (convert(columns[0]),) if len(columns) == 1 else tuple(map(as_numbers, columns))


def _listed_columns(spec: Any, source: Source, stem: str) -> list[Column]:
    if hasattr(spec, "get_columns"):  # polars
        spec = spec.get_columns()
    if isinstance(spec, pd.DataFrame | dict):
        pairs = [(str(name), values) for name, values in spec.items()]
        return [Column(name, source.align(values, f"'{name}'")) for name, values in pairs]
    if isinstance(spec, list | tuple | pd.Index):
        one_a_row = len(spec) == source.length
        if all(isinstance(name, str) for name in spec):
            if not one_a_row or spec[0] in source.names:
                return [source.column(name, stem) for name in dict.fromkeys(spec)]
            spec = [spec]
        elif one_a_row and all(is_vector(values) for values in spec):
            spec = [list(values) for values in zip(*spec, strict=False)]  # a list of rows
        elif not all(is_vector(values) or isinstance(values, str) for values in spec):
            spec = [spec]
    elif isinstance(spec, np.ndarray) and spec.ndim == 2:
        spec = list(np.asanyarray(spec).T)
    else:
        spec = [spec]
    return [source.column(values, f"{stem}{number}") for number, values in enumerate(spec, 1)]


def term_name(term: Interaction) -> str:
    """Return "a:b" for the interaction of a and b."""
    return ":".join(factor[0].name for factor in term)


def design(
    terms: Sequence[Interaction],
    rows: IntArray,
    *,
    every_level: bool = False,
    absorbed: Sequence[Interaction] = (),
) -> tuple[FloatArray, tuple[str, ...]]:
    """Return the matrix of `terms` on `rows`, and the names of its columns.

    For a regression, a factor loses its first level where the term without that factor is in the
    model too, as in R. With `every_level` it keeps all of them, unless it has only two. The
    terms in `absorbed` are in the model, but get no columns.
    """
    columns = lay_out(terms, rows, every_level=every_level, absorbed=absorbed)
    matrix = np.ones((len(rows), len(columns)), order="F")
    for position, parts in enumerate(columns):
        for part in parts:
            with np.errstate(over="ignore", invalid="ignore"):
                matrix[:, position] *= part_values(part, rows)
    names = tuple(":".join(label for label, _, _ in parts) for parts in columns)
    overflowed = np.flatnonzero(np.isinf(matrix).any(axis=0))
    if len(overflowed):
        raise DataError(f"The product '{names[overflowed[0]]}' is infinite. Rescale its factors.")
    return matrix, names


def lay_out(
    terms: Sequence[Interaction],
    rows: IntArray,
    *,
    every_level: bool = False,
    absorbed: Sequence[Interaction] = (),
) -> list[tuple[Part, ...]]:
    """Return each column of `design` as the parts whose product it is."""
    included = {frozenset(term) for term in [(), *terms]}
    terms = [term for term in terms if term not in absorbed]
    layouts = [
        [
            _parts(factor, rows, every_level, frozenset(term) - {factor} in included)
            for factor in term
        ]
        for term in terms
    ]
    _check_size(terms, [prod(map(len, layout)) for layout in layouts], len(rows), every_level)
    return [parts for layout in layouts for parts in product(*layout)]


def part_values(part: Part, rows: IntArray) -> FloatArray:
    _, variable, level = part
    values = variable.values[rows]
    return values if level is None else np.where(np.isnan(values), np.nan, values == level)


def _parts(factor: Factor, rows: IntArray, every_level: bool, has_margin: bool) -> list[Part]:
    variable = factor[0]
    if variable.levels is None:
        return [(column.name, column, None) for column in factor]
    codes = variable.values[rows]
    present = np.flatnonzero(np.bincount(codes[~np.isnan(codes)].astype(np.intp))).tolist()
    if not present:
        return [(variable.name, variable, None)]
    if len(present) == 2 and every_level:
        positive = positive_levels([variable.levels[level] for level in present], variable.ordered)
        present = present[:1] if positive == [True, False] else present[1:]
    elif len(present) > 1 and has_margin and not every_level:
        present = present[1:]
    return [(f"{variable.name}[{variable.levels[level]}]", variable, level) for level in present]


def _check_size(
    terms: Sequence[Interaction], widths: list[int], nobs: int, every_level: bool
) -> None:
    width = sum(widths)
    if width > MAX_COVARIATE_COLUMNS:
        problem = f"the limit is {MAX_COVARIATE_COLUMNS:,}"
    elif width * nobs > MAX_MATRIX_CELLS:
        problem = f"on {nobs:,} rows that passes the limit of {MAX_MATRIX_CELLS:,} numbers"
    elif width and not every_level and width + _LINE_COEFFICIENTS >= nobs:
        problem = f"there are only {nobs:,} rows"
    else:
        return
    widest = term_name(terms[widths.index(max(widths))])
    culprit = (
        f" '{widest}' alone makes {max(widths):,}. Is it an identifier, or a number taken for "
        "categories?"
    )
    raise DataError(
        f"The covariates make {width:,} columns, but {problem}.{culprit if max(widths) > 1 else ''}"
    )


def prune(
    matrix: FloatArray, names: tuple[str, ...], running: FloatArray, right: BoolArray
) -> tuple[FloatArray, tuple[str, ...], list[str]]:
    """Drop covariates that are constant, or that earlier ones and the running variable explain."""
    if not names:
        return matrix, names, []
    # Every estimator fits at least a line on each side, so those columns come first.
    lines = np.array([right, running, running * right]).T
    products, varies = _centred_products(lines, matrix)
    # Rounding to single precision leaves about 1e-13 of a column's variance unexplained, and a
    # cubic in calendar years 1e-10. The tolerance of `independent` lies between them.
    keep = independent(products, products.diagonal() * varies)[lines.shape[1] :]
    varies = varies[lines.shape[1] :]
    notes = [
        _dropped_note([name for name, drop in zip(names, dropped, strict=True) if drop], reason)
        for dropped, reason in (
            (~varies, "constant"),
            (varies & ~keep, "collinear with the other covariates or the running variable"),
        )
        if dropped.any()
    ]
    kept_names = tuple(name for name, kept in zip(names, keep, strict=True) if kept)
    return (matrix if keep.all() else matrix[:, keep]), kept_names, notes


def _centred_products(*groups: FloatArray) -> tuple[FloatArray, BoolArray]:
    """Return the cross-products of the centred columns, each in units of its largest value."""
    low = np.concatenate([group.min(axis=0) for group in groups])
    high = np.concatenate([group.max(axis=0) for group in groups])
    size = np.maximum(np.maximum(-low, high), np.finfo(np.float64).tiny)
    nobs, step = len(groups[0]), max(_BLOCK_CELLS // len(size), 1)

    def block(start: int) -> FloatArray:
        return np.hstack([group[start : start + step] for group in groups]) / size

    starts = range(0, nobs, step)
    mean = sum(block(start).sum(axis=0) for start in starts) / nobs
    products = np.zeros((len(size), len(size)))
    for start in starts:
        centred = block(start) - mean
        products += centred.T @ centred
    return products, high / size - low / size > _CONSTANT


def _dropped_note(names: list[str], reason: str) -> str:
    if len(names) == 1:
        return f"Dropped the covariate {quoted(names)}, which is {reason}."
    return f"Dropped the covariates {quoted(names)}, which are {reason}."


def code_factors(
    absorb: Sequence[Interaction], covariates: Sequence[Interaction], rows: IntArray
) -> tuple[dict[str, IntArray], list[Interaction], list[str]]:
    """Return each factor's codes on `rows`, the covariates that the factors replace, and notes."""
    factors = {term_name(term): _codes(term, rows) for term in absorb}
    for name, codes in factors.items():
        if codes.max() + 1 == len(rows):
            raise DataError(
                f"'{name}' has a level for each of the {plural(len(rows), 'row')}, so its fixed "
                "effects would absorb everything. Absorb a coarser factor."
            )
    categorical = [term for term in covariates if all(part[0].levels for part in term)]
    absorbed, notes = list(absorb), []
    # Interactions go first, since their fixed effects include those of their parts.
    for term in sorted(categorical, key=len, reverse=True):
        if _is_within(term, absorbed):
            continue
        name, codes = term_name(term), _codes(term, rows)
        levels = int(codes.max()) + 1
        if levels <= MAX_INDICATOR_LEVELS:
            continue
        if levels >= _IDENTIFIER_SHARE * len(rows):
            raise DataError(
                f"The covariate '{name}' has {levels:,} levels in {plural(len(rows), 'row')}. Is "
                "it an identifier, or a number taken for categories? If its fixed effects are "
                "meant, name it in absorb=."
            )
        factors[name] = codes
        absorbed.append(term)
        notes.append(
            f"The covariate '{name}' has {levels:,} levels, so it is absorbed as fixed effects."
        )
    return factors, [term for term in categorical if _is_within(term, absorbed)], notes


def _is_within(term: Interaction, others: Sequence[Interaction]) -> bool:
    names = {part[0].name for part in term}
    return any(names <= {part[0].name for part in other} for other in others)


def _codes(term: Interaction, rows: IntArray) -> IntArray:
    """Number the combinations of levels that occur, in the order of their labels."""
    codes, *others = (renumber(part[0].values[rows]) for part in term)
    for other in others:
        cells = codes.astype(np.int64) * (int(other.max()) + 1) + other
        codes = np.unique(cells, return_inverse=True)[1]
    return codes

"""From a formula part to moderators, whose values ride along in `Sample.extra`.

A moderator is a variable such as age. The formula makes *parts* of it: itself, a transform, a
spline's basis, or a category's indicator. Each *column* has one slope, and is a product of parts.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rdcont.arrays import FloatArray, IntArray
from rdcont.core.rows import Side, Sides
from rdcont.data.build import take
from rdcont.data.cells import is_date
from rdcont.data.convert import Variable, as_covariate
from rdcont.data.covariates import Factor, Interaction, interactions, lay_out, part_values
from rdcont.data.expression import columns_read
from rdcont.data.formula import parse_terms
from rdcont.data.sample import Sample, usable_rows
from rdcont.data.source import Source
from rdcont.errors import OptionError, quoted, suggestion
from rdcont.frequencies import marked, ranked
from rdcont.limits import MAX_MODERATOR_COLUMNS

#: One variable is a function of another if, in the other's order, its ranks differ from one row to
#: the next by this share of what chance would give. So many rows are enough to tell.
SCATTER, ROWS_TO_TELL = 0.01, 5_000


@dataclass(frozen=True)
class Moderator:
    name: str
    row: int  # of its own values in `extra`; a category's is its position in `levels`
    parts: tuple[int, ...]  # the rows that are functions of it
    levels: tuple[str, ...] | None
    #: Other moderators' parts that the data show to be functions of it, as its square is.
    tied: tuple[int, ...] = ()


@dataclass(frozen=True)
class Moderators:
    """What the rows of `extra` mean."""

    variables: dict[str, Moderator]  # by name
    labels: tuple[str, ...]  # of the parts, which are the leading rows
    columns: tuple[tuple[int, ...], ...]  # the parts that each multiplies

    @property
    def names(self) -> list[str]:
        """The columns' names, which are those of the slopes."""
        return [":".join(self.labels[part] for part in column) for column in self.columns]

    def matrix(self, extra: FloatArray) -> FloatArray:
        """Return W, columns by rows."""
        return products(extra, self.columns)

    def unknown(self, name: object) -> OptionError:
        known = list(self.variables)
        hint = suggestion(name, known) or f" The moderators are {quoted(known)}."
        return OptionError(f"There is no moderator {name!r}.{hint}")


def products(extra: FloatArray, columns: Sequence[tuple[int, ...]]) -> FloatArray:
    """Multiply the parts of each column. With none, the product is 1."""
    return np.array([extra[list(parts)].prod(axis=0) for parts in columns])


def support(moderators: Moderators, sides: Sides, side: Side) -> dict[str, int]:
    """Return the rows of `side`, or its clusters, that each category and each column rests on.

    For a column, they are those that differ from its median. The categories are those of `sides`.
    """
    assert side.extra is not None
    marks = {}
    for each in moderators.variables.values():
        if each.levels is not None:
            codes = np.concatenate([one.extra[each.row] for one in sides if one.extra is not None])
            for code in np.flatnonzero(np.bincount(codes.astype(np.intp))):
                marks[f"{each.name}[{each.levels[code]}]"] = side.extra[each.row] == code
    for name, column in zip(moderators.names, moderators.matrix(side.extra), strict=True):
        if name not in marks:
            marks[name] = column != ranked(column, side.counts, side.size // 2)
    if side.clusters is None:
        return {name: marked(mask, side.counts) for name, mask in marks.items()}
    return {name: int(side[mask].cluster_count()) for name, mask in marks.items()}


def with_moderators(sample: Sample, spec: Any, namespace: Source) -> tuple[Sample, Moderators]:
    """Return the sample's rows that have every moderator, with their values in `extra`."""
    blank = spec is None or (isinstance(spec, str) and not spec.strip())
    terms = [] if blank else interactions(spec, namespace)
    terms = [tuple(map(_without_constant, term)) for term in terms]
    if not terms:
        raise OptionError("No moderator is named. Give one or more, as in 'age + female'.")
    factors = list(dict.fromkeys(factor for term in terms for factor in term))
    sample = _complete(sample, [variable for factor in factors for variable in factor])
    columns = lay_out(terms, sample.rows)
    if len(columns) > MAX_MODERATOR_COLUMNS:
        raise OptionError(
            f"The moderators make {len(columns):,} columns, and the limit is "
            f"{MAX_MODERATOR_COLUMNS}. Is one an identifier, or a number taken for categories?"
        )
    parts = list(dict.fromkeys(part for column in columns for part in column))
    extra, variables = [part_values(part, sample.rows) for part in parts], {}
    for source, made in _by_source(factors, _sources(spec, terms, namespace), sample.rows):
        functions = tuple(row for row, (_, variable, _) in enumerate(parts) if variable in made)
        itself = [row for row in functions if parts[row][0] == source.name and not source.levels]
        if not itself:  # its own values are no part, so they follow the parts
            extra.append(source.values[sample.rows])
        row = itself[0] if itself else len(extra) - 1
        variables[source.name] = Moderator(source.name, row, functions, source.levels)
        _check(source.name, extra[row], sample)
    variables = _with_ties(variables, np.array(extra), len(parts))
    layout = tuple(tuple(map(parts.index, column)) for column in columns)
    moderators = Moderators(variables, tuple(label for label, _, _ in parts), layout)
    return replace(sample, extra=np.array(extra)), moderators


def _doubled_ranks(values: FloatArray) -> np.ndarray:
    """Return twice the mean ranks, as small whole numbers, which sort far quicker."""
    _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (2 * counts.cumsum() - counts).astype(np.int16)[codes]


def _with_ties(
    variables: dict[str, Moderator], extra: FloatArray, parts: int
) -> dict[str, Moderator]:
    rows = np.random.default_rng(0).permutation(extra.shape[1])[:ROWS_TO_TELL]
    ranks, found = np.array([_doubled_ranks(each[rows]) for each in extra]), {}
    by_chance = 2 * ranks[:parts].var(axis=1)
    for name, each in variables.items():
        steps = np.diff(ranks[:parts].take(np.argsort(ranks[each.row], kind="stable"), axis=1))
        smooth = np.flatnonzero(np.square(steps, dtype=float).mean(axis=1) < SCATTER * by_chance)
        found[name] = replace(each, tied=tuple(sorted({*smooth.tolist()} - {*each.parts})))
    return found


def _without_constant(factor: Factor) -> Factor:
    """Drop the first column of a basis that sums to one, as a natural spline's does."""
    total = np.sum([variable.values for variable in factor], axis=0)
    return factor[1:] if factor[1:] and np.allclose(total[np.isfinite(total)], 1) else factor


def _complete(sample: Sample, variables: Sequence[Variable]) -> Sample:
    """Leave out the rows that lack a moderator, and say so."""

    def on_sample(variable: Variable) -> Variable:
        undefined = None if variable.undefined is None else variable.undefined[sample.rows]
        return replace(variable, values=variable.values[sample.rows], undefined=undefined)

    rows, notes = usable_rows([*map(on_sample, variables)], None, None, sample.missing)
    notes += [note for variable in variables for note in variable.notes]
    if len(rows) < len(sample.rows):
        kept = take(sample, np.isin(np.arange(len(sample.rows)), rows), alone=True)
        sample = replace(kept, complete=False, scores=sample if sample.complete else sample.scores)
    return replace(sample, notes=tuple(dict.fromkeys([*sample.notes, *notes])))


def _sources(spec: Any, terms: Sequence[Interaction], namespace: Source) -> dict[Factor, Variable]:
    """Return the numeric column behind each factor that reads just one, as age is for a spline."""
    if not isinstance(spec, str) or spec in namespace.names:
        return {}
    sources: dict[Factor, Variable] = {}
    read: dict[str, Variable] = {}
    for codes, term in zip(parse_terms(spec), terms, strict=True):
        for code, factor in zip(codes, term, strict=True):
            names = columns_read(code, namespace)
            if len(names) != 1 or is_date((column := namespace.column(names[0], "")).values):
                continue
            source = read.setdefault(column.name, as_covariate(column))
            if source.levels is None:
                sources[factor] = source
    return sources


def _by_source(
    factors: Sequence[Factor], sources: dict[Factor, Variable], rows: IntArray
) -> Iterator[tuple[Variable, list[Variable]]]:
    """Yield each moderator, and the variables of the formula that are functions of it."""
    groups: dict[Variable, list[Variable]] = {}
    for factor in factors:
        for variable in factor:
            groups.setdefault(sources.get(factor, variable), []).append(variable)
    for source, made in groups.items():
        # Categories that are cut from a number, or an indicator, say all that there is to draw.
        values = made[0].values[rows]
        steps = made[0].levels is not None or np.isin(values, (0, 1)).all()
        if (len(made) == 1 and steps) or not np.isfinite(source.values[rows]).all():
            yield from ((variable, [variable]) for variable in made)
        else:
            yield source, made


def _check(name: str, values: FloatArray, sample: Sample) -> None:
    if values.min() == values.max():
        raise OptionError(f"The moderator '{name}' is constant, so no effect can vary with it.")
    names = sample.names
    roles = {names.outcome: "outcome", names.treatment: "treatment"}
    if name in roles:
        raise OptionError(
            f"'{name}' is the {roles[name]}, so it cannot be a moderator, which must be fixed "
            "before the treatment."
        )
    if name == names.running and sample.cutoff_codes is None:
        raise OptionError(
            f"'{name}' is the running variable, so it cannot be a moderator: the effect is known "
            "at the cutoff alone."
        )

"""From a formula and data, or from arrays, to validated samples."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from rdcont.arrays import BoolArray, FloatArray, IntArray, renumber
from rdcont.data.binary import code_outcome, code_treatment, two_values
from rdcont.data.convert import (
    Column,
    Variable,
    as_groups,
    as_levels,
    as_numbers,
    as_numbers_or_levels,
)
from rdcont.data.covariates import Interaction, code_factors, design, prune
from rdcont.data.dates import check_not_calendar
from rdcont.data.expression import evaluate, subset_mask
from rdcont.data.formula import LAYOUT, Formula, display_name, parse_formula
from rdcont.data.rows import Clustering, as_counts, read_clusters, usable_rows
from rdcont.data.running import Placement, place, show_position
from rdcont.data.sample import Names, Sample, validate
from rdcont.data.source import Source, evaluate_terms, interactions
from rdcont.data.table import Namespace
from rdcont.errors import DataError, FormulaError, OptionError, choice
from rdcont.frequencies import among
from rdcont.wording import NAMES_SHOWN

#: Measures two running variables against a boundary.
Locate = Callable[[Sequence[Column], Namespace], Placement]
#: The arguments that describe the data, which every way of making a model takes.
DATA_OPTIONS = (
    *("cutoff", "absorb", "cluster", "weights", "freq_weights"),
    *("subset", "at_cutoff", "missing", "labels"),
)


@dataclass(frozen=True)
class Inputs:
    """Everything but the outcome, on all of the user's rows."""

    treatment: Variable | None
    placement: Placement
    covariates: Sequence[Interaction]
    absorb: Sequence[Interaction]
    cluster: Clustering | None
    weights: Variable | None
    counts: Variable | None
    subset: BoolArray | None
    at_cutoff: str
    at_cutoff_given: bool
    missing: str
    query: str | None  # the subset, if it was given in words
    as_is: Sequence[bool]  # for each running variable, whether its numbers are surely no dates
    labels: Mapping[str, str]


def data_options(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Pick the `DATA_OPTIONS` from a call's ``locals()``."""
    return {name: arguments[name] for name in DATA_OPTIONS}


def build_samples(
    formula: str, source: Source, locate: Locate | None = None, **options: Any
) -> list[Sample]:
    """Build one sample for each outcome of a formula, each as if it were the only one.

    `locate` is for a formula with two running variables, and `options` are the `DATA_OPTIONS`.
    """
    if not isinstance(formula, str):
        raise FormulaError(
            f"The formula must be a string such as {LAYOUT}, not a {type(formula).__name__}."
        )
    parsed = parse_formula(formula, boundary=locate is not None)
    namespace = source.namespace()
    # The running variable goes first: without a data frame, it sets the order of the rows.
    running = [one_column(c, namespace) for c in (parsed.running, parsed.second_running) if c]
    if not parsed.has_bar:
        _check_not_a_treatment(running[0], parsed)
    treatment = None if parsed.treatment is None else one_column(parsed.treatment, namespace)
    outcomes = [one_column(code, namespace) for code in parsed.outcomes]
    covariates = evaluate_terms(parsed.covariates, namespace)
    inputs = _inputs(namespace, treatment, running, covariates, locate=locate, **options)
    _check_not_covariates([*outcomes, treatment], [*covariates, *inputs.absorb])
    return [_assemble(outcome, inputs) for outcome in outcomes]


def sample_from_arrays(
    endog: Any,
    treatment: Any,
    running: Any,
    *,
    covariates: Any = None,
    source: Source | None = None,
    **options: Any,
) -> Sample:
    """Build a sample from one array for each variable. A sharp design's treatment is None.

    An empty `source` remembers the arrays' length and index, to line up any that come later.
    """
    namespace = (source or Source(None)).namespace()
    outcome = namespace.column(endog, "y")
    inputs = _inputs(
        namespace,
        None if treatment is None else namespace.column(treatment, "treatment"),
        [namespace.column(running, "running")],
        [] if covariates is None else interactions(covariates, namespace),
        **options,
    )
    return _assemble(outcome, inputs)


def take(sample: Sample, mask: BoolArray, alone: bool = False, groups: Any = None) -> Sample:
    """Return the rows of `sample` that `mask` marks, checked afresh.

    The treatment keeps its coding, and the factors stay absorbed, so that every subgroup is fitted
    with the same model. Rows of just one cutoff make an ordinary sample with that cutoff. If they
    are taken `alone`, a border is traced among them, as if the other rows had never been there.
    `groups` labels each of the user's rows, and so tells which dropped rows belong with these.
    """
    mask, rows = np.asarray(mask), len(sample.rows)
    if mask.dtype != bool or mask.shape != (rows,):
        raise DataError(f"A subgroup needs true or false for each of the {rows:,} rows.")
    if not mask.any():
        raise DataError("The subgroup has no rows.")
    scores = None
    if groups is not None and isinstance(sample.scores, Inputs):
        alike, subset = np.isin(groups, groups[sample.rows[mask]]), sample.scores.subset
        scores = replace(sample.scores, subset=alike if subset is None else alike & subset)
    part = replace(
        sample,
        outcome=sample.outcome[mask],
        treatment=None if sample.treatment is None else sample.treatment[mask],
        running=sample.running[mask],
        factors=_stack_factors(
            [renumber(codes[mask]) for codes in sample.factors], int(mask.sum())
        ),
        weights=None if sample.weights is None else sample.weights[mask],
        cluster_ids=None if sample.cluster_ids is None else sample.cluster_ids[mask],
        rows=sample.rows[mask],
        counts=among(sample.counts, mask),
        ways=None if sample.ways is None else sample.ways[:, mask],
        scores=scores,
        extra=None if sample.extra is None else sample.extra[:, mask],
        cutoff_codes=None if sample.cutoff_codes is None else sample.cutoff_codes[mask],
    )
    part = part.locate(part) if alone and part.locate else _without_empty_cutoffs(part)
    validate(part)
    return _with_covariates(part, sample.covariates[mask], sample.names.covariates)


def with_incomplete_rows(sample: Sample) -> Sample | None:
    """Return every row that has a running value, as a sharp design whose outcome means nothing.

    None if the sample is a part of another, to which a dropped row may or may not belong.
    """
    if not isinstance(sample.scores, Inputs):
        return sample.scores
    placement = replace(sample.scores.placement, locate=sample.locate)  # as the fit read the rule
    numbers = pd.Series(np.arange(len(placement.distance.values), dtype=float))
    return _assemble(Column("row", numbers), replace(sample.scores, placement=placement))


def covariate_columns(sample: Sample) -> dict[str, FloatArray]:
    """Return the covariates by name, with indicators for those that the fit absorbs."""
    if sample.terms:
        with suppress(DataError):  # too many levels for a column each
            sample = _with_covariates(sample, *design(sample.terms, sample.rows))
    return dict(zip(sample.names.covariates, sample.covariates.T, strict=True))


def one_column(code: str, namespace: Namespace) -> Column:
    columns = evaluate(code, namespace)
    if len(columns) > 1:
        raise FormulaError(f"'{code}' makes {len(columns)} columns, which only a covariate may.")
    return columns[0]


def _inputs(
    namespace: Namespace,
    treatment: Column | None,
    running: Sequence[Column],
    covariates: Sequence[Interaction],
    *,
    locate: Locate | None = None,
    cutoff: Any = 0,
    absorb: Any = None,
    cluster: Any = None,
    weights: Any = None,
    freq_weights: Any = None,
    subset: Any = None,
    at_cutoff: str | None = None,
    missing: str = "drop",
    labels: Any = None,
) -> Inputs:
    """Read the options that describe the data. `rd` explains them."""
    side = choice("at_cutoff", "right" if at_cutoff is None else at_cutoff, ("right", "left"))
    choice("missing", missing, ("drop", "raise"))
    kept = None if subset is None else subset_mask(subset, namespace)
    counts = None
    if freq_weights is not None:
        counts = as_numbers(namespace.column(freq_weights, "freq_weights"))
    if locate is None:
        placement = place(running[0], cutoff, namespace, side)
    else:
        placement = locate(running, namespace)
    factors = [] if absorb is None else interactions(absorb, namespace, as_groups, "factor")
    if any(len(part) > 1 for term in factors for part in term):
        raise OptionError(f"absorb={absorb!r} has a term of several columns, which is no factor.")
    return Inputs(
        treatment=None if treatment is None else as_numbers_or_levels(treatment),
        placement=placement,
        covariates=covariates,
        absorb=factors,
        cluster=None if cluster is None else read_clusters(cluster, namespace),
        weights=None if weights is None else as_numbers(namespace.column(weights, "weights")),
        counts=counts,
        subset=kept,
        at_cutoff=side,
        at_cutoff_given=at_cutoff is not None,
        missing=missing,
        query=subset if isinstance(subset, str) else None,
        as_is=[column.as_is for column in running],
        labels=_labels(namespace.table.labels, {} if labels is None else labels),
    )


def _labels(own: Mapping[str, str], given: Any) -> dict[str, str]:
    """Lay the user's labels over a file's, in which several variables may share one."""
    if not isinstance(given, Mapping) or not all(isinstance(v, str) for v in given.values()):
        raise OptionError(
            f"labels must be a dict of texts, such as {{'y': 'Log assets'}}, not {given!r}."
        )
    uses = Counter(own.values())
    distinct = {name: text if uses[text] == 1 else f"{text} ({name})" for name, text in own.items()}
    return distinct | dict(given)


def _assemble(column: Column, inputs: Inputs) -> Sample:
    """Choose the rows of one outcome, code its variables on them, and check the result."""
    outcome = as_numbers_or_levels(column)
    placement, running = inputs.placement, inputs.placement.distance
    controls = [v for term in (*inputs.covariates, *inputs.absorb) for part in term for v in part]
    cells, ways = (inputs.cluster.cells, inputs.cluster.ways) if inputs.cluster else (None, ())
    used = [outcome, inputs.treatment, running, placement.column, *controls, *(ways or [cells])]
    used += placement.sources
    coordinates = placement.sources[:2]
    weights = [v for v in (inputs.weights, inputs.counts) if v]
    rows, notes = usable_rows([v for v in used if v], weights, inputs.subset, inputs.missing)
    every_row = len(rows) == len(outcome.values)

    def pick(variable: Variable) -> FloatArray:
        return variable.values.copy() if every_row else variable.values[rows]

    response, _, coding, cautions = code_outcome(outcome, pick(outcome))
    # The note on a binary variable's coding already shows each of its spellings.
    coded = [v for v in (outcome, inputs.treatment) if v and v.levels]
    notes += dict.fromkeys(note for v in used if v and v not in coded for note in v.notes)
    notes += coding
    meanings = [*_subset_meaning(inputs), *coding]
    treatment, binary = None, True
    if inputs.treatment is not None:
        treatment, binary, coding, doubts = code_treatment(inputs.treatment, pick(inputs.treatment))
        cautions += doubts
        notes += coding
        meanings += coding
    factors, absorbed, factor_notes = (
        code_factors(inputs.absorb, inputs.covariates, rows) if controls else ({}, [], [])
    )

    sample = Sample(
        outcome=response,
        treatment=treatment,
        # Centring has already made a copy.
        running=running.values if every_row else pick(running),
        covariates=np.empty((len(rows), 0)),
        terms=deepcopy(inputs.covariates) if absorbed else (),
        factors=_stack_factors(list(factors.values()), len(rows)),
        weights=None if inputs.weights is None else pick(inputs.weights),
        cluster_ids=None if cells is None else pick(cells).astype(np.intp),
        counts=None if inputs.counts is None else as_counts(inputs.counts, rows),
        ways=np.array([pick(way) for way in ways], dtype=np.intp) if ways else None,
        rows=rows,
        cutoffs=placement.cutoffs,
        cutoff_codes=None if placement.codes is None else placement.codes[rows],
        at_cutoff=inputs.at_cutoff,
        at_cutoff_given=inputs.at_cutoff_given,
        binary_treatment=binary,
        names=Names(
            outcome=outcome.name,
            treatment=_name(inputs.treatment),
            running=running.name,
            cluster=_name(cells),
            ways=tuple(way.name for way in ways),
            freq_weights=_name(inputs.counts),
            weights=_name(inputs.weights),
            factors=tuple(factors),
            cutoff=_name(placement.column),
            meanings=tuple(meanings),
            coordinates=tuple(each.name for each in coordinates),
            labels=inputs.labels,
        ),
        notes=(*notes, *factor_notes),
        cautions=tuple(cautions),
        missing=inputs.missing,
    )
    sample = placement.locate(sample) if placement.locate else _without_empty_cutoffs(sample)
    if unused := _unused_cutoffs(placement, sample):
        sample = replace(sample, notes=(*sample.notes, *unused))
    if len(rows) < (len(outcome.values) if inputs.subset is None else inputs.subset.sum()):
        scores = deepcopy(replace(inputs, treatment=None, covariates=(), absorb=(), as_is=()))
        sample = replace(sample, complete=False, scores=scores)
    validate(sample)
    _check_scores(sample, inputs)
    if not inputs.covariates:
        return sample
    return _with_covariates(sample, *design(inputs.covariates, rows, absorbed=absorbed))


def _subset_meaning(inputs: Inputs) -> list[str]:
    if inputs.subset is None or inputs.subset.all():
        return []
    if inputs.query is None:
        return [f"The sample is a subset of {inputs.subset.sum():,} rows."]
    return [f"The sample is the rows with {inputs.query}."]


def _with_covariates(sample: Sample, matrix: FloatArray, names: tuple[str, ...]) -> Sample:
    """Give a sample those of the covariates that add something."""
    matrix, names, notes = prune(matrix, names, sample.running, sample.right)
    return replace(
        sample,
        covariates=matrix,
        names=replace(sample.names, covariates=names),
        notes=(*sample.notes, *notes),
    )


def _stack_factors(factors: list[IntArray], nobs: int) -> IntArray:
    """Return factors by rows, with that shape even if there are none."""
    return np.array(factors, dtype=np.intp).reshape(len(factors), nobs)


def _name(variable: Variable | None) -> str | None:
    return None if variable is None else variable.name


def _without_empty_cutoffs(sample: Sample) -> Sample:
    """Keep the cutoffs that have rows. With one left, the sample is an ordinary one."""
    if sample.cutoff_codes is None:
        return sample
    cutoffs = tuple(
        sample.cutoffs[code] for code in np.flatnonzero(np.bincount(sample.cutoff_codes))
    )
    if len(cutoffs) > 1:
        return replace(sample, cutoffs=cutoffs, cutoff_codes=renumber(sample.cutoff_codes))
    return replace(
        sample, cutoffs=cutoffs, cutoff_codes=None, names=replace(sample.names, cutoff=None)
    )


def _unused_cutoffs(placement: Placement, sample: Sample) -> list[str]:
    """Name the cutoffs of a list that are no row's nearest."""
    if placement.column is not None:
        return []
    unused = sorted(set(placement.cutoffs) - set(sample.cutoffs))
    if len(unused) > NAMES_SHOWN:
        return [f"{len(unused):,} cutoffs are left out: no row used is nearest to them."]
    return [
        f"The cutoff {show_position(0, point)} is left out: no row used is nearest to it."
        for point in unused
    ]


def _check_scores(sample: Sample, inputs: Inputs) -> None:
    """Refuse a running variable that is a date in digits, unless it is meant as it is."""
    for score, as_is in zip(inputs.placement.sources, inputs.as_is, strict=False):
        if not as_is:
            check_not_calendar(score.name, score.values[sample.rows], np.zeros(1))
    if not (inputs.placement.sources or sample.dated or all(inputs.as_is)):
        codes = [0] if sample.cutoff_codes is None else sample.cutoff_codes
        check_not_calendar(sample.names.running, sample.running, np.array(sample.cutoffs)[codes])


def _check_not_a_treatment(running: Column, formula: Formula) -> None:
    """Catch ``y ~ t``, which reads as a sharp design that runs along t."""
    values = running.values
    if values.dtype.kind in "fiub" and not values.hasnans and len(values):
        binary = two_values(as_numbers(running).values) is not None
    else:
        binary = values.dtype.kind != "M" and len(as_levels(running).levels or ()) == 2
    if binary:
        raise FormulaError(
            f"'{display_name(formula.running)}' has only two values, so it cannot be the running "
            "variable. If it is the treatment, name the running variable after a bar: "
            f"'{' + '.join(formula.outcomes)} ~ {formula.running} | running'."
        )


def _check_not_covariates(columns: Sequence[Column | None], terms: Sequence[Interaction]) -> None:
    names = {term[0][0].name for term in terms if len(term) == 1}
    for column in columns:
        if column is not None and column.name in names:
            raise FormulaError(
                f"'{column.name}' cannot also be a covariate: adjusting for it would remove the "
                "jump that is to be estimated."
            )

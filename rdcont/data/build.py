"""From a formula and data, or from arrays, to validated samples."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rdcont.arrays import BoolArray, renumber
from rdcont.data.assemble import Inputs, assemble, stack_factors, with_covariates
from rdcont.data.binary import two_values
from rdcont.data.clusters import read_clusters
from rdcont.data.convert import (
    Column,
    as_groups,
    as_levels,
    as_numbers,
    as_numbers_or_levels,
)
from rdcont.data.covariates import Interaction
from rdcont.data.cutoffs import Placement, place, without_empty_cutoffs
from rdcont.data.formula.expression import evaluate
from rdcont.data.formula.namespace import Namespace
from rdcont.data.formula.parse import Formula, display_name, parse_formula
from rdcont.data.sample import Sample
from rdcont.data.source import Source, evaluate_terms, interactions
from rdcont.data.subset import subset_mask
from rdcont.data.validate import validate
from rdcont.errors import DataError, FormulaError, OptionError, choice
from rdcont.frequencies import among

#: Measures two running variables against a boundary.
Locate = Callable[[Sequence[Column], Namespace], Placement]
#: The arguments that describe the data, which every way of making a model takes.
DATA_OPTIONS = (
    *("cutoff", "absorb", "cluster", "weights", "freq_weights"),
    *("subset", "at_cutoff", "missing"),
)


def data_options(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Pick the `DATA_OPTIONS` from a call's ``locals()``."""
    return {name: arguments[name] for name in DATA_OPTIONS}


def build_samples(
    formula: str, source: Source, locate: Locate | None = None, **options: Any
) -> list[Sample]:
    """Build one sample for each outcome of a formula, each as if it were the only one.

    `locate` is for a formula with two running variables, and `options` are the `DATA_OPTIONS`.
    """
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
    return [assemble(outcome, inputs) for outcome in outcomes]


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
    return assemble(outcome, inputs)


def take(sample: Sample, mask: BoolArray, alone: bool = False) -> Sample:
    """Return the rows of `sample` that `mask` marks, checked afresh.

    The treatment keeps its coding, and the factors stay absorbed, so that every subgroup is fitted
    with the same model. Rows of just one cutoff make an ordinary sample with that cutoff. If they
    are taken `alone`, a border is traced among them, as if the other rows had never been there.
    """
    mask, rows = np.asarray(mask), len(sample.rows)
    if mask.dtype != bool or mask.shape != (rows,):
        raise DataError(f"A subgroup needs true or false for each of the {rows:,} rows.")
    if not mask.any():
        raise DataError("The subgroup has no rows.")
    part = replace(
        sample,
        outcome=sample.outcome[mask],
        treatment=None if sample.treatment is None else sample.treatment[mask],
        running=sample.running[mask],
        factors=stack_factors([renumber(codes[mask]) for codes in sample.factors], int(mask.sum())),
        weights=None if sample.weights is None else sample.weights[mask],
        cluster_ids=None if sample.cluster_ids is None else sample.cluster_ids[mask],
        rows=sample.rows[mask],
        counts=among(sample.counts, mask),
        ways=None if sample.ways is None else sample.ways[:, mask],
        scores=None,
        extra=None if sample.extra is None else sample.extra[:, mask],
        cutoff_codes=None if sample.cutoff_codes is None else sample.cutoff_codes[mask],
    )
    part = part.locate(part) if alone and part.locate else without_empty_cutoffs(part)
    validate(part)
    return with_covariates(part, sample.covariates[mask], sample.names.covariates)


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
    at_cutoff: str = "right",
    missing: str = "drop",
) -> Inputs:
    """Read the options that describe the data. `rd` explains them."""
    choice("at_cutoff", at_cutoff, ("right", "left"))
    choice("missing", missing, ("drop", "raise"))
    kept = None if subset is None else subset_mask(subset, namespace)
    counts = None
    if freq_weights is not None:
        counts = as_numbers(namespace.column(freq_weights, "freq_weights"))
    if locate is None:
        placement = place(running[0], cutoff, namespace, at_cutoff)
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
        at_cutoff=at_cutoff,
        missing=missing,
        query=subset if isinstance(subset, str) else None,
    )


def one_column(code: str, namespace: Namespace) -> Column:
    columns = evaluate(code, namespace)
    if len(columns) > 1:
        raise FormulaError(f"'{code}' makes {len(columns)} columns, which only a covariate may.")
    return columns[0]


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

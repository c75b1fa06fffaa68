"""From variables on all of the user's rows to one sample."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rdcont.arrays import BoolArray, FloatArray, IntArray
from rdcont.data.binary import code_outcome, code_treatment
from rdcont.data.calendars import calendar_codes
from rdcont.data.clusters import Clustering
from rdcont.data.convert import Column, Variable, as_numbers_or_levels
from rdcont.data.covariates import Interaction, design, prune
from rdcont.data.cutoffs import Placement, unused_cutoffs, without_empty_cutoffs
from rdcont.data.factors import code_factors
from rdcont.data.rows import as_counts, usable_rows
from rdcont.data.sample import Names, Sample
from rdcont.data.validate import validate
from rdcont.errors import DataError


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
    missing: str
    query: str | None = None  # the subset, if it was given in words


def assemble(column: Column, inputs: Inputs) -> Sample:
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
    factors, absorbed, factor_notes = code_factors(inputs.absorb, inputs.covariates, rows)

    sample = Sample(
        outcome=response,
        treatment=treatment,
        # Centring has already made a copy.
        running=running.values if every_row else pick(running),
        covariates=np.empty((len(rows), 0)),
        terms=deepcopy(inputs.covariates) if absorbed else (),
        factors=stack_factors(list(factors.values()), len(rows)),
        weights=None if inputs.weights is None else pick(inputs.weights),
        cluster_ids=None if cells is None else pick(cells).astype(np.intp),
        counts=None if inputs.counts is None else as_counts(inputs.counts, rows),
        ways=np.array([pick(way) for way in ways], dtype=np.intp) if ways else None,
        rows=rows,
        cutoffs=placement.cutoffs,
        cutoff_codes=None if placement.codes is None else placement.codes[rows],
        at_cutoff=inputs.at_cutoff,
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
        ),
        notes=(*notes, *factor_notes),
        missing=inputs.missing,
    )
    sample = placement.locate(sample) if placement.locate else without_empty_cutoffs(sample)
    if unused := unused_cutoffs(placement, sample):
        sample = replace(sample, notes=(*sample.notes, *unused))
    if cautions := [*cautions, *calendar_codes(sample)]:
        sample = replace(sample, cautions=tuple(cautions))
    if len(rows) < (len(outcome.values) if inputs.subset is None else inputs.subset.sum()):
        scores = deepcopy(replace(inputs, treatment=None, covariates=(), absorb=()))
        sample = replace(sample, complete=False, scores=scores)
    validate(sample)
    if not inputs.covariates:
        return sample
    return with_covariates(sample, *design(inputs.covariates, rows, absorbed=absorbed))


def _subset_meaning(inputs: Inputs) -> list[str]:
    if inputs.subset is None or inputs.subset.all():
        return []
    if inputs.query is None:
        return [f"The sample is a subset of {inputs.subset.sum():,} rows."]
    return [f"The sample is the rows with {inputs.query}."]


def with_incomplete_rows(sample: Sample) -> Sample | None:
    """Return every row that has a running value, as a sharp design with that for its outcome.

    None if the sample is a subgroup, since the group of a dropped row is not known.
    """
    if sample.scores is None:
        return None
    running = sample.scores.placement.distance
    return assemble(Column(running.name, pd.Series(running.values)), sample.scores)


def with_covariates(sample: Sample, matrix: FloatArray, names: tuple[str, ...]) -> Sample:
    """Give a sample those of the covariates that add something."""
    matrix, names, notes = prune(matrix, names, sample.running, sample.right)
    return replace(
        sample,
        covariates=matrix,
        names=replace(sample.names, covariates=names),
        notes=(*sample.notes, *notes),
    )


def covariate_columns(sample: Sample) -> dict[str, FloatArray]:
    """Return the covariates by name, with indicators for those that the fit absorbs."""
    if sample.terms:
        with suppress(DataError):  # too many levels for a column each
            sample = with_covariates(sample, *design(sample.terms, sample.rows))
    return dict(zip(sample.names.covariates, sample.covariates.T, strict=True))


def stack_factors(factors: list[IntArray], nobs: int) -> IntArray:
    """Return factors by rows, with that shape even if there are none."""
    return np.array(factors, dtype=np.intp).reshape(len(factors), nobs)


def _name(variable: Variable | None) -> str | None:
    return None if variable is None else variable.name

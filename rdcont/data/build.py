"""From a formula and data, or from arrays, to validated samples."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from copy import copy, deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rdcont.arrays import BoolArray, FloatArray, IntArray, count_groups, renumber
from rdcont.data.convert import (
    Column,
    Variable,
    as_groups,
    as_levels,
    as_numbers,
    as_numbers_or_levels,
    code_binary,
    two_values,
)
from rdcont.data.covariates import (
    Interaction,
    code_factors,
    design,
    evaluate_terms,
    interactions,
    prune,
)
from rdcont.data.expression import one_column, subset_mask
from rdcont.data.formula import LAYOUT, Formula, display_name, parse_formula
from rdcont.data.running import Placement, check_not_calendar, place, show_position
from rdcont.data.sample import Names, Sample, check_defined, usable_rows, validate
from rdcont.data.source import Scope, Source
from rdcont.errors import NAMES_SHOWN, DataError, FormulaError, OptionError, choice, plural
from rdcont.limits import EXACT_WHOLE

#: Measures two running variables against a boundary.
Locate = Callable[[Sequence[Column], Source], Placement]
#: The arguments that describe the data, which every way of making a model takes.
DATA_OPTIONS = (
    *("cutoff", "absorb", "cluster", "weights", "freq_weights"),
    *("subset", "at_cutoff", "missing", "labels"),
)
#: The fields of a `Sample` whose last axis is its rows, and which a subgroup takes as they are.
_BY_ROW = (
    *("outcome", "treatment", "running", "weights", "counts"),
    *("cluster_ids", "ways", "rows", "extra", "cutoff_codes"),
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
    if not isinstance(formula, str):
        raise FormulaError(
            f"The formula must be a string such as {LAYOUT}, not a {type(formula).__name__}."
        )
    parsed = parse_formula(formula, boundary=locate is not None)
    # The running variable goes first: without a data frame, it sets the order of the rows.
    running = [one_column(c, source) for c in (parsed.running, parsed.second_running) if c]
    if not parsed.has_bar:
        _check_not_a_treatment(running[0], parsed)
    treatment = None if parsed.treatment is None else one_column(parsed.treatment, source)
    outcomes = [one_column(code, source) for code in parsed.outcomes]
    covariates = evaluate_terms(parsed.covariates, source) if parsed.covariates else []
    inputs = Inputs(source, treatment, running, covariates, locate=locate, **options)
    controls = {term[0][0].name for term in (*covariates, *inputs.absorb) if len(term) == 1}
    for column in (*outcomes, treatment):
        if column is not None and column.name in controls:
            raise FormulaError(
                f"'{column.name}' cannot also be a covariate: adjusting for it would remove the "
                "jump that is to be estimated."
            )
    return [inputs.sample(outcome) for outcome in outcomes]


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
    source = source or Source(None)
    outcome = source.column(endog, "y")
    treatment = None if treatment is None else source.column(treatment, "treatment")
    running = [source.column(running, "running")]
    covariates = [] if covariates is None else interactions(covariates, source)
    return Inputs(source, treatment, running, covariates, **options).sample(outcome)


class Inputs:
    """Everything but the outcome, on all of the user's rows. `rd` explains the options."""

    def __init__(
        self,
        source: Source,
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
    ) -> None:
        def numbers(spec: Any, role: str) -> Variable | None:
            return None if spec is None else as_numbers(source.column(spec, role))

        self.at_cutoff_given = at_cutoff is not None
        side = choice("at_cutoff", "right" if at_cutoff is None else at_cutoff, ("right", "left"))
        self.at_cutoff, self.missing = side, choice("missing", missing, ("drop", "raise"))
        self.subset = None if subset is None else subset_mask(subset, source)
        self.query = subset if isinstance(subset, str) else None
        if locate is None:
            self.placement = place(running[0], cutoff, source, side)
        else:
            self.placement = locate(running, source)
        #: For each running variable, whether its numbers are surely no dates.
        self.as_is = [column.as_is for column in running]
        self.treatment = None if treatment is None else as_numbers_or_levels(treatment)
        self.covariates = covariates
        self.absorb = [] if absorb is None else interactions(absorb, source, as_groups, "factor")
        if any(len(part) > 1 for term in self.absorb for part in term):
            raise OptionError(
                f"absorb={absorb!r} has a term of several columns, which is no factor."
            )
        self.cluster: Variable | None
        self.cluster, self.ways = (None, []) if cluster is None else _clusters(cluster, source)
        self.weights = numbers(weights, "weights")
        self.counts = numbers(freq_weights, "freq_weights")
        self.labels = _labels(source.labels, {} if labels is None else labels)

    def but(self, **changes: Any) -> Inputs:
        """Return a copy with other values of some attributes."""
        other = copy(self)
        vars(other).update(changes)
        return other

    def sample(self, column: Column) -> Sample:
        """Choose the rows of one outcome, code its variables on them, and check the result."""
        outcome, placement = as_numbers_or_levels(column), self.placement
        running, controls = placement.distance, (*self.covariates, *self.absorb)
        listed: list[Variable | None] = [
            *(outcome, self.treatment, running, placement.column),
            *(variable for term in controls for factor in term for variable in factor),
            *self.ways,
            None if self.ways else self.cluster,
            *placement.sources,
        ]
        used, weights = list(filter(None, listed)), list(filter(None, (self.weights, self.counts)))
        rows, notes = usable_rows(used, weights, self.subset, self.missing)
        every_row = len(rows) == len(outcome.values)

        def pick(variable: Variable) -> FloatArray:
            return variable.values.copy() if every_row else variable.values[rows]

        roles = {"outcome": outcome, "treatment": self.treatment}
        coded = {role: code_binary(each, pick(each), role) for role, each in roles.items() if each}
        coding = [note for each in coded.values() for note in each.notes]
        # The note on a binary variable's coding already shows each of its spellings.
        spelt = [each for each in roles.values() if each and each.levels]
        notes += dict.fromkeys(note for each in used if each not in spelt for note in each.notes)
        factors, absorbed, absorbing = (
            code_factors(self.absorb, self.covariates, rows) if controls else ({}, [], [])
        )
        sample = Sample(
            outcome=coded["outcome"].values,
            treatment=coded["treatment"].values if self.treatment else None,
            # Centring has already made a copy.
            running=running.values if every_row else pick(running),
            covariates=np.empty((len(rows), 0)),
            terms=deepcopy(self.covariates) if absorbed else (),
            factors=_stack_factors(list(factors.values()), len(rows)),
            weights=pick(self.weights) if self.weights else None,
            cluster_ids=pick(self.cluster).astype(np.intp) if self.cluster else None,
            counts=_counts(self.counts.name, pick(self.counts)) if self.counts else None,
            ways=np.array(list(map(pick, self.ways)), dtype=np.intp) if self.ways else None,
            rows=rows,
            cutoffs=placement.cutoffs,
            cutoff_codes=None if placement.codes is None else placement.codes[rows],
            at_cutoff=self.at_cutoff,
            at_cutoff_given=self.at_cutoff_given,
            binary_treatment=not self.treatment or coded["treatment"].binary,
            names=self._names(outcome.name, tuple(factors), coding),
            notes=(*notes, *coding, *absorbing),
            cautions=tuple(doubt for each in coded.values() for doubt in each.cautions),
            missing=self.missing,
        )
        if placement.locate:
            sample = placement.locate(sample)
        elif placement.codes is not None:
            sample = _without_empty_cutoffs(sample, aloud=placement.column is None)
        if len(rows) < (len(outcome.values) if self.subset is None else self.subset.sum()):
            scores = deepcopy(self.but(treatment=None, covariates=(), absorb=(), as_is=()))
            sample = replace(sample, complete=False, scores=scores)
        validate(sample)
        self._check_scores(sample)
        if not self.covariates:
            return sample
        return _with_covariates(sample, *design(self.covariates, rows, absorbed=absorbed))

    def _names(self, outcome: str, factors: tuple[str, ...], meanings: list[str]) -> Names:
        if self.subset is not None and not self.subset.all():
            count = f"a subset of {self.subset.sum():,} rows"
            kept = f"the rows with {self.query}" if self.query else count
            meanings = [f"The sample is {kept}.", *meanings]
        return Names(
            outcome=outcome,
            treatment=_name(self.treatment),
            running=self.placement.distance.name,
            cluster=_name(self.cluster),
            ways=tuple(way.name for way in self.ways),
            freq_weights=_name(self.counts),
            weights=_name(self.weights),
            factors=factors,
            cutoff=_name(self.placement.column),
            meanings=tuple(meanings),
            coordinates=tuple(each.name for each in self.placement.sources[:2]),
            labels=self.labels,
        )

    def _check_scores(self, sample: Sample) -> None:
        """Refuse a running variable that is a date in digits, unless it is meant as it is."""
        for score, as_is in zip(self.placement.sources, self.as_is, strict=False):
            if not as_is:
                check_not_calendar(score.name, score.values[sample.rows], np.zeros(1))
        if not (self.placement.sources or sample.dated or all(self.as_is)):
            codes = [0] if sample.cutoff_codes is None else sample.cutoff_codes
            cutoffs = np.array(sample.cutoffs)[codes]
            check_not_calendar(sample.names.running, sample.running, cutoffs)


def take(sample: Sample, mask: BoolArray, alone: bool = False, groups: Any = None) -> Sample:
    """Return the rows of `sample` that `mask` marks, checked afresh.

    The treatment keeps its coding, and the factors stay absorbed, so that every subgroup is fitted
    with the same model. Rows of just one cutoff make an ordinary sample with that cutoff. If they
    are taken `alone`, a border is traced among them, as if the other rows had never been there.
    `groups` labels each of the user's rows, and so tells which dropped rows belong with these.
    """
    if not len(kept := np.flatnonzero(mask)):
        raise DataError("The subgroup has no rows.")
    scores = None
    if groups is not None and isinstance(sample.scores, Inputs):
        alike, subset = np.isin(groups, groups[sample.rows[kept]]), sample.scores.subset
        scores = sample.scores.but(subset=alike if subset is None else alike & subset)
    fields = {name: getattr(sample, name) for name in _BY_ROW}
    part = replace(
        sample,
        **{name: values[..., kept] for name, values in fields.items() if values is not None},
        factors=_stack_factors([renumber(codes[kept]) for codes in sample.factors], len(kept)),
        scores=scores,
    )
    part = part.locate(part) if alone and part.locate else _without_empty_cutoffs(part)
    validate(part)
    return _with_covariates(part, sample.covariates[kept], sample.names.covariates)


def with_incomplete_rows(sample: Sample) -> Sample | None:
    """Return every row that has a running value, as a sharp design whose outcome means nothing.

    None if the sample is a part of another, to which a dropped row may or may not belong.
    """
    if not isinstance(sample.scores, Inputs):
        return sample.scores
    placement = replace(sample.scores.placement, locate=sample.locate)  # as the fit read the rule
    numbers = pd.Series(np.arange(len(placement.distance.values), dtype=float))
    return sample.scores.but(placement=placement).sample(Column("row", numbers))


def covariate_columns(sample: Sample) -> dict[str, FloatArray]:
    """Return the covariates by name, with indicators for those that the fit absorbs."""
    if sample.terms:
        with suppress(DataError):  # too many levels for a column each
            sample = _with_covariates(sample, *design(sample.terms, sample.rows))
    return dict(zip(sample.names.covariates, sample.covariates.T, strict=True))


def read_variables(
    source: Source, spec: Any, rows: IntArray, scope: Scope | None = None
) -> pd.DataFrame:
    """Return further variables on a sample's `rows`, as doubles with NaN where they are missing.

    `spec` is a formula part, names of columns, or values for every row of the data. Text and
    categories become one 0/1 column a level, or one in all for two levels.
    """
    if not (terms := interactions(spec, source.within(scope))):
        raise FormulaError("No variable is named. Give one or more, as in 'age + income'.")
    for variable in (v for term in terms for factor in term for v in factor):
        check_defined(variable, rows)
    matrix, names = design(terms, rows, every_level=True)
    if (repeated := pd.Index(names).duplicated()).any():
        raise DataError(f"The variable '{names[repeated.argmax()]}' is given twice.")
    return pd.DataFrame(matrix, columns=list(names), copy=False)


def _clusters(cluster: Any, source: Source) -> tuple[Variable, list[Variable]]:
    """Return the clusters, and any two ways whose combinations they are."""
    if isinstance(cluster, str) and "+" in cluster and cluster not in source.names:
        cluster = [name.strip().strip("`") for name in cluster.split("+")]
    ways = [as_groups(column) for column in source.columns(cluster, "cluster")]
    if len(ways) > 2:
        raise OptionError(
            f"cluster takes one column or two, not {len(ways)}. If one lies within another, as "
            "counties do within states, name only the coarser."
        )
    if len(ways) == 1:
        return ways[0], []
    first, second = ways
    known = np.isfinite(first.values + second.values)
    one, other = (way.values[known].astype(np.int64) for way in ways)
    pairs, codes = np.unique(one * (other.max(initial=0) + 1) + other, return_inverse=True)
    for fine, coarse, own in ((first, second, one), (second, first, other)):
        if len(pairs) and count_groups(own) == len(pairs):
            note = (
                f"Each cluster of '{fine.name}' lies within one of '{coarse.name}', so clustering "
                f"by both is clustering by '{coarse.name}'."
            )
            return replace(coarse, notes=(*coarse.notes, note)), []
    cells = np.full(len(known), np.nan)
    cells[known] = codes
    return Variable(f"{first.name} and {second.name}", cells), ways


def _counts(name: str, values: FloatArray) -> IntArray:
    """Return frequency weights, which must be whole numbers."""
    subject, counts = f"freq_weights count people, but '{name}'", np.round(values)
    # A count that was computed, as a share times a total is, may be a few bits off.
    if len(broken := values[np.abs(values - counts) > 1e-12 * values]):
        raise DataError(
            f"{subject} is not a whole number in {plural(len(broken), 'row')}, such as "
            f"{broken[0]:.15g}. If they are sampling weights, give them as weights=."
        )
    if counts.sum() >= EXACT_WHOLE:
        raise DataError(f"{subject} sums to {counts.sum():.3g}, too many to count exactly.")
    return counts.astype(np.intp)


def _labels(own: Mapping[str, str], given: Any) -> dict[str, str]:
    """Lay the user's labels over a file's, in which several variables may share one."""
    if not isinstance(given, Mapping) or not all(isinstance(v, str) for v in given.values()):
        raise OptionError(
            f"labels must be a dict of texts, such as {{'y': 'Log assets'}}, not {given!r}."
        )
    uses = Counter(own.values())
    distinct = {name: text if uses[text] == 1 else f"{text} ({name})" for name, text in own.items()}
    return distinct | dict(given)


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


def _without_empty_cutoffs(sample: Sample, aloud: bool = False) -> Sample:
    """Keep the cutoffs that have rows. With one left, the sample is an ordinary one."""
    if sample.cutoff_codes is None:
        return sample
    cutoffs = tuple(sample.cutoffs[k] for k in np.flatnonzero(np.bincount(sample.cutoff_codes)))
    unused = sorted(set(sample.cutoffs) - set(cutoffs)) if aloud else []
    if len(unused) > NAMES_SHOWN:
        notes = [f"{len(unused):,} cutoffs are left out: no row used is nearest to them."]
    else:
        shown = (show_position(0, point) for point in unused)
        notes = [f"The cutoff {each} is left out: no row used is nearest to it." for each in shown]
    codes = renumber(sample.cutoff_codes) if len(cutoffs) > 1 else None
    names = replace(sample.names, cutoff=None) if codes is None else sample.names
    return replace(
        sample, cutoffs=cutoffs, cutoff_codes=codes, names=names, notes=(*sample.notes, *notes)
    )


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

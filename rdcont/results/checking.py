"""What the checks ask of a fit's results. A design's results override what differs for it."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rdcont.arrays import BoolArray, Pair
from rdcont.checks import description, falsification, jumps, stability
from rdcont.checks.base import Specification
from rdcont.checks.falsification import Falsification, RatioRefit, Refit
from rdcont.checks.power import Precision, bandwidth_rate
from rdcont.core.bandwidths import Bandwidths
from rdcont.core.effects import Plan
from rdcont.core.rows import Sides
from rdcont.core.variances import ROBUST
from rdcont.data.build import covariate_columns, read_variables
from rdcont.errors import EstimationError, OptionError, RemovedDataError, WeakFirstStageWarning
from rdcont.notes import FailedRefits, Note, warn
from rdcont.options import values as check
from rdcont.options.common import Method
from rdcont.report.text import join_text
from rdcont.results.covariances import inferred
from rdcont.results.record import Fit, FitRows, Model, Record

WEAK = Note(
    "The first stage is weak, so the standard error is unreliable, and so is the power that "
    "follows from it.",
    WeakFirstStageWarning,
)


def refitted(fit: Fit) -> stability.Refitted:
    """Return what a check of stability keeps of a fit."""
    failures = [note.text for note in fit.record.notes if isinstance(note, FailedRefits)]
    main, record = fit.piece()[np.arange(1)], fit.record
    return stability.Refitted(main, record.effective, failures, record.allowance)


class Checkable:
    """A fit's record and, until they are removed, its rows."""

    _record: Record
    _rows: Model | None
    # The record's. A design's results annotate them with its own types.
    _plan: Plan
    _details: Any

    @property
    def _model(self) -> Model:
        if self._rows is None:
            raise RemovedDataError(
                "This needs the rows, which remove_data() took out. Use the results of fit()."
            )
        return self._rows

    @property
    def _sides(self) -> Sides:
        """The model's rows, with this fit's rule for residuals."""
        return self._record.options.on(self._model._sides)

    def _refusals(self) -> dict[str, str]:
        """Return the methods that have no meaning for this design, and what to tell the user."""
        return {}

    def _require(self, method: str) -> None:
        if reason := self._refusals().get(method):
            raise OptionError(reason)

    def _bandwidth(self, given: Any) -> Pair:
        """Check a bandwidth that one of the methods was given."""
        return check.pair("bandwidth", check.in_days("bandwidth", given, self._record.dated))

    def _specification(self, own_errors: bool = False) -> Specification:
        """`own_errors` is for a check that does not use the fit's refits or plug-in formulas."""
        record, plan, options = self._record, self._plan, self._record.options
        names, default = record.names, not record.is_published
        cluster, running = names.label(names.cluster), names.label(names.running)
        notes = [f"Errors are clustered by {cluster}."] if cluster and own_errors else []
        sides = self._sides
        if own_errors and (options.resampled or not default):
            notes.append("This check uses the default method's errors, not those of the fit.")
            sides = replace(sides, variance=ROBUST)
            options = replace(options, method=replace(options.method, name=Method.name))
        if self._model._sample.cutoff_codes is not None:
            notes.append(f"The cutoffs are pooled: '{running}' is measured from each row's.")
            pooled = f"{names.running} less its cutoff"
            labels = {**names.labels, pooled: join_text(running, " less its cutoff")}
            names = replace(names, running=pooled, labels=labels)
        return Specification(
            sides,
            plan.polynomial,
            plan.bandwidths,
            options.corrected or not default,
            options.resampling.seed,
            names,
            record.cutoff,
            (*notes, *record.origin),
            partial(inferred, options=options),
        )

    def _sensitivity_specification(self) -> Specification:
        """Return the settings whose first bandwidth `sensitivity` varies."""
        return self._specification()

    def _estimator(self, spec: Specification) -> Refit:
        """Return the design's estimator, ready for other outcomes."""
        return RatioRefit(spec)

    def _placebo_first_stage(self) -> jumps.FirstStageAt | None:
        """Return the first stage that a placebo tests; None for the treatment's mean."""
        return None

    def _movers(self, spec: Specification) -> description.Movers:
        """Return what the design knows of the units that its rule moves."""
        return description.of_a_mean(spec, self._model._sample.binary_treatment)

    def _covariates(self, covariates: Any, scope: Any) -> pd.DataFrame:
        sample = self._model._sample
        if covariates is not None:
            return read_variables(self._model._source, covariates, sample.rows, scope)
        columns = covariate_columns(sample)
        if not columns:
            raise OptionError(
                "No covariates were given. Name some, as in covariates='age + income'."
            )
        return pd.DataFrame(columns)

    def _falsification(self, variables: pd.DataFrame, orders: tuple[int, ...]) -> Falsification:
        self._require("falsification")
        spec = self._specification(own_errors=True)
        # No paper has this test, so a published method's want of detrending does not reach it.
        detrend = self._record.options.detrend or self._record.is_published
        return falsification.falsification(spec, self._estimator(spec), variables, orders, detrend)

    def _balance(self, variables: pd.DataFrame, bandwidth: Pair | None = None) -> jumps.Balance:
        spec = self._specification(own_errors=True)
        if bandwidth is not None:
            spec = replace(spec, bandwidths=Bandwidths(bandwidth, bandwidth))
        return jumps.balance(spec, variables)

    def _refit(self, factor: float = 1.0, rows: BoolArray | None = None) -> stability.Refitted:
        """Fit again at a multiple of this fit's bandwidths, perhaps on fewer rows."""
        model = self._model if rows is None else self._model._part(rows)
        options = self._record.options.at(self._plan.bandwidths.scaled(factor))
        return refitted(model._estimate(options))

    def _own_variables(self) -> pd.DataFrame:
        sample, names = self._model._sample, self._model._sample.names
        columns = {names.outcome: sample.outcome, names.treatment: sample.treatment}
        columns |= covariate_columns(sample).items()
        return pd.DataFrame({name: values for name, values in columns.items() if name is not None})

    def _precision(self, fixed_bandwidth: bool | None = None) -> Precision:
        record = self._record
        std_err, polynomial = float(record.reported.std_err[0]), record.plan.polynomial
        if not std_err > 0:
            raise EstimationError(
                f"The fit has no {record.terms[0].label} with a standard error, so its power is "
                "unknown. The summary's notes say why."
            )
        selector = record.plan.bandwidths.selector
        if fixed_bandwidth is not None and check.flag("fixed_bandwidth", fixed_bandwidth):
            selector = "manual"
        elif fixed_bandwidth is not None and selector == "manual":
            selector = "adaptive" if record.options.method.is_default else "mse"
        warn([WEAK] if record.is_weak else [])
        narrowing = bandwidth_rate(polynomial.order, selector, record.reported, record.conventional)
        return Precision(record.reported[:1], record.nobs, narrowing, polynomial.derivative)


def rows_of(results: Checkable, model: Model | None = None) -> FitRows:
    """Return the rows behind results, or those of a `model` that borrows their settings."""
    record, model = results._record, model or results._model
    sides = record.options.on(model._sides)
    window = sides.within(record.options.kernel, record.plan.bandwidths.main)
    return FitRows(model._sample, sides, window, record)


def rerun(results: Checkable) -> Fit:
    """Run a fit's plan again, which is cheaper than keeping every fit's influence."""
    record, options = results._record, results._record.options
    same_plan = replace(options.method, plan=lambda sides, options: (record.plan, []))
    no_refits = replace(options.variance, resampled=False)  # the record has their covariance
    fit = results._model._estimate(replace(options, method=same_plan, variance=no_refits))
    return replace(fit, record=record)

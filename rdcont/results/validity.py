"""The checks of a design's validity, which `RDResults` has as its methods.

Each checks its arguments, and hands the fit's sample and settings to a module of `rdcont.checks`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rdcont.arrays import FloatArray
from rdcont.checks import density, description, diagnosis, jumps, selection, stability
from rdcont.checks.base import Check, Specification
from rdcont.checks.falsification import Falsification
from rdcont.core.inference import check_alpha
from rdcont.core.variances import ROBUST
from rdcont.data.build import covariate_columns
from rdcont.data.running import days_from, show_position
from rdcont.data.sample import Sample
from rdcont.data.source import capture_scope
from rdcont.errors import OptionError, choice
from rdcont.limits import MAX_QUANTILES
from rdcont.options import values as check
from rdcont.results import planning
from rdcont.results.checking import Checkable
from rdcont.results.plotting import draw_dropped

MAX_MOMENT = 8


def falsification(
    self: Checkable, covariates: Any = None, moments: Sequence[int] = (1, 2)
) -> Falsification:
    """Test that the treatment has no effect, at any rank, on covariates fixed before it.

    Parameters
    ----------
    covariates : str, list of str or DataFrame
        By default those of the model.
    moments : sequence of int
        The powers of each covariate to test.

    Returns
    -------
    Falsification
        ``pvalue`` is joint over covariates, moments and ranks; ``distribution_test.pvalue``
        covers the covariates' whole distributions.
    """
    given = np.atleast_1d(np.asarray(moments, dtype=object))
    orders = tuple(sorted({check.whole("moments", each, 1, MAX_MOMENT) for each in given}))
    if not orders:
        raise OptionError("moments is empty. Give one or more powers, such as (1, 2).")
    return self._falsification(self._covariates(covariates, capture_scope(0, depth=1)), orders)


def balance(
    self: Checkable, covariates: Any = None, bandwidth: float | Sequence[float] | None = None
) -> jumps.Balance:
    """Test that no covariate's mean jumps at the cutoff or, in a kink design, kinks.

    Each row is the sharp `MeanRD` estimate for that covariate, with the fit's kernel, clusters
    and weights. It has its own data-driven bandwidth, unless the fit was given one.

    Parameters
    ----------
    covariates : str, list of str or DataFrame, optional
        By default those of the model.
    bandwidth : float or (left, right), optional
        One for all the covariates, such as the fit's ``bandwidths.main``.

    Returns
    -------
    Balance
        A row for each covariate, and their joint test.
    """
    pair = None if bandwidth is None else self._bandwidth(bandwidth)
    return self._balance(self._covariates(covariates, capture_scope(0, depth=1)), pair)


def density_test(
    self: Checkable, bandwidth: float | Sequence[float] | None = None, *, all_rows: bool = False
) -> density.DensityTest:
    """Test that the running variable's density is continuous at the cutoff.

    In a kink design, the test covers the density's slope too.

    Parameters
    ----------
    bandwidth : float or (left, right), optional
        By default the test's own data-driven pair.
    all_rows : bool
        Whether to use the rows that the fit dropped for a missing outcome, treatment or
        control. By default the test has the fit's rows.

    Returns
    -------
    DensityTest
        Each side's density, the test, and the binomial tests.
    """
    self._require("density_test")
    pair = None if bandwidth is None else self._bandwidth(bandwidth)
    spec, sample = self._specification(own_errors=True), self._model._sample
    spec = density.choose_rows(spec, sample, check.flag("all_rows", all_rows))
    return density.density_test(spec, pair)


def _lengths(option: str, given: Any, dated: bool, zero: bool) -> FloatArray | None:
    """Check a list of lengths along the running variable, which may include zero if `zero`."""
    if given is None:
        return None
    grid = check.numbers(option, check.in_days(option, given, dated))
    check.number(option, grid[0].item(), zero=zero)
    return grid


def sensitivity(self: Checkable, bandwidths: Sequence[float] | None = None) -> stability.Stability:
    """Estimate the average effect again at other bandwidths.

    Parameters
    ----------
    bandwidths : sequence of float, optional
        Values of h; by default a half to twice the fit's. The bias and treatment bandwidths
        keep their proportion to h, and ranks are trimmed afresh.

    Returns
    -------
    Stability
        A row for each setting, and the test that they agree.
    """
    grid = _lengths("bandwidths", bandwidths, self._record.dated, zero=False)
    spec, term = self._sensitivity_specification(), self._record.terms[0].label
    return stability.sensitivity(spec, self._refit, grid, term)


def donut(self: Checkable, radii: Sequence[float] | None = None) -> stability.Stability:
    """Estimate the average effect again without the rows nearest the cutoff.

    Parameters
    ----------
    radii : sequence of float, optional
        Rows strictly nearer than this are left out; by default up to 15% of the bandwidth.

    Returns
    -------
    Stability
        A row for each setting, and the test that they agree.
    """
    grid = _lengths("radii", radii, self._record.dated, zero=True)
    distance = np.abs(self._model._sample.running)

    def refit(radius: float) -> stability.Refitted:
        return self._refit(rows=distance >= radius * (1 - 1e-10) if radius else None)

    return stability.donut(self._specification(), refit, grid, self._record.terms[0].label)


def _false_distances(cutoffs: Any, sample: Sample, running: str) -> FloatArray:
    """Return false cutoffs as distances from the real one. `running` is the name for errors."""
    if not isinstance(sample.cutoff, pd.Timestamp):
        distances = check.numbers("cutoffs", cutoffs) - sample.cutoff
    else:
        try:
            given = np.atleast_1d(cutoffs)[: MAX_QUANTILES + 1].tolist()
            dates = pd.Series([pd.Timestamp(each) for each in given])
            if dates.dt.tz is None:
                dates = dates.dt.tz_localize(sample.cutoff.tz)
        except (TypeError, ValueError, AttributeError):
            raise OptionError(f"cutoffs={cutoffs!r} must be a list of dates.") from None
        distances = check.numbers("cutoffs", days_from(sample.cutoff, dates, "cutoffs"))
    low, high = sample.running.min(), sample.running.max()
    for distance in distances:
        if distance == 0 or not low < distance < high:
            ends = " to ".join(show_position(end, sample.cutoff) for end in (low, high))
            raise OptionError(
                f"{show_position(distance, sample.cutoff)} cannot be a false cutoff. It must "
                f"lie inside '{running}' ({ends}) and differ "
                "from the real cutoff."
            )
    return distances


def placebo(self: Checkable, cutoffs: Sequence[Any] | None = None) -> jumps.Placebo:
    """Test for jumps in the outcome and the treatment at cutoffs where there is no rule.

    Parameters
    ----------
    cutoffs : sequence of float or of dates, optional
        By default the terciles and the median of each side. Each uses that side only. With
        several real cutoffs, these are distances from each row's own.

    Returns
    -------
    Placebo
        A row for each false cutoff, and their joint test.
    """
    spec, at_cutoff = self._specification(own_errors=True), self._record.at_cutoff
    sample, name = self._model._sample, spec.names.running
    distances = None if cutoffs is None else _false_distances(cutoffs, sample, name)
    return jumps.placebo(spec, distances, self._placebo_first_stage(), at_cutoff)


def describe(
    self: Checkable, variables: Any = None, bandwidth: bool | float | Sequence[float] = False
) -> description.Description:
    """Return each side's means and standard deviations, and the differences with their errors.

    Parameters
    ----------
    variables : str, list of str or DataFrame, optional
        By default the outcome, the treatment and the model's covariates.
    bandwidth : bool, float or (left, right)
        Use only the rows within this distance of the cutoff. True is the fit's bandwidth.

    Returns
    -------
    Description
        A row for each variable.
    """
    scope = capture_scope(0, depth=1)
    frame = self._own_variables() if variables is None else self._covariates(variables, scope)
    spec = self._specification(own_errors=True)
    if isinstance(bandwidth, bool):
        return description.describe(spec, frame, spec.bandwidths.main if bandwidth else None)
    return description.describe(spec, frame, self._bandwidth(bandwidth))


def diagnose(
    self: Checkable, covariates: Any = None, *, calibrate: bool = False
) -> diagnosis.Diagnosis:
    """Run every check, and report each p-value with what a failure would mean.

    A check that cannot run says why, and the rest still run. `attrition` is among them if the fit
    dropped rows.

    Parameters
    ----------
    covariates : str, list of str or DataFrame, optional
        By default those of the model.
    calibrate : bool
        Whether to include `calibrate`, which takes 500 refits.

    Returns
    -------
    Diagnosis
        A row for each test; ``checks`` has the checks themselves.
    """
    # A misspelt name is the caller's mistake, and is raised; having no covariates is not.
    given = None if covariates is None else self._covariates(covariates, capture_scope(0, depth=1))
    described = self._own_variables()
    if given is not None:
        described = described.join(given.drop(columns=described.columns, errors="ignore"))

    def variables() -> pd.DataFrame:
        return self._covariates(None, None) if given is None else given

    runs: dict[str, Callable[[], Check]] = {
        "density": partial(density_test, self),
        "balance": lambda: self._balance(variables()),
        "falsification": lambda: self._falsification(variables(), (1, 2)),
        "placebo": partial(placebo, self),
        "sensitivity": partial(sensitivity, self),
        "donut": partial(donut, self),
        "describe": lambda: description.describe(self._specification(own_errors=True), described),
    }
    if not self._model._sample.complete:
        runs["attrition"] = partial(attrition, self)
    if check.flag("calibrate", calibrate):
        runs["calibration"] = partial(planning.calibrate, self)
    warnings = tuple(str(note) for note in self._record.notes if note.category)
    return diagnosis.diagnose(runs, (*warnings, *self._specification().notes))


def _require_one_jump(self: Checkable, method: str) -> None:
    if self._record.is_kink:
        raise OptionError(f"{method} needs a jump at the cutoff, and this design has a kink.")
    if self._record.names.coordinates:
        raise OptionError(
            f"{method} needs one running variable. Use it on a fit along rdcont.signed_distance()."
        )


def _with_default_errors(self: Checkable) -> Specification:
    spec = self._specification(own_errors=True)
    if spec.sides.variance != ROBUST:
        spec = spec.noting("This check uses the default method's errors, not those of the fit.")
    return replace(spec, sides=replace(self._model._sides, variance=ROBUST))


def _dropped(self: Checkable) -> selection.Dropped:
    return selection.Dropped(self._model._sample, self._plan.polynomial, self._plan.bandwidths)


def compliers(self: Checkable, covariates: Any = None) -> description.Compliers:
    """Describe the units that the rule moves, beside all the units at the cutoff.

    Parameters
    ----------
    covariates : str, list of str or DataFrame, optional
        Variables fixed before the treatment. By default those of the model, if it has any.

    Returns
    -------
    Compliers
        ``table`` has a row for each covariate. ``moved`` has the compliers' share, and their
        treatment on each side.
    """
    _require_one_jump(self, "compliers")
    if covariates is None:
        variables = pd.DataFrame(covariate_columns(self._model._sample))
    else:
        variables = self._covariates(covariates, capture_scope(0, depth=1))
    spec = self._specification(own_errors=True)
    return description.compliers(spec, self._movers(spec), variables)


def attrition(self: Checkable) -> selection.Attrition:
    """Test that the share of rows dropped for missing values is continuous at the cutoff.

    Every fit that drops rows makes this test, and warns if its p-value is under 0.01. It has its
    own data-driven bandwidth, unless the fit was given one. In a kink design it covers the share's
    slope too.

    Returns
    -------
    Attrition
        Each side's share, and the test.
    """
    spec, dropped = _with_default_errors(self), _dropped(self)
    return selection.attrition(spec, dropped, partial(draw_dropped, spec, dropped.jump))


def bounds(self: Checkable, source: str = "attrition", alpha: float = 0.05) -> selection.Bounds:
    """Bound the jump in the mean outcome, if one side has units that the other lacks.

    In a sharp design that jump is the effect. A fuzzy one also gets bounds on the treatment's jump.

    Parameters
    ----------
    source : {"attrition", "sorting"}
        What measures the share of such units: the jump in the share of rows that the fit kept, or
        that in the density of the running variable.
    alpha : float
        The interval misses the true jump with at most this probability.

    Returns
    -------
    Bounds
        ``table`` has ``lower``, ``upper``, ``ci_lower`` and ``ci_upper``.
    """
    _require_one_jump(self, "bounds")
    source = choice("source", source, ("attrition", "sorting"))
    check_alpha(alpha)
    spec, units = _with_default_errors(self), self._model._sample.unit_ids
    if source == "sorting":
        excess = selection.by_sorting(spec.sides, units)
    else:
        excess = selection.by_attrition(_dropped(self))
    return selection.bounds(spec, excess, units, source, alpha)

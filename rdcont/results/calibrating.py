"""A fit's own tests, run again on outcomes with no effect."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rdcont.arrays import FloatArray
from rdcont.checks.calibration import Calibration, Noise, as_people, calibration
from rdcont.core.effects import Plan, ReadsOutcome
from rdcont.core.inference import check_alpha
from rdcont.core.linear import Effect
from rdcont.core.rows import Sides
from rdcont.core.variances import ROBUST
from rdcont.errors import EstimationError, RDError
from rdcont.options.common import resampling_of
from rdcont.options.values import strict
from rdcont.results.checking import Checkable
from rdcont.results.covariances import inferred, with_errors
from rdcont.results.record import Record

#: Simulated maxima behind each draw's joint test. They are fresh in every draw, so their error
#: averages out of the rate, and a twentieth of the usual number will do.
JOINT_DRAWS = 1000


def pvalues_of(results: Any) -> FloatArray:
    """Return the p-values of the first row's test and of the joint test; NaN for one not made."""
    pvalues = np.array([results._all[:1].pvalues[0], np.nan])
    with suppress(RDError):
        pvalues[1] = results.test_significance().pvalue
    return pvalues


def _reported(sides: Sides, plan: Plan, corrected: bool) -> list[Effect]:
    return [plan(sides).reported(corrected)]


def _draw(
    kind: type, record: Record, window: Sides, noise: Noise, generator: np.random.Generator
) -> FloatArray:
    """Run the plan on a fresh outcome. No bandwidth is chosen, and no diagnostic is run.

    `kind` is the class of the results, which knows its joint test.
    """
    sides = window.with_values("outcome", noise(generator))
    plan, options = record.plan, record.options
    if isinstance(plan, ReadsOutcome):
        plan = plan.for_outcome(sides)
    effects, statistic = plan(sides), partial(_reported, plan=plan, corrected=options.corrected)
    (effect,), _ = with_errors(
        [effects.reported(options.corrected)], statistic, sides, plan, options
    )
    reported = inferred(effect, effects.allowance(), options)
    seed = int(generator.integers(2**63))
    reported = replace(reported.without_zero_errors(), seed=seed, draws=JOINT_DRAWS)
    return pvalues_of(kind(None, replace(record, reported=reported)))


def _remedies(record: Record) -> list[str]:
    """Return what to try if the tests reject too often, the likeliest cure first."""
    options, found = record.options, []
    if not options.method.is_default or options.variance != ROBUST:
        found.append("Try the default method and errors, which allow for few rows or clusters.")
    if record.names.weights:
        found.append(
            f"Try the fit without '{record.names.weights}', in case a few weights dominate."
        )
    return [
        *found,
        "A wider bandwidth has more rows and clusters. Calibrate again after any change. "
        "model.randomization_test() holds with few rows or clusters, if there is no trend.",
    ]


@strict
def calibrate(
    self: Checkable,
    reps: int = 500,
    *,
    alpha: float = 0.05,
    seed: int = 0,
    n_jobs: int | None = 1,
    progress: bool | None = None,
) -> Calibration:
    """Refit this design on outcomes with no effect, and count the false findings.

    Each draw keeps the running variable, treatment, controls, clusters, weights, bandwidths
    and kind of errors. Its outcome is noise with the residuals' spread and their correlation
    within clusters. That shows faults of the design's shape, but no bias or selection.

    Parameters
    ----------
    reps : int
        The number of draws.
    alpha : float
        The tests' level.
    seed : int
        One seed gives one result, on any number of workers.
    n_jobs : int, optional
        Workers; -1 is every core.
    progress : bool, optional
        Whether to show a bar. By default one appears after a second, if a person is watching.

    Returns
    -------
    Calibration
        ``rates``, ``passed``, ``verdict`` and ``advice``.

    Examples
    --------
    >>> import rdcont
    >>> results = rdcont.rd("y ~ r", rdcont.datasets.simulate("sharp"), estimand="mean").fit()
    >>> results.calibrate(reps=200).passed
    True
    """
    check_alpha(alpha)
    resampling = resampling_of(reps, seed, n_jobs, progress)
    record, sides = self._record, self._sides
    if not np.isfinite(record.reported.values).any():
        raise EstimationError("The fit has no estimate, so there is no test to calibrate.")
    plan, options = record.plan, record.options
    window = as_people(sides.within(plan.polynomial.kernel, plan.window))
    noise = Noise.of(window, plan.polynomial.order)
    # The draws share out the workers, so a draw's own bootstrap takes one, and shows no bar.
    inner = replace(options.resampling, n_jobs=1, progress=False)
    record = replace(record, options=replace(options, resampling=inner))
    drawn = f"a standard deviation of {noise.spread:.3g}"
    if noise.shocks:
        drawn += f", and a correlation of {noise.correlation:.2f} within {record.names.cluster}"
    note = (
        "Each draw keeps the design and its bandwidths, and replaces the outcome by noise like "
        f"the residuals, with {drawn}."
    )
    draw, label = partial(_draw, type(self), record, window, noise), record.terms[0].label
    return calibration(draw, label, alpha, resampling, _remedies(record), (note, *record.origin))

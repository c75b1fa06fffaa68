"""The power and the size of a design's test, as methods of `RDResults`."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from rdcont.arrays import FloatArray
from rdcont.checks.calibration import Calibration, Noise, as_people, calibration
from rdcont.checks.power import MOST_ROWS, TWO_WAY, PowerAnalysis, Precision, power_table
from rdcont.core.effects import Plan, ReadsOutcome
from rdcont.core.inference import check_alpha
from rdcont.core.linear import Effect
from rdcont.core.rows import Sides
from rdcont.core.variances import ROBUST
from rdcont.errors import EstimationError, OptionError, RDError, RDWarning
from rdcont.notes import Note, warn
from rdcont.options import values as check
from rdcont.options.common import resampling_of
from rdcont.results.checking import WEAK, Checkable
from rdcont.results.covariances import inferred, with_errors
from rdcont.results.record import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A study is too small for a normal test with a first-stage F under the usual 10, or with fewer
#: rows or clusters than this inside the bandwidth.
LEAST_F, LEAST_UNITS = 10, 40
#: Simulated maxima behind each draw's joint test. They are fresh in every draw, so their error
#: averages out of the rate, and a twentieth of the usual number will do.
JOINT_DRAWS = 1000


def _effects(effect: Any) -> FloatArray:
    values = np.asarray(effect)
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise OptionError(f"effect={effect!r} must be a finite number, or an array of them.")
    return values.astype(float)


def _check_power(power: float, alpha: float) -> None:
    check_alpha(alpha)
    if not (isinstance(power, Real) and alpha < power < 1):
        raise OptionError(f"power={power!r} must lie between alpha={alpha} and 1; 0.8 is usual.")


def _too_small(record: Record, precision: Precision, rows: float) -> list[Note]:
    """Warn of an advised study in which the normal approximation would fail."""
    share = rows / precision.nobs
    if not share < 1:
        return []
    units = (record.clusters or sum(record.effective)) * share ** (1 - precision.narrowing)
    strength = record.reported.strength[:1] ** 2 * share ** (2 * precision.rate)
    if not record.sharp and (strength < LEAST_F).any():
        fault = f"a weak first stage, with an F of about {strength[0]:.0f}"
    elif units < LEAST_UNITS:
        fault = f"about {units:.0f} {'clusters' if record.clusters else 'rows'} in its bandwidth"
    else:
        return []
    text = f"A study of {rows:,.0f} rows would have {fault}, so its test may not hold."
    return [Note(text, RDWarning)]


def power(self: Checkable, effect: Any, alpha: float = 0.05) -> Any:
    """Return the chance that the test of the first row of `params` detects an effect.

    Give an effect that would matter. The power at the estimate only restates its p-value.

    Parameters
    ----------
    effect : float or array_like
        The true effect.
    alpha : float
        The level of the two-sided test.

    Returns
    -------
    float or ndarray
        One for each effect.

    References
    ----------
    Cattaneo, M. D., R. Titiunik and G. Vazquez-Bare (2019). Power calculations for
    regression-discontinuity designs. Stata Journal.
    """
    check_alpha(alpha)
    found = self._precision().test.power(_effects(effect), alpha)
    return found if np.ndim(found) else float(found)


def mde(self: Checkable, power: float = 0.8, alpha: float = 0.05) -> float:
    """Return the minimum detectable effect, for the first row of `params`.

    A table shows it with ``foot=["default", "Minimum detectable effect"]``.

    Parameters
    ----------
    power : float
        The chance of detecting it.
    alpha : float
        The level of the two-sided test.

    Returns
    -------
    float
        By default about 2.8 standard errors, and more with few units or a modest first stage.
        It is the least positive effect: with a first stage, `power` differs at a negative one.
        It is infinite if the first stage is too weak for large effects to be detected so often.
    """
    _check_power(power, alpha)
    return self._precision().mde(power, alpha)


def sample_size(
    self: Checkable,
    effect: Any,
    power: float = 0.8,
    alpha: float = 0.05,
    *,
    fixed_bandwidth: bool | None = None,
) -> Any:
    """Return the rows in all that a study like this one needs to detect an effect.

    With clusters, the study has more or fewer clusters of the same size.

    Parameters
    ----------
    effect : float or array_like
        The true effect.
    power, alpha : float
        As in `mde`.
    fixed_bandwidth : bool, optional
        Whether the study would keep this bandwidth. By default it does if the fit was given
        one. A bandwidth that a rule chooses narrows as rows are added, so more are needed.

    Returns
    -------
    int or ndarray
        One for each effect.
    """
    _check_power(power, alpha)
    precision, effects = self._precision(fixed_bandwidth), _effects(effect)
    if self._record.two_way:
        raise OptionError(TWO_WAY)
    rows = np.asarray(precision.rows(effects, power, alpha))
    if (rows > MOST_ROWS).any():
        raise OptionError(
            f"No study could detect an effect of {np.abs(effects).min():g}. Give one that would "
            "matter."
        )
    warn(_too_small(self._record, precision, rows.min(initial=precision.nobs)))
    return rows.astype(np.int64) if rows.ndim else int(rows)


def power_analysis(
    self: Checkable,
    effects: Any = None,
    power: float = 0.8,
    alpha: float = 0.05,
    *,
    fixed_bandwidth: bool | None = None,
) -> PowerAnalysis:
    """Return `power`, `mde` and `sample_size` as one table, whose plot is the power curve.

    Parameters
    ----------
    effects : float or sequence of float, optional
        By default, from a quarter of the minimum detectable effect to one and a half times.
    power, alpha, fixed_bandwidth : optional
        As in `sample_size`.

    Returns
    -------
    PowerAnalysis
        A row for each effect.
    """
    _check_power(power, alpha)
    grid = None if effects is None else check.numbers("effects", effects)
    record, precision = self._record, self._precision(fixed_bandwidth)
    clusters = None if self._rows is None else self._sides.total_clusters
    label = f"{record.terms[0].label} on {record.names.label(record.names.outcome)}"
    found = power_table(precision, grid, power, alpha, label, clusters, bool(record.two_way))
    least = np.inf if record.two_way else found.table["nobs_needed"].fillna(record.nobs).min()
    cautions = [WEAK] if record.is_weak else _too_small(record, precision, least)
    return replace(found, notes=(*found.notes, *map(str, cautions), *record.origin))


def plot_power(
    self: Checkable, ax: Any = None, *, power: float = 0.8, alpha: float = 0.05
) -> Figure:
    """Draw the power curve, and mark the minimum detectable effect.

    Parameters
    ----------
    ax : Axes, optional
        Where to draw; by default a new figure.
    power, alpha : float
        As in `mde`.

    Returns
    -------
    Figure
        It is not shown.
    """
    return power_analysis(self, None, power, alpha).plot(ax)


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


@check.strict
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

"""The results of quantile effects, and what qualifies them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from operator import methodcaller
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rdcont.arrays import FloatArray
from rdcont.core import hypotheses
from rdcont.core.bandwidths import robust_spread
from rdcont.core.hypotheses import HypothesisTest
from rdcont.core.inference import Inference
from rdcont.core.rows import Sides
from rdcont.designs.binary.compliers import Functional
from rdcont.designs.binary.estimator import TOO_FEW_ROWS, QuantileDetails, QuantilePlan
from rdcont.diagnostics.estimates import shown_width, too_few_rows, trend_notes
from rdcont.diagnostics.window import mass_point
from rdcont.errors import DataError, EstimationError, MassPointsWarning, RDWarning
from rdcont.frequencies import ranked, thinned
from rdcont.notes import Fact, Message, Note, caution, dropped
from rdcont.options import values as check
from rdcont.options.values import QuantilesOption
from rdcont.results.covariances import infer_further, require_room
from rdcont.results.curves import Direction, sign_of
from rdcont.results.fitted import RDResults
from rdcont.results.record import Fit, Record
from rdcont.terms import QUANTILES
from rdcont.tuning import LEAST_SUPPORT

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: An outcome with no more distinct values than this, each on several rows, is discrete.
DISCRETE_VALUES = 25
#: So many rows are enough to find that the values are many, which saves sorting them all.
GLANCE = 500
#: The default points of distribution effects, as quantiles of the outcome near the cutoff; also
#: the default shares of a Lorenz curve.
TWENTIETHS = np.arange(1, 20) / 20
#: Smoothing by this many standard deviations widens a normal outcome by a quarter.
OVERSMOOTHED = 0.75


def diagnose_trend(fit: Fit) -> list[Message]:
    plan: QuantilePlan = fit.plan
    names = fit.sample.names
    if len(fit.effects.reasons) == len(plan.levels):
        return []
    flattening, width = plan.flattening, plan.narrowed.main
    messages: list[Message] = [*trend_notes(flattening, names.outcome, f"'{names.running}'", width)]
    if flattening.trends:
        messages.append(Fact("Quantiles detrended", "Yes", "table", "No"))
    if flattening.narrowing < 1:
        messages.append(Fact("Bandwidth of the quantiles", shown_width(width), "table"))
    return messages


def diagnose_quantiles(fit: Fit) -> list[Message]:
    plan: QuantilePlan = fit.plan
    details: QuantileDetails = fit.details
    others = {index: why for index, why in fit.effects.reasons.items() if why != TOO_FEW_ROWS}
    notes: list[Message] = [*dropped(plan.levels, others, QUANTILES)]
    sparse = np.isin(np.arange(len(plan.levels)), list(plan.sparse or ()))
    advice = "The LATE stands. If the rows are cell means, quantiles need the individual records."
    notes += too_few_rows(plan.levels, sparse, details.support, advice)
    if discrete := details.discrete:
        allowed = fit.record.reported.inverted and not plan.smoothing.any()
        verdict = "reach across a step" if allowed else "are unreliable"
        text = (
            f"The outcome '{fit.sample.names.outcome}' is discrete: {discrete}. Its quantiles "
            f"move in steps, so their intervals {verdict}. distribution_effects() is more precise, "
            "and valid for any outcome."
        )
        notes.append(Note(text, None if allowed else MassPointsWarning, in_table=True))
    elif (gaps := details.gaps) is not None and gaps.any():
        text = (
            f"Near {QUANTILES.listed(plan.levels, gaps)}, the distribution of "
            f"'{fit.sample.names.outcome}' has a gap. An estimate can land on its wrong side, so "
            "those intervals are widened to reach across it."
        )
        notes.append(Note(text))
    if plan.per_quantile is not None:
        text = (
            "Each quantile has its own bandwidths, which are in `effects`. Those in the header "
            "belong to the LATE and the first stage."
        )
        notes.append(Note(text))
    if plan.smoothing.any():
        what = "Quantiles are smoothed in the outcome"
        notes.append(diagnose_smoothing(fit, what, plan.smoothing))
    if plan.polynomial.constrained:
        notes.append(Note("Both sides share one intercept at the kink."))
    return notes


def diagnose_smoothing(fit: Fit, what: str, widths: FloatArray) -> Note:
    low, high = widths.min(), widths.max()
    text = f"{what}, with bandwidth {low:.3g}"
    if low < high:
        text += f" to {high:.3g}"
    plan: QuantilePlan = fit.plan
    window = fit.sides.within(plan.kernel, plan.narrowed.main)
    spread = robust_spread(plan.outcome(window, plan.corrected), window.counts)
    if high <= OVERSMOOTHED * spread:
        return Note(f"{text}.")
    text += (
        ", which is wide enough to distort its distribution. Set smooth to a smaller number, "
        "or use the default method without it."
    )
    return Note(text, RDWarning)


def _discreteness(window: Sides) -> str:
    """Say how the outcome is discrete near the cutoff; "" if it is not."""
    outcome, counts = window.joined("outcome"), window.counts
    point = mass_point(outcome, counts)
    if point is not None:
        return f"it is {point[0]:g} on {point[1]:.0%} of the rows near the cutoff"
    if len(np.unique(thinned(outcome, counts, GLANCE))) > DISCRETE_VALUES:
        return ""
    distinct = len(np.unique(outcome))
    few = distinct <= min(DISCRETE_VALUES, window.size / 2)
    return f"it takes {distinct} values" if few else ""


def _default_values(sides: Sides, plan: QuantilePlan) -> FloatArray:
    window = plan.rows(sides)
    outcome = plan.outcome(window, plan.corrected)
    values = np.unique(outcome)
    if len(values) > DISCRETE_VALUES:
        ranks = np.ceil(TWENTIETHS * window.size - 1).astype(np.intp)
        values = np.unique(ranked(outcome, window.counts, ranks))
    # At the largest value both distribution functions are 1.
    top = outcome.max()
    below = values[values < top]
    return below if len(below) else np.array([outcome[outcome < top].max(initial=outcome.min())])


def _functionals(
    sides: Sides, plan: QuantilePlan, record: Record, wanted: Sequence[Functional]
) -> list[Inference]:
    """Return the untreated values, the treated ones and their differences."""
    size = len(wanted)
    require_room(sides, plan, 4 * size)
    statistic = partial(plan.functionals, wanted=wanted)
    estimates = infer_further(statistic, sides, record).without_zero_errors()
    return [estimates[start : start + size] for start in (0, size, 2 * size)]


def outcome_details(fit: Fit) -> QuantileDetails:
    """For a discrete outcome: say how, and estimate what its test of dominance needs."""
    plan: QuantilePlan = fit.plan
    details: QuantileDetails = replace(fit.details, discrete=_discreteness(plan.rows(fit.sides)))
    if not details.discrete or details.support < LEAST_SUPPORT:
        return details
    wanted = [methodcaller("cdf", at) for at in _default_values(fit.sides, plan)]
    *_, effects = _functionals(fit.sides, plan, fit.record, wanted)
    return replace(details, distribution_effects=effects)


class QuantileResults(RDResults):
    """The LATE and the quantile effects. See `RDResults` for what all results have."""

    _plan: QuantilePlan
    _details: QuantileDetails

    @property
    def quantile_curves(self) -> pd.DataFrame:
        """The compliers' ``untreated`` and ``treated`` quantiles, which differ by the QTEs."""
        if (curves := self._details.curves) is None:
            raise EstimationError("Take-up does not change at the cutoff: nobody complies.")
        return pd.DataFrame(curves, self._grid, ["untreated", "treated"], copy=True)

    @property
    def distributions(self) -> pd.DataFrame:
        """The compliers' rearranged distribution functions, ``untreated`` and ``treated``.

        The index is every value of the outcome inside the bandwidth, less any trend.
        """
        arms = self._plan.reported_compliers(self._sides).arms
        untreated, treated = (fits[self._plan.corrected].steps for fits in arms.values())
        points = np.union1d(untreated.points, treated.points)
        columns = {"untreated": untreated.at(points), "treated": treated.at(points)}
        return pd.DataFrame(columns, pd.Index(points, name=self._outcome))

    def _functionals(self, wanted: Sequence[Functional]) -> list[Inference]:
        estimates = _functionals(self._sides, self._plan, self._record, wanted)
        if self._details.support >= LEAST_SUPPORT:
            return estimates
        text = "There are too few rows near the cutoff for a distribution, so no errors are given."
        caution(text)
        return [replace(each, variances=np.nan * each.variances) for each in estimates]

    def _functional_curve(
        self, name: str, grid: FloatArray, axis: str, alpha: float
    ) -> pd.DataFrame:
        untreated, treated, effects = self._functionals([methodcaller(name, at) for at in grid])
        frame = effects.curve(pd.Index(grid, name=axis), alpha)
        frame.insert(0, "untreated", untreated.values)
        frame.insert(1, "treated", treated.values)
        return frame

    def distribution_effects(
        self, values: Sequence[float] | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Estimate F₁(y) − F₀(y), the effect on the chance that the outcome is at most y.

        This is valid for a discrete outcome too. It is not rearranged, so each row is an ordinary
        ratio of jumps, and ``untreated`` and ``treated`` may stray outside [0, 1].

        Parameters
        ----------
        values : sequence of float, optional
            The points y. By default each value of a discrete outcome, or else 19 quantiles.
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            By value: ``untreated``, ``treated``, their difference ``estimate``, its ``std_err``,
            and pointwise and uniform limits.
        """
        if values is None:
            grid = _default_values(self._sides, self._plan)
        else:
            grid = check.numbers("values", values)
        return self._functional_curve("cdf", grid, "value", alpha)

    def _negative_values(self, what: str) -> str:
        negative = int(np.count_nonzero(self._plan.rows(self._sides).joined("outcome") < 0))
        if not negative:
            return ""
        return (
            f"{what} needs an outcome that is never negative, and '{self._outcome}' has "
            f"{negative:,} negative values near the cutoff."
        )

    def inequality(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate the effect on the outcome's mean, spread and Gini coefficient.

        They are those of the rearranged `distributions`, so the effect on the mean is not quite
        the LATE. For an outcome with negative values the Gini coefficient is left out; a
        warning and the frame's ``attrs["notes"]`` say so.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            Rows ``mean``, ``std_dev``, ``iqr`` and ``gini``. Columns ``untreated`` and ``treated``
            with their errors, then their difference as in `summary_frame`.
        """
        reason = self._negative_values("The Gini coefficient is left out: it")
        names = ["mean", "std_dev", "iqr", *([] if reason else ["gini"])]
        untreated, treated, effects = self._functionals([methodcaller(name) for name in names])
        levels = {
            "untreated": untreated.values,
            "untreated_std_err": untreated.std_err,
            "treated": treated.values,
            "treated_std_err": treated.std_err,
        }
        frame = pd.concat([pd.DataFrame(levels, names), effects.frame(names, alpha)], axis=1)
        frame.attrs["notes"] = [reason] if reason else []
        if reason:
            caution(reason)
        return frame

    def lorenz(self, shares: QuantilesOption = None, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate the compliers' two Lorenz curves, and their difference.

        Parameters
        ----------
        shares : sequence of float, optional
            Of the population, from the poorest up; by default 0.05, 0.10, …, 0.95.
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            By share, with the columns of `distribution_effects`.
        """
        if reason := self._negative_values("A Lorenz curve"):
            raise DataError(reason)
        grid = TWENTIETHS if shares is None else check.levels("shares", shares)
        return self._functional_curve("lorenz", grid, "share", alpha)

    def test_dominance(self, direction: Direction = "positive") -> HypothesisTest:
        """Test first-order dominance: that the effect has one sign, or is zero, at every quantile.

        A small p-value is evidence of the opposite sign somewhere. For a discrete outcome the test
        is made on the distribution effects.

        Parameters
        ----------
        direction : {"positive", "negative"}
            "positive" is the hypothesis that the treated outcome dominates.

        Returns
        -------
        HypothesisTest
            The largest z statistic against the hypothesis, and its p-value.
        """
        effects = self._details.distribution_effects
        if effects is None:
            return super().test_dominance(direction)
        null = f"the effect is {direction} or zero at every quantile"
        return hypotheses.one_sign(effects, -sign_of(direction), null)

    def _drawings(self) -> list[Any]:
        return [] if self._details.curves is None else [self.plot_distributions]

    def plot_distributions(self, ax: Any = None) -> Figure:
        """Draw the compliers' distribution functions with and without treatment.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        Figure
            The one drawn on.
        """
        from rdcont.report.figures.effects import draw_distributions

        return draw_distributions(
            self.distributions, outcome=self._names.label(self._outcome), ax=ax
        )

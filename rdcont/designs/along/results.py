"""The results of a fit along moderators, and what qualifies them."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rdcont.core.hypotheses import HypothesisTest, wald
from rdcont.core.inference import infer
from rdcont.core.jump import Jump
from rdcont.core.linear import Effect
from rdcont.designs.along.estimator import AlongDetails, AlongPlan
from rdcont.errors import EstimationError, RDWarning
from rdcont.notes import Fact, Message, Note, Panel
from rdcont.results.fitted import RDResults
from rdcont.results.record import Fit
from rdcont.results.tables import covariates_text, with_error
from rdcont.wording import quoted

#: The chance that sound moderators get the warning of a jump.
JUMP_ALPHA = 0.01


def describe_terms(fit: Fit) -> list[Message]:
    """Say what the rows of the table are."""
    plan: AlongPlan = fit.plan
    moderators, given = plan.moderators, plan.centre.given
    where = [
        f"{name} = {value if isinstance(value, str) else format(float(value), 'g')}"
        for name, value in given.items()
    ]
    if len(plan.centre.setting) < len(moderators.labels):
        where.append(f"the {'other ' if given else ''}moderators at their means at the cutoff")
    text = (
        f"The LATE is the effect with {', '.join(where)}, and each other row is the change in the "
        "effect for one unit of that column."
    )
    messages: list[Message] = [
        Fact("Moderators", covariates_text(tuple(moderators.variables), fit.sample.names.labels)),
        Note(text, in_table=True),
    ]
    if fit.sample.names.covariates and not plan.crossed:
        text = "The covariates are many, so their products with the moderators are left out."
        messages.append(Note(text))
    return messages


def diagnose_moderators(fit: Fit) -> list[Message]:
    """Warn of columns whose mean changes at the cutoff."""
    plan: AlongPlan = fit.plan
    jump = Jump(fit.sides.without_covariates(), plan.polynomial, plan.bandwidths)
    columns = plan.moderators.matrix(jump.window.joined("extra"))
    changing = {}
    for name, column in zip(plan.moderators.names, columns, strict=True):
        change = infer(Effect(jump.linear(column, corrected=True)), fit.record.allowance)
        if change.pvalues[0] < JUMP_ALPHA / len(columns) or (
            change.values[0] and not change.std_err[0]
        ):
            changing[name] = with_error(change.values[0], change.std_err[0])
    if not changing:
        return []
    verb = fit.record.change
    subject = f"moderator {quoted(list(changing))} itself {verb}s"
    if len(changing) > 1:
        subject = f"moderators {quoted(list(changing))} themselves {verb}"
    text = (
        f"The {subject} at the cutoff, by {', '.join(changing.values())}. If the treatment moves "
        "a moderator, or units sort on it, rows with the same value are not comparable across the "
        "cutoff, and these are not causal effects. Use its value from before the treatment."
    )
    return [Note(text, RDWarning)]


if TYPE_CHECKING:
    from matplotlib.figure import Figure


#: The overview draws the curves of at most so many moderators.
MAX_CURVES = 6
#: The summary lists the effect at each value of a moderator that has no more than these.
MAX_LISTED = 12


class AlongResults(RDResults):
    """The effect with the moderators at their centre, and its slope in each of their columns.

    ``effects``, the band and the figure follow one moderator, with the others at their centre.
    It is the first, and `along` gives another. The column ``share`` is that of the weight inside
    the bandwidth that lies at each point, and the figure draws it as bars. `honest_int`
    has no place for moderators, and raises an `OptionError`.
    """

    _plan: AlongPlan
    _details: AlongDetails
    _subject = "mean effect along moderators"

    @property
    def center(self) -> pd.Series:
        """Each column's value in the first row of ``params``."""
        names = self._plan.moderators.names
        return pd.Series(self._details.centre, names, copy=True)

    @property
    def moderators(self) -> list[str]:
        """The variables that `along` takes."""
        return list(self._plan.moderators.variables)

    def along(self, moderator: str) -> AlongResults:
        """Return the same fit, with the curve of another moderator.

        Parameters
        ----------
        moderator : str
            One of `moderators`.

        Returns
        -------
        AlongResults
            With the same ``params``.
        """
        if moderator not in self.moderators:
            raise self._plan.moderators.unknown(moderator)
        if moderator == self._axis.name:
            return self
        options: Any = self._record.options
        return self._model._results(self._model._estimate(replace(options, shown=moderator)))

    def test_homogeneity(self) -> HypothesisTest:
        """Test that the effect is constant: that every slope is zero, by an F test."""
        slopes = self._estimates[1:]
        if np.isnan(slopes.std_err).any():
            raise EstimationError("The test of a constant effect needs every slope's error.")
        statistic, rank, _, pvalue = wald(slopes)
        if rank < len(slopes.values):
            raise EstimationError("There are too few clusters to test so many slopes together.")
        return HypothesisTest("the effect is constant", statistic / rank, pvalue)

    def _refusals(self) -> dict[str, str]:
        return {
            "honest_int": "honest_int has no place for moderators. Use it on the results of fit(), "
            "or on a group of fit_by()."
        }

    def _drawn(self, alpha: float) -> tuple[pd.DataFrame, pd.Series]:
        curve = self._curve(alpha)
        if len(curve) == 2:  # nothing lies between the two values of an indicator
            curve.index = pd.Index([term.position for term in self._on_grid])
        return curve, curve["share"]

    def _draw_other(self, moderator: str, ax: Any) -> Figure:
        return self.along(moderator).plot_effects(ax)

    def _drawings(self) -> list[Any]:
        others = [name for name in self.moderators if name != self._axis.name]
        return [partial(self._draw_other, name) for name in others[: MAX_CURVES - 1]]

    def _panels(self, alpha: float) -> list[Panel]:
        if len(self._on_grid) > MAX_LISTED and not self._axis.categories:
            return super()._panels(alpha)
        index = pd.Index([term.position for term in self._on_grid], name=self._axis.name)
        on_grid = np.array([term.level is not None for term in self._terms])
        frame = self._summarised(np.flatnonzero(on_grid), alpha).set_axis(index)
        return [Panel(f"The effect by {self._axis.name}", frame), *super()._panels(alpha)]

    def _covariates(self, covariates: Any, scope: Any) -> pd.DataFrame:
        """The checks test the moderators along with the covariates, unless others are named."""
        if covariates is not None:
            return super()._covariates(covariates, scope)
        tested = self._own_variables()
        return tested.drop(columns=[self._names.outcome, self._names.treatment], errors="ignore")

    def _own_variables(self) -> pd.DataFrame:
        moderators, extra = self._plan.moderators, self._model._sample.extra
        assert extra is not None
        columns = dict(zip(moderators.names, moderators.matrix(extra), strict=True))
        return pd.DataFrame(dict(super()._own_variables()) | columns)

"""The results of the quantile kink, and what qualifies them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from rdcont.core.jump import Jump
from rdcont.designs.kink.estimator import MASS_POINT, KinkPlan
from rdcont.diagnostics.estimates import MISFIT, diagnose_ratio
from rdcont.errors import MassPointsWarning, RDWarning, WeakFirstStageWarning
from rdcont.notes import Message, Note, dropped
from rdcont.report.column import ResultColumn, Statistic, setting
from rdcont.results.fitted import RDResults
from rdcont.results.record import Fit
from rdcont.terms import QUANTILES


def diagnose_outcome(fit: Fit) -> list[Message]:
    plan: KinkPlan = fit.plan
    outcome = fit.sample.names.outcome
    messages: list[Message] = [
        replace(note, category=MassPointsWarning if MASS_POINT in note.text else RDWarning)
        for note in dropped(plan.levels, plan.reasons, QUANTILES)
    ]
    if plan.rounded and len(plan.reasons) < len(plan.levels):
        text = (
            f"For its quantiles, each repeated value of '{outcome}' is spread evenly, halfway to "
            "the values beside it. The LATE is of the values as they are."
        )
        messages.append(Note(text, in_table=True))
    return messages


def diagnose_rule(fit: Fit) -> list[Message]:
    """Give the treatment's kink, and warn if it is only a bend, or comes with a jump."""
    plan: KinkPlan = fit.plan
    name = fit.sample.names.treatment
    if fit.sides.sharp:
        text = "Each estimate is the change in the outcome's slope at the cutoff."
        return [Note(text, in_table=True)]
    messages = diagnose_ratio(fit)
    if any(isinstance(each, Note) for each in messages):
        return messages
    kink, corrected = (fit.effects.reported(each).first_stages[0] for each in (False, True))
    if abs(corrected - kink) > MISFIT * abs(kink):
        text = (
            f"'{name}' has no clear kink at the cutoff: bias correction moves its change of slope "
            f"from {kink:.3g} to {corrected:.3g}. The rule may be smooth there, or have another "
            "kink inside the bandwidth. Check the cutoff, or give a narrower bandwidth."
        )
        return [*messages, Note(text, WeakFirstStageWarning)]
    levels = replace(plan.polynomial, derivative=0)
    jump = Jump(fit.sides.without_covariates(), levels, plan.bandwidths)
    step = jump.of(jump.treatment, corrected=True)
    if abs(step) > MISFIT * abs(kink) * min(plan.bandwidths.main):
        text = (
            f"'{name}' jumps at the cutoff, by {step:.3g}. A kink's estimates assume that it does "
            "not. Use design='discontinuity' with estimand='mean'."
        )
        messages.append(Note(text, RDWarning))
    return messages


_DESIGN = setting("Design", "Sharp kink", "sharp kink design")


class RuleKinkResults(RDResults):
    """The rule sets everyone's treatment, so the design is sharp (Card, Lee, Pei and Weber, 2015).

    The rule has no noise but rounding, so its z and F would be in the thousands or millions, and
    are not shown.
    """

    _title = "Sharp regression kink: quantile effects"

    def _tests(self) -> list[Any]:
        return [test for test in super()._tests() if test != self.test_first_stage]

    def _statistics(self) -> list[Statistic]:
        return [
            replace(each, by_default=False) if each.label == "First-stage F" else each
            for each in super()._statistics()
        ]

    def _column(self, alpha: float = 0.05) -> ResultColumn:
        return super()._column(alpha).adding(_DESIGN)

    def _refusals(self) -> dict[str, str]:
        return {
            "plot_distributions": "At a kink in a rule, the outcome has one distribution on both "
            "sides, and only its quantiles' slopes change. Use plot_effects() or plot_data() "
            "instead."
        }

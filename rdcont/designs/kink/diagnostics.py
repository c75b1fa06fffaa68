"""What qualifies the quantile kink: ties in the outcome, and a rule that has no clean kink."""

from dataclasses import replace

from rdcont.designs.kink.estimator import MASS_POINT, KinkPlan
from rdcont.diagnostics.strength import MISFIT, diagnose_ratio
from rdcont.errors import MassPointsWarning, RDWarning, WeakFirstStageWarning
from rdcont.estimators.jump import Jump
from rdcont.notes import Message, Note, dropped
from rdcont.results.fit import Fit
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
    assert fit.effects.denominators is not None
    kink, corrected = (each.values[0] for each in fit.effects.denominators)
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

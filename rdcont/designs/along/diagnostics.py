"""What qualifies effects along moderators: one that jumps, few rows, and a weak first stage."""

import numpy as np
from scipy.special import ndtri

from rdcont.designs.along.estimator import AlongDetails, AlongPlan
from rdcont.designs.along.moderators import support
from rdcont.errors import RDWarning, WeakFirstStageWarning
from rdcont.estimators.jump import Jump
from rdcont.estimators.mean.plan import mean_jumps
from rdcont.notes import Fact, Message, Note
from rdcont.results.fit import Fit
from rdcont.results.summaries import covariates_text, with_error
from rdcont.tuning import ENDOGENEITY_MARGIN, WEAK_Z
from rdcont.wording import quoted

#: The chance that sound moderators get the warning of a jump.
JUMP_ALPHA = 0.01
#: A column whose variance on a side rests on fewer rows, or clusters, has an unreliable error.
FEW_UNITS = 10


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
        Fact("Moderators", covariates_text(tuple(moderators.variables))),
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
    critical, changing = -ndtri(JUMP_ALPHA / 2 / len(columns)), {}
    for name, column in zip(plan.moderators.names, columns, strict=True):
        (change,) = mean_jumps(jump, column, (True,))
        if abs(change.values[0]) > critical * change.std_err()[0]:
            changing[name] = with_error(change.values[0], change.std_err()[0])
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


def diagnose_support(fit: Fit) -> list[Message]:
    """Warn of columns that differ from their commonest value in only a few rows or clusters."""
    plan: AlongPlan = fit.plan
    few = {}
    for side in fit.window:
        for name, count in support(plan.moderators, fit.sides, side).items():
            if count < FEW_UNITS:
                few[name] = count, side.name
    if not few:
        return []
    name = min(few, key=few.__getitem__)
    kind = "rows" if fit.sides.total_clusters is None else "clusters"
    text = (
        f"The effect of {quoted(list(few))} rests on few {kind}: '{name}' has {few[name][0]} "
        f"inside the bandwidth on the {few[name][1]}. Its error is unreliable, and so is the test "
        "of a constant effect. Merge rare categories, or give a wider bandwidth."
    )
    return [Note(text, RDWarning)]


def diagnose_first_stage(fit: Fit) -> list[Message]:
    """Give the treatment's jump, and warn if it is weak at any value of the moderators."""
    if fit.sides.sharp:
        return []
    details: AlongDetails = fit.details
    first = fit.record.first_stage
    facts: list[Message] = [Fact("First stage", with_error(first.values[0], first.std_err[0]))]
    treatment, change = fit.sample.names.treatment, fit.record.change
    if np.isnan(fit.record.reported.values[0]):
        text = (
            f"There is no first stage: for some values of the moderators, or all, '{treatment}' "
            f"has no {change} at the cutoff, so the effects are NaN."
        )
        return [*facts, Note(text, WeakFirstStageWarning)]
    if np.isfinite(details.strength):
        facts.append(Fact("First stage, least |z|", f"{details.strength:.2f}"))
    limit = WEAK_Z + ENDOGENEITY_MARGIN * details.endogeneity
    if details.strength >= limit:
        return facts
    text = (
        f"The first stage is weak for some values of the moderators: there the {change} in "
        f"'{treatment}' has |z| = {details.strength:.2f}, under {limit:.2f}. The effects divide by "
        "it, so their intervals may not cover as stated. Use fewer moderators, or fit_by(), whose "
        "groups each have a robust conf_set()."
    )
    return [*facts, Note(text, WeakFirstStageWarning)]

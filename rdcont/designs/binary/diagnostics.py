"""What qualifies quantile effects: few rows, a discrete outcome, a trend, bandwidths, smoothing."""

import numpy as np

from rdcont.arrays import FloatArray
from rdcont.designs.binary.estimator import TOO_FEW_ROWS, QuantileDetails, QuantilePlan
from rdcont.diagnostics.quantiles import shown_width, too_few_rows, trend_notes
from rdcont.errors import MassPointsWarning, RDWarning
from rdcont.estimators.bandwidths import robust_spread
from rdcont.notes import Fact, Message, Note, dropped
from rdcont.results.fit import Fit
from rdcont.terms import QUANTILES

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
        text = (
            f"The outcome '{fit.sample.names.outcome}' is discrete: {discrete}. Its quantiles "
            "move in steps, so their intervals are unreliable. Use distribution_effects(), which "
            "is valid for any outcome."
        )
        notes.append(Note(text, MassPointsWarning))
    if (gaps := details.gaps) is not None and gaps.any():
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

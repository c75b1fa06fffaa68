"""Whether the first stage is strong enough to divide by."""

import numpy as np

from rdcont.core.inference import Ratios
from rdcont.errors import RDWarning, WeakFirstStageWarning
from rdcont.notes import Fact, Message, Note
from rdcont.results.record import Fit, Record
from rdcont.results.tables import with_error
from rdcont.tuning import BOTH_WAYS_Z, ENDOGENEITY_MARGIN, WEAK_Z

#: A first stage with no sampling error is misfitted if bias correction moves it by this share.
MISFIT = 0.1


def diagnose_ratio(fit: Fit) -> list[Message]:
    """Give the treatment's one jump, or kink, and say if it is too small to divide by."""
    if fit.sides.sharp:
        return []
    first = fit.record.first_stage
    fact = Fact("First stage", with_error(first.values[0], first.std_err[0]))
    if first.values[0] != 0:
        return [fact, *diagnose_strength(fit)]
    text = (
        f"There is no first stage: '{fit.sample.names.treatment}' has no {_change(fit.record)} "
        "at the cutoff, so the effects are NaN."
    )
    return [fact, Note(text, WeakFirstStageWarning)]


def _change(record: Record) -> str:
    return "kink" if record.options.design == "kink" else "jump"


def diagnose_strength(fit: Fit) -> list[Message]:
    """Warn if the main estimate divides by a weak jump, and else name the ranks that do."""
    record, treatment = fit.record, fit.sample.names.treatment
    effects = record.reported.values
    if np.isnan(effects[0]):
        return []
    ratios = Ratios(record.fractions)
    if (denominators := fit.effects.denominators) is not None:
        z = ratios.strength
        limit = WEAK_Z + ENDOGENEITY_MARGIN * ratios.endogeneity(effects[: len(z)])
        what = "bias-corrected " if record.options.corrected else ""
        if len(z) > 1:
            what += "average "
        conventional, jump = denominators[0], ratios.bottom[0]
        kept = conventional.values[1:][np.isfinite(ratios.top[1:])]
        if z[0] >= limit[0] and (kept > 0).any() and (kept < 0).any():
            with np.errstate(divide="ignore"):
                z[0] = conventional.values[0] / conventional[:1].std_err()[0]
                limit[0] = BOTH_WAYS_Z
            what = "ranks move both ways, and the uncorrected average "
            jump = conventional.values[0]
        advice = "Report the robust confidence set, from conf_set(), and not the usual interval."
    else:  # published formulas, which give only each rank's own uncorrected jump
        z = np.abs(record.first_stage.z) * np.where(np.isnan(effects[1:]), np.nan, 1)
        z, what = np.append(np.fmax.reduce(z), z), "clearest "
        limit = np.full(len(z), WEAK_Z)
        jump = record.first_stage.values[np.nanargmax(z[1:])]
        advice = "The default method gives a confidence set that is robust to this."
    if z[0] < limit[0]:
        text = (
            f"The first stage is weak: the {what}{_change(record)} in '{treatment}' is "
            f"{jump:.3g}, with |z| = {z[0]:.2f}, under {limit[0]:.2f}. The effects divide by it, "
            f"so their intervals may not cover as stated. {advice}"
        )
        return [Note(text, WeakFirstStageWarning)]
    return [*_diagnose_exact(fit, ratios), *_diagnose_ranks(record, z[1:] < limit[1:])]


def _diagnose_exact(fit: Fit, ratios: Ratios) -> list[Note]:
    """Warn of a treatment that the running variable fixes, and that the local fit misses."""
    denominators = fit.effects.denominators
    if denominators is None or np.isfinite(ratios.strength[0]):
        return []
    conventional, corrected = (each.values[0] for each in denominators)
    if abs(corrected - conventional) <= MISFIT * abs(conventional):
        return []
    names = fit.sample.names
    text = (
        f"The first stage has an error of exactly 0, yet it is not known: '{names.treatment}' is "
        f"fixed by '{names.running}' in a way that the local fit does not follow. Bias correction "
        f"moves it from {conventional:.3g} to {corrected:.3g}. Check the cutoff and at_cutoff."
    )
    return [Note(text, RDWarning)]


def _diagnose_ranks(record: Record, weak: np.ndarray) -> list[Note]:
    if not weak.any():
        return []
    grid = record.terms[1:]
    kind = grid[0].kind
    where = grid[0].axis.listed(np.array([term.level for term in grid]), weak)
    advice = "; conf_set() allows for that" if len(record.fractions.values) else ""
    return [Note(f"At {where} the jump is weak, so the {kind} is fragile{advice}.")]

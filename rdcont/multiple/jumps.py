"""A fuzzy difference in discontinuities: (ΔY₁ − ΔY₀) / (ΔT₁ − ΔT₀).

Another rule that adds γ to the outcome at the same cutoff in both periods cancels here. It does not
cancel in the difference of two ratios, which keeps γ(1/ΔT₁ − 1/ΔT₀).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from rdcont.errors import EstimationError, OptionError, WeakFirstStageWarning
from rdcont.estimators.jump import ROUNDING
from rdcont.estimators.units import Units
from rdcont.inference.gaussian import Gaussian
from rdcont.multiple.joint import Piece, weighted_sum
from rdcont.notes import Note
from rdcont.results.covariances import infer
from rdcont.results.fit import FitRows
from rdcont.results.limits import both_jumps
from rdcont.results.summaries import with_error
from rdcont.terms import Term
from rdcont.tuning import ENDOGENEITY_MARGIN, WEAK_Z

#: Each jump as it is reported, and then before any bias correction.
JUMPS = tuple(map(Term, ("outcome", "conventional outcome", "treatment", "conventional treatment")))


def _piece(fit: FitRows, independent: bool) -> tuple[Piece, list[Note]]:
    """Return a fit's mean jumps at its own bandwidths, and the notes on their errors."""
    plan, options, sides = fit.record.plan, fit.record.options, fit.sides
    statistic = partial(both_jumps, plan=plan, corrections=(options.corrected, False))
    (influence,) = statistic(sides)
    (jumps,), notes = infer([influence], statistic, sides, plan, options)
    if independent:
        return Piece.independent(JUMPS, jumps), notes
    labels = Units.of(sides.within(plan.polynomial.kernel, plan.bandwidths.widest)).labels
    return Piece(JUMPS, jumps, influence, fit.sample.unit_ids[labels]), notes


def _scale(fit: FitRows) -> float:
    return getattr(fit.record.options, "scale", 1.0)


def _require_alike(fits: Sequence[FitRows], independent: bool) -> None:
    """Refuse two fits whose jumps cannot be subtracted."""
    if any(fit.sample.names.coordinates for fit in fits):
        raise OptionError("of='jumps' needs one running variable. Fit on the signed distance.")
    if len({fit.record.options.design for fit in fits}) > 1:
        raise OptionError("of='jumps' cannot subtract a kink and a jump. Give both one `design`.")
    if len(set(map(_scale, fits))) > 1:
        raise OptionError("of='jumps' gives one effect, so both fits need the same `scale`.")
    if not independent and len({fit.sample.names.outcome for fit in fits}) > 1:
        raise OptionError(
            "Two outcomes of one model share their treatment, so of='jumps' has nothing to divide "
            "by. Stack the periods' rows and use fit_by, or use of='effects'."
        )


def ratio_of_changes(
    periods: Mapping[str, FitRows], independent: bool
) -> tuple[Gaussian, float, list[Note]]:
    """Return the estimate, its value before bias correction, and the notes on it."""
    fits = list(periods.values())
    _require_alike(fits, independent)
    names, scale, jump = fits[0].sample.names, _scale(fits[0]), fits[0].record.change
    pieces, on_refits = [], []
    for name, fit in periods.items():
        # A period that borrows the other's bandwidths has had no fit to refuse this.
        if min(side.cluster_count() for side in fit.window) < 2:
            raise EstimationError(
                f"In {name}, a side has under two clusters inside the bandwidth, so a clustered "
                "error cannot be estimated. Give a wider bandwidth or finer clusters."
            )
        piece, notes = _piece(fit, independent)
        pieces.append(piece)
        on_refits += [note.about(name) for note in notes]
    changes = weighted_sum(pieces, (1, -1))
    top, plain_top, bottom, plain_bottom = changes.values
    if abs(plain_bottom) <= ROUNDING * max(abs(piece.estimates.values[3]) for piece in pieces):
        raise EstimationError(
            "The treatment jumps by the same amount in both fits, so of='jumps' has nothing to "
            "divide by. If the rule applied in only one period, give the treatment that units "
            "received. For the change in the outcome's jump, use of='effects'."
        )
    effect, covariance = plain_top / plain_bottom, changes.covariance[::2, ::2]
    net = np.array([1, -effect]) / plain_bottom
    # An exact fit leaves a variance of rounding error, which can be negative.
    variance, noise = max(net @ covariance @ net, 0.0), np.sqrt(max(covariance[1, 1], 0.0))
    value = np.array([effect + net @ (top, bottom)])
    text = (
        f"This is the change in the {jump} of the mean of '{names.outcome}', over the change in "
        f"that of '{names.treatment}', which is {with_error(bottom, noise)}. It assumes that the "
        "effect, and any other rule's effect at the cutoff, are the same in both fits."
    )
    notes = [Note(text, in_table=True), *on_refits]
    correlation = abs(net @ covariance[1]) / (np.sqrt(variance) * noise or np.inf)
    if abs(bottom) < (limit := WEAK_Z + ENDOGENEITY_MARGIN * correlation) * noise:
        text = (
            f"The first stage is weak: the change in the {jump} of '{names.treatment}' has |z| = "
            f"{abs(bottom) / noise:.2f}, under {limit:.2f}. The estimate divides by it, so its "
            "interval may not cover as stated."
        )
        notes.append(Note(text, WeakFirstStageWarning))
    estimate = Gaussian(scale * value, np.array([[scale**2 * variance]]), changes.seed)
    return estimate, float(scale * effect), notes

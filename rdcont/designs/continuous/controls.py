"""Controls that predict the treatment, and so explain part of the noise in every jump.

The controls' prediction of the treatment is fixed before the rule applies, so its own jump is zero
but for chance. Each estimate is freed of its regression on that jump, which in large samples cannot
lengthen an interval. One prediction stands for all the controls, however many there are.
"""

from collections.abc import Sequence

import numpy as np

from rdcont.arrays import FloatArray
from rdcont.core.controls import levelled
from rdcont.core.jump import Jump, SideCurve
from rdcont.core.least_squares import COLLINEAR
from rdcont.core.partialling import Partialled
from rdcont.core.products import dot
from rdcont.core.rows import Sides
from rdcont.designs.continuous.ratios import Jumps


def _scatter(sides: Sides) -> float:
    """Return the treatment's sum of squares around a line on each side of each cutoff."""
    flat, total = levelled(sides), 0.0
    for side in flat:
        line = SideCurve(side, 1)
        total += float(dot(line.residuals(side.treatment[None])[0] ** 2, line.weights))
    return total


def predicted_treatment(
    window: Sides, cutoffs: Sequence[int], rows: Sides
) -> list[FloatArray] | None:
    """Return the controls' leave-one-out fit of the treatment in a window, on some of its rows.

    It is None if that predicts no better than no controls do. Such a fit is mostly the row's own
    noise with its sign turned, and would explain that noise away.
    """
    if not window.controlled:
        return None
    partialled = Partialled(window, 2, cutoffs=cutoffs)
    whole, rest = partialled.sides, partialled.with_treatment()
    if not _scatter(rest) < (1 - COLLINEAR) * _scatter(whole):
        return None
    predicted = np.zeros(window.joined("rows").max() + 1)
    predicted[whole.joined("rows")] = whole.joined("treatment") - rest.joined("treatment")
    return [predicted[side.rows][None] for side in rows]


def remove_imbalance(jumps: Jumps, imbalance: Jumps) -> None:
    """Subtract from each term its regression on that term of `imbalance`, in place."""
    noise = imbalance.influence[False][:, 0]
    variances = np.einsum("tu,tu->t", noise, noise)[:, None]
    slopes = np.einsum("tvu,tu->tv", jumps.influence[False], noise)
    slopes /= np.where(variances > 0, variances, np.inf)
    jumps.values[:] -= slopes * np.nan_to_num(imbalance.values)
    jumps.bias[:] -= slopes * np.nan_to_num(imbalance.bias)
    for corrected, influence in jumps.influence.items():
        for own, slope, other in zip(
            influence, slopes, imbalance.influence[corrected], strict=True
        ):
            own -= slope[:, None] * other


def fuzzy_jumps(jump: Jump) -> tuple[Jumps, Jumps, FloatArray]:
    """Return the usual fuzzy estimate's two jumps, with controls, and the treatment's limits."""
    outcome, treatment = (Jumps.of(*jump.both(each)) for each in (jump.outcome, jump.treatment))
    return outcome, treatment, np.array([jump.limits(jump.treatment)])

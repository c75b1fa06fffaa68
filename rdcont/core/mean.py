"""The mean effect at a jump or a kink, sharp or fuzzy (Calonico, Cattaneo and Titiunik, 2014)."""

from dataclasses import dataclass, field

import numpy as np

from rdcont.arrays import FloatArray, Pair
from rdcont.core.bandwidths import Bandwidths
from rdcont.core.effects import Effects
from rdcont.core.jump import Jump, Polynomial
from rdcont.core.kernels import Kernel
from rdcont.core.linear import Estimates
from rdcont.core.rows import Sides
from rdcont.terms import BINARY_TERMS


@dataclass(frozen=True, eq=False)
class MeanPlan:
    """Everything that is held fixed in a fit. Calling it on a sample gives the effect."""

    polynomial: Polynomial
    bandwidths: Bandwidths
    scale: float = field(default=1.0, kw_only=True)  # a known factor that multiplies the effect

    @property
    def kernel(self) -> Kernel:
        return self.polynomial.kernel

    @property
    def window(self) -> Pair:
        return self.bandwidths.widest

    def __call__(self, sides: Sides) -> Effects:
        return wald_ratio(Jump(sides, self.polynomial, self.bandwidths), self.scale)

    def for_refits(self, effects: Effects) -> "MeanPlan":
        return self


def mean_jumps(jump: Jump, variable: FloatArray, corrections: tuple[bool, ...]) -> list[Estimates]:
    """Return the jump in a variable's mean, bias-corrected or not, for each of `corrections`."""
    influences = jump.mean_influences(variable, corrections)
    return [
        jump.units.estimates(np.array([jump.of(variable, corrected)]), influence)
        for corrected, influence in zip(corrections, influences, strict=True)
    ]


def treatment_jump(jump: Jump, corrections: tuple[bool, ...]) -> list[Estimates]:
    """Return the first stage in the same way. A sharp design's is known."""
    if jump.window.sharp:
        known = jump.units.estimates(np.ones(1), np.zeros((1, jump.units.count)))
        return [known] * len(corrections)
    return mean_jumps(jump, jump.treatment, corrections)


def wald_ratio(jump: Jump, scale: float = 1.0) -> Effects:
    """Return `scale` times the outcome's jump over the treatment's; NaN if that has none."""
    units, sharp = jump.units, jump.window.sharp
    first_stage, corrected_first_stage = treatment_jump(jump, (False, True))
    limits = np.array([(0.0, 1.0) if sharp else jump.limits(jump.treatment)])
    if (denominator := first_stage.values[0]) == 0:
        corrected, conventional = units.blank(1), units.blank(1)
    else:
        effect = jump.of(jump.outcome, corrected=False) / denominator
        # V = Y − θT carries the ratio's bias and noise, to first order.
        net = jump.outcome - jump.outcome[0]
        if not sharp:
            net -= effect * (jump.treatment - jump.treatment[0])
        net *= scale / denominator
        at_h, at_b = jump.mean_influences(net, (False, True))
        conventional = units.estimates(np.array([scale * effect]), at_h)
        # A sharp design's V keeps its jump; any other's has only what the correction adds.
        value = jump.of(net, corrected=True) + (0.0 if sharp else scale * effect)
        corrected = units.estimates(np.array([value]), at_b)
    terms, denominators = BINARY_TERMS.on([]), (first_stage, corrected_first_stage)
    return Effects(
        terms, corrected, conventional, units, first_stage, limits, denominators, jump.unused
    )

"""The kink in each conditional quantile of the outcome, over the kink in the treatment.

This is the estimand of Chiang and Sasaki (2019). A quantile's kink is the kink in the mean of the
linearised outcome, so it has a mean's bias correction, controls and errors. The corrected estimate
is one Newton step from the parabola towards a local cubic quantile regression.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from rdcont.arrays import FloatArray
from rdcont.core.compiled import map_tasks
from rdcont.core.effects import Effects
from rdcont.core.jump import Jump
from rdcont.core.linear import Estimates
from rdcont.core.mean import mean_jumps
from rdcont.core.quantiles import effective_size, rows_needed
from rdcont.core.rows import Sides
from rdcont.designs.kink.curves import Cells, FirstCurves, Linearised, is_rounded, on_mass_points
from rdcont.designs.quantile_grid import GridPlan

TOO_FEW_ROWS = "too few rows near the cutoff lie beyond it"
MASS_POINT = "the outcome has a mass point there, where a quantile has no slope"


@dataclass(frozen=True, eq=False)
class KinkPlan(GridPlan):
    """Everything that is held fixed in a fit of the quantile kink."""

    # These come from the outcome, by `for_outcome`.
    reasons: dict[int, str] = field(default_factory=dict)  # why some levels have no estimate
    rounded: bool = False  # whether each of its values stands for the cell around it
    first: tuple[FirstCurves, ...] = ()  # by side, for the other levels

    @property
    def kept(self) -> list[int]:
        return [index for index in range(len(self.levels)) if index not in self.reasons]

    def _cells(self, window: Sides) -> list[Cells | None]:
        return [*Cells.of(window)] if self.rounded else [None, None]

    def for_outcome(self, sides: Sides) -> KinkPlan:
        """Find the levels that the rows can support, and their first curves."""
        window, main = sides.within(self.kernel, self.window), self.bandwidths.main
        pairs = zip(sides.within(self.kernel, main), main, strict=True)
        support = min(
            effective_size(side.kernel_weights(self.kernel, h), side.counts) for side, h in pairs
        )
        # Each of a side's coefficients needs the rows that one quantile would.
        needed = np.array([*map(rows_needed, self.levels)]) * (self.polynomial.order + 1)
        reasons = dict.fromkeys(np.flatnonzero(support < needed).tolist(), TOO_FEW_ROWS)
        tied = on_mass_points(window, self.levels, support)
        reasons |= dict.fromkeys(np.flatnonzero(tied).tolist(), MASS_POINT)
        plan = replace(self, reasons=reasons, rounded=is_rounded(window), first=())
        if not plan.kept:
            return plan
        first = map_tasks(
            lambda each: FirstCurves.of(*each, self.kernel, self.levels[plan.kept]),
            zip(window, plan._cells(window), self.window, strict=True),
            len(window),
        )
        return replace(plan, first=tuple(first))

    def __call__(self, sides: Sides) -> Effects:
        """Return the mean effect, and then the quantile effects."""
        jump = Jump(sides, self.polynomial, self.bandwidths)
        effects = replace(self.mean_effect(jump), reasons=self.reasons)
        denominator, kept = effects.first_stage.values[0], self.kept
        if not kept or not denominator:
            return effects
        parts = [*map(Linearised, self.first, jump.window, self._cells(jump.window))]

        def effect(index: int) -> tuple[Estimates, Estimates]:
            return _ratio(jump, np.concatenate([part[index] for part in parts]), denominator)

        found = map_tasks(effect, range(len(kept)), len(jump.window))
        for index, pair in zip(kept, found, strict=True):
            row = slice(1 + index, 2 + index)
            effects.conventional[row], effects.corrected[row] = pair
        return effects


def _ratio(jump: Jump, variable: FloatArray, denominator: float) -> tuple[Estimates, Estimates]:
    """Return a variable's kink over the treatment's: conventional, and then corrected."""
    effect = jump.of(variable, corrected=False) / denominator
    net = variable if jump.window.sharp else variable - effect * jump.treatment
    at_h, at_b = mean_jumps(jump, net / denominator, (False, True))
    bias = at_h.values - at_b.values
    return replace(at_h, values=np.array([effect])), replace(at_b, values=effect - bias)

"""What designs share that give a mean effect, and then an effect on each quantile of a grid."""

from __future__ import annotations

from dataclasses import dataclass

from rdcont.arrays import FloatArray
from rdcont.core.effects import Effects, MeanPlan
from rdcont.core.jump import Jump
from rdcont.core.linear import Effect
from rdcont.terms import BINARY_TERMS


@dataclass(frozen=True, eq=False)
class GridPlan(MeanPlan):
    levels: FloatArray
    corrected: bool  # which estimate is reported

    def mean_effect(self, jump: Jump) -> Effects:
        """Return the LATE, followed by a blank for each quantile effect."""
        tables = []
        for mean in jump.ratios(jump.outcome):
            tables.append(Effect(jump.units.blank(1 + len(self.levels)), mean.bottom))
            tables[-1][:1] = mean
        return Effects.of(BINARY_TERMS.on(self.levels), jump, tables)

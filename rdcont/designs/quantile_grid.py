"""What designs share that give a mean effect, and then an effect on each quantile of a grid."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rdcont.arrays import FloatArray
from rdcont.core.effects import Effects
from rdcont.core.jump import Jump
from rdcont.core.linear import Marginals
from rdcont.core.mean import MeanPlan, wald_ratio
from rdcont.terms import BINARY_TERMS


@dataclass(frozen=True, eq=False)
class GridPlan(MeanPlan):
    levels: FloatArray
    corrected: bool  # which estimate is reported; of the other, only the variances are kept

    def mean_effect(self, jump: Jump) -> Effects:
        """Return the LATE, followed by a blank for each quantile effect."""
        mean, size = wald_ratio(jump), 1 + len(self.levels)
        tables = {
            self.corrected: jump.units.blank(size),
            not self.corrected: Marginals.of(np.full(size, np.nan), np.zeros(size)),
        }
        for corrected, table in tables.items():
            table[:1] = mean.reported(corrected)
        terms = BINARY_TERMS.on(self.levels)
        return replace(mean, terms=terms, corrected=tables[True], conventional=tables[False])

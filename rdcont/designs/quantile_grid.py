"""What designs share that give a mean effect, and then an effect on each quantile of a grid."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from rdcont.arrays import FloatArray
from rdcont.core.bandwidths import Bandwidths
from rdcont.core.effects import Effects
from rdcont.core.jump import Jump
from rdcont.core.linear import Marginals
from rdcont.core.mean import MeanPlan, wald_ratio
from rdcont.options import values as check
from rdcont.options.common import Options
from rdcont.terms import BINARY_TERMS

Checked = TypeVar("Checked", bound="GridOptions")


@dataclass(frozen=True, eq=False, kw_only=True)
class GridOptions(Options):
    quantiles: FloatArray

    @classmethod
    def of(cls: type[Checked], **given: Any) -> Checked:
        given["quantiles"] = check.levels("quantiles", given["quantiles"])
        return super().of(**given)

    @property
    def size(self) -> int:
        return len(self.quantiles)

    def at(self, bandwidths: Bandwidths) -> GridOptions:
        # The LATE does not depend on the grid, or on the trend.
        return replace(super().at(bandwidths), quantiles=self.quantiles[:1], detrend=False)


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

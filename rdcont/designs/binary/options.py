"""The options of effects on a grid of the outcome's quantiles."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rdcont.arrays import FloatArray
from rdcont.core.bandwidths import Bandwidths
from rdcont.options.common import Options
from rdcont.options.declared import option
from rdcont.options.values import flag, levels, number


@dataclass(frozen=True, eq=False, kw_only=True)
class GridOptions(Options):
    quantiles: FloatArray = option(
        None, "sequence of float", "Of the outcome; by default 0.10, 0.15, …, 0.90.", levels
    )

    @property
    def size(self) -> int:
        return len(self.quantiles)

    def at(self, bandwidths: Bandwidths) -> GridOptions:
        # The LATE does not depend on the grid, or on the trend.
        return replace(super().at(bandwidths), quantiles=self.quantiles[:1], detrend=False)


def _flag_or_number(name: str, value: object) -> bool | float:
    return flag(name, value) if isinstance(value, bool | np.bool_) else number(name, value)


@dataclass(frozen=True, eq=False, kw_only=True)
class QuantileOptions(GridOptions):
    smooth: bool | float = option(
        False,
        "bool or float",
        "Smooth the distribution functions in the outcome, by a rule or with this bandwidth.",
        _flag_or_number,
    )
    constrained: bool = option(False, "bool", "Give both sides of the kink one intercept.", flag)
    detrend: bool = option(
        None,
        "bool",
        "Where the outcome tracks the running variable, take that trend out of its quantiles. As "
        "far as that is not enough, their automatic bandwidth is narrowed. The LATE never changes. "
        'True by default, but for "plugin".',
        flag,
    )

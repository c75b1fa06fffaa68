"""What a fit of any design returns."""

from dataclasses import dataclass, field

import numpy as np

from rdcont.arrays import FloatArray
from rdcont.estimators.units import Units
from rdcont.inference.estimates import Estimates


@dataclass(frozen=True, eq=False)
class Effects:
    """The average effect, then one effect for each quantile on the grid; and the first stage."""

    corrected: Estimates
    conventional: Estimates
    first_stage: Estimates  # the uncorrected jump in the treatment, or in each of its quantiles
    limits: FloatArray  # first stages by (left, right)
    units: Units
    unused_covariates: tuple[int, ...] = ()
    #: Columns, by quantile, that the design adds to its table of effects.
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    #: Why a quantile, by its place on the grid, has no estimate or no standard error.
    reasons: dict[int, str] = field(default_factory=dict)
    #: A binary treatment's two quantile curves: (conventional, corrected) by arm by quantile.
    curves: FloatArray | None = None
    #: Whether the treatment's quantile function is flat at a kept rank, as at a mass point.
    flat: bool = False

    def reported(self, corrected: bool) -> Estimates:
        return self.corrected if corrected else self.conventional

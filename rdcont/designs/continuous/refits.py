"""The continuous estimator on other outcomes, and its first stage at a false cutoff."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rdcont.arrays import BoolArray, FloatArray
from rdcont.checks.base import Specification
from rdcont.designs.continuous.estimator import ContinuousPlan
from rdcont.designs.continuous.layout import Layout
from rdcont.designs.continuous.ratios import BOTH, divide
from rdcont.designs.continuous.stages import Stages
from rdcont.errors import EstimationError
from rdcont.estimators.bandwidths import Bandwidths
from rdcont.estimators.sides import Sides
from rdcont.estimators.units import Units
from rdcont.inference.estimates import Estimates
from rdcont.smoothing.kernels import Kernel


class RankRefit:
    """The continuous design at the fit's bandwidths and ranks. The first stage is solved once."""

    def __init__(self, spec: Specification, plan: ContinuousPlan) -> None:
        assert plan.kept is not None
        if not (plan.kept.any() or plan.runs):
            raise EstimationError("The fit kept no rank, so there is no effect to falsify.")
        plan = plan.distinct()[0]
        average = replace(plan.average, weights=plan.average.weights[plan.kept])
        plan = replace(plan, ranks=plan.ranks[plan.kept], average=average)
        layout, self._average = plan.with_runs()
        self._stages, self._corrected = Stages(spec.sides, layout), spec.corrected
        self.window, self.units = self._stages.window, self._stages.units
        self.terms, self.ranks = [term.heading for term in plan.terms], plan.ranks
        self.spans = np.reshape(plan.spans, (-1, 2))

    def __call__(
        self, outcomes: list[FloatArray], present: list[BoolArray] | None, units: Units
    ) -> Estimates:
        every, corrections = (
            np.ones(len(self._average.weights), dtype=bool),
            BOTH if self._corrected else (False,),
        )
        effects = self._stages.outcomes(outcomes, every, corrections, units, present)[0]
        divide(effects, self._stages.treatment(corrections, units).jumps, self._average)
        return effects.estimates(self._corrected)[: len(self.terms) * len(outcomes[0])]


def rank_jumps(
    sides: Sides, kernel: Kernel, bandwidths: Bandwidths, ranks: FloatArray
) -> Estimates:
    """Return the corrected first stage of another sample, with its own mass points pooled."""
    layout = Layout.found(sides, kernel, bandwidths, ranks, ())
    stages = Stages(sides, replace(layout, ranks=ranks[layout.pooling.leading(ranks)]))
    if (stages.sparsities() == 0).any():
        raise EstimationError("The treatment has ties, at which the errors are far too small.")
    return stages.treatment((True,)).jumps.estimates(corrected=True)[1:]

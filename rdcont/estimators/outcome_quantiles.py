"""Quantiles of the outcome at one treatment rank (Dong, Lee and Gou, 2023, Remark 1)."""

import numpy as np

from rdcont.arrays import FloatArray
from rdcont.errors import EstimationError
from rdcont.estimators.continuous import ContinuousPlan
from rdcont.estimators.first_stage import FirstStage
from rdcont.estimators.second_stage import T, surfaces
from rdcont.estimators.sides import Sides
from rdcont.inference.estimates import Estimates
from rdcont.smoothing.distribution import Distribution
from rdcont.smoothing.least_squares import unit
from rdcont.smoothing.quantiles import effective_size


def outcome_quantiles(
    sides: Sides, plan: ContinuousPlan, corrected: bool, rank: float, levels: FloatArray
) -> list[Estimates]:
    """Return the outcome's quantiles on the left, then on the right, then their differences."""
    first = FirstStage(sides, plan.kernel, plan.bandwidths, np.array([rank]))
    try:
        pair = surfaces(first, 0)
    except EstimationError as error:
        raise EstimationError(f"At rank {rank:g}, {error}.") from None
    units, estimates = first.units, []
    for smoother, solved, surface in zip(first.sides, first.quantiles[0], pair, strict=True):
        y, rich = smoother.side.outcome[surface.rows], surface.fit.rich
        order, weights = np.argsort(y), surface.weights(corrected)
        slope = rich.row(unit(T, len(rich.design))) / surface.scale
        total = weights - solved.bias * slope if corrected else weights
        used = order if corrected else order[surface.fit.main.weights[order] > 0]
        values = Distribution.from_weights(y[used], total[used]).quantile(levels)

        plain = Distribution.from_weights(y[order], surface.fit.plain[order])
        sparsity = plain.sparsity(levels, effective_size(surface.fit.plain))
        scores = -sparsity[:, None] * (y <= values[:, None])
        codes = units.codes(smoother.side)
        influence = units.total(
            rich.residuals(scores), weights * surface.inflation, codes[surface.rows]
        )
        # An error in the treatment's quantile moves the whole distribution along its slope in T.
        exposure = rich.coefficients(scores)[:, T] / surface.scale
        units.add_outer(
            exposure, solved.scores()[None], smoother.weights(corrected), codes, influence
        )
        estimates.append(Estimates(values, influence))
    return [Estimates.stack([*estimates, estimates[1] - estimates[0]])]

"""The steps of the bandwidth selector (Calonico, Cattaneo and Titiunik, 2014).

One step gives the bandwidth with the least mean squared error for one derivative, from a pilot
estimate of the next. Three steps lead from the whole range to b and then to h.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rdcont.arrays import FloatArray, Pair
from rdcont.errors import EstimationError
from rdcont.estimators.bandwidths import JUST_BEYOND, both, least_bandwidth, usable
from rdcont.estimators.controls.covariates import Adjustment
from rdcont.estimators.jump import Polynomial
from rdcont.estimators.sides import Side, Sides
from rdcont.estimators.units import side_estimates
from rdcont.estimators.variances import CR1, Variance
from rdcont.frequencies import per_person
from rdcont.smoothing.compiled import map_tasks
from rdcont.smoothing.kernels import Kernel
from rdcont.smoothing.least_squares import LeastSquares, powers, unit
from rdcont.smoothing.neighbours import neighbour_residuals
from rdcont.smoothing.products import cross, dot
from rdcont.tuning import MIN_SIDE_ROWS


def _variance(
    rule: Variance, side: Side, fit: LeastSquares, row: FloatArray, values: FloatArray
) -> float:
    """Return the variance of `row` times `values`."""
    if rule.uses_neighbours(side.clusters):
        influence = row * neighbour_residuals(side.distance, values, rule.neighbours, side.counts)
    else:
        rule = rule if rule.own_residuals else CR1
        influence = row * rule.residuals(fit, values, side.clusters)
    if side.clusters is None:
        return float(dot(influence, per_person(influence, side.counts)))
    return float(side_estimates(side, np.zeros(1), influence[None]).std_err()[0] ** 2)


class Step(NamedTuple):
    """One bandwidth to choose."""

    order: int  # of the fit that will use it
    derivative: int
    bias_order: int  # of the fit that estimates its bias
    regularization: float


class Pilot:
    """One side's rows inside g₀, at which every step estimates its variance."""

    def __init__(self, side: Side, kernel: Kernel, bandwidth: float, order: int) -> None:
        self.side, self.near = side, side.within(kernel, bandwidth)
        self._design = powers(self.near.distance / bandwidth, order)
        self._weights = self.near.kernel_weights(kernel, bandwidth)
        self._gram = cross(self._design, self._design, self._weights)

    def fit(self, order: int) -> LeastSquares:
        """Return the fit of this order, which is a part of the highest one."""
        used = slice(order + 1)
        gram = self._gram[used, used]
        return LeastSquares(self._design[used], self._weights, gram, self.near.counts)


@dataclass(frozen=True)
class Selector:
    sides: Sides
    kernel: Kernel
    pilot: float  # g₀
    pilots: list[Pilot]  # left, right
    fuzzy: bool
    target: str  # "difference", "sum" or "sides"

    def _terms(self, pilot: Pilot, step: Step, wide: float) -> tuple[float, float, float]:
        """Return one side's variance, signed bias and the bias's variance, with g₀ as the unit."""
        order, derivative, rule = step.order, step.derivative, self.sides.variance
        side, near, fit = pilot.side, pilot.near, pilot.fit(order)
        far = side.within(self.kernel, wide)
        row = fit.row(unit(derivative, order + 1))
        inner, outer = slice(len(near)), slice(len(far))
        used = max(near, far, key=len)
        variables = [used.outcome, used.treatment] if self.fuzzy else [used.outcome]
        if len(side.covariates):
            adjustment = Adjustment(near.covariates, [fit])
            variables = [adjustment.carry(each, each[inner], used.covariates) for each in variables]
        values = variables[0] - variables[0][0]
        if self.fuzzy:
            # The ratio's linear approximation, from this side's own two derivatives.
            top, bottom = (float(dot(row, each[inner])) for each in variables)
            if bottom == 0:
                raise EstimationError
            values -= (variables[1] - variables[1][0]) * (top / bottom)
            values *= side.sign**derivative / bottom

        design = powers(far.distance / wide, step.bias_order)
        bias_fit = LeastSquares(design, far.kernel_weights(self.kernel, wide), counts=far.counts)
        bias_constant = dot(row, fit.design[order] * near.distance) / self.pilot
        contrast = unit(order + 1, step.bias_order + 1)
        bias_row = bias_fit.row(contrast * (bias_constant * (self.pilot / wide) ** (order + 1)))
        return (
            (2 * derivative + 1) * _variance(rule, near, fit, row, values[inner]),
            side.sign ** (derivative + 1) * float(dot(bias_row, values[outer])),
            _variance(rule, far, bias_fit, bias_row, values[outer]) if step.regularization else 0.0,
        )

    def choose(self, step: Step, wide: Pair) -> Pair:
        """Return the best bandwidths for a derivative, with its bias estimated at `wide`."""
        left, right = map_tasks(
            lambda at: self._terms(self.pilots[at], step, wide[at]), (0, 1), len(self.sides)
        )
        if self.target == "sides":
            return as_pair(
                min(self._best(step, *each), side.distance[-1])
                for each, side in zip((left, right), self.sides, strict=True)
            )
        bias = right[1] - left[1] if self.target == "sum" else right[1] + left[1]
        best = self._best(step, left[0] + right[0], bias, left[2] + right[2])
        return both(min(best, self.sides.extent))

    def _best(self, step: Step, variance: float, bias: float, noise: float) -> float:
        if not variance > 0:
            raise EstimationError
        order = step.order
        penalty = 2 * (order + 1 - step.derivative) * (bias**2 + 3 * step.regularization**2 * noise)
        return self.pilot * (variance / penalty) ** (1 / (2 * order + 3)) if penalty else np.inf

    def _bounded(self, bound: Callable[[Iterable[Side], float], float], bandwidths: Pair) -> Pair:
        """Bound each bandwidth by the rows that it serves: its own side's, or both sides'."""
        if self.target == "sides":
            return as_pair(map(bound, ([side] for side in self.sides), bandwidths))
        return both(bound(self.sides, bandwidths[0]))

    def usable(self, bandwidths: Pair, distinct: int) -> Pair:
        return self._bounded(lambda rows, h: usable(rows, h, distinct, MIN_SIDE_ROWS), bandwidths)

    def bandwidths(self, polynomial: Polynomial, values: int, regularization: float) -> list[Pair]:
        """Return h and b. Each step's bias comes from a fit at the last step's bandwidth."""
        p, q = polynomial.order, polynomial.bias_order
        whole = as_pair(JUST_BEYOND * side.distance[-1] for side in self.sides)
        curvature = self._bounded(
            lambda rows, h: max(h, least_bandwidth(rows, values, MIN_SIDE_ROWS)),
            self.choose(Step(q + 1, q + 1, q + 2, 0.0), whole),
        )
        bias = self.usable(self.choose(Step(q, p + 1, q + 1, regularization), curvature), q + 1)
        return [self.choose(Step(p, polynomial.derivative, q, regularization), bias), bias]


def as_pair(values: Iterable[float]) -> Pair:
    left, right = values
    return float(left), float(right)

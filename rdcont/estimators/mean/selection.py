"""The steps of the bandwidth selector (Calonico, Cattaneo and Titiunik, 2014).

One step gives the bandwidth with the least mean squared error for one derivative, from a pilot
estimate of the next. Three steps lead from the whole range to b and then to h.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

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
from rdcont.smoothing.least_squares import LeastSquares, gram_of_powers, powers, unit
from rdcont.smoothing.neighbours import neighbour_residuals
from rdcont.smoothing.products import dot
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
    """One side, in units of g₀: the bandwidth at which every step estimates its variance."""

    def __init__(self, side: Side, kernel: Kernel, bandwidth: float, order: int) -> None:
        """`order` is the highest of a fit at g₀. That of its bias is one more."""
        self.side, self.near, self._kernel = side, side.within(kernel, bandwidth), kernel
        self._design = powers(side.distance / bandwidth, order + 1)
        self._weights = self.near.kernel_weights(kernel, bandwidth)
        self._gram = gram_of_powers(self._design[:, : len(self.near)], self._weights)

    def _values(
        self, used: Side, fit: LeastSquares, row: FloatArray, fuzzy: bool
    ) -> tuple[FloatArray, Any]:
        """Return the variable that carries the effect's bias and noise, and what divides it."""
        variables, near = [used.outcome, used.treatment][: 1 + fuzzy], slice(len(row))
        if len(used.covariates):
            adjustment = Adjustment(self.near.covariates, [fit])
            variables = [adjustment.carry(each, each[near], used.covariates) for each in variables]
        values = variables[0] - variables[0][0]
        if not fuzzy:
            return values, 1.0
        # The ratio's linear approximation, from this side's own two derivatives.
        top, bottom = (dot(row, each[near]) for each in variables)
        if bottom == 0:
            raise EstimationError
        values -= (variables[1] - variables[1][0]) * (top / bottom)
        return values, bottom

    def terms(
        self, step: Step, wide: float, rule: Variance, fuzzy: bool
    ) -> tuple[float, float, float]:
        """Return the variance, the signed bias from a fit at `wide`, and that bias's variance."""
        near, far, size = self.near, self.side.within(self._kernel, wide), step.order + 1
        inner, outer = slice(len(near)), slice(len(far))
        gram = self._gram[:size]
        fit = LeastSquares(self._design[:size, inner], self._weights, gram[:, :size], near.counts)
        row = fit.row(unit(step.derivative, size))
        values, divisor = self._values(max(near, far, key=len), fit, row, fuzzy)
        variance = (2 * step.derivative + 1) * _variance(rule, near, fit, row, values[inner])

        design = self._design[: step.bias_order + 1, outer]
        weights = far.kernel_weights(self._kernel, wide)
        bias_fit = LeastSquares(design, weights, gram_of_powers(design, weights), far.counts)
        bias_constant = fit.inverse[step.derivative] @ gram[:, size]
        bias_row = bias_fit.row(unit(size, len(design)) * bias_constant)
        # A ratio's two derivatives change sign together.
        sign = self.side.sign if fuzzy else self.side.sign ** (step.derivative + 1)
        bias = sign * dot(bias_row, values[outer])
        noise = (
            _variance(rule, far, bias_fit, bias_row, values[outer]) if step.regularization else 0
        )
        return variance / divisor**2, bias / divisor, noise / divisor**2


@dataclass(frozen=True)
class Selector:
    sides: Sides
    pilot: float  # g₀
    pilots: list[Pilot]  # left, right
    fuzzy: bool
    target: str  # "difference", "sum" or "sides"

    def choose(self, step: Step, wide: Pair) -> Pair:
        """Return the best bandwidths for a derivative, with its bias estimated at `wide`."""
        left, right = map_tasks(
            lambda at: self.pilots[at].terms(step, wide[at], self.sides.variance, self.fuzzy),
            (0, 1),
            len(self.sides),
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

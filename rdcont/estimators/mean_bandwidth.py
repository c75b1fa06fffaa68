"""The mean effect's bandwidths (Calonico, Cattaneo and Titiunik, 2014).

One step gives the bandwidth with the least mean squared error for one derivative, from a pilot
estimate of the next. Three steps lead from the whole range to b and then to h.
"""

from dataclasses import dataclass

import numpy as np

from rdcont.arrays import FloatArray, Pair
from rdcont.errors import EstimationError
from rdcont.estimators.bandwidths import JUST_BEYOND, Bandwidths, both, least_bandwidth, usable
from rdcont.estimators.covariates import Adjustment
from rdcont.estimators.jump import Polynomial
from rdcont.estimators.sides import Side, Sides
from rdcont.smoothing.compiled import map_tasks
from rdcont.smoothing.kernels import UNIFORM, Kernel
from rdcont.smoothing.least_squares import LeastSquares, powers, unit
from rdcont.smoothing.neighbours import neighbour_residuals
from rdcont.smoothing.products import dot

NORMAL_IQR = 1.349
#: With this share of repeated running values, pilots hold at least PILOT_VALUES distinct ones.
REPEATED_SHARE = 0.2
PILOT_VALUES = 10
MIN_ROWS = 5
#: The first step fits a polynomial to each whole side, which a long tail would dominate. If the
#: data stretch past LONG_TAIL typical distances, the selector reads only the first TAIL_CUT.
LONG_TAIL = 40
TAIL_CUT = 8


def _variance(side: Side, fit: LeastSquares, row: FloatArray, values: FloatArray) -> float:
    """Return the variance of `row` times `values`."""
    if side.clusters is None:
        influence = row * neighbour_residuals(side.distance, values)
        return float(dot(influence, influence))
    sums = np.bincount(side.clusters, row * fit.residuals(values[None])[0])
    groups = int(np.count_nonzero(np.bincount(side.clusters)))
    degrees = (len(side) - 1) / max(len(side) - len(fit.design), 1)
    return float(dot(sums, sums) * groups / max(groups - 1, 1) * degrees)


def _local_fit(side: Side, kernel: Kernel, bandwidth: float, order: int) -> LeastSquares:
    design = powers(side.distance / bandwidth, order)
    return LeastSquares(design, side.kernel_weights(kernel, bandwidth))


@dataclass(frozen=True)
class _Selector:
    sides: Sides
    kernel: Kernel
    pilot: float  # g₀, at which every variance is estimated
    fuzzy: bool

    def _terms(
        self, side: Side, order: int, derivative: int, wide: float, regularise: bool
    ) -> tuple[float, float, float]:
        """Return one side's variance, signed bias and the bias's variance, with g₀ as the unit."""
        near, far = side.within(self.kernel, self.pilot), side.within(self.kernel, wide)
        fit = _local_fit(near, self.kernel, self.pilot, order)
        row = fit.row(unit(derivative, order + 1))
        used = side[: max(len(near), len(far))]
        variables = [used.outcome, used.treatment] if self.fuzzy else [used.outcome]
        if len(side.covariates):
            adjustment = Adjustment(near.covariates, [fit])
            variables = [
                adjustment.carry(each, each[: len(near)], used.covariates) for each in variables
            ]
        values = variables[0] - variables[0][0]
        if self.fuzzy:
            # The ratio's linear approximation, from this side's own two derivatives.
            top, bottom = (dot(row, each[: len(near)]) for each in variables)
            if bottom == 0:
                raise EstimationError
            values -= (variables[1] - variables[1][0]) * (top / bottom)
            values *= side.sign**derivative / bottom

        rich = _local_fit(far, self.kernel, wide, order + 1)
        leakage = dot(row, fit.design[order] * near.distance) / self.pilot
        bias_row = rich.row(
            unit(order + 1, order + 2) * leakage * (self.pilot / wide) ** (order + 1)
        )
        return (
            (2 * derivative + 1) * _variance(near, fit, row, values[: len(near)]),
            side.sign ** (derivative + 1) * float(dot(bias_row, values[: len(far)])),
            _variance(far, rich, bias_row, values[: len(far)]) if regularise else 0.0,
        )

    def step(self, order: int, derivative: int, wide: Pair, regularise: bool = True) -> float:
        """Return the best bandwidth for a derivative, with its bias estimated at `wide`."""
        terms = map_tasks(
            lambda each: self._terms(each[0], order, derivative, each[1], regularise),
            zip(self.sides, wide, strict=True),
            len(self.sides),
        )
        variance, bias, bias_variance = np.sum(list(terms), axis=0)
        if not variance > 0:
            raise EstimationError
        penalty = 2 * (order + 1 - derivative) * (bias**2 + 3 * bias_variance)
        best = self.pilot * (variance / penalty) ** (1 / (2 * order + 3)) if penalty else np.inf
        return float(min(best, self.sides.extent))


def _pilot_scale(sides: Sides) -> tuple[float, float]:
    """Return min(sd, IQR/1.349) of the running variable, and its typical distance."""
    running = np.concatenate([-sides.left.distance[::-1], sides.right.distance])
    places = np.array([0.25, 0.75]) * len(running)
    low, high = (running[np.ceil(places).astype(int) - 1] + running[places.astype(int)]) / 2
    spread = float(np.std(running, ddof=1))
    scale = min(spread, (high - low) / NORMAL_IQR) or spread
    return scale, max(scale, *(side.distance[len(side) // 2] for side in sides))


def select_mean_bandwidths(
    sides: Sides, shape: Polynomial, coverage: bool = False
) -> tuple[Bandwidths, list[str]]:
    """Return h and b, and notes on any departure from the rule.

    They have the least mean squared error or, with `coverage`, the least error in coverage.
    """
    order, notes = shape.order, []
    scale, typical = _pilot_scale(sides)
    distinct = [side.distinct() for side in sides]
    repeats = any(
        count <= (1 - REPEATED_SHARE) * len(side)
        for count, side in zip(distinct, sides, strict=True)
    )
    least = least_bandwidth(sides, PILOT_VALUES if repeats else order + 4, MIN_ROWS)
    if sides.extent > LONG_TAIL * typical:
        sides = sides.within(UNIFORM, both(max(TAIL_CUT * typical, least)))
        notes.append(
            "The running variable has a long tail, so the bandwidth was chosen from the rows "
            f"within {sides.extent:.4g} of the cutoff."
        )
    pilot = shape.kernel.rule_of_thumb * scale * sum(distinct) ** -0.2
    pilot = max(min(pilot, sides.extent), least)
    near = sides.within(shape.kernel, both(pilot))
    selector = _Selector(
        sides, shape.kernel, pilot, all(np.ptp(side.treatment) > 0 for side in near)
    )

    try:
        left, right = (JUST_BEYOND * side.distance[-1] for side in sides)
        curvature = selector.step(order + 2, order + 2, (left, right), regularise=False)
        bias = selector.step(order + 1, order + 1, both(max(curvature, least)))
        bias = usable(sides, bias, order + 2, MIN_ROWS)
        main = selector.step(order, shape.derivative, both(bias))
    except EstimationError:
        main = bias = usable(sides, pilot, order + 2, MIN_ROWS)
        notes.append(
            "The bandwidth is a rule of thumb: the running variable or the outcome takes too few "
            "values near the cutoff to estimate curvature."
        )
    else:
        if coverage:
            main *= (sides.total_clusters or sides.nobs) ** (-order / (3 + order) / (3 + 2 * order))
        chosen, main = main, usable(sides, main, order + 1, MIN_ROWS)
        if main > chosen:
            notes.append("The bandwidth was widened to hold enough distinct running values.")
    return Bandwidths(both(main), both(bias), None, "cer" if coverage else "mse"), notes

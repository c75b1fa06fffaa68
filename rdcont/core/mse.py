"""The MSE- and CER-optimal bandwidths of Calonico, Cattaneo and Titiunik (2014).

One step gives the bandwidth with the least mean squared error for one derivative, from a pilot
estimate of the next. Three steps lead from the whole range to b and then to h.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from statistics import median_low
from typing import Any, NamedTuple

import numpy as np

from rdcont import frequencies
from rdcont.arrays import FloatArray, Pair
from rdcont.core.adaptive import adaptive_bandwidths
from rdcont.core.bandwidths import (
    JUST_BEYOND,
    Bandwidths,
    as_pair,
    both,
    least_bandwidth,
    times,
    usable,
)
from rdcont.core.compiled import map_tasks
from rdcont.core.controls import Adjustment, as_few_covariates
from rdcont.core.fixed_effects import spare_rows
from rdcont.core.jump import Jump, Polynomial
from rdcont.core.kernels import Kernel
from rdcont.core.least_squares import LeastSquares, gram_of_powers, powers, unit
from rdcont.core.partialling import Partialled
from rdcont.core.products import dot
from rdcont.core.rows import Side, Sides
from rdcont.core.units import side_estimates
from rdcont.core.variances import CR1, Variance, neighbour_residuals
from rdcont.errors import EstimationError
from rdcont.frequencies import per_person
from rdcont.tuning import (
    CONTROLS_WIDENING,
    MIN_SIDE_ROWS,
    PILOT_VALUES,
    REPEATED_SHARE,
    SPARE_DEGREES,
)


def _variance(
    rule: Variance, side: Side, fit: LeastSquares, row: FloatArray, values: FloatArray
) -> float:
    """Return the variance of `row` times `values`."""
    if side.clusters is None and not rule.own_residuals:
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


NORMAL_IQR = 1.349

#: What a bandwidth is best for, by the end of a rule's name: the difference of the two limits,
#: their sum, or each side's own. A compromise is the smaller of two, or the median of three.
TARGETS = {
    "": ("difference",),
    "sum": ("sum",),
    "two": ("sides",),
    "comb1": ("difference", "sum"),
    "comb2": ("difference", "sum", "sides"),
}
#: "mse" aims at the least mean squared error, and "cer" at the least error in coverage.
RULES = tuple(aim + target for aim in ("mse", "cer") for target in TARGETS)


@dataclass(frozen=True)
class Selection:
    """The settings that every rule shares."""

    #: Multiplies the bias estimate's standard error, which keeps h finite where there is no bias.
    regularization: float = 1.0
    sharp: bool = False  # whether a fuzzy design takes the bandwidth of the outcome's jump
    mass_points: bool = True  # whether the pilot counts distinct running values, and not rows


USUAL_SELECTION = Selection()


def _pilot_scale(sides: Sides) -> float:
    """Return min(sd, IQR/1.349) of the running variable."""
    running = np.concatenate([-sides.left.distance[::-1], sides.right.distance])
    left, right = sides.left.counts, sides.right.counts
    counts = None if left is None or right is None else np.append(left[::-1], right)
    places = np.array([0.25, 0.75]) * sides.size
    people = np.array([np.ceil(places) - 1, places], dtype=np.intp)
    low, high = running[frequencies.rows_of(people, counts)].sum(axis=0) / 2
    spread = frequencies.std(running, counts)
    return float(min(spread, (high - low) / NORMAL_IQR) or spread)


@dataclass(frozen=True)
class _Start:
    """The rows that the selector reads, and its first bandwidth."""

    sides: Sides
    pilot: float
    values: int  # the distinct running values that a pilot holds on each side
    units: int  # the rows or, as in rdrobust, the clusters on the left plus those on the right

    @classmethod
    def of(cls, sides: Sides, polynomial: Polynomial, selection: Selection) -> "_Start":
        scale = _pilot_scale(sides)
        distinct = [side.distinct() if selection.mass_points else side.size for side in sides]
        repeats = any(
            count <= (1 - REPEATED_SHARE) * side.size
            for count, side in zip(distinct, sides, strict=True)
        )
        values = PILOT_VALUES if repeats else polynomial.bias_order + 3
        least = least_bandwidth(sides, values, MIN_SIDE_ROWS)
        clusters = [side.cluster_count() for side in sides if side.clusters is not None]
        units = int(sum(clusters)) or sides.nobs
        pilot = polynomial.kernel.rule_of_thumb * scale * sum(distinct) ** -0.2
        return cls(sides, max(min(pilot, sides.extent), least), values, units)


def _net_of_controls(start: _Start, polynomial: Polynomial, selection: Selection) -> _Start:
    """Take many controls out over the whole range, since a pilot window can have too few rows.

    A fuzzy design becomes the sharp one for Y − θT, whose noise and bias are the ratio's.
    """
    partialled = Partialled(start.sides, polynomial.bias_order + 2)
    sharp = start.sides.sharp or selection.sharp
    net = _Start.of(
        partialled.sides if sharp else partialled.with_treatment(), polynomial, selection
    )
    effect = 0.0
    if not sharp:
        jump = Jump(net.sides, polynomial, Bandwidths(both(net.pilot), both(net.pilot)))
        first_stage = jump.of(jump.treatment, corrected=False)
        effect = jump.of(jump.outcome, corrected=False) / first_stage if first_stage else 0.0
    sides = net.sides.with_values(
        "outcome", net.sides.joined("outcome") - effect * net.sides.joined("treatment")
    )
    sides = sides.with_values("treatment", np.zeros(len(sides)))
    return replace(net, sides=sides)


def room_for_controls(sides: Sides, kernel: Kernel, bandwidths: Pair) -> float:
    """Return the factor by which bandwidths must grow to have rows to spare for many controls."""
    covariates, factor = len(sides.left.covariates), 1.0
    while True:
        window = sides.within(kernel, times(bandwidths, factor))
        spare = spare_rows(window.factor_codes(), window.counts) - covariates
        if spare >= max(SPARE_DEGREES, covariates) or len(window) == len(sides):
            return factor
        factor *= CONTROLS_WIDENING


def _optimal(
    sides: Sides, polynomial: Polynomial, rule: str, selection: Selection
) -> tuple[Bandwidths, list[str]]:
    start = _Start.of(sides, polynomial, selection)
    if sides.controlled:
        few = as_few_covariates(sides, sides.within(polynomial.kernel, both(start.pilot)))
        start = (
            _net_of_controls(start, polynomial, selection)
            if few is None
            else replace(start, sides=few)
        )
    return _select(start, polynomial, rule, selection)


def select_mean_bandwidths(
    sides: Sides, polynomial: Polynomial, rule: str, selection: Selection = USUAL_SELECTION
) -> tuple[Bandwidths, list[str]]:
    """Return h and b by one of the RULES, or else adaptively; and notes on any departure."""
    if rule in RULES:
        bandwidths, notes = _optimal(sides, polynomial, rule, selection)
    else:
        bandwidths, notes = adaptive_bandwidths(sides, polynomial), []
    kernel = polynomial.kernel
    many = sides.controlled and not as_few_covariates(sides, sides.within(kernel, bandwidths.main))
    if many and (factor := room_for_controls(sides, kernel, bandwidths.main)) > 1:
        bandwidths = bandwidths.scaled(factor)
        notes.append("The bandwidth was widened to hold enough rows for so many controls.")
    return bandwidths, notes


def _select(
    start: _Start, polynomial: Polynomial, rule: str, selection: Selection
) -> tuple[Bandwidths, list[str]]:
    sides, order, notes = start.sides, polynomial.order, []
    kernel = polynomial.kernel
    pilots = [Pilot(side, kernel, start.pilot, polynomial.bias_order + 1) for side in sides]
    fuzzy = not (selection.sharp or sides.sharp) and all(
        (each.near.treatment != each.near.treatment[0]).any() for each in pilots
    )
    targets = TARGETS[rule[3:]]
    selectors = [Selector(sides, start.pilot, pilots, fuzzy, each) for each in targets]
    selector = selectors[-1]
    try:
        found = [
            e.bandwidths(polynomial, start.values, selection.regularization) for e in selectors
        ]
        main, bias = (as_pair(map(median_low, each)) for each in np.array(found).transpose(1, 2, 0))
    except EstimationError:
        main = bias = selector.usable(both(start.pilot), polynomial.bias_order + 1)
        notes.append(
            "The bandwidth is a rule of thumb: the running variable or the outcome takes too few "
            "values near the cutoff to estimate curvature."
        )
    else:
        if rule.startswith("cer"):
            main = times(main, start.units ** (-order / (3 + order) / (3 + 2 * order)))
        chosen, main = main, selector.usable(main, order + 1)
        if main != chosen:
            notes.append("The bandwidth was widened to hold enough distinct running values.")
    return Bandwidths(main, bias, None, rule), notes

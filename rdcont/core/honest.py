"""Intervals that allow for the worst bias (Armstrong and Kolesár, 2020; Noack and Rothe, 2024)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial as Curve
from scipy.special import chndtrix, ndtr, ndtri

from rdcont.arrays import FloatArray, Pair
from rdcont.core.bandwidths import (
    Bandwidths,
    both,
    least_bandwidth,
    reach_of_clusters,
    robust_spread,
    usable,
)
from rdcont.core.inference import Shape
from rdcont.core.jump import Jump, Polynomial, SideCurve, without_any_controls
from rdcont.core.kernels import Kernel
from rdcont.core.least_squares import powers
from rdcont.core.products import dot
from rdcont.core.rows import Side, Sides
from rdcont.errors import EstimationError
from rdcont.frequencies import per_person, squares
from rdcont.tuning import HONEST_PILOT_UNITS, MIN_HONEST_UNITS, WIDEST_HONEST_BANDWIDTH

#: With a bias of this many standard errors, the far tail of the normal holds under 1e-23.
ONE_TAIL = 5.0


def margin(std_err: Any, max_bias: Any, alpha: float) -> Any:
    """Return se · cv(B/se), where cv(t) is the 1 − alpha quantile of |N(t, 1)|."""
    both_tails = max_bias < ONE_TAIL * std_err
    ratio = np.where(both_tails, max_bias, 0.0) / np.where(both_tails, std_err, 1.0)
    critical = np.sqrt(chndtrix(1 - alpha, 1, ratio**2))
    return np.where(both_tails, std_err * critical, max_bias - ndtri(alpha) * std_err)[()]


@dataclass(frozen=True, eq=False)
class BoundedJumps:
    """The jumps in the outcome and the treatment, with a bound on the bias of each.

    A sharp design's treatment jumps by 1, with no variance and no bias.
    """

    values: FloatArray
    covariance: FloatArray
    max_bias: FloatArray

    def errors(self, contrast: FloatArray) -> tuple[float, float]:
        """Return the standard error and the worst bias of a combination of the two jumps."""
        variance = max(float(contrast @ self.covariance @ contrast), 0.0)
        return variance**0.5, float(np.abs(contrast) @ self.max_bias)

    def ratio_errors(self, effect: float) -> tuple[float, float]:
        """Return the standard error and the worst bias of the jumps' ratio, to first order."""
        return self.errors(np.array([1, -effect]) / self.values[1])

    def pvalue(self) -> float:
        """Return the least alpha at which the confidence set leaves out zero."""
        jump = abs(self.values[0])
        std_err, bias = self.errors(np.array([1.0, 0.0]))
        return float(ndtr((bias - jump) / std_err) + ndtr((-bias - jump) / std_err))

    def confidence_set(self, alpha: float) -> tuple[float, float, Shape]:
        """Return the effects θ for which the interval for the jump in Y − θT holds zero.

        The margin is convex in the contrast, so the contrasts whose jump exceeds it form one arc
        of directions. The set is the rest of the circle, on which θ = ∞ is the jump in T alone.
        """
        from scipy.optimize import brentq, minimize_scalar

        outcome, treatment = (float(margin(*self.errors(each), alpha)) for each in np.eye(2))
        if treatment == 0 and self.values[1] != 0:
            ends = (self.values[0] + np.array([-outcome, outcome])) / self.values[1]
            return float(ends.min()), float(ends.max()), "interval"
        # In units of each jump's own margin, so that the search is free of the data's units.
        scale = np.array([outcome or 1.0, treatment or 1.0])
        scaled = self.values / scale
        size = float(np.hypot(*scaled))
        if size == 0:
            return -np.inf, np.inf, "all"

        def contrast(slope: float) -> FloatArray:
            """The jump of this contrast is 1, whatever the slope."""
            return (scaled + slope * np.array([-scaled[1], scaled[0]])) / (size**2 * scale)

        def excess(angle: float) -> float:
            return float(margin(*self.errors(contrast(np.tan(angle))), alpha)) - 1

        quarter = np.pi / 2
        best = minimize_scalar(excess, bounds=(-quarter, quarter), options={"xatol": 1e-9})
        if best.fun >= 0:
            return -np.inf, np.inf, "all"
        # A margin of exactly zero at the estimate leaves no root short of the quarter turn.
        angles = [
            brentq(excess, best.x, end, xtol=1e-15) if excess(end) > 0 else end
            for end in (-quarter, quarter)
        ]
        first, second = (contrast(np.tan(angle)) for angle in angles)
        lower, upper = sorted(float(-each[1] / each[0]) for each in (first, second))
        return lower, upper, "interval" if first[0] * second[0] < 0 else "outside"


#: The order of the polynomial behind Armstrong and Kolesár's rule of thumb for M.
QUARTIC = 4
#: Bandwidths tried, evenly spaced in logs: about 2% apart, where the length is flat to 0.02%.
CANDIDATES = 400


def _variables(sides: Sides) -> FloatArray:
    """Return the outcome and the treatment, each less its first value."""
    variables = np.array([sides.joined("outcome"), sides.joined("treatment")])
    return variables - variables[:, :1]


def default_curvature(sides: Sides) -> Pair:
    """Return the largest |second derivative| of a quartic on each whole side, for Y and for T."""
    for side in sides:
        if side.distinct() <= QUARTIC:
            raise EstimationError(
                f"The default curvature comes from a quartic, which needs {QUARTIC + 1} distinct "
                f"running values on each side, and the {side.name} has {side.distinct()}. "
                "Give curvature=."
            )
    sides = without_any_controls(sides, QUARTIC)
    fits, variables = [SideCurve(side, QUARTIC) for side in sides], _variables(sides)
    bounds = [
        max(
            _largest_bend(fit.through(part))
            for fit, part in zip(fits, np.split(variable, [len(sides.left)]), strict=True)
        )
        for variable in variables
    ]
    return bounds[0], 0.0 if sides.sharp else bounds[1]


def _largest_bend(curve: Curve) -> float:
    bend = curve.deriv(2)
    low, high = curve.domain
    turning = np.clip(bend.deriv().roots(), low, high)
    return float(np.abs(bend(np.append(turning, [low, high]))).max())


def worst_bias(distance: FloatArray, weights: FloatArray) -> float:
    """Return the largest bias of one side's weights among means with |f''| ≤ 1.

    It is the integral over s of |Σ w (x − s)₊|. For plain local linear weights that sum keeps
    one sign, and the integral is |Σ w x²|/2; a covariate adjustment can make it change sign.
    """
    widths = np.diff(distance, prepend=0.0)
    beyond = np.cumsum(weights[::-1])[::-1]
    near = np.cumsum((widths * beyond)[::-1])[::-1]  # the sum, at the near end of each step
    far = np.append(near[1:], 0.0)
    total = np.abs(near) + np.abs(far)
    crossing = np.divide(near * far, total, out=np.zeros_like(total), where=near * far < 0)
    return float(dot(widths, total / 2 + crossing))


def _least(sides: Sides, distinct: int, units: int) -> float:
    """Return the least bandwidth that holds so many running values and units on each side."""
    least = usable(sides, 0.0, distinct, distinct + 1), least_bandwidth(sides, distinct, units)
    return max(*least, reach_of_clusters(sides, units))


def _local_linear(sides: Sides, kernel: Kernel, bandwidths: Pair) -> Jump:
    # No bias is estimated, but a `Jump` holds a quadratic fit too, which needs a third value.
    least = usable(sides, 0.0, 3, 4)
    wider = [
        h if (near := side.within(kernel, h)).distinct() >= 3 and near.size >= 4 else max(h, least)
        for side, h in zip(sides, bandwidths, strict=True)
    ]
    return Jump(sides, Polynomial(kernel), Bandwidths(bandwidths, (wider[0], wider[1])))


def _residuals(jump: Jump) -> FloatArray:
    """Return those of Y and T, as the mean effect has them.

    With clusters they are from the linear fit: a quadratic one would shrink them further.
    """
    variables = _variables(jump.window)
    if jump.window.total_clusters is None or jump.joint is not None:
        residuals = jump.noise(variables)[0]
    else:
        adjusted = jump.adjust(variables)
        parts = [fit.main.residuals(adjusted[:, rows]) for rows, fit in jump.blocks]
        residuals = np.concatenate(parts, axis=1)
    if jump.window.sharp:
        residuals[1] = 0
    return residuals


def _bounded(jump: Jump, residuals: FloatArray, curvature: Pair) -> BoundedJumps:
    weights = jump.weights(corrected=False)
    reach = sum(
        worst_bias(side.distance, weights[rows])
        for side, rows in zip(jump.window, jump.halves, strict=True)
    )
    first_stage = 1.0 if jump.window.sharp else jump.of(jump.treatment, corrected=False)
    influence = jump.total(residuals, jump.raw_weights(corrected=False))
    return BoundedJumps(
        np.array([jump.of(jump.outcome, corrected=False), first_stage]),
        jump.units.dependence.covariance(influence),
        reach * np.array(curvature),
    )


def _costs(side: Side, kernel: Kernel, bandwidths: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return Σ w² and |Σ w x²|/2 of the local linear weights, at every bandwidth in one pass."""
    unit = bandwidths[-1]
    side = side.within(kernel, unit)
    ends = side.distance.searchsorted(bandwidths * kernel.support, side="right")
    x, h = side.distance / unit, bandwidths / unit
    # The kernel is 1 − (x/h)^p, so its moments are running sums of the powers of x.
    p, slope = kernel.power, h**-kernel.power * (kernel.power > 0)
    terms = powers(x, max(3 + p, 2 + 2 * p))
    mass = 1.0 if side.weights is None else side.weights
    once = [np.cumsum(term * mass)[ends - 1] for term in terms]
    twice = once
    if side.weights is not None:
        twice = [np.cumsum(t * squares(side.weights, side.counts))[ends - 1] for t in terms]
    s0, s1, s2, s3 = (once[k] - slope * once[k + p] for k in range(4))
    t0, t1, t2 = (
        twice[k] - 2 * slope * twice[k + p] + slope**2 * twice[k + 2 * p] for k in range(3)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        determinant = s0 * s2 - s1**2
        spread = (s2**2 * t0 - 2 * s1 * s2 * t1 + s1**2 * t2) / determinant**2
        return spread, np.abs((s2**2 - s1 * s3) / determinant) * unit**2 / 2


def shortest_bandwidth(sides: Sides, kernel: Kernel, curvature: Pair, alpha: float) -> float:
    """Return the bandwidth at which the interval is shortest.

    Each side's variance is held at that of a pilot window. Were it estimated afresh at each
    bandwidth, the search would end where it had come out too small.
    """
    pilot = kernel.rule_of_thumb * robust_spread(sides.running(), sides.counts) * sides.size**-0.2
    jump = _local_linear(sides, kernel, both(max(pilot, _least(sides, 3, HONEST_PILOT_UNITS))))
    residuals = _residuals(jump)
    jumps = _bounded(jump, residuals, curvature)
    # Least squares on the two jumps, so that the pilot effect stays finite with no first stage.
    strength = jumps.values[1] ** 2 + jumps.covariance[1, 1]
    effect = jumps.values.prod() / strength if strength > 0 else 0.0
    contrast = np.array([1, -effect])
    errors = (contrast @ residuals) ** 2
    noise = [np.average(errors[rows], weights=fit.main.weights) for rows, fit in jump.blocks]
    if sides.total_clusters is not None:
        independent = dot(errors, squares(jump.raw_weights(corrected=False), jump.window.counts))
        if independent > 0:
            noise = [each * max(jumps.errors(contrast)[0] ** 2 / independent, 1) for each in noise]

    least = _least(sides, 2, MIN_HONEST_UNITS)
    bandwidths = np.geomspace(least, max(WIDEST_HONEST_BANDWIDTH * sides.extent, least), CANDIDATES)
    (left, left_bias), (right, right_bias) = (_costs(side, kernel, bandwidths) for side in sides)
    std_err = np.sqrt(np.abs(noise[0] * left + noise[1] * right))
    lengths = margin(std_err, (left_bias + right_bias) * (np.abs(contrast) @ curvature), alpha)
    return float(bandwidths[np.nan_to_num(lengths, nan=np.inf).argmin()])


@dataclass(frozen=True, eq=False)
class HonestFit:
    jumps: BoundedJumps
    window: Sides  # the rows inside the bandwidth
    leverage: float  # the largest share of the variance that one row would carry, at equal noise


def honest_fit(sides: Sides, kernel: Kernel, bandwidths: Pair, curvature: Pair) -> HonestFit:
    """Return the jumps in the outcome and the treatment, with their errors and worst biases."""
    jump = _local_linear(sides, kernel, bandwidths)
    counts = jump.window.counts
    shares = squares(jump.weights(corrected=False), counts)
    return HonestFit(
        _bounded(jump, _residuals(jump), curvature),
        sides.within(kernel, bandwidths),
        float(per_person(shares, counts).max() / shares.sum()),
    )

"""The default bandwidth: a wide window, narrowed where the data depart from the polynomial.

A bias-corrected estimate is exact for a polynomial of the bias fit's order, so only the departure
from one biases it. `order` is that order throughout: 2 at a jump and 3 at a kink.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.special import chdtri

from rdcont.arrays import FloatArray
from rdcont.core.bandwidths import Bandwidths, both, reach_of_clusters, robust_spread, usable
from rdcont.core.compiled import map_tasks
from rdcont.core.jump import Polynomial, SideCurve, without_any_controls
from rdcont.core.kernels import UNIFORM
from rdcont.core.least_squares import independent, powers, unit
from rdcont.core.products import combine, cross, dot, gram
from rdcont.core.rows import Side, Sides
from rdcont.core.units import side_estimates
from rdcont.frequencies import mean, ranked

# The constants were set on nine shapes of a sharp jump, with 500 to 50,000 rows, so that intervals
# cover and are on average as long as those at the MSE-optimal bandwidth.

#: h starts at START · n^START_RATE · sd(x) at a jump, and in proportion to the order otherwise.
START, START_RATE = 1.4, -1 / 14
#: Misfit is first measured within PROBE · n^(−1/8) · sd(x): 1.5 times Dong, Lee and Gou's pilot.
PROBE = 6.75
#: After that, within this many bandwidths. A bend near the cutoff hardly shows in a wide window.
NEAR_PROBE = 2.0
#: So many further powers are tested, at this size.
TESTED_TERMS, MISFIT_TEST_SIZE = 3, 0.01
#: h narrows until their χ², beyond chance and scaled to h, is this small. The first is strict, as
#: a wide probe shows only a part of the misfit. The second allows a bias of 0.15 standard errors.
TOLERATED_MISFIT, TOLERATED_NEAR_MISFIT = 0.004, 0.1
#: Each look keeps at least this share of h.
NARROWEST_SHARE = 0.45
#: A treatment that the polynomial fits to this share of its spread follows a formula. With no noise
#: every bend is significant, though too small to matter, so the near looks pass over it.
FORMULA_SCATTER = 0.01
#: sd(x) is at least the distance that holds this share of the rows, which binds in a thin tail.
NEAR_SHARE = 1 / 3
#: A chosen window holds so many rows and clusters on each side, if it can.
MIN_WINDOW_ROWS, MIN_WINDOW_CLUSTERS = 40, 10


def least_values(order: int) -> int:
    """Return the running values that a chosen window holds on each side."""
    return order + 1 + TESTED_TERMS


def running_spread(sides: Sides) -> float:
    """Return the scale on which bandwidths are set."""
    spread, near = robust_spread(sides.running(), sides.counts), int(NEAR_SHARE * sides.size)
    if sides.within(UNIFORM, both(spread)).size < near:
        return float(ranked(sides.joined("distance"), sides.counts, near))
    return spread


def wide_enough(sides: Sides, bandwidth: float, order: int = 2, values: int | None = None) -> float:
    """Return `bandwidth`, cut to the data's range and widened to hold enough of the data."""
    bandwidth = max(min(bandwidth, sides.extent), reach_of_clusters(sides, MIN_WINDOW_CLUSTERS))
    return usable(sides, bandwidth, values or least_values(order), MIN_WINDOW_ROWS)


def misfit(side: Side, variables: FloatArray, tested: range, tests: int = 1) -> float:
    """Return the χ², beyond chance, of the `tested` variables in the last one's regression.

    Chance is judged as for one of so many `tests`.
    """
    moments = gram(variables) if side.weights is None else cross(variables, variables, side.weights)
    terms = independent(moments[:-1, :-1], 1e3 * moments.diagonal()[:-1]).nonzero()[0].tolist()
    ours = [each for each in terms if each in tested]
    if not ours or side.size < 2 * len(terms):
        return 0.0
    # Made orthonormal, and put last, the tested terms each explain a part of their own.
    used, final = [each for each in terms if each not in ours] + ours, slice(-len(ours), None)
    root, failed = dpotrf(moments[used][:, used], lower=True)
    if failed:
        return 0.0  # the other regressors all but hold the tested ones
    basis = np.zeros((len(used), len(variables)))
    basis[:, used] = dtrtri(root, lower=True)[0]
    parts, last = basis @ moments[-1], variables[-1]
    combined = combine(
        np.vstack([unit(-1, len(variables)) - parts @ basis, basis[final]]), variables
    )
    residuals, scores = combined[0], combined[1:]
    if dot(residuals, residuals) <= 1e-18 * dot(last, last):
        return 0.0  # an exact fit: what is left is rounding
    scores *= residuals if side.weights is None else side.weights * residuals
    # The terms' mean robust variance scales the statistic, as in Rao and Scott (1981). That is
    # steadier than inverting their robust covariance.
    noise = np.mean(side_estimates(side, parts[final], scores).std_err() ** 2)
    statistic = parts[final] @ parts[final] / noise if noise > 0 else 0.0
    return max(float(statistic - chdtri(len(tested), MISFIT_TEST_SIZE / tests)), 0.0)


def curve_misfit(
    side: Side,
    tested: FloatArray,
    values: FloatArray,
    other: FloatArray | None,
    order: int,
    tests: int = 1,
) -> float:
    """Return how far `values` depart from a polynomial in `tested`, which runs from −1 to 1.

    The rest of a quadratic in it and any `other` variable is held fixed.
    """
    size = least_values(order)
    variables = np.empty((size + (1 if other is None else 4), len(side)))
    powers(tested, size - 1, out=variables[:size])
    if other is not None:
        other = np.subtract(other, mean(other, side.counts), out=variables[size])
        variables[size + 1], variables[size + 2] = other * other, other * tested
    variables[-1] = values - values[0]
    return misfit(side, variables, range(order + 1, size), tests)


def scatter_around(side: Side, order: int = 2) -> float:
    """Return the treatment's standard deviation around a polynomial in x."""
    fit = SideCurve(side, order)
    residuals = fit.residuals(side.treatment[None] - side.treatment[0])[0]
    return float(np.average(residuals**2, weights=fit.weights) ** 0.5)


def narrowing(excess: float, power: int = 7, least: float = NARROWEST_SHARE) -> float:
    """Return the share of a bandwidth that removes a misfit of `excess` times the tolerable.

    A cubic term's χ² grows as the seventh power of the width: one for the rows, six for its square.
    """
    return max(max(excess, 1) ** (-1 / power), least)


def adaptive_bandwidth(sides: Sides, order: int = 2, tests: int = 1) -> float:
    """Return h for rows with no controls. It reads both Y and T."""
    spread, power = running_spread(sides), 2 * order + 3

    def misfit_at(bandwidth: float, reach: float, formula: float = 0.0) -> float:
        """Return the misfit within `reach` of the cutoff, scaled down to a bandwidth."""

        def of(side: Side) -> float:
            if side.distance[-1] == 0:
                return 0.0
            x = side.distance * (2 / side.distance[-1]) - 1
            treatment = None if sides.sharp else side.treatment
            found = curve_misfit(side, x, side.outcome, treatment, order, tests)
            own = 0.0 if treatment is None else curve_misfit(side, x, treatment, None, order)
            if own > found and scatter_around(side, order) >= formula:
                found = own
            return found * (bandwidth / side.distance[-1]) ** power

        probe = sides.within(UNIFORM, both(wide_enough(sides, reach, order)))
        return sum(map_tasks(of, probe, len(probe)))

    start = min(START * order / 2 * sides.nobs**START_RATE * spread, sides.extent)
    bandwidth = wide_enough(sides, start, order)
    # A window that starts at its least values may still narrow for a bend, to one spare value.
    least = wide_enough(sides, 0, order, order + 2 if bandwidth > start else None)
    reach = max(PROBE * sides.nobs ** (-1 / 8) * spread, NEAR_PROBE * start)
    if not (far := misfit_at(bandwidth, reach)):
        return bandwidth
    bandwidth *= narrowing(far / TOLERATED_MISFIT, power)
    formula = FORMULA_SCATTER * robust_spread(sides.joined("treatment"), sides.counts)
    share = 0.0
    while share <= NARROWEST_SHARE and bandwidth > least:
        near = misfit_at(bandwidth, NEAR_PROBE * bandwidth, formula)
        share = narrowing(near / TOLERATED_NEAR_MISFIT, power)
        bandwidth *= share
    return max(bandwidth, least)


def adaptive_bandwidths(sides: Sides, polynomial: Polynomial) -> Bandwidths:
    """Return h = b for a mean's fit."""
    order = polynomial.order + 1
    chosen = adaptive_bandwidth(without_any_controls(sides, order + 2), order)
    main = both(max(chosen, wide_enough(sides, 0, order, polynomial.bias_order + 2)))
    return Bandwidths(main, main, selector="adaptive")

"""The default bandwidth: a wide window, narrowed where the data depart from the polynomial.

A bias-corrected estimate is exact for a polynomial of the bias fit's order, so only the departure
from one biases it. `order` is that order throughout: 2 at a jump and 3 at a kink.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import chdtri, fdtri

from rdcont.arrays import FloatArray
from rdcont.core.allowances import Waves, beyond_chance, excess
from rdcont.core.bandwidths import Bandwidths, both, reach_of_clusters, robust_spread, usable
from rdcont.core.compiled import map_tasks
from rdcont.core.jump import Polynomial, SideCurve, without_any_controls
from rdcont.core.kernels import UNIFORM
from rdcont.core.least_squares import orthonormal, powers, unit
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
#: Each look keeps at least the first share of h. One that keeps the second is the last.
NARROWEST_SHARE, SETTLED_SHARE = 0.45, 0.8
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


def _moments(side: Side, variables: FloatArray) -> FloatArray:
    return gram(variables) if side.weights is None else cross(variables, variables, side.weights)


def misfit(
    side: Side,
    variables: FloatArray,
    tested: range,
    tests: int = 1,
    moments: FloatArray | None = None,
    places: FloatArray | None = None,
) -> float:
    """Return the χ², beyond chance, of the `tested` variables in the last one's regression.

    Chance is judged as for one of so many `tests`. `moments` are those of the variables, if they
    are known. Neighbours are found by `places`, if not by their distance from the cutoff.
    """
    moments = _moments(side, variables) if moments is None else moments
    # Made orthonormal, and put last, the tested terms each explain a part of their own.
    order = [*range(tested.start), *range(tested.stop, len(variables) - 1), *tested]
    basis, final = np.zeros((len(order), len(variables))), slice(-len(tested), None)
    basis[:, order], sizes = orthonormal(moments[order][:, order])
    if (terms := sizes[final].sum()) < 0.5 or side.size < 2 * round(sizes.sum()):
        return 0.0
    parts = basis @ moments[-1]
    combined = combine(
        np.concatenate([[unit(-1, len(variables)) - parts @ basis], basis[final]]), variables
    )
    residuals, scores = combined[0], combined[1:]
    weighted = residuals if side.weights is None else side.weights * residuals
    if dot(weighted, residuals) <= 1e-16 * moments[-1, -1]:
        return 0.0  # an exact fit: what is left is rounding
    scores *= weighted
    # The terms' mean robust variance scales the statistic, as in Rao and Scott (1981). That is
    # steadier than inverting their robust covariance.
    noise = (side_estimates(side, parts[final], scores).std_err() ** 2).sum() / terms
    statistic, size = parts[final] @ parts[final] / (noise or np.inf), MISFIT_TEST_SIZE / tests
    if statistic <= (chance := chdtri(len(tested), size)):
        return 0.0
    if places is not None:
        rows = np.argsort(places)
        side, residuals = replace(side, distance=places)[rows], residuals[rows]
    # The noise of towns fills fast waves as well as slow ones, and a bend does not.
    waves = Waves.along(side, 2 + TESTED_TERMS, fastest=True)
    ratio, degrees = excess(waves.powers(side, residuals[None])).ravel()
    if beyond_chance(ratio, degrees):
        statistic, chance = statistic / ratio, len(tested) * fdtri(len(tested), degrees, 1 - size)
    return max(float(statistic - chance), 0.0)


def curve_terms(
    side: Side, tested: FloatArray, values: FloatArray, other: FloatArray | None, order: int
) -> tuple[FloatArray, range]:
    """Return what `misfit` needs to test a polynomial of `values` in a variable on [−1, 1].

    The rest of a quadratic in it and any `other` variable is held fixed, and follows its powers.
    """
    size = least_values(order)
    variables = np.empty((size + (1 if other is None else 4), len(side)))
    powers(tested, size - 1, out=variables[:size])
    if other is not None:
        other = np.subtract(other, mean(other, side.counts), out=variables[size])
        variables[size + 1], variables[size + 2] = other * other, other * tested
    variables[-1] = values - values[0]
    return variables, range(order + 1, size)


def scatter_around(side: Side, order: int = 2) -> float:
    """Return the treatment's standard deviation around a polynomial in x."""
    fit = SideCurve(side, order)
    residuals = fit.residuals(side.treatment[None] - side.treatment[0])[0]
    return float(np.average(residuals**2, weights=fit.weights) ** 0.5)


def narrowing(times: float, power: int = 7, least: float = NARROWEST_SHARE) -> float:
    """Return the share of a bandwidth that removes a misfit of so many `times` the tolerable.

    A cubic term's χ² grows as the seventh power of the width: one for the rows, six for its square.
    """
    return max(max(times, 1) ** (-1 / power), least)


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
            variables, tested = curve_terms(side, x, side.outcome, treatment, order)
            moments, end = _moments(side, variables), tested.stop + 1
            found = misfit(side, variables, tested, tests, moments)
            if treatment is not None:
                own = misfit(side, variables[:end], tested, 1, moments[:end, :end])
                if own > found and scatter_around(side, order) >= formula:
                    found = own
            return found * (bandwidth / side.distance[-1]) ** power

        probe = sides.within(UNIFORM, both(wide_enough(sides, reach, order)))
        return sum(map_tasks(of, probe, len(probe)))

    start = min(START * order / 2 * sides.nobs**START_RATE * spread, sides.extent)
    # The bias that few values leave is bounded from twice as many, and grows fast with the window.
    values = np.clip(min(e.distinct() for e in sides) // 2 + 1, order + 2, least_values(order))
    bandwidth = wide_enough(sides, start, order, values)
    # A window that starts at its least values may still narrow for a bend, to one spare value.
    least = wide_enough(sides, 0, order, order + 2 if bandwidth > start else values)
    reach = max(PROBE * sides.nobs ** (-1 / 8) * spread, NEAR_PROBE * start)
    if not (far := misfit_at(bandwidth, reach)):
        return bandwidth
    bandwidth *= narrowing(far / TOLERATED_MISFIT, power)
    formula = FORMULA_SCATTER * robust_spread(sides.joined("treatment"), sides.counts)
    share = 0.0
    while share < SETTLED_SHARE and bandwidth > least:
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

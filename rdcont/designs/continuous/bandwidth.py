"""Bandwidths for a continuous treatment.

All rules start from the pilot g = 4.5 n^(−1/8) sd(x) of Dong, Lee and Gou (2023) and narrow it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from rdcont.arrays import BoolArray, FloatArray, Pair
from rdcont.core.bandwidths import Bandwidths, both, robust_spread, times, usable
from rdcont.core.compiled import map_tasks
from rdcont.core.effects import Plan
from rdcont.core.jump import SideCurve
from rdcont.core.kernels import UNIFORM
from rdcont.core.least_squares import SingularFitError, independent, powers, unit
from rdcont.core.partialling import Prepared
from rdcont.core.products import combine, cross, dot, gram
from rdcont.core.rows import Side, Sides
from rdcont.core.units import side_estimates
from rdcont.designs.continuous.layout import Layout
from rdcont.designs.continuous.mass_points import FREE, label_rows
from rdcont.designs.continuous.tuning import (
    BEND_REACH,
    CHANCE_MISFIT,
    FORMULA_SCATTER,
    MIN_WINDOW_ROWS,
    MIN_WINDOW_VALUES,
    MISFIT_REACH,
    NARROWEST_SHARE,
    NARROWEST_TREATMENT_SHARE,
    NEAR_SHARE,
    PILOT_RULE,
    TOLERATED_MISFIT,
    TOLERATED_NEAR_MISFIT,
    TREATMENT_WIDENING,
    WIDEST_BANDWIDTH,
)
from rdcont.frequencies import mean, median, ranked

QUINTIC = 6  # the terms in the polynomial that measures misfit
CUBIC_TO_QUINTIC = range(3, QUINTIC)


@dataclass(frozen=True)
class Spreads:
    """The scales on which the bandwidths in x and in T are set."""

    nobs: int
    running: float
    treatment: float

    @classmethod
    def of(cls, sides: Sides) -> "Spreads":
        counts = sides.counts
        running, near = robust_spread(sides.running(), counts), int(NEAR_SHARE * sides.size)
        # A cutoff far out in a skewed running variable has fewer rows near it than sd(x) implies.
        if sides.within(UNIFORM, both(running)).size < near:
            running = float(ranked(sides.joined("distance"), counts, near))
        return cls(sides.nobs, running, robust_spread(sides.joined("treatment"), counts))

    @property
    def pilot(self) -> float:
        return PILOT_RULE * self.nobs ** (-1 / 8) * self.running

    @property
    def least_scatter(self) -> float:
        """A treatment that strays less than this from a parabola in x follows a formula."""
        return FORMULA_SCATTER * self.treatment

    def treatment_bandwidth(self, main: Pair, widening: float = TREATMENT_WIDENING) -> Pair:
        return times(main, widening * self.nobs ** (-1 / 30) * self.treatment / self.running)


def wide_enough(sides: Sides, bandwidth: float) -> float:
    """Return `bandwidth`, cut to the data's range and widened to hold enough of the data."""
    return usable(sides, min(bandwidth, sides.extent), MIN_WINDOW_VALUES, MIN_WINDOW_ROWS)


def _misfit(side: Side, variables: FloatArray, moments: FloatArray, marked: BoolArray) -> float:
    """Return the χ² statistic for x³, x⁴ and x⁵, in the last variable's regression on others.

    The variables start with a quintic. `moments` are their weighted products.
    """
    terms = marked.nonzero()[0].tolist()
    tested = [each for each in terms if each in CUBIC_TO_QUINTIC]
    if not tested or side.size < 2 * len(terms):
        return 0.0
    # Made orthonormal, and put last, the tested terms each explain a part of their own.
    used, final = [each for each in terms if each not in tested] + tested, slice(-len(tested), None)
    root, failed = dpotrf(moments[used][:, used], lower=True)
    if failed:
        raise SingularFitError
    basis = np.zeros((len(used), len(variables)))
    basis[:, used] = dtrtri(root, lower=True)[0]
    parts, last = basis @ moments[-1], variables[-1]
    unexplained = unit(-1, len(variables)) - parts @ basis
    combined = combine(np.vstack([unexplained, basis[final]]), variables)
    residuals, scores = combined[0], combined[1:]
    if dot(residuals, residuals) <= 1e-18 * dot(last, last):
        return 0.0  # an exact fit: what is left is rounding
    scores *= residuals if side.weights is None else side.weights * residuals
    # The terms' mean robust variance scales the statistic, as in Rao and Scott (1981). That is
    # steadier than inverting their robust covariance.
    noise = side_estimates(side, parts[final], scores).covariance().trace() / len(tested)
    return float(parts[final] @ parts[final] / noise) if noise > 0 else 0.0


def _regression(
    side: Side, tested: FloatArray, other: FloatArray
) -> tuple[FloatArray, FloatArray, BoolArray]:
    """Return the arguments of `_misfit` for the outcome, on a quintic in `tested` (from −1 to 1).

    The controls are the rest of a quadratic in it and `other`, and the covariates.
    """
    variables = np.empty((QUINTIC + 4 + len(side.covariates), len(side)))
    powers(tested, QUINTIC - 1, out=variables[:QUINTIC])
    other = np.subtract(other, mean(other, side.counts), out=variables[QUINTIC])
    variables[QUINTIC + 1], variables[QUINTIC + 2] = other * other, other * tested
    variables[QUINTIC + 3 : -1] = side.covariates - side.covariates[:, :1]
    variables[-1] = side.outcome - side.outcome[0]
    moments = gram(variables) if side.weights is None else cross(variables, variables, side.weights)
    return variables, moments, independent(moments[:-1, :-1], 1e3 * moments.diagonal()[:-1])


def _scatter(side: Side) -> float:
    """Return the treatment's standard deviation around a parabola in x."""
    fit = SideCurve(side, 2)
    residuals = fit.residuals(side.treatment[None] - side.treatment[0])[0]
    return float(np.average(residuals**2, weights=fit.weights) ** 0.5)


def _excess_misfit(side: Side, least_scatter: float) -> float:
    """Return how far the outcome and the treatment depart from a parabola in x, beyond chance."""
    distance = side.distance * (2 / side.distance[-1]) - 1
    variables, moments, used = _regression(side, distance, side.treatment)
    outcome, first = _misfit(side, variables, moments, used), slice(QUINTIC + 1)
    treatment = _misfit(side, variables[first], moments[first, first], used[:QUINTIC])
    if treatment > CHANCE_MISFIT and _scatter(side) < least_scatter:
        treatment = 0.0
    return max(outcome, treatment, CHANCE_MISFIT) - CHANCE_MISFIT


def _narrowing(excess: float, least: float) -> float:
    """Return the share of a bandwidth that removes a misfit of `excess` times the tolerable."""
    return max(max(excess, 1) ** (-1 / 7), least)


def _near_narrowing(misfit: float) -> float:
    """Return the share of h to keep, given a misfit that was measured in or close to it."""
    return _narrowing(misfit / TOLERATED_NEAR_MISFIT, NARROWEST_SHARE)


def _misfit_at(sides: Sides, bandwidth: float, reach: float, least_scatter: float = 0.0) -> float:
    """Return the misfit within `reach` of the cutoff, scaled down to a bandwidth.

    Its χ² grows as the seventh power of the width: one for the rows, six for the squared cubic.
    """
    probe = sides.within(UNIFORM, both(wide_enough(sides, reach)))
    if any(side.distance[-1] == 0 for side in probe):
        return 0.0
    misfits = map_tasks(partial(_excess_misfit, least_scatter=least_scatter), probe, len(probe))
    return sum(
        misfit * (bandwidth / side.distance[-1]) ** 7
        for misfit, side in zip(misfits, probe, strict=True)
    )


def adaptive_bandwidth(sides: Sides, spreads: Spreads) -> float:
    """Return a wide bandwidth, narrowed as far as the data depart from a parabola.

    The bias-corrected estimate is exact for a parabola, so only the departure from one biases it.
    """
    pilot = min(spreads.pilot, sides.extent)
    bandwidth = WIDEST_BANDWIDTH * pilot * sides.nobs ** (-1 / 20)
    if far := _misfit_at(sides, bandwidth, MISFIT_REACH * pilot):
        bandwidth *= _narrowing(far / TOLERATED_MISFIT, NARROWEST_SHARE)
        # A bend near the cutoff fades more slowly than a cubic term, so look again from close by.
        near = _misfit_at(sides, bandwidth, BEND_REACH * bandwidth, spreads.least_scatter)
        bandwidth *= _near_narrowing(near)
    return bandwidth


def steps_narrowing(sides: Sides, spreads: Spreads, layout: Layout, misfit: float) -> float:
    """Return the share of h to keep, given the `misfit` of the treatment's steps.

    A floor that moves with x can bend the shares above a level, yet hardly bend the mean.
    """
    scatters = (_scatter(side) for rows in layout.cut(sides) for side in rows.sides)
    return _near_narrowing(misfit) if max(scatters) >= spreads.least_scatter else 1.0


def _bend(side: Side, bandwidth: float) -> float:
    """Return how far the outcome departs from a parabola in T, beyond chance and scaled to h_T."""
    if side.size < MIN_WINDOW_ROWS:
        return 0.0
    reach = BEND_REACH * bandwidth
    side = side[np.abs(side.treatment - median(side.treatment, side.counts)) <= reach]
    low, width = side.treatment.min(initial=np.inf), np.ptp(side.treatment) if len(side) else 0
    if side.size < MIN_WINDOW_ROWS or width <= 1e-9 * reach:
        return 0.0
    scaled = (side.treatment - low) * (2 / width) - 1
    misfit = _misfit(side, *_regression(side, scaled, side.distance))
    return max(misfit - CHANCE_MISFIT, 0) / BEND_REACH**7


def treatment_narrowing(sides: Sides, layout: Layout) -> float:
    """Return the share of h_T to keep, by the rule that narrows h."""
    window, misfit = Prepared.of(layout.window(sides), layout.cutoff_codes).sides, 0.0
    for rows in layout.cut(window):
        for side, bandwidth in zip(rows.sides, layout.bandwidths.level, strict=True):
            points = layout.pooling.on(rows.code, side.sign)
            misfit += _bend(side[label_rows(side, points) == FREE] if points else side, bandwidth)
    return _narrowing(misfit / TOLERATED_MISFIT, NARROWEST_TREATMENT_SHARE)


def mse_bandwidth(sides: Sides, spreads: Spreads, plan_at: Callable[[Bandwidths], Plan]) -> float:
    """Return the bandwidth that balances the WQ-LATE's bias and variance in a pilot fit."""
    pilot = both(wide_enough(sides, spreads.pilot))
    bandwidths = Bandwidths(pilot, pilot, spreads.treatment_bandwidth(pilot))
    effects = plan_at(bandwidths)(sides)
    bias = effects.conventional[:1] - effects.corrected[:1]
    penalty = 4 * (bias.values[0] ** 2 + 3 * bias.std_err()[0] ** 2)
    if not penalty > 0:
        return pilot[0]
    return float(pilot[0] * min(1, (effects.conventional[:1].std_err()[0] ** 2 / penalty) ** 0.2))

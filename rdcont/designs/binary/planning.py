"""The options of a binary treatment's quantile effects, and the plan that follows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rdcont.arrays import FloatArray
from rdcont.core.bandwidths import Bandwidths, quantile_widening, robust_spread
from rdcont.core.detrending import choose_flattening, detrended, narrowest_share
from rdcont.core.rows import Sides
from rdcont.core.trends import UNCHANGED
from rdcont.designs.binary.estimator import QuantilePlan
from rdcont.designs.mean import jump_plan
from rdcont.notes import Note
from rdcont.options.common import Method, Options
from rdcont.options.values import flag, levels, number, option


@dataclass(frozen=True, eq=False, kw_only=True)
class GridOptions(Options):
    quantiles: FloatArray = option(
        None, "sequence of float", "Of the outcome; by default 0.10, 0.15, …, 0.90.", levels
    )

    @property
    def size(self) -> int:
        return len(self.quantiles)

    def at(self, bandwidths: Bandwidths) -> GridOptions:
        # The LATE does not depend on the grid, or on the trend.
        return replace(super().at(bandwidths), quantiles=self.quantiles[:1], detrend=False)


def _flag_or_number(name: str, value: object) -> bool | float:
    return flag(name, value) if isinstance(value, bool | np.bool_) else number(name, value)


@dataclass(frozen=True, eq=False, kw_only=True)
class QuantileOptions(GridOptions):
    smooth: bool | float = option(
        False,
        "bool or float",
        "Smooth the distribution functions in the outcome, by a rule or with this bandwidth.",
        _flag_or_number,
    )
    constrained: bool = option(False, "bool", "Give both sides of the kink one intercept.", flag)
    detrend: bool = option(
        None,
        "bool",
        "Where the outcome tracks the running variable, take that trend out of its quantiles. As "
        "far as that is not enough, their automatic bandwidth is narrowed. The LATE never changes. "
        'True by default, but for "plugin".',
        flag,
    )


#: Smoothing a normal distribution function from m rows is best at this times sd · m^(−1/3).
NORMAL_SMOOTHING = 4 ** (1 / 3)


def unsmoothed_plan(
    sides: Sides, options: QuantileOptions, per_quantile: bool, may_narrow: bool = False
) -> tuple[QuantilePlan, list[Note]]:
    """Take the mean effect's bandwidths, any trend, and each quantile's bandwidths if asked."""
    mean, notes = jump_plan(sides, options, constrained=options.constrained)
    levels, polynomial, bandwidths = options.quantiles, mean.polynomial, mean.bandwidths
    flattening, by_quantile = UNCHANGED, None
    if options.detrend:
        narrowest = narrowest_share(sides, polynomial.order, bandwidths) if may_narrow else 1.0
        flattening = choose_flattening(sides, polynomial, mean.window, options.corrected, narrowest)
    if per_quantile:
        factors = flattening.narrowing * quantile_widening(levels, polynomial.order)
        by_quantile = [(each, each) for each in map(bandwidths.scaled, factors)]
        bandwidths = replace(bandwidths, selector="per-quantile")
    smoothing = np.zeros((len(levels), 2))
    plan = QuantilePlan(
        polynomial, bandwidths, levels, options.corrected, smoothing, by_quantile, flattening
    )
    return plan, notes


def outcome_bandwidths(
    sides: Sides, plan: QuantilePlan, smooth: float, by_arm: Sequence[Bandwidths], capped: bool
) -> FloatArray:
    """Return h_Y by quantile and arm: the number `smooth`, or the rule's for each arm's h.

    The rule is that of Frandsen, Frölich and Melly. It mixes the units of x and Y, so it is applied
    to both in standard deviations. It grows with h however many rows there are, so `capped` holds
    it to what suits a normal outcome.
    """
    if not isinstance(smooth, bool):
        return np.full((len(plan.levels), 2), smooth)
    running_spread, widths = robust_spread(sides.running(), sides.counts), {}
    for main in {each.main for each in by_arm}:
        median = min(main) / running_spread * quantile_widening(np.array(0.5))
        by_level = min(main) / running_spread * quantile_widening(plan.levels)
        if median < 1:
            relative = np.maximum(median**5 / by_level**3, by_level / 10)
        else:
            relative = median**4 / by_level**3
        window = sides.within(plan.kernel, main)
        if capped:
            relative = np.minimum(relative, NORMAL_SMOOTHING * max(window.size, 1) ** (-1 / 3))
        outcome = detrended(window, plan.flattening.trends)
        widths[main] = relative * robust_spread(outcome, window.counts)
    return np.column_stack([widths[each.main] for each in by_arm])


def quantile_plan(sides: Sides, options: QuantileOptions) -> tuple[QuantilePlan, list[Note]]:
    rule = options.bandwidth
    plan, notes = unsmoothed_plan(sides, options, rule == "per-quantile", isinstance(rule, str))
    if options.smooth:
        widths = outcome_bandwidths(sides, plan, options.smooth, [plan.narrowed] * 2, capped=True)
        plan = replace(plan, smoothing=widths)
    return plan, notes


SANDWICH = Method(quantile_plan, {"kernel": "triangular", "bias_correction": True, "detrend": True})

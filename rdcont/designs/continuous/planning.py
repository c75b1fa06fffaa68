"""Bandwidths for a continuous treatment.

h is every design's adaptive one. The other rules start from the pilot g = 4.5 n^(−1/8) sd(x) of
Dong, Lee and Gou (2023), and narrow it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rdcont.arrays import Pair
from rdcont.core.adaptive import (
    FORMULA_SCATTER,
    MIN_WINDOW_ROWS,
    NEAR_PROBE,
    TOLERATED_MISFIT,
    TOLERATED_NEAR_MISFIT,
    adaptive_bandwidth,
    curve_terms,
    misfit,
    narrowing,
    running_spread,
    scatter_around,
    wide_enough,
)
from rdcont.core.bandwidths import Bandwidths, both, robust_spread, times
from rdcont.core.cutoffs import levelled
from rdcont.core.effects import Plan
from rdcont.core.jump import without_any_controls
from rdcont.core.partialling import Prepared
from rdcont.core.rows import Side, Sides
from rdcont.designs.continuous.blocks import UNPOOLED
from rdcont.designs.continuous.estimator import ContinuousPlan
from rdcont.designs.continuous.layout import Layout
from rdcont.designs.continuous.mass_points import FREE, label_rows
from rdcont.designs.continuous.options import ContinuousOptions
from rdcont.designs.continuous.plugin import Scales, rank_bandwidths
from rdcont.designs.continuous.tuning import (
    NARROWEST_TREATMENT_SHARE,
    PILOT_RULE,
    TREATMENT_WIDENING,
)
from rdcont.frequencies import median
from rdcont.notes import Note
from rdcont.options.common import Method


@dataclass(frozen=True)
class Spreads:
    """The scales on which the bandwidths in x and in T are set."""

    nobs: int
    running: float
    treatment: float

    @classmethod
    def of(cls, sides: Sides) -> Spreads:
        return cls(
            sides.nobs,
            running_spread(sides),
            robust_spread(sides.joined("treatment"), sides.counts),
        )

    @property
    def pilot(self) -> float:
        return PILOT_RULE * self.nobs ** (-1 / 8) * self.running

    def treatment_bandwidth(self, main: Pair, widening: float = TREATMENT_WIDENING) -> Pair:
        return times(main, widening * self.nobs ** (-1 / 30) * self.treatment / self.running)


def steps_narrowing(sides: Sides, spreads: Spreads, layout: Layout, found: float) -> float:
    """Return the share of h to keep, given the misfit `found` in the treatment's steps.

    A floor that moves with x can bend the shares above a level, yet hardly bend the mean.
    """
    scatters = (scatter_around(side) for rows in layout.cut(sides) for side in rows.sides)
    return (
        narrowing(found / TOLERATED_NEAR_MISFIT)
        if max(scatters) >= FORMULA_SCATTER * spreads.treatment
        else 1.0
    )


def _bend(side: Side, bandwidth: float) -> float:
    """Return how far the outcome departs from a parabola in T, beyond chance and scaled to h_T."""
    if side.size < MIN_WINDOW_ROWS:
        return 0.0
    reach = NEAR_PROBE * bandwidth
    side = side[np.abs(side.treatment - median(side.treatment, side.counts)) <= reach]
    low, width = side.treatment.min(initial=np.inf), np.ptp(side.treatment) if len(side) else 0
    if side.size < MIN_WINDOW_ROWS or width <= 1e-9 * reach:
        return 0.0
    scaled = (side.treatment - low) * (2 / width) - 1
    return misfit(side, *curve_terms(side, scaled, side.outcome, side.distance, 2)) / NEAR_PROBE**7


def treatment_narrowing(sides: Sides, layout: Layout) -> float:
    """Return the share of h_T to keep, by the rule that narrows h."""
    window, found = Prepared.of(layout.window(sides), layout.cutoff_codes).sides, 0.0
    if window.controlled:
        window = window.with_values("outcome", without_any_controls(window, 2).joined("outcome"))
    for rows in layout.cut(window):
        for side, bandwidth in zip(rows.sides, layout.bandwidths.level, strict=True):
            points = layout.pooling.automatic and layout.pooling.on(rows.code, side.sign)
            found += _bend(side[label_rows(side, points) == FREE] if points else side, bandwidth)
    return narrowing(found / TOLERATED_MISFIT, least=NARROWEST_TREATMENT_SHARE)


def mse_bandwidth(sides: Sides, spreads: Spreads, plan_at: Callable[[Bandwidths], Plan]) -> float:
    """Return the bandwidth that balances the WQ-LATE's bias and variance in a pilot fit."""
    pilot = both(wide_enough(sides, spreads.pilot))
    bandwidths = Bandwidths(pilot, pilot, spreads.treatment_bandwidth(pilot))
    effects = plan_at(bandwidths)(sides)
    conventional = effects.conventional.estimates[:1]
    bias = conventional - effects.corrected.estimates[:1]
    penalty = 4 * (bias.values[0] ** 2 + 3 * bias.std_err()[0] ** 2)
    if not penalty > 0:
        return pilot[0]
    return float(pilot[0] * min(1, (conventional.std_err()[0] ** 2 / penalty) ** 0.2))


def pilot_plan(options: ContinuousOptions, spreads: Spreads) -> ContinuousPlan:
    """Return the plan at the paper's pilot bandwidths."""
    level = PILOT_RULE * spreads.nobs ** (-1 / 8) * spreads.treatment
    pilot = Bandwidths(both(spreads.pilot), both(spreads.pilot), both(level))
    return ContinuousPlan(
        options.kernel,
        pilot,
        options.quantiles,
        options.average,
        options.trim,
        choice=options.which,
    )


def continuous_plan(sides: Sides, options: ContinuousOptions) -> tuple[ContinuousPlan, list[Note]]:
    """Choose the bandwidths that the options leave open."""
    level = levelled(sides)
    spreads = Spreads.of(level)
    pilot, chosen = pilot_plan(options, spreads), 0.0
    adapts = options.bandwidth in ("auto", "per-quantile")
    if options.bandwidth in ("mse", "cer"):
        chosen = mse_bandwidth(
            sides, spreads, lambda at: pilot.laid_out(sides, at, options.declared)
        )
    elif adapts:
        chosen = adaptive_bandwidth(without_any_controls(sides, 4) if sides.controlled else level)
    plan, notes = complete_plan(sides, options, spreads, pilot, chosen, "adaptive")
    if adapts and plan.misfit:
        chosen *= steps_narrowing(sides, spreads, plan.layout, plan.misfit)
        plan, notes = complete_plan(sides, options, spreads, pilot, chosen, "adaptive")
    if options.treatment_bandwidth is None and options.fixed is None and not plan.pooling.is_coarse:
        share = treatment_narrowing(sides, plan.layout)
        narrower = replace(plan.bandwidths, treatment=times(plan.bandwidths.level, share))
        plan = replace(plan, bandwidths=narrower)
    return plan, notes


def complete_plan(
    sides: Sides,
    options: ContinuousOptions,
    spreads: Spreads,
    pilot: ContinuousPlan,
    chosen: float,
    default_rule: str,
    widening: float = TREATMENT_WIDENING,
) -> tuple[ContinuousPlan, list[Note]]:
    """Set every bandwidth, given the h that a rule has `chosen` if the options name a rule."""
    rule, notes = options.bandwidth, []
    if isinstance(rule, str):
        chosen *= sides.nobs ** (-1 / 20) if rule == "cer" else 1
        main, selector = both(wide_enough(sides, chosen)), default_rule if rule == "auto" else rule
        if main[0] > chosen:
            notes.append(Note("The bandwidth was widened to hold enough rows and running values."))
    else:
        main, selector = rule, "manual"

    def complete(main: Pair, level: Pair) -> Bandwidths:
        bias = options.bias_for(main) or main
        return Bandwidths(main, bias, options.treatment_bandwidth or level, selector)

    bandwidths = options.fixed or complete(main, spreads.treatment_bandwidth(main, widening))
    plan = pilot.laid_out(sides, bandwidths, options.declared)
    unpooled = np.flatnonzero(plan.pooling.places(plan.ranks) == UNPOOLED)
    if plan.pooling.automatic and plan.pooling.points and len(unpooled) and options.fixed is None:
        # Mass points that lie close together make the treatment's spread too small for the rest.
        wider = replace(spreads, treatment=max(spreads.treatment, plan.layout.free_spread(sides)))
        plan = replace(plan, bandwidths=complete(main, wider.treatment_bandwidth(main, widening)))
    if rule == "per-quantile":
        level, pairs = levelled(sides), {}
        if len(unpooled):
            ranks, scales = plan.ranks[unpooled], Scales.of(level)
            pairs = rank_bandwidths(level, options.kernel, pilot.bandwidths, ranks, scales)
        by_rank = {
            int(unpooled[at]): complete(both(wide_enough(sides, h)), both(h_t))
            for at, (h, h_t) in pairs.items()
        }
        plan = replace(plan, rank_bandwidths=by_rank)
    return plan, notes


SANDWICH = Method(
    continuous_plan,
    {"kernel": "triangular", "bias_correction": True, "pool": "auto"},
)

"""From the options of a continuous fit to its bandwidths, cutoffs and blocks."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rdcont.arrays import Pair
from rdcont.core.bandwidths import Bandwidths, both, times
from rdcont.core.partialling import Prepared
from rdcont.core.rows import Sides
from rdcont.designs.continuous.bandwidth import (
    Spreads,
    adaptive_bandwidth,
    mse_bandwidth,
    steps_narrowing,
    treatment_narrowing,
    wide_enough,
)
from rdcont.designs.continuous.blocks import UNPOOLED
from rdcont.designs.continuous.cutoffs import levelled
from rdcont.designs.continuous.estimator import ContinuousPlan
from rdcont.designs.continuous.options import ContinuousOptions
from rdcont.designs.continuous.plugin import Scales, rank_bandwidths
from rdcont.designs.continuous.tuning import PILOT_RULE, TREATMENT_WIDENING
from rdcont.notes import Note
from rdcont.options.common import Method


def pilot_plan(options: ContinuousOptions, spreads: Spreads) -> ContinuousPlan:
    """Return the plan at the paper's pilot bandwidths."""
    level = PILOT_RULE * spreads.nobs ** (-1 / 8) * spreads.treatment
    pilot = Bandwidths(both(spreads.pilot), both(spreads.pilot), both(level))
    runs = () if options.over_runs else None
    return ContinuousPlan(
        options.kernel, pilot, options.quantiles, options.average, options.trim, runs=runs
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
        net = levelled(Prepared.of(sides).sides) if sides.controlled else level
        chosen = adaptive_bandwidth(net, spreads)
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
            text = "The bandwidth was widened to hold enough rows and running values."
            notes.append(Note(text))
    else:
        main, selector = rule, "manual"

    def complete(main: Pair, level: Pair) -> Bandwidths:
        bias = options.bias_for(main) or main
        return Bandwidths(main, bias, options.treatment_bandwidth or level, selector)

    bandwidths = options.fixed or complete(main, spreads.treatment_bandwidth(main, widening))
    plan = pilot.laid_out(sides, bandwidths, options.declared)
    unpooled = np.flatnonzero(plan.pooling.places(plan.ranks) == UNPOOLED)
    if plan.pooling.points and len(unpooled) and options.fixed is None:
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

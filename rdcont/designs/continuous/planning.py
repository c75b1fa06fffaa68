"""The options of a continuous fit, and the bandwidths that they leave open.

h is every design's adaptive one. The other rules start from the pilot g = 4.5 n^(−1/8) sd(x) of
Dong, Lee and Gou (2023), and narrow it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from rdcont.arrays import FloatArray, Pair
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
from rdcont.core.controls import levelled
from rdcont.core.effects import Plan
from rdcont.core.jump import without_any_controls
from rdcont.core.mse import RULES
from rdcont.core.partialling import Prepared
from rdcont.core.rows import Side, Sides
from rdcont.designs.continuous.blocks import UNPOOLED
from rdcont.designs.continuous.estimator import ContinuousPlan
from rdcont.designs.continuous.layout import Layout
from rdcont.designs.continuous.mass_points import FREE, label_rows
from rdcont.designs.continuous.plan import grid_widths
from rdcont.designs.continuous.plugin import Scales, rank_bandwidths
from rdcont.designs.continuous.ratios import Average, TrimRule
from rdcont.designs.continuous.tuning import (
    EDGE_MARGIN,
    NARROWEST_TREATMENT_SHARE,
    PILOT_RULE,
    TREATMENT_WIDENING,
)
from rdcont.errors import OptionError, choice
from rdcont.frequencies import median
from rdcont.notes import Note
from rdcont.options.common import Method, Options, rule_or_pair
from rdcont.options.values import Option, combined, levels, number, option, optional, pair
from rdcont.terms import level_text


def _declared_blocks(name: str, pool: Any) -> tuple[Pair, ...] | None:
    """Read `pool`. None is left of it only by a method that pools nothing."""
    if pool is None or isinstance(pool, str):
        return () if pool is not None and choice(name, pool, ("auto", "none")) == "auto" else None
    wrong = OptionError(
        f"{name}={pool!r} must be 'auto', 'none' or intervals of ranks such as [(0, 0.5)], each "
        "rising, and between 0 and 1."
    )
    try:
        ends = np.asarray(pool)
    except ValueError:
        raise wrong from None
    # A flat list is read in pairs, which is what the command line gives.
    paired = ends.shape[1:] == (2,) or (ends.ndim == 1 and len(ends) % 2 == 0)
    if ends.dtype.kind not in "iuf" or not paired:
        raise wrong
    spans = [(first, last) for first, last in ends.astype(float).reshape(-1, 2).tolist()]
    if not all(0 <= first < last <= 1 for first, last in spans):
        raise wrong
    if any(last - first < EDGE_MARGIN - 1e-12 for first, last in spans):
        raise OptionError(
            f"{name}={pool!r} has a block under {EDGE_MARGIN} wide, too few ranks to pool."
        )
    return tuple(sorted(spans))


def _threshold(name: str, trim: object) -> Any:
    if trim is None or isinstance(trim, str):
        return choice(
            name, "joint" if trim is None else trim, ("joint", "pointwise", "max", "none")
        )
    return number(name, trim, zero=True)


@dataclass(frozen=True, eq=False, kw_only=True)
class ContinuousOptions(Options):
    bandwidth: str | Pair = option(
        "auto",
        '{"auto", "mse", "cer", "per-quantile"}, float or (left, right)',
        'h, in the running variable\'s units. "auto" adapts to the data\'s curvature; "mse" '
        'aims at the least mean squared error and "cer" at the least error in coverage; '
        '"per-quantile" gives each Q-LATE its own bandwidths.',
        rule_or_pair,
    )
    quantiles: FloatArray = option(
        None, "sequence of float", "The grid of ranks; by default 0.10, 0.15, …, 0.90.", levels
    )
    treatment_bandwidth: Pair | None = option(
        None,
        "float or (left, right)",
        "h_T, in the treatment's units. By default it is in proportion to h, and narrowed where "
        "the outcome bends sharply in the treatment.",
        optional(pair),
    )
    trim: TrimRule = combined(
        TrimRule,
        trim=Option(
            None,
            '{"joint", "pointwise", "max", "none"} or float',
            "Which ranks move too little to keep. They are those whose jump is within 2.26 of its "
            'own standard errors (with "plugin", 1.96 of those at 3h/4), within as many of the '
            'largest on the grid, zero, or under this number. "joint", the default, is "pointwise" '
            "inside the runs, on a statistic that leaves the intervals valid.",
            _threshold,
        ),
        min_jump=Option(
            0.0, "float", "Added to the trimming threshold.", partial(number, zero=True)
        ),
    )
    average: Average = option(
        "jump",
        '{"jump", "equal"} or callable',
        "The weights of the grid's average: each rank's jump, or equal. A function of the rank "
        "gives your own.",
        name="aggregate",
    )
    #: The blocks that the user declares, besides those that are found. None if nothing is pooled.
    declared: tuple[Pair, ...] | None = option(
        None,
        '{"auto", "none"} or list of (first, last)',
        '"auto" finds the treatment\'s mass points, and gives the ranks that each covers one '
        'Q-LATE. Intervals of ranks, such as ``[(0, 0.5)]``, are pooled as well as those. "none" '
        'pools nothing, and is the default of ``method="plugin"``.',
        _declared_blocks,
        name="pool",
    )
    which: str = option(
        "auto",
        '{"auto", "all", "moved", "grid"}',
        'Which average is the WQ-LATE. "all" covers all ranks, and "moved" the runs of ranks '
        'that the rule moves. "auto" is "all" if its first stage is strong. "grid" averages the '
        'kept Q-LATEs, and follows from `aggregate` or ``method="plugin"``.',
        lambda name, value: choice(name, value, ("auto", "all", "moved", "grid")),
        name="average",
    )

    @classmethod
    def of(cls, **given: Any) -> ContinuousOptions:
        options = super().of(**given)
        average = _average_rule(options.average, options.quantiles)
        which, on_grid = options.which, average.name != "jump"
        if on_grid and which in ("all", "moved"):
            raise OptionError(
                f"aggregate weights the grid's Q-LATEs, so leave out average={which!r}."
            )
        if which == "auto" and (on_grid or not options.method.is_default):
            which = "grid"
        if options.bandwidth in set(RULES) - {"mse", "cer"}:
            raise OptionError(
                f"bandwidth={options.bandwidth!r} weighs the two limits of a mean, so it is for a "
                "mean or a binary treatment. For a continuous one, use 'mse' or 'cer', or give "
                "the two sides' bandwidths as (left, right)."
            )
        return replace(options, average=average, which=which)

    @property
    def size(self) -> int:
        return len(self.quantiles)


def _average_rule(aggregate: Any, ranks: FloatArray) -> Average:
    """Evaluate the user's weights now, so that the results need not keep the function."""
    if not callable(aggregate):
        return Average(choice("aggregate", aggregate, ("jump", "equal")), grid_widths(ranks))
    weights = np.empty(len(ranks))
    for index, rank in enumerate(ranks):
        weight = np.asarray(aggregate(rank))
        if weight.size != 1 or weight.dtype.kind not in "biuf" or not 0 <= weight.item() < np.inf:
            raise OptionError(
                f"aggregate({level_text(rank)}) gave {weight}. Each weight must be a finite number "
                "that is not negative."
            )
        weights[index] = weight.item()
    if not weights.any():
        raise OptionError("aggregate gives every rank a weight of zero.")
    return Average("custom", weights * grid_widths(ranks))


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

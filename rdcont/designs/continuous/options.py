"""The options of a continuous fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from rdcont.arrays import FloatArray, Pair
from rdcont.core.mse import RULES
from rdcont.designs.continuous.plan import grid_widths
from rdcont.designs.continuous.ratios import Average, TrimRule
from rdcont.designs.continuous.tuning import EDGE_MARGIN
from rdcont.errors import OptionError, choice
from rdcont.options.common import Options, rule_or_pair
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

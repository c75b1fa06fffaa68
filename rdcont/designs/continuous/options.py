"""The options of a continuous fit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from rdcont.arrays import FloatArray, Pair
from rdcont.core.mse import RULES
from rdcont.designs.continuous.plan import grid_widths
from rdcont.designs.continuous.ratios import Average, TrimRule
from rdcont.designs.continuous.tuning import EDGE_MARGIN
from rdcont.errors import OptionError, choice
from rdcont.options.common import Options
from rdcont.options.values import levels, number, pair
from rdcont.terms import level_text

TrimOption = Literal["joint", "pointwise", "max", "none"] | float
AggregateOption = Literal["jump", "equal"] | Callable[[float], float]
PoolOption = Literal["auto", "none"] | Sequence[Sequence[float]]


@dataclass(frozen=True, eq=False, kw_only=True)
class ContinuousOptions(Options):
    quantiles: FloatArray
    treatment_bandwidth: Pair | None
    trim: TrimRule
    average: Average
    #: The blocks that the user declares, besides those that are found. None if nothing is pooled.
    declared: tuple[Pair, ...] | None
    #: Whether the WQ-LATE averages whole runs of ranks. Any choice of ranks makes it the grid's.
    over_runs: bool

    @classmethod
    def of(cls, **given: Any) -> ContinuousOptions:
        quantiles, trim, level = map(given.pop, ("quantiles", "trim", "treatment_bandwidth"))
        ranks, declared = levels("quantiles", quantiles), _declared_blocks(given.pop("pool"))
        rule = _trim_rule("joint" if trim is None else trim, given.pop("min_jump"))
        average = _average_rule(given.pop("aggregate"), ranks)
        by_default = quantiles is None and trim is None and not rule.min_jump
        options = super().of(
            quantiles=ranks,
            treatment_bandwidth=None if level is None else pair("treatment_bandwidth", level),
            trim=rule,
            average=average,
            declared=declared,
            over_runs=by_default and average.name == "jump" and declared is not None,
            **given,
        )
        if options.bandwidth in set(RULES) - {"mse", "cer"}:
            raise OptionError(
                f"bandwidth={options.bandwidth!r} weighs the two limits of a mean, so it is for a "
                "mean or a binary treatment. For a continuous one, use 'mse' or 'cer', or give "
                "the two sides' bandwidths as (left, right)."
            )
        return options

    @property
    def size(self) -> int:
        return len(self.quantiles)


def _declared_blocks(pool: PoolOption | None) -> tuple[Pair, ...] | None:
    """Read `pool`. None is left of it only by a method that pools nothing."""
    if pool is None or isinstance(pool, str):
        return () if pool is not None and choice("pool", pool, ("auto", "none")) == "auto" else None
    wrong = OptionError(
        f"pool={pool!r} must be 'auto', 'none' or intervals of ranks such as [(0, 0.5)], each "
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
            f"pool={pool!r} has a block under {EDGE_MARGIN} wide, too few ranks to pool."
        )
    return tuple(sorted(spans))


def _trim_rule(trim: TrimOption, min_jump: float) -> TrimRule:
    least = number("min_jump", min_jump, zero=True)
    if isinstance(trim, str):
        return TrimRule(choice("trim", trim, ("joint", "pointwise", "max", "none")), least)
    return TrimRule(number("trim", trim, zero=True), least)


def _average_rule(aggregate: AggregateOption, ranks: FloatArray) -> Average:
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

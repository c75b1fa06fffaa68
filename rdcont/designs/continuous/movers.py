"""The units behind a WQ-LATE.

Over runs of ranks, it divides by the jump in T*: the sum of T clipped to each run, with the sign of
the run's jump. So T* stands for the treatment in describing them.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rdcont.arrays import FloatArray, Pair
from rdcont.checks import description
from rdcont.checks.base import Specification
from rdcont.core.products import dot
from rdcont.core.quantiles import weighted_quantile
from rdcont.designs.continuous.blocks import Block, Edge
from rdcont.designs.continuous.layout import MeanJumps
from rdcont.designs.continuous.mass_points import carried
from rdcont.designs.continuous.plan import RankPlan
from rdcont.errors import EstimationError
from rdcont.terms import span_text


def _limits(run: Block, code: int, treatment: FloatArray, weights: FloatArray) -> Pair:
    """Return the treatments between which a run lies, at one cutoff."""

    def value(edge: Edge) -> float:
        if edge.values is not None:
            return edge.values[code]
        if 0 < edge.rank < 1:  # units may cross it, so it lies between the two sides' quantiles
            return weighted_quantile(treatment, weights, edge.rank)
        return np.inf if edge.rank else -np.inf

    return value(run.lower), value(run.upper)


def movers(spec: Specification, plan: RankPlan) -> description.Movers:
    if not plan.runs.moved:  # the published method looks for none
        plan = RankPlan.laid_out(plan, spec.sides, plan.bandwidths, ())
    averaged = plan.averaged() or plan.runs.moved
    if not averaged or any(run.mixed for run in averaged):
        raise EstimationError(
            "No ranks clearly move one way, so there are no compliers to describe."
        )
    means = MeanJumps(spec.sides, replace(plan.layout, bandwidths=description.reach(spec)))
    window = means.window
    places = np.split(np.arange(len(window)), [len(window.left)])
    clipped = np.full((len(averaged), len(window)), np.nan)
    jumps, inside = np.zeros(len(averaged)), np.zeros((len(plan.runs.moved), len(window)), bool)
    for rows, fits, jump in zip(means.cutoffs, means.fits, means.jumps, strict=True):
        own = np.concatenate(rows.take(places))
        treatment = np.concatenate(carried(list(rows.sides), fits, plan.pooling.at(rows.code)))
        weights = np.concatenate([fit.main.weights / fit.main.weights.sum() for fit in fits])
        for at, run in enumerate(averaged):
            clipped[at, own] = rows.sign * treatment.clip(
                *_limits(run, rows.code, treatment, weights)
            )
            jumps[at] += rows.share * dot(jump.weights(corrected=False), clipped[at, own])
        for at, run in enumerate(plan.runs.moved):
            low, high = _limits(run, rows.code, treatment, weights)
            inside[at, own] = (low < treatment) & (treatment <= high)
    used = np.isfinite(clipped[0])  # a cutoff with few rows takes no part
    runs = {span_text(run.span): e[used] for run, e in zip(plan.runs.moved, inside, strict=True)}
    ranks = "all ranks" if averaged is plan.runs.whole else "the moved ranks"
    note = (
        "That is the share of units that move only if each keeps its rank. A covariate's mean "
        f"counts each unit by how far it moves, as the WQ-LATE over {ranks} does."
    )
    treatment = np.sign(jumps) @ clipped[:, used]
    return description.of_ranks(spec, window.select(used), treatment, runs, note)

"""What qualifies a continuous fit: its first stage, and the ranks that have no estimate."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from rdcont.arrays import BoolArray
from rdcont.designs.continuous.details import levels_of
from rdcont.designs.continuous.estimator import ContinuousPlan
from rdcont.designs.continuous.pooling.blocks import UNPOOLED, Block
from rdcont.errors import RDWarning, WeakFirstStageWarning
from rdcont.notes import Message, Note, Panel, dropped
from rdcont.results.fit import Fit
from rdcont.results.record import Record
from rdcont.results.summaries import jumps_frame
from rdcont.terms import RANKS, span_text


def plan_of(record: Record) -> ContinuousPlan:
    assert isinstance(record.plan, ContinuousPlan)
    return record.plan


def spans_text(blocks: Iterable[Block]) -> str:
    return " and ".join(span_text(block.span) for block in blocks)


def usual_estimate(fit: Fit) -> str:
    """Name what an average over all ranks amounts to."""
    within = "" if fit.sample.cutoff_codes is None else ", with the jumps taken within cutoffs"
    return f"the usual fuzzy estimate at this bandwidth{within}"


def first_stage_panel(record: Record) -> Panel:
    plan, treatment = plan_of(record), record.names.treatment
    if plan.pooling.is_coarse:
        frame = levels_of(record).frame()
        frame.index = pd.Index([f"{value:.6g}" for value in frame.index], name="value")
        return Panel(f"First stage: share of units with {treatment} above each value", frame)
    ranks = [term.position for term in record.terms[1:]]
    heads = np.array([ranks.index(rank) for rank in ranks], dtype=np.intp)
    once, kept, first = np.unique(heads), record.columns["kept"], record.first_stage
    weight = np.bincount(heads, np.where(kept, record.columns["weight"], 0))
    weight[np.bincount(heads, kept) == 0] = np.nan
    index = pd.Index([ranks[at] for at in once], name="rank")
    frame = jumps_frame(record.limits[once], first[once].without_zero_errors(), index)
    if plan.runs is None:
        frame["weight"] = weight[once]
    means = ", or their means over a block," if len(frame) < len(ranks) else ""
    return Panel(f"First stage: quantiles of {treatment}{means} at the cutoff", frame)


def diagnose_continuous(fit: Fit) -> list[Message]:
    record, effects, plan = fit.record, fit.effects, plan_of(fit.record)
    ranks, kept, treatment = plan.ranks, record.columns["kept"], fit.sample.names.treatment or ""
    trimmed = ~kept
    trimmed[list(effects.reasons)] = False
    notes: list[Message] = []
    if trimmed.any() and (plan.runs or not trimmed.all()):
        notes += _diagnose_trimming(record, treatment, trimmed)
    notes += dropped(ranks, effects.reasons, RANKS)
    notes += _diagnose_absence(record, treatment, all_trimmed=bool(trimmed.all()))
    if plan.rank_bandwidths is not None:
        unpooled = plan.pooling.places(ranks) == UNPOOLED
        common = kept & unpooled & ~np.isin(np.arange(len(ranks)), list(plan.rank_bandwidths))
        text = "Each Q-LATE has its own bandwidths, which are in `effects`"
        if common.any():
            text += f"; at {RANKS.listed(ranks, common)} the rule gave none usable"
        others = "The WQ-LATE" if unpooled.all() else "The WQ-LATE, blocks"
        notes.append(Note(f"{text}. {others} and the first stage use the common pair."))
    return notes


def _diagnose_trimming(record: Record, treatment: str, trimmed: BoolArray) -> list[Note]:
    """Say why these ranks have no Q-LATE."""
    plan = plan_of(record)
    significant = trimmed & (np.abs(record.first_stage.z) > plan.trim.z)
    outside = significant & ~plan.in_runs()
    why = plan.trim.reason
    if plan.trim.rule == "joint" and not plan.trim.min_jump and (significant & ~outside).any():
        why = "not significant once the number of ranks is allowed for"
    reasons = [(trimmed & ~outside, why), (outside, "not part of a run of ranks that clearly move")]
    return [
        Note(f"Trimmed {RANKS.listed(plan.ranks, at)}: there, the jump in '{treatment}' is {why}.")
        for at, why in reasons
        if at.any()
    ]


def _diagnose_absence(record: Record, treatment: str, all_trimmed: bool) -> list[Note]:
    """Say why there is no WQ-LATE, or why there is one though no rank was kept."""
    kept, plan = record.columns["kept"], plan_of(record)
    if np.isfinite(record.reported.values[0]):
        text = (
            "No rank of the grid clearly moves, but the WQ-LATE's run of ranks does as a whole. "
            "The two tests of the first stage read only the grid."
        )
        return [Note(text)] if all_trimmed and not plan.pooling.is_coarse else []
    if all_trimmed:
        why = f"every rank's jump in '{treatment}' is {plan.trim.reason}"
        if plan.trim.rule == "joint":
            why = f"taken together, the ranks of '{treatment}' do not move enough at the cutoff"
        table = "first_stage_distribution" if plan.pooling.is_coarse else "first_stage"
        text = (
            f"There is no first stage: {why}, so the WQ-LATE is NaN. Check the cutoff, and see "
            f"`{table}`."
        )
        return [Note(text, WeakFirstStageWarning)]
    why = "`aggregate` gives no kept rank a weight" if kept.any() else "no rank has an estimate"
    text = f"The WQ-LATE is NaN: {why}. estimand='mean' gives the usual fuzzy estimate."
    return [Note(text, RDWarning)]

"""What qualifies a continuous fit: its first stage, and the ranks that have no estimate."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from rdcont.arrays import BoolArray
from rdcont.core.inference import critical_value
from rdcont.core.jump import Jump
from rdcont.data.running import show_position
from rdcont.designs.continuous.blocks import UNPOOLED, Block
from rdcont.designs.continuous.estimator import ContinuousPlan, details_of, levels_of
from rdcont.designs.continuous.layout import MeanJumps
from rdcont.designs.continuous.tuning import (
    EDGE_MARGIN,
    MIN_RANKED_ROWS,
    MIN_RANKED_VALUES,
    TIE_SHARE,
    TRIM_Z,
)
from rdcont.diagnostics.cutoffs import diagnose_cutoffs
from rdcont.errors import MassPointsWarning, RDWarning, WeakFirstStageWarning
from rdcont.frequencies import marked
from rdcont.notes import Fact, Message, Note, Panel, UnusedRows, dropped
from rdcont.results.record import Fit, Record
from rdcont.results.tables import jumps_frame, with_error
from rdcont.terms import RANKS, span_text
from rdcont.wording import noun_for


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


COLUMNS = ["rank_from", "rank_to", "jump", "weight"]


def averaged_ranks(record: Record) -> pd.DataFrame:
    """Return the runs behind the WQ-LATE, or else the ranks and blocks of the grid."""
    plan = plan_of(record)
    if plan.runs is not None:
        spans = np.reshape([run.span for run in plan.runs], (-1, 2))
        return pd.DataFrame(np.hstack([spans, details_of(record).runs]), columns=COLUMNS)
    spans = np.array([term.span for term in record.terms[1:]])
    rows = np.column_stack([spans, record.first_stage.values, record.columns["weight"]])
    frame = pd.DataFrame(rows[rows[:, -1] > 0], columns=COLUMNS)
    return frame.groupby(COLUMNS[:-1], as_index=False).sum()


def runs_panel(record: Record) -> list[Panel]:
    runs = plan_of(record).runs
    if not runs or runs[0].span == (0, 1):
        return []
    frame = averaged_ranks(record)
    spans = [span_text(run.span) for run in runs]
    frame = frame[COLUMNS[2:]].set_axis(pd.Index(spans, name="ranks"))
    return [Panel(f"Ranks in the WQ-LATE, and their mean jump in {record.names.treatment}", frame)]


def describe_average(fit: Fit) -> list[Message]:
    record, plan = fit.record, plan_of(fit.record)
    if record.is_misfit:
        return []
    messages: list[Message] = [
        Fact("Mean treatment jump", with_error(*details_of(record).mean_first_stage[2:])),
        Fact("Rank weights", plan.average.name, "method"),
    ]
    if np.isnan(record.reported.values[0]):
        return messages
    if record.has_ratios:
        first = record.reported[:1].first_stages()
        messages.append(Fact("WQ-LATE divides by", with_error(first.values[0], first.std_err[0])))
    if plan.runs is None:
        used = averaged_ranks(record)
        ranks = f"grid, {span_text((used['rank_from'].min(), used['rank_to'].max()))}"
        text = "The WQ-LATE averages the grid's Q-LATEs, so it rests on rank similarity."
        messages += [] if plan.pooling.is_whole else [Note(text)]
    else:
        ranks = ", ".join(span_text(run.span) for run in plan.runs)
        if plan.runs[0].span == (0, 1) and not plan.pooling.is_whole:
            messages.append(Note(f"The WQ-LATE covers all ranks, so it is {usual_estimate(fit)}."))
    return [*messages, Fact("WQ-LATE's ranks", ranks), Fact("Ranks averaged", ranks, "table")]


def diagnose_signs(fit: Fit) -> list[Message]:
    """Warn of a run or a block that could not be split where its jumps change sign."""
    plan, what = plan_of(fit.record), "WQ-LATE"
    mixed = [run for run in plan.runs or () if run.mixed]
    if not mixed:
        indices = plan.pooling.places(plan.ranks)[fit.record.columns["kept"]]
        blocks, what = enumerate(plan.pooling.blocks), "Q-LATE there"
        mixed = [block for at, block in blocks if block.mixed and at in indices]
    if not mixed:
        return []
    text = (
        f"Within ranks {spans_text(mixed)}, some levels of "
        f"'{fit.sample.names.treatment}' rise and others fall, so the {what} gives some effects a "
        "negative weight and can lie outside their range. These ranks could not be split. See "
        "`first_stage_distribution`."
    )
    return [Note(text, RDWarning)]


def _ceiling(fit: Fit) -> tuple[float, float, float] | None:
    """Return a largest value that both sides pile up at, and each side's share of rows on it."""
    tops = [side.treatment.max() for side in fit.window]
    if tops[0] != tops[1]:
        return None
    treatment = fit.window.joined("treatment")
    on_top = treatment == tops[0]
    # The last value of a coarse scale holds rows too, but no more than the value under it.
    under_it, counts = treatment == treatment[~on_top].max(initial=-np.inf), fit.window.counts
    if marked(on_top, counts) <= 2 * marked(under_it, counts):
        return None
    left, right = (marked(e.treatment == tops[0], e.counts) / e.size for e in fit.window)
    return (float(tops[0]), left, right) if max(left, right) >= TIE_SHARE else None


def diagnose_ceiling(fit: Fit) -> list[Message]:
    """Warn where a file may have top-coded the treatment, and the rule moves units to the top."""
    record, plan = fit.record, plan_of(fit.record)
    if np.isnan(record.reported.values[0]) or (ceiling := _ceiling(fit)) is None:
        return []
    value, *shares = ceiling
    errors = [p * (1 - p) / side.size for p, side in zip(shares, fit.window, strict=True)]
    piles = [
        point.first for point in plan.pooling.points if abs(point.value - value) <= point.tolerance
    ]
    start = min([1 - max(shares), *piles]) - EDGE_MARGIN
    moved = abs(shares[1] - shares[0]) > TRIM_Z * np.sqrt(sum(errors))
    if not moved or averaged_ranks(record)["rank_to"].max() < start:
        return []
    name, under = fit.sample.names.treatment, plan.ranks[plan.ranks < start]
    remedy = "no rank of the grid is free of it"
    if len(under):
        remedy = f"leave those ranks out with quantiles=[{', '.join(f'{u:g}' for u in under)}]"
    text = (
        f"'{name}' may be top-coded: {shares[0]:.0%} of rows on the left and {shares[1]:.0%} on "
        f"the right are at its maximum, {value:g}. A true cap does no harm. But if larger values "
        f"were recorded as {value:g}, the effects are overstated: {remedy}."
    )
    return [Note(text, MassPointsWarning)]


#: The level of the test that two cutoffs' jumps differ in sign, over all cutoffs and kept ranks.
SIGN_LEVEL = 0.05
NAMED_CUTOFFS = 8


def mean_first_stage(fit: Fit) -> tuple[float, ...]:
    """Return the mean treatment on each side, its jump and the jump's standard error."""
    plan, sides = plan_of(fit.record), fit.sides.without_covariates()
    if fit.sample.cutoff_codes is None:
        usual = Jump(sides, plan.polynomial, plan.bandwidths)
        limits, jump = usual.limits(usual.treatment), usual.linear(usual.treatment, False)
    else:
        means = MeanJumps(sides, plan.layout)
        jumps, ends = means.of([s.treatment[None] for s in rows.sides] for rows in means.cutoffs)
        limits, jump = tuple(ends[0]), jumps.estimates(corrected=False)
    return *limits, jump.values[0], jump.std_err()[0] * fit.record.allowance.treatment.scale


def _named(fit: Fit, codes: list[int]) -> str:
    if len(codes) > NAMED_CUTOFFS:
        return f"{len(codes):,} cutoffs"
    names = ", ".join(show_position(0, fit.sample.cutoffs[code]) for code in codes)
    return f"{noun_for(len(codes), 'cutoff')} {names}"


def diagnose_cutoff_shares(fit: Fit) -> list[Message]:
    if fit.sample.cutoff_codes is None:
        return []
    plan, treatment = plan_of(fit.record), fit.sample.names.treatment
    details, columns = details_of(fit.record), np.zeros((2, len(fit.sample.cutoffs)))
    weights = np.nan if details.cutoff_weights is None else details.cutoff_weights
    columns[0, list(plan.cutoff_codes)], columns[1, list(plan.cutoff_codes)] = (
        details.shares,
        weights,
    )
    text = (
        f"Ranks of '{treatment}' are taken within each cutoff. A cutoff's weight in the WQ-LATE is "
        "its share times its jump, so one with a larger jump counts for more."
    )
    notes = [
        *diagnose_cutoffs(fit, dict(zip(("Share", "Weight"), columns, strict=True))),
        Note(text),
    ]
    thin = sorted(set(range(len(fit.sample.cutoffs))) - set(plan.cutoff_codes))
    if thin:
        parts: list[Any] = [fit.sample, *fit.window]
        nobs, left, right = (marked(np.isin(e.cutoff_codes, thin), e.counts) for e in parts)
        text = (
            f"Left out {_named(fit, thin)}, with {left + right:,} rows inside the bandwidth: "
            f"ranks need {MIN_RANKED_ROWS} rows and {MIN_RANKED_VALUES} running values there on "
            "each side."
        )
        used = Fact("Cutoffs", f"{len(plan.cutoff_codes):,}", "table", "1")
        notes += [Note(text, in_table=True), used, UnusedRows(nobs, left, right)]
    return notes + _diagnose_signs(fit)


def _diagnose_signs(fit: Fit) -> list[Message]:
    plan, by_cutoff = plan_of(fit.record), details_of(fit.record).cutoff_jumps
    if by_cutoff is None or len(by_cutoff) == 1:
        return []
    jumps, std_err = by_cutoff.transpose(1, 0, 2)
    margin = critical_value(SIGN_LEVEL / len(jumps) / len(plan.distinct()[0].ranks)) * std_err
    rising, falling = jumps > margin, jumps < -margin
    opposed = rising.any(axis=0) & falling.any(axis=0)
    if not opposed.any():
        return []
    up, down = (
        _named(fit, np.array(plan.cutoff_codes)[each[:, opposed].any(axis=1)].tolist())
        for each in (rising, falling)
    )
    text = (
        f"The cutoffs move '{fit.sample.names.treatment}' in opposite directions: at "
        f"{RANKS.listed(plan.ranks, opposed)} it rises at {up} and falls at {down}. The jumps "
        "offset each other, so some cutoffs' effects have negative weights. Use fit_by_cutoff()."
    )
    return [Note(text, RDWarning)]

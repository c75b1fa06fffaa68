"""What the summary says of a continuous fit: its averages, ranks, cutoffs and mass points."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from rdcont.arrays import BoolArray
from rdcont.core.jump import Jump
from rdcont.core.linear import Effect
from rdcont.data.running import show_position
from rdcont.designs.continuous.blocks import UNPOOLED, Block
from rdcont.designs.continuous.estimator import (
    BUNCHED,
    UNSOUND,
    ContinuousDetails,
    ContinuousPlan,
    Levels,
    details_of,
    levels_of,
)
from rdcont.designs.continuous.exceedance import exceedance
from rdcont.designs.continuous.layout import MeanJumps
from rdcont.designs.continuous.mass_points import MassPoint
from rdcont.designs.continuous.plan import AVERAGES, TOP_CODED
from rdcont.designs.continuous.tuning import (
    MASS_SHARE,
    MIN_RANKED_ROWS,
    MIN_RANKED_VALUES,
)
from rdcont.diagnostics.window import TIED_VALUE_SHARE, diagnose_cutoffs, mass_point
from rdcont.errors import MassPointsWarning, RDWarning, WeakFirstStageWarning, noun_for
from rdcont.frequencies import among, marked
from rdcont.notes import Fact, Message, Note, Panel, UnusedRows, dropped
from rdcont.results.covariances import inferred
from rdcont.results.record import Fit, Record
from rdcont.results.tables import jumps_frame, with_error
from rdcont.terms import RANKS, span_text


def plan_of(record: Record) -> ContinuousPlan:
    assert isinstance(record.plan, ContinuousPlan)
    return record.plan


def spans_text(blocks: Iterable[Block]) -> str:
    return " and ".join(span_text(block.span) for block in blocks)


def first_stage_panel(record: Record) -> Panel:
    plan, treatment = plan_of(record), record.names.treatment
    if plan.pooling.is_coarse:
        frame = levels_of(record).frame()
        frame.index = pd.Index([f"{value:.6g}" for value in frame.index], name="value")
        return Panel(f"First stage: share of units with {treatment} above each value", frame)
    ranks = [term.position for term in record.terms if term.span]
    heads = np.array([ranks.index(rank) for rank in ranks], dtype=np.intp)
    once, kept, first = np.unique(heads), record.columns["kept"], record.first_stage
    weight = np.bincount(heads, np.where(kept, record.columns["weight"], 0))
    weight[np.bincount(heads, kept) == 0] = np.nan
    index = pd.Index([ranks[at] for at in once], name="rank")
    frame = jumps_frame(record.limits[once], first[once].without_zero_errors(), index)
    if plan.choice == "grid":
        frame["weight"] = weight[once]
    means = ", or their means over a block," if len(frame) < len(ranks) else ""
    return Panel(f"First stage: quantiles of {treatment}{means} at the cutoff", frame)


def diagnose_continuous(fit: Fit) -> list[Message]:
    record, effects, plan = fit.record, fit.effects, plan_of(fit.record)
    ranks, kept, treatment = plan.ranks, record.columns["kept"], fit.sample.names.treatment or ""
    trimmed = ~kept
    trimmed[list(effects.reasons)] = False
    notes: list[Message] = []
    if trimmed.any() and (plan.runs.clear or not trimmed.all()):
        notes += _diagnose_trimming(record, treatment, trimmed)
    notes += dropped(
        ranks, {at: why for at, why in effects.reasons.items() if why != TOP_CODED}, RANKS
    )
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
    why = f"the jump in '{treatment}' is {plan.trim.reason}"
    if plan.trim.rule == "joint" and plan.choice != "grid" and not plan.trim.min_jump:
        why = f"'{treatment}' does not clearly move"
    return [Note(f"Trimmed {RANKS.listed(plan.ranks, trimmed)}: there, {why}.")]


def _diagnose_absence(record: Record, treatment: str, all_trimmed: bool) -> list[Note]:
    """Say why there is no WQ-LATE, or why there is one though no rank was kept."""
    kept, plan = record.columns["kept"], plan_of(record)
    if np.isfinite(record.reported.values[0]):
        return []
    if any(run.mixed for run in plan.averaged() or ()):
        return []  # which has its own warning
    if plan.averaged() == () or (plan.choice == "grid" and all_trimmed):
        why = f"every rank's jump in '{treatment}' is {plan.trim.reason}"
        if plan.trim.rule == "joint" or plan.choice != "grid":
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
    if (runs := plan_of(record).averaged()) is not None:
        spans = np.reshape([run.span for run in runs], (-1, 2))
        return pd.DataFrame(np.hstack([spans, details_of(record).runs]), columns=COLUMNS)
    spans = np.array([term.span for term in record.terms if term.span])
    rows = np.column_stack([spans, record.first_stage.values, record.columns["weight"]])
    frame = pd.DataFrame(rows[rows[:, -1] > 0], columns=COLUMNS)
    return frame.groupby(COLUMNS[:-1], as_index=False).sum()


def ranks_text(record: Record, choice: str | None = None) -> str:
    """Name the ranks of an average, by default the WQ-LATE. Runs that meet are named as one."""
    if (runs := plan_of(record).averaged(choice)) is None:
        used = averaged_ranks(record)
        ends = used["rank_from"].min(), used["rank_to"].max()
        return f"grid, {span_text(ends)}" if len(used) else ""
    edges = [rank for run in runs for rank in run.span]
    apart = [rank for rank in edges if edges.count(rank) == 1]
    return ", ".join(map(span_text, zip(apart[::2], apart[1::2], strict=True)))


def runs_panel(record: Record) -> list[Panel]:
    runs = plan_of(record).averaged()
    if not runs:
        return []
    frame = averaged_ranks(record)
    spans = [span_text(run.span) for run in runs]
    frame = frame[COLUMNS[2:]].set_axis(pd.Index(spans, name="ranks"))
    return [Panel(f"Ranks in the WQ-LATE, and their mean jump in {record.names.treatment}", frame)]


def describe_average(fit: Fit) -> list[Message]:
    """Give the WQ-LATE's ranks and its first stage, and what each average assumes."""
    record, plan = fit.record, plan_of(fit.record)
    if record.is_misfit or np.isnan(record.reported.values[0]):
        return []
    ranks, messages = ranks_text(record), list[Message]()
    if record.has_ratios:
        jumps = record.first_stage.values[record.columns["weight"] > 0]
        jumps = details_of(record).runs[:, 0] if plan.averaged() else jumps
        first = record.conventional[:1].first_stages()
        both_ways = "±" * bool(jumps.min() < 0 < jumps.max())
        messages.append(
            Fact("First stage", both_ways + with_error(first.values[0], first.std_err[0]))
        )
    messages += [Fact("WQ-LATE's ranks", ranks), Fact("Ranks averaged", ranks, "table")]
    if plan.choice == "grid":
        text = "The WQ-LATE averages the grid's Q-LATEs, so it needs rank similarity."
        messages += [Fact("Rank weights", plan.average.name, "method"), Note(text, in_table=True)]
    if plan.runs.moved:
        whole, moved = (ranks_text(record, each) for each in AVERAGES)
        needs = "rank similarity or monotonicity" if plan.top == 1 else "rank similarity"
        text = f"The moved ranks are all ranks, and their average needs {needs}."
        if moved != whole:
            text = (
                f"The average over all ranks needs {needs}; that over the moved ranks, {moved}, "
                "needs rank similarity or that nobody crosses their edges."
            )
            messages.append(Fact("Moved ranks", moved, "table"))
        messages.append(Note(text, in_table=True))
    bounded = np.isfinite(record.reported.intervals()[0])
    if plan.choice != "grid" and not bounded[0] and bounded[1:].any():
        text = "Under rank similarity, average='grid' averages the Q-LATEs, and may be bounded."
        text = "The average over the moved ranks is bounded." if bounded[-1] else text
        messages.append(Note(text))
    return messages


def diagnose_signs(fit: Fit) -> list[Message]:
    """Say why an average whose runs could not be split has no estimate."""
    plan, treatment = plan_of(fit.record), fit.sample.names.treatment
    if not (mixed := [run for run in plan.runs.whole if run.mixed]):
        return []
    remedy = (
        "Use fit_by_cutoff()" if len(plan.cutoff_codes) > 1 else "See `first_stage_distribution`"
    )
    text = (
        f"There is no average over ranks {spans_text(mixed)}: '{treatment}' rises for some of "
        "those units and falls for others, so some effects would get a negative weight. "
        f"{remedy}."
    )
    return [Note(text, RDWarning)]


def diagnose_ceiling(fit: Fit) -> list[Message]:
    """Say that the treatment may be top-coded, and warn if the estimates use those ranks."""
    plan = plan_of(fit.record)
    if plan.ceiling is None:
        return []
    value, start = plan.ceiling
    text = f"'{fit.sample.names.treatment}' may be top-coded at {value:g}"
    if plan.top < 1:
        text += (
            f", so ranks above {start:.2f} are left out. For a true cap, average='all' keeps them."
        )
        return [Note(text, in_table=True)]
    text += (
        ", and the rule moves no lower rank. A true cap does no harm, but if larger values were "
        f"recorded as {value:g}, the effects are overstated."
    )
    return [Note(text, MassPointsWarning)] if plan.runs.moved else []


NAMED_CUTOFFS = 8


def mean_first_stage(fit: Fit) -> tuple[float, ...]:
    """Return the mean treatment on each side, its jump and the jump's standard error."""
    plan, sides = plan_of(fit.record), fit.sides.without_covariates()
    if fit.sample.cutoff_codes is None:
        usual = fit.effects.plain or Jump(sides, plan.polynomial, plan.bandwidths)
        limits, jump = usual.limits(usual.treatment), usual.linear(usual.treatment, False)
    else:
        means = MeanJumps(sides, replace(plan.layout, flipped=()))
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
    if plan.flipped:
        text = (
            f"At {_named(fit, list(plan.flipped))}, '{treatment}' moves against the other cutoffs. "
            "Its sides are swapped there, so that every effect has a positive weight."
        )
        notes.append(Note(text, in_table=True))
    return notes


POINT_COLUMNS = ["side", "value", "slope", "share", "rank_from", "rank_to"]


def mass_details(fit: Fit) -> ContinuousDetails:
    """Return the fit's details, with its mass points and its `Levels`."""
    plan, details = plan_of(fit.record), details_of(fit.record)
    if plan.pooling.blocks:
        found = exceedance(fit.sides, plan.layout)
        jumps = inferred(
            Effect(found.jumps), fit.record.allowance.of_the_treatment, fit.record.options
        )
        details = replace(details, levels=Levels(found.values, found.limits, jumps))
    points = [point for point in plan.pooling.points if point.weight >= MASS_SHARE]
    points.sort(key=lambda point: -point.share)
    if fit.sample.cutoff_codes is not None:
        cutoffs = tuple(fit.sample.cutoffs[point.cutoff_code] for point in points)
        details = replace(details, point_cutoffs=cutoffs)
    return replace(details, points=tuple(points))


def mass_frame(details: ContinuousDetails) -> pd.DataFrame:
    """Return the mass points as a table."""
    rows = [(p.side, p.value, p.slope, p.share, p.first, p.last) for p in details.points]
    frame = pd.DataFrame(rows, columns=POINT_COLUMNS).astype(
        dict.fromkeys(POINT_COLUMNS[1:], float)
    )
    if details.point_cutoffs is None:
        return frame
    return frame.assign(cutoff=list(details.point_cutoffs))


def _found(fit: Fit, points: Sequence[MassPoint]) -> str:
    """Say how many mass points there are, and describe the largest."""
    point, sample = points[0], fit.sample
    cutoff = "the cutoff"
    if sample.cutoff_codes is not None:
        cutoff = f"cutoff {show_position(0, sample.cutoffs[point.cutoff_code])}"
    what = f"{point.share:.0%} of units just {point.side} of {cutoff} are at {point.value:.5g}"
    if len(point.curve) > 1:
        what += f", a level that moves with '{sample.names.running}' (slope {point.slope:.3g})"
    count = "a mass point: " if len(points) == 1 else f"{len(points)} mass points; in the largest, "
    return f"The treatment '{sample.names.treatment}' has {count}{what}."


def diagnose_pooling(fit: Fit) -> list[Message]:
    """Say what was found, what was pooled, and why."""
    plan, points = plan_of(fit.record), details_of(fit.record).points
    pooling, indices = plan.pooling, plan.pooling.places(plan.ranks)
    if not (pooling.automatic and (pooling.points or pooling.blocks)):
        return []
    texts = [_found(fit, points)] if points else []
    if len(points) > 1:
        texts.append("`mass_points` lists them.")
    found = [block for block in pooling.blocks if block.points]
    if found:
        texts.append(f"Tied units have no order, so ranks {spans_text(found)} are pooled.")
    if declared := [
        each for each in pooling.blocks if each.declared and BUNCHED not in each.causes
    ]:
        texts.append(f"Ranks {spans_text(declared)} hold what `pool` declares.")
    for cause in (UNSOUND, BUNCHED):
        if blocks := [block for block in pooling.blocks if cause in block.causes]:
            texts.append(f"Ranks {spans_text(blocks)} are pooled because {cause}.")
    if not pooling.blocks:
        texts.append("That covers too few ranks to pool, and those rows are left out.")
    notes: list[Message] = [Note(" ".join(texts))]
    unseen = [block for index, block in enumerate(pooling.blocks) if index not in indices]
    if unseen and plan.choice == "grid":
        spans = spans_text(unseen)
        text = f"No rank of the grid is in {spans}, so the WQ-LATE leaves those ranks out."
        notes.append(Note(text))
    return notes


def diagnose_ties(fit: Fit) -> list[Message]:
    """Warn of ties, or tight bunching, at ranks that are not pooled."""
    record, plan = fit.record, plan_of(fit.record)
    treatment, points = fit.sample.names.treatment, details_of(record).points
    pools, ranks = plan.pooling.automatic, plan.ranks
    unpooled = record.columns["kept"] & (plan.pooling.places(ranks) == UNPOOLED)
    if points and not pools:
        text = (
            f"{_found(fit, points)} Its ranks are not pooled, so selection there can pass for an "
            "effect. Use the default method with pool='auto'."
        )
        return [Note(text, MassPointsWarning)]
    if not unpooled.any():
        return []
    what = _small_tie(fit, unpooled)
    if what is None and details_of(record).flat:
        what = "its quantile function is flat at a kept rank"
    if what is not None and _is_set_by_group(fit):
        return []
    if what is not None:
        text = (
            f"The treatment '{treatment}' has a mass point too small to be pooled: {what}. The "
            "Q-LATEs assume none. Declare a block around it, or compare with pool=[(0, 1)], the "
            "usual fuzzy estimate."
        )
        return [Note(text, MassPointsWarning)]
    return []


def _small_tie(fit: Fit, unpooled: BoolArray) -> str | None:
    """Describe the commonest value off the mass points, if a marked rank's window holds it."""
    plan, found = plan_of(fit.record), []
    for rows in plan.layout.free_treatments(fit.sides):
        free = np.isfinite(rows.treatment)
        point = mass_point(rows.treatment[free], among(rows.counts, free)) if free.any() else None
        if point is not None:
            share = point[1] * marked(free, rows.counts) / rows.size
            if share >= TIED_VALUE_SHARE:
                found.append((share, point[0], rows.name))
    if plan.pooling.automatic and len(plan.cutoff_codes) == 1:
        limits, reach = fit.record.limits[unpooled], max(plan.bandwidths.level)
        near = [np.abs(limits[:, int(side == "right")] - at).min() < reach for _, at, side in found]
        found = list(compress(found, near))
    if not found:
        return None
    share, value, side = max(found)
    return f"it is {value:g} on {share:.0%} of the window on the {side}"


def _is_set_by_group(fit: Fit) -> bool:
    """Tell whether the treatment's ties are only those of units, such as towns, with many rows."""
    distance, treatment = fit.window.running(), fit.window.joined("treatment")
    fresh = np.append(True, distance[1:] != distance[:-1])
    if fresh.all() or (treatment[1:] != treatment[:-1])[~fresh[1:]].any():
        return False
    return mass_point(treatment[fresh]) is None

"""What the WQ-LATE averages, and the cases in which that is not an average of effects."""

from __future__ import annotations

import numpy as np
import pandas as pd

from rdcont.designs.continuous.details import details_of
from rdcont.designs.continuous.diagnostics.ranks import plan_of, spans_text, usual_estimate
from rdcont.designs.continuous.tuning import EDGE_MARGIN, TIE_SHARE, TRIM_Z
from rdcont.errors import MassPointsWarning, RDWarning
from rdcont.frequencies import marked
from rdcont.inference.confidence_sets import Ratios
from rdcont.notes import Fact, Message, Note, Panel
from rdcont.results.fit import Fit
from rdcont.results.record import Record
from rdcont.results.summaries import with_error
from rdcont.terms import span_text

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
    if len(record.fractions.values):
        ratios = Ratios(record.fractions)
        messages.append(
            Fact("WQ-LATE divides by", with_error(ratios.bottom[0], ratios.below[0] ** 0.5))
        )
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

"""What a continuous fit says of mass points: those it pooled, and those that still harm it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from rdcont.arrays import BoolArray
from rdcont.core.linear import Effect
from rdcont.data.running import show_position
from rdcont.designs.continuous.blocks import UNPOOLED
from rdcont.designs.continuous.diagnostics import plan_of, spans_text
from rdcont.designs.continuous.estimator import (
    BUNCHED,
    UNSOUND,
    ContinuousDetails,
    Levels,
    details_of,
)
from rdcont.designs.continuous.exceedance import exceedance
from rdcont.designs.continuous.mass_points import MassPoint
from rdcont.designs.continuous.tuning import MASS_SHARE
from rdcont.diagnostics.window import TIED_VALUE_SHARE, mass_point
from rdcont.errors import MassPointsWarning
from rdcont.frequencies import among, marked
from rdcont.notes import Message, Note
from rdcont.results.covariances import inferred
from rdcont.results.record import Fit

COLUMNS = ["side", "value", "slope", "share", "rank_from", "rank_to"]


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
    frame = pd.DataFrame(rows, columns=COLUMNS).astype(dict.fromkeys(COLUMNS[1:], float))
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

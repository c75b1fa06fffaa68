"""The table of the outcome's quantiles at one rank of a continuous treatment."""

from functools import partial

import numpy as np
import pandas as pd

from rdcont.arrays import FloatArray
from rdcont.designs.continuous.review import plan_of
from rdcont.designs.reviews.quantiles import too_few_rows, trend_remarks
from rdcont.estimators.binary.compliers import rows_needed
from rdcont.estimators.continuous import outcome_quantiles as estimator
from rdcont.estimators.continuous.pooling.blocks import ALONE
from rdcont.estimators.sides import Sides
from rdcont.estimators.trends import UNCHANGED
from rdcont.remarks import Remark, warn
from rdcont.results.covariances import infer_further
from rdcont.results.record import Record


def outcome_quantile_frame(
    sides: Sides, record: Record, rank: float, grid: FloatArray, detrend: bool
) -> pd.DataFrame:
    plan, options, names = plan_of(record), record.options, record.study.names
    corrected, place = options.corrected, plan.pooling.places(np.array([rank]))[0]
    flattening = estimator.flatten_at_rank(sides, plan, corrected, rank) if detrend else UNCHANGED
    support = estimator.support_at_rank(sides, plan, corrected, rank, flattening.narrowing)
    sparse = np.array([support < rows_needed(level) for level in grid])
    statistic = partial(
        estimator.outcome_quantiles,
        plan=plan,
        corrected=corrected,
        rank=rank,
        levels=grid[~sparse],
        flattening=flattening,
    )
    estimates = infer_further(statistic, sides, plan, options)
    left, right, _ = np.split(estimates.values, 3)
    frame = estimates[2 * len(left) :].curve(pd.Index(grid[~sparse], name="quantile"))
    frame = pd.concat([pd.DataFrame({"left": left, "right": right}, frame.index), frame], axis=1)
    frame = frame.reindex(pd.Index(grid, name="quantile"))

    along = f"'{names.running}' and '{names.treatment}'"
    width = plan.bandwidths.scaled(flattening.narrowing).main
    remarks = trend_remarks(flattening, names.outcome, along, width)
    remarks += too_few_rows(grid, sparse, support)
    if place != ALONE:
        span = "{:.2f}–{:.2f}".format(*plan.pooling.blocks[place].span)
        remarks.append(Remark(f"Rank {rank:g} is pooled: these are the units of ranks {span}."))
    frame.attrs["notes"] = [remark.text for remark in remarks]
    warn(remarks)
    return frame

"""The covariance that the options ask for: from the influence, or from refits."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from rdcont.arrays import FloatArray, IntArray, renumber
from rdcont.core.dependence import TwoWay
from rdcont.core.effects import Plan
from rdcont.core.inference import Gaussian
from rdcont.core.jump import ROUNDING
from rdcont.core.linear import Estimates
from rdcont.core.resampling import Resampling, bootstrap_covariance, jackknife_covariance
from rdcont.core.rows import Sides
from rdcont.errors import OptionError, RDWarning
from rdcont.limits import MAX_MATRIX_CELLS
from rdcont.notes import FailedRefits, Note, warn
from rdcont.options.common import Options

Statistic = Callable[[Sides], list[Estimates]]

#: More failed bootstrap draws than this share is a warning.
FAILED_SHARE = 0.1


def _values(statistic: Statistic, sides: Sides) -> FloatArray:
    return np.concatenate([part.values for part in statistic(sides)])


def _draw(statistic: Statistic, window: Sides, generator: np.random.Generator) -> FloatArray:
    return _values(statistic, window.resample(generator))


def _without(statistic: Statistic, window: Sides, groups: IntArray, group: int) -> FloatArray:
    return _values(statistic, window.select(groups != group))


def _bootstrap(
    statistic: Statistic, window: Sides, values: FloatArray, plan: Resampling
) -> tuple[FloatArray, list[Note]]:
    covariance, failed = bootstrap_covariance(partial(_draw, statistic, window), values, plan)
    text = f"{failed:,} of {plan.reps:,} bootstrap draws failed"
    if failed > FAILED_SHARE * plan.reps:
        text += (
            ", for want of rows or of a first stage, so the errors may be too small. Give a "
            "wider bandwidth or fewer quantiles."
        )
        return covariance, [FailedRefits(text, RDWarning)]
    return covariance, [Note(f"{text} and were left out.")] if failed else []


def _jackknife(
    statistic: Statistic, window: Sides, values: FloatArray, plan: Resampling
) -> tuple[FloatArray, list[Note]]:
    clusters = renumber(window.joined("clusters"))
    count, notes = int(clusters.max()) + 1, []
    if count > plan.reps:
        text = f"The jackknife puts the {count:,} clusters into {plan.reps:,} groups, for `reps`."
        count, notes = plan.reps, [Note(text)]
    without = partial(_without, statistic, window, clusters % count)
    covariance, failed = jackknife_covariance(without, values, count, plan)
    text = (
        f"{failed:,} of {count:,} jackknife refits failed, so the errors are too small. An "
        "estimate needs the rows of one cluster. Give a wider bandwidth or fewer quantiles."
    )
    return covariance, [*notes, FailedRefits(text, RDWarning)] if failed else notes


def infer(
    parts: list[Estimates], statistic: Statistic, sides: Sides, plan: Plan, options: Options
) -> tuple[list[Gaussian], list[Note]]:
    """Give each part its covariance: from its influence, or by resampling `statistic`."""
    seed = options.resampling.seed
    one_way = (part.influence.size and not isinstance(part.dependence, TwoWay) for part in parts)
    if sides.two_way and any(one_way):
        raise OptionError("These estimates have no two-way clustered errors. Cluster one way.")
    if not options.resampled:
        return [Gaussian.of(part, seed) for part in parts], []
    values = np.concatenate([part.values for part in parts])
    refit = _bootstrap if options.cov_type == "bootstrap" else _jackknife
    window = sides.within(plan.polynomial.kernel, plan.window)
    covariance, notes = refit(statistic, window, values, options.resampling)
    # Refits of what is known, such as a rule's kink, differ by rounding error alone.
    known = covariance.diagonal() < (ROUNDING * values) ** 2
    joint = Gaussian(values, covariance * np.outer(~known, ~known), seed)
    ends = np.cumsum([len(p.values) for p in parts])
    return [
        replace(joint[end - len(part.values) : end], degrees=part.degrees_of_freedom())
        for part, end in zip(parts, ends, strict=True)
    ], notes


def infer_further(
    statistic: Statistic, sides: Sides, plan: Plan, options: Options, keep_zeros: bool = False
) -> Gaussian:
    """Estimate something after a fit, with the kind of errors that the fit has.

    An error of zero counts as unknown, unless `keep_zeros`.
    """
    (estimates,), notes = infer(statistic(sides), statistic, sides, plan, options)
    warn(notes)
    return estimates if keep_zeros else estimates.without_zero_errors()


def require_room(sides: Sides, plan: Plan, estimates: int) -> None:
    """Refuse so many estimates that their influence would not fit in memory."""
    if len(sides) * estimates <= MAX_MATRIX_CELLS:
        return
    rows = len(sides.within(plan.polynomial.kernel, plan.window))
    if rows * estimates > MAX_MATRIX_CELLS:
        raise OptionError(
            f"So many quantiles on the {rows:,} rows inside the bandwidth would take "
            f"{rows * estimates * 8 / 1e9:.0f} GB. Ask for fewer at a time."
        )

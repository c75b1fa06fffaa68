"""The covariance that the options ask for: from the influence, or from the bootstrap."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from rdcont.arrays import FloatArray
from rdcont.errors import OptionError, RDWarning
from rdcont.estimators.effects import Plan
from rdcont.estimators.sides import Sides
from rdcont.inference.estimates import Estimates
from rdcont.inference.gaussian import Gaussian
from rdcont.inference.resampling import bootstrap_covariance
from rdcont.limits import MAX_MATRIX_CELLS
from rdcont.options.common import Options
from rdcont.remarks import Remark, warn

Statistic = Callable[[Sides], list[Estimates]]

#: More failed bootstrap draws than this share is a warning.
FAILED_SHARE = 0.1


def _draw(statistic: Statistic, window: Sides, generator: np.random.Generator) -> FloatArray:
    return np.concatenate([part.values for part in statistic(window.resample(generator))])


def infer(
    parts: list[Estimates], statistic: Statistic, sides: Sides, plan: Plan, options: Options
) -> tuple[list[Gaussian], list[Remark]]:
    """Give each part its covariance: from its influence, or by bootstrapping `statistic`."""
    seed, reps = options.resampling.seed, options.resampling.reps
    if not options.bootstrap:
        return [Gaussian.of(part, seed) for part in parts], []
    values = np.concatenate([part.values for part in parts])
    draw = partial(_draw, statistic, sides.within(plan.shape.kernel, plan.window))
    covariance, failed = bootstrap_covariance(draw, values, options.resampling)
    joint, ends = Gaussian(values, covariance, seed), np.cumsum([len(p.values) for p in parts])
    gaussians = [
        replace(joint[end - len(part.values) : end], degrees=part.degrees_of_freedom())
        for part, end in zip(parts, ends, strict=True)
    ]
    text = f"{failed:,} of {reps:,} bootstrap draws failed"
    if failed > FAILED_SHARE * reps:
        text += (
            ", for want of rows or of a first stage, so the errors may be too small. Give a "
            "wider bandwidth or fewer quantiles."
        )
        return gaussians, [Remark(text, RDWarning)]
    return gaussians, [Remark(f"{text} and were left out.")] if failed else []


def infer_further(statistic: Statistic, sides: Sides, plan: Plan, options: Options) -> Gaussian:
    """Estimate something after a fit, with the kind of errors that the fit has."""
    (estimates,), remarks = infer(statistic(sides), statistic, sides, plan, options)
    warn(remarks)
    return estimates.without_zero_errors()


def require_room(sides: Sides, plan: Plan, estimates: int) -> None:
    """Refuse so many estimates that their influence would not fit in memory."""
    rows = len(sides.within(plan.shape.kernel, plan.window))
    if rows * estimates > MAX_MATRIX_CELLS:
        raise OptionError(
            f"So many quantiles on the {rows:,} rows inside the bandwidth would take "
            f"{rows * estimates * 8 / 1e9:.0f} GB. Ask for fewer at a time."
        )

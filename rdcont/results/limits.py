"""The mean outcome and the mean treatment on each side: the reduced form and the first stage."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from rdcont.arrays import FloatArray
from rdcont.core.effects import Plan
from rdcont.core.inference import Inference
from rdcont.core.jump import Jump
from rdcont.core.linear import Effect, Linear
from rdcont.core.rows import Sides
from rdcont.results.covariances import infer_further
from rdcont.results.record import Record


def both_jumps(sides: Sides, plan: Plan, corrections: tuple[bool, ...]) -> list[Effect]:
    """Return the jumps in the mean outcome, for each of `corrections`, and then the treatment's.

    They are to be tested `undivided`. The first stage is there so that each takes its allowance.
    """
    jump = Jump(sides, plan.polynomial, plan.bandwidths)
    known = jump.units.estimates(np.ones(1), np.zeros((1, jump.units.count)))
    treatment = [(jump.first_stage or [known, known])[each] for each in corrections]
    jumps = Linear.stack([*jump.both(jump.outcome, corrections), *treatment])
    return [Effect(jumps, replace(treatment[0], values=np.ones(1)))]


def limits_frame(sides: Sides, record: Record) -> pd.DataFrame:
    """Return the mean effect's local fits of both variables, at the fit's own bandwidths."""
    plan = record.plan
    jump = Jump(sides, plan.polynomial, plan.bandwidths)
    treatment = (0.0, 1.0) if sides.sharp else jump.limits(jump.treatment)
    statistic = partial(both_jumps, plan=plan, corrections=(True,))
    corrected = infer_further(statistic, sides, record).undivided()
    return limits_table(np.array([jump.limits(jump.outcome), treatment]), corrected)


def limits_table(limits: FloatArray, corrected: Inference) -> pd.DataFrame:
    """Set the outcome's and the treatment's (left, right) beside their bias-corrected jumps."""
    left, right = limits.T
    # A treatment that follows a rule has no error. An outcome with none has too few varied rows.
    std_err = np.array([corrected.without_zero_errors().std_err[0], corrected.std_err[1]])
    pvalue = np.where((std_err == 0) & (corrected.values != 0), 0, corrected.pvalues)
    columns = {"left": left, "right": right, "jump": right - left, "corrected": corrected.values}
    return pd.DataFrame(columns | {"std_err": std_err, "pvalue": pvalue}, ["outcome", "treatment"])


def covariate_params(sides: Sides, record: Record) -> pd.Series:
    """Return the covariates' coefficients in the outcome's regression behind `limits_frame`."""
    jump = Jump(sides, record.plan.polynomial, record.plan.bandwidths)
    names = pd.Index(record.names.covariates, dtype=object)
    return pd.Series(jump.covariate_coefficients(jump.outcome), names)

"""The checks that need the boundary's own estimator."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rdcont.checks.base import Specification, require_any
from rdcont.checks.jumps import Balance
from rdcont.designs.boundary.estimator import BoundaryPlan
from rdcont.errors import EstimationError
from rdcont.inference.estimates import align
from rdcont.inference.gaussian import Gaussian, pointwise
from rdcont.inference.hypotheses import all_zero


@dataclass(frozen=True, eq=False, repr=False)
class BoundaryBalance(Balance):
    """Each covariate's average jump along the boundary, and whether it jumps at any point."""

    def _shown(self) -> pd.DataFrame:
        return self.table.drop(columns=["z", "std_err", "nobs"])


def balance(spec: Specification, plan: BoundaryPlan, variables: pd.DataFrame) -> BoundaryBalance:
    """Fit each covariate as the outcome of a sharp design, at the fit's points and bandwidths."""
    plan = replace(plan, density=None, counts_places=True)
    rows, parts, notes, failures = np.full((variables.shape[1], 5), np.nan), [], [], []
    for row, (name, column) in zip(rows, variables.items(), strict=True):
        sides, absorbed = spec.testing(column)
        tested = replace(sides.select(np.isfinite(sides.joined("outcome"))), sharp=True)
        if absorbed:
            notes.append(f"'{name}' is fitted without the fixed effects, which would absorb it.")
        try:
            effects = plan(tested)
            jumps = effects.reported(spec.corrected)
            if not jumps[:1].std_err()[0] > 0:
                raise EstimationError("It has no noise around the fit near the boundary.")
        except EstimationError as error:
            failures.append(f"No estimate for '{name}'. {error}")
            continue
        parts.append((jumps[np.arange(1)], effects.units.labels))
        anywhere = all_zero(Gaussian.of(jumps[1:], spec.seed), "").pvalue
        row[:] = jumps.values[0], jumps[:1].std_err()[0], *effects.details.limits[0], anywhere
    require_any(bool(parts), failures)
    estimates, std_err, outside, inside, any_point = rows.T
    table = pointwise(estimates, std_err, index=pd.Index(variables.columns, name="variable"))
    table.insert(0, "mean_outside", outside)
    table.insert(1, "mean_inside", inside)
    nobs = [spec.known(column) for _, column in variables.items()]
    note = (
        "The means and the estimate of their jump are averages over the fit's points, at its "
        "bandwidths. The last column tests that the covariate jumps at none of the points."
    )
    return BoundaryBalance(
        "Covariate balance",
        table.assign(pvalue_any_point=any_point, nobs=nobs),
        (note, *notes, *failures, *spec.notes),
        all_zero(Gaussian.of(align(parts), spec.seed), "no covariate's mean has a jump on average"),
    )

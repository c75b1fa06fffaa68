"""Remarks that follow from how a fit was made, whatever its model."""

from collections.abc import Sequence

import numpy as np

from rdcont.errors import RDWarning
from rdcont.estimators.effects import Effects
from rdcont.models.fit import Fit
from rdcont.models.remarks import Remark
from rdcont.terms import Terms


def review_method(
    fit: Fit, effects: Effects, covariates: Sequence[str], terms: Terms
) -> list[Remark]:
    remarks, options = [], fit.options
    if effects.unused_covariates:
        names = ", ".join(f"'{covariates[k]}'" for k in effects.unused_covariates)
        remarks.append(Remark(f"Dropped as constant or collinear inside the bandwidth: {names}."))
    unknown = np.isfinite(fit.reported.values) & np.isnan(fit.reported.std_err)
    if unknown.any():
        labels = ", ".join(np.array(terms.labels(options.quantiles))[unknown])
        why = (
            "the plug-in variance, or a density in it, came out negative or zero. Use "
            "cov_type='bootstrap' or the default method"
            if options.plugin and not options.bootstrap
            else "no sampling variation could be measured, as happens when the outcome is "
            "tied near the cutoff"
        )
        remarks.append(Remark(f"No standard error for {labels}: {why}.", RDWarning))
    if not options.corrected:
        text = (
            "Estimates are not corrected for bias, so the intervals are valid only at a "
            "bandwidth well under the one with the least mean squared error."
        )
        remarks.append(Remark(text))
    return remarks

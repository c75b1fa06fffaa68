"""Remarks that follow from how a fit was made, whatever its design."""

import numpy as np

from rdcont.errors import RDWarning
from rdcont.options.common import Method
from rdcont.remarks import Finding, Remark
from rdcont.results.record import Case
from rdcont.wording import quoted


def review_method(case: Case) -> list[Finding]:
    record, options = case.record, case.record.options
    remarks: list[Finding] = []
    if unused := case.effects.unused_covariates:
        names = quoted([case.sample.names.covariates[k] for k in unused])
        remarks.append(Remark(f"Dropped as constant or collinear inside the bandwidth: {names}."))
    unknown = np.isfinite(record.reported.values) & np.isnan(record.reported.std_err)
    if unknown.any():
        labels = ", ".join(dict.fromkeys(record.terms[k].heading for k in np.flatnonzero(unknown)))
        why = Method.no_error if options.resampled else options.method.no_error
        remarks.append(Remark(f"No standard error for {labels}: {why}.", RDWarning))
    if not options.corrected:
        text = (
            "Estimates are not corrected for bias, so the intervals are valid only at a "
            "bandwidth well under the one with the least mean squared error."
        )
        remarks.append(Remark(text))
    return remarks

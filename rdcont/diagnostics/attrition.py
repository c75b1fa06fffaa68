"""Whether the rows that a fit dropped lie on one side of the cutoff more than on the other."""

from rdcont.checks.attrition import Dropped
from rdcont.checks.base import ALPHA
from rdcont.errors import RDError, RDWarning
from rdcont.notes import Message, Note
from rdcont.report.numbers import format_pvalue
from rdcont.results.record import Fit

#: Most real data lack some values, so a warning needs more evidence than a plain note does.
WARNING_SIZE = 0.01


def diagnose_attrition(fit: Fit) -> list[Message]:
    if fit.sample.complete:
        return []
    try:
        dropped = Dropped(fit.sample, fit.plan.polynomial, fit.plan.bandwidths)
        if not dropped.count:
            return []
        table, test = dropped.tested()
    except RDError as error:
        return [Note(f"Attrition was not tested. {error}")]
    if not test.pvalue < ALPHA:
        return []
    change = "changes slope at the cutoff"
    if table["pvalue"].idxmin() == "jump":
        left, right = table.loc["jump", "left"], table.loc["jump", "right"]
        change = f"jumps at the cutoff, from {left:.0%} to {right:.0%}"
    shown = f"p = {format_pvalue(test.pvalue, 3)}".replace("= <", "< ")
    advice = (
        "" if fit.record.is_kink or fit.sample.boundary else ", and bounds() what it could hide"
    )
    text = (
        f"In the fit of '{fit.sample.names.outcome}', the share of rows dropped for missing values "
        f"{change} ({shown}). The units that remain may not be comparable, which would bias the "
        f"estimate. attrition() shows the test{advice}."
    )
    return [Note(text, RDWarning if test.pvalue < WARNING_SIZE else None)]

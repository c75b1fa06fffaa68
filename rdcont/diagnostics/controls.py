"""What the summary and the tables say of fixed effects, and of many covariates."""

import numpy as np

from rdcont.arrays import count_groups
from rdcont.errors import EstimationError, RDWarning
from rdcont.estimators.controls.covariates import as_few_covariates
from rdcont.estimators.controls.groups import accompanied, is_absorbed
from rdcont.estimators.sides import Sides
from rdcont.frequencies import tally
from rdcont.notes import Fact, Message, Note
from rdcont.results.fit import Fit
from rdcont.wording import plural, quoted

#: With about 35 rows in the groups that span the cutoff, intervals covered 89%; with 100, 93%.
FEW_SPANNING_ROWS = 75


def diagnose_controls(fit: Fit) -> list[Message]:
    window, plan = fit.window, fit.record.plan
    if not window.controlled:
        return []
    if is_absorbed(window.joined("outcome"), window.factor_codes()):
        raise EstimationError(
            f"The fixed effects of {quoted(window.factor_names)} absorb the outcome "
            f"'{fit.sample.names.outcome}': near the cutoff it does not vary within their groups. "
            "Absorb a coarser factor, or cluster by this one instead."
        )
    messages = _fixed_effects(window) if window.factor_names else []
    if as_few_covariates(fit.sides.within(plan.polynomial.kernel, plan.window), window) is None:
        messages.append(Fact("Controls", "many; errors allow for them", "method"))
    return messages


def _fixed_effects(window: Sides) -> list[Message]:
    factors, names = window.factor_codes(), window.factor_names
    groups = map(count_groups, factors)
    listed = ", ".join(f"{name} ({count:,})" for name, count in zip(names, groups, strict=True))
    alone = int((~accompanied(factors, np.ones(len(window), dtype=bool), window.counts)).sum())
    messages: list[Message] = [
        Fact("Fixed effects", f"{listed} in bandwidth"),
        Fact("Groups of one row", f"{alone:,}"),
        *fixed_effect_rows(names),
    ]
    if alone:
        rows = f"{plural(alone, 'row')} inside the bandwidth {'is' if alone == 1 else 'are'}"
        text = f"{rows} alone in a group, and left out: a fixed effect fits one row exactly."
        messages.append(Note(text))
    cut = len(window.left)
    for name, codes in zip(names, factors, strict=True):
        left, right = (
            tally(each, side.counts, codes.max() + 1)
            for side, each in zip(window, np.split(codes, [cut]), strict=True)
        )
        spanning = int((left + right)[(left > 0) & (right > 0)].sum())
        if spanning < min(FEW_SPANNING_ROWS, window.size / 2):
            text = (
                f"The estimate rests on the {spanning} rows whose group of '{name}' has rows on "
                "both sides of the cutoff, too few for its interval to be reliable. Absorb a "
                "coarser factor, or cluster by this one instead."
            )
            messages.append(Note(text, RDWarning))
    return messages


def fixed_effect_rows(names: tuple[str, ...]) -> list[Fact]:
    return [Fact(f"{_heading(name)} fixed effects", "Yes", "table", "No") for name in names]


def _heading(name: str) -> str:
    """Return a factor's name as a table's stub: "State × year" for "state:year"."""
    return name[0].upper() + name[1:].replace(":", " × ")

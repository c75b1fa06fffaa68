"""Every check on one page."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rdcont.checks.base import ALPHA, Check, TestedCheck
from rdcont.checks.calibration import Calibration
from rdcont.checks.falsification import Falsification
from rdcont.checks.stability import Stability
from rdcont.errors import RDError

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary

#: What it would mean for each test to reject.
MEANINGS = {
    "density": "Units may sort around the cutoff.",
    "balance": "The two sides differ in a covariate's mean, so they may not be comparable.",
    "falsification": (
        "The units compared differ in a covariate, so their outcomes may differ for other reasons."
    ),
    "distribution": "The units compared differ in a covariate's distribution, beyond its moments.",
    "placebo": "Jumps appear where there is no rule, so the real one may be chance or misfit.",
    "sensitivity": (
        "The estimate moves with the bandwidth by more than chance, which suggests bias."
    ),
    "donut": "The rows nearest the cutoff drive the estimate; look for heaping or sorting.",
    "calibration": "The tests find effects in noise too often, so the intervals are too short.",
}


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis(Check):
    """Each test's p-value, and what its failure would mean.

    ``plot()`` draws each test's p-value against the 5% level.

    Attributes
    ----------
    checks : dict
        The checks that ran, by name.
    """

    checks: dict[str, Check]

    def _shown(self) -> pd.DataFrame:
        return self.table.rename(columns={"meaning": "What a failure would mean"})

    def summary(self) -> Summary:
        """Return the tests, and the descriptive statistics beneath them."""
        from rdcont.report.summary import make_summary

        tables: list[tuple[str | None, pd.DataFrame]] = [(None, self._shown())]
        if "describe" in self.checks:
            tables.append((self.checks["describe"].title, self.checks["describe"].table))
        return make_summary(self.title, [], tables, self.notes)

    def _draw(self, ax: Any) -> Figure:
        from rdcont.report.figures.checks import draw_pvalues

        return draw_pvalues(self.table["pvalue"], alpha=ALPHA, ax=ax)


def _result(pvalue: float) -> str:
    if np.isnan(pvalue):
        return "not run"
    return "FAILS" if pvalue < ALPHA else "passes"


def diagnose(runs: Mapping[str, Callable[[], Check]], notes: tuple[str, ...]) -> Diagnosis:
    """Run each check. One that cannot run is reported with its reason."""
    names = [name for name in MEANINGS if name != "calibration" or name in runs]
    checks, pvalues, reasons = {}, dict.fromkeys(names, np.nan), {}
    results, doubts = {}, []  # for the checks whose p-value does not decide their result
    for name, run in runs.items():
        try:
            check = checks[name] = run()
        except RDError as error:
            reasons[name] = str(error)
            continue
        if isinstance(check, TestedCheck):
            pvalues[name] = check.pvalue
            if check.test is None:
                reasons[name] = next(note for note in check.notes if "no joint test" in note)
        if isinstance(check, Falsification):
            pvalues["distribution"] = check.distribution_test.pvalue
        if isinstance(check, Stability) and check.inconclusive:
            results[name] = "inconclusive"
            doubts.append(
                f"Inconclusive ({name}): an estimate leaves the fit's own interval, but the "
                "test is too imprecise to reject."
            )
        if isinstance(check, Calibration):
            pvalues[name], results[name] = check.table["pvalue"].min(), check.result
            doubts.append(" ".join(["Calibration.", check.verdict, *check.advice]))
    if "falsification" in reasons:
        reasons["distribution"] = reasons["falsification"]

    rows = [(p, results.get(name, _result(p)), MEANINGS[name]) for name, p in pvalues.items()]
    table = pd.DataFrame(rows, pd.Index(names, name="check"), ["pvalue", "result", "meaning"])
    skipped = [
        f"Not run ({', '.join(name for name in reasons if reasons[name] == reason)}): {reason}"
        for reason in dict.fromkeys(reasons.values())
    ]
    caution = (
        f"A test fails if its p-value is under {ALPHA}. Among so many, one failure by chance is "
        "common, and a pass does not prove the design valid."
    )
    return Diagnosis("Checks of the design", table, (*skipped, *doubts, caution, *notes), checks)

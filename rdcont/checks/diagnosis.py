"""Every check on one page, and one check of several outcomes."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from rdcont.checks.base import ALPHA, Check, TestedCheck
from rdcont.checks.calibration import Calibration
from rdcont.checks.description import Description, JumpTable
from rdcont.checks.falsification import Falsification
from rdcont.checks.stability import Stability
from rdcont.core.hypotheses import HypothesisTest, holm
from rdcont.errors import RDError, choice
from rdcont.report.effects_table import shared_notes
from rdcont.report.numbers import format_pvalue
from rdcont.report.table import Table, stacked
from rdcont.report.text import keeping, label_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary

#: What it would mean for each test to reject.
MEANINGS = {
    "density": "Units may sort around the cutoff.",
    "attrition": "One side loses more rows to missing values, so the rest may not be comparable.",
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
    reasons : dict
        Why each of the others did not.
    """

    checks: dict[str, Check]
    reasons: dict[str, str]

    def _shown(self) -> pd.DataFrame:
        return self.table.rename(columns={"meaning": "What a failure would mean"})

    def summary(self) -> Summary:
        """Return the tests, and the descriptive statistics beneath them."""
        from rdcont.report.summary import RDSummary, SummaryTable

        pages = [self, self.checks["describe"]] if "describe" in self.checks else [self]
        return RDSummary([SummaryTable(page._lay_out()) for page in pages], self.notes)

    def _draw(self, ax: Any) -> Figure:
        from rdcont.report.figures.checks import draw_pvalues

        return draw_pvalues(self.table["pvalue"], alpha=ALPHA, ax=ax)


def _result(pvalue: float) -> str:
    if np.isnan(pvalue):
        return "not run"
    return "FAILS" if pvalue < ALPHA else "passes"


def diagnose(runs: Mapping[str, Callable[[], Check]], notes: tuple[str, ...]) -> Diagnosis:
    """Run each check. One that cannot run is reported with its reason."""
    names = [name for name in MEANINGS if name in runs or name == "distribution"]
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
    notes = (*skipped, *doubts, caution, *notes)
    return Diagnosis("Checks of the design", table, notes, checks, reasons)


@dataclass(frozen=True, eq=False, repr=False)
class OutcomesCheck(TestedCheck):
    """One check of each of several outcomes. Index it by outcome for that outcome's own.

    ``table`` stacks their tables, and ``pvalue`` is Bonferroni's over the outcomes. ``plot()``
    draws a panel for each. A check that is the same for every outcome is shown once.

    Attributes
    ----------
    checks : dict
        By outcome.
    """

    checks: dict[str, Check]

    def __getitem__(self, outcome: str) -> Check:
        return self.checks[choice("outcome", outcome, self.checks)]

    def _lay_out(self, **options: Any) -> Table:
        own = options.get("labels")
        labels = {**self._variables, **(own if isinstance(own, Mapping) else {})}
        tables = {
            label_of(name, labels): check._lay_out(**options)
            for name, check in _distinct(self.checks).items()
        }
        notes = (*self._verdicts(), *self.notes)
        return stacked(tables, notes) if len(tables) > 1 else replace(*tables.values(), notes=notes)

    def _verdicts(self) -> tuple[str, ...]:
        checks = _distinct(self.checks)
        if len(checks) == 1:
            return next(iter(checks.values()))._verdicts()
        found = []
        for kind in ("test", "distribution_test"):
            if tests := _tests(checks, kind):
                names = [label_of(name, self._variables) for name in tests]
                pvalues = (format_pvalue(test.pvalue, 3) for test in tests.values())
                each = "; ".join(map("{}, {}".format, names, pvalues))
                found += [
                    str(for_all(tests.values())),
                    keeping(f"By outcome, p is: {each}.", *names),
                ]
        return tuple(found)

    def _panels(self) -> dict[str, Check]:
        checks = _distinct(self.checks)
        return {
            label_of(n, self._variables) if len(checks) > 1 else "": c for n, c in checks.items()
        }

    def _draw(self, ax: Any) -> Figure:
        from rdcont.report.figures.style import draw_panels

        panels = self._panels()
        return draw_panels([check._draw_small for check in panels.values()], ax, panels)


def _distinct(checks: dict[str, Check]) -> dict[str, Check]:
    """Return the checks, or only the first if they are all the same."""
    (name, first), *others = checks.items()
    return {name: first} if all(first.table.equals(each.table) for _, each in others) else checks


def _tests(checks: dict[str, Check], kind: str) -> dict[str, HypothesisTest]:
    return {name: test for name, check in checks.items() if (test := getattr(check, kind, None))}


def _least(pvalues: Iterable[float]) -> float:
    """Return the p-value of the hypothesis that several outcomes all pass. One test counts once."""
    each = np.array(list(pvalues), dtype=float)
    return float(np.fmin.reduce(holm(each[:1] if (each == each[0]).all() else each)))


def for_all(tests: Collection[HypothesisTest]) -> HypothesisTest:
    """Join the outcomes' tests of one hypothesis, by Bonferroni's rule."""
    worst, pvalue = min(tests, key=lambda test: test.pvalue), _least(test.pvalue for test in tests)
    return HypothesisTest(f"{worst.null}, whichever the outcome,", worst.statistic, pvalue)


def of_outcomes(
    checks: dict[str, Check], labels: Mapping[str, str], failures: Sequence[str] = ()
) -> Check:
    """Join the same check of several outcomes. `failures` say why any other has none."""
    first, names = next(iter(checks.values())), [label_of(name, labels) for name in checks]
    notes = (*failures, *shared_notes(names, [check.notes for check in checks.values()]))
    if isinstance(first, Diagnosis):
        return _diagnose_all(cast("dict[str, Diagnosis]", checks), labels, notes)
    table = pd.concat({name: check.table for name, check in checks.items()}, names=["outcome"])
    if isinstance(first, Description | JumpTable):
        # Each outcome has its own fit's rows. What they share is listed once, as the first has it.
        own = table[[outcome == variable for outcome, variable, *_ in table.index]]
        rows = pd.concat([own, table]).droplevel("outcome")
        once = rows[~rows.index.duplicated()]
        if isinstance(first, Description) or rows.equals(once.loc[rows.index]):
            return replace(first, table=once, notes=notes)
    tests = _tests(checks, "test").values()
    test = for_all(tests) if tests else None
    return OutcomesCheck(first.title, table, notes, test, checks, _variables=labels)


def _diagnose_all(
    pages: dict[str, Diagnosis], labels: Mapping[str, str], notes: tuple[str, ...]
) -> Diagnosis:
    table = pd.concat([page.table for page in pages.values()])
    table, alone = table[~table.index.duplicated()].copy(), []
    for name in table.index:
        rows = {o: page.table.loc[name] for o, page in pages.items() if name in page.table.index}
        pvalue = _least(row["pvalue"] for row in rows.values())
        # A result that its p-value does not decide, such as "inconclusive", outranks a pass.
        others = [row["result"] for row in rows.values() if row["result"] != _result(row["pvalue"])]
        result = others[0] if others and not pvalue < ALPHA else _result(pvalue)
        table.loc[name, ["pvalue", "result"]] = pvalue, result
        failing = [label_of(each, labels) for each, row in rows.items() if row["pvalue"] < ALPHA]
        if 0 < len(failing) < len(rows):
            alone.append(keeping(f"Taken alone, {name} fails for {', '.join(failing)}.", *failing))
    checks = {
        name: of_outcomes({o: p.checks[name] for o, p in pages.items() if name in p.checks}, labels)
        for name in dict.fromkeys(name for page in pages.values() for name in page.checks)
    }
    reasons = {name: why for page in pages.values() for name, why in page.reasons.items()}
    method = "Each p-value allows for all the outcomes, by Bonferroni's rule."
    title = next(iter(pages.values())).title
    return Diagnosis(title, table, (method, *alone, *notes), checks, reasons)

"""A design's tests on outcomes with no effect, whose noise is like the sample's own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from rdcont.arrays import FloatArray, IntArray, renumber
from rdcont.checks.base import Check
from rdcont.core.controls import Regression
from rdcont.core.least_squares import powers
from rdcont.core.linear import ROUNDING
from rdcont.core.resampling import RandomDraw, Resampling, seeded_draws
from rdcont.core.rows import Sides
from rdcont.errors import EstimationError
from rdcont.limits import MAX_SIMULATED_PEOPLE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

JOINT = "Joint test"
#: A test is sound if it rejects at most this multiple of its level: Bradley's (1978) liberal
#: criterion. Without it, enough draws would flag every test that is not exact.
TOLERATED = 1.5
#: The most chance that a design whose two tests have exactly their level is flagged.
FALSE_ALARM = 0.05
LIMITS = "This shows faults of the design's shape. It cannot show bias, sorting or selection."


def as_people(window: Sides, renumbered: bool = True) -> Sides:
    """Return a row for each person, since each needs a draw of their own.

    Unless `rows` are renumbered, they still point into the sample, and fits take them for copies.
    """
    if window.left.counts is None:
        return window
    if window.size > MAX_SIMULATED_PEOPLE:
        raise EstimationError(
            f"This simulates each person, and the window holds {window.size:,}. The limit with "
            f"freq_weights is {MAX_SIMULATED_PEOPLE:,}."
        )
    people = window.map(*(side.every(1) for side in window))
    return people.with_values("rows", np.arange(window.size)) if renumbered else people


def _residuals(window: Sides, order: int) -> tuple[FloatArray, IntArray]:
    """Return what each side's polynomial, the treatment and the controls leave, and for whom."""
    extra = [] if window.left.extra is None else list(window.joined("extra"))
    distance, right = window.joined("distance"), np.arange(len(window)) >= len(window.left)
    terms = [*powers(distance / distance.max(), order), window.joined("treatment"), *extra]
    design = np.array([term * on for term in terms for on in (~right, right)])
    fit = Regression(window, design, np.ones(len(window)), needed=0)
    outcome = window.joined("outcome")
    residuals = fit.fit((outcome - outcome[0])[None])[1][0, fit.rows]
    if not residuals.std() > ROUNDING * np.ptp(outcome):
        raise EstimationError("The fit leaves no residual, so there is no noise to imitate.")
    return residuals, fit.rows


def _correlation(standard: FloatArray, clusters: IntArray) -> float:
    """Return the mean product of two rows of a cluster, as in Moulton (1986), held to 0 to 1."""
    sums, sizes = np.bincount(clusters, standard), np.bincount(clusters)
    pairs = sizes @ (sizes - 1.0)
    return float(np.clip((sums @ sums - standard @ standard) / pairs, 0, 1)) if pairs else 0.0


@dataclass(frozen=True, eq=False)
class Noise:
    """A residual drawn at random for each row, and a normal shock for each cluster.

    Every row has the same distribution, so that no quantile has an effect either. Flipping the
    signs of each row's own residual would keep any effect on the outcome's spread.
    """

    residuals: FloatArray
    rows: int
    #: For each way of clustering, the rows' codes and the share of the variance that they share.
    shocks: tuple[tuple[IntArray, float], ...]

    @classmethod
    def of(cls, window: Sides, order: int) -> Noise:
        residuals, used = _residuals(window, order)
        ways = [renumber(way) for way in window.clusterings()]
        standard = residuals / residuals.std()
        shocks = tuple((codes, _correlation(standard, codes[used])) for codes in ways)
        return cls(residuals, len(window), shocks)

    @property
    def spread(self) -> float:
        return float(self.residuals.std())

    @property
    def correlation(self) -> float:
        return sum(share for _, share in self.shocks)

    def __call__(self, generator: np.random.Generator) -> FloatArray:
        """Draw an outcome, in the order of `joined`."""
        noise = np.sqrt(max(1 - self.correlation, 0)) * generator.choice(self.residuals, self.rows)
        for codes, share in self.shocks:
            noise += generator.normal(0, self.spread * np.sqrt(share), codes.max() + 1)[codes]
        return noise


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Check):
    """The share of false findings on outcomes with no effect.

    ``plot()`` draws the share of false findings against the test's level. A sound test keeps to
    45°.

    Attributes
    ----------
    table : DataFrame
        For the first row's test and then the joint test: ``rate``, its simulation error
        ``std_err``, the ``draws`` that gave a p-value, and ``result``.
    pvalues : DataFrame
        Each draw's p-values; NaN where it had none.
    alpha : float
        The tests' level.
    advice : tuple of str
        What to try instead; empty if the design passes.
    """

    pvalues: pd.DataFrame
    alpha: float
    advice: tuple[str, ...]

    @property
    def rates(self) -> pd.Series:
        """The share of false findings: the first row's test, then the joint test."""
        return self.table["rate"].copy()

    @property
    def result(self) -> str:
        """The worse of the two tests' results: "passes", "inconclusive" or "FAILS"."""
        found = set(self.table["result"])
        return next(each for each in ("FAILS", "inconclusive", "passes") if each in found)

    @property
    def passed(self) -> bool:
        """Whether neither test was shown to reject too often."""
        return self.result != "FAILS"

    @property
    def verdict(self) -> str:
        """The conclusion, in a sentence."""
        table, level = self._distinct(), f"{100 * self.alpha:g}%"
        if self.result == "passes":
            return f"Passes: there is no sign that a {level} test finds too many false effects."
        if self.result == "inconclusive":
            return f"Inconclusive: a rate is high for a {level} test, perhaps by chance. Draw more."
        failing = table["rate"][table["result"] == "FAILS"]
        rates = " and ".join(
            f"the {'joint test' if name == JOINT else f'test of {name}'} finds one in {rate:.1%}"
            for name, rate in failing.items()
        )
        return f"Fails: where there is no effect, {rates} of draws, against the {level} promised."

    def _distinct(self) -> pd.DataFrame:
        """Leave out a joint test that was not made, or that is the first test again."""
        first, joint = self.pvalues.to_numpy().T
        repeats = np.isnan(joint).all() or np.allclose(first, joint, equal_nan=True)
        return self.table[:1] if repeats else self.table

    def _shown(self) -> pd.DataFrame:
        names = {"rate": "False findings", "std_err": "Simulation error"}
        return self._distinct().rename(columns=names)

    def _verdicts(self) -> tuple[str, ...]:
        return (self.verdict, *self.advice)

    def _draw(self, ax: Any) -> Figure:
        from rdcont.report.figures.checks import draw_false_findings

        return draw_false_findings(self.pvalues[self._distinct().index], alpha=self.alpha, ax=ax)


def calibration(
    draw: RandomDraw,
    label: str,
    alpha: float,
    resampling: Resampling,
    remedies: Sequence[str] = (),
    notes: Sequence[str] = (),
) -> Calibration:
    """Count false findings. `draw` gives the p-values of two true hypotheses on a fresh outcome."""
    tests = pd.Index([label, JOINT], name="test")
    pvalues = pd.DataFrame(seeded_draws(draw, len(tests), resampling, "Calibrating"), columns=tests)
    draws, found = pvalues.count(), (pvalues < alpha).sum()
    if not draws.any():
        raise EstimationError(f"None of the {resampling.reps:,} draws gave a p-value.")
    rate = found / draws.where(draws > 0)
    # The chance of so many findings from a test that has its level, with Bonferroni's factor.
    pvalue = np.minimum(len(tests) * bdtrc(found - 1, draws, alpha), 1).where(draws > 0)
    high = rate > TOLERATED * alpha
    result = np.select(
        [draws == 0, high & (pvalue < FALSE_ALARM), high],
        ["not run", "FAILS", "inconclusive"],
        "passes",
    )
    std_err = np.sqrt(rate * (1 - rate) / draws)
    table = pd.DataFrame(
        {"rate": rate, "std_err": std_err, "draws": draws, "pvalue": pvalue, "result": result}
    )
    rule = (
        f"A test fails if its rate is over {100 * TOLERATED * alpha:g}% and its p-value, against "
        f"a rate of {100 * alpha:g}%, is under {FALSE_ALARM:g}."
    )
    lost = resampling.reps - draws.iloc[0]
    missing = [f"{lost:,} draws gave no p-value, and are not counted."] if lost else []
    advice = tuple(remedies) if "FAILS" in result else ()
    title = "False findings on outcomes with no effect"
    return Calibration(title, table, (*missing, rule, *notes, LIMITS), pvalues, alpha, advice)

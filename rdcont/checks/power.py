"""What a design can detect (Cattaneo, Titiunik and Vazquez-Bare, 2019).

The test is the fit's own. A study of another size has more of the
same rows or, with clusters, more clusters of the same size.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rdcont.arrays import FloatArray
from rdcont.checks.base import Check
from rdcont.core.adaptive import START_RATE
from rdcont.core.inference import Inference

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The table's default effects, as multiples of the minimum detectable one.
MULTIPLES = (0.25, 0.5, 0.75, 1.0, 1.25, 1.5)
CURVE_POINTS = 201
#: A power this high is as good as certain. If it ends lower, the figure has both signs, and runs to
#: this many times the detectable effect.
CERTAIN, WEAK_REACH = 0.99, 3
#: An effect of this many standard errors stands for an infinite one. So many points up to it place
#: the power's peak to 1%.
FAR, PEAK_POINTS = 1e6, 3001
#: Whole numbers of rows end here.
MOST_ROWS = 2.0**62
TWO_WAY = (
    "With two-way clusters no number of rows is enough in itself: the error depends on the "
    "clusters in each way. power() and mde() describe the study as it is."
)
AT_THE_ESTIMATE = (
    "Choose effects that would matter, and not the estimate: the power at the estimate only "
    "restates its p-value."
)


def bandwidth_rate(
    order: int, selector: str, reported: Inference, conventional: Inference
) -> float:
    """Return a, where the rule's bandwidth goes as n to the power −a.

    In theory the MSE-optimal one has 1 / (2p + 3), and the coverage-optimal one 1 / (p + 3). But
    those rules narrow only as they find bias: on a straight outcome they never do. So a fit whose
    bias is as large as its noise gets the whole rate. One that shows none gets half, since a
    larger study may find some. The "adaptive" rule narrows a little whatever it finds.
    """
    if selector == "manual":
        return 0.0
    if selector == "adaptive":
        return -START_RATE
    bias = reported.values[0] - conventional.values[0]
    noise = reported.std_err[0] ** 2 - conventional.std_err[0] ** 2  # about the bias's variance
    found = bias**2 / noise if bias**2 < noise else 1.0
    optimal = 1 / (2 * order + 3)
    for_coverage = 1 / (order + 3) - optimal if selector.startswith("cer") else 0.0
    return float(optimal * (1 + found) / 2 + for_coverage)


@dataclass(frozen=True)
class Precision:
    """A standard error, and how it would change with the size of the study."""

    test: Inference  # of the first term
    nobs: int
    narrowing: float  # `bandwidth_rate`
    derivative: int

    @property
    def rate(self) -> float:
        """The error falls as n to this power, as the variance is of order 1 / (n h^(1 + 2ν))."""
        return (1 - self.narrowing * (1 + 2 * self.derivative)) / 2

    def mde(self, power: float, alpha: float) -> float:
        return self.test.detectable(power, alpha)

    def rows(self, effects: FloatArray, power: float, alpha: float) -> FloatArray:
        """Return the rows in all that give this power; infinity against an effect of zero."""
        with np.errstate(divide="ignore", over="ignore"):
            growth = self.test.shortfall(effects, power, alpha) ** (1 / self.rate)
        return np.ceil(self.nobs * growth * (1 - 1e-12))  # rounding must not add a row


@dataclass(frozen=True, eq=False, repr=False)
class PowerAnalysis(Check):
    """The power against several effects, and the rows that each would need.

    ``plot()`` draws the power curve, and marks the minimum detectable effect.

    Attributes
    ----------
    table : DataFrame
        By effect: ``power``, ``nobs_needed`` and, with clusters, ``clusters_needed``.
    mde : float
        The least positive effect from which on the test has the chosen power. It is infinite if
        the first stage is too weak for that, even if some effects are detected so often.
    """

    mde: float
    _unit: float  # the same, or if it is infinite, what it would be with a known first stage
    _test: Inference
    _power: float
    _alpha: float
    _xlabel: str

    def _draw(self, ax: Any) -> Figure:
        from rdcont.report.figures.checks import draw_power

        # With a first stage the curve is not symmetric, and with a weak one it may turn.
        ends = [0, *self.table.index, MULTIPLES[-1] * self._unit]
        if _ceiling(self._test, self._alpha) < CERTAIN:
            ends += [-WEAK_REACH * self._unit, WEAK_REACH * self._unit]
        reach = np.abs(ends).max()
        effects = np.linspace(-reach if min(ends) < 0 else 0, reach, CURVE_POINTS)
        curve = pd.Series(self._test.power(effects, self._alpha), effects)
        return draw_power(curve, self.mde, self._power, self._xlabel, ax=ax)


def _ceiling(test: Inference, alpha: float) -> float:
    """Return the power against ever larger effects, which is that of the first stage's own test."""
    return float(test.power(FAR * test.std_err[0], alpha))


def _turning(test: Inference, alpha: float) -> list[str]:
    """Say where the power goes, if it does not rise to certainty (Anderson and Rubin's test)."""
    if (ceiling := _ceiling(test, alpha)) >= CERTAIN:
        return []
    effects = test.std_err[0] * np.sinh(np.linspace(-1, 1, PEAK_POINTS) * np.arcsinh(FAR))
    powers = test.power(effects, alpha)
    text = (
        f"Against ever larger effects the power tends to {ceiling:.0%}, the chance of detecting "
        "the first stage itself. It differs between an effect and its opposite."
    )
    if powers.max() > ceiling + 1 - CERTAIN:
        text += (
            f" It peaks at {powers.max():.0%}, near an effect of {effects[powers.argmax()]:.2g}, "
            "and falls beyond that."
        )
    return [text]


def power_table(
    precision: Precision,
    effects: FloatArray | None,
    power: float,
    alpha: float,
    label: str,
    clusters: int | None,
    two_way: bool,
) -> PowerAnalysis:
    """`label` names the effect, and `clusters` are those of the whole sample."""
    test, mde = precision.test, precision.mde(power, alpha)
    std_err = test.std_err[0]
    unit = mde if mde < np.inf else replace(test, inverted=False).detectable(power, alpha)
    effects = unit * np.array(MULTIPLES) if effects is None else effects
    index = pd.Index(effects, name="effect")
    table, assumed = pd.DataFrame({"power": test.power(effects, alpha)}, index), TWO_WAY
    if not two_way:
        rows = pd.Series(precision.rows(effects, power, alpha), index)
        table["nobs_needed"] = rows = rows.where(rows < MOST_ROWS).astype("Int64")
        if clusters is not None:
            needed = np.ceil(rows * (clusters / precision.nobs) - 1e-9)
            table["clusters_needed"] = needed.astype("Int64")
        units = "rows" if clusters is None else "clusters"
        bandwidth = "narrows as the sample grows" if precision.narrowing else "stays as it is"
        assumed = (
            f"The rows needed for that power are those in all. They assume more or fewer {units} "
            f"like these, and a bandwidth that {bandwidth}."
        )
    test_name, wanted = f"a {100 * alpha:g}% test", f"{100 * power:g}% power"
    found = f"With these {precision.nobs:,} rows the standard error is {std_err:.4g}"
    if mde < np.inf:
        found += f", so {test_name} has {wanted} against an effect of {mde:.4g}."
    else:
        found += f", but {test_name} lacks {wanted} against large effects: the first stage is weak."
    title = f"Power of the test of the {label}"
    notes = (found, *_turning(test, alpha), assumed, AT_THE_ESTIMATE)
    return PowerAnalysis(title, table, notes, mde, unit, test, power, alpha, f"True {label}")

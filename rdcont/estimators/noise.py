"""Outcomes with no effect, whose noise is like that of a sample's own outcome."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rdcont.arrays import FloatArray, IntArray, renumber
from rdcont.errors import EstimationError
from rdcont.estimators.controls.regression import Regression
from rdcont.estimators.jump import ROUNDING
from rdcont.estimators.sides import Sides
from rdcont.limits import MAX_SIMULATED_PEOPLE
from rdcont.smoothing.least_squares import powers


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

"""Do units sort around the cutoff?"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rdcont.arrays import Pair
from rdcont.checks.base import Specification, TestedCheck
from rdcont.checks.binomial import binomial_tests
from rdcont.core.hypotheses import HypothesisTest, all_zero
from rdcont.core.inference import Gaussian, pointwise
from rdcont.core.linear import Estimates
from rdcont.core.rows import split
from rdcont.data.assemble import with_incomplete_rows
from rdcont.data.sample import Sample
from rdcont.errors import EstimationError, OptionError
from rdcont.estimators.density import (
    SideDensity,
    density_bandwidths,
    density_jump,
    histogram,
    side_densities,
)
from rdcont.report.numbers import format_pvalue
from rdcont.report.table import Table
from rdcont.report.text import Advice
from rdcont.wording import plural

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The figure shows this many bandwidths on each side, in this many bins.
PLOT_REACH = 2.5
PLOT_BINS = 20
CURVE_POINTS = 15
#: The fit's variance soars towards the window's far end, so the curve stops short of it.
CURVE_REACH = 0.75


@dataclass(frozen=True, eq=False, repr=False)
class DensityTest(TestedCheck):
    """The running variable's density on each side, and the test that it is continuous.

    ``plot()`` draws the histogram, with the fitted density on each side.

    Attributes
    ----------
    bandwidth : (left, right)
    binomial : DataFrame
        The rows on each side of ever wider windows, and the p-value of an even split. It counts
        a cluster's rows at one running value once, and ignores sampling weights.
    """

    bandwidth: Pair
    binomial: pd.DataFrame
    _histogram: pd.DataFrame
    _curves: pd.DataFrame
    _cutoff: Any
    _running: str

    def _shown(self) -> pd.DataFrame:
        return self.table[["estimate", "std_err", "pvalue", "bandwidth", "nobs_effective"]]

    def _lay_out(self, labels: Any = None, **options: Any) -> Table:
        # The two sides and their difference are read together, so they have the same decimals.
        least = self.table["std_err"].to_numpy().reshape(-1, 3).min(axis=1)
        return super()._lay_out(labels, scales=least.repeat(3), **options)

    def _draw(self, ax: Any) -> Figure:
        from rdcont.report.figures.cutoff import draw_density

        return draw_density(
            self._histogram, self._curves, cutoff=self._cutoff, xlabel=self._running, ax=ax
        )


def _curve(spec: Specification, fit: SideDensity) -> pd.DataFrame:
    reach = min(CURVE_REACH * fit.bandwidth, fit.side.distance[-1])
    grid = fit.side.sign * np.linspace(0, reach, CURVE_POINTS)
    values, std_err = np.array([(at.values[0], at.std_err()[0]) for at in map(fit.at, grid)]).T
    curve = pointwise(values, std_err).rename(columns={"estimate": "density"})
    return curve.assign(x=spec.positions(grid), side=fit.side.name)


def choose_rows(spec: Specification, sample: Sample, all_rows: bool) -> Specification:
    """Bring back the rows that have a running value but were dropped, or say that they are out."""
    if sample.complete:
        return spec
    whole = with_incomplete_rows(sample)
    if whole is None:
        if all_rows:
            raise OptionError(
                "all_rows=True cannot tell which dropped rows belong to this group. Fit the group "
                "on its own, with subset=."
            )
        return spec.noting("The test leaves out any rows that the fit dropped for missing values.")
    dropped = f"{plural(whole.nobs - sample.nobs, 'row')} that the fit dropped"
    if not all_rows:
        note = f"The test leaves out {dropped} for missing values."
        advice = Advice("all_rows=True includes those rows.")
        return spec.noting(note, advice) if whole.nobs > sample.nobs else spec
    sides = split(
        whole.running,
        whole.right,
        whole.outcome,
        weights=whole.weights,
        clusters=whole.clusters,
        counts=whole.counts,
        ways=whole.ways,
    )
    return replace(spec, sides=sides).noting(f"The test includes {dropped}.")


def _rows(estimates: Estimates, fits: list[SideDensity], names: list[str]) -> pd.DataFrame:
    table = pointwise(estimates.values, estimates.std_err(), index=names)
    table.loc[names[:2], ["z", "pvalue"]] = np.nan
    rows = [fit.side.size for fit in fits]
    return table.assign(
        bandwidth=[*(fit.bandwidth for fit in fits), np.nan], nobs_effective=[*rows, sum(rows)]
    )


def _binomial_note(binomial: pd.DataFrame) -> str:
    left, right, pvalue = binomial.iloc[0]
    return (
        f"Within {binomial.index[0]:.4g} of the cutoff, the split between left and right is "
        f"{left:,.0f} to {right:,.0f}: the binomial test's p-value is {format_pvalue(pvalue, 3)}."
    )


def density_test(spec: Specification, bandwidth: Pair | None) -> DensityTest:
    sides = spec.sides
    bandwidth = bandwidth or density_bandwidths(sides)
    fits = side_densities(sides, bandwidth)
    densities = density_jump(fits)
    if not densities.std_err()[2] > 0:
        raise EstimationError("The density's jump has no measurable error. Give a wider bandwidth.")
    table = _rows(densities, fits, ["left", "right", "difference"])
    running = spec.names.running
    null = f"the density of '{running}' is continuous at the cutoff"
    test = HypothesisTest(null, float(table["z"].iloc[2]), float(table["pvalue"].iloc[2]))
    if spec.polynomial.derivative:
        # A kink design needs the density to be smooth (Card, Lee, Pei and Weber, 2015).
        slopes = density_jump(fits, derivative=1)
        names = ["slope, left", "slope, right", "slope, difference"]
        table = pd.concat([table, _rows(slopes, fits, names)])
        changes = Gaussian.of(Estimates.stack([densities[2:], slopes[2:]]), spec.seed)
        test = all_zero(changes, f"the density of '{running}' has no jump and no kink")
    notes = [
        "The test is that of Cattaneo, Jansson and Ma (2020): a local cubic, triangular kernel."
    ]
    binomial = binomial_tests(sides)
    notes.append(_binomial_note(binomial))
    if any(2 * fit.side.distinct() < fit.side.size for fit in fits):
        notes.append("Running values repeat, so heaping or rounding can also make the test reject.")
    low, high, heights = histogram(sides, (PLOT_REACH * max(bandwidth),) * 2, PLOT_BINS)
    return DensityTest(
        "Density of the running variable",
        table,
        (*notes, *spec.notes),
        test,
        bandwidth,
        binomial,
        pd.DataFrame(
            {"left": spec.positions(low), "right": spec.positions(high), "density": heights}
        ),
        pd.concat([_curve(spec, fit) for fit in fits], ignore_index=True),
        spec.cutoff,
        spec.names.running,
    )

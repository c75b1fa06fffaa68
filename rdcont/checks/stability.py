"""Does the estimate depend on the bandwidth, or on the rows nearest the cutoff?"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rdcont.arrays import FloatArray
from rdcont.checks.base import ALPHA, Specification, TestedCheck, require_any
from rdcont.core.hypotheses import HypothesisTest, all_zero
from rdcont.core.inference import Allowance, Inference
from rdcont.core.joint import Piece, covariance_is_unknown, together
from rdcont.errors import DataError, EstimationError, RDError
from rdcont.report.numbers import format_number
from rdcont.report.text import join_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The default bandwidths and donut radii, in units of the fit's bandwidth.
BANDWIDTH_MULTIPLES = np.array([0.5, 0.75, 1, 1.25, 1.5, 2])
RADIUS_MULTIPLES = np.array([0, 0.02, 0.05, 0.1, 0.15])


@dataclass(frozen=True, eq=False)
class Refitted:
    """The average effect of one more fit."""

    piece: Piece
    effective: tuple[int, int]
    failures: list[str]  # warnings that its bootstrap or jackknife failed
    allowance: Allowance

    def with_noise_of(self, other: Refitted, spec: Specification) -> Piece:
        """Return its piece, with the shared noise that another fit has measured."""
        own, theirs = self.allowance, other.allowance
        allowance = Allowance(
            replace(theirs.outcome, doubt=own.outcome.doubt),
            replace(theirs.treatment, doubt=own.treatment.doubt),
        )
        if allowance == own:
            return self.piece
        return replace(self.piece, estimates=spec.inferred(self.piece.effect, allowance))


@dataclass(frozen=True, eq=False, repr=False)
class Stability(TestedCheck):
    """The average effect under other settings, and the test that it stays the same.

    ``plot()`` draws each estimate with its interval. The fit's own setting is marked.

    Attributes
    ----------
    inconclusive : bool
        Whether an estimate leaves the fit's own 95% interval, and yet the test is too imprecise
        to reject. That is no evidence of stability.
    """

    inconclusive: bool
    _baseline: float
    _xlabel: str
    _ylabel: str

    def _shown(self) -> pd.DataFrame:
        return self.table.drop(columns=["z", "pvalue"])

    def _draw(self, ax: Any) -> Figure:
        from rdcont.report.figures.checks import draw_intervals

        own = self._baseline if self._baseline in self.table.index else None
        return draw_intervals(
            self.table, xlabel=self._xlabel, ylabel=self._ylabel, highlight=own, ax=ax
        )


def _test_changes(pieces: list[Piece], null: str) -> HypothesisTest:
    """Test that each later fit estimates what the first does, allowing for their shared rows."""
    if covariance_is_unknown(pieces):
        raise RDError("The plug-in formulas give no covariance between fits.")
    joint, each = together(pieces), np.eye(len(pieces))
    changes = joint.combined(each[1:] - each[0])
    distinct = changes.std_err > 1e-6 * joint.std_err[0]
    if not distinct.any():
        raise RDError("No estimate differs from the fit's own.")
    return all_zero(changes[distinct], null)


def _doubt(table: pd.DataFrame, own: Inference, test: HypothesisTest | None) -> list[str]:
    """Say so if the estimate moves far, and the test fails to reject only for want of precision."""
    at = (table["estimate"] - own.values[0]).abs().idxmax()
    far = table["estimate"][at]
    (lower,), (upper,) = own.intervals(ALPHA)
    if test is None or test.pvalue < ALPHA or not (far < lower or far > upper):
        return []
    before, after = (format_number(each, 3, own.std_err[0]) for each in (own.values[0], far))
    return [
        f"The check is inconclusive: the estimate moves from {before} to {after} at "
        f"{table.index.name} {at:.4g}, outside the fit's own interval, but too imprecisely to tell "
        "that from chance."
    ]


def _over(
    spec: Specification,
    refit: Callable[[float], Refitted],
    grid: pd.Index,
    baseline: float,
    null: str,
    last_noise: bool = False,
) -> tuple[pd.DataFrame, tuple[str, ...], HypothesisTest | None, bool]:
    """Refit along a grid. Return the table, its notes, the test, and if it is inconclusive.

    With `last_noise`, the test gives every fit the shared noise of the one at the largest value.
    """
    fits, notes = {}, []
    for value in dict.fromkeys([baseline, *grid]):
        try:
            fit = refit(value)
            if np.isnan(fit.piece.estimates.values[0]):
                raise EstimationError(
                    "The treatment does not move enough, or the rows are too few."
                )
            fits[value] = fit
            notes += [f"Warning: At {grid.name} {value:.4g}, {each}" for each in fit.failures]
        except (EstimationError, DataError) as error:
            notes.append(f"No estimate at {grid.name} {value:.4g}. {error}")
    require_any(any(value in fits for value in grid), notes)
    rows = [fits.get(at) for at in grid]
    table = Inference.stack([fit.piece.estimates if fit else None for fit in rows]).frame(grid)
    left, right = np.transpose([fit.effective if fit else (0, 0) for fit in rows])
    last = fits[max(fits)]
    pieces = [e.with_noise_of(last, spec) if last_noise else e.piece for e in fits.values()]
    try:
        test = _test_changes(pieces, null)
    except RDError as error:
        test = None
        notes.append(f"There is no joint test. {error}")
    doubt = _doubt(table, fits[baseline].piece.estimates, test) if baseline in fits else []
    table = table.assign(nobs_left=left, nobs_right=right)
    return table, (*doubt, *notes, *spec.notes), test, bool(doubt)


def _axes(spec: Specification, setting: str, term: str) -> tuple[str, str]:
    running, outcome = map(spec.names.label, (spec.names.running, spec.names.outcome))
    return join_text(setting, running), join_text(f"{term} on ", outcome)


def _steady_multiples(spec: Specification, multiples: FloatArray) -> tuple[FloatArray, list[str]]:
    """Leave out the multiples of the bandwidths that would widen them into a changing mix."""
    # A continuous treatment's effects are estimated within each cutoff, whatever their mix.
    if spec.sides.left.cutoff_codes is None or spec.bandwidths.treatment is not None:
        return multiples, []
    kept = multiples <= max(np.divide(spec.steady_reach(), spec.bandwidths.widest).min(), 1)
    note = "Wider bandwidths are left out: some cutoffs' rows would end inside them."
    return multiples[kept], [] if kept.all() else [note]


def sensitivity(
    spec: Specification, refit: Callable[[float], Refitted], grid: FloatArray | None, term: str
) -> Stability:
    """`refit` takes a factor for all the bandwidths, and `grid` is of the one on the left."""
    main = spec.bandwidths.main[0]
    if grid is None:
        multiples, limits = _steady_multiples(spec, BANDWIDTH_MULTIPLES)
        grid, spec = main * multiples, spec.noting(*limits)
    null = f"the {term} is the same at every bandwidth"
    index = pd.Index(grid, name="bandwidth")
    table, notes, test, doubt = _over(spec, lambda h: refit(h / main), index, main, null)
    method = (
        f"Each row is the {term}. The fit's bandwidth is {main:.4g}; its other bandwidths stay in "
        "proportion."
    )
    labels = _axes(spec, "Bandwidth in ", term)
    return Stability(
        "Sensitivity to the bandwidth", table, (method, *notes), test, doubt, main, *labels
    )


def _default_radii(spec: Specification) -> FloatArray:
    """Return radii of which each drops more rows than the last."""
    radii = min(spec.bandwidths.main) * RADIUS_MULTIPLES
    dropped = sum(side.distance.searchsorted(radii) for side in spec.sides)
    radii = radii[np.unique(dropped, return_index=True)[1]]
    # With few running values no radius reaches a row, so leave out the nearest value instead.
    return radii if len(radii) > 1 else np.array([0, min(side.reach(2) for side in spec.sides)])


def donut(
    spec: Specification, refit: Callable[[float], Refitted], radii: FloatArray | None, term: str
) -> Stability:
    radii = _default_radii(spec) if radii is None else radii
    null = f"the {term} is the same without the rows nearest the cutoff"
    index = pd.Index(radii, name="radius")
    # A heap at the cutoff passes for shared noise, and would so hide itself from the test.
    table, notes, test, doubt = _over(spec, refit, index, 0.0, null, last_noise=True)
    method = (
        f"Each row is the {term} without the rows nearer than the radius, at the fit's bandwidths."
    )
    labels = _axes(spec, "Radius left out, in ", term)
    return Stability("Donut estimates", table, (method, *notes), test, doubt, 0.0, *labels)

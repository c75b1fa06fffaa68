"""Many controls, taken out of an outcome once so that any local fit can follow.

A row's controls are valued by the regression on all the other rows. With the row itself among them,
its group's effect would take up part of whatever the regression's polynomial misses, and a local
fit would be pulled toward that polynomial however many groups there were.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rdcont.arrays import FloatArray, IntArray
from rdcont.core.controls import Regression, absorbed, as_few_covariates
from rdcont.core.fixed_effects import accompanied
from rdcont.core.least_squares import powers
from rdcont.core.products import combine, dot
from rdcont.core.rows import Sides
from rdcont.core.units import Units
from rdcont.frequencies import among, median


class Partialled:
    """A window whose outcome is Y less its controls' leave-one-out fit.

    Parameters
    ----------
    order
        That of each side's polynomial in the running variable.
    in_treatment
        Whether each side has a surface, quadratic in the treatment too.
    cutoffs
        The codes of the cutoffs that have surfaces of their own, and whose rows are used. By
        default all share one.
    """

    def __init__(
        self, window: Sides, order: int, in_treatment: bool = False, cutoffs: Sequence[int] = ()
    ) -> None:
        # A bootstrap's copies of a row are one row with more weight, and are left out together.
        rows = window.joined("rows")
        first = np.append(True, rows[1:] != rows[:-1])
        copies = np.diff(np.flatnonzero(first), append=len(rows))
        cutoffs = () if window.left.cutoff_codes is None else cutoffs
        wanted = np.isin(window.joined("cutoff_codes"), cutoffs) if cutoffs else True
        kept = accompanied(window.factor_codes(), first & wanted, window.counts)
        self._distinct = distinct = window.select(kept)
        if not all(map(len, distinct)):
            raise absorbed(window)
        self._copies = copies[kept[first]]
        self._weights = self._copies * (
            1.0 if window.left.weights is None else distinct.joined("weights")
        )
        self._design, jumps = _design(distinct, order, in_treatment, cutoffs)
        self._fit = Regression(distinct, self._design, self._weights, jumps)
        #: The positions of the covariates that could not be used.
        self.unused = tuple(np.flatnonzero(~self._fit.used).tolist())
        outcome, self._residuals = self._adjust(distinct.joined("outcome"))
        #: Which of the window's rows are in `sides`.
        self.kept = np.repeat(kept[first], copies)
        bare = (distinct if first.all() else window.select(self.kept)).without_covariates()
        #: The window without its controls, or the rows that are alone in a group.
        self.sides = bare.with_values("outcome", outcome.repeat(self._copies))

    def _adjust(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        coefficients, residuals = self._fit.fit(values[None])
        adjusted = combine(coefficients, self._design, onto=residuals / self._fit.residual_share)[0]
        return adjusted + dot(values - adjusted, self._weights) / self._weights.sum(), residuals

    def with_treatment(self) -> Sides:
        """Return `sides` with the treatment adjusted in the same way."""
        treatment = self._adjust(self._distinct.joined("treatment"))[0]
        return self.sides.with_values("treatment", treatment.repeat(self._copies))

    def raw_weights(self, weights: FloatArray) -> FloatArray:
        """Return weights that give on Y what `weights` of sum zero give on adjusted Y."""
        fit = self._fit
        through_residuals = fit.fit((weights / fit.residual_share / self._weights)[None])[1][0]
        return fit.row(dot(self._design, weights)) + self._weights * through_residuals

    @cached_property
    def _restored(self) -> FloatArray:
        return self._fit.restore(self._residuals)

    @cached_property
    def _places(self) -> IntArray:
        """Each row's place here, by its position in the sample."""
        rows = self._distinct.joined("rows")
        indices = np.zeros(rows.max() + 1, dtype=np.intp)
        indices[rows] = np.arange(len(rows))
        return indices

    def influence(self, parts: list[tuple[IntArray, FloatArray]], units: Units) -> FloatArray:
        """Return what estimating the controls adds to the influence of a weighted sum of outcomes.

        `parts` are rows, by their position in the sample, and their weights. `units` are those of
        `sides`.
        """
        rows, each = map(np.concatenate, zip(*parts, strict=True))
        weights = np.bincount(self._places.take(rows), each, len(self._distinct))
        extra = self.raw_weights(weights) * self._restored
        extra -= weights / self._fit.residual_share * self._residuals
        codes = np.append(units.left, units.right).take(np.cumsum(self._copies) - 1)
        return np.bincount(codes, units.scaled(extra[0], codes), units.count)


def _design(
    window: Sides, order: int, in_treatment: bool, codes: Sequence[int]
) -> tuple[FloatArray, int]:
    """Return the polynomials, the jumps first, and the number of jumps."""
    right = np.arange(len(window)) >= len(window.left)
    x = window.joined("distance")
    terms = powers(x / (x.max() or 1), order)[1:]
    cutoffs = [window.joined("cutoff_codes") == code for code in codes] or [np.ones_like(right)]
    jumps = [cutoff & right for cutoff in cutoffs if 0 < right[cutoff].sum() < cutoff.sum()]
    cells = [cutoff & side for cutoff in cutoffs for side in (~right, right)]
    steps, size = jumps + cutoffs[1:], order + 3 * in_treatment
    design = np.empty((len(steps) + len(cells) * size, len(x)))
    design[: len(steps)] = steps
    for rows, own in zip(cells, np.split(design[len(steps) :], len(cells)), strict=True):
        np.multiply(terms, rows, out=own[:order])
        if in_treatment:
            t = window.joined("treatment")
            t = (t - (median(t[rows], among(window.counts, rows)) if rows.any() else 0)) * rows
            own[order:] = t, t * terms[0], t * t
    return design, len(jumps)


@dataclass(frozen=True, eq=False)
class Prepared:
    """A continuous design's window, with no controls left but a few covariates."""

    sides: Sides
    partialled: Partialled | None  # if the controls were many
    indicators: int = 0  # the leading covariates that stand for fixed effects

    @classmethod
    def of(cls, window: Sides, cutoffs: Sequence[int] = ()) -> Prepared:
        few = as_few_covariates(window, window)
        if few is not None:
            return cls(few, None, len(few.left.covariates) - len(window.left.covariates))
        partialled = Partialled(window, 2, True, cutoffs)
        return cls(partialled.sides, partialled)

    def units(self, window: Sides, units: Units) -> Units:
        """Return the units of `sides`, given those that serve the window it came from."""
        if self.partialled is None:
            return units
        kept = np.split(self.partialled.kept, [len(window.left)])
        left, right = (units.codes(side)[rows] for side, rows in zip(window, kept, strict=True))
        return replace(units, left=left, right=right)

    def unused(self, found: Iterable[int]) -> tuple[int, ...]:
        """Return the model's unused covariates, given those that a fit on `sides` found."""
        if self.partialled is not None:
            return self.partialled.unused
        return tuple(index - self.indicators for index in found if index >= self.indicators)

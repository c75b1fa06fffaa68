"""A fit's own estimator, applied to many other outcomes at once."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Protocol

import numpy as np

from rdcont.arrays import BoolArray, FloatArray
from rdcont.checks.base import Specification
from rdcont.errors import EstimationError
from rdcont.estimators.jump import Jump
from rdcont.estimators.sides import Sides
from rdcont.estimators.units import Units
from rdcont.inference.estimates import Estimates
from rdcont.terms import BINARY_TERMS

#: Numbers in the influence of one batch of outcomes: 400 MB.
BATCH_CELLS = 50_000_000


class Refit(Protocol):
    """The fit's own estimator, ready for other outcomes."""

    window: Sides
    units: Units
    terms: list[str]
    ranks: FloatArray  # of the terms after the first
    spans: FloatArray  # their first and last ranks, which differ for a block

    def __call__(
        self, outcomes: list[FloatArray], present: list[BoolArray] | None, units: Units
    ) -> Estimates:
        """Return the effects, term by term, with the outcomes varying fastest."""


class RatioRefit:
    """The ratio of an outcome's jump to the treatment's, with its error when the ratio is zero."""

    def __init__(self, spec: Specification) -> None:
        self._specification = spec
        self.terms = BINARY_TERMS.labels([])
        self.ranks = np.empty(0)
        self.spans = np.empty((0, 2))
        self._jump = Jump(spec.sides.without_covariates(), spec.polynomial, spec.bandwidths)
        self.window, self.units = self._jump.window, self._jump.units
        self._first_stage = 1.0 if self.window.sharp else self._jump.of(self._jump.treatment, False)
        if self._first_stage == 0:
            raise EstimationError("The fit has no first stage, so there is no effect to falsify.")

    def __call__(
        self, outcomes: list[FloatArray], present: list[BoolArray] | None, units: Units
    ) -> Estimates:
        jump, spec, values = self._jump, self._specification, np.hstack(outcomes)
        codes = np.concatenate([units.left, units.right])
        if present is not None:
            rows = np.concatenate(present)
            jump = Jump(self.window.select(rows), spec.polynomial, spec.bandwidths)
            values, codes = values[:, rows], codes[rows]
        weights = jump.raw_weights(spec.corrected) / self._first_stage
        influence = units.total(jump.residuals(values), weights * jump.residual_inflation(), codes)
        return units.estimates(values @ weights, influence)


def by_known_rows(variables: Iterable[FloatArray]) -> Iterable[tuple[BoolArray, list[int]]]:
    """Return each pattern of rows with a value, and the indices of the variables that have it."""
    patterns: dict[bytes, tuple[BoolArray, list[int]]] = {}
    for index, known in enumerate(map(np.isfinite, variables)):
        patterns.setdefault(np.packbits(known).tobytes(), (known, []))[1].append(index)
    return patterns.values()


def each_outcome(
    refit: Refit, outcomes: list[FloatArray], units: Units
) -> Iterator[tuple[int, Estimates]]:
    """Yield each outcome's place and effects. Outcomes with the same missing rows share a fit."""
    cut, terms = [len(refit.window.left)], len(refit.terms)
    size = max(BATCH_CELLS // max(terms * units.count, len(refit.window)), 1)
    for known, indices in by_known_rows(outcomes):
        present = None if known.all() else np.split(known, cut)
        for batch in (indices[at : at + size] for at in range(0, len(indices), size)):
            values = np.array([outcomes[index] for index in batch], dtype=float)
            values -= values[:, [known.argmax()]]
            by_side = [np.ascontiguousarray(each) for each in np.split(values, cut, axis=1)]
            try:
                effects = refit(by_side, present, units)
            except EstimationError:
                effects = units.blank(terms * len(batch))
            effects = units.estimates(effects.values, effects.influence)
            for column, index in enumerate(batch):
                yield index, effects[column :: len(batch)]

"""What a design's estimator is, and what it returns."""

from dataclasses import dataclass, field, replace
from typing import Protocol, runtime_checkable

import numpy as np

from rdcont.arrays import FloatArray, Pair
from rdcont.core.bandwidths import Bandwidths
from rdcont.core.jump import Polynomial
from rdcont.core.linear import Estimates, Fractions
from rdcont.core.rows import Sides
from rdcont.core.units import Units
from rdcont.terms import Term


@dataclass(frozen=True, eq=False)
class Effects:
    """One estimate for each term, of which the first is the main one; and the first stage."""

    terms: tuple[Term, ...]
    corrected: Estimates
    conventional: Estimates
    units: Units
    #: The uncorrected jump in the treatment, or in each of its quantiles. By default it is sharp.
    first_stage: Estimates = field(default_factory=lambda: Estimates(np.ones(1), np.zeros((1, 0))))
    #: First stages by (left, right).
    limits: FloatArray = field(default_factory=lambda: np.array([[0.0, 1.0]]))
    #: The jumps that the leading terms divide by, if they are ratios: conventional, then corrected.
    denominators: tuple[Estimates, Estimates] | None = None
    unused_covariates: tuple[int, ...] = ()
    #: Columns, by index on the grid, that the design adds to its table of effects.
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    #: Why a level of the grid has no estimate or no standard error.
    reasons: dict[int, str] = field(default_factory=dict)
    #: A dataclass of what else the design's results read. The record keeps it: it holds no rows.
    details: object = None

    def __post_init__(self) -> None:
        """Tell each estimate how the units add up, so that no design can forget to."""
        if self.units.dependence.is_plain:
            return

        def on_units(each: Estimates) -> Estimates:
            return replace(each, dependence=self.units.dependence) if each.influence.size else each

        for name in ("corrected", "conventional", "first_stage"):
            vars(self)[name] = on_units(getattr(self, name))
        if self.denominators is not None:
            vars(self)["denominators"] = tuple(map(on_units, self.denominators))

    def reported(self, corrected: bool) -> Estimates:
        return self.corrected if corrected else self.conventional

    def fractions(self, corrected: bool) -> Fractions:
        """Return the two jumps of each ratio, with their joint covariance."""
        if self.denominators is None:
            return Fractions.none()
        conventional = self.denominators[0].values
        rows = slice(len(conventional))
        return Fractions.of(
            self.reported(corrected)[rows],
            self.denominators[corrected],
            self.conventional.values[rows],
            conventional,
        )


class Plan(Protocol):
    """Everything that a fit holds fixed. Calling it on a sample gives the effects."""

    @property
    def polynomial(self) -> Polynomial: ...

    @property
    def bandwidths(self) -> Bandwidths: ...

    @property
    def window(self) -> Pair:
        """How far from the cutoff it reads."""

    def __call__(self, sides: Sides) -> Effects: ...

    def for_refits(self, effects: Effects) -> "Plan":
        """Fix whatever else the sample decided, so that bootstrap draws do not decide it again."""


@runtime_checkable
class ReadsOutcome(Protocol):
    """A plan that holds something fitted to the outcome, such as its trend."""

    def for_outcome(self, sides: Sides) -> Plan:
        """Return the plan for the same rows and bandwidths, with the outcome of `sides`."""

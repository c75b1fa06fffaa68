"""What a design's estimator is, and what it returns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Protocol, runtime_checkable

import numpy as np

from rdcont.arrays import FloatArray, Pair
from rdcont.core.allowances import allowance_for
from rdcont.core.bandwidths import Bandwidths
from rdcont.core.inference import Allowance
from rdcont.core.jump import Jump, Polynomial
from rdcont.core.kernels import Kernel
from rdcont.core.linear import Effect, Linear
from rdcont.core.rows import Sides
from rdcont.core.units import Units
from rdcont.terms import BINARY_TERMS, Term


@dataclass(frozen=True, eq=False)
class Effects:
    """One estimate for each term, of which the first is the main one; and the first stage."""

    terms: tuple[Term, ...]
    conventional: Effect
    corrected: Effect
    units: Units
    #: Measures what the sandwich misses. Refits do not call it.
    allowance: Callable[[], Allowance] = Allowance
    #: The uncorrected jump in the treatment, or in each of its quantiles. By default it is sharp.
    first_stage: Linear = field(default_factory=lambda: Linear(np.ones(1), np.zeros((1, 0))))
    #: First stages by (left, right).
    limits: FloatArray = field(default_factory=lambda: np.array([[0.0, 1.0]]))
    unused_covariates: tuple[int, ...] = ()
    #: Columns, by index on the grid, that the design adds to its table of effects.
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    #: Why a level of the grid has no estimate or no standard error.
    reasons: dict[int, str] = field(default_factory=dict)
    #: A dataclass of what else the design's results read. The record keeps it: it holds no rows.
    details: object = None
    #: The jump of means with no controls, if the design has already made it.
    plain: Jump | None = None

    @classmethod
    def of(cls, terms: tuple[Term, ...], jump: Jump, effects: Sequence[Effect]) -> Effects:
        """Return the conventional and corrected `effects`, whose first stage is a mean's."""
        found = cls(terms, effects[0], effects[1], jump.units, partial(allowance_for, jump))
        if jump.first_stage is not None:
            limits = np.array([jump.limits(jump.treatment)])
            found = replace(found, first_stage=jump.first_stage[0], limits=limits)
        return replace(found, unused_covariates=jump.unused)

    def reported(self, corrected: bool) -> Effect:
        return self.corrected if corrected else self.conventional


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

    def for_refits(self, effects: Effects) -> Plan:
        """Fix whatever else the sample decided, so that bootstrap draws do not decide it again."""


@runtime_checkable
class ReadsOutcome(Protocol):
    """A plan that holds something fitted to the outcome, such as its trend."""

    def for_outcome(self, sides: Sides) -> Plan:
        """Return the plan for the same rows and bandwidths, with the outcome of `sides`."""


@dataclass(frozen=True, eq=False)
class MeanPlan:
    """The mean effect at a jump or a kink, sharp or fuzzy (Calonico, Cattaneo and Titiunik, 2014).

    A plan is everything that is held fixed in a fit. Calling it on a sample gives the effects.
    """

    polynomial: Polynomial
    bandwidths: Bandwidths
    scale: float = field(default=1.0, kw_only=True)  # a known factor that multiplies the effect

    @property
    def kernel(self) -> Kernel:
        return self.polynomial.kernel

    @property
    def window(self) -> Pair:
        return self.bandwidths.widest

    def __call__(self, sides: Sides) -> Effects:
        jump = Jump(sides, self.polynomial, self.bandwidths)
        return Effects.of(BINARY_TERMS.on([]), jump, jump.ratios(self.scale * jump.outcome))

    def for_refits(self, effects: Effects) -> MeanPlan:
        return self

"""From jumps in the outcome and in the treatment to their ratios, and the ratios' average."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rdcont.arrays import BoolArray, FloatArray, IntArray
from rdcont.core.dependence import Dependence
from rdcont.core.linear import Effect, Linear, ratios
from rdcont.core.products import combine
from rdcont.core.units import Units
from rdcont.designs.continuous.tuning import TRIM_Z

#: Which estimates get an influence: True for the bias-corrected, False for the conventional.
Corrections = tuple[bool, ...]
BOTH = (True, False)


@dataclass(frozen=True, eq=False)
class Average:
    """How the ratios are averaged."""

    name: str  # "jump", "equal" or "custom"
    weights: FloatArray  # by ratio: the stretch of ranks it stands for, times any of the user's

    def shares(self, jump: FloatArray, kept: BoolArray) -> FloatArray:
        """Return each ratio's share of the average; all zero if no kept one has a weight."""
        weights = self.weights * kept * (np.abs(jump) if self.name == "jump" else 1)
        return weights / weights.sum() if weights.any() else weights


@dataclass(frozen=True, eq=False)
class Jumps:
    """Conventional estimates with their bias, terms by variables. Term 0 is for the average."""

    values: FloatArray
    bias: FloatArray
    #: Terms by variables by units; under True for the corrected estimates, else the conventional.
    influence: dict[bool, FloatArray]
    dependence: Dependence

    @classmethod
    def blank(cls, size: int, variables: int, units: Units, corrections: tuple[bool, ...]) -> Jumps:
        shape = (1 + size, variables)
        influence = {each: np.zeros((*shape, units.count)) for each in corrections}
        return cls(np.full(shape, np.nan), np.full(shape, np.nan), influence, units.dependence)

    @classmethod
    def of(cls, conventional: Linear, corrected: Linear) -> Jumps:
        """Return one variable's jumps, a term for each."""
        influence = {False: conventional.influence[:, None], True: corrected.influence[:, None]}
        values, bias = conventional.values, conventional.values - corrected.values
        return cls(values[:, None], bias[:, None], influence, conventional.dependence)

    def estimates(self, corrected: bool) -> Linear:
        """Return the corrected or conventional jumps, with the variables varying fastest."""
        values = self.values - self.bias if corrected else self.values
        influence = self.influence[corrected]
        flat = influence.reshape(values.size, influence.shape[-1])
        return Linear(values.ravel(), flat, self.dependence)

    def __getitem__(self, where: Any) -> Jumps:
        """Return some terms, or terms by variables. A slice is a view."""
        influence = {key: each[where] for key, each in self.influence.items()}
        return Jumps(self.values[where], self.bias[where], influence, self.dependence)

    def put(self, terms: IntArray | int, other: Jumps) -> None:
        """Set these terms to the last term of `other`."""
        self.values[terms], self.bias[terms] = other.values[-1], other.bias[-1]
        for corrected, influence in self.influence.items():
            influence[terms] = other.influence[corrected][-1]

    def influence_of(self, terms: IntArray) -> dict[bool, FloatArray]:
        """Return a view of each influence's rows, for terms that follow one another."""
        return {key: each[terms[0] : terms[-1] + 1] for key, each in self.influence.items()}

    def mean(self, weights: FloatArray) -> Jumps:
        """Return one term, which is this combination of those after term 0; NaN if it is empty."""
        if not len(used := np.flatnonzero(weights)):
            blank = {key: np.zeros_like(each[:1]) for key, each in self.influence.items()}
            return Jumps(np.nan * self.values[:1], np.nan * self.bias[:1], blank, self.dependence)
        span, influence = slice(used[0], used[-1] + 1), {}
        for key, each in self.influence.items():
            flat = each[1:][span].reshape(len(weights[span]), -1)
            influence[key] = combine(weights[None, span], flat).reshape(1, *each.shape[1:])
        values, bias = (weights[None, used] @ each[1 + used] for each in (self.values, self.bias))
        return Jumps(values, bias, influence, self.dependence)


def average_weights(jump: FloatArray, kept: BoolArray, average: Average) -> FloatArray:
    """Return weights on the jumps, with which their ratio is the average of the kept ratios.

    The weighted first stage is then the mean size of their jumps, and is negative if they all are.
    """
    shares = average.shares(jump, kept)
    size = np.average(np.abs(jump[kept]), weights=average.weights[kept]) if shares.any() else 0
    return (
        shares / np.where(shares > 0, jump, 1) * (-size if (jump[shares > 0] < 0).all() else size)
    )


def rank_effects(
    outcome: Jumps, treatment: Jumps, averages: list[Average], index: IntArray, degrees: float
) -> tuple[Sequence[Effect], FloatArray]:
    """Return the conventional and the corrected ratios, and their shares in the first average.

    That average leads. Then come the terms that `index` picks, and the two other averages. A term
    whose outcome has no jump, marked by NaN, stays out of them all. The influence is overwritten.
    """
    jump, kept = treatment.values[1:, 0], np.isfinite(outcome.values[1:, 0])
    weights = [average_weights(jump, kept, each) for each in averages]
    shares, size = averages[0].shares(jump, kept), index.max() + 1

    def arranged(jumps: Jumps) -> list[Linear]:
        means, terms = [*map(jumps.mean, weights)], np.r_[0, 1 + index, 0, 0]
        # The runs have now served, so the other averages can take their room, which saves a copy.
        in_place = size == len(index) and len(jumps.values) >= len(terms)
        jumps = jumps[: len(terms)] if in_place else jumps[terms]
        jumps = replace(jumps, values=jumps.values.copy(), bias=jumps.bias.copy())
        for term, mean in zip((0, -2, -1), means, strict=True):
            jumps.put(term, mean)
        return [replace(jumps.estimates(each), degrees=degrees) for each in (False, True)]

    effects = ratios(arranged(outcome), arranged(treatment))
    if shares.any() and averages[0].name != "jump":  # only that average is itself a ratio
        on_grid = shares[index] / np.bincount(index)[index]
        for effect in effects:
            effect[:1] = effect[1 : 1 + len(index)].average(on_grid)
    return effects, shares


@dataclass(frozen=True)
class TrimRule:
    """Which jumps are too small to divide by."""

    #: "joint", "pointwise", "max", "none", or the threshold itself. "joint" is "pointwise", among
    #: the ranks of a run.
    rule: str | float = "joint"
    min_jump: float = 0.0
    z: float = TRIM_Z
    errors_at: str = ""  # where the standard errors come from, if not from the fit itself

    @property
    def reason(self) -> str:
        """What a trimmed rank's jump is."""
        if self.rule == "none":
            return f"at most {self.min_jump:g}" if self.min_jump else "zero"
        if not isinstance(self.rule, str):
            return f"at most {self.rule + self.min_jump:g} in size"
        errors = "times the largest standard error" if self.rule == "max" else "standard errors"
        extra = f" plus {self.min_jump:g}" if self.min_jump > 0 else ""
        return f"within {self.z:.2f} {errors}{self.errors_at}{extra} of zero"


def moving_ranks(jump: Linear, trim: TrimRule) -> BoolArray:
    """Mark the ranks whose treatment moves enough to divide by."""
    threshold: FloatArray | float
    std_err = jump.std_err()
    if trim.rule in ("joint", "pointwise"):
        threshold = trim.z * std_err
    elif trim.rule == "max":
        threshold = trim.z * float(np.max(std_err, where=np.isfinite(std_err), initial=0))
    else:
        threshold = 0.0 if trim.rule == "none" else float(trim.rule)
    return np.abs(jump.values) > threshold + trim.min_jump

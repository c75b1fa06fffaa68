"""From jumps in the outcome and in the treatment to their ratios, and the ratios' average."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rdcont.arrays import BoolArray, FloatArray, IntArray
from rdcont.estimators.units import Units
from rdcont.inference.dependence import Dependence
from rdcont.inference.estimates import Estimates
from rdcont.smoothing.products import combine, slices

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

    def estimates(self, corrected: bool) -> Estimates:
        """Return the corrected or conventional jumps, with the variables varying fastest."""
        values = self.values - self.bias if corrected else self.values
        influence = self.influence[corrected]
        flat = influence.reshape(values.size, influence.shape[-1])
        return Estimates(values.ravel(), flat, self.dependence)

    def variable(self, index: int) -> Jumps:
        """Return a view of one variable."""
        one = np.s_[:, index : index + 1]
        influence = {key: each[one] for key, each in self.influence.items()}
        return Jumps(self.values[one], self.bias[one], influence, self.dependence)

    def put(self, terms: IntArray, other: Jumps) -> None:
        """Set these terms to the last term of `other`."""
        self.values[terms], self.bias[terms] = other.values[-1], other.bias[-1]
        for corrected, influence in self.influence.items():
            influence[terms] = other.influence[corrected][-1]

    def influence_of(self, terms: IntArray) -> dict[bool, FloatArray]:
        """Return a view of each influence's rows, for terms that follow one another."""
        return {key: each[terms[0] : terms[-1] + 1] for key, each in self.influence.items()}

    def fill_average(self, weights: FloatArray) -> None:
        """Make term 0 this combination of the others."""
        used = np.flatnonzero(weights)
        span = slice(used[0], used[-1] + 1)
        self.values[0] = weights[used] @ self.values[1 + used]
        self.bias[0] = weights[used] @ self.bias[1 + used]
        for influence in self.influence.values():
            flat = influence.reshape(len(influence), -1)
            flat[0] = combine(weights[None, span], flat[1:][span])[0]


def _add_correction_noise(ratios: Jumps, relative_bias: FloatArray) -> FloatArray:
    """Add the noise of the conventional ratio τ̂, which the correction multiplies by β_q / Δq.

    It is left out where it would shorten an interval: a corrected jump that luck made large then
    passes for precision, and weak first stages cover too little. Return the multiples used.
    """
    corrected, conventional = ratios.influence[True], ratios.influence[False]
    pair = [ratios.estimates(each).influence for each in (True, False)]
    shared, noise = (
        ratios.dependence.paired(e, pair[1]).reshape(ratios.values.shape) for e in pair
    )
    multiples = np.where(relative_bias * (2 * shared + relative_bias * noise) > 0, relative_bias, 0)
    for terms in slices(len(multiples), corrected[0].size):
        corrected[terms] += multiples[terms, :, None] * conventional[terms]
    return multiples


def divide(outcomes: Jumps, treatment: Jumps, average: Average) -> tuple[FloatArray, FloatArray]:
    """Turn the outcomes' jumps into ratios in place, and average them.

    Return their shares in the average, and what `_add_correction_noise` added.

    A term whose outcome has no jump, marked by NaN, stays out. The treatment's term 0 becomes the
    mean of its absolute jumps over the others.
    """
    jump, kept = treatment.values[1:, 0], np.isfinite(outcomes.values[1:, 0])
    shares = average.shares(jump, kept)
    if shares.any():
        signed = np.where(kept, np.sign(jump) * average.weights, 0)
        signed /= np.abs(signed).sum()
        treatment.fill_average(signed)
        if average.name == "jump":  # this average is itself a ratio
            outcomes.fill_average(signed)
    known = np.isfinite(outcomes.values[:, :1])
    sizes = np.where(known, treatment.values, 1)
    outcomes.values[:] /= sizes
    outcomes.bias[:] = (outcomes.bias - outcomes.values * treatment.bias) / sizes
    effects = np.where(known, outcomes.values, 0)[..., None]
    for corrected, influence in outcomes.influence.items():
        for run in slices(len(known), influence[0].size):
            influence[run] -= effects[run] * treatment.influence[corrected][run]
            influence[run] *= 1 / sizes[run, None]
    relative_bias = np.where(known, treatment.bias / sizes, 0)
    if True in outcomes.influence:
        relative_bias = _add_correction_noise(outcomes, relative_bias)
    if shares.any() and average.name != "jump":
        outcomes.fill_average(shares)
    return shares, relative_bias

"""What every estimator hands to inference."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from rdcont.arrays import FloatArray, IntArray
from rdcont.core.dependence import INDEPENDENT, Dependence, merged


@dataclass(frozen=True, eq=False)
class Estimates:
    """Values with their influence ψ: each value less its truth is about the sum of its row of ψ.

    The columns of ψ are units: rows of data, or clusters of them. Their `dependence` comes from
    `Units`, and says how they add up. A value that could not be estimated is NaN, and its influence
    is zero.
    """

    values: FloatArray
    influence: FloatArray  # values by units
    dependence: Dependence = INDEPENDENT

    @classmethod
    def blank(cls, size: int, units: int, dependence: Dependence = INDEPENDENT) -> Estimates:
        return cls(np.full(size, np.nan), np.zeros((size, units)), dependence)

    @classmethod
    def stack(cls, parts: list[Estimates]) -> Estimates:
        return cls(
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.influence for part in parts]),
            parts[0].dependence,
        )

    def __getitem__(self, rows: slice | np.ndarray) -> Estimates:
        return Estimates(self.values[rows], self.influence[rows], self.dependence)

    def __setitem__(self, rows: slice | np.ndarray, other: Estimates) -> None:
        self.values[rows], self.influence[rows] = other.values, other.influence

    def __sub__(self, other: Estimates) -> Estimates:
        return Estimates(
            self.values - other.values, self.influence - other.influence, self.dependence
        )

    def covariance(self) -> FloatArray:
        return self.dependence.covariance(self.influence)

    def std_err(self) -> FloatArray:
        return np.sqrt(self.dependence.variances(self.influence))

    def degrees_of_freedom(self) -> float:
        """Return Satterthwaite's count of the units behind a typical standard error.

        It is 3 (Σψ²)² / Σψ⁴, which is the number of units if their influence is alike and normal.
        """
        return self.dependence.degrees_of_freedom(self.influence)


@dataclass(frozen=True, eq=False)
class Marginals(Estimates):
    """Values whose variances come from a formula, and whose covariances are unknown."""

    variances: FloatArray = field(kw_only=True)

    @classmethod
    def of(cls, values: FloatArray, variances: FloatArray) -> Marginals:
        return cls(values, np.empty((len(values), 0)), variances=variances)

    def __getitem__(self, rows: slice | np.ndarray) -> Marginals:
        return Marginals.of(self.values[rows], self.variances[rows])

    def __setitem__(self, rows: slice | np.ndarray, other: Estimates) -> None:
        self.values[rows], self.variances[rows] = other.values, other.std_err() ** 2

    def covariance(self) -> FloatArray:
        covariance = np.full((len(self.values), len(self.values)), np.nan)
        np.fill_diagonal(covariance, self.std_err() ** 2)
        return covariance

    def std_err(self) -> FloatArray:
        usable = np.isfinite(self.variances) & (self.variances >= 0)
        return np.sqrt(np.where(usable, self.variances, np.nan))


@dataclass(frozen=True, eq=False)
class Fractions(Estimates):
    """The numerators of some ratios, then their denominators. Only a pair's covariance is known."""

    #: The numerators' variances, the covariances, and the denominators' variances.
    moments: FloatArray = field(kw_only=True)

    @classmethod
    def with_moments(cls, values: FloatArray, moments: FloatArray) -> Fractions:
        return cls(values, np.empty((len(values), 0)), moments=moments)

    @classmethod
    def none(cls) -> Fractions:
        return cls.with_moments(np.empty(0), np.empty((3, 0)))

    @classmethod
    def of(
        cls,
        ratios: Estimates,
        bottom: Estimates,
        conventional_ratios: FloatArray,
        conventional_bottom: FloatArray,
    ) -> Fractions:
        """Recover the numerators from ratios that were linearised around the conventional fit.

        With its ratio θ and its denominator d, a numerator is d · ratio + θ · (bottom − d).
        """
        theta, d = conventional_ratios, conventional_bottom
        top = d * ratios.values + theta * (bottom.values - d)
        shared = np.full(len(top), np.nan)
        if not isinstance(ratios, Marginals):
            shared = d * ratios.dependence.paired(ratios.influence, bottom.influence)
        below = bottom.std_err() ** 2
        between = shared + theta * below
        above = (d * ratios.std_err()) ** 2 + theta * (shared + between)
        values = np.concatenate([top, np.where(np.isnan(top), np.nan, bottom.values)])
        return cls.with_moments(values, np.array([above, between, below]))

    def covariance(self) -> FloatArray:
        above, between, below = self.moments
        top = np.arange(len(above))
        bottom = top + len(above)
        covariance = np.full((len(self.values), len(self.values)), np.nan)
        covariance[top, top], covariance[bottom, bottom] = above, below
        covariance[top, bottom] = covariance[bottom, top] = between
        return covariance


def align(parts: list[tuple[Estimates, IntArray]]) -> Estimates:
    """Stack estimates from different windows of one sample, given the labels of their units."""
    present = np.bincount(np.concatenate([labels for _, labels in parts])) > 0
    columns = np.cumsum(present) - 1
    values = np.concatenate([estimates.values for estimates, _ in parts])
    influence, end = np.zeros((len(values), np.count_nonzero(present))), 0
    for estimates, labels in parts:
        start, end = end, end + len(estimates.values)
        if isinstance(estimates, Marginals):
            influence[start:end] = np.nan
        else:
            influence[start:end, columns[labels]] = estimates.influence
    dependences = [(estimates.dependence, columns[labels]) for estimates, labels in parts]
    return Estimates(values, influence, merged(dependences, influence.shape[1]))

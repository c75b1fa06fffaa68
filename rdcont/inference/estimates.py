"""What every estimator hands to inference."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rdcont.arrays import FloatArray


@dataclass(frozen=True, eq=False)
class Estimates:
    """Values with their influence ψ: each value less its truth is about the sum of its row of ψ.

    The columns of ψ are independent units, which are rows of data or clusters of them. A value that
    could not be estimated is NaN, and its influence is zero.
    """

    values: FloatArray
    influence: FloatArray  # values by units

    @classmethod
    def blank(cls, size: int, units: int) -> Estimates:
        return cls(np.full(size, np.nan), np.zeros((size, units)))

    @classmethod
    def stack(cls, parts: list[Estimates]) -> Estimates:
        return cls(
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.influence for part in parts]),
        )

    def __getitem__(self, rows: slice | np.ndarray) -> Estimates:
        return Estimates(self.values[rows], self.influence[rows])

    def __setitem__(self, rows: slice | np.ndarray, other: Estimates) -> None:
        self.values[rows], self.influence[rows] = other.values, other.influence

    def __sub__(self, other: Estimates) -> Estimates:
        return Estimates(self.values - other.values, self.influence - other.influence)

    def covariance(self) -> FloatArray:
        return self.influence @ self.influence.T

    def std_err(self) -> FloatArray:
        return np.sqrt(np.einsum("ji,ji->j", self.influence, self.influence))

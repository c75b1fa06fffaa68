"""Kernels on [-1, 1], and the constants that follow from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import Polynomial

from rdcont.arrays import FloatArray

#: A row this close to the window's edge, in bandwidths, is on it, however its units round.
EDGE = 1e-10


@dataclass(frozen=True)
class Kernel:
    """The kernel K(v) = height · (1 − |v|^power), or a flat one if `power` is 0."""

    name: str
    height: float
    power: int
    rule_of_thumb: float  # Silverman's constant for a density estimate with this kernel

    @property
    def support(self) -> float:
        """The largest |v| with a positive weight."""
        return 1 - EDGE if self.power else 1 + EDGE

    def __call__(self, v: FloatArray) -> FloatArray:
        size = np.abs(v)
        inside = size <= self.support
        if not self.power:
            return self.height * inside
        if self.power == 2:
            size *= size
        np.subtract(1, size, out=size)
        size *= inside
        return size if self.height == 1 else self.height * size

    def _polynomial(self) -> Polynomial:
        """K on [0, 1]."""
        flat = Polynomial([self.height])
        return flat - self.height * Polynomial.basis(self.power) if self.power else flat

    def moment(self, order: int) -> float:
        """κ_j, the integral of v^j K(v) over [0, 1]."""
        return float((Polynomial.basis(order) * self._polynomial()).integ()(1))

    def squared_moment(self, order: int) -> float:
        """λ_j, the integral of v^j K(v)² over [0, 1]."""
        return float((Polynomial.basis(order) * self._polynomial() ** 2).integ()(1))

    def cdf(self, v: FloatArray) -> FloatArray:
        """G, the integral of K up to v."""
        return 0.5 + np.sign(v) * self._polynomial().integ()(np.minimum(np.abs(v), 1))

    @cached_property
    def bias_constant(self) -> float:
        """C_B: a local linear intercept at a boundary has bias C_B h² m''."""
        k1, k2, k3 = (self.moment(j) for j in (1, 2, 3))
        return (k2**2 - k1 * k3) / (k2 - 2 * k1**2)

    @cached_property
    def variance_constant(self) -> float:
        """C_V: a local linear intercept at a boundary has variance C_V σ² / (n h f)."""
        k1, k2 = self.moment(1), self.moment(2)
        l0, l1, l2 = (self.squared_moment(j) for j in (0, 1, 2))
        return 4 * (k2**2 * l0 - 2 * k1 * k2 * l1 + k1**2 * l2) / (k2 - 2 * k1**2) ** 2


TRIANGULAR = Kernel("triangular", 1.0, 1, 2.576)
UNIFORM = Kernel("uniform", 0.5, 0, 1.843)
EPANECHNIKOV = Kernel("epanechnikov", 0.75, 2, 2.34)
KERNELS = {kernel.name: kernel for kernel in (TRIANGULAR, UNIFORM, EPANECHNIKOV)}

"""Designs with a continuous treatment: r is the running variable, u the rank, z the side."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.special import ndtr, ndtri

from rdcont.arrays import FloatArray

Curve = Callable[[FloatArray, FloatArray, FloatArray], FloatArray]
Sampler = Callable[[np.random.Generator, int], FloatArray]

ROWS_PER_CLUSTER = 10
#: The share of the variance of the rank's normal score, and of the noise, common to a cluster.
CLUSTER_SHARE = 0.5


@dataclass(frozen=True)
class ContinuousDesign:
    running: Sampler
    quantile: Curve  # T = q(r, u, z)
    response: Curve  # E[Y] = g(T, r, u)
    noise: tuple[float, float]  # the noise's standard deviation is a + b·u
    clustered: bool = False

    def draw(self, rng: np.random.Generator, n: int) -> dict[str, np.ndarray]:
        r, shocks, extra = self.running(rng, n), rng.standard_normal((2, n)), {}
        if self.clustered:
            cluster = extra["cluster"] = np.arange(n) // ROWS_PER_CLUSTER
            common = rng.standard_normal((2, n))[:, cluster]
            r, shocks = (
                r[cluster],
                CLUSTER_SHARE**0.5 * common + (1 - CLUSTER_SHARE) ** 0.5 * shocks,
            )
        u = ndtr(shocks[0])
        t = self.quantile(r, u, 1.0 * (r >= 0))
        y = self.response(t, r, u) + (self.noise[0] + self.noise[1] * u) * shocks[1]
        return {"y": y, "t": t, "r": r, **extra}

    def truth(self, ranks: FloatArray) -> tuple[float, FloatArray]:
        """Return the WQ-LATE over `ranks`, and each Q-LATE; NaN where a rank does not move."""
        r = np.zeros(len(ranks))
        left, right = self.quantile(r, ranks, r), self.quantile(r, ranks, r + 1)
        jump = np.where(np.abs(right - left) > 1e-12, right - left, np.nan)
        effects = (self.response(right, r, ranks) - self.response(left, r, ranks)) / jump
        if np.isnan(jump).all():
            return np.nan, effects
        weights = np.abs(jump) * (np.gradient(ranks) if len(ranks) > 1 else 1)
        return float(np.nansum(weights * effects) / np.nansum(weights)), effects


def _uniform(rng: np.random.Generator, n: int) -> FloatArray:
    return rng.uniform(-1, 1, n)


def _beta(rng: np.random.Generator, n: int) -> FloatArray:
    return 2 * rng.beta(2, 4, n) - 1


def _normal(rng: np.random.Generator, n: int) -> FloatArray:
    return rng.normal(0, 0.5, n)


def _whole(rng: np.random.Generator, n: int) -> FloatArray:
    return rng.integers(-30, 30, n).astype(float)


def _floor(r: FloatArray, u: FloatArray, z: FloatArray) -> FloatArray:
    score = 0.4 * ndtri(u)
    return 10.8 + score + 0.45 * r - 0.1 * r**2 + 0.9 * z * np.maximum(-0.1 - score, 0)


def _cap(r: FloatArray, u: FloatArray, z: FloatArray) -> FloatArray:
    score = ndtri(u)
    return 5 + score + 0.4 * r - 0.8 * z * np.maximum(score + 0.3, 0)


def _quintic(r: FloatArray) -> FloatArray:
    left = polyval(r, [0, 1.27, 7.18, 20.21, 21.54, 7.33])
    return np.where(r < 0, left, polyval(r, [0, 0.84, -3, 7.99, -9.01, 3.56]))


CONTINUOUS = {
    "floor": ContinuousDesign(
        _beta, _floor, lambda t, r, u: 1.2 + t + 0.15 * r + 0.3 * (u - 0.5), (0.3, 0)
    ),
    "shift": ContinuousDesign(
        _uniform,
        lambda r, u, z: 0.5 * ndtri(u) + 0.5 * r + 0.4 * r**2 * (1 - 2 * z) + z * (0.5 + 0.4 * u),
        lambda t, r, u: t + 0.4 * t**2 + np.sin(2 * r) + 0.8 * r * np.abs(r) + u,
        (0.3, 0.3),
    ),
    "spread": ContinuousDesign(
        _normal,
        lambda r, u, z: ndtri(u) * (0.5 + 0.5 * z) + 0.3 * r,
        lambda t, r, u: 0.8 * t + 0.5 * r - 0.5 * r**2 + 0.3 * ndtri(u),
        (0.4, 0),
    ),
    "curved": ContinuousDesign(
        _beta,
        lambda r, u, z: 0.3 * ndtri(u) + 0.3 * r + 0.4 * z,
        lambda t, r, u: 0.5 * t + 0.2 * u + _quintic(r),
        (0.13, 0),
    ),
    "cap": ContinuousDesign(
        _uniform, _cap, lambda t, r, u: 0.6 * t + np.exp(0.7 * r) + 0.2 * ndtri(u), (0.4, 0.2)
    ),
    "skewed": ContinuousDesign(
        _normal,
        lambda r, u, z: np.exp(0.6 * ndtri(u) + 0.3 * r + 0.6 * z),
        lambda t, r, u: 2 * np.log1p(t) + 0.5 * r + 0.6 * r**2 + 0.4 * u,
        (0.4, 0),
    ),
    "clustered": ContinuousDesign(
        _uniform,
        lambda r, u, z: 0.5 * ndtri(u) + 0.4 * r + z * (1.2 - 0.4 * u),
        lambda t, r, u: t + 0.6 * r - 0.4 * r**2 + 0.5 * u,
        (0.5, 0),
        clustered=True,
    ),
    "whole": ContinuousDesign(
        _whole,
        lambda r, u, z: 20 + 4 * ndtri(u) + 0.1 * r - z * (3 + 4 * u),
        lambda t, r, u: 70 - 0.5 * t + 0.15 * r - 0.004 * r * np.abs(r) + 3 * u,
        (4, 0),
    ),
    "wave": ContinuousDesign(
        _uniform,
        lambda r, u, z: 0.4 * ndtri(u) + 0.2 * np.sin(3 * r) + z * (0.8 - 0.3 * u),
        lambda t, r, u: t - 0.2 * t**2 + 0.6 * np.sin(5 * r) + 0.3 * u,
        (0.25, 0),
    ),
    "bump": ContinuousDesign(
        _normal,
        lambda r, u, z: 0.5 * ndtri(u) + 0.3 * np.tanh(2 * r) + z * (0.4 + 0.6 * u),
        lambda t, r, u: 0.7 * t + 0.8 * np.exp(-(((r - 0.2) / 0.3) ** 2)) + 0.4 * u,
        (0.3, 0),
    ),
}

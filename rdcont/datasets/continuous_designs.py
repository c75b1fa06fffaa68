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
#: The points of the midpoint rule that integrates over ranks.
MIDPOINTS = (np.arange(20_000) + 0.5) / 20_000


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
            r = r[cluster]
            shocks = CLUSTER_SHARE**0.5 * common + (1 - CLUSTER_SHARE) ** 0.5 * shocks
        u = ndtr(shocks[0])
        t = self.quantile(r, u, 1.0 * (r >= 0))
        y = self.response(t, r, u) + (self.noise[0] + self.noise[1] * u) * shocks[1]
        return {"y": y, "t": t, "r": r, **extra}

    def jumps(self, ranks: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return Δm and Δq at each rank."""
        r = np.zeros(len(ranks))
        left, right = self.quantile(r, ranks, r), self.quantile(r, ranks, r + 1)
        return self.response(right, r, ranks) - self.response(left, r, ranks), right - left

    def truth(self, ranks: FloatArray, spans: FloatArray | None = None) -> tuple[float, FloatArray]:
        """Return the WQ-LATE over `ranks`, and each Q-LATE; NaN where a rank does not move.

        `spans` has each rank's first and last rank, which differ if it is pooled in a block.
        """
        outcome, jump = self.jumps(ranks)
        widths = np.gradient(ranks) if len(ranks) > 1 else np.ones(len(ranks))
        for first, last in () if spans is None else np.unique(spans, axis=0):
            if first < last:
                members = np.all(spans == np.array([first, last]), axis=1)
                inside = first + (last - first) * MIDPOINTS
                outcome[members], jump[members] = np.mean(self.jumps(inside), axis=1)
                widths[members] = (last - first) / members.sum()
        jump = np.where(np.abs(jump) > 1e-12, jump, np.nan)
        effects, weights = outcome / jump, np.abs(jump) * widths
        if np.isnan(jump).all():
            return np.nan, effects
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


def _notch(r: FloatArray, u: FloatArray, z: FloatArray) -> FloatArray:
    wanted = 1 + 0.5 * ndtri(u) + 0.2 * r
    return np.where((z > 0) & (wanted > 1) & (wanted < 1.6), 1, wanted)


def _moving_cap(r: FloatArray, u: FloatArray, z: FloatArray) -> FloatArray:
    wanted = 3 + 0.8 * ndtri(u) + 0.3 * r
    lowered = wanted - 0.6 * np.maximum(ndtri(u) + 0.5, 0)
    return np.where(z > 0, lowered, np.minimum(wanted, 3.2 + r))


def _near_floor(r: FloatArray, u: FloatArray, z: FloatArray) -> FloatArray:
    """An exact floor, above which units land by a little, in an order unrelated to their rank."""
    wanted, scrambled = 10.8 + 0.4 * ndtri(u) + 0.2 * r, (1e6 * u) % 1
    return np.where((z > 0) & (wanted < 10.8), 10.8 + 0.02 * ndtri(0.5 + scrambled / 2), wanted)


def _hours(r: FloatArray, u: FloatArray, z: FloatArray) -> FloatArray:
    wanted = 27 + 8 * ndtri(u) + 4 * r + 7 * z
    return np.where(np.abs(wanted - 30) < 2.5, 30, wanted)


def _selected(quantile: Curve) -> ContinuousDesign:
    """Return a design with an effect of 1, whose units of higher rank do much better anyway."""
    return ContinuousDesign(
        _uniform, quantile, lambda t, r, u: 1.2 + t + 0.15 * r + 0.4 * ndtri(u), (0.3, 0)
    )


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
    # One response for all units, whose slope is 2.5 − 0.3t. Higher ranks do better anyway.
    "dose": ContinuousDesign(
        _uniform,
        lambda r, u, z: 5 + 0.8 * ndtri(u) + 0.4 * r + z * (1.2 - 0.4 * u),
        lambda t, r, u: 2.5 * t - 0.15 * t**2 + 0.5 * r - 0.3 * r**2 + 0.4 * ndtri(u),
        (0.4, 0),
    ),
    # Designs with mass points.
    "exact-floor": _selected(lambda r, u, z: np.maximum(10.8 + 0.4 * ndtri(u) + 0.2 * r, 10.8 * z)),
    "two-floors": _selected(
        lambda r, u, z: np.maximum(10.3 + 0.5 * ndtri(u) + 0.2 * r, 10.1 + 0.7 * z)
    ),
    "notch": _selected(_notch),
    "moving-cap": _selected(_moving_cap),
    "zeros": _selected(lambda r, u, z: np.maximum(0, 0.5 * ndtri(u) + 0.3 * r + 0.5 * z)),
    "years": _selected(lambda r, u, z: np.maximum(np.round(11 + 1.5 * ndtri(u) + 0.5 * r), 11 * z)),
    "one-sided": _selected(lambda r, u, z: z * np.exp(0.4 * ndtri(u) + 0.2 * r)),
    "near-floor": _selected(_near_floor),
    # Zeros and a cap, with ranks that move between them, and an effect that falls with the rank.
    "grant": ContinuousDesign(
        _normal,
        lambda r, u, z: np.clip(1.2 + ndtri(u) + 0.4 * r + 0.8 * z, 0.4, 3) - 0.4,
        lambda t, r, u: (1.6 - 1.2 * u) * t + 0.5 * np.sin(2 * r) + 0.5 * ndtri(u),
        (0.3, 0.2),
    ),
    # A limit that rises with a whole-number running variable and drops at the cutoff, in clusters.
    "quota": ContinuousDesign(
        _whole,
        lambda r, u, z: np.minimum(30 + 6 * ndtri(u) + 0.1 * r - 3 * z, 34 + 0.2 * r - 7 * z),
        lambda t, r, u: 60 - 0.4 * t + 0.1 * r + 0.002 * r**2 + 3 * ndtri(u),
        (3, 0),
        clustered=True,
    ),
    # Heaping at one value, which covers other ranks on each side, and an effect that falls with T.
    "hours": ContinuousDesign(
        _beta,
        _hours,
        lambda t, r, u: 0.2 * t - 0.002 * t**2 + 0.6 * r + 0.4 * r**2 + 0.5 * ndtri(u),
        (0.3, 0.2),
    ),
}

"""Designs with a binary treatment, moderators, a kink in a known rule, or two running variables.

e, e₀, e₁ and v are standard normal.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from rdcont.arrays import FloatArray
from rdcont.errors import OptionError
from rdcont.terms import BINARY_TERMS, point_terms


@dataclass(frozen=True)
class LocationScale:
    """Treatment turns e₀ into 0.5 + 1.5 e₀, at a sharp jump or at a kink in take-up."""

    kink: bool

    def draw(self, rng: np.random.Generator, n: int) -> dict[str, np.ndarray]:
        r, (e0, v) = rng.uniform(-1, 1, n), rng.standard_normal((2, n))
        if self.kink:
            treated, trend = ndtr(v) <= 0.05 + 0.9 * np.abs(r), 0.2 * r
        else:
            treated, trend = r >= 0, 0.5 * r + r * np.abs(r)
        return {"y": trend + np.where(treated, 0.5 + 1.5 * e0, e0), "t": 1 * treated, "r": r}

    def truth(self, quantiles: FloatArray) -> tuple[float, FloatArray]:
        return 0.5, 0.5 + 0.5 * ndtri(quantiles)


@dataclass(frozen=True)
class Roy:
    """Frandsen, Frölich and Melly's (2012) model of selection on gains."""

    alpha: float = 3.0  # how hard the cutoff pushes units into treatment

    def draw(self, rng: np.random.Generator, n: int) -> dict[str, np.ndarray]:
        r, e0, e1, v = rng.standard_normal((4, n))
        treated = self.alpha * (r >= 0) - e1 >= v
        return {"y": r + e0 - treated * e1, "t": 1 * treated, "r": r}

    def truth(self, quantiles: FloatArray) -> tuple[float, FloatArray]:
        # Compliers have 0 < s ≤ α, for s = e₁ + v. Given s, Y₁ is normal(−s/2, 3/2).
        nodes, weights = np.polynomial.legendre.leggauss(64)
        s = self.alpha * (nodes + 1) / 2
        weights = weights * np.exp(-(s**2) / 4)
        weights /= weights.sum()
        grid = np.linspace(-10, 8, 9001)
        treated = np.interp(quantiles, ndtr((grid[:, None] + s / 2) / 1.5**0.5) @ weights, grid)
        return float(-weights @ s / 2), treated - ndtri(quantiles)


@dataclass(frozen=True)
class Tracking:
    """The outcome is the running variable, 0.5 if treated, and a little noise: a second test."""

    def draw(self, rng: np.random.Generator, n: int) -> dict[str, np.ndarray]:
        r, e0 = rng.standard_normal((2, n))
        return {"y": r + 0.5 * (r >= 0) + 0.2 * e0, "t": 1 * (r >= 0), "r": r}

    def truth(self, quantiles: FloatArray) -> tuple[float, FloatArray]:
        return 0.5, np.full(len(quantiles), 0.5)


BinaryDesign = LocationScale | Roy | Tracking

BINARY: dict[str, BinaryDesign] = {
    "sharp": LocationScale(kink=False),
    "roy": Roy(),
    "kink": LocationScale(kink=True),
    "trend": Tracking(),
}


class Moderated:
    """A sharp effect of 1 + 0.02 (age − 40) + 0.5 female. Each sex's outcome bends its way."""

    def draw(self, rng: np.random.Generator, n: int) -> dict[str, np.ndarray]:
        r, e = rng.uniform(-1, 1, n), rng.standard_normal(n)
        age, female, treated = rng.integers(20, 61, n), rng.integers(2, size=n), r >= 0
        trend = 0.5 * r + (2 * female - 1) * r * np.abs(r) + 0.01 * age * np.cos(2 * r)
        effect = 1 + 0.02 * (age - 40) + 0.5 * female
        outcome = trend + treated * effect + 0.5 * e
        return {"y": outcome, "t": 1 * treated, "r": r, "age": age, "female": female}

    def effects(self, quantiles: FloatArray) -> pd.Series:
        return pd.Series({BINARY_TERMS.average: 1.25, "age": 0.02, "female": 0.5})


class Benefit:
    """A benefit that rises with r up to a ceiling. A unit of it adds 1 + 0.2 e to the outcome."""

    def draw(self, rng: np.random.Generator, n: int) -> dict[str, np.ndarray]:
        r, e = rng.uniform(-1, 1, n), rng.standard_normal(n)
        benefit = 1 + np.minimum(r, 0)
        outcome = 0.3 * r + 0.5 * r**2 + benefit + (0.1 + 0.2 * benefit) * e
        return {"y": outcome, "t": benefit, "r": r}

    def effects(self, quantiles: FloatArray) -> pd.Series:
        return pd.Series([1, *(1 + 0.2 * ndtri(quantiles))], BINARY_TERMS.labels(quantiles))


class TakeUp:
    """The cutoff lifts take-up from 20% to 60%. Compliers are 38 years old, and everyone 40."""

    def draw(self, rng: np.random.Generator, n: int) -> dict[str, np.ndarray]:
        r, (e, v, other) = rng.uniform(-1, 1, n), rng.standard_normal((3, n))
        treated = ndtr(v) < 0.2 + 0.4 * (r >= 0) + 0.1 * r
        age = 30 + 20 * ndtr(v) + 3 * r + 4 * other
        return {"y": 0.5 * r + treated + 0.3 * v + 0.5 * e, "t": 1 * treated, "r": r, "age": age}

    def effects(self, quantiles: FloatArray) -> pd.Series:
        return pd.Series({BINARY_TERMS.average: 1.0})


@dataclass(frozen=True)
class Selected:
    """A sharp effect of 0.5, but the left lacks the fifth of units with the lowest e.

    Their outcomes are missing, or they sort to the right. The effect is then the upper bound.
    """

    sorts: bool

    def draw(self, rng: np.random.Generator, n: int) -> dict[str, np.ndarray]:
        r, e = rng.uniform(-1, 1, n), rng.standard_normal(n)
        lost = (r < 0) & (ndtr(e) < 0.2)
        r = np.where(lost & self.sorts, -r, r)
        outcome = 0.5 * r + 0.5 * (r >= 0) + 0.5 * e
        return {"y": np.where(lost & (r < 0), np.nan, outcome), "t": 1 * (r >= 0), "r": r}

    def effects(self, quantiles: FloatArray) -> pd.Series:
        return pd.Series({BINARY_TERMS.average: 0.5})


FurtherDesign = Moderated | Benefit | TakeUp | Selected

FURTHER: dict[str, FurtherDesign] = {
    "moderated": Moderated(),
    "benefit": Benefit(),
    "compliers": TakeUp(),
    "attrition": Selected(sorts=False),
    "sorting": Selected(sorts=True),
}


Surface = Callable[[FloatArray, FloatArray], FloatArray]
Draw = Callable[[np.random.Generator, int], dict[str, np.ndarray]]


@dataclass(frozen=True)
class BoundaryDesign:
    draw: Draw
    effect: Surface
    density: Surface  # of the compliers, but for a constant factor

    def truth(self, points: FloatArray) -> tuple[float, FloatArray]:
        effects = self.effect(*points.T)
        return float(np.average(effects, weights=self.density(*points.T))), effects

    def labelled(self, points: ArrayLike | None) -> pd.Series:
        """Return the truth at a fit's points, labelled like its ``params``."""
        places = np.atleast_2d(np.asarray([] if points is None else points, dtype=float))
        if places.shape[1:] != (2,):
            raise OptionError("This design needs `points`: a fit's pairs of coordinates.")
        average, effects = self.truth(places)
        return pd.Series([average, *effects], [t.label for t in point_terms(places)], name="truth")


def _flat(a: FloatArray, b: FloatArray) -> FloatArray:
    return np.ones(len(a))


def _scores_effect(a: FloatArray, b: FloatArray) -> FloatArray:
    return 1 + 0.5 * (a - b)


def _two_scores(rng: np.random.Generator, n: int) -> dict[str, np.ndarray]:
    """Both of two uniform scores must pass zero. The outcome is curved, and more so if treated."""
    a, b = rng.uniform(-1, 1, (2, n))
    treated = (a >= 0) & (b >= 0)
    mean = np.sin(2 * a) + b**2 + treated * (_scores_effect(a, b) + 2 * a * b)
    return {"y": mean + 0.5 * rng.standard_normal(n), "t": 1 * treated, "a": a, "b": b}


def _either_effect(a: FloatArray, b: FloatArray) -> FloatArray:
    return 1 + 0.25 * a


def _either_density(a: FloatArray, b: FloatArray) -> FloatArray:
    return np.exp(-(a**2 - a * b + b**2) / 1.5)


def _either_score(rng: np.random.Generator, n: int) -> dict[str, np.ndarray]:
    """Either of two normal scores, correlated by a half, lifts take-up from 10% to 90%."""
    a, other, e, v = rng.standard_normal((4, n))
    b = 0.5 * a + 0.75**0.5 * other
    treated = ndtr(v) < np.where((a >= 0) | (b >= 0), 0.9, 0.1)
    outcome = 0.5 * (a + b) + 0.2 * a * b + treated * _either_effect(a, b) + 0.8 * e + 0.6 * v
    return {"y": outcome, "t": 1 * treated, "a": a, "b": b}


def _border_effect(lon: FloatArray, lat: FloatArray) -> FloatArray:
    return 1 + 0.5 * (lat - 46)


def _border(rng: np.random.Generator, n: int) -> dict[str, np.ndarray]:
    """Villages of four households, which share a shock, lie on both sides of a winding border."""
    village = np.arange(n) // 4
    east, north = rng.uniform(-1, 1, (2, village[-1] + 1))[:, village]
    shock = rng.standard_normal(village[-1] + 1)[village]
    lon, lat, inside = 7 + 1.5 * east, 46 + north, east >= 0.25 * np.sin(4 * north)
    mean = np.cos(2 * east) + east * north + inside * _border_effect(lon, lat)
    outcome = mean + 0.3 * shock + 0.4 * rng.standard_normal(n)
    columns = {"y": outcome, "t": 1 * inside, "lon": lon, "lat": lat}
    return columns | {"inside": inside, "cluster": village}


BOUNDARY = {
    "two-scores": BoundaryDesign(_two_scores, _scores_effect, _flat),
    "either-score": BoundaryDesign(_either_score, _either_effect, _either_density),
    "border": BoundaryDesign(_border, _border_effect, _flat),
}

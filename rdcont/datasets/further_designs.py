"""Designs with a binary treatment, moderators, a kink in a known rule, or two running variables.

e, e₀, e₁ and v are standard normal.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from rdcont.arrays import FloatArray
from rdcont.errors import OptionError
from rdcont.terms import BINARY_TERMS, point_terms

Columns = dict[str, np.ndarray]
Draw = Callable[[np.random.Generator, int], Columns]
Surface = Callable[[FloatArray, FloatArray], FloatArray]


@dataclass(frozen=True)
class Design:
    """How to draw a sample, and its true effects: on average, by quantile, and by moderator."""

    draw: Draw
    average: float
    by_quantile: Callable[[FloatArray], FloatArray] | None = None
    slopes: Mapping[str, float] = field(default_factory=dict)

    def effects(self, quantiles: FloatArray) -> pd.Series:
        if self.by_quantile is None:
            return pd.Series({BINARY_TERMS.average: self.average, **self.slopes})
        values = [self.average, *self.by_quantile(quantiles)]
        return pd.Series(values, BINARY_TERMS.labels(quantiles))


def _location_scale(rng: np.random.Generator, n: int, kink: bool = False) -> Columns:
    """Treatment turns e₀ into 0.5 + 1.5 e₀, at a sharp jump or at a kink in take-up."""
    r, (e0, v) = rng.uniform(-1, 1, n), rng.standard_normal((2, n))
    if kink:
        treated, trend = ndtr(v) <= 0.05 + 0.9 * np.abs(r), 0.2 * r
    else:
        treated, trend = r >= 0, 0.5 * r + r * np.abs(r)
    return {"y": trend + np.where(treated, 0.5 + 1.5 * e0, e0), "t": 1 * treated, "r": r}


def roy(alpha: float) -> Design:
    """Return Frandsen, Frölich and Melly's (2012) selection on gains, with a push of `alpha`."""

    def draw(rng: np.random.Generator, n: int) -> Columns:
        r, e0, e1, v = rng.standard_normal((4, n))
        treated = alpha * (r >= 0) - e1 >= v
        return {"y": r + e0 - treated * e1, "t": 1 * treated, "r": r}

    # Compliers have 0 < s ≤ α, for s = e₁ + v. Given s, Y₁ is normal(−s/2, 3/2).
    nodes, weights = np.polynomial.legendre.leggauss(64)
    s = alpha * (nodes + 1) / 2
    weights = weights * np.exp(-(s**2) / 4)
    weights /= weights.sum()

    def by_quantile(quantiles: FloatArray) -> FloatArray:
        grid = np.linspace(-10, 8, 9001)
        treated = np.interp(quantiles, ndtr((grid[:, None] + s / 2) / 1.5**0.5) @ weights, grid)
        return treated - ndtri(quantiles)

    return Design(draw, float(-weights @ s / 2), by_quantile)


def _tracking(rng: np.random.Generator, n: int) -> Columns:
    """The outcome is the running variable, 0.5 if treated, and a little noise: a second test."""
    r, e0 = rng.standard_normal((2, n))
    return {"y": r + 0.5 * (r >= 0) + 0.2 * e0, "t": 1 * (r >= 0), "r": r}


BINARY = {
    "sharp": Design(_location_scale, 0.5, lambda q: 0.5 + 0.5 * ndtri(q)),
    "roy": roy(3.0),
    "kink": Design(partial(_location_scale, kink=True), 0.5, lambda q: 0.5 + 0.5 * ndtri(q)),
    "trend": Design(_tracking, 0.5, lambda q: np.full(len(q), 0.5)),
}


def _moderated(rng: np.random.Generator, n: int) -> Columns:
    """A sharp effect of 1 + 0.02 (age − 40) + 0.5 female. Each sex's outcome bends its way."""
    r, e = rng.uniform(-1, 1, n), rng.standard_normal(n)
    age, female, treated = rng.integers(20, 61, n), rng.integers(2, size=n), r >= 0
    trend = 0.5 * r + (2 * female - 1) * r * np.abs(r) + 0.01 * age * np.cos(2 * r)
    effect = 1 + 0.02 * (age - 40) + 0.5 * female
    outcome = trend + treated * effect + 0.5 * e
    return {"y": outcome, "t": 1 * treated, "r": r, "age": age, "female": female}


def _benefit(rng: np.random.Generator, n: int) -> Columns:
    """A benefit that rises with r up to a ceiling. A unit of it adds 1 + 0.2 e to the outcome."""
    r, e = rng.uniform(-1, 1, n), rng.standard_normal(n)
    benefit = 1 + np.minimum(r, 0)
    outcome = 0.3 * r + 0.5 * r**2 + benefit + (0.1 + 0.2 * benefit) * e
    return {"y": outcome, "t": benefit, "r": r}


def _take_up(rng: np.random.Generator, n: int) -> Columns:
    """The cutoff lifts take-up from 20% to 60%. Compliers are 38 years old, and everyone 40."""
    r, (e, v, other) = rng.uniform(-1, 1, n), rng.standard_normal((3, n))
    treated = ndtr(v) < 0.2 + 0.4 * (r >= 0) + 0.1 * r
    age = 30 + 20 * ndtr(v) + 3 * r + 4 * other
    return {"y": 0.5 * r + treated + 0.3 * v + 0.5 * e, "t": 1 * treated, "r": r, "age": age}


def _selected(rng: np.random.Generator, n: int, sorts: bool = False) -> Columns:
    """A sharp effect of 0.5, but the left lacks the fifth of units with the lowest e.

    Their outcomes are missing, or they sort to the right. The effect is then the upper bound.
    """
    r, e = rng.uniform(-1, 1, n), rng.standard_normal(n)
    lost = (r < 0) & (ndtr(e) < 0.2)
    r = np.where(lost & sorts, -r, r)
    outcome = 0.5 * r + 0.5 * (r >= 0) + 0.5 * e
    return {"y": np.where(lost & (r < 0), np.nan, outcome), "t": 1 * (r >= 0), "r": r}


FURTHER = {
    "moderated": Design(_moderated, 1.25, slopes={"age": 0.02, "female": 0.5}),
    "benefit": Design(_benefit, 1.0, lambda q: 1 + 0.2 * ndtri(q)),
    "compliers": Design(_take_up, 1.0),
    "attrition": Design(_selected, 0.5),
    "sorting": Design(partial(_selected, sorts=True), 0.5),
}


@dataclass(frozen=True)
class BoundaryDesign:
    draw: Draw
    effect: Surface
    density: Surface | None = None  # of the compliers, but for a constant factor; None if flat

    def truth(self, points: FloatArray) -> tuple[float, FloatArray]:
        effects, weights = self.effect(*points.T), self.density(*points.T) if self.density else None
        return float(np.average(effects, weights=weights)), effects

    def labelled(self, points: ArrayLike | None) -> pd.Series:
        """Return the truth at a fit's points, labelled like its ``params``."""
        places = np.atleast_2d(np.asarray([] if points is None else points, dtype=float))
        if places.shape[1:] != (2,):
            raise OptionError("This design needs `points`: a fit's pairs of coordinates.")
        average, effects = self.truth(places)
        return pd.Series([average, *effects], [t.label for t in point_terms(places)], name="truth")


def _scores_effect(a: FloatArray, b: FloatArray) -> FloatArray:
    return 1 + 0.5 * (a - b)


def _two_scores(rng: np.random.Generator, n: int) -> Columns:
    """Both of two uniform scores must pass zero. The outcome is curved, and more so if treated."""
    a, b = rng.uniform(-1, 1, (2, n))
    treated = (a >= 0) & (b >= 0)
    mean = np.sin(2 * a) + b**2 + treated * (_scores_effect(a, b) + 2 * a * b)
    return {"y": mean + 0.5 * rng.standard_normal(n), "t": 1 * treated, "a": a, "b": b}


def _either_effect(a: FloatArray, b: FloatArray) -> FloatArray:
    return 1 + 0.25 * a


def _either_score(rng: np.random.Generator, n: int) -> Columns:
    """Either of two normal scores, correlated by a half, lifts take-up from 10% to 90%."""
    a, other, e, v = rng.standard_normal((4, n))
    b = 0.5 * a + 0.75**0.5 * other
    treated = ndtr(v) < np.where((a >= 0) | (b >= 0), 0.9, 0.1)
    outcome = 0.5 * (a + b) + 0.2 * a * b + treated * _either_effect(a, b) + 0.8 * e + 0.6 * v
    return {"y": outcome, "t": 1 * treated, "a": a, "b": b}


def _border_effect(lon: FloatArray, lat: FloatArray) -> FloatArray:
    return 1 + 0.5 * (lat - 46)


def _border(rng: np.random.Generator, n: int) -> Columns:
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
    "two-scores": BoundaryDesign(_two_scores, _scores_effect),
    "either-score": BoundaryDesign(
        _either_score, _either_effect, lambda a, b: np.exp(-(a**2 - a * b + b**2) / 1.5)
    ),
    "border": BoundaryDesign(_border, _border_effect),
}

"""Designs with two running variables, and the effect at any point of their boundaries."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr

from rdcont.arrays import FloatArray
from rdcont.errors import OptionError
from rdcont.terms import point_terms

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

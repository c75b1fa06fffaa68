"""Designs with moderators, and with a kink in a known rule. e is standard normal."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from rdcont.arrays import FloatArray
from rdcont.terms import BINARY_TERMS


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


FurtherDesign = Moderated | Benefit

FURTHER: dict[str, FurtherDesign] = {"moderated": Moderated(), "benefit": Benefit()}

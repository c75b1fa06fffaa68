"""Simulated examples whose true effects are known."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr

from rdcont.arrays import FloatArray
from rdcont.datasets.continuous_designs import CONTINUOUS, MIDPOINTS, ContinuousDesign
from rdcont.datasets.further_designs import BINARY, BOUNDARY, FURTHER, BoundaryDesign, Design, roy
from rdcont.errors import OptionError, choice, suggestion
from rdcont.terms import CONTINUOUS_TERMS, default_quantiles

__all__ = ["DESIGNS", "banks", "simulate", "true_effects"]

#: The designs whose true effects are those of the default fit of ``y ~ t | r``.
DESIGNS = (*CONTINUOUS, *BINARY)
AnyDesign = ContinuousDesign | Design | BoundaryDesign
_BY_NAME: dict[str, AnyDesign] = {**CONTINUOUS, **BINARY, **FURTHER, **BOUNDARY}
#: All the names that `simulate` takes.
ALL_DESIGNS = tuple(_BY_NAME)


def _design(name: str, alpha: float | None) -> AnyDesign:
    if name not in ALL_DESIGNS:
        raise OptionError(
            f"There is no design {name!r}.{suggestion(name, ALL_DESIGNS)} "
            f"The designs are {', '.join(ALL_DESIGNS)}."
        )
    if alpha is None:
        return _BY_NAME[name]
    if name != "roy" or not alpha > 0:
        raise OptionError(
            f"alpha={alpha!r} must be positive, and belongs to the design 'roy' alone."
        )
    return roy(alpha)


def _check_size(n: int) -> None:
    if not isinstance(n, Integral) or n < 1:
        raise OptionError(f"n={n!r} must be a positive whole number of rows.")


def simulate(
    design: str, n: int = 5000, seed: int = 0, *, alpha: float | None = None
) -> pd.DataFrame:
    """Simulate a sample with a known effect and a cutoff at 0.

    Parameters
    ----------
    design : str
        With a continuous treatment: "floor", "shift", "spread", "curved", "cap", "skewed",
        "clustered", "whole", "wave", "bump" or "dose", whose response to t has the slope
        2.5 − 0.3t. With mass points in it: "exact-floor", "two-floors",
        "notch", "moving-cap", "zeros", "years", "one-sided", "near-floor", "grant", "quota" or
        "hours". With a binary one: "sharp", "roy", "kink" or "trend". "moderated" is for
        ``fit_along("age + female")``, and "benefit" for quantile effects at a kink in a known rule.
        "compliers" is for ``compliers("age")``: they are 40% of units, and 38 years old against
        everyone's 40. In "attrition" and "sorting", the true effect is the upper of the ``bounds``.
        With two running variables: "two-scores" and "either-score", in ``a`` and ``b``, and
        "border", in ``lon`` and ``lat`` with the side ``inside``.
    n : int
        Rows.
    seed : int
        One seed gives one sample.
    alpha : float, optional
        For "roy": the push into treatment at the cutoff. The default, 3, moves take-up by 48
        points, and 0.5 moves it by 14.

    Returns
    -------
    DataFrame
        The outcome ``y``, the treatment ``t``, the running variable ``r`` and, for "clustered"
        and "quota", ``cluster``. `true_effects` gives the truth.

    Examples
    --------
    >>> simulate("shift", n=1000).columns.tolist()
    ['y', 't', 'r']
    """
    _check_size(n)
    frame = pd.DataFrame(_design(design, alpha).draw(np.random.default_rng(seed), n))
    frame.attrs["simulated"] = True
    return frame


def true_effects(
    design: str,
    quantiles: Sequence[float] | None = None,
    *,
    alpha: float | None = None,
    spans: ArrayLike | None = None,
    points: ArrayLike | None = None,
    average: str = "all",
) -> pd.Series:
    """Return a design's true effects, labelled like a fit's ``params``.

    Parameters
    ----------
    design, alpha : str, float
        As in `simulate`.
    quantiles : sequence of float, optional
        The grid.
    spans : array_like, optional
        For a fit that pools ranks, the ``rank_from`` and ``rank_to`` of each. A pooled rank then
        has its block's effect.
    points : array_like, optional
        With two running variables, the fit's points.
    average : {"all", "grid"}
        Whether the true WQ-LATE covers all ranks, or only `quantiles`.

    Returns
    -------
    Series
        The average effect, then each quantile's. A rank that does not move has no Q-LATE: NaN.

    Examples
    --------
    >>> true_effects("sharp", [0.5]).to_dict()
    {'LATE': 0.5, 'QTE(0.50)': 0.5}
    """
    grid = default_quantiles() if quantiles is None else np.sort(np.asarray(quantiles, dtype=float))
    found, average = _design(design, alpha), choice("average", average, ("all", "grid"))
    if spans is not None and (design not in CONTINUOUS or np.shape(spans) != (len(grid), 2)):
        raise OptionError("spans needs a continuous design, and a first and last for each rank.")
    if isinstance(found, Design):
        return found.effects(grid).rename("truth")
    if isinstance(found, BoundaryDesign):
        return found.labelled(points)
    order = slice(None) if quantiles is None else np.argsort(quantiles)
    mean, effects = found.truth(grid, None if spans is None else np.asarray(spans, float)[order])
    mean = found.truth(MIDPOINTS)[0] if average == "all" else mean
    return pd.Series([mean, *effects], CONTINUOUS_TERMS.labels(grid), name="truth")


CUTOFF = 3000
POPULATION_RANGE = (200, 6000)
#: The mean of the exponential law of town sizes that puts 13% of banks above the cutoff.
POPULATION_SCALE = 1450
BANKS_PER_TOWN = 1.8
#: The share of the variance of a bank's size, and of its leverage, that is common to its town.
TOWN_SHARE = 0.4
LOG_FLOOR = np.log(50_000)


def _log_capital(score: FloatArray, thousands: FloatArray) -> FloatArray:
    """Return log capital from a bank's normal score and its town's distance from the cutoff."""
    # Below the cutoff, many banks hold little more than the lower minimum of $25,000.
    below = 10.69 + 0.22 * score + 0.2 * np.tanh(4 * score + 1) + 0.04 * np.maximum(score, 0) ** 2
    above = LOG_FLOOR + 0.16 * np.exp(0.85 * np.minimum(score, 2) + 0.2 * thousands)
    large = 0.35 * np.maximum(score - 0.6, 0) * np.exp(0.4 * thousands)
    return np.where(thousands >= 0, above, below + 0.17 * thousands) + large


def banks(n: int = 5000, seed: int = 0) -> pd.DataFrame:
    """Simulate banks whose minimum capital doubles in towns of 3,000 people or more.

    The sample is simulated. It resembles the summary figures that Dong, Lee and Gou (2023) report
    for US national banks early in the twentieth century, and holds none of their data. The rule
    lifts the least capitalised banks and hardly touches the rest.

    The true effect of log capital is 1 on log assets, and 0 on leverage and on suspension.

    Parameters
    ----------
    n : int
        Banks.
    seed : int
        Of the random draws.

    Returns
    -------
    DataFrame
        ``town`` (the cluster) and its ``population``; ``capital``, ``assets`` and ``leverage``, in
        logs; ``suspended``, 0 or 1; and the covariates ``age``, ``black_share``, ``farmland`` and
        ``manufacturing``.

    Examples
    --------
    >>> len(banks(n=822))
    822
    """
    _check_size(n)
    rng = np.random.default_rng(seed)
    town = np.repeat(np.arange(n), 1 + rng.poisson(BANKS_PER_TOWN - 1, n))[:n]

    def by_town() -> FloatArray:
        return rng.standard_normal(n)[town]

    def by_bank() -> FloatArray:
        return TOWN_SHARE**0.5 * by_town() + (1 - TOWN_SHARE) ** 0.5 * rng.standard_normal(n)

    low, high = POPULATION_RANGE
    share = ndtr(by_town()) * -np.expm1((low - high) / POPULATION_SCALE)
    population = np.floor(low - POPULATION_SCALE * np.log1p(-share)).astype(int)
    thousands = (population - CUTOFF) / 1000
    score, industry = by_bank(), by_town()
    age = np.ceil(np.exp(2.1 + 0.12 * thousands + 0.25 * score + 0.55 * rng.standard_normal(n)))
    capital = _log_capital(score, thousands)
    leverage = 1.26 + 0.04 * thousands + 0.1 * np.log(age / 10) + 0.06 * industry + 0.3 * by_bank()
    frame = pd.DataFrame(
        {
            "town": town + 1,
            "population": population,
            "capital": capital,
            "assets": capital + leverage,
            "leverage": leverage,
            "suspended": 1 * (rng.random(n) < 0.075 - 0.014 * thousands),
            "age": age.astype(int),
            "black_share": ndtr(-1.9 + 0.8 * by_town()),
            "farmland": ndtr(1.0 - 0.04 * thousands - 0.2 * industry + 0.6 * by_town()),
            "manufacturing": 3.7 + 0.15 * thousands + industry,
        }
    )
    frame.attrs["simulated"] = True
    return frame

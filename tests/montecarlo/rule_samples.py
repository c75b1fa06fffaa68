"""Treatments as real rules produce them. Unless a design says otherwise, the effect is 1.

r is uniform on (−1, 1), z marks the right of the cutoff, and v, a and e are standard normal.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from rdcont import rd

#: Normal scores that integrate over all ranks.
SCORES = ndtri((np.arange(20_000) + 0.5) / 20_000)


@dataclass(frozen=True)
class Rule:
    columns: Callable  # takes r, z, v, a and e; gives t, and y unless it is the usual one
    similar: bool = True  # whether a rank holds the same units on both sides
    effect: float = 1.0
    jumps: Callable | None = None  # Δm and Δq by normal score, where the effect varies
    controls: str = ""
    model: dict = field(default_factory=dict)

    def draw(self, n, seed):
        rng = np.random.default_rng(seed)
        r, (v, a, e) = rng.uniform(-1, 1, n), rng.standard_normal((3, n))
        columns = {"r": r} | self.columns(r, 1.0 * (r >= 0), v, a, e)
        return pd.DataFrame({"y": columns["t"] + 0.3 * r + 0.5 * v + 0.87 * e} | columns)

    def build(self, n, seed, **options):
        return rd("y ~ t | r" + self.controls, self.draw(n, seed), **self.model, **options)

    def truth(self, spans):
        """Return the WQ-LATE over all ranks, and the effect over each span of ranks."""
        if self.jumps is None:
            return np.full(1 + len(spans), self.effect)
        steps = (np.arange(2000) + 0.5) / 2000
        scores = [SCORES, *(ndtri(first + (last - first) * steps) for first, last in spans)]
        return np.array([np.divide(*np.sum(self.jumps(each), axis=1)) for each in scores])


def large_topup(r, z, v, a, e):
    t = v + 0.2 * r + 4 * z * (a > 1)
    return {"t": t, "y": t + 0.3 * r + 0.3 * v + 0.7 * a + 0.65 * e}


def humps(r, z, v, a, e):
    upper, rank = np.where(z, np.minimum(0.6 + 4 * r, 1), 0.05), ndtr(v)
    high = rank > 1 - upper
    within = np.where(high, rank - 1 + upper, rank) / np.where(high, upper, 1 - upper)
    t = 1.6 * high + 0.05 * ndtri(within.clip(1e-9, 1 - 1e-9))
    return {"t": t, "y": t + 0.4 * v + 0.5 * e}


def lognormal_topup(r, z, v, a, e):
    s = np.exp(1.5 * v + 0.2 * r)
    t = s + 0.6 * z * np.maximum(1 - s, 0)
    return {"t": t, "y": t + 0.5 * s + 0.3 * e}


def clawback(r, z, v, a, e):
    s = np.exp(0.8 * v + 0.1 * r)
    t = s - 0.7 * z * np.maximum(s - 2.29, 0)
    return {"t": t, "y": t + 0.3 * s + 0.5 * e}


def low_floor(r, z, v, a, e):
    t = np.maximum(np.round(12 + 2.5 * v + 0.5 * r), 10 * z)
    return {"t": t, "y": t + 0.15 * r + 0.4 * v + 0.76 * e}


def s_curve(r, z, v, a, e):
    t = 0.5 * v + 0.3 * r + 0.5 * z
    return {"t": t, "y": np.tanh(4 * t) + 0.3 * r + 0.3 * v + 0.3 * e}


def s_curve_jumps(v):
    return np.tanh(2 * v + 2) - np.tanh(2 * v), np.full(len(v), 0.5)


def steep(r, z, v, a, e):
    r = 3 * (r + 1)
    passed = np.searchsorted([1, 3, 5], r, side="right")
    t = 1.5 * r + 0.5 * v + 0.3 * passed + 0.4 * np.maximum(-v, 0) * (passed >= 2)
    return {"r": r, "t": t, "y": 0.7 * t + 0.4 * v + 0.3 * e}


def districts(r, z, v, a, e):
    district = np.arange(len(r)) % 50
    return {"t": 3 * a[district] + v + 0.2 * r + z, "district": district}


def top_coded(r, z, v, a, e):
    t = v + 0.2 * r + 0.8 * z
    return {"t": np.minimum(t, 1.3), "y": t + 0.3 * r + 0.5 * v + 0.87 * e}


def standard_dose(r, z, v, a, e):
    t = np.where(z, 0.4, v + 0.2 * r)
    return {"t": t, "y": (1 - 0.5 * np.tanh(v)) * (t - v) + 1.5 * v + 0.3 * r + 0.87 * e}


def two_rules(r, z, v, a, e):
    period = np.arange(len(r)) % 2
    t = v + 0.2 * r + z * (0.7 + period)
    return {"t": t, "y": t + 0.3 * r + 0.5 * v + 0.87 * e + 0.5 * z, "period": period}


def minimum_wage(r, z, v, a, e):
    """A floor, which also lifts the wages just above it."""
    above = v + 0.2 * r + 0.7
    return {"t": v + 0.2 * r + z * np.where(above < 0, 0.2 - above, 0.2 * np.exp(-np.abs(above)))}


def matching_grant(r, z, v, a, e):
    """Most give nothing, and every gift is matched."""
    return {"t": np.maximum(v + 0.2 * r - 0.25, 0) * (1 + z)}


def part_time(r, z, v, a, e):
    """Half of those with 30 to 39 whole hours are cut to 29, and they differ from the rest."""
    hours = np.round(32 + 8 * v + 2 * r)
    t = np.where((z > 0) & (hours >= 30) & (hours < 40) & (a > 0), 29, hours) / 4
    return {"t": t, "y": t + 0.3 * r + 0.4 * v + 0.5 * a + 0.75 * e}


def rising_floor(r, z, v, a, e):
    """A fixed floor under a steep treatment, so that it binds only near the cutoff."""
    return {"t": np.maximum(v + 2 * r, np.where(z, 0, -np.inf))}


def town_transfer(r, z, v, a, e):
    """The poorest quarter get a lump sum, in towns of ten that share a score and a shock."""
    town = np.arange(len(r)) // 10
    r, z, income = r[town], z[town], np.exp(0.6 * (0.5 * a[town] + 0.87 * v))
    t = income + 0.1 * r + z * (income < 0.67)
    return {"r": r, "t": t, "y": t + 0.3 * r + 0.3 * a[town] + 0.3 * v + 0.4 * e, "town": town}


def phase_in(r, z, v, a, e):
    """A floor that starts at the cutoff, and rises until r = 0.15."""
    floor = np.where(z, -0.5 + 5 * np.minimum(r, 0.15), -np.inf)
    return {"t": np.logaddexp(4 * (v + 0.2 * r), 4 * floor) / 4}


def next_step(r, z, v, a, e):
    """A schedule whose next step, at r = 0.2, is not known to the fit."""
    return {"t": 0.5 * v + 0.2 * r + 0.5 * z + 0.5 * (r >= 0.2)}


def taper(r, z, v, a, e):
    """A grant for the lower ranks, withdrawn between the cutoff and r = 0.25."""
    return {"t": v + 0.2 * r + z * np.maximum(1 - 4 * r, 0) * 2 * ndtr(-v)}


def benefit_weeks(r, z, v, a, e):
    """Spells are paid up to a limit, which rises from 26 weeks to 39. T is in quarters."""
    return {"t": np.minimum(20 * np.exp(0.8 * v + 0.2 * r), 26 + 13 * z) / 13}


def class_split(r, z, v, a, e):
    """Classes of over 30 must be halved, but a third of the schools do not comply."""
    size = np.round(30 + 6 * v + 2 * r).clip(5)
    t = np.where((z > 0) & (size > 30) & (a > -0.43), np.ceil(size / 2), size) / 5
    return {"t": t, "y": t + 0.3 * r + 0.4 * v + 0.5 * a + 0.75 * e}


def top_bonus(r, z, v, a, e):
    """The top third get half as much again, which opens a gap under them."""
    return {"t": np.exp(0.5 * v + 0.1 * r) * (1 + 0.5 * z * (v > 0.43))}


def indexed_floor(r, z, v, a, e):
    s = np.exp(0.7 * v + 0.1 * r)
    t = np.where(z, np.maximum(1.15 * s, 0.88), s)
    return {"t": t, "y": np.log(t) + 0.1 * r + 0.05 * v + 0.2 * e}


def spillover(r, z, v, a, e):
    s = v + 0.2 * r
    t = np.where(z, np.maximum(s + 0.1, -0.42), s)
    return {"t": t, "y": -np.exp(-t) + 0.3 * r + 0.1 * v + 0.3 * e}


def jumps_of(columns):
    """Return Δm and Δq by normal score, for a rule that keeps the units in order."""

    def jumps(v):
        left, right = (columns(0 * v, z, v, 0 * v, 0 * v) for z in (0, 1))
        return right["y"] - left["y"], right["t"] - left["t"]

    return jumps


def rescue(threshold, others):
    """A floor, past which distressed banks leap. They fail more often; nothing has an effect."""

    def columns(r, z, v, a, e):
        s = v + 0.2 * r
        distressed = (s < 0) & (a > threshold)
        t = np.where(z, np.where(distressed, s + 3, np.maximum(s, 0)), s)
        return {"t": t, "y": 1.0 * (ndtr(e) < np.where(distressed, 0.6, others))}

    return Rule(columns, similar=False, effect=0.0)


def guideline(r, z, v, a, e):
    t = (v + 0.2 * r) * (1 - 0.4 * z)
    return {"t": t, "y": t + 0.3 * r + 0.9 * v + 0.44 * e}


#: An average that leaves ranks out, or that chooses them by its own first stage, is wrong on these.
AVERAGES = {
    "indexed-floor": Rule(indexed_floor, jumps=jumps_of(indexed_floor)),
    "spillover": Rule(spillover, jumps=jumps_of(spillover)),
    "rescue": rescue(1.405, 0.03),
    "rare-rescue": rescue(1.88, 0.01),
    "guideline": Rule(guideline),
}
RULES = {
    "large-topup": Rule(large_topup, similar=False),
    "remedial": Rule(lambda r, z, v, a, e: {"t": v + 0.2 * r + 2.5 * z * (v < -1.28)}, False),
    "humps": Rule(humps),
    "lognormal-topup": Rule(lognormal_topup),
    "tail-floor": Rule(
        lambda r, z, v, a, e: {"t": np.maximum(v + 0.1 * r, np.where(z, -1.476, -9))}
    ),
    "clawback": Rule(clawback),
    "low-floor": Rule(low_floor),
    "years-spread": Rule(lambda r, z, v, a, e: {"t": np.round(12 + 0.3 * r + 1.5 * v * (1 + z))}),
    "s-curve": Rule(s_curve, jumps=s_curve_jumps),
    "steep": Rule(steep, effect=0.7, model={"cutoff": [1, 3, 5]}),
    "lagged": Rule(lambda r, z, v, a, e: {"t": 3 * a + v + 0.2 * r + z, "a": a}, controls=" | a"),
    "districts": Rule(districts, model={"absorb": "district"}),
    "phase-in": Rule(phase_in),
}
#: No rule or constant of the method was set on these.
NEW_RULES = {
    "minimum-wage": Rule(minimum_wage),
    "matching-grant": Rule(matching_grant),
    "part-time": Rule(part_time, similar=False),
    "rising-floor": Rule(rising_floor),
    "town-transfer": Rule(town_transfer, similar=False, model={"cluster": "town"}),
    "next-step": Rule(next_step),
    "taper": Rule(taper),
    "benefit-weeks": Rule(benefit_weeks),
    "class-split": Rule(class_split, similar=False),
    "top-bonus": Rule(top_bonus),
}
#: The plain estimate is wrong on these, and each has its remedy.
TRAPS = {
    "top-coded": Rule(top_coded),
    "standard-dose": Rule(standard_dose),
    "two-rules": Rule(two_rules),
}
#: The treatment's distribution is the same on both sides.
NO_FIRST_STAGE = {
    "normal": Rule(lambda r, z, v, a, e: {"t": v + 0.2 * r}),
    "lognormal": Rule(lambda r, z, v, a, e: {"t": np.exp(v + 0.2 * r)}),
    "whole numbers": Rule(lambda r, z, v, a, e: {"t": np.round(2 * v + 0.2 * r)}),
    "half zeros": Rule(lambda r, z, v, a, e: {"t": np.maximum(v + 0.2 * r, 0)}),
    "two humps": Rule(lambda r, z, v, a, e: {"t": 1.6 * (a > 0.2 * r) + 0.05 * v}),
    "climbing": Rule(lambda r, z, v, a, e: {"t": 0.3 * v + 2 * r}),
}

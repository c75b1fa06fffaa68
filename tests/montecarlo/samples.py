"""Simulated samples that both the study and the quick tests draw."""

import numpy as np
import pandas as pd


def endogenous(design, push, n, seed):
    """A treatment that is strongly selected and has no effect; `push` sets its first stage."""
    rng = np.random.default_rng(seed)
    r, (v, e) = rng.uniform(-1, 1, n), rng.standard_normal((2, n))
    lift = push * (r >= 0)
    t = {
        "shift": v + lift,
        "spread": v * (1 + lift),
        "floor": v + lift * np.maximum(-v, 0),
        "block": np.maximum(v, np.where(r >= 0, push - 1.5, -np.inf)),
        "binary": v + lift > push / 2,
    }[design]
    trend = 0 if design in ("block", "binary") else 0.3 * r
    return pd.DataFrame({"y": 0.5 * r + 0.9 * v + 0.436 * e, "t": t + trend, "r": r})


def panel(design, units, seed):
    """Two periods of the same units. The effect is 0.3 in period 0, and 0.8 in period 1."""
    rng = np.random.default_rng(seed)
    r, lasting, rank = np.tile([rng.uniform(-1, 1, units), *rng.standard_normal((2, units))], 2)
    period, right = np.repeat([0, 1], units), r >= 0
    noise, moves = rng.standard_normal((2, 2 * units))
    t = 1.0 * right if design == "sharp" else 0.8 * rank + 0.6 * moves + 2 * right
    y = 0.5 * r + (0.3 + 0.5 * period) * t + lasting + 0.3 * rank + 0.5 * noise
    unit = np.tile(np.arange(units), 2)
    return pd.DataFrame({"y": y, "t": t, "r": r, "period": period, "unit": unit})


def counties(layout, skew, seed, n=3000):
    """Counties in states, with covariates, weights and a treatment `t` that has no effect.

    A state's shock is "none", "common" to both sides or "opposite", in 50 states of lognormal
    size. In "16 even" it is opposite too. In "200 nested", a state has one running value.
    """
    rng = np.random.default_rng(seed)
    states = {"16 even": 16, "200 nested": 200}.get(layout, 50)
    sizes = np.exp(rng.standard_normal(states) * (states == 50))
    state = rng.choice(states, n, p=sizes / sizes.sum())
    r = 0.5 * rng.standard_normal(states)[state] + rng.standard_normal(n) * (states != 200)
    x = rng.standard_normal((n, 3)) + 0.5 * rng.standard_normal((states, 3))[state]
    exposure = {"none": 0, "common": 1}.get(layout, np.sign(r))
    noise, weights, t = rng.standard_normal((3, n))
    y = 0.5 * r + 0.3 * x.sum(axis=1) + noise + 0.7 * rng.standard_normal(states)[state] * exposure
    columns = {"y": y, "t": t + 3 * (r >= 0), "r": r, "state": state, "w": np.exp(skew * weights)}
    return pd.DataFrame(columns | dict(zip(("x1", "x2", "x3"), x.T, strict=True)))

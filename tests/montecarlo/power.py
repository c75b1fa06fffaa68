"""Does a study of the advised size have the promised power?

The effect is the same on every row. Clusters have ten rows, which share a running value and a
fifth of the variance of their noise.

| Design | Treatment | Outcome, less the effect |
| --- | --- | --- |
| `power-straight` | Sharp | 0.5r + noise |
| `power-bent` | Sharp | 0.5r + 6r·abs(r) + noise, so that the bandwidth narrows as rows are added |
| `power-fuzzy` | Take-up jumps by 55 points | 0.5r + noise, which is correlated with take-up |
| `power-continuous` | v + 0.2r, plus 1 on the right | 0.5r + noise, which is correlated with v |
"""

from functools import cache

import numpy as np
import pandas as pd
from harness import Part, seed_of

from rdcont import rd

CLUSTER_ROWS, SHARED = 10, 0.2


def fit(design, clustered, rows, effect, seed):
    generator = np.random.default_rng(seed)
    unit = np.arange(rows) // (CLUSTER_ROWS if clustered else 1)
    r = generator.uniform(-1, 1, unit[-1] + 1)[unit]
    v, e = generator.normal(size=(2, rows))
    shock = generator.normal(size=unit[-1] + 1)[unit]
    right = (r >= 0).astype(float)
    t = {"fuzzy": (v + 1.5 * right > 0.75).astype(float), "continuous": v + 0.2 * r + right}
    t = t.get(design, right)
    noise = np.sqrt(SHARED) * shock + np.sqrt(1 - SHARED) * (0.3 * v + 0.954 * e)
    y = effect * t + 0.5 * r + (6 * r * abs(r) if design == "bent" else 0) + noise
    data = pd.DataFrame({"y": y, "t": t, "r": r})
    estimand = "auto" if design == "continuous" else "mean"
    return rd("y ~ t | r", data, cluster=unit if clustered else None, estimand=estimand).fit()


@cache
def effect_for(design, clustered, rows):
    """Return about the effect that a study of this size detects, so that the advice is near it."""
    seeds = (seed_of("effect", design, clustered, rows, k) for k in range(9))
    return np.median([fit(design, clustered, rows, 0, seed).mde() for seed in seeds])


def sample(design, clustered, pilot_rows, rows, number):
    """A pilot with no effect advises a size for 80% power. A fresh study of that size has the
    effect, and "power" is how often its 5% test finds it. The effect is set so that the advice
    is near "Rows".
    """
    key, effect = (design, clustered, pilot_rows, rows, number), effect_for(design, clustered, rows)
    advised = fit(design, clustered, pilot_rows, 0, seed_of("pilot", *key)).sample_size(effect)
    study = fit(design, clustered, advised, effect, seed_of("study", *key))
    return {
        "advised": {"power": study.pvalues.iloc[0] < 0.05, "median growth": advised / pilot_rows}
    }


def cells(designs, samples):
    sizes = [(4000, 2000), (2000, 8000)]
    return [((d, c, *size), samples) for d in designs for c in (False, True) for size in sizes]


NAMES = ["Design", "Clusters", "Pilot's rows", "Rows"]
PARTS = {
    "power": Part(sample, NAMES, cells(["straight", "bent", "fuzzy"], 500), "power-"),
    "power-continuous": Part(sample, NAMES, cells(["continuous"], 400), "power-"),
}

"""Effects along moderators.

The designs are described in `along.py`. `along-spline` was first run for this table, so no choice
in the estimator rests on it.
"""

import numpy as np
import pandas as pd
from harness import Part, seed_of

import rdcont
from rdcont import rd
from rdcont.datasets.further_designs import FURTHER


def curved(rng, n):
    """The bundled design `moderated`: each sex's outcome bends, and their mean does not."""
    model = rd("y ~ r", FURTHER["moderated"].draw(rng, n))
    return model, "age + female", [1.25, 0.02, 0.5], lambda age: 1.25 + 0.02 * (age - 40)


def clustered(rng, n):
    """Clusters of four share r, a shock, a random effect of the treatment, and one moderator."""
    g = np.arange(n) // 4
    r = rng.uniform(-1, 1, n // 4)[g]
    size, shock, gain = rng.standard_normal((3, n // 4))[:, g]
    w, e = rng.standard_normal((2, n))
    y = np.sin(2 * r) + size + (r >= 0) * (1 + 0.5 * size + 0.3 * gain) + 0.5 * shock + e
    model = rd("y ~ r", {"y": y, "r": r, "size": size, "w": w, "g": g}, cluster="g")
    return model, "size + w", [1, 0.5, 0], lambda size: 1 + 0.5 * size


def skewed(rng, n):
    """A lognormal moderator that rises with r. The noise grows with it; the effect is constant."""
    r, (v, e) = rng.uniform(-1, 1, n), rng.standard_normal((2, n))
    w = np.exp(v + 0.5 * r)
    y = r + r**2 + 0.3 * w * np.cos(r) + (r >= 0) + 0.5 * np.sqrt(w) * e
    return rd("y ~ r", {"y": y, "r": r, "w": w}), "w", [1, 0], lambda w: 1 + 0 * w


def categories(rng, n):
    """Eight categories of 5% to 20% of the rows, each with its own trend, and a constant effect."""
    r, kind = (
        rng.uniform(-1, 1, n),
        rng.choice(8, n, p=[0.05, 0.05, 0.1, 0.1, 0.15, 0.15, 0.2, 0.2]),
    )
    y = np.sin(r + kind) + (r >= 0) + 0.5 * rng.standard_normal(n)
    model = rd("y ~ r", {"y": y, "r": r, "kind": kind})
    return model, "C(kind)", [1] + [0] * 7, lambda kinds: np.ones(len(kinds))


def fuzzy(rng, n, push=2.0):
    """Take-up depends on the moderator, and on a taste that also moves the outcome."""
    r, w, (v, e) = rng.uniform(-1, 1, n), rng.uniform(-1, 1, n), rng.standard_normal((2, n))
    t = push * ((r >= 0) - 0.5) + 0.3 * w + 0.3 * r + v > 0
    y = r - r**2 + w + t * (1 + 0.5 * w) + 0.5 * v + 0.7 * e
    model = rd("y ~ t | r", {"y": y, "t": t, "r": r, "w": w})
    return model, "w", [1, 0.5], lambda w: 1 + 0.5 * w


def weak(rng, n):
    """Take-up moves by 15 points in 3,000 rows, and shrinks with the root of the rows."""
    return fuzzy(rng, n, push=0.4 * (3000 / n) ** 0.5)


def spline(rng, n):
    """A normal r, a continuous treatment, weights, a covariate, regions and a bent effect."""
    r, v, z, e = rng.standard_normal((4, n))
    w, region = rng.beta(2, 2, n), rng.choice(3, n, p=[0.5, 0.3, 0.2])
    t = 1.5 * (r >= 0) + 0.3 * r + 0.5 * v
    effect = 4 * w * (1 - w) + 0.3 * region
    y = np.tanh(r) * (1 + w) + t * effect + z + 0.4 * v + 0.5 * e
    data = {"y": y, "t": t, "r": r, "z": z, "w": w, "region": region}
    model = rd("y ~ t | r | z", data, weights=rng.uniform(0.5, 2, n))
    return model, "bs(w, df=3) + C(region)", [1.01], lambda w: 4 * w * (1 - w) + 0.21


DESIGNS = {
    f"along-{each.__name__}": each
    for each in (curved, clustered, skewed, categories, fuzzy, weak, spline)
}


def sample(design, n, number):
    """Average is the effect at the moderators' true means. Pointwise and Band are for the curve of
    the first moderator. False heterogeneity is how often the test rejects a constant effect.
    """
    seed = seed_of("along", design.removeprefix("along-"), n, number)
    model, moderators, truth, curve = DESIGNS[design](np.random.default_rng(seed), n)
    try:
        results = model.fit_along(moderators)
    except rdcont.EstimationError:
        return {"default": {"no estimate": 1}}
    limits, effects = results.conf_int().iloc[: len(truth)], results.effects
    held, true = (limits[0] <= truth) & (truth <= limits[1]), curve(effects.index.to_numpy())
    constant = len(truth) > 1 and not any(truth[1:])
    scores = {
        "no estimate": 0,
        "average": held.iloc[0],
        "slopes": held.iloc[1:].mean(),
        "pointwise": ((effects.ci_lower <= true) & (true <= effects.ci_upper)).mean(),
        "band": ((effects.band_lower <= true) & (true <= effects.band_upper)).all(),
        "false heterogeneity": results.test_homogeneity().pvalue < 0.05 if constant else pd.NA,
        "weak warning": any("first stage is weak" in note for note in results.notes),
        "warns": any(note.startswith("Warning") for note in results.notes),
        "average length": limits[1].iloc[0] - limits[0].iloc[0],
    }
    return {"default": {name: value for name, value in scores.items() if not pd.isna(value)}}


PARTS = {
    "along": Part(
        sample, ["design", "rows"], [((each, n), 500) for each in DESIGNS for n in (3_000, 30_000)]
    )
}

"""The mean effect: its honest interval, and several cutoffs pooled."""

from functools import cache

import numpy as np
import pandas as pd
from harness import Part, seed_of
from scipy.special import ndtr

from rdcont import EstimationError, rd
from rdcont.datasets import simulate
from rdcont.datasets.continuous_designs import CONTINUOUS

#: Variations on `wave`'s sample, which leave its curve as it is.
VARIANTS = ("weighted", "absorbed", "few values")


@cache
def truth_of(design):
    """Return the jumps in the mean outcome and treatment, and their largest curvatures."""
    model = CONTINUOUS[design]
    scores, weights = np.polynomial.hermite_e.hermegauss(15)
    distance = np.linspace(0, 30 if design == "whole" else 1, 2001)[:, None]
    means = []
    for right in (0.0, 1.0):
        r = (2 * right - 1) * distance
        t = model.quantile(r, ndtr(scores), right)
        means.append(np.array([model.response(t, r, ndtr(scores)), t]) @ weights / weights.sum())
    bends = np.abs(np.diff(means, 2)).max(axis=(0, 2)) / distance[1, 0] ** 2
    return means[1][:, 0] - means[0][:, 0], bends


def sample_of(design, n, number):
    seed = seed_of("honest", design, n, number)
    rng = np.random.default_rng([seed, 1])
    if design == "few values":
        model, u = CONTINUOUS["wave"], rng.random(n)
        r = (rng.integers(-6, 6, n) + 0.5) / 6
        t = model.quantile(r, u, 1.0 * (r >= 0))
        return {"y": model.response(t, r, u) + 0.25 * rng.normal(size=n), "t": t, "r": r}, {}
    data = simulate("wave" if design in VARIANTS else design, n, seed)
    if design == "weighted":
        return data, {"weights": np.exp(rng.normal(size=n))}
    if design == "absorbed":
        group = rng.integers(0, 200, n)
        return data.assign(y=data.y + rng.normal(size=200)[group], g=group), {"absorb": "g"}
    return data, {"cluster": data.get("cluster")}


def honest_sample(design, n, number):
    """The fit's plain interval, and `honest_int` at the true largest curvature and at its default.

    "sharp" is `y ~ 1 | r` and "fuzzy" is `y ~ t | r`. `weighted`, `absorbed` and `few values` are
    `wave` with lognormal weights, with 200 absorbed groups, and with six running values a side.
    """
    data, options = sample_of(design, n, number)
    jumps, bends = truth_of("wave" if design in VARIANTS else design)
    scores = {}
    for kind, formula, truth, bound in (
        ("sharp", "y ~ 1 | r", jumps[0], bends[0]),
        ("fuzzy", "y ~ t | r", jumps[0] / jumps[1], bends),
    ):
        row = scores[kind] = {"no estimate": 1}
        try:
            results = rd(formula, data, estimand="mean", **options).fit()
            sets = {"true": results.honest_int(bound), "default": results.honest_int()}
        except EstimationError:
            continue
        lower, upper = results.conf_int().iloc[0]
        row["no estimate"] = 0
        row["NaN errors"] = np.isnan([lower, *(each.std_err for each in sets.values())]).any()
        row["plain"], row["plain length"] = lower <= truth <= upper, upper - lower
        for name, found in sets.items():
            row[name] = (found.ci_lower <= truth <= found.ci_upper) != (found.shape == "outside")
            bounded = found.shape == "interval"
            row[f"{name} length"] = found.ci_upper - found.ci_lower if bounded else np.inf
    return scores


def pooled_model(layout, n, number, **design):
    """Each cutoff adds 1 to an outcome that rises with the running variable."""
    rng = np.random.default_rng(seed_of("cutoffs", layout, n, number))
    r, z, noise = rng.uniform(0, 100, n), rng.normal(size=n), rng.normal(size=n)
    if layout == "500 areas":
        area = rng.integers(0, 500, n)
        cutoff = rng.uniform(30, 70, 500)[area]
        y = 0.03 * r + (r >= cutoff) + 0.5 * rng.normal(size=500)[area] + noise
        cutoff = pd.Series(cutoff)
    else:
        cutoff = [25, 50, 75] if layout == "even" else [10, 20, 40, 80]
        y = 0.03 * r + (r[:, None] >= cutoff).sum(axis=1) + noise
    return rd("y ~ r", pd.DataFrame({"y": y, "r": r, "z": z}), cutoff=cutoff, **design)


def pooled_sample(layout, n, number):
    """A sharp effect of 1 at each cutoff, pooled, and the size of each 5% check.

    The running variable runs from 0 to 100. The cutoffs are even (25, 50, 75), uneven (10, 20, 40,
    80), or one for each of 500 areas.
    """
    results = pooled_model(layout, n, number).fit(quantiles=[0.25, 0.5, 0.75])
    limits = results.conf_int()
    holds = (limits[0] <= 1) & (limits[1] >= 1)
    pvalues = results.diagnose("z").table.pvalue
    return {
        "coverage": {
            "no estimate": len(limits) < 4 or results.params.isna().any(),
            "NaN errors": results.bse.isna().mean(),
            "LATE": holds.iloc[0],
            "QTE": holds.iloc[1:].mean(),
            "warns": any(note.startswith("Warning") for note in results.notes),
        },
        "checks": (pvalues < 0.05).where(pvalues.notna()).to_dict(),
    }


PARTS = {
    "honest": Part(
        honest_sample,
        ["Design", "Rows"],
        [((d, n), 500) for d in ("curved", "wave", "whole", "clustered") for n in (1_000, 5_000)]
        + [(("curved", 100_000), 200)]
        + [((design, 5_000), 400) for design in VARIANTS],
    ),
    "pooled-cutoffs": Part(
        pooled_sample,
        ["Cutoffs", "Rows"],
        [((layout, 5_000), 300) for layout in ("even", "uneven", "500 areas")],
    ),
}

"""Compliers, bounds under attrition or sorting, and the warning of attrition.

No choice was tuned on these designs. "plain" is that of `rdcont.datasets`. "clustered" has clusters
of ten, which share a running value and half of the variance of every shock. "skewed" has a running
variable 2·Beta(2, 4) − 1, curved means and skewed variables.
"""

from functools import cache

import numpy as np
from harness import Part, seed_of
from scipy.special import ndtr, ndtri

import rdcont
from rdcont import rd
from rdcont.datasets import simulate

DESIGNS = "plain", "clustered", "skewed"
RANKS = (np.arange(100_000) + 0.5) / 100_000


def shocks(design, rows, seed):
    """Return the running variable, three standard normal shocks, and any clusters."""
    rng = np.random.default_rng(seed)
    r = 2 * rng.beta(2, 4, rows) - 1 if design == "skewed" else rng.uniform(-1, 1, rows)
    own, cluster = rng.standard_normal((3, rows)), np.arange(rows) // 10
    if design != "clustered":
        return r, own, None
    return r[cluster], (own + rng.standard_normal((3, rows))[:, cluster]) / 2**0.5, cluster


def warns(notes):
    return any(note.startswith("Warning") and "rows dropped" in note for note in notes)


def compliers_sample(design, rows, number):
    """How often the interval holds the difference between compliers and everyone, and the share.

    "plain" is a binary fit. "clustered" is a continuous fit, with a floor at the median. "skewed"
    is a mean fit of a lognormal treatment that rises by 80%.
    """
    seed = seed_of("compliers", design, rows, number)
    r, (s, e, other), cluster = shocks(design, rows, seed)
    if design == "plain":
        model, truth = rd("y ~ t | r", simulate("compliers", rows, seed)), -2
    elif design == "clustered":
        t = np.where(r >= 0, np.maximum(s, 0), s) + 0.2 * r
        data = {"y": t + r + e, "t": t, "r": r, "age": 0.5 * s + r + other}
        model, truth = rd("y ~ t | r", data, cluster=cluster), -0.5 * (np.pi / 2) ** 0.5
    else:
        t = np.exp(0.5 * s + 0.3 * r) * np.where(r >= 0, 1.8, 1)
        age = np.exp(0.3 * s + 0.4 * other) + np.sin(3 * r)
        model = rd("y ~ t | r", {"y": t + r**2 + e, "t": t, "r": r, "age": age}, estimand="mean")
        truth = np.exp(0.125) * np.expm1(0.15)
    try:
        found = model.fit().compliers("age")
    except rdcont.EstimationError:
        return {"": {"no answer": 1}}
    row, moved = found.table.iloc[0], found.moved.iloc[0]
    scores = {
        "no answer": 0,
        "unbounded": np.isinf(row.ci_upper),
        "difference": row.ci_lower <= truth <= row.ci_upper,
        "share": moved.ci_lower <= 0.4 <= moved.ci_upper if design == "plain" else np.nan,
        "length": row.ci_upper - row.ci_lower,
    }
    return {"": scores}


def noise_and_share(design):
    """Return the noise by rank, and the share of first ranks that the left lacks."""
    return (
        (lambda u: -0.5 * np.log(u), 0.1) if design == "skewed" else (lambda u: ndtri(u) / 2, 0.2)
    )


@cache
def true_bounds(source, design):
    """Keep as many of the right's units as the left has: its lowest, and then its highest."""
    noise, share = noise_and_share(design)
    left, lacking = noise(RANKS[share < RANKS]), noise(RANKS[share > RANKS])
    right = np.sort(np.concatenate([left, *[lacking] * (2 if source == "sorting" else 1)]))
    return 0.5 + np.mean([right[: len(left)], right[-len(left) :]], axis=1) - left.mean()


def bounds_sample(source, design, rows, number):
    """How often the interval holds the true lower bound, and how often the true upper one.

    Either could be the effect. The left lacks the fifth of units with the lowest noise, which under
    sorting go to the right. In "skewed" the noise is exponential, the left lacks its highest tenth,
    and under attrition about a fifth of all outcomes are missing besides.
    """
    r, (e, v, _), cluster = shocks(design, rows, seed_of(source, design, rows, number))
    (noise, share), (lower, upper) = noise_and_share(design), true_bounds(source, design)
    lost = (r < 0) & (ndtr(e) < share)
    if source == "sorting":
        r, lost = np.where(lost, -r, r), False
    elif design == "skewed":
        lost |= v < -0.8 + 0.5 * r
    trend = np.sin(2 * r) + r * r if design == "skewed" else 0.5 * r
    y = np.where(lost, np.nan, trend + 0.5 * (r >= 0) + noise(ndtr(e)))
    try:
        results = rd("y ~ 1 | r", {"y": y, "r": r}, cluster=cluster, estimand="mean").fit()
        row = results.bounds(source).table.iloc[0]
    except rdcont.EstimationError:
        return {"": {"no answer": 1}}
    scores = {
        "no answer": 0,
        "unbounded": not np.isfinite(row).all(),
        "lower end": row.ci_lower <= lower <= row.ci_upper,
        "upper end": row.ci_lower <= upper <= row.ci_upper,
        "length over the bounds'": (row.ci_upper - row.ci_lower) / (upper - lower),
        "warns": warns(results.notes) if source == "attrition" else np.nan,
    }
    return {"": scores}


def warning_sample(design, rows, number):
    """How often a fit warns when outcomes are missing at random.

    The chance is 2% in "plain" and 16% in "clustered". In "skewed" it is Φ(2r − 0.8).
    """
    r, (e, v, _), cluster = shocks(design, rows, seed_of("at random", design, rows, number))
    lost = v < {"plain": ndtri(0.02), "clustered": -1, "skewed": 2 * r - 0.8}[design]
    data = {"y": np.where(lost, np.nan, r + e), "r": r}
    notes = rd("y ~ 1 | r", data, cluster=cluster, estimand="mean").fit().notes
    return {"": {"no answer": "not tested" in " ".join(notes), "warns": warns(notes)}}


SIZES = (5000, 400), (50_000, 150)
CELLS = [((design, rows), samples) for design in DESIGNS for rows, samples in SIZES]

PARTS = {
    "compliers": Part(compliers_sample, ["Design", "Rows"], CELLS),
    "bounds": Part(
        bounds_sample,
        ["Source", "Design", "Rows"],
        [((source, *cell), count) for source in ("attrition", "sorting") for cell, count in CELLS],
    ),
    "attrition": Part(warning_sample, ["Design", "Rows"], CELLS),
}

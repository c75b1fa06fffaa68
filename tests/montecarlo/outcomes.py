"""The chance of any false finding among six correlated outcomes, none of which has an effect."""

import numpy as np
from harness import Part, seed_of

from rdcont import rd

OUTCOMES, ROWS, CLUSTERS = 6, 600, 30
#: Of any two outcomes' noise; and the share of its variance that a cluster has in common.
CORRELATION, SHARED = 0.6, 0.3


def correlated(rng, rows):
    common, own = rng.normal(size=(rows, 1)), rng.normal(size=(rows, OUTCOMES))
    return CORRELATION**0.5 * common + (1 - CORRELATION) ** 0.5 * own


def outcomes_sample(treatment, clusters, number):
    """Clusters either span the cutoff, with a shock on each side, or are bands of the score."""
    rng = np.random.default_rng(seed_of("outcomes", treatment, clusters, number))
    r, noise, cluster = rng.uniform(-1, 1, ROWS), correlated(rng, ROWS), None
    if clusters != "none":
        bands = ((r + 1) / 2 * CLUSTERS).astype(int)
        cluster = rng.integers(0, CLUSTERS, ROWS) if clusters == "30 across" else bands
        shocks = correlated(rng, 2 * CLUSTERS)[2 * cluster + (r >= 0)]
        noise = SHARED**0.5 * shocks + (1 - SHARED) ** 0.5 * noise
    data = {f"y{k}": 0.5 * r + noise[:, k] for k in range(OUTCOMES)}
    formula = " + ".join(data) + (" ~ 1 | r" if treatment == "sharp" else " ~ t | r")
    data |= {"r": r, "t": 2 * (r >= 0) + 0.5 * noise.mean(axis=1) + rng.normal(size=ROWS)}
    estimand = "mean" if treatment == "sharp" else "auto"
    fits = rd(formula, data, cluster=cluster, estimand=estimand).fit()
    return {
        "adjusted": {"any finding": fits.adjusted_pvalues.min() < 0.05},
        "unadjusted": {"any finding": fits.pvalues.iloc[0].min() < 0.05},
    }


PARTS = {
    "outcomes": Part(
        outcomes_sample,
        ["Treatment", "Clusters"],
        [(("sharp", each), 1000) for each in ("none", "30 across", "30 bands")]
        + [(("continuous", each), 1000) for each in ("none", "30 across")],
    )
}

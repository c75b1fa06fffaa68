"""The size of the randomization test under a true null.

The effect is 1 on every row, and that is what is tested. The noise is lognormal. Where the
arrangements are not listed, there are 199 draws.

| Design | The window holds |
| --- | --- |
| `window-12 rows`, `window-100 rows` | A sharp design; with 12 the test is exact |
| `window-two values` | 60 rows at two running values, and an outcome in whole numbers |
| `window-fuzzy` | 100 rows, with take-up that follows the noise and jumps by 20 points |
| `window-control` | 40 rows, and a covariate that explains most of the outcome |
| `window-10 clusters` | Clusters of lognormal size, each on one side, with half of the variance |
| `window-10 on both sides` | The same, with rows on both sides and a shock for each side |
| `window-trend` | 100 rows, and a trend that sets the sides 0.4 standard deviations apart |
"""

import numpy as np
import pandas as pd
from harness import Part, seed_of

from rdcont import rd

ROWS = {"12 rows": 12, "two values": 60, "control": 40}


def model_of(design, generator):
    rows, cluster = ROWS.get(design, 100), None
    if design.startswith("10 "):
        cluster = np.repeat(np.arange(10), 6 + generator.lognormal(2, 1, 10).astype(int))
        rows = len(cluster)
    right = np.arange(rows) % 2 if design != "10 clusters" else cluster % 2
    r = (2 * right - 1) * (1 if design == "two values" else generator.random(rows))
    v, x = generator.normal(size=(2, rows))
    noise = (np.exp(v) - 1.65) / 2.16
    if cluster is not None:
        noise += generator.normal(size=(10, 2))[cluster, right]
    noise += {"control": 3 * x, "trend": 0.4 * r}.get(design, 0)
    t = (v + 0.5 * right > 0.25).astype(float) if design == "fuzzy" else right
    y = t + (np.round(2 * noise) if design == "two values" else noise)
    data = pd.DataFrame({"y": y, "t": t, "r": r, "x": x})
    return rd("y ~ t | r | x" if design == "control" else "y ~ t | r", data, cluster=cluster)


def sample(design, number):
    """How often the 5% test rejects, by each statistic."""
    model = model_of(design, np.random.default_rng(seed_of("randomization", design, number)))
    options = {"effect": 1, "reps": 199, "seed": number}
    tests = {e: model.randomization_test(1, statistic=e, **options) for e in ("mean", "rank", "ks")}
    scores = {f"by {name}": test.pvalue <= 0.05 for name, test in tests.items()}
    return {"size": scores | {"warns": any("Warning" in note for note in tests["mean"].notes)}}


DESIGNS = ["12 rows", "100 rows", "two values", "fuzzy", "control", "10 clusters"]
DESIGNS += ["10 on both sides", "trend"]
PARTS = {
    "randomization": Part(sample, ["Design"], [((design,), 1500) for design in DESIGNS], "window-")
}

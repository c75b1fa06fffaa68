"""Does `calibrate` flag ten clusters, and pass sound designs?

There are 4,000 rows. A cluster's shock has 30% of the variance. Clusters that are `nested` are
stretches of the running variable; those that are `crossed` have rows all along it, and a shock
for each side. With clusters, the bandwidth takes in all rows.
"""

from time import process_time

import numpy as np
import pandas as pd
from harness import Part, seed_of

from rdcont import rd

ROWS, SHARED = 4000, 0.3


def sample(design, clusters, reps, number):
    """Each sample is fitted and calibrated once. "Cost" is a draw's time over the whole fit's."""
    generator = np.random.default_rng(seed_of("calibration", design, clusters, number))
    r, (v, e) = generator.uniform(-1, 1, ROWS), generator.normal(size=(2, ROWS))
    right, cluster, options = (r >= 0).astype(int), None, {}
    if clusters != "none":
        count, layout = int(clusters.split()[0]), clusters.split()[1]
        place = (r + 1) / 2 if layout == "nested" else generator.random(ROWS)
        cluster, options = (place * count).astype(int), {"bandwidth": 1}
        shocks = generator.normal(size=(count, 2))[cluster, right]
        e = np.sqrt(SHARED) * shocks + np.sqrt(1 - SHARED) * e
    t = {"fuzzy": (v + 1.5 * right > 0.75).astype(int), "continuous": v + right}.get(design, right)
    data = pd.DataFrame({"y": t + 0.5 * r + 0.3 * v + e, "t": t, "r": r})
    estimand = "mean" if design in ("mean", "fuzzy") else "auto"
    model = rd("y ~ t | r", data, cluster=cluster, estimand=estimand)
    model.fit(**options)  # so that neither time includes sorting or compiling
    start, results, middle = process_time(), model.fit(**options), process_time()
    check = results.calibrate(reps, seed=number)
    scores = {"flagged": not check.passed, "inconclusive": check.result == "inconclusive"}
    scores |= dict(zip(["first test's rate", "joint test's rate"], check.rates, strict=True))
    return {
        "calibrate": scores | {"median cost": (process_time() - middle) / reps / (middle - start)}
    }


NAMES = ["Design", "Clusters", "Draws"]
MEANS = [("mean", "none"), ("fuzzy", "none"), ("mean", "400 nested")]
MEANS += [("mean", "10 nested"), ("mean", "10 crossed")]
CURVES = [("quantiles", "none"), ("continuous", "none"), ("continuous", "10 nested")]
PARTS = {
    "calibration": Part(sample, NAMES, [((*cell, 500), 40) for cell in MEANS], "calibration-"),
    "calibration-curves": Part(
        sample, NAMES, [((*cell, 200), 10) for cell in CURVES], "calibration-"
    ),
}

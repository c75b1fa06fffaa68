"""Two-way clusters: 50 states by 50 years, with two rows in each cell on average.

The true effect is zero. States and years each have a standard normal shock, which enters the
outcome at half its size, beside standard normal noise.

| Layout | The shocks |
| --- | --- |
| `two-way-none` | There are none |
| `two-way-common` | Move both sides alike |
| `two-way-opposite` | Move the sides apart |
| `two-way-sorted` | Are common, and states and years explain half the running variable's variance |
"""

import numpy as np
import pandas as pd
from harness import Part, score, score_results, seed_of

from rdcont import rd

GROUPS, ROWS = 50, 5000
LAYOUTS = ("none", "common", "opposite", "sorted")


def panel(layout, seed):
    generator = np.random.default_rng(seed)
    state, year = generator.integers(GROUPS, size=(2, ROWS))

    def shock():
        return (generator.normal(size=GROUPS)[state] + generator.normal(size=GROUPS)[year]) / 2

    r, noise, dose, age = generator.normal(size=(4, ROWS))
    if layout == "sorted":
        r = r / 2**0.5 + shock()
    loading = {"none": 0, "opposite": np.sign(r)}.get(layout, 1)
    y = 0.5 * r + loading * shock() + noise
    return pd.DataFrame(
        {"y": y, "t": dose + 3 * (r >= 0), "r": r, "age": age, "state": state, "year": year}
    )


def covered(results):
    lower, upper = results.conf_int().iloc[0]
    return {"average": lower <= 0 <= upper, "average length": upper - lower}


def mean_sample(layout, number):
    """The mean effect, clustered both ways, and by state alone."""
    data = panel(layout, seed_of("two-way", layout, number))
    return {
        name: covered(rd("y ~ r", data, estimand="mean", cluster=cluster).fit())
        for name, cluster in (("two-way", ["state", "year"]), ("by state", "state"))
    }


def curve_sample(layout, number):
    """Effects by quantile, by rank and along a moderator, on the default grids."""
    data = panel(layout, seed_of("two-way curves", layout, number))
    sharp, dose = (rd(f"y ~ {t} | r", data, cluster=["state", "year"]) for t in ("1", "t"))
    along = sharp.fit_along("age")
    return {
        "quantiles": score(sharp, 0),
        "ranks": score(dose, 0),
        "along": score_results(along, np.zeros(1 + len(along.effects))),
    }


PARTS = {
    "two-way": Part(mean_sample, ["Layout"], [((each,), 1000) for each in LAYOUTS], "two-way-"),
    "two-way-curves": Part(
        curve_sample, ["Layout"], [((each,), 400) for each in LAYOUTS], "two-way-"
    ),
}

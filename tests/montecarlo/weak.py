"""First stages from none to strong. Every figure is a share of all samples.

There are 2,000 rows and no effect. The treatment is a standard normal v, whose correlation with the
outcome's noise is 0.9. Right of the cutoff, Push shifts v, spreads it or lifts its lower half. In
`selected-block` it sets an exact floor, and in `selected-binary` the treatment is a threshold in v.
"""

import numpy as np
from harness import Part, seed_of
from samples import endogenous

from rdcont import rd


def weak_sample(design, push, estimand, number):
    data = endogenous(design, push, 2000, seed_of("weak", design, push, estimand, number))
    results = rd("y ~ t | r", data, estimand=estimand).fit()
    usual, sets = results.summary_frame().iloc[0], results.conf_set()
    warned = any("first stage is weak" in note for note in results.notes)
    missed, main = usual.pvalue < 0.05, sets.iloc[0]
    length = main.upper - main.lower if main["shape"] == "interval" else np.inf
    scores = {
        "no estimate": np.isnan(usual.estimate),
        "NaN errors": np.isfinite(usual.estimate) and np.isnan(usual.std_err),
        "weak warning": warned,
        "interval misses": missed,
        "silent miss": missed and not warned,
        "set misses": main.pvalue < 0.05,
        "Q-LATE's set misses": (sets.pvalue.iloc[1:] < 0.05).sum() / 17 if len(sets) > 1 else 0,
        "relative length": length / (usual.ci_upper - usual.ci_lower),
    }
    return {"default": scores}


PUSHES = {
    ("shift", "auto"): (0, 0.2, 0.35, 0.55, 0.8, 3),
    ("spread", "auto"): (0.4, 0.7, 1, 1.5, 2, 3),
    ("floor", "auto"): (0.5, 0.9),
    ("block", "auto"): (1, 1.5),
    ("shift", "mean"): (0, 0.35, 0.55, 0.8, 3),
    ("binary", "mean"): (0.6, 1, 3),
}
PARTS = {
    "weak": Part(
        weak_sample,
        ["Design", "Push", "Estimand"],
        [((d, push, kind), 500) for (d, kind), pushes in PUSHES.items() for push in pushes],
        "selected-",
    )
}

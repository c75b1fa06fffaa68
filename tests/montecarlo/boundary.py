"""Two running variables.

Every fit has default options, and so ten points, but for `two-scores`, whose seven include the
corner. The true average weights the fit's points by the true density of compliers. "Worst point" is
the corner there, and elsewhere the point with the largest error, whose choice flatters it.
A robust set is the average's.

| Design | What it is |
| --- | --- |
| `two-scores`, `either-score`, `border` | Those of `rdcont.datasets.simulate`: a curved outcome, a fuzzy rule, and a traced border with clusters |
| `boundary-skewed` | Not tuned on: a gamma score and one in whole points, a wavy outcome, and skewed noise that grows with a score |
| `enclave` | Not tuned on: a round region in a city that thins outward, with 60 unequal clusters that span it |
| `boundary-weak` | Take-up rises by 4 points, and those who take up have higher outcomes anyway |
"""  # noqa: E501

import numpy as np
from harness import Part, seed_of
from scipy.special import ndtr

import rdcont
from rdcont.datasets.further_designs import BOUNDARY, BoundaryDesign

AT_ZERO = {"cutoff": {"a": 0, "b": 0}}
WITH_CORNER = [(0, 0.75), (0, 0.5), (0, 0.25), (0, 0), (0.25, 0), (0.5, 0), (0.75, 0)]


def skewed_effect(a, b):
    return 0.5 + 0.3 * np.sin(a) + 0.01 * (b - 50)


def skewed(rng, n):
    a, b = rng.gamma(3, size=n), rng.normal(50, 15, n).round()
    treated = (a >= 2) & (b >= 45)
    noise = (0.3 + 0.1 * a) * (rng.exponential(size=n) - 1)
    return {"y": np.sin(a) * b / 50 + treated * skewed_effect(a, b) + noise, "a": a, "b": b}


def enclave(rng, n):
    (a, b), cluster = rng.standard_normal((2, n)), (60 * rng.uniform(size=n) ** 1.5).astype(int)
    inside = np.hypot(a - 0.3, b) < 0.9
    shocks = 0.5 * rng.standard_normal((2, 60))[:, cluster]
    mean = np.exp(-(a**2 + b**2) / 2) + inside * (0.5 + 0.3 * b)
    noise = shocks[0] + inside * shocks[1] + rng.standard_normal(n)
    return {"y": mean + noise, "a": a, "b": b, "inside": inside, "cluster": cluster}


def weak(rng, n):
    (a, b), (e, v) = rng.uniform(-1, 1, (2, n)), rng.standard_normal((2, n))
    treated = ndtr(v) < 0.4 + 0.04 * ((a >= 0) & (b >= 0))
    return {"y": a + b**2 + treated + 0.6 * e - 0.8 * v, "t": 1 * treated, "a": a, "b": b}


def ones(a, b):
    return np.ones(len(a))


DESIGNS = BOUNDARY | {
    "boundary-skewed": BoundaryDesign(
        skewed, skewed_effect, lambda a, b: a**2 * np.exp(-a - (b - 50) ** 2 / 450)
    ),
    "enclave": BoundaryDesign(
        enclave, lambda a, b: 0.5 + 0.3 * b, lambda a, b: np.exp(-(a**2 + b**2) / 2)
    ),
    "boundary-weak": BoundaryDesign(weak, ones, ones),
}
CALLS = {
    "two-scores": ("y ~ 1 | a + b", AT_ZERO),
    "either-score": ("y ~ t | a + b", AT_ZERO | {"rule": "any"}),
    "border": ("y ~ 1 | lon + lat", {"side": "inside", "cluster": "cluster"}),
    "boundary-skewed": ("y ~ 1 | a + b", {"cutoff": {"a": 2, "b": 45}}),
    "enclave": ("y ~ 1 | a + b", {"side": "inside", "cluster": "cluster"}),
    "boundary-weak": ("y ~ t | a + b", AT_ZERO),
}


def boundary_sample(name, n, number):
    design, (formula, options) = DESIGNS[name], CALLS[name]
    seed = seed_of("boundary", name.removeprefix("boundary-"), n, number)
    data = design.draw(np.random.default_rng(seed), n)
    corner = name == "two-scores"
    try:
        results = rdcont.rd(formula, data, **options).fit(points=WITH_CORNER if corner else None)
    except rdcont.EstimationError:
        return {"default": {"no estimate": 1}}
    effects, main = results.effects, results.summary_frame().iloc[0]
    kept = effects.dropna(subset="estimate")
    average, truth = design.truth(kept.iloc[:, 6:8].to_numpy())
    holds = (kept.ci_lower <= truth) & (truth <= kept.ci_upper)
    warnings = [note for note in results.notes if note.startswith("Warning")]
    scores = {
        "no estimate": 0,
        "points left out": 1 - len(kept) / len(effects),
        "average": main.ci_lower <= average <= main.ci_upper,
        "pointwise": holds.mean(),
        "worst point": holds.get(4 if corner else kept.std_err.idxmax(), np.nan),
        "band": ((kept.band_lower <= truth) & (truth <= kept.band_upper)).all(),
        "warns": bool(warnings),
        "average length": main.ci_upper - main.ci_lower,
    }
    if "~ t" in formula:
        found = results.conf_set().iloc[0]
        between = found.lower <= average <= found.upper
        scores["robust set"] = between != (found["shape"] == "outside")
        scores["weak warning"] = any("first stage is weak" in note for note in warnings)
    if name == "boundary-weak":
        scores["constancy rejected"] = results.test_homogeneity().pvalue < 0.05
    return {"default": scores}


PARTS = {
    "boundary": Part(
        boundary_sample,
        ["Design", "Rows"],
        [((name, n), 500) for name in CALLS for n in (2_000, 20_000)],
    )
}

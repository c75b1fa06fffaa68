"""The default interval, on ordinary data that are hard for the usual one.

"Over rdrobust" is the interval's length over that of `method="rdrobust"` on the same sample.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Part, score_results, seed_of
from numpy.polynomial.polynomial import polyval
from scipy.signal import lfilter
from scipy.special import ndtr, ndtri
from scipy.stats import poisson

import rdcont
from rdcont import rd


def beyond(x, knot):
    return np.maximum(np.abs(x) - knot, 0) ** 2


def polynomials(left, right):
    return lambda x: np.where(x < 0, polyval(x, [0, *left]), polyval(x, [0, *right]))


#: The running variable's law, and the outcome's mean, which has no jump.
SHAPES = {
    "noise": ("uniform", lambda x: 0 * x),
    "lee": ("beta", polynomials([1.27, 7.18, 20.21, 21.54, 7.33], [0.84, -3, 7.99, -9.01, 3.56])),
    "head-start": (
        "beta",
        polynomials([2.3, 3.28, 1.45, 0.23, 0.03], [18.49, -54.81, 74.3, -45.02, 9.83]),
    ),
    "parabolas": ("beta", polynomials([0, 3], [0, 4])),
    "knots": (
        "uniform",
        lambda x: 3 * np.sign(x) * (x**2 - 2 * (beyond(x, 0.2) - beyond(x, 0.5) + beyond(x, 0.65))),
    ),
    "sine": ("normal", lambda x: 0.5 * np.sin(3 * x)),
    "step": ("uniform", lambda x: 0.4 * np.tanh(5 * x)),
    "ripple": ("uniform", lambda x: 0.3 * np.sin(10 * x) * np.exp(-((x / 0.3) ** 2))),
    "fade": ("uniform", lambda x: 0.5 * x + (x >= 0) * 0.6 * np.expm1(-3 * x)),
}


def main_scores(results, truth=1.0):
    lower, upper = results.conf_int().iloc[0]
    if np.isnan(lower):
        return {"no estimate": 1}
    length = upper - lower
    found = {"average": lower <= truth <= upper, "unbounded": np.isinf(length), "length": length}
    return {"no estimate": 0} | found


def beside_rdrobust(model, truth=1.0):
    try:
        found = main_scores(model.fit(), truth)
    except rdcont.EstimationError:
        return {"default": {"no estimate": 1}}
    try:
        usual = main_scores(model.fit(method="rdrobust"), truth)
    except rdcont.EstimationError:
        usual = {}
    if usual.get("length") and "length" in found:
        found["rdrobust covers"] = usual["average"]
        found["median over rdrobust"] = found["length"] / usual["length"]
    return {"default": found}


def take_up(g, r, push=0.6):
    """Return a binary treatment whose share jumps by `push`, and the noise that selects it."""
    luck = g.normal(size=len(r))
    return 1.0 * (ndtr(luck) < 0.5 + push * ((r >= 0) - 0.5)), luck


def shape_sample(shape, design, n, number):
    """A jump of 1 on nine shapes. In the fuzzy design take-up jumps by 0.6, and is selected."""
    g, (law, mean) = np.random.default_rng(seed_of(shape, design, n, number)), SHAPES[shape]
    r = {"uniform": g.uniform(-1, 1, n), "beta": 2 * g.beta(2, 4, n) - 1}.get(law)
    r = g.normal(0, 0.5, n) if r is None else r
    t, luck = take_up(g, r, 1.0 if design == "sharp" else 0.6)
    y = t + mean(r) + (0.1295 if law == "beta" else 0.5) * (0.6 * luck + 0.8 * g.normal(size=n))
    return beside_rdrobust(rdcont.MeanRD(y, t, r))


def grouped(g, n, groups, uneven=0.0, own_value=False, apart=False):
    """Return rows in groups that share a third of their noise, and perhaps their running value."""
    sizes = np.exp(uneven * g.normal(size=groups))
    group = g.choice(groups, n, p=sizes / sizes.sum())
    r = g.uniform(-1, 1, groups)[group] if own_value else g.uniform(-1, 1, n)
    shock = g.normal(size=groups)[group] * (np.sign(r) if apart else 1)
    return {"r": r, "e": (shock + 2**0.5 * g.normal(size=n)) / 3**0.5, "group": group}


def series(g, days, persistence):
    noise = lfilter([(1 - persistence**2) ** 0.5], [1, -persistence], g.normal(size=days + 100))
    return {"r": np.linspace(-1, 1, days), "e": noise[100:]}


def rows(g, n):
    return {"r": g.uniform(-1, 1, n), "e": g.normal(size=n)}


def weighted(g, data, skew):
    return data | {"w": np.exp(skew * g.normal(size=len(data["r"])))}


def unclustered(data):
    return {name: values for name, values in data.items() if name != "group"}


#: Each gives the running variable and standard noise, with any clusters and weights.
LAYOUTS = {
    "50 uneven states": lambda g: grouped(g, 3000, 50, 1),
    "50 uneven states, sides apart": lambda g: grouped(g, 3000, 50, 1, apart=True),
    "50 uneven states, weighted": lambda g: weighted(g, grouped(g, 3000, 50, 1, apart=True), 1.3),
    "16 states": lambda g: grouped(g, 3000, 16, apart=True),
    "8 states": lambda g: grouped(g, 3000, 8, apart=True),
    "14 uneven regions": lambda g: grouped(g, 4000, 14, 1, apart=True),
    **{
        f"{count} towns": lambda g, count=count: grouped(g, 4000, count, 0.5, own_value=True)
        for count in (25, 45, 70, 200)
    },
    **{
        f"{count} towns, not clustered": lambda g, count=count: unclustered(
            grouped(g, 4000, count, 0.5, own_value=True)
        )
        for count in (70, 200, 1000)
    },
    "100 rows": lambda g: rows(g, 100),
    "4,000 rows": lambda g: rows(g, 4000),
    "dominant weights": lambda g: weighted(g, rows(g, 1000), 2),
    "4,000 uneven weights": lambda g: weighted(g, rows(g, 4000), 1.5),
    **{
        f"{days:,} periods, correlation {rho}": lambda g, days=days, rho=rho: series(g, days, rho)
        for days, rho in [(260, 0.7), *((d, p) for d in (120, 730, 3650) for p in (0.3, 0.7, 0.9))]
    },
}


def model_on(data, formula, **design):
    clusters, weights = ("group" if "group" in data else None), ("w" if "w" in data else None)
    return rd(formula, pd.DataFrame(data), cluster=clusters, weights=weights, **design)


def layout_sample(layout, number):
    """A sharp jump of 1 on a straight line, with few units or with noise that rows share."""
    data = LAYOUTS[layout](np.random.default_rng(seed_of(layout, number)))
    data["y"] = (data["r"] >= 0) + 0.5 * data["r"] + data["e"]
    return beside_rdrobust(model_on(data, "y ~ r", estimand="mean"))


def few_values_sample(shape, values, n, number):
    """A sharp jump of 1, with so many running values on each side."""
    g = np.random.default_rng(seed_of(shape, values, n, number))
    r = g.integers(-values, values, n) / values
    mean = np.sin(4 * r) if shape == "wave" else SHAPES[shape][1](r)
    model = rdcont.MeanRD((r >= 0) + mean + 0.5 * g.normal(size=n), None, r)
    found, results = beside_rdrobust(model), model.fit()
    if values > 4:
        honest = results.honest_int()
        found["default"]["median over honest"] = found["default"]["length"] / (
            honest.ci_upper - honest.ci_lower
        )
    return found


def ratio_sample(design, n, number):
    """Fuzzy designs with strong selection: a weak first stage, and a curved outcome."""
    g = np.random.default_rng(seed_of(design, n, number))
    r = g.uniform(-1, 1, n)
    t, luck = take_up(g, r, 0.5 if isinstance(design, str) else design)
    mean = SHAPES["lee"][1](r) + np.sin(4 * r) if design == "curved" else 0.5 * r
    return beside_rdrobust(rdcont.MeanRD(t + mean + 0.9 * luck + 0.44 * g.normal(size=n), t, r))


def _heaped(g):
    months = g.integers(-66, 66, 6000)
    rounds = g.random(6000) < 0.2  # these people report whole years, and differ
    r = np.where(rounds, 12 * (months // 12) + 6, months)
    return {"r": r, "y": (r >= 0) + r / 100 + 0.5 * rounds + g.normal(size=6000)}


def _rare(g):
    r = g.normal(size=8000)
    return {"r": r, "y": 100.0 * (g.random(8000) < 0.03 * ndtr(r) + 0.01 * (r >= 0))}


def _skewed(g):
    r = g.uniform(-1, 1, 2000)
    noise = np.exp(1.2 * g.normal(size=2000)) - np.exp(0.72)
    return {"r": r, "y": (r >= 0) + np.exp(r) + noise * np.where(r >= 0, 2 - r, 0.5)}


def _seasonal(g):
    day, start = np.arange(-730, 730), g.integers(365)
    cycles = 0.5 * np.sin(2 * np.pi * (day + start) / 365) + 0.6 * ((day + start) % 7 > 4)
    return {"r": day, "y": (day >= 0) + cycles + series(g, 1460, 0.5)["e"]}


def _schools(g):
    data, school = grouped(g, 6000, 40, 0.8, apart=True), g.normal(size=40)
    r = np.exp(0.6 * g.normal(size=6000)) - np.exp(0.6)
    t, luck = take_up(g, r, ndtr(0.5 + school)[data["group"]])
    y = t + np.log(2 + r) + 0.7 * luck + data["e"]
    return weighted(g, data | {"r": r, "t": t, "y": y}, 0.7)


UNSEEN = {
    "heaped ages": _heaped,
    "a rare event": _rare,
    "a skewed outcome": _skewed,
    "a seasonal daily series": _seasonal,
    "40 schools, fuzzy and weighted": _schools,
}


def unseen_sample(design, number):
    """An effect of 1 in designs on which no rule or constant of the method was set."""
    data = UNSEEN[design](np.random.default_rng(seed_of(design, number)))
    return beside_rdrobust(model_on(data, "y ~ t | r" if "t" in data else "y ~ r", estimand="mean"))


def _model_of_terms(terms, layout, g):
    """Return a fit whose true effects are all 1."""
    weak = layout == "weak first stage"
    data = LAYOUTS["4,000 rows" if weak else layout](g)
    r, n = data["r"], len(data["r"])
    data["t"], luck = take_up(g, r, 0.15 if weak else 0.7 if terms == "fuzzy quantiles" else 1.0)
    if weak or terms == "fuzzy quantiles":
        data["e"] = 0.8 * data["e"] + 0.6 * luck
    if terms == "ranks":
        data["t"] = g.normal(size=n) * 0.6 + 0.8 * data["e"] + (0.4 if weak else 1.5) * (r >= 0)
        data["e"] = 0.6 * data["e"] + 0.8 * g.normal(size=n)
    if terms == "boundary":  # towns have one place each
        place = np.unique(r, return_inverse=True)[1]
        data["b"] = g.uniform(-1, 1, n)[place]
    data |= {"y": data["t"] + 0.5 * r + data["e"], "age": g.normal(size=n)}
    if terms == "moderators":
        return model_on(data, "y ~ t | r").fit_along("age")
    if terms == "boundary":
        return model_on(data, "y ~ t | r + b", cutoff={"r": 0, "b": -2}, rule="all").fit()
    return model_on(data, "y ~ t | r").fit()


def terms_sample(terms, layout, number):
    """Effects by quantile, rank, moderator and point, all truly 1, and their uniform band."""
    try:
        results = _model_of_terms(
            terms, layout, np.random.default_rng(seed_of(terms, layout, number))
        )
    except rdcont.EstimationError:
        return {"default": {"no estimate": 1}}
    found = score_results(results, np.ones(1 + results.effects.estimate.count()))
    return {"default": found | {"unbounded": np.isinf(found.get("average length", np.nan))}}


def discrete_sample(outcome, n, number):
    """Quantile effects on a count, on a rounded score, and on an outcome with many zeros."""
    g = np.random.default_rng(seed_of(outcome, n, number))
    r, levels = g.uniform(-1, 1, n), np.arange(2, 19) / 20

    def quantile(u, treated):
        if outcome == "count":
            return poisson.ppf(u, 3 + treated)
        score = ndtri(u) + 0.5 * treated
        return np.round(5 * score) if outcome == "score" else np.maximum(score, 0)

    results = rdcont.QuantileRD(quantile(g.random(n), r >= 0), None, r).fit()
    kept = results.effects.assign(truth=quantile(levels, 1) - quantile(levels, 0)).dropna()
    pointwise = (kept.ci_lower <= kept.truth) & (kept.truth <= kept.ci_upper)
    band = (kept.band_lower <= kept.truth) & (kept.truth <= kept.band_upper)
    found = {"withheld": 1 - len(kept) / len(levels), "pointwise": pointwise.mean()}
    return {"default": found | {"band": band.all()}}


def zones_sample(number):
    """Twelve separate round zones, with an outcome that falls away from each one's centre."""
    g, n = np.random.default_rng(seed_of("zones", number)), 6000
    centres = 20.0 * np.array([(i, j) for i in range(4) for j in range(3)])
    offsets = g.uniform(-4, 4, (n, 2))
    data = pd.DataFrame(centres[g.integers(0, 12, n)] + offsets, columns=["east", "north"])
    radius = np.hypot(*offsets.T)
    data = data.assign(zone=radius < 2.5, y=(radius < 2.5) - 0.3 * radius + g.normal(size=n))
    results = rd("y ~ 1 | east + north", data, side="zone").fit()
    return {"default": score_results(results, np.ones(len(results.params)))}


def placebo_sample(layout, number):
    """How often the 5% checks reject a valid design."""
    g = np.random.default_rng(seed_of("placebo", layout, number))
    data = LAYOUTS[layout](g)
    data["y"] = (data["r"] >= 0) + np.sin(2 * data["r"]) + data["e"]
    data["age"] = 0.7 * data["e"] + 0.7 * g.normal(size=len(data["r"]))
    results, found = model_on(data, "y ~ r", estimand="mean").fit(), {}
    for name, arguments in {"placebo": (), "balance": ("age",), "falsification": ("age",)}.items():
        try:
            found[name] = getattr(results, name)(*arguments).pvalue < 0.05
        except rdcont.EstimationError:
            found[name] = np.nan
    return {"default": found | {"sensitivity": results.sensitivity().pvalue < 0.05}}


PUBLIC = Path(os.environ.get("RDCONT_TEST_DATA", "absent"), "cutoffs")
FALSE_CUTOFFS = 15  # on each side


def false_cutoff_sample(name, number):
    """False cutoffs in published studies, at quantiles 0.15 to 0.85 of one side of the real one."""
    data = pd.read_csv(PUBLIC / f"{name}.csv").dropna(subset=["x", "y"])
    data = data[data.x >= 0] if number % 2 else data[data.x < 0]
    cutoff = data.x.quantile(np.linspace(0.15, 0.85, FALSE_CUTOFFS)[number // 2])
    cluster = "cluster" if "cluster" in data else None
    try:
        model = rd("y ~ x", data, cutoff=cutoff, cluster=cluster, estimand="mean")
    except rdcont.DataError:
        return {"default": {"no estimate": 1}}
    return beside_rdrobust(model, truth=0.0)


def _samples(n):
    return 500 if n < 30_000 else 200


HARD = ("14 uneven regions", "4,000 uneven weights", "200 towns, not clustered", "weak first stage")
CHECKED = ("100 rows", "4,000 rows", "200 towns", "200 towns, not clustered", "14 uneven regions")
PARTS = {
    "shapes": Part(
        shape_sample,
        ["Shape", "Design", "Rows"],
        [
            ((shape, design, n), _samples(n))
            for design in ("sharp", "fuzzy")
            for n in (500, 5_000, 50_000)
            for shape in SHAPES
        ],
    ),
    "layouts": Part(layout_sample, ["Layout"], [((each,), 500) for each in LAYOUTS]),
    "few-values": Part(
        few_values_sample,
        ["Shape", "Values", "Rows"],
        [
            ((shape, values, n), _samples(n))
            for shape in ("noise", "wave", "lee", "step")
            for values in (4, 6, 10, 20)
            for n in (5_000, 50_000)
        ],
    ),
    "ratios": Part(
        ratio_sample,
        ["First stage", "Rows"],
        [((push, 4_000), 500) for push in (0.0, 0.05, 0.1, 0.2, 0.4)] + [(("curved", 30_000), 200)],
    ),
    "unseen": Part(unseen_sample, ["Design"], [((each,), 500) for each in UNSEEN]),
    "terms": Part(
        terms_sample,
        ["Terms", "Layout"],
        [
            ((terms, layout), 500)
            for terms in ("quantiles", "fuzzy quantiles", "ranks", "moderators", "boundary")
            for layout in ("4,000 rows", *HARD)
            if (terms, layout) != ("quantiles", "weak first stage")
        ],
    ),
    "discrete": Part(
        discrete_sample,
        ["Outcome", "Rows"],
        [((each, n), 500) for each in ("count", "score", "zeros") for n in (2_000, 20_000)],
    ),
    "zones": Part(zones_sample, [], [((), 500)]),
    "valid-checks": Part(placebo_sample, ["Layout"], [((each,), 500) for each in CHECKED]),
    "false-cutoffs": Part(
        false_cutoff_sample,
        ["File"],
        [((path.stem,), 2 * FALSE_CUTOFFS) for path in sorted(PUBLIC.glob("*.csv"))],
    ),
}

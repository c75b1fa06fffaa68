"""Quantile effects at a kink in a known rule.

The designs are described in `kink.py`. `rule-tax` was first run for this table, so no choice in
the estimator rests on it.
"""

import numpy as np
from harness import Part, score_results, seed_of
from scipy import stats

import rdcont
from rdcont.datasets.further_designs import FURTHER
from rdcont.terms import default_quantiles

LEVELS = default_quantiles()
NORMAL = stats.norm.ppf(LEVELS)


def benefit(rng, n):
    """The bundled design."""
    return FURTHER["benefit"].draw(rng, n), FURTHER["benefit"].effects(LEVELS).to_numpy()


def curved(rng, n):
    """No treatment. The outcome waves, its spread bends, and its noise is exponential."""
    r, e = rng.uniform(-1, 1, n), rng.exponential(size=n)
    y = np.sin(3 * r) + 0.5 * np.cos(3 * r) + (0.2 + 0.1 * r**2 + 0.2 * np.maximum(r, 0)) * e
    return {"y": y, "r": r}, 0.2 * np.append(1, stats.expon.ppf(LEVELS))


def clustered(rng, n):
    """Clusters of four share r and a third of the noise's variance."""
    g = np.arange(n) // 4
    r, shock = rng.uniform(-1, 1, n // 4)[g], rng.standard_normal(n // 4)[g]
    e, t = (shock + 2**0.5 * rng.standard_normal(n)) / 3**0.5, 1 + np.minimum(r, 0)
    y = 0.5 * r**2 + t + (0.2 + 0.1 * t) * e
    return {"y": y, "t": t, "r": r, "g": g}, np.append(1, 1 + 0.1 * NORMAL)


def weeks(rng, n):
    """A skewed duration in whole weeks, which a capped benefit stretches."""
    r, e = rng.uniform(-1, 1, n), rng.gamma(3, size=n)
    t = 1 + np.minimum(r, 0)
    y = np.round(2 * r + (4 + 3 * t) * e)
    return {"y": y, "t": t, "r": r}, 3 * np.append(3, stats.gamma.ppf(LEVELS, 3))


def tax(rng, n):
    """A lognormal income, a tax whose rate rises by 20 points, heavy tails and a covariate."""
    income, z, e = np.exp(0.5 * rng.standard_normal(n)), rng.normal(size=n), rng.standard_t(5, n)
    t = 0.1 * income + 0.2 * np.maximum(income - 1, 0)
    y = np.log(income) - 2 * t + 0.1 * z + 0.1 * e
    return {"y": y, "t": t, "r": income - 1, "z": z}, np.full(1 + len(LEVELS), -2.0)


DESIGNS = {f"rule-{each.__name__}": each for each in (benefit, curved, clustered, weeks, tax)}


def sample(design, n, number):
    seed = seed_of("kink", design.removeprefix("rule-"), n, number)
    data, truth = DESIGNS[design](np.random.default_rng(seed), n)
    formula = f"y ~ {'t' if 't' in data else 1} | r{' | z' if 'z' in data else ''}"
    try:
        results = rdcont.ContinuousRKD.from_formula(formula, data, cluster=data.get("g")).fit()
    except rdcont.EstimationError:
        return {"default": {"no estimate": 1}}
    kept = np.append(True, results.effects.estimate.notna())
    warned = any(note.startswith("Warning") for note in results.notes)
    return {"default": score_results(results, truth[kept]) | {"warns": warned}}


PARTS = {
    "kink": Part(
        sample,
        ["design", "rows"],
        [((each, n), 500) for each in DESIGNS for n in (10_000, 100_000)],
    )
}

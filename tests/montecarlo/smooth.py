"""Smooth designs with a continuous treatment: the default, its options and the checks."""

from functools import partial

import numpy as np
from harness import Part, model_of, seed_of
from rank_scores import SIZES, scored, truth_of
from scipy import special

from rdcont import rd
from rdcont.datasets import simulate

TUNED_ON = ("floor", "shift", "spread", "curved", "wave")
HELD_OUT = ("cap", "skewed", "clustered", "whole", "bump", "banks")
OPTIONS = {
    "mse": {"bandwidth": "mse"},
    "cer": {"bandwidth": "cer"},
    "per-quantile": {"bandwidth": "per-quantile"},
    "rho=0.5": {"rho": 0.5},
}
CHECKS = ("falsification", "distribution", "balance", "density", "placebo", "sensitivity", "donut")


def continuous_sample(design, n, number):
    """The default fit. The fuzzy estimate is at its bandwidth, in the first 50 samples."""
    scores = scored(partial(model_of, design, n, number), truth_of(design), number)
    return {"default": scores}


def options_sample(design, n, number):
    """Other bandwidth rules, and a wider bandwidth for the bias."""
    build = partial(model_of, design, n, number)
    return {name: scored(build, truth_of(design), **given) for name, given in OPTIONS.items()}


def with_covariates(n, seed, flip):
    """Return `shift` with four covariates. `flip` reverses the first one's tie to the rank."""
    data, rng = simulate("shift", n, seed), np.random.default_rng([seed, 1])
    r, right = data.r.to_numpy(), data.r.to_numpy() >= 0
    # Recover each unit's normal score by inverting the design's quantile function.
    grid = np.linspace(-6, 6, 4001)
    rest = data.t - 0.5 * r - 0.4 * r**2 * (1 - 2 * right)
    lifted = 0.5 * grid + 0.5 + 0.4 * special.ndtr(grid)
    score = np.where(right, np.interp(rest, lifted, grid), 2 * rest)
    noise = rng.standard_normal((4, n))
    return data.assign(
        x1=np.where(right & flip, -0.6, 0.6) * score + 0.8 * noise[0],
        x2=0.5 * r + noise[1],
        x3=1.0 * (0.4 * score + noise[2] > 0.3),
        x4=np.exp(0.2 * r + 0.5 * noise[3]),
    )


def checks_sample(n, flip, number):
    data = with_covariates(n, seed_of("checks", n, flip, number), flip)
    results, covariates = rd("y ~ t | r", data).fit(), "x1 + x2 + x3 + x4"
    pvalues = results.diagnose(covariates).table.pvalue[list(CHECKS)]
    return {"rejects": {name: pvalue < 0.05 for name, pvalue in pvalues.items()}}


CELLS = [((design, n), count) for n, count in SIZES for design in TUNED_ON + HELD_OUT]
PARTS = {
    "continuous": Part(continuous_sample, ["Design", "Rows"], CELLS),
    "small": Part(
        continuous_sample, ["Design", "Rows"], [((d, 1_000), 500) for d in TUNED_ON + HELD_OUT]
    ),
    "options": Part(
        options_sample, ["Design", "Rows"], [((d, 5_000), 300) for d in ("floor", "curved", "wave")]
    ),
    "checks": Part(
        checks_sample,
        ["Rows", "Ranks reshuffle"],
        [((1_000, False), 500), ((5_000, False), 500), ((5_000, True), 200)],
    ),
}

"""The seeded Monte Carlo study behind docs/coverage.md.

It prints Markdown tables, and each finished row to standard error.

python tests/montecarlo/study.py                    # everything
python tests/montecarlo/study.py binary --share 0.1 # one part, with a tenth of the samples
"""

import argparse
import json
import sys
import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

import rdcont
from rdcont import rd
from rdcont.datasets import simulate, true_effects

TUNED_ON = ("floor", "shift", "spread", "curved", "wave")
HELD_OUT = ("cap", "skewed", "clustered", "whole", "bump", "banks")
BINARY = (
    ("sharp", 1_000, None),
    ("sharp", 5_000, None),
    ("roy", 10_000, 3),
    ("roy", 100_000, 3),
    ("roy", 100_000, 0.5),
    ("kink", 100_000, None),
)
#: The comparison of options runs a bootstrap on every sample, so its grid is short.
GRID = [0.1, 0.3, 0.5, 0.7, 0.9]
OPTIONS = {
    "default": {},
    "plugin": {"method": "plugin"},
    "bootstrap": {"cov_type": "bootstrap", "reps": 100},
    "mse": {"bandwidth": "mse"},
    "per-quantile": {"bandwidth": "per-quantile"},
}
CHECKS = ("falsification", "distribution", "balance", "density", "placebo", "sensitivity", "donut")
#: Past this many samples in a cell, only the two falsification tests are run.
ALL_CHECKS = 500


def seed_of(*key):
    """Give every sample of every cell its own seed, which nobody chose."""
    return zlib.crc32(repr(key).encode())


def model_of(design, n, number, alpha=None, **options):
    seed = seed_of(design, n, alpha, number)
    if design == "banks":
        data = rdcont.datasets.banks(n, seed)
        return rd("assets ~ capital | population", data, cutoff=3000, cluster="town", **options)
    data = simulate(design, n, seed, alpha=alpha)
    kind = "kink" if design == "kink" else "discontinuity"
    return rd("y ~ t | r", data, design=kind, cluster=data.get("cluster"), **options)


def score(model, design, alpha=None, **options):
    """Return whether each interval of one fit held the truth, and how long it was."""
    try:
        results = model.fit(**options)
    except rdcont.OptionError:
        return {}
    except rdcont.EstimationError:
        return {"gave": 0}
    frame = results.summary_frame()
    if np.isnan(frame.std_err.iloc[0]):
        return {"gave": 0}
    effects = results.effects.dropna(subset="estimate")
    if design == "banks":
        truth = np.ones(1 + len(effects))
    else:
        truth = true_effects(design, effects.index, alpha=alpha).to_numpy()
    if np.isnan(truth[0]):  # only ranks that do not move were kept, so there is nothing to cover
        return {"gave": 0}
    # A kept rank that does not truly move has no Q-LATE, and is not scored.
    effects = effects.assign(truth=truth[1:]).dropna(subset=["truth", "std_err"])
    inside = (effects.band_lower <= effects.truth) & (effects.truth <= effects.band_upper)
    has_band = options.get("method") != "plugin" or "kept" not in effects
    return {
        "gave": 1,
        "average": frame.ci_lower.iloc[0] <= truth[0] <= frame.ci_upper.iloc[0],
        "pointwise": (
            (effects.ci_lower <= effects.truth) & (effects.truth <= effects.ci_upper)
        ).mean(),
        "band": inside.all() if has_band and len(effects) else np.nan,
        "average length": frame.ci_upper.iloc[0] - frame.ci_lower.iloc[0],
        "pointwise length": (effects.ci_upper - effects.ci_lower).median(),
    }


def score_fuzzy(design, n, number):
    """Score the usual fuzzy estimate against the WQ-LATE over all ranks."""
    frame = model_of(design, n, number, estimand="mean").fit().summary_frame().iloc[0]
    truth = 1 if design == "banks" else true_effects(design, np.arange(0.5, 200) / 200).iloc[0]
    return {
        "average": frame.ci_lower <= truth <= frame.ci_upper,
        "average length": frame.ci_upper - frame.ci_lower,
    }


def continuous_sample(design, n, number):
    model = model_of(design, n, number)
    return {
        "default": score(model, design),
        "cer": score(model, design, bandwidth="cer") if design in HELD_OUT else {},
        "plugin": score(model, design, method="plugin"),
        "fuzzy": score_fuzzy(design, n, number),
    }


def binary_sample(design, n, alpha, number):
    model = model_of(design, n, number, alpha)
    return {
        "default": score(model, design, alpha),
        "plugin": score(model, design, alpha, method="plugin"),
    }


def options_sample(design, n, number):
    model = model_of(design, n, number)
    return {name: score(model, design, quantiles=GRID, **each) for name, each in OPTIONS.items()}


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
    if number < ALL_CHECKS:
        pvalues = results.diagnose(covariates).table.pvalue[list(CHECKS)]
    else:
        check = results.falsification(covariates)
        pvalues = {"falsification": check.pvalue, "distribution": check.distribution_test.pvalue}
    return {"rejects": {name: pvalue < 0.05 for name, pvalue in pvalues.items()}}


def quietly(sample, *arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rdcont.RDWarning)
        return sample(*arguments)


@dataclass(frozen=True)
class Part:
    sample: Callable  # takes a cell and the sample's number; gives each method's scores
    names: list  # of a cell's entries
    cells: list  # each with its number of samples


PARTS = {
    "continuous": Part(
        continuous_sample,
        ["Design", "Rows"],
        [((design, n), 1000) for design in TUNED_ON + HELD_OUT for n in (1_000, 5_000)]
        + [((design, 100_000), 300) for design in ("shift", "curved")],
    ),
    "binary": Part(
        binary_sample,
        ["Design", "Rows", "α"],
        [(cell, 300 if cell[1] == 100_000 else 1000) for cell in BINARY],
    ),
    "options": Part(
        options_sample,
        ["Design", "Rows"],
        [((design, 1_000), 400) for design in ("floor", "curved", "sharp")],
    ),
    "checks": Part(
        checks_sample,
        ["Rows", "Ranks reshuffle"],
        [((1_000, False), 500), ((5_000, False), 2000), ((5_000, True), 200)],
    ),
}


def run(part, share, jobs):
    """Yield one row for each cell and method: shares covered, and median lengths."""
    for cell, samples in part.cells:
        count = max(round(samples * share), 2)
        draws = Parallel(jobs)(delayed(quietly)(part.sample, *cell, k) for k in range(count))
        for method in draws[0]:
            frame = pd.DataFrame([draw[method] for draw in draws], dtype=float)
            row = {c: frame[c].median() if "length" in c else frame[c].mean() for c in frame}
            if row:
                yield dict(zip(part.names, cell, strict=True)) | {"method": method} | row


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    parser.add_argument("--share", type=float, default=1, help="of the samples to run")
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    for name in arguments.parts:
        rows = []
        for row in run(PARTS[name], arguments.share, arguments.jobs):
            print(json.dumps(row), file=sys.stderr, flush=True)
            rows.append(row)
        print(f"\n## {name}")
        for method, table in pd.DataFrame(rows).groupby("method", sort=False):
            print(f"\n{method}\n\n{markdown(table.drop(columns='method'))}")


def markdown(table):
    def cell(value):
        if pd.isna(value):
            return ""
        return {int: "{:,}", float: "{:.3f}"}.get(type(value), "{}").format(value)

    table = table.dropna(axis=1, how="all")
    rows = [list(table), ["---"] * table.shape[1], *table.map(cell).to_numpy()]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


if __name__ == "__main__":
    main()

"""The seeded Monte Carlo study behind docs/coverage.md. It prints Markdown tables.

python tests/montecarlo/study.py                    # everything
python tests/montecarlo/study.py binary --share 0.1 # one part, with a tenth of the samples
"""

import argparse
import warnings
import zlib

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
BOOTSTRAP = {"cov_type": "bootstrap", "reps": 100}
CHECKS = ("falsification", "distribution", "balance", "density", "placebo", "sensitivity", "donut")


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
        "cer": score(model, design, bandwidth="cer"),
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
    return {
        "default": score(model, design),
        "plugin": score(model, design, method="plugin"),
        "bootstrap": score(model, design, **BOOTSTRAP),
        "mse": score(model, design, bandwidth="mse"),
        "per-quantile": score(model, design, bandwidth="per-quantile"),
    }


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
    table = rd("y ~ t | r", data).fit().diagnose("x1 + x2 + x3 + x4").table
    return {"rejects": {name: table.pvalue[name] < 0.05 for name in CHECKS}}


def quietly(sample, *arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rdcont.RDWarning)
        return sample(*arguments)


def run(sample, cells, share, jobs):
    """Yield one row for each cell and method: shares covered, and median lengths."""
    for cell, samples in cells:
        count = max(round(samples * share), 2)
        draws = Parallel(jobs)(delayed(quietly)(sample, *cell, k) for k in range(count))
        for method in draws[0]:
            frame = pd.DataFrame([draw[method] for draw in draws], dtype=float)
            row = {c: frame[c].median() if "length" in c else frame[c].mean() for c in frame}
            if row:
                yield [*(each for each in cell), count, method], row


PARTS = {
    "continuous": (
        continuous_sample,
        ["design", "rows"],
        [((design, n), 1000) for design in TUNED_ON + HELD_OUT for n in (1_000, 5_000)]
        + [((design, 100_000), 300) for design in ("shift", "curved")],
    ),
    "binary": (
        binary_sample,
        ["design", "rows", "alpha"],
        [(cell, 300 if cell[1] == 100_000 else 1000) for cell in BINARY],
    ),
    "options": (
        options_sample,
        ["design", "rows"],
        [((design, 1_000), 400) for design in ("floor", "curved", "sharp")],
    ),
    "checks": (
        checks_sample,
        ["rows", "ranks reshuffle"],
        [((1_000, False), 1000), ((5_000, False), 1000), ((5_000, True), 500)],
    ),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    parser.add_argument("--share", type=float, default=1, help="of the samples to run")
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    for part in arguments.parts:
        sample, names, cells = PARTS[part]
        columns = None
        for keys, row in run(sample, cells, arguments.share, arguments.jobs):
            if columns is None:
                columns = list(row)
                header = [*names, "samples", "method", *columns]
                print(f"\n## {part}\n\n| {' | '.join(header)} |\n|{' --- |' * len(header)}")
            figures = [f"{row.get(c, np.nan):.3f}".replace("nan", "") for c in columns]
            print(f"| {' | '.join([*map(str, keys), *figures])} |", flush=True)


if __name__ == "__main__":
    main()

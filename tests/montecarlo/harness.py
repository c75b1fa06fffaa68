"""What the parts of the coverage study share: seeds and scoring."""

import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import rdcont
from rdcont import rd
from rdcont.datasets import simulate, true_effects


@dataclass(frozen=True)
class Part:
    sample: Callable  # takes a cell and the sample's number; gives each method's scores
    names: list  # of a cell's entries
    cells: list  # each with its number of samples
    prefix: str = ""  # printed before the design's name, if another file uses that name too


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
    """Fit, and score the results. `design` is a simulated design's name, or the constant effect."""
    try:
        results = model.fit(**options)
    except rdcont.OptionError:
        return {}
    except rdcont.EstimationError:
        return {"no estimate": 1}
    kept = results.effects.dropna(subset="estimate")
    levels, spans = kept.index, kept[["rank_from", "rank_to"]] if "rank_from" in kept else None
    if design == "banks" or not isinstance(design, str):
        truth = np.full(1 + len(levels), 1 if design == "banks" else design)
    else:
        average = "grid" if spans is not None and results._plan.choice == "grid" else "all"
        truth = true_effects(design, levels, alpha=alpha, spans=spans, average=average).to_numpy()
    return score_results(results, truth, kept)


def score_results(results, truth, kept=None):
    """Return whether each interval held `truth`, which follows ``params``, and how long it was."""
    main = results.summary_frame().iloc[0]
    # With no truth, only ranks that do not move were kept, so there is nothing to cover.
    if np.isnan(main.estimate + truth[0]):
        return {"no estimate": 1}
    # A kept rank that does not truly move has no Q-LATE, and is not scored.
    kept = results.effects.dropna(subset="estimate") if kept is None else kept
    effects = kept.assign(truth=truth[1:])
    missing = results.bse.isna().mean()
    effects = effects.dropna(subset=["truth", "std_err"])
    if "rank_from" in effects:  # a block counts once
        effects = effects.drop_duplicates(["rank_from", "rank_to"])

    def holds(lower, upper):
        return (effects[lower] <= effects.truth) & (effects.truth <= effects[upper])

    has_band = len(effects) and effects.band_lower.notna().all()
    return {
        "no estimate": 0,
        "NaN errors": missing,
        "average": main.ci_lower <= truth[0] <= main.ci_upper if main.std_err > 0 else np.nan,
        "pointwise": holds("ci_lower", "ci_upper").mean(),
        "band": holds("band_lower", "band_upper").all() if has_band else np.nan,
        "average length": main.ci_upper - main.ci_lower,
        "pointwise length": (effects.ci_upper - effects.ci_lower).median(),
    }


def quietly(sample, *arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rdcont.RDWarning)
        return sample(*arguments)

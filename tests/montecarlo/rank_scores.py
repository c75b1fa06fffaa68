"""Score a fit of a continuous treatment against its truth."""

from functools import cache

import numpy as np

import rdcont
from rdcont.datasets import true_effects

#: Rows, and the samples drawn with so many.
SIZES = ((5_000, 500), (50_000, 200))
#: A median length needs far fewer samples than a coverage does.
FUZZY_SAMPLES = 50


@cache
def truth_of(design):
    """Return a function from ranks and their spans to the WQ-LATE, and then to each effect."""
    if design == "banks":
        return lambda ranks, spans: np.ones(1 + len(ranks))
    average = true_effects(design).iloc[0]
    return lambda ranks, spans: [average, *true_effects(design, ranks, spans=spans).iloc[1:]]


def holds(results, effect):
    """Tell whether the WQ-LATE's robust confidence set holds a value."""
    lower, upper, shape, _ = results.conf_set().iloc[0]
    return not lower < effect < upper if shape == "outside" else lower <= effect <= upper


def scored(build, truth, number=FUZZY_SAMPLES, similar=True, **options):
    """Fit the model that `build` makes. Q-LATEs have a truth only if ranks are `similar`."""
    try:
        results = build().fit(**options)
    except rdcont.EstimationError:
        return {"no estimate": 1}
    estimate, std_err = results.params.iloc[0], results.bse.iloc[0]
    if np.isnan(estimate):
        return {"no estimate": 1}
    kept = results.effects.dropna(subset=["estimate", "std_err"]).drop_duplicates("rank_from")
    average, *effects = truth(kept.index, kept[["rank_from", "rank_to"]].to_numpy())
    covers = abs(estimate - average) <= 1.96 * std_err
    warns = any(note.startswith("Warning") for note in results.notes)
    scores = {"no estimate": 0, "average": covers, "robust set": holds(results, average)}
    scores |= {"has Q-LATEs": len(kept) > 0, "pointwise": np.nan, "band": np.nan}
    # A kept rank that does not truly move has no Q-LATE, and is not scored.
    kept = kept.assign(truth=effects).dropna(subset="truth")
    if similar and len(kept):
        scores["pointwise"] = kept.truth.between(kept.ci_lower, kept.ci_upper).mean()
        scores["band"] = kept.truth.between(kept.band_lower, kept.band_upper).all()
    scores |= {"warns": warns, "silent miss": not (covers or warns), "length": 3.92 * std_err}
    if number < FUZZY_SAMPLES:
        usual = build(estimand="mean").fit(bandwidth=results.bandwidths.main)
        scores["median over fuzzy"] = std_err / usual.bse.iloc[0]
    return scores

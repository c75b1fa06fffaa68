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


def scored(build, truth, number=FUZZY_SAMPLES, similar=True, **options):
    """Fit the model that `build` makes. Q-LATEs have a truth only if ranks are `similar`."""
    try:
        results = build().fit(**options)
    except rdcont.EstimationError:
        return {"no estimate": 1}
    if np.isnan(results.params.iloc[0]):
        return {"no estimate": 1}
    kept = results.effects.dropna(subset=["estimate", "std_err"]).drop_duplicates("rank_from")
    average, *effects = truth(kept.index, kept[["rank_from", "rank_to"]].to_numpy())
    (lower, upper), runs = results.conf_int().iloc[0], results.averaged_ranks
    spans, over_all = runs[["rank_from", "rank_to"]].to_numpy(), lower <= average <= upper
    is_whole = np.ptp(spans, axis=1).sum() > 1 - 1e-9
    if not is_whole:  # the effect over the ranks that it names
        average = runs.weight @ np.array(truth(spans.mean(axis=1), spans)[1:])
    covers = np.nan if np.isnan(average) else lower <= average <= upper
    warns = any(note.startswith("Warning") for note in results.notes)
    scores = {"no estimate": 0, "unbounded": np.isinf(lower), "average": covers}
    scores |= {"all ranks": is_whole, "covers all ranks": over_all}
    scores |= {"has Q-LATEs": len(kept) > 0, "pointwise": np.nan, "band": np.nan}
    # A kept rank that does not truly move has no Q-LATE, and is not scored.
    kept = kept.assign(truth=effects).dropna(subset="truth")
    if similar and len(kept):
        scores["pointwise"] = kept.truth.between(kept.ci_lower, kept.ci_upper).mean()
        scores["band"] = kept.truth.between(kept.band_lower, kept.band_upper).all()
    moved = results.averages.loc["moved ranks"]
    scores |= {"warns": warns, "length": upper - lower}
    scores["moved length"] = moved.ci_upper - moved.ci_lower
    if number < FUZZY_SAMPLES and np.isfinite(lower):
        usual = build(estimand="mean").fit(bandwidth=results.bandwidths.main).conf_int().iloc[0]
        scores["median over fuzzy"] = (upper - lower) / (usual[1] - usual[0])
    return scores

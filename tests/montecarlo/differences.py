"""Differences between the periods of a panel, and the test that cutoffs have one effect."""

import numpy as np
from default import main_scores, take_up
from harness import Part, score_results, seed_of
from samples import panel

from rdcont import rd


def panel_sample(design, units, number):
    """Two periods of the same units, with effects of 0.3 and 0.8 and a lasting shock to each unit.

    The treatment is binary and sharp, or continuous with all ranks lifted by two deviations.
    """
    kind = design.removeprefix("panel-")
    data, scores = panel(kind, units, seed_of("panel", kind, units, number)), {}
    for name, cluster in {"clustered by unit": "unit", "not clustered": None}.items():
        periods = rd("y ~ t | r", data, cluster=cluster).fit_by("period")
        difference = periods.difference(1, 0)
        scores[name] = score_results(difference, np.full(len(difference.params), 0.5))
        if cluster:
            average = periods["All"]
            scores["All"] = score_results(average, np.full(len(average.params), 0.55))
    return scores


def cutoffs_sample(cutoffs, rows, number):
    """`fit_by_cutoff` for a sharp mean effect that is the same at every cutoff."""
    rng = np.random.default_rng(seed_of("by cutoff", cutoffs, rows, number))
    x, cutoff = rng.uniform(-1, 1, cutoffs * rows), np.repeat(10.0 * np.arange(cutoffs), rows)
    data = {"y": x + 0.5 * (x >= 0) + rng.normal(size=len(x)), "r": x + cutoff, "c": cutoff}
    fits = rd("y ~ 1 | r", data, cutoff="c", estimand="mean").fit_by_cutoff()
    scores = score_results(fits["All"], np.array([0.5]))
    rejects = fits.test_equality().pvalue < 0.05 if len(fits) > 2 else np.nan
    return {"All": scores | {"equality rejects": rejects, "left out": len(fits.left_out) / cutoffs}}


def weak_sample(first, second, number):
    """Two groups with effects of 1 and 2, strong selection, and these jumps in take-up."""
    g, n = np.random.default_rng(seed_of("weak groups", first, second, number)), 8000
    r, group = g.uniform(-1, 1, n), np.arange(n) % 2
    t, luck = take_up(g, r, np.where(group, second, first))
    data = {"y": (1 + group) * t + 0.9 * luck + 0.44 * g.normal(size=n), "t": t, "r": r, "g": group}
    fits = rd("y ~ t | r", data, estimand="mean").fit_by("g")
    return {"difference": main_scores(fits.difference(1, 0))}


PARTS = {
    "weak-groups": Part(
        weak_sample,
        ["First", "Second"],
        [
            (pair, 500)
            for pair in ((0.05, 0.05), (0.15, 0.15), (0.25, 0.25), (0.1, 0.6), (0.5, 0.5))
        ],
    ),
    "differences": Part(
        panel_sample,
        ["Design", "Units"],
        [((d, 2000), 500) for d in ("panel-sharp", "panel-continuous")],
    ),
    "by-cutoff": Part(
        cutoffs_sample,
        ["Cutoffs", "Rows each"],
        [((3, 2000), 500), ((3, 400), 500), ((10, 400), 300), ((10, 200), 300)],
    ),
}

"""A continuous treatment, as real rules produce it.

`rule_samples.py` has each design's formulas. Q-LATEs are scored only where ranks are similar.
A rank that is kept by luck, though it does not move, is scored against the constant effect.
"""

from functools import partial

import numpy as np
from harness import Part, model_of, seed_of
from rank_scores import SIZES, scored, truth_of
from rule_samples import AVERAGES, NEW_RULES, NO_FIRST_STAGE, RULES, TRAPS


def _scored(name, n, number, **options):
    rule = (RULES | NEW_RULES | TRAPS | AVERAGES)[name]
    build = partial(rule.build, n, seed_of(name, n, number))
    return scored(build, lambda ranks, spans: rule.truth(spans), number, rule.similar, **options)


def rule_sample(name, n, number):
    """The default fit. The fuzzy estimate is at its bandwidth, in the first 50 samples."""
    return {"default": _scored(name, n, number)}


def new_rule_sample(name, n, number):
    """Designs on which no rule or constant of the method was set."""
    return rule_sample(name, n, number)


def average_sample(name, n, number):
    """Small rises for everyone, a few units that leap, and strong selection."""
    return rule_sample(name, n, number)


def banks_sample(n, number):
    """The simulated banks, at the size of Dong, Lee and Gou's sample."""
    fit = partial(scored, partial(model_of, "banks", n, number), truth_of("banks"), number)
    return {"default": fit(), 'average="grid"': fit(average="grid")}


def top_coded_sample(n, number):
    """A top-coded treatment, whose highest ranks the fit leaves out."""
    return {"default": _scored("top-coded", n, number)}


def standard_dose_sample(n, number):
    """Everyone on the right gets one dose, so no average of effects is identified."""
    results = TRAPS["standard-dose"].build(n, seed_of("standard-dose", n, number)).fit()
    return {"default": {"withheld": np.isnan(results.params.iloc[0])}}


def two_rules_sample(n, number):
    """Another rule shares the cutoff in both periods. The effect is 1, and does not change."""
    periods = TRAPS["two-rules"].build(n, seed_of("two-rules", n, number)).fit_by("period")
    scores = {}
    for of, truth in (("effects", 0), ("jumps", 1)):
        main = periods.difference(1, 0, of=of).summary_frame().iloc[0]
        covers = main.ci_lower <= truth <= main.ci_upper
        scores[f"of {of}"] = {"average": covers, "median estimate": main.estimate}
    return scores


def no_first_stage_sample(name, n, number):
    """The treatment has one distribution on both sides."""
    results = NO_FIRST_STAGE[name].build(n, seed_of(name, n, number)).fit()
    found = np.isfinite(results.params.iloc[0])
    warns = any(note.startswith("Warning") for note in results.notes)
    return {"default": {"estimate": found, "estimate with no warning": found and not warns}}


def _cells(names):
    # Three cutoffs need more rows.
    small = {"steep": 12_000}
    return [((name, max(n, small.get(name, 0))), count) for n, count in SIZES for name in names]


PARTS = {
    "rules": Part(rule_sample, ["Design", "Rows"], _cells(RULES)),
    "new-rules": Part(new_rule_sample, ["Design", "Rows"], _cells(NEW_RULES)),
    "averages": Part(
        average_sample,
        ["Design", "Rows"],
        [
            ((name, n), 500 if n < 30_000 else 200)
            for name in list(AVERAGES)[:4]
            for n in (5_000, 20_000, 50_000)
        ]
        + [(("guideline", n), 500) for n in (800, 1_500, 5_000)],
    ),
    "banks": Part(banks_sample, ["Rows"], [((822,), 500)]),
    "top-coded": Part(top_coded_sample, ["Rows"], [((n,), count) for n, count in SIZES]),
    "standard-dose": Part(standard_dose_sample, ["Rows"], [((5_000,), 500)]),
    "two-rules": Part(two_rules_sample, ["Rows"], [((n,), count) for n, count in SIZES]),
    "no-first-stage": Part(
        no_first_stage_sample,
        ["Treatment", "Rows"],
        [((name, n), 500) for n in (500, 5_000) for name in NO_FIRST_STAGE],
    ),
}

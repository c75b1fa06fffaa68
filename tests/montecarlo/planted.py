"""Outcomes planted on the public files with a continuous treatment.

Each file keeps its running variable, treatment, clusters and fixed effects. `RDCONT_TEST_DATA`
names the files' folder. The noise, the p-values and the counting are those of `calibrate`.

Each draw gets the whole default fit, with its own bandwidths. The outcome is `noise` alone, or has
`selection`: T + sd(T) × (0.5 × rank + 0.87 × noise), so that the effect is 1.

The rank, standardised, is the treatment's among ten neighbours in the running variable, on its own
side of its own cutoff. Ties are broken at random.
"""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Part, seed_of

import rdcont
from rdcont.checks.calibration import Noise, calibration
from rdcont.core.resampling import Resampling
from rdcont.results.planning import pvalues_of

NEIGHBOURS, DRAWS = 10, 250
FILES = {
    "protestants": ("leisure ~ protestant | distance", {}),
    "peers_kenya": ("score ~ peer_mean | percentile", {"cutoff": 50, "cluster": "school"}),
    "schooling": ("log_earnings ~ age_left_school | cohort", {"cutoff": 47}),
    "voting_brazil": ("ideology ~ valid98 | voters", {"cutoff": 40500}),
    "class_size": ("reading ~ class_size | enrollment", {"cutoff": 41, "cluster": "school"}),
    "class_size_grade4": (
        "reading ~ class_size | enrollment",
        {"cutoff": [41, 81, 121], "cluster": "school"},
    ),
    "transfers": (
        "log(spending) ~ log(transfer) | population",
        {"cutoff": "cutoff", "absorb": "state"},
    ),
    "peer_simulation": ("Y ~ T | R", {}),
}


def ranks(side, generator):
    """Return ranks with mean 0 and variance 1, in blocks that run outward from the cutoff."""
    cutoffs = 0 if side.cutoff_codes is None else side.cutoff_codes
    frame = pd.DataFrame({"t": side.treatment, "x": side.distance, "cutoff": cutoffs})
    frame = frame.sample(frac=1, random_state=generator).sort_values("x", kind="stable")
    block = frame.groupby("cutoff").cumcount() // NEIGHBOURS
    shuffled = frame.assign(block=block).sample(frac=1, random_state=generator)
    groups = shuffled.groupby(["cutoff", "block"])["t"]
    uniform = (groups.rank(method="first") - 0.5) / groups.transform("size")
    return np.sqrt(12) * (uniform.sort_index().to_numpy() - 0.5)


def planter(model, outcome, warned):
    """Return a draw for `calibration`, which notes each fit's warnings in `warned`."""
    sides, effect = model._sides, float(outcome == "selection")
    noise, treatment = Noise.of(sides, 1), sides.joined("treatment")

    def draw(generator):
        planted = noise(generator) / noise.spread
        if effect:
            rank = np.concatenate([ranks(side, generator) for side in sides])
            planted = treatment + treatment.std() * (0.5 * rank + 0.87 * planted)
        values = np.empty(len(planted))
        values[sides.joined("rows")] = planted
        warned.append([])
        fresh = model._of(replace(model._sample, outcome=values), model._source, model.design, ())
        results = fresh.fit()
        record = results._record
        warned[-1] += [note for note in record.notes if note.category]
        misses = replace(record.reported, values=record.reported.values - effect)
        return pvalues_of(type(results)(None, replace(record, reported=misses)))

    return draw


def sample(name, outcome, number):
    """A sample is 250 draws, so a cell has 500, and a rate near 5 is good to ±2. A false finding
    is a 5% test that rejects the planted effect, among the draws that have an estimate.
    """
    formula, options = FILES[name]
    data = rdcont.read_data(Path(os.environ["RDCONT_TEST_DATA"]) / f"{name}.csv")
    model, seed, warned = rdcont.rd(formula, data, **options), seed_of(name, outcome, number), []
    plan = Resampling(DRAWS, seed, 1, False)
    check = calibration(planter(model, outcome, warned), "WQ-LATE", 0.05, plan)
    scores = dict(zip(["WQ-LATE", "joint test"], check.rates, strict=True))
    scores["no estimate"] = check.pvalues.iloc[:, 0].isna().mean()
    kinds = {"weak": rdcont.WeakFirstStageWarning, "mass points": rdcont.MassPointsWarning}
    for label, kind in (kinds | {"other": rdcont.RDWarning}).items():
        found = [any(note.category is kind for note in notes) for notes in warned]
        scores[f"warns: {label}"] = np.mean(found)
    return {"planted": scores}


CELLS = [((name, each), 2) for name in FILES for each in ("noise", "selection")]
PARTS = {
    "planted": Part(sample, ["File", "Outcome"], CELLS if "RDCONT_TEST_DATA" in os.environ else [])
}

"""The warnings of a wrong cutoff and of misread codes."""

import os
from pathlib import Path

import numpy as np
from harness import Part, seed_of

from rdcont import RDError, rd, read_data
from rdcont.datasets import DESIGNS, simulate

PHRASES = {
    "wrong cutoff": "switches where",
    "calendar code": "distances are not times",
    "unexplained codes": "no label says",
    "rounded ties": "rounding error alone",
}


def warned(formula, data, **options):
    try:
        notes = " ".join(rd(formula, data, **options).fit().notes)
    except RDError as error:
        refused = PHRASES["calendar code"] in str(error)
        return {"default": {"no estimate": 1.0} | ({"calendar code": True} if refused else {})}
    found = {name: phrase in notes for name, phrase in PHRASES.items()}
    return {"default": {"no estimate": 0.0} | found}


def sound(running, n, number):
    """Every simulated design in turn. A grid rounds the running variable, and so ties rows."""
    design = DESIGNS[number % len(DESIGNS)]
    data = simulate(design, n, seed_of("sound", running, n, number))
    if running != "continuous":
        step = data.r.std() / {"fine grid": 100, "coarse grid": 15}[running]
        data["r"] = (np.floor(data.r / step) + 0.5) * step
    kind = "kink" if design == "kink" else "discontinuity"
    return warned("y ~ t | r", data, design=kind, cluster=data.get("cluster"))


#: Each public file's formula and options, with the clusters that its study has.
PUBLIC = {
    "class_size": ("reading ~ class_size | enrollment", {"cutoff": 41, "cluster": "school"}),
    "class_size_grade4": (
        "reading ~ class_size | enrollment",
        {"cutoff": [41, 81, 121], "cluster": "school"},
    ),
    "peer_simulation": ("Y ~ T | R", {}),
    "senate": ("vote ~ 1 | margin", {}),
    "retirement": ("log(cn) ~ retired | elig_year", {"subset": "elig_year != 0"}),
    "tracking": ("ts_std ~ highstream | percentile", {"cutoff": 50, "cluster": "schoolid"}),
    "scholarship": ("Y ~ D | X1", {}),
    "schooling": ("log_earnings ~ age_left_school | cohort", {"cutoff": 47}),
    "transfers": (
        "log(spending) ~ log(transfer) | population",
        {"cutoff": "cutoff", "absorb": "state"},
    ),
    "scholarship_areas": ("enrolled ~ 1 | score", {"cutoff": "cutoff"}),
    "benefits": ("duration ~ 1 | age", {"cutoff": 50, "subset": "period == 1"}),
    "protestants": ("leisure ~ protestant | distance", {}),
    "peers_kenya": ("score ~ peer_mean | percentile", {"cutoff": 50, "cluster": "school"}),
    "voting_brazil": ("ideology ~ valid98 | voters", {"cutoff": 40500}),
    "runoffs": ("y ~ 1 | x", {"cluster": "district"}),
}


def public(name, number):
    """Each public file, and nine random halves of it. `RDCONT_TEST_DATA` names their folder."""
    formula, options = PUBLIC[name]
    data = read_data(Path(os.environ["RDCONT_TEST_DATA"]) / f"{name}.csv")
    if number:
        data = data.sample(frac=0.5, random_state=seed_of(name, number))
    return warned(formula, data, **options)


def wrong_cutoff(kind, n, cutoff, number):
    """The treatment switches at 420, so any other cutoff is a mistake."""
    rng = np.random.default_rng(seed_of("switch", kind, n, cutoff, number))
    r = rng.uniform(200, 800, n)
    t = {
        "exact": 1.0 * (r >= 420),
        "fuzzy": 1.0 * (rng.random(n) < 0.1 + 0.7 * (r >= 420)),
        "dose": rng.normal(size=n) + 2 * (r >= 420),
    }[kind]
    data = {"y": t + r / 300 + rng.normal(size=n), "t": t, "r": r}
    return warned("y ~ t | r", data, cutoff=cutoff, estimand="auto" if kind == "dose" else "mean")


RUNNING = ("continuous", "fine grid", "coarse grid")
SOUND = [((r, n), k * len(DESIGNS)) for r in RUNNING for n, k in ((1000, 8), (20_000, 2))]
CUTOFFS = [
    (kind, n, cutoff)
    for kind in ("exact", "fuzzy", "dose")
    for n in (1000, 5000)
    for cutoff in (420, 450, 600)
]
PARTS = {
    "sound": Part(sound, ["running variable", "rows"], SOUND),
    "wrong-cutoff": Part(
        wrong_cutoff, ["treatment", "rows", "cutoff"], [(c, 100) for c in CUTOFFS]
    ),
    "public": Part(
        public, ["file"], [((name,), 10) for name in PUBLIC if "RDCONT_TEST_DATA" in os.environ]
    ),
}

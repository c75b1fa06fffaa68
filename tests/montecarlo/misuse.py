"""The warnings of rows on the wrong side, and of covariates that jump by construction."""

import numpy as np
from harness import Part, seed_of

from rdcont import OptionError, RDError, rd


def warned(phrase, formula, data, **options):
    try:
        notes = rd(formula, data, estimand="mean", **options).fit().notes
    except OptionError as error:
        notes = [str(error)]
    except RDError:
        return {"mean": {"no estimate": 1.0, "warns of the mistake": np.nan}}
    return {
        "mean": {
            "no estimate": 0.0,
            "warns of the mistake": float(any(phrase in note for note in notes)),
        }
    }


def wrong_side(kind, n, at_cutoff, number):
    """Scores are whole, from 40 to 100. The rule is "70 or less", so "right" is the mistake.

    The rule sets a binary treatment (exact), raises its chance from 0.1 to 0.8 (fuzzy), adds 2 to a
    lognormal one (dose) or widens one fourfold (spread only). With "outcome" no treatment is
    named, and a "rough outcome" has no effect, but a shock at each score.
    """
    rng = np.random.default_rng(
        seed_of("boundary", kind.removesuffix(" only"), n, at_cutoff, number)
    )
    s = rng.integers(40, 101, n)
    rule, noise = s <= 70, rng.normal(size=n)
    t = {
        "fuzzy": rng.random(n) < 0.1 + 0.7 * rule,
        "dose": rng.lognormal(0, 0.5, n) + 2 * rule,
        "spread only": noise * (1 + 3 * rule),
    }.get(kind, rule)
    y = 0.05 * s + 2 * t + rng.normal(size=n)
    if kind == "rough outcome":  # no effect, and a shock that all the rows at a score share
        y += rng.normal(0, 0.5, 101)[s] - 2 * t
    formula = "y ~ 1 | s" if "outcome" in kind else "y ~ t | s"
    return warned("at_cutoff", formula, {"y": y, "t": t, "s": s}, cutoff=70, at_cutoff=at_cutoff)


def interaction(covariates, design, n, number):
    """`z + z:I(x >= 0)` and `z + z:maximum(x, 0)` are mistakes, and the other calls are sound.

    z is normal with mean 1, `rare` marks 0.6% of the rows, and k has ten levels.
    """
    rng = np.random.default_rng(seed_of("interaction", covariates, design, n, number))
    x, z, w = rng.uniform(-1, 1, n), rng.normal(1, 1, n), rng.normal(size=n)
    t = np.maximum(x, 0) if design == "kink" else x >= 0
    data = {"y": x + t * z + rng.normal(size=n), "x": x, "z": z, "rare": w > 2.5}
    data["k"] = rng.integers(0, 10, n)
    return warned("by construction", f"y ~ 1 | x | {covariates}", data, design=design)


KINDS = ("exact", "fuzzy", "dose", "spread only", "outcome")
SIDES = [(kind, n, side) for kind in KINDS for n in (500, 4000) for side in ("left", "right")]
SIDES += [("rough outcome", n, "left") for n in (500, 4000)]
COVARIATES = [
    *((terms, "discontinuity") for terms in ("z + z:I(x >= 0)", "z + I(z - 1):I(x >= 0)")),
    ("z + rare + z:x + I(x**2) + I(x**3 * (x >= 0))", "discontinuity"),
    ("C(k) * x", "discontinuity"),
    *((terms, "kink") for terms in ("z + z:maximum(x, 0)", "z + rare + z:x + I(x**2)")),
]
PARTS = {
    "wrong-side": Part(wrong_side, ["treatment", "rows", "at_cutoff"], [(c, 400) for c in SIDES]),
    "interaction": Part(
        interaction,
        ["covariates", "design", "rows"],
        [((*each, n), 400) for each in COVARIATES for n in (500, 4000)],
    ),
}

"""Few or uneven clusters: the default errors, rdrobust's, and the jackknife's.

There are 3,000 counties, clustered by state, with three covariates and no effect. The sampling
weights are exp(Skew * normal).

| Layout | States | A state's shock |
| --- | --- | --- |
| `none` | 50, of lognormal size | None |
| `common` | The same | Moves both sides alike |
| `opposite` | The same | Moves the sides apart |
| `16 even` | 16, of equal size | Moves the sides apart |
| `200 nested` | 200, each with one running value | Its own |
"""

import numpy as np
from harness import Part, score, seed_of
from samples import counties
from scipy.special import ndtri

from rdcont import rd

COVARIATES = ["x1", "x2", "x3"]


def model_of(data, treatment="1", estimand="auto"):
    formula = f"y ~ {treatment} | r | {' + '.join(COVARIATES)}"
    return rd(formula, data, estimand=estimand, cluster="state", weights="w")


def mean_sample(layout, skew, number):
    """The mean effect. rdrobust 2.1.1 has its default settings, and gives the same estimates."""
    from rdrobust import rdrobust

    data = counties(layout, skew, seed_of("counties", layout, skew, number))
    model = model_of(data, estimand="mean")
    ours, jackknife = model.fit(), model.fit(cov_type="jackknife")
    theirs = rdrobust(data.y, data.r, covs=data[COVARIATES], cluster=data.state, weights=data.w)
    errors = {
        "rdcont": ours.bse.iloc[0],
        "rdrobust": theirs.se.iloc[2, 0],
        "jackknife": jackknife.bse.iloc[0],
    }
    missed = abs(ours.params.iloc[0]) / ndtri(0.975)  # the estimates are all the same
    warned = any(note.startswith("Warning") for note in ours.notes)
    scores = {name: missed <= error for name, error in errors.items()}
    scores |= {"warns": warned, "silent miss": not (scores["rdcont"] or warned)}
    scores |= {"NaN errors": np.isnan([*errors.values()]).any()}
    scores |= {"length over rdrobust's": errors["rdcont"] / errors["rdrobust"]}
    return {"mean": scores | {"jackknife's length": errors["jackknife"] / errors["rdcont"]}}


def quantile_sample(treatment, layout, skew, number):
    """Three quantiles. Treatment 1 is sharp, and t is standard normal and jumps by 3."""
    data = counties(layout, skew, seed_of("counties", treatment, layout, skew, number))
    model, grid = model_of(data, treatment), [0.25, 0.5, 0.75]
    return {
        each: score(model, 0, quantiles=grid, cov_type=each) for each in ("robust", "jackknife")
    }


UNEVEN = [(shock, skew) for shock in ("none", "common", "opposite") for skew in (0.0, 1.3)]
FEW = [("16 even", 0.0), ("200 nested", 0.0)]
PARTS = {
    "clusters": Part(mean_sample, ["Layout", "Skew"], [(cell, 1000) for cell in UNEVEN + FEW]),
    "clusters-quantiles": Part(
        quantile_sample,
        ["Treatment", "Layout", "Skew"],
        [(("1", *cell), 400) for cell in (("none", 1.3), *FEW)],
    ),
    "clusters-ranks": Part(
        quantile_sample,
        ["Treatment", "Layout", "Skew"],
        [(("t", *cell), 200) for cell in (("none", 1.3), ("16 even", 0.0))],
    ),
}

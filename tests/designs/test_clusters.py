"""Few or uneven clusters: their degrees of freedom, and the jackknife."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from rdcont import OptionError, RDWarning, rd
from tests.montecarlo.samples import counties

pytestmark = pytest.mark.filterwarnings("ignore::rdcont.RDWarning")
JACKKNIFE = {"cov_type": "jackknife"}


def model_of(data, formula="y ~ 1 | r | x1", estimand="mean", **design):
    return rd(formula, data, estimand=estimand, cluster="state", weights="w", **design)


def warnings_of(results):
    return [note for note in results.notes if note.startswith("Warning")]


@pytest.mark.parametrize(
    ("layout", "skew"), [("opposite", 1.3), ("16 even", 0.0), ("200 nested", 0.0)]
)
def test_large_heavy_few_or_nearby_clusters_cost_degrees_of_freedom(layout, skew):
    model = model_of(counties(layout, skew, 0))
    results = model.fit()
    assert results.df_resid < 30
    assert not warnings_of(results) + warnings_of(model.fit(**JACKKNIFE))


def test_many_even_clusters_are_no_warning():
    data = counties("none", 0.0, 0).assign(state=np.arange(3000) % 50)
    assert not warnings_of(model_of(data).fit())


@pytest.mark.parametrize(
    ("formula", "estimand", "options"),
    [
        ("y ~ 1 | r | x1", "mean", {}),
        ("y ~ 1 | r", "auto", {"quantiles": [0.3, 0.6], "detrend": False}),
    ],
)
def test_the_jackknife_is_that_of_fits_without_each_cluster(formula, estimand, options):
    data, options = counties("16 even", 0.5, 0), options | {"bandwidth": 1.2}
    usual = model_of(data, formula, estimand).fit(**options)
    results = usual.model.fit(**options, **JACKKNIFE)
    refits = [model_of(data[data.state != g], formula, estimand).fit(**options) for g in range(16)]
    changes = pd.DataFrame([each.params - results.params for each in refits])
    variance, degrees = (changes**2).sum(), results.summary_frame()["df"]
    pd.testing.assert_series_equal(results.params, usual.params)
    np.testing.assert_allclose(results.bse**2, variance)
    assert (degrees <= np.minimum(3 * variance**2 / (changes**4).sum(), 15) + 1e-9).all()
    margin = stats.t.ppf(0.975, degrees) * results.bse
    np.testing.assert_allclose(results.conf_int()[1] - results.params, margin)


def test_a_ratios_jackknife_is_that_of_its_two_jumps():
    data, options = counties("16 even", 0.5, 0), {"bandwidth": 1.2} | JACKKNIFE
    results = model_of(data, "y ~ t | r | x1").fit(**options)
    for effect in (-1.0, 0.0, 2.5):
        net = model_of(data.assign(y=data.y - effect * data.t)).fit(**options)
        assert results.t_test(([1], effect)).tvalue == pytest.approx(net.tvalues.iloc[0])


def test_the_default_and_the_jackknife_hold_where_cr1_does_not():
    pvalues = []
    for seed in range(100):
        data = counties("200 nested", 0.0, seed, n=1000).query("state < 60")
        model = model_of(data, "y ~ 1 | r")
        fits = (model.fit(**each) for each in ({}, JACKKNIFE, {"method": "rdrobust"}))
        pvalues.append([fit.pvalues.iloc[0] for fit in fits])
    default, jackknife, published = np.mean(np.array(pvalues) < 0.05, axis=0)
    assert max(default, jackknife) < 0.1 < published


def test_the_summary_and_the_table_name_the_jackknife():
    results = model_of(counties("none", 0.0, 0), absorb="state").fit(reps=20, **JACKKNIFE)
    summary = str(results.summary())
    assert "cluster jackknife" in summary
    assert "puts the 50 clusters into 20 groups" in " ".join(results.notes)
    assert "Bootstrap" not in summary
    assert "Jackknife standard errors. Errors are clustered by state." in " ".join(
        results.to_text().split()
    )


def test_a_cluster_that_the_estimate_cannot_do_without_is_a_warning():
    data = counties("16 even", 0.0, 0).assign(r=lambda each: each.state % 6 - 2.5)
    data["state"] = data.r
    with pytest.warns(RDWarning, match="6 of 6 jackknife refits failed"):
        results = model_of(data).fit(bandwidth=4, **JACKKNIFE)
    assert results.bse.isna().all()


def test_the_jackknife_needs_clusters(shift):
    with pytest.raises(OptionError, match="one cluster at a time"):
        rd("y ~ t | r", shift).fit(**JACKKNIFE)

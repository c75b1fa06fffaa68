"""The mean effect against the rdrobust package."""

import numpy as np
import pytest

import rdcont
from rdcont import OptionError, rd
from rdcont.datasets import simulate

pytestmark = pytest.mark.filterwarnings("ignore")

CASES = {
    "sharp": ("y ~ 1 | r", {}, {}, lambda d: {}),
    "fuzzy": ("y ~ t | r", {}, {}, lambda d: {"fuzzy": d.t}),
    "kernel": (
        "y ~ t | r",
        {},
        {"kernel": "uniform"},
        lambda d: {"fuzzy": d.t, "kernel": "uniform"},
    ),
    "cer": ("y ~ 1 | r", {}, {"bandwidth": "cer"}, lambda d: {"bwselect": "cerrd"}),
    "order": ("y ~ 1 | r", {}, {"order": 2}, lambda d: {"p": 2}),
    "rho": (
        "y ~ 1 | r",
        {},
        {"bandwidth": (0.5, 0.8), "rho": 0.7},
        lambda d: {"h": [0.5, 0.8], "rho": 0.7},
    ),
    "weights": ("y ~ t | r", {"weights": "w"}, {}, lambda d: {"fuzzy": d.t, "weights": d.w}),
    "covariates": ("y ~ 1 | r | x", {}, {}, lambda d: {"covs": d[["x"]]}),
    "fuzzy covariates": ("y ~ t | r | x", {}, {}, lambda d: {"fuzzy": d.t, "covs": d[["x"]]}),
    "fuzzy kink": ("y ~ k | r", {"design": "kink"}, {}, lambda d: {"fuzzy": d.k, "deriv": 1}),
}


@pytest.fixture(scope="module")
def data():
    frame, rng = simulate("roy", 3000), np.random.default_rng(1)
    frame["x"], frame["w"] = rng.normal(size=3000), rng.uniform(0.5, 2, 3000)
    frame["k"] = 3 * frame.r.abs() + 0.3 * frame.r + 0.3 * rng.normal(size=3000)
    return frame.assign(y=frame.y + 0.7 * frame.x + np.sin(2 * frame.r))


@pytest.mark.parametrize("case", CASES)
def test_matches_rdrobust(data, case):
    rdrobust = pytest.importorskip("rdrobust").rdrobust
    formula, design, options, theirs = CASES[case]
    results = rd(formula, data, estimand="mean", **design).fit(method="rdrobust", **options)
    peer = rdrobust(data.y, data.r, **theirs(data))
    np.testing.assert_allclose(
        [results.bandwidths.main, results.bandwidths.bias], peer.bws, rtol=1e-5
    )
    ours = [results.conventional.estimate.iloc[0], results.params.iloc[0]]
    np.testing.assert_allclose(ours, peer.coef.iloc[[0, 2], 0], rtol=1e-4)
    ours = [results.conventional.std_err.iloc[0], results.bse.iloc[0]]
    np.testing.assert_allclose(ours, peer.se.iloc[[0, 2], 0], rtol=1e-4)


def test_rows_at_the_cutoff_join_the_side_that_is_asked_for():
    r = np.repeat(np.arange(-10.0, 11), 4)
    data = {"y": r + 5 * (r > 0) + np.tile([-1, 1], 42), "r": r}
    results = rd("y ~ r", data, estimand="mean", at_cutoff="left").fit(bandwidth=6)
    assert results.params["LATE"] == pytest.approx(5)
    assert results.nobs_effective == (24, 20)


def test_a_mean_effect_has_no_quantile_options_or_tests(data):
    model = rd("y ~ t | r", data, estimand="mean")
    with pytest.raises(OptionError, match="no option 'quantiles'"):
        model.fit(quantiles=[0.5])
    results = model.fit()
    assert results.test_significance().pvalue == pytest.approx(results.pvalues["LATE"])
    first = results.first_stage.iloc[0]
    assert first.right - first.left == pytest.approx(first.jump)
    assert results.test_first_stage().statistic == pytest.approx(first.jump / first.std_err)
    with pytest.raises(OptionError, match="only the mean effect"):
        results.test_homogeneity()


def test_order_zero_is_a_difference_of_means(roy):
    results = rd("y ~ r", roy, estimand="mean").fit(order=0, bandwidth=0.5, kernel="uniform")
    near = roy[roy.r.abs() <= 0.5]
    means = near.y.groupby(near.r >= 0).mean()
    assert results.conventional.estimate["LATE"] == pytest.approx(means[True] - means[False])
    assert np.isfinite(rd("y ~ t | r", roy, estimand="mean").fit(order=0).bse["LATE"])


def test_cluster_labels_that_floating_point_may_have_merged_are_refused(roy):
    labels = 10**17 + np.arange(len(roy)) // 5
    exact, short = (
        rd("y ~ r", roy, cluster=each, estimand="mean").fit().bse
        for each in (labels, labels - 10**17)
    )
    assert exact.equals(short)
    with pytest.raises(rdcont.DataError, match="too long for floating point"):
        rd("y ~ r", roy, cluster=labels.astype(float))

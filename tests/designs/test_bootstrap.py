import joblib
import numpy as np
import pandas as pd
import pytest

import rdcont
from rdcont import rd
from rdcont.datasets import simulate


def test_bootstrap_and_default_errors_agree():
    model = rd("y ~ t | r", simulate("shift", 5000))
    default, bootstrap = model.fit(), model.fit(cov_type="bootstrap", reps=200)
    pd.testing.assert_series_equal(bootstrap.params, default.params)
    # One rank's bootstrap error is itself noisy, as for any quantile, so ranks are judged together.
    ratios = bootstrap.bse / default.bse
    np.testing.assert_allclose([ratios["WQ-LATE"], ratios[1:].mean()], 1, atol=0.2)
    band, intervals = bootstrap.conf_band(), bootstrap.conf_int()[1:]
    assert (band[1].to_numpy() > intervals[1]).all()
    assert bootstrap.test_significance().pvalue < 0.001


@pytest.mark.parametrize("estimand", ["auto", "mean"])
def test_a_binary_treatments_bootstrap_is_near_its_default(estimand):
    model = rd("exp(y / 3) ~ t | r", simulate("sharp", 5000), estimand=estimand)
    default, bootstrap = model.fit(), model.fit(cov_type="bootstrap", reps=200)
    assert (bootstrap.bse / default.bse).median() == pytest.approx(1, abs=0.2)
    if estimand == "auto":
        ratios = bootstrap.inequality().std_err / default.inequality().std_err
        np.testing.assert_allclose(ratios, 1, atol=0.3)


@pytest.mark.filterwarnings("ignore::rdcont.WeakFirstStageWarning")
def test_a_kink_can_be_bootstrapped():
    model = rd("y ~ t | r", simulate("kink", 60_000), design="kink")
    options = {"bandwidth": 1, "quantiles": [0.5], "constrained": True, "bias_correction": False}
    ratios = model.fit(cov_type="bootstrap", reps=60, **options).bse / model.fit(**options).bse
    np.testing.assert_allclose(ratios, 1, atol=0.35)


def test_one_seed_gives_one_answer_on_any_workers():
    distributed = pytest.importorskip("dask.distributed")
    data = simulate("clustered", 60_000)  # large enough for products in pieces
    model = rd("y ~ t | r", data, cluster="cluster")

    def covariance(**options):
        return model.fit(
            quantiles=[0.3, 0.6], cov_type="bootstrap", reps=45, **options
        ).cov_params()

    serial = covariance(n_jobs=1)
    with joblib.parallel_config("loky", inner_max_num_threads=2):  # BLAS has one thread here
        pd.testing.assert_frame_equal(covariance(n_jobs=2), serial, check_exact=True)
    cluster = distributed.LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
    )
    with cluster, distributed.Client(cluster), joblib.parallel_config(backend="dask"):
        pd.testing.assert_frame_equal(covariance(n_jobs=-1), serial, check_exact=True)
    assert not covariance(seed=1).equals(serial)


def test_failed_draws_are_counted_and_many_are_a_warning():
    # The left window has three distinct values, one of them on a single row.
    r = np.concatenate([np.repeat([-1.0, -2], 20), [-3], np.arange(1, 41) / 10])
    data = {"y": np.random.default_rng(0).normal(size=len(r)), "r": r}
    with pytest.warns(rdcont.RDWarning) as caught:
        results = rd("y ~ r", data, estimand="mean").fit(
            bandwidth=5, cov_type="bootstrap", reps=200
        )
    message = next(str(each.message) for each in caught if "draws failed" in str(each.message))
    assert int(message.split()[0]) / 200 == pytest.approx(np.exp(-1), abs=0.11)
    assert "of 200 bootstrap draws failed" in str(results.summary())


def test_the_progress_bar_shows_when_asked(shift, capsys):
    model = rd("y ~ t | r", shift, estimand="mean")
    model.fit(cov_type="bootstrap", reps=5)
    assert capsys.readouterr().err == ""
    model.fit(cov_type="bootstrap", reps=5, progress=True)
    assert "Bootstrap" in capsys.readouterr().err

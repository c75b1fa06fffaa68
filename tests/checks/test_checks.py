import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import rdcont
from rdcont import OptionError, rd
from rdcont.datasets import simulate


def ranked(n, seed, flip=False):
    """A covariate x tied to the treatment's rank. With `flip` the tie reverses at the cutoff."""
    rng = np.random.default_rng(seed)
    r, (score, noise, other, error) = rng.uniform(-1, 1, n), rng.normal(size=(4, n))
    t = 0.5 * score + 0.5 * r + (r >= 0) * (0.5 + 0.4 * ndtr(score))
    x = np.where(flip & (r >= 0), -0.6, 0.6) * score + 0.8 * noise
    frame = pd.DataFrame({"y": t + 0.5 * error, "t": t, "r": r, "x": x, "other": other})
    return frame.assign(g=np.arange(n) // 3, w=rng.uniform(0.5, 2, n))


@pytest.fixture(scope="module")
def data():
    return ranked(4000, 0)


@pytest.fixture(scope="module")
def results(data):
    return rd("y ~ t | r", data, cluster="g", weights="w", subset="r > -0.9").fit()


def refit(formula, data, **design):
    return rd(formula, data, **({"cluster": "g", "weights": "w", "subset": "r > -0.9"} | design))


def test_falsification_is_the_fit_with_the_covariate_as_its_outcome(data, results):
    table, bandwidths = results.falsification("x + other").table, results.bandwidths
    for name, outcome in (("x", "x"), ("other^2", "I(other ** 2)")):
        alone = refit(f"{outcome} ~ t | r", data).fit(
            bandwidth=bandwidths.main, treatment_bandwidth=bandwidths.treatment
        )
        np.testing.assert_allclose(
            table.loc[name].iloc[:, :3], alone.summary_frame().iloc[:, :3], rtol=1e-7
        )
        # Their degrees of freedom are counted apart, and differ a little.
        np.testing.assert_allclose(table.loc[name].pvalue, alone.pvalues, atol=0.002)
    assert (table.adjusted_pvalue >= table.pvalue).all()


def test_falsification_of_text_and_patchy_covariates(data):
    extra = pd.DataFrame(
        {"kind": np.array(["a", "b", "c"])[data.index % 3], "flag": data.other > 0}
    )
    extra["patchy"] = data.x.mask(data.index % 4 == 0)
    extra["constant"] = 1.0
    check = rd("y ~ t | r", data).fit().falsification(extra)
    counts = check.table.nobs.groupby("variable", sort=False).first()
    assert counts.tolist() == [4000] * 4 + [3000] * 2
    assert [name for name in counts.index if "^2" in name] == ["patchy^2"]
    assert check.table.std_err.notna().all()
    assert "'constant' is left out" in " ".join(check.notes)


def test_falsification_holds_its_size_and_has_power_where_balance_has_none():
    def rejections(flip, samples):
        rows = []
        for seed in range(samples):
            fit = rd("y ~ t | r", ranked(3000, seed, flip)).fit(quantiles=[0.15, 0.5, 0.85])
            check = fit.falsification("x + other")
            rows.append(
                [check.pvalue, check.distribution_test.pvalue, fit.balance("x + other").pvalue]
            )
        return (np.array(rows) < 0.05).mean(axis=0)

    assert (rejections(False, 100) < 0.12).all()
    moments, distribution, balance = rejections(True, 40)
    assert min(moments, distribution) >= 0.8
    assert balance < 0.2


def test_falsification_of_a_binary_treatment_compares_compliers():
    data = simulate("roy", 30_000)
    noise = np.random.default_rng(1).normal(size=len(data))
    data = data.assign(fixed=noise, spread=noise * (1 + data.t))
    fit = rd("y ~ t | r", data).fit()
    check = fit.falsification("spread")
    assert max(check.pvalue, check.distribution_test.pvalue) < 0.01
    square = check.table.loc["spread^2", "LATE"]
    assert abs(square.estimate - 3) < 4 * square.std_err
    assert fit.falsification("fixed").table.z.abs().max() < 4


def test_balance_is_the_mean_effect_on_the_same_column(data, results):
    patchy = data.assign(x=data.x.mask(data.index % 5 == 0))
    row = results.balance(patchy[["x", "other"]]).table.loc["x"]
    alone = refit("x ~ 1 | r", patchy, estimand="mean").fit()
    np.testing.assert_allclose(row.iloc[:6], alone.summary_frame().iloc[0, :6])
    assert (row.bandwidth, row.nobs) == pytest.approx((alone.bandwidths.main[0], alone.nobs))


@pytest.mark.filterwarnings("ignore")
def test_the_density_test_matches_rddensity():
    rddensity = pytest.importorskip("rddensity").rddensity
    data = simulate("floor", 3000)
    ours, theirs = rd("y ~ t | r", data).fit().density_test(), rddensity(data.r.to_numpy())
    assert ours.statistic == pytest.approx(theirs.test["t_jk"], rel=1e-4)
    np.testing.assert_allclose(ours.bandwidth, [theirs.h["left"], theirs.h["right"]], rtol=1e-4)


def test_the_density_test_sees_sorting_and_respects_weights_and_clusters():
    data = ranked(20_000, 1).assign(w=lambda d: 1 + (d.r >= 0))
    plain = rd("y ~ t | r", data).fit().density_test(0.5)
    np.testing.assert_allclose(plain.table.estimate[:2], 0.5, atol=0.1)
    weighted = rd("y ~ t | r", data, weights="w").fit().density_test(0.5)
    np.testing.assert_allclose(
        weighted.table.estimate[:2], plain.table.estimate[:2] * [2 / 3, 4 / 3], rtol=0.02
    )
    assert weighted.pvalue < 0.001
    copies = data.loc[data.index.repeat(3)].reset_index(names="row")
    clustered = rd("y ~ t | r", copies, cluster="row").fit().density_test(0.5)
    assert clustered.statistic == pytest.approx(plain.statistic, abs=0.02)


def test_sensitivity_and_donut_are_refits(data, results):
    table = results.sensitivity([1e-5, 0.3, results.bandwidths.main[0]]).table
    assert np.isnan(table.estimate.iloc[0])
    assert table.estimate[0.3] == pytest.approx(
        refit("y ~ t | r", data).fit(bandwidth=0.3).params.iloc[0]
    )
    assert table.estimate.iloc[-1] == pytest.approx(results.params.iloc[0])
    bandwidths = {
        "bandwidth": results.bandwidths.main,
        "treatment_bandwidth": results.bandwidths.treatment,
    }
    holed = refit("y ~ t | r", data, subset="r > -0.9 and abs(r) >= 0.05").fit(**bandwidths)
    np.testing.assert_allclose(
        results.donut([0.05]).table.iloc[0, :6], holed.summary_frame().iloc[0, :6]
    )


def test_the_donut_finds_a_heap_that_drives_the_estimate(data):
    heaped = data.assign(y=data.y + 3 * data.r.between(0, 0.01))
    model = rd("y ~ t | r", heaped)
    assert model.fit(bandwidth=0.5, cov_type="HC2").donut().pvalue < 0.001
    assert model.fit(bandwidth=0.5).donut().pvalue < 0.001  # though the heap also widens its errors


def test_a_placebo_uses_one_side_and_finds_a_planted_jump(data, results):
    alone = refit("y ~ 1 | r", data, subset="r >= 0", cutoff=0.4, estimand="mean").fit()
    np.testing.assert_allclose(
        results.placebo([0.4]).table.iloc[0, :6], alone.summary_frame().iloc[0, :6]
    )
    planted = (
        rd("y ~ t | r", data.assign(t=data.t + (data.r > 0.6)))
        .fit(bandwidth=0.4)
        .placebo([-0.5, 0.6])
    )
    assert planted.table.first_stage_pvalue[0.6] < 0.001
    assert planted.pvalue < 0.005
    for cutoff in (0, 5):
        with pytest.raises(OptionError, match="cannot be a false cutoff"):
            results.placebo([cutoff])


def test_describe(data):
    table = rd("y ~ t | r", data).fit().describe().table
    expected = data.groupby(data.r >= 0).t.agg(["mean", "std", "count"])
    np.testing.assert_allclose(table.loc["t"].iloc[:6], expected.to_numpy().ravel())


def test_diagnose_says_why_a_check_did_not_run(results):
    page = results.diagnose()
    assert page.table.query("result == 'not run'").index.tolist() == [
        "balance",
        "falsification",
        "distribution",
    ]
    assert "No covariates were given" in str(page)
    assert page.table.pvalue["density"] == results.density_test().pvalue
    assert max(map(len, str(results.diagnose("x")).splitlines())) <= 80


REAL = {
    "class_size.csv": (
        "reading ~ class_size | enrollment",
        {"cutoff": 41, "cluster": "school"},
        "disadvantaged + religious",
    ),
    "class_size_raw.dta": (
        "avgverb ~ classize | c_size",
        {"cutoff": 41, "subset": "c_size <= 80"},
        "tipuach",
    ),
    "class_size_raw.csv": (
        "avgverb ~ classize | c_size",
        {"cutoff": 41, "subset": "c_size <= 80"},
        "tipuach",
    ),
    "peer_simulation.csv": ("Y ~ T | R", {}, None),
    "senate.csv": ("vote ~ 1 | margin", {}, "`class` + termshouse"),
    "retirement.csv": (
        "log(cn) ~ retired | elig_year",
        {"subset": "elig_year != 0"},
        "education + family_size",
    ),
    "tracking.csv": (
        "ts_std ~ highstream | percentile",
        {"cutoff": 50, "cluster": "schoolid"},
        "girl + agetest",
    ),
    "scholarship.csv": ("Y ~ D | X1", {}, "icfes_female + icfes_age"),
}


@pytest.mark.filterwarnings("ignore::rdcont.RDWarning")
@pytest.mark.parametrize("file", REAL)
def test_diagnose_runs_on_real_data(public_data, file):
    formula, design, covariates = REAL[file]
    page = rd(formula, rdcont.read_data(public_data / file), **design).fit().diagnose(covariates)
    usual = page.table.pvalue.drop("attrition", errors="ignore")
    assert usual.between(0, 1).sum() == (7 if covariates else 4), page.notes
    assert "attrition" not in page.reasons


def test_clusters_that_mean_nothing_leave_each_sides_density_error_alone():
    data = ranked(20_000, 2).assign(g=lambda d: d.index % 200)
    plain, clustered = (
        rd("y ~ r", data, cluster=cluster, estimand="mean").fit().density_test(0.5).table.std_err
        for cluster in (None, "g")
    )
    np.testing.assert_allclose(clustered, plain, rtol=0.2)  # an error from 200 is good to 5%


@pytest.mark.filterwarnings("ignore::rdcont.RDWarning")
@pytest.mark.parametrize("method", ["sandwich", "plugin"])
@pytest.mark.parametrize("design", ["shift", "roy"])
def test_a_refit_at_the_same_unequal_bandwidths_is_the_fit(design, method):
    model = rd("y ~ t | r", simulate(design, 4000))
    fit = model.fit(method=method, bandwidth=(0.3, 0.6), quantiles=[0.25, 0.75])
    for check in (fit.donut([0]), fit.sensitivity([0.3])):
        np.testing.assert_allclose(check.table.iloc[0, :2], fit.summary_frame().iloc[0, :2])


@pytest.mark.filterwarnings("ignore::rdcont.RDWarning")
def test_a_check_of_stability_says_where_its_refits_failed():
    rng = np.random.default_rng(0)
    r, c = rng.uniform(-1, 1, 2000), rng.integers(2, 30, 2000)
    near = np.flatnonzero((r > -0.2) & (r < 0))
    c[near] = near == near[r[near].argmax()]  # a narrow window's left rests on one cluster
    model = rd("y ~ r", {"y": rng.normal(size=2000), "r": r, "c": c}, estimand="mean", cluster="c")
    results = model.fit(bandwidth=0.8, cov_type="bootstrap", reps=40)
    failed = [note for note in results.sensitivity([0.15, 0.8]).notes if "draws failed" in note]
    assert [note.split(",")[0] for note in failed] == ["Warning: At bandwidth 0.15"]


@pytest.mark.parametrize("bandwidth", [0.4, (0.3, 0.6)])
def test_balance_takes_a_bandwidth(data, results, bandwidth):
    table = results.balance("x + other", bandwidth=bandwidth).table
    for name in ("x", "other"):
        alone = refit(f"{name} ~ 1 | r", data, estimand="mean").fit(bandwidth=bandwidth)
        np.testing.assert_allclose(table.loc[name].iloc[:6], alone.summary_frame().iloc[0, :6])
        assert table.nobs_effective[name] == sum(alone.nobs_effective)
    for bad in (0, -1, "wide", (1, 2, 3)):
        with pytest.raises(OptionError, match="bandwidth"):
            results.balance("x", bandwidth=bad)

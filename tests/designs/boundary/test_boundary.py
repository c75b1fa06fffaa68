"""Estimates along a boundary, against rd2d, regressions by hand and known truths."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import rdcont
from rdcont import rd
from rdcont.datasets import simulate, true_effects

AT_ZERO = {"cutoff": {"a": 0, "b": 0}}
POINTS = [(0, 0.5), (0, 0), (0.4, 0)]
FIXED = {"points": POINTS, "bandwidth": (0.6, 0.5)}
pytestmark = pytest.mark.filterwarnings("ignore::rdcont.RDWarning")


@pytest.fixture(scope="module")
def data():
    frame, rng = simulate("two-scores", 4000), np.random.default_rng(1)
    frame["z"], frame["w"] = rng.standard_normal(4000), rng.integers(1, 4, 4000)
    frame["g"], frame["k"] = rng.integers(80, size=4000), rng.integers(50, size=4000)
    frame["d"] = 1.0 * (rng.uniform(size=4000) < 0.05 + 0.9 * frame.t)
    return frame.assign(y=frame.y + 0.3 * frame.z)


def by_hand(data, point, controls=(), weights=1, outcome="y", **errors):
    """The quadratic on each side, as one weighted regression."""
    u, v = (data.a - point[0]) / 0.6, (data.b - point[1]) / 0.5
    kernel = (1 - u.abs()).clip(0) * (1 - v.abs()).clip(0) * weights
    terms = [u**0, u, v, u * u, u * v, v * v]
    design = np.column_stack([*(data.t * each for each in terms), *terms, *controls])
    near = (kernel > 0).to_numpy()
    if errors.get("cov_type") == "cluster":
        errors["cov_kwds"] = {"groups": data.g[near]}
    model = sm.WLS(data[outcome][near].to_numpy(), design[near], kernel[near].to_numpy())
    return model.fit(**errors)


@pytest.mark.parametrize("treatment", ["1", "d"])
@pytest.mark.parametrize(
    ("cov_type", "kernel", "order"),
    [
        ("HC0", "uni", 1),
        ("HC1", "tri", 1),
        ("HC2", "epa", 2),
        ("HC3", "tri", 0),
        ("robust", "tri", 1),
    ],
)
def test_it_equals_rd2d_at_a_given_bandwidth(data, treatment, cov_type, kernel, order):
    theirs = pytest.importorskip("rd2d").rd2d(
        data.y.to_numpy(),
        data[["a", "b"]].to_numpy(),
        data.t.to_numpy(),
        np.array(POINTS),
        h=np.tile([0.6, 0.5], (3, 2)),
        **({} if cov_type == "robust" else {"vce": cov_type.lower()}),
        kernel=kernel,
        p=order,
        fuzzy=None if treatment == "1" else data.d.to_numpy(),
        params_cov="main",
    )
    model = rd(f"y ~ {treatment} | a + b", data, **AT_ZERO)
    ours = model.fit(method="rdrobust", cov_type=cov_type, kernel=kernel, order=order, **FIXED)
    for frame, suffix in ((ours.summary_frame(), "q"), (ours.conventional, "p")):
        expected = theirs.main[[f"estimate.{suffix}", f"std.err.{suffix}"]]
        np.testing.assert_allclose(frame[["estimate", "std_err"]][1:], expected, rtol=1e-7)
    np.testing.assert_allclose(ours.cov_params().iloc[1:, 1:], theirs.params_cov["main"], 1e-7)
    counts = ours.effects[["nobs_outside", "nobs_inside"]]
    np.testing.assert_array_equal(counts, theirs.main[["N.Co", "N.Tr"]])


@pytest.mark.parametrize(
    ("cluster", "ours", "vce"), [("g", "robust", "hc1"), ("g", "CR1", "hc0"), (None, "HC3", "hc3")]
)
def test_it_equals_rd2d_with_clusters_or_covariates(data, cluster, ours, vce):
    further = {"cluster": data.g.to_numpy()} if cluster else {"covs_eff": data[["z"]].to_numpy()}
    arrays = (np.array(each) for each in (data.y, data[["a", "b"]], data.t, POINTS))
    theirs = pytest.importorskip("rd2d").rd2d(*arrays, h=0.6, vce=vce, **further).main
    model = rd("y ~ 1 | a + b" + ("" if cluster else " | z"), data, cluster=cluster, **AT_ZERO)
    effects = model.fit(points=POINTS, bandwidth=0.6, cov_type=ours, method="rdrobust").effects
    np.testing.assert_allclose(effects.iloc[:, :2], theirs[["estimate.q", "std.err.q"]], 1e-7)


def test_weights_and_clusters_are_those_of_a_regression(data):
    results = rd("y ~ 1 | a + b", data, weights="w", cluster="g", **AT_ZERO)
    effects = results.fit(cov_type="CR1", **FIXED).effects
    for point, (_, row) in zip(POINTS, effects.iterrows(), strict=True):
        expected = by_hand(data, point, weights=data.w, cov_type="cluster")
        assert [row.estimate, row.std_err] == pytest.approx([expected.params[0], expected.bse[0]])


@pytest.mark.parametrize(
    "options", [AT_ZERO, {"side": "t", "cluster": "g"}, AT_ZERO | {"absorb": "k"}]
)
def test_frequency_weights_are_repeated_rows(data, options):
    counted = rd("y ~ d | a + b | z", data, freq_weights="w", **options).fit()
    repeated = rd("y ~ d | a + b | z", data.loc[data.index.repeat(data.w)], **options).fit()
    pd.testing.assert_frame_equal(counted.effects, repeated.effects)
    pd.testing.assert_frame_equal(counted.conf_set(), repeated.conf_set())
    assert counted.nobs_effective == repeated.nobs_effective


def test_two_way_clusters_add_each_way_and_subtract_their_cells(data):
    rng = np.random.default_rng(3)
    shocks = rng.standard_normal(80)[data.g] + rng.standard_normal(50)[data.k]
    shocked = data.assign(y=data.y + data.t * shocks, cell=data.g * 50 + data.k)
    first, second, cells, both = (
        rd("y ~ 1 | a + b", shocked, cluster=each, **AT_ZERO).fit(cov_type="CR1", **FIXED).bse ** 2
        for each in ("g", "k", "cell", ["g", "k"])
    )
    np.testing.assert_allclose(both, first + second - np.min([cells, first, second], axis=0), 0.02)


@pytest.mark.parametrize("absorb", [None, "k"])
def test_controls_are_those_of_a_regression(data, absorb):
    effects = rd("y ~ 1 | a + b | z", data, absorb=absorb, **AT_ZERO).fit(**FIXED).effects
    groups = pd.get_dummies(data.k, dtype=float, drop_first=True).to_numpy().T if absorb else []
    expected = by_hand(data, POINTS[0], [data.z, *groups], cov_type="HC1")
    assert effects.estimate[1] == pytest.approx(expected.params[0])
    assert effects.std_err[1] == pytest.approx(expected.bse[0], rel=0.1)


@pytest.mark.parametrize("treatment", ["1", "d"])
def test_the_average_is_its_points_by_their_shares(data, treatment):
    results = rd(f"y ~ {treatment} | a + b", data, **AT_ZERO).fit(**FIXED)
    effects, limits = results.effects, results.limits
    assert results.params.iloc[0] == pytest.approx(effects.share @ effects.estimate)
    assert results.params.iloc[0] == pytest.approx(
        limits.corrected.iloc[0] / limits.corrected.iloc[1]
    )
    spread = effects.share.to_numpy() @ results.cov_params().to_numpy()[1:, 1:] @ effects.share
    assert results.bse.iloc[0] == pytest.approx(spread**0.5, rel=1e-9 if treatment == "1" else 0.1)


@pytest.mark.parametrize(
    ("design", "formula", "options"),
    [
        ("two-scores", "y ~ 1 | a + b", AT_ZERO),
        ("either-score", "y ~ t | a + b", AT_ZERO | {"rule": "any"}),
        ("border", "y ~ 1 | lon + lat", {"side": "inside", "cluster": "cluster"}),
    ],
)
def test_a_large_sample_finds_the_truth(design, formula, options):
    results = rd(formula, simulate(design, 60_000), **options).fit()
    truth = true_effects(design, points=results.effects.iloc[:, 6:8])
    assert list(truth.index) == list(results.params.index)
    assert ((results.params - truth).abs() < 3.5 * results.bse).all()
    assert "Warning" not in str(results.notes)
    assert results.bse.iloc[0] < 0.06
    sandwich = results.model.fit(cov_type="CR1" if "cluster" in options else "HC3")
    assert sandwich.test_homogeneity().pvalue < 0.05


def test_no_estimate_depends_on_the_units_or_the_order_of_rows(data):
    other = data.assign(a=1000 * data.a + 60, b=data.b / 10).sample(frac=1, random_state=0)
    for ours, theirs in ((AT_ZERO, {"cutoff": {"b": 0, "a": 60}}), ({"side": "t"}, {"side": "t"})):
        first = rd("y ~ 1 | a + b", data, **ours).fit()
        second = rd("y ~ 1 | a + b", other, **theirs).fit()
        np.testing.assert_allclose(first.summary_frame(), second.summary_frame(), 1e-6, 1e-12)


def test_any_is_the_mirror_of_all_and_a_side_is_the_same_design(data):
    expected = rd("y ~ 1 | a + b", data, **AT_ZERO).fit(**FIXED)
    side = rd("y ~ 1 | a + b", data, side=data.t.map({0: "no", 1: "yes"})).fit(**FIXED)
    np.testing.assert_allclose(side.summary_frame(), expected.summary_frame())
    mirror = rd("y ~ 1 | I(-a) + I(-b)", data, cutoff="I(-a)=0, I(-b)=0", rule="any")
    mirror = mirror.fit(points=-np.array(POINTS), bandwidth={"I(-b)": 0.5, "I(-a)": 0.6})
    np.testing.assert_allclose(mirror.params, -expected.params)


@pytest.mark.parametrize(
    ("cov_type", "cluster"), [("bootstrap", None), ("jackknife", "g"), ("CR2", "g")]
)
def test_other_errors_agree_with_the_default(data, cov_type, cluster):
    model = rd("y ~ d | a + b", data, cluster=cluster, **AT_ZERO)
    usual, other = model.fit(**FIXED), model.fit(cov_type=cov_type, reps=100, **FIXED)
    np.testing.assert_allclose(other.params, usual.params)
    np.testing.assert_allclose(other.bse, usual.bse, rtol=0.3)
    assert other.conf_set()["shape"].eq("interval").all()


def test_a_point_with_few_places_is_left_out_however_many_rows_they_have(data):
    far = data[(data.b < 0.2) | (data.a < 0)]
    heaped = data[(data.b > 0.7) & (data.t == 1) & (data.a < 0.3)][:8]
    model = rd("y ~ 1 | a + b", pd.concat([far, *[heaped] * 50]), **AT_ZERO)
    results = model.fit(points=[(0, 0.8), (0.5, 0)], bandwidth=0.5)
    assert list(results.params.index) == ["LATE", "LATE(0.5, 0)"]
    assert results.effects.nobs_inside[1] == 400
    assert results.effects.share.tolist() == [0, 1]
    assert "at point (0, 0.8): the window holds fewer than 12 distinct places inside" in str(
        results.notes
    )
    with pytest.raises(rdcont.EstimationError, match=r"No point has an estimate.*distinct places"):
        model.fit(points=[(0, 0.8)], bandwidth=0.5)


def test_an_outcome_without_noise_near_a_point_gets_no_error_there(data):
    flat = data.assign(y=np.where(data.b > 0.2, data.t + data.a, data.y))
    with pytest.warns(rdcont.RDWarning, match=r"No standard error for LATE\(0, 0.8\)"):
        rd("y ~ 1 | a + b", flat, **AT_ZERO).fit(points=[(0, 0.8), (0.5, 0)], bandwidth=0.5)


def test_a_weak_first_stage_warns_and_has_robust_sets(data):
    weak = data.assign(d=1 * (data.z + 0.05 * data.t > 0))
    with pytest.warns(rdcont.WeakFirstStageWarning, match="jump in 'd'.*unbounded"):
        results = rd("y ~ d | a + b", weak, **AT_ZERO).fit(**FIXED)
    assert np.isinf(results.conf_int().loc["LATE"]).all()
    # The set's test of no effect is the reduced form's own.
    reduced = rd("y ~ 1 | a + b", weak, **AT_ZERO).fit(**FIXED)
    np.testing.assert_allclose(results.conf_set().pvalue, reduced.pvalues, atol=1e-12)


def test_shared_places_without_clusters_widen_the_errors():
    data = simulate("border")
    alone = rd("y ~ 1 | lon + lat", data, side="inside").fit()
    clustered = rd("y ~ 1 | lon + lat", data, side="inside", cluster="cluster")
    assert "share their noise" in " ".join(alone.notes)
    expected = clustered.fit(bandwidth=alone.bandwidths.main).bse.iloc[0]
    assert alone.bse.iloc[0] == pytest.approx(expected, rel=0.3)
    marks = simulate("two-scores").assign(
        a=lambda d: np.floor(20 * d.a), b=lambda d: np.floor(20 * d.b)
    )
    assert "Warning" not in str(rd("y ~ 1 | a + b", marks, **AT_ZERO).fit().notes)


def test_the_public_borders(public_data):
    mita = pd.read_csv(public_data / "mita.csv")
    model = rd("log_consumption ~ 1 | lon + lat", mita, side="mita", cluster="district")
    assert model.fit(points=[(72.1, 14.2), (72.4, 14.3)]).df_resid < 20
    results = model.fit(points=[(72.5, 13.7), (72.2, 14.8)], bandwidth=131)
    assert results.effects.estimate.isna().tolist() == [False, True]
    assert results.bse.min() > 0.3
    swiss = pd.read_csv(public_data / "protestants.csv")
    formula = "leisure ~ protestant | longitude + latitude"
    along = rd(formula, swiss, side="vaud").fit().conf_int().iloc[0]
    published = rd("leisure ~ protestant | distance", swiss, estimand="mean").fit()
    assert along[0] < published.params.iloc[0] < along[1] < 0
    traced = rdcont.signed_distance("longitude + latitude", swiss, side="vaud")
    assert np.corrcoef(traced, swiss.distance)[0, 1] > 0.9


def test_a_sharp_first_stage_is_certain_though_a_point_is_left_out(data):
    model = rd("y ~ 1 | a + b", data[(data.b < 0.2) | (data.a < 0)], **AT_ZERO)
    results = model.fit(points=[(0, 0.8), (0.5, 0)], bandwidth=0.5)
    assert results.effects.estimate.isna().tolist() == [True, False]
    assert results.test_first_stage().pvalue == 0

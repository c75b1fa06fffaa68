"""Effects along moderators, against rdhte, plain regressions and a known truth."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.formula.api import wls

import rdcont
from rdcont import rd
from rdcont.datasets import simulate, true_effects

H = 0.6


def kernel_rows(data):
    near = data[data.r.abs() < H]
    return near.assign(D=1.0 * (near.r >= 0), k=1 - near.r.abs() / H)


@pytest.mark.parametrize(
    ("moderators", "ours", "theirs"),
    [
        ("w", {}, {}),
        ("w * female", {}, {}),
        ("w", {"covariates": "z"}, {"covs_eff": "z"}),
        ("w", {"weights": "weight"}, {"weights": "weight"}),
        ("w", {"kernel": "uniform"}, {"kernel": "uni"}),
        ("w", {"order": 2}, {"p": 2}),
        ("w", {"cov_type": "HC2"}, {"vce": "hc2"}),
        ("w", {"cluster": "g"}, {"cluster": "g"}),
        ("w", {"method": "sandwich", "cov_type": "HC3"}, {}),
    ],
)
def test_a_given_bandwidth_gives_the_results_of_rdhte(people, moderators, ours, theirs):
    rdhte, ours = pytest.importorskip("rdhte").rdhte, {"method": "rdrobust"} | ours
    formula = "y ~ 1 | r" + (" | z" if ours.pop("covariates", None) else "")
    model = rd(
        formula, people, weights=ours.pop("weights", None), cluster=ours.pop("cluster", None)
    )
    along = model.fit_along(moderators, center=0, bandwidth=H, **ours)
    peer = rdhte("y", "r", covs_hte=moderators, data=people, h=H, **theirs)
    assert_allclose(along.params, peer.coef_bc, atol=1e-6)
    assert_allclose(along.conventional.estimate, peer.coef, atol=1e-6)
    assert_allclose(along.bse, peer.se_rb, atol=1e-6)


def test_runoffs(public_data):
    rdhte, data = pytest.importorskip("rdhte").rdhte, pd.read_csv(public_data / "runoffs.csv")
    along = rd("y ~ 1 | x", data).fit_along("strength", 0, bandwidth=0.1, cov_type="HC3")
    peer = rdhte("y", "x", covs_hte="strength", data=data, h=0.1)
    assert_allclose([along.params, along.bse], [peer.coef_bc, peer.se_rb], atol=1e-6)
    along = rd("y ~ 1 | x", data, cluster="district").fit_along("strength + left")
    assert along.test_homogeneity().pvalue < 0.001
    assert not any(note.startswith("Warning") for note in along.notes)


@pytest.mark.parametrize("design", ["discontinuity", "kink"])
@pytest.mark.parametrize("outcome", ["y ~ 1", "fuzzy ~ t"])
@pytest.mark.filterwarnings("ignore::rdcont.RDWarning")
def test_each_category_has_the_estimate_of_its_own_fit(people, outcome, design):
    model = rd(f"{outcome} | r", people, design=design, estimand="mean")
    options = {"bandwidth": (0.5, 0.6), "bias_bandwidth": 0.8, "cov_type": "HC3"}
    effects, groups = (
        model.fit_along("region", **options).effects,
        model.fit_by("region", **options),
    )
    for name, row in effects.iterrows():
        own = groups[name].summary_frame().iloc[0]
        assert_allclose([row.estimate, row.std_err], [own.estimate, own.std_err], rtol=1e-7)


def test_a_fuzzy_fit_is_two_stage_least_squares(people):
    near = kernel_rows(people)
    rest = [np.ones(len(near)), near.r, near.r * near.D]
    x, z = (
        np.array([v * m for v in [first, *rest] for m in (1, near.w)]) for first in (near.t, near.D)
    )
    expected = np.linalg.solve(z * near.k.to_numpy() @ x.T, z @ (near.k * near.fuzzy))[:2]
    along = rd("fuzzy ~ t | r", people).fit_along("w", center=0, bandwidth=H)
    assert_allclose(along.conventional.estimate, expected)
    assert "This is the mean effect" in str(along.summary())


def test_fixed_effects_are_indicators_and_may_absorb_a_moderators_level(people):
    data = people.assign(state=people.g % 40, size=np.sin(people.g % 40))
    near = kernel_rows(data)
    formula = "y ~ C(state) + D + D:size + (r + I(r**2)) * D * size - size"
    expected = wls(formula, near, weights=near.k).fit(cov_type="HC3")
    along = rd("y ~ r", data, absorb="state").fit_along("size", 0, bandwidth=H, cov_type="HC3")
    assert_allclose(along.params, expected.params[["D", "D:size"]])
    assert_allclose(along.bse, expected.bse[["D", "D:size"]])


def test_a_large_sample_recovers_the_truth():
    along = rd("y ~ t | r", simulate("moderated", 100_000)).fit_along("age + female")
    assert ((along.params - true_effects("moderated")) / along.bse).abs().max(skipna=False) < 4
    assert_allclose(along.center, [40, 0.5], rtol=0.03)
    effects = along.effects
    assert (abs(effects.estimate - 1.25 - 0.02 * (effects.index - 40)) < 4 * effects.std_err).all()


def test_the_bandwidth_sees_groups_that_bend_where_their_mean_does_not():
    rng = np.random.default_rng(0)
    r, group = rng.uniform(-1, 1, 20_000), rng.choice([-1, 1], 20_000)
    data = {"y": 3 * group * r * abs(r) + rng.normal(0, 0.1, len(r)), "r": r, "group": group}
    model = rd("y ~ r", data, estimand="mean")
    own = model.fit_by("group")["1"].bandwidths.main[0]
    assert 0.7 < model.fit_along("group").bandwidths.main[0] / own < 1.3


def test_the_centre_moves_the_first_estimate_alone(people):
    model = rd("y ~ r", people)
    zero, mean = (model.fit_along("w + region", center) for center in (0, None))
    south = model.fit_along("w + region", {"w": 2, "region": "south"})
    assert south.params.iloc[0] == pytest.approx(zero.params @ [1, 2, 0, 1])
    assert mean.params.iloc[0] == pytest.approx(zero.params @ [1, *mean.center])
    assert_allclose(south.params[1:], zero.params[1:])
    assert model.fit_along("w + region", [2, "south"]).params.equals(south.params)
    assert south.effects.estimate[1.0] == pytest.approx(zero.params @ [1, 1, 0, 1])
    # Means are estimates, so the same point has a larger error if it was not given.
    assert mean.bse.iloc[0] > model.fit_along("w + region", mean.center).bse.iloc[0]


@pytest.mark.parametrize(
    "basis", ["bs(w, df=3)", "bs(w, df=4, include_intercept=True)", "I((w + 9)**2) + I(w**3) + w"]
)
def test_a_curve_follows_the_variable_behind_its_transforms(people, basis):
    model, options = rd("y ~ r", people), {"bandwidth": H, "center": {"w": 0.5}}
    along = model.fit_along(basis, **options)
    constant, *slopes = model.fit_along("w + I(w**2) + I(w**3)", 0, bandwidth=H).params
    cubic = np.polynomial.Polynomial([constant, *slopes])
    assert along.moderators == ["w"]
    assert_allclose(along.effects.estimate, cubic(along.effects.index), atol=1e-3)
    assert along.params.iloc[0] == pytest.approx(cubic(0.5), abs=1e-3)


def test_a_product_follows_both_of_its_moderators(people):
    along = rd("y ~ r", people).fit_along("w * female", {"female": 1})
    zero = rd("y ~ r", people).fit_along("w * female", 0).params
    w = along.effects.index
    assert_allclose(along.effects.estimate, zero @ [1, 0, 1, 0] + w * (zero @ [0, 1, 0, 1]))
    other = along.along("female")
    assert other.params.equals(along.params)
    assert other.effects.index.tolist() == [0, 1]
    assert other.effects.estimate[1] == pytest.approx(along.params.iloc[0])


def test_units_and_order_change_nothing(people):
    along = rd("fuzzy ~ t | r | z", people).fit_along("w")
    other = people.assign(w=1e6 + 1e3 * people.w, r=people.r * 1e4, z=people.z * 1e-5)[::-1]
    scaled = rd("fuzzy ~ t | r | z", other).fit_along("w", scale=2)
    assert_allclose(scaled.params, along.params * [2, 2e-3], rtol=1e-6)
    assert_allclose(scaled.bse, along.bse * [2, 2e-3], rtol=1e-6)


@pytest.mark.parametrize("cov_type", ["CR2", "CR3", "jackknife", "bootstrap"])
def test_every_kind_of_error_is_of_a_size(people, cov_type):
    model = rd("fuzzy ~ t | r", people, cluster="g")
    usual, other = model.fit_along("w"), model.fit_along("w", cov_type=cov_type, reps=60)
    assert_allclose(other.bse, usual.bse, rtol=0.3)
    assert_allclose(other.effects.band_upper, usual.effects.band_upper, atol=0.2)


def test_the_test_of_a_constant_effect_is_the_wald_test_of_the_slopes(people):
    along = rd("y ~ r", people).fit_along("z + female")
    test, wald = along.test_homogeneity(), along.wald_test(np.eye(3)[1:])
    assert 2 * test.statistic == pytest.approx(wald.statistic)
    assert test.pvalue == pytest.approx(wald.pvalue)
    assert rd("y ~ r", people).fit_along("w").test_homogeneity().pvalue < 0.05
    assert isinstance(along, rdcont.AlongResults)


@pytest.mark.parametrize("options", [{}, {"cluster": "g"}, {"absorb": "g", "weights": "weight"}])
@pytest.mark.filterwarnings("ignore::rdcont.RDWarning")
def test_frequency_weights_are_repeated_rows(people, options):
    cells = people.assign(n=1 + people.index % 3)
    counted = rd("fuzzy ~ t | r | z", cells, freq_weights="n", **options).fit_along("w + region")
    repeated = rd("fuzzy ~ t | r | z", cells.loc[cells.index.repeat(cells.n)], **options)
    pd.testing.assert_frame_equal(counted.effects, repeated.fit_along("w + region").effects)


@pytest.mark.filterwarnings("ignore::rdcont.RDWarning")
def test_two_way_clusters_add_both_ways_less_their_cells(people):
    rng, data = np.random.default_rng(1), people.assign(a=people.g % 40, b=people.index % 30)
    gains = rng.normal(size=40)[data.a] + rng.normal(size=30)[data.b]
    data = data.assign(y=data.y + gains * (data.r >= 0) * (1 + data.w), cell=data.a * 30 + data.b)

    def variances(cluster):
        model = rd("y ~ r", data, cluster=cluster)
        return model.fit_along("w", 0, bandwidth=0.9, cov_type="CR1").bse ** 2

    both, expected = variances(["a", "b"]), variances("a") + variances("b") - variances("cell")
    assert_allclose(both, expected, rtol=0.05)

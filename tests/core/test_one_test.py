"""Intervals, p-values, stars, bands and power all come from one test, of the jump in Y − θT."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from rdcont import AlongResults, MeanRD, rd
from rdcont.core.inference import NO_ALLOWANCE, infer
from rdcont.core.joint import Piece, together, weighted_sum
from rdcont.core.linear import Linear, divide
from rdcont.datasets import simulate

pytestmark = pytest.mark.filterwarnings("ignore::rdcont.RDWarning")


def fuzzy(push, rows=1200, seed=0):
    """The effect is 1, and the treatment is endogenous."""
    rng = np.random.default_rng(seed)
    r, (v, x, noise) = rng.uniform(-1, 1, rows), rng.normal(size=(3, rows))
    t = push * (r >= 0) + 0.3 * r + v
    data = {"y": t + r + 0.8 * v + 0.5 * x + 0.6 * noise, "t": t, "r": r, "x": x}
    return pd.DataFrame(data).assign(c=rng.integers(25, size=rows), w=rng.uniform(0.2, 2, rows))


def holds(row, value):
    inside = row["lower"] <= value <= row["upper"]
    return not row["lower"] < value < row["upper"] if row["shape"] == "outside" else inside


@pytest.mark.parametrize(
    ("design", "options"),
    [
        ({}, {}),
        ({}, {"cov_type": "HC3"}),
        ({"weights": "w"}, {"rho": 0.8}),
        ({"cluster": "c"}, {}),
        ({"cluster": "c"}, {"cov_type": "CR2"}),
        ({"absorb": "c"}, {}),
        ({}, {"bias_correction": False}),
    ],
    ids=str,
)
@pytest.mark.parametrize("controls", ["", " | x"])
def test_a_set_holds_the_effects_at_which_the_sharp_fit_accepts(
    controls, design, options, monkeypatch
):
    # The allowance is measured once for a fit, and not again at each effect.
    monkeypatch.setattr("rdcont.core.effects.allowance_for", lambda jump: NO_ALLOWANCE)
    options, shapes = options | {"bandwidth": 0.8}, set()

    def fit(formula, data):
        return MeanRD.from_formula(formula + controls, data, **design).fit(**options)

    def pvalue(data, effect):
        return fit("y ~ 1 | r", data.assign(y=data.y - effect * data.t)).pvalues.iloc[0]

    for push, seed in (0, 0), (0.1, 1), (0.3, 2), (0.4, 3), (0.5, 4), (2, 5):
        data = fuzzy(push, seed=seed)
        results = fit("y ~ t | r", data)
        grid = {effect: pvalue(data, effect) for effect in (-1e4, -3, 0, 0.7, 1, 1.5, 1.8, 2.2, 5)}
        assert results.pvalues.iloc[0] == pytest.approx(grid[0])
        for alpha in (0.05, 0.3):
            found = results.conf_set(alpha).iloc[0]
            shapes.add(found["shape"])
            assert all(holds(found, effect) == (p >= alpha) for effect, p in grid.items())
            for end in {found["lower"], found["upper"]} - {np.inf, -np.inf}:
                assert pvalue(data, end) == pytest.approx(alpha)
    assert shapes == {"interval", "outside", "all"}


def towns(data):
    """Return rows in forty unclustered towns, whose noise calls for an allowance."""
    town = np.floor(20 * data.r).astype(int)
    return data.assign(
        r=(town + 0.5) / 20, y=data.y + np.random.default_rng(1).normal(size=40)[town]
    )


def halves(data):
    return rd("y ~ t | r", data, estimand="mean").fit_by(data.index % 2)


FITS = {
    "sharp": lambda: rd("y ~ r", fuzzy(0.5), estimand="mean", cluster="c").fit(),
    "fuzzy": lambda: rd("y ~ t | r", fuzzy(1.5), estimand="mean").fit(),
    "weak": lambda: rd("y ~ t | r", fuzzy(0.3), estimand="mean").fit(),
    "towns": lambda: rd("y ~ t | r", towns(fuzzy(3)), estimand="mean").fit(),
    "few values": lambda: rd("y ~ t | I(floor(6 * r) + 0.5)", fuzzy(3), estimand="mean").fit(),
    "bootstrap": lambda: MeanRD.from_formula("y ~ t | r", fuzzy(1.5)).fit(
        cov_type="bootstrap", reps=50
    ),
    "rdrobust": lambda: MeanRD.from_formula("y ~ t | r", fuzzy(1.5)).fit(method="rdrobust"),
    "quantiles": lambda: rd("y ~ t | r", simulate("roy", 4000)).fit(quantiles=[0.25, 0.5, 0.75]),
    "ranks": lambda: rd("y ~ t | r", simulate("shift", 3000)).fit(quantiles=[0.25, 0.5, 0.75]),
    "kink": lambda: rd(
        "y ~ t | r", simulate("benefit", 4000), design="kink", estimand="quantile"
    ).fit(quantiles=[0.3, 0.7]),
    "moderators": lambda: rd("y ~ t | r", fuzzy(2)).fit_along("x"),
    "boundary": lambda: rd("y ~ t | r + x", fuzzy(3, 4000), cutoff={"r": 0, "x": -1}).fit(
        points=[(0, 0), (0, 0.5)]
    ),
    "average": lambda: halves(fuzzy(2))["All"],
    "difference": lambda: halves(fuzzy(2)).difference(1, 0),
}


@pytest.fixture(scope="module", params=FITS)
def results(request):
    return FITS[request.param]()


def test_a_limit_is_where_the_t_test_has_that_level(results):
    rows = np.eye(len(results.params))
    for row, pvalue, limits in zip(
        rows, results.pvalues, results.conf_int(0.1).values, strict=True
    ):
        assert results.t_test(row).pvalue == pytest.approx(pvalue)
        assert results.wald_test(row).pvalue == pytest.approx(pvalue)
        np.testing.assert_allclose(results.t_test(row).conf_int(0.1)[0], limits)
        for limit in limits[np.isfinite(limits)]:
            assert results.t_test((row, limit)).pvalue == pytest.approx(0.1)


def test_zero_leaves_the_set_at_the_pvalue(results):
    for term, pvalue in results.pvalues[results.pvalues.between(1e-12, 0.98)].items():
        assert results.conf_int(0.99 * pvalue).loc[term].prod() < 0
        if results.use_t:
            assert not holds(results.conf_set(1.01 * pvalue).loc[term], 0)
    assert results.params.between(*results.conf_int().values.T).all()


def test_stars_are_those_of_the_pvalues(results):
    levels = [0.9, 0.3, 0.001]
    cells = re.findall(r"^(\S+(?: \S+)*) +-?[\d.]+(\**)$", results.to_text(stars=levels), re.M)
    stars = {term: len(marks) for term, marks in cells if term in results.params}
    assert stars
    assert stars == {term: sum(results.pvalues[term] < levels) for term in stars}


def test_a_band_holds_the_intervals_and_agrees_with_the_joint_test(results):
    if len(results.params) == 1:
        assert results.test_significance().pvalue == pytest.approx(results.pvalues.iloc[0])
        return
    effects = results.effects
    assert (effects.band_lower <= effects.ci_lower).all()
    assert (effects.band_upper >= effects.ci_upper).all()
    if isinstance(results, AlongResults):
        return  # with moderators, the joint test is of the slopes and not of the curve
    pvalue = results.test_significance().pvalue
    if pvalue > 0.002:
        assert (results.conf_band(0.9 * pvalue).prod(axis=1) < 0).all()
    assert (results.conf_band(min(max(1.1 * pvalue, 0.002), 0.999)).prod(axis=1) > 0).any()


@pytest.mark.parametrize("degrees", [{"cluster": "c"}, {}], ids=str)
def test_power_is_that_of_the_noncentral_t(degrees):
    results = rd("y ~ r", fuzzy(0), estimand="mean", **degrees).fit(bandwidth=0.8)
    shifts, df = np.array([0, 1, 2, 3, 4]), results.df_resid
    critical = stats.t.ppf(0.975, df)
    exact = stats.nct.sf(critical, df, shifts) + stats.nct.sf(critical, df, -shifts)
    np.testing.assert_allclose(results.power(shifts * results.bse.iloc[0]), exact, atol=0.01)


@pytest.mark.parametrize("effect", [-0.4, 0.8])
def test_a_ratios_power_is_the_rate_at_which_its_test_rejects(effect):
    samples = (fuzzy(1.2, seed=seed) for seed in range(300))
    fits = [MeanRD(e.y + (effect - 1) * e.t, e.t, e.r).fit(bandwidth=1) for e in samples]
    # The noise of Y − θT is measured at the estimate, so a large sample stands for the design.
    large = fuzzy(1.2, 120_000)
    known = MeanRD(large.y, large.t, large.r).fit(bandwidth=1, cov_type="HC2")._estimates
    expected = replace(known, variances=100 * known.variances).power(effect, 0.05)
    rejections = sum(fit.pvalues.iloc[0] < 0.05 for fit in fits)
    assert stats.binomtest(int(rejections), 300, expected).pvalue > 0.01


def test_independent_sharp_groups_combine_as_welch_does():
    groups = rd("y ~ r", fuzzy(1), estimand="mean").fit_by(np.arange(1200) % 5 == 0, bandwidth=1)
    one, other = groups[True], groups[False]
    variances, degrees = (
        np.array([each.bse.iloc[0] ** 2 for each in (one, other)]),
        np.array([one.df_resid, other.df_resid]),
    )
    df = variances.sum() ** 2 / (variances**2 / degrees).sum()
    gap = one.params.iloc[0] - other.params.iloc[0]
    difference = groups.difference(True, False)
    expected = stats.t.interval(0.95, df, gap, variances.sum() ** 0.5)
    np.testing.assert_allclose(difference.conf_int().iloc[0], expected)
    assert groups.test_equality().pvalue == pytest.approx(difference.pvalues.iloc[0], rel=0.05)


def test_a_difference_of_outcomes_is_the_test_of_their_difference(monkeypatch):
    monkeypatch.setattr("rdcont.core.effects.allowance_for", lambda jump: NO_ALLOWANCE)
    data, options = fuzzy(0.9), {"estimand": "mean", "cluster": "c"}
    difference = rd("y + x ~ t | r", data, **options).fit(bandwidth=0.8).difference("y", "x")
    direct = rd("I(y - x) ~ t | r", data, **options).fit(bandwidth=0.8)
    pd.testing.assert_frame_equal(difference.summary_frame(), direct.summary_frame())


@pytest.mark.parametrize("strength", [1.4, 2.7, 6])
@pytest.mark.parametrize("weights", [(1, -1), (0.5, 0.5)], ids=["difference", "average"])
def test_sums_of_ratios_cover(weights, strength):
    """Each ratio is of two normal jumps with a correlation of 0.8, and truly is zero."""
    rng, root, held = np.random.default_rng(0), np.array([[0.8, 0.6], [1, 0]]), []
    for noise in rng.normal(size=(1000, 2, 2)):
        jumps = [Linear(root @ each + [0, strength], root.copy()) for each in noise]
        pieces = [Piece.independent(infer(divide(each[:1], each[1:]))) for each in jumps]
        pvalue = weighted_sum(pieces, weights).pvalues[0]
        held.append(pvalue > 0.05)
    assert together(pieces).combined(np.array([weights])).pvalues[0] == pytest.approx(pvalue)
    assert np.mean(held) > 0.935

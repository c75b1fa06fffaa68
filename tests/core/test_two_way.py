"""Two-way clustered errors."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rdcont
from rdcont import rd
from rdcont.cli import main
from rdcont.core.dependence import TwoWay

BOTH = ["state", "year"]
WHOLE = {"bandwidth": 1.0, "kernel": "uniform", "bias_correction": False}


@pytest.fixture(scope="module")
def panel():
    """Shocks by state and by year move the two sides apart."""
    generator, size = np.random.default_rng(0), 3000
    state, year = generator.integers(50, size=size), generator.integers(40, size=size)
    r, noise = generator.uniform(-1, 1, size), generator.normal(size=size)
    shock = generator.normal(size=50)[state] + generator.normal(size=40)[year]
    right, sex = 1.0 * (r >= 0), generator.integers(2, size=size)
    return pd.DataFrame(
        {
            "y": r + np.sign(r) * shock + noise,
            "d": 1.0 * (generator.random(size) < 0.1 + 0.8 * right),
            "t": generator.normal(size=size) + 2 * right,
            "x": generator.normal(size=size) + np.sign(r) * shock,
            "r": r,
            "right": right,
            "sex": sex,
            "state": state,
            "year": year,
        }
    )


def theirs(formula, data, cluster="state + year"):
    """Return pyfixest's fit, with G/(G − 1) for the way with fewer clusters and no other factor."""
    pyfixest = pytest.importorskip("pyfixest")
    factors = pyfixest.ssc(k_adj=False, G_df="min")
    return pyfixest.feols(formula, data, vcov={"CRV1": cluster}, ssc=factors)


def test_the_mean_effect_has_pyfixests_error(panel):
    # At b = h, the bias-corrected estimate is the local quadratic's.
    options = WHOLE | {"bias_correction": True, "rho": 1}
    model = rd("y ~ r", panel, estimand="mean", cluster=BOTH)
    ours = model.fit(**options, cov_type="CR1")
    expected = theirs("y ~ right * (r + r2)", panel.assign(r2=panel.r**2))
    assert_allclose(ours.params, expected.coef()["right"])
    assert_allclose(ours.bse, expected.se()["right"], rtol=0.001)  # CR1's factor for the terms
    default = model.fit(**options)
    assert default.bse.iloc[0] > expected.se()["right"]
    assert default.df_resid < 40


def test_a_fuzzy_design_has_pyfixests_error(panel):
    ours = rd("y ~ d | r", panel, estimand="mean", cluster=BOTH).fit(**WHOLE, cov_type="CR1")
    expected = theirs("y ~ r + rr | d ~ right", panel.assign(rr=panel.r * panel.right))
    assert_allclose(ours.params, expected.coef()["d"])
    assert_allclose(ours.bse, expected.se()["d"], rtol=0.002)  # CR1's factor for the coefficients


def test_groups_covary_without_sharing_a_cell(panel):
    data = panel.assign(sex=(panel.state + panel.year) % 2)
    by = rd("y ~ r", data, estimand="mean", cluster=BOTH).fit_by("sex", **WHOLE, cov_type="CR1")
    gap = by.difference(1, 0)
    errors = [theirs("y ~ right * sex * r", data, way).se() for way in (*BOTH, "state + year")]
    assert_allclose(gap.bse, max(each["right:sex"] for each in errors), rtol=0.01)
    assert gap.bse.iloc[0] < 0.6 * np.hypot(*(by[each].bse.iloc[0] for each in ("0", "1")))


@pytest.mark.parametrize("formula", ["y ~ d | r", "y ~ t | r"])
def test_curves_add_both_ways_less_their_cells(panel, formula):
    def variances(cluster):
        fit = rd(formula, panel, cluster=cluster).fit(bandwidth=0.8, quantiles=[0.3, 0.5, 0.7])
        return fit.bse**2

    expected = variances("state") + variances("year") - variances(panel.state * 40 + panel.year)
    # One-way fits allow for the leverage of a whole state or year, which is a few percent.
    assert_allclose(variances(BOTH), expected, rtol=0.15)


@pytest.mark.parametrize("formula", ["y ~ d | r", "y ~ t | r"])
def test_bands_and_joint_tests_have_a_valid_covariance(panel, formula):
    fit = rd(formula, panel, cluster=BOTH).fit(quantiles=np.arange(10, 91) / 100)
    assert np.linalg.eigvalsh(fit.cov_params()).min() > -1e-12
    assert (fit.effects["band_lower"] < fit.effects["ci_lower"]).all()
    assert 0 < fit.test_homogeneity().pvalue <= 1


def test_no_error_depends_on_the_other_estimates_or_their_units():
    generator = np.random.default_rng(0)
    dependence = TwoWay(np.array(np.divmod(np.arange(25), 5)))
    influence = generator.normal(size=(30, 25))
    influence[7] = 0
    covariance, units = dependence.covariance(influence), 10.0 ** generator.integers(-6, 6, 30)
    assert np.linalg.eigvalsh(covariance).min() > -1e-10
    assert_allclose(
        covariance.diagonal(), [dependence.covariance(e[None]).item() for e in influence]
    )
    rescaled = dependence.covariance(influence * units[:, None]) / np.outer(units, units)
    assert_allclose(rescaled, covariance, atol=1e-9)
    by_state = (influence.reshape(30, 5, 5).sum(axis=2) ** 2).sum(axis=1)
    assert (covariance.diagonal() >= by_state - 1e-9).all()


def test_the_checks_use_both_ways(panel):
    fit = rd("y ~ r", panel, estimand="mean", cluster=BOTH).fit(bandwidth=0.8)
    on_x = rd("x ~ r", panel, estimand="mean", cluster=BOTH).fit(bandwidth=0.8)
    assert_allclose(fit.balance("x").table["std_err"], on_x.bse)
    assert_allclose(fit.falsification("x", moments=[1]).table["std_err"], on_x.bse, rtol=0.02)
    assert_allclose(fit.limits.loc["outcome", "std_err"], fit.bse)
    assert_allclose(fit.honest_int(bandwidth=0.8).std_err, fit.conventional["std_err"], rtol=0.02)
    left = rd("y ~ r", panel, estimand="mean", cluster=BOTH, cutoff=-0.5, subset="r < 0")
    assert_allclose(fit.placebo([-0.5]).table["std_err"], left.fit(bandwidth=0.8).bse)
    assert fit.diagnose("x").table["pvalue"].notna().all()


def test_every_spelling_gives_one_fit(panel):
    expected = rd("y ~ r", panel, estimand="mean", cluster=BOTH).fit().bse
    for cluster in ("state + year", ("year", "state"), panel[BOTH], [panel.state, panel.year]):
        assert_allclose(
            rdcont.MeanRD.from_formula("y ~ r", panel, cluster=cluster).fit().bse, expected
        )
    assert_allclose(rdcont.MeanRD(panel.y, None, panel.r, cluster=panel[BOTH]).fit().bse, expected)


def test_a_list_of_one_label_a_row_is_one_way(panel):
    labels = [BOTH[code] if code < 2 else str(code) for code in panel.state]
    fits = (rd("y ~ r", panel, estimand="mean", cluster=each).fit() for each in (labels, "state"))
    assert_allclose(*(fit.bse for fit in fits))


def test_nested_clusters_are_the_coarser(panel):
    data = panel.assign(county=2 * panel.state + panel.sex)
    both = rd("y ~ r", data, estimand="mean", cluster=["county", "state"]).fit()
    assert both.bse.equals(rd("y ~ r", data, estimand="mean", cluster="state").fit().bse)
    assert "is clustering by 'state'" in " ".join(both.notes)


def test_the_output_names_both(panel, tmp_path, capsys):
    data = panel.assign(year=panel.year.mask(panel.index < 3))
    fit = rd("y ~ r", data, estimand="mean", cluster=BOTH).fit()
    assert "Dropped 3 rows with missing values (3 in 'year')." in fit.notes
    assert "clustered by state and year" in fit.to_latex()
    data.to_csv(tmp_path / "panel.csv", index=False)
    main(["y ~ r", str(tmp_path / "panel.csv"), "--cutoff", "0", "--cluster", "state + year"])
    printed = capsys.readouterr().out
    assert "two-way clustered" in printed
    assert "50 and 40" in printed


@pytest.mark.parametrize("kind", ["bootstrap", "jackknife", "CR2", "CR3"])
def test_errors_that_take_one_cluster_at_a_time_are_refused(panel, kind):
    with pytest.raises(rdcont.OptionError, match="two-way clusters overlap"):
        rd("y ~ r", panel, cluster=BOTH).fit(cov_type=kind)


def test_what_needs_one_kind_of_cluster_is_refused(panel):
    model = rd("y ~ r", panel, estimand="mean", cluster=BOTH)
    with pytest.raises(rdcont.OptionError, match="two-way clusters overlap"):
        model.randomization_test(0.1)
    with pytest.raises(rdcont.OptionError, match="clusters in each way"):
        model.fit().sample_size(0.5)


def test_bad_clusters_are_refused(panel):
    with pytest.raises(rdcont.OptionError, match="one column or two, not 3"):
        rd("y ~ r", panel, cluster=[*BOTH, "sex"])
    with pytest.raises(rdcont.DataError, match="'year' has a single cluster"):
        rd("y ~ r", panel, cluster=BOTH, subset="year == 1")
    with pytest.raises(rdcont.RDError, match="yaer"):
        rd("y ~ r", panel, cluster=["state", "yaer"])


def test_a_way_with_two_clusters_leaves_one_degree_of_freedom(panel):
    fit = rd("y ~ r", panel, estimand="mean", cluster=["state", "sex"]).fit()
    assert fit.df_resid == pytest.approx(1)

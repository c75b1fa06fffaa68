import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rdcont
from rdcont import DataError, FormulaError, OptionError, rd
from rdcont.datasets import banks


def test_the_statsmodels_attributes_agree(shift_fit):
    results = shift_fit
    np.testing.assert_allclose(results.bse**2, np.diag(results.cov_params()))
    np.testing.assert_allclose(results.tvalues, results.params / results.bse)
    assert (results.pvalues < 0.1).equals(np.sign(results.conf_int(0.1)).prod(axis=1) > 0)
    assert (results.df_resid, results.use_t) == (results.summary_frame()["df"].iloc[0], True)
    effects = results.effects
    assert (effects.band_lower <= effects.ci_lower).all()
    np.testing.assert_allclose(results.conf_band(), effects[["band_lower", "band_upper"]])
    assert (results.conf_band(0.01)[0] <= effects.band_lower).all()


def test_linear_restrictions(shift_fit):
    low, high = "Q-LATE(0.10)", "Q-LATE(0.90)"
    cov, test = shift_fit.cov_params(), shift_fit.t_test(f"{high} - {low} = 0.5")
    std_err = (cov[low][low] + cov[high][high] - 2 * cov[low][high]) ** 0.5
    gap = shift_fit.params[high] - shift_fit.params[low]
    assert (test.effect.item(), test.sd.item()) == pytest.approx((gap, std_err))
    assert "c0" in str(test.summary())
    assert shift_fit.wald_test(f"{high} - {low} = 0.5").pvalue == pytest.approx(test.pvalue)
    assert shift_fit.wald_test(np.eye(18)[1:4]).df_denom == 3
    with pytest.raises(OptionError, match="The estimates are WQ-LATE"):
        shift_fit.t_test("LATE = 0")


def test_the_summary_fits_80_columns_and_is_statsmodels(shift):
    from statsmodels.iolib.summary import Summary

    name = "a very long name of an outcome " * 4
    summary = rd(f"Q({name!r}) ~ t | r", shift.rename(columns={"y": name})).fit().summary()
    assert isinstance(summary, Summary)
    assert max(map(len, summary.as_text().splitlines())) <= 80
    for text in (summary.as_text(), summary.as_latex(), summary.as_html(), summary.as_csv()):
        assert "Q-LATE(0.50)" in text
        assert "triangular" in text


def test_a_test_prints_as_a_sentence(shift_fit):
    assert str(shift_fit.test_first_stage()).startswith(
        "The hypothesis that no rank of the treatment moves is rejected"
    )
    assert (
        shift_fit.test_dominance().pvalue
        > 0.5
        > 0.001
        > shift_fit.test_dominance("negative").pvalue
    )


def test_results_cannot_be_changed(shift_fit):
    before = shift_fit.effects
    with pytest.raises(AttributeError):
        shift_fit.params = 0
    for frame in (shift_fit.params, shift_fit.cov_params(), shift_fit.first_stage):
        frame.iloc[:] = 0
    effects = shift_fit.effects
    effects.loc[:, "weight"] = 0.0
    pd.testing.assert_frame_equal(shift_fit.effects, before)
    assert shift_fit.params.all()


def test_results_pickle_without_their_influence(shift):
    def doubled(values):
        return 2 * values

    results = rd("doubled(y) ~ t | r", shift).fit(aggregate=lambda u: u, bandwidth=1)
    stored = pickle.dumps(results)
    assert len(stored) - len(pickle.dumps(results.remove_data())) < 3 * shift.memory_usage().sum()
    assert str(pickle.loads(stored).summary()) == str(results.summary())
    assert pickle.loads(stored).density_test().pvalue == results.density_test().pvalue


def test_names_come_from_the_callers_scope():
    frame = banks(3000)
    assets, capital, population = frame.assets, frame.capital, frame.population
    expected = rdcont.ContinuousRD(assets, capital, population, cutoff=3000).fit().params
    formula = "assets ~ capital | population"
    for model in (rd(formula, cutoff=3000), rdcont.ContinuousRD.from_formula(formula, cutoff=3000)):
        pd.testing.assert_series_equal(model.fit().params, expected)


def test_the_users_data_are_not_changed(shift):
    data = shift.assign(y=shift.y.mask(shift.index < 7))
    before = data.copy()
    results = rd("y ~ t | r", data).fit()
    results.diagnose()
    pd.testing.assert_frame_equal(data, before)
    assert "Dropped 7 rows" in str(results.summary())


def test_dates_count_in_days(shift):
    days = (shift.r * 400).round()
    data = shift.assign(
        day=days, date=pd.Timestamp("2020-03-01", tz="UTC") + pd.to_timedelta(days, "D")
    )
    dated, counted = (
        rd("y ~ t | date", data, cutoff="2020-03-01").fit(),
        rd("y ~ t | day", data).fit(),
    )
    pd.testing.assert_series_equal(dated.params, counted.params)
    np.testing.assert_allclose(dated.placebo(["2020-06-09"]).table, counted.placebo([100]).table)
    # The default false cutoffs are whole days in one, and round numbers in the other.
    first, second = (each.diagnose().table.pvalue.drop("placebo") for each in (dated, counted))
    assert first.equals(second)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bandwith": 1}, "Did you mean 'bandwidth'"),
        ({"kernel": "triangle"}, "Did you mean 'triangular'"),
        ({"bandwidth": -1}, "positive"),
        ({"bandwidth": [1, 2, 3]}, "pair"),
        ({"bandwidth": float("nan")}, "positive"),
        ({"quantiles": [10, 50]}, "between 0 and 1"),
        ({"quantiles": []}, "one or more"),
        ({"quantiles": "median"}, "one or more"),
        ({"quantiles": range(10**12)}, "limit is 999"),
        ({"reps": 10**6 + 1}, "1,000,000"),
        ({"seed": -1}, "seed"),
        ({"n_jobs": 0}, "no worker"),
        ({"trim": True}, "trim"),
        ({"rho": 0}, "rho"),
        ({"aggregate": lambda u: -u}, "not negative"),
        ({"cov_type": "HC9"}, "'robust', 'bootstrap'"),
        ({"bias_correction": "no"}, "True or False"),
    ],
)
def test_a_bad_option_is_named(shift, options, message):
    with pytest.raises(OptionError, match=message):
        rd("y ~ t | r", shift).fit(**options)


def test_a_bad_design_is_named(shift):
    with pytest.raises(DataError, match="outside 'r'"):
        rd("y ~ t | r", shift, cutoff=3000)
    with pytest.raises(FormulaError, match="income"):
        rd("income ~ t | r", shift)
    with pytest.raises(DataError, match="Too few rows on the right"):
        rd("y ~ t | r", shift, cutoff=shift.r.nlargest(2).min())
    with pytest.raises(rdcont.EstimationError, match="too few rows"):
        rd("y ~ t | r", shift).fit(bandwidth=1e-4)
    with pytest.raises(OptionError, match="Did you mean 'cluster'"):
        rd("y ~ t | r", shift, clusters="r")


def test_maketables_sets_a_result_beside_statsmodels_and_pyfixest(shift, shift_fit):
    maketables, pyfixest = pytest.importorskip("maketables"), pytest.importorskip("pyfixest")
    import statsmodels.formula.api as smf

    models = [shift_fit, smf.ols("y ~ t", shift).fit(), pyfixest.feols("y ~ t", shift)]
    table = maketables.ETable(models).df
    cell = next(row.iloc[0] for label, row in table.iterrows() if "WQ-LATE" in label)
    assert f"{shift_fit.params.iloc[0]:.3f}" in cell
    assert f"({shift_fit.bse.iloc[0]:.3f})" in cell
    assert table.shape[1] == 3
    plug_in = maketables.extractors.PluginExtractor()
    assert plug_in.coef_table(shift_fit).se.equals(shift_fit.bse)
    assert (plug_in.depvar(shift_fit), plug_in.stat(shift_fit, "N")) == ("y", 3000)
    assert plug_in.stat(shift_fit, "Bandwidth") == shift_fit.bandwidths.main[0]


def test_the_usual_statsmodels_keywords(shift):
    results = rd("y ~ t | r", shift, estimand="mean").fit()
    z = results.t_test("LATE = 0", use_t=False).statistic.item()
    assert results.wald_test("LATE = 0", scalar=True).statistic == pytest.approx(z**2)
    assert results.wald_test("LATE = 0", scalar=False).statistic.shape == (1, 1)
    f = results.f_test("LATE = 0")
    assert (f.fvalue, f.pvalue) == pytest.approx((z**2, results.pvalues.iloc[0]))
    assert (f.df_num, f.df_denom) == pytest.approx((1, results.df_resid))
    assert f.pvalue == pytest.approx(stats.f.sf(f.fvalue, 1, results.df_resid))
    assert results.wald_test("LATE = 0", use_f=True).pvalue == f.pvalue
    assert results.cov_type == "robust"
    normal = results.model.fit(method="rdrobust")
    assert (normal.df_resid, normal.use_t) == (np.inf, False)
    assert normal.f_test("LATE = 0").pvalue == pytest.approx(normal.pvalues.iloc[0])


@pytest.mark.parametrize("unit", [1e-8, 1e8])
@pytest.mark.parametrize("formula", ["y ~ r", "y ~ t | r"])
def test_a_wald_test_is_free_of_the_moderators_units(formula, unit):
    data = rdcont.datasets.simulate("moderated")
    data["t"] = (data.r >= 0) + np.random.default_rng(0).normal(0, 0.3, len(data))
    usual, rescaled = (
        rd(formula, each).fit_along("age + female", bandwidth=0.8).wald_test("age = 0, female = 0")
        for each in (data, data.assign(age=data.age * unit))
    )
    assert rescaled.df_denom == 2
    assert (rescaled.statistic, rescaled.pvalue) == pytest.approx((usual.statistic, usual.pvalue))


def test_summary_col_sets_results_beside_statsmodels(shift, shift_fit):
    import statsmodels.formula.api as smf
    from statsmodels.iolib.summary2 import summary_col

    groups = rd("y ~ t | r", shift, estimand="mean").fit_by(shift.index % 2)
    ours = [shift_fit, groups[0], groups["All"], groups.difference(1, 0)]
    table = summary_col(
        [*ours, smf.ols("y ~ t", shift).fit()],
        stars=True,
        info_dict={"N": lambda results: f"{results.nobs:.0f}"},
    ).tables[0]
    assert all(name.startswith("y") for name in table.columns)
    for results, (_, column) in zip(ours, table.items(), strict=False):
        term, stars = results.params.index[0], sum(results.pvalues.iloc[0] < [0.1, 0.05, 0.01])
        at = list(table.index).index(term)
        assert column.iloc[at] == f"{results.params[term]:.4f}" + "*" * stars
        assert column.iloc[at + 1] == f"({results.bse[term]:.4f})"
        assert column["N"] == str(results.nobs)

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import linprog

import rdcont
from rdcont import DataError, EstimationError, OptionError, RDWarning, rd
from rdcont.datasets import simulate


def median_line(x, t, weights):
    design, identity = np.column_stack([np.ones(len(x)), x]), sparse.eye(len(x))
    bounds = [(None, None)] * 2 + [(0, None)] * (2 * len(x))
    costs = np.concatenate([[0, 0], weights, weights])
    return linprog(
        costs, A_eq=sparse.hstack([design, identity, -identity]), b_eq=t, bounds=bounds
    ).x[0]


def test_a_q_late_is_the_ratio_of_its_two_defining_regressions(shift):
    limits = []
    for side, h in ((shift[shift.r < 0], 0.4), (shift[shift.r >= 0], 0.6)):
        side = side[side.r.abs() < h]
        weights = 1 - side.r.abs() / h
        level = median_line(side.r, side.t, weights)
        root = np.sqrt(weights * np.maximum(1 - (side.t - level).abs() / 0.5, 0)).to_numpy()
        design = np.column_stack([np.ones(len(side)), side.r, side.t - level])
        limits.append(
            [level, np.linalg.lstsq(design * root[:, None], side.y * root, rcond=None)[0][0]]
        )
    jump, change = np.diff(limits, axis=0)[0]
    results = rd("y ~ t | r", shift).fit(
        quantiles=0.5, bandwidth=(0.4, 0.6), treatment_bandwidth=0.5, average="grid"
    )
    assert results.first_stage.jump[0.5] == pytest.approx(jump)
    np.testing.assert_allclose(results.conventional.estimate, change / jump)


def test_the_three_ways_to_average(shift):
    model, grid = rd("y ~ t | r", shift), np.array([0.2, 0.3, 0.7])
    widths = np.array([0.1, 0.25, 0.4])
    for aggregate in ("jump", "equal", lambda u: u**2):
        results = model.fit(quantiles=grid, aggregate=aggregate, average="grid")
        own = {"jump": results.first_stage.jump.abs(), "equal": 1}.get(aggregate, grid**2)
        shares = own * widths / np.sum(own * widths)
        np.testing.assert_allclose(results.effects.weight, shares)
        estimates = results.conventional.estimate.to_numpy()
        assert estimates[0] == pytest.approx(shares @ estimates[1:])
        if aggregate != "jump":
            assert results.bse.iloc[0] ** 2 == pytest.approx(
                shares @ results.cov_params().values[1:, 1:] @ shares
            )


def test_trimming_rules():
    model = rd("y ~ t | r", simulate("floor", 20_000))
    first = model.fit().first_stage
    size, threshold = first.jump.abs(), 1.96 * (4 / 3) ** 0.5 * first.std_err
    for options, kept in [
        ({}, size > threshold),
        ({"trim": "max"}, size > threshold.max()),
        ({"trim": 0.2}, size > 0.2),
        ({"min_jump": 0.1}, size > threshold + 0.1),
        ({"trim": "none"}, size > 0),
    ]:
        effects = model.fit(average="grid", **options).effects
        assert effects.kept.tolist() == kept.tolist()
        assert effects.estimate.notna().tolist() == kept.tolist()
    assert 2 < (size > threshold).sum() < 9


def test_it_works_where_the_mean_treatment_does_not_jump():
    data = simulate("spread", 20_000)
    results = rd("y ~ t | r", data).fit()
    assert abs(results.params["WQ-LATE"] - 0.8) < 3 * results.bse["WQ-LATE"] < 0.3
    assert results.test_monotonicity().pvalue < 0.001
    assert abs(results.mean_first_stage["jump"]) < 3 * results.mean_first_stage["std_err"]
    assert "The mean of t" in str(results.summary(full=True))
    with pytest.warns(rdcont.WeakFirstStageWarning):
        rd("y ~ t | r", data, estimand="mean").fit()


def test_covariates_remove_their_part_of_the_outcome(shift):
    data = shift.assign(x=np.random.default_rng(1).normal(size=len(shift)))
    base = rd("y ~ t | r | x", data).fit()
    noisy = rd("I(y + 5 * x) ~ t | r | x", data).fit()
    np.testing.assert_allclose(noisy.params, base.params)
    assert rd("I(y + 5 * x) ~ t | r", data).fit().bse.iloc[0] > 4 * noisy.bse.iloc[0]
    far = rd("y ~ t | r | x + I(r > 0.95)", data).fit(bandwidth=0.5)
    assert "inside the bandwidth: 'I(r > 0.95)" in " ".join(far.notes)


def test_with_no_first_stage_it_warns_and_returns(shift):
    right = shift[shift.r > 0]
    with pytest.warns(rdcont.WeakFirstStageWarning, match="no first stage") as caught:
        results = rd("y ~ t | r", pd.concat([right, right.assign(r=-right.r)])).fit()
    assert caught[0].filename == __file__
    assert results.params.index.tolist() == ["WQ-LATE"]
    assert np.isnan(results.params.iloc[0])
    assert (results.first_stage.jump == 0).all()
    assert "no first stage" in str(results.summary())
    assert "WQ-LATE" in results.to_latex()


def test_bandwidth_rules(shift):
    model = rd("y ~ t | r", shift)
    mse, cer = (model.fit(bandwidth=rule).bandwidths for rule in ("mse", "cer"))
    assert cer.main[0] == pytest.approx(mse.main[0] * 3000 ** (-1 / 20))
    given = model.fit(bandwidth=(0.4, 0.5), rho=0.5).bandwidths
    assert (given.main, given.bias, given.selector) == ((0.4, 0.5), (0.8, 1.0), "manual")
    assert model.fit(bandwidth=0.4).bandwidths.bias == (0.4, 0.4)


def test_the_default_bandwidth_narrows_where_the_outcome_bends(shift, shift_fit):
    bent = rd("I(y + np.sin(8 * r)) ~ t | r", shift).fit()
    assert bent.bandwidths.main[0] < 0.6 * shift_fit.bandwidths.main[0]


@pytest.mark.parametrize("method", ["sandwich", "plugin"])
def test_each_rank_can_have_its_own_bandwidths(shift, method):
    model, options = rd("y ~ t | r", shift), {"method": method, "trim": "none"}
    common = model.fit(quantiles=[0.4, 0.7], **options)
    own = model.fit(quantiles=[0.4, 0.7], bandwidth="per-quantile", **options)
    assert own.bandwidths.main == common.bandwidths.main
    assert own.params.iloc[0] == pytest.approx(common.params.iloc[0])
    row = own.effects.loc[0.7]
    assert row.bandwidth != common.bandwidths.main[0]
    alone = model.fit(
        quantiles=0.7,
        bandwidth=row.bandwidth,
        treatment_bandwidth=row.treatment_bandwidth,
        **options,
    )
    assert (row.estimate, row.std_err) == pytest.approx((alone.params.iloc[1], alone.bse.iloc[1]))


def test_without_bias_correction_the_estimates_are_the_conventional_ones(shift, shift_fit):
    plain = rd("y ~ t | r", shift).fit(bias_correction=False)
    pd.testing.assert_frame_equal(plain.summary_frame(), shift_fit.conventional)
    assert "not corrected for bias" in " ".join(plain.notes)


def test_the_published_procedure_and_its_limits(shift):
    model = rd("y ~ t | r", shift)
    results = model.fit(method="plugin")
    assert results.bandwidths.bias[0] == pytest.approx(4.5 * 3000 ** (-1 / 8) * shift.r.std())
    ratio = results.bandwidths.treatment[0] / results.bandwidths.main[0]
    assert ratio == pytest.approx(3000 ** (-1 / 30) * shift.t.std() / shift.r.std())
    assert results.effects.band_lower.isna().all()
    for joint in (results.conf_band, results.test_significance, results.test_first_stage):
        with pytest.raises(rdcont.RDError, match="bootstrap"):
            joint()
    assert (
        model.fit(method="plugin", cov_type="bootstrap", reps=20).conf_band().notna().all(axis=None)
    )
    with pytest.raises(OptionError, match="uniform"):
        model.fit(method="plugin", kernel="triangular")
    with pytest.raises(OptionError, match="no formula for clusters"):
        rd("y ~ t | r", shift, cluster=np.arange(3000) // 5).fit(method="plugin")


def test_a_negative_plug_in_variance_is_named(shift):
    # Noise that grows steeply away from the cutoff gives s², a line's intercept, a negative value.
    noisy = shift.assign(y=shift.t + 10 * shift.r**2 * np.random.default_rng(1).normal(size=3000))
    with pytest.warns(RDWarning, match="negative.*bootstrap"):
        results = rd("y ~ t | r", noisy).fit(method="plugin", bandwidth=0.5)
    assert results.params.notna().all()
    assert results.bse.isna().any()


def test_a_treatment_that_is_mostly_zero(shift):
    data = shift.assign(t=np.maximum(shift.t - 0.9, 0))
    model = rd("I(2 * t + r) ~ t | r", data)
    np.testing.assert_allclose(model.fit().params, 2)
    with pytest.warns(rdcont.MassPointsWarning, match="left of the cutoff are at 0"):
        results = model.fit(pool="none")
    assert not results.effects.kept[:0.5].any()
    np.testing.assert_allclose(results.params, 2)


def test_a_treatment_constant_on_one_side_needs_pooling(shift):
    data = shift.assign(t=shift.t * (shift.r >= 0))
    with pytest.raises(DataError, match=r"constant on the left.*estimand='mean'"):
        rd("y ~ t | r", data).fit(pool="none")
    np.testing.assert_allclose(rd("I(3 * t) ~ t | r", data).fit().params, 3)


@pytest.mark.parametrize("estimand", ["auto", "mean"])
def test_an_outcome_that_is_constant_near_the_cutoff(shift, estimand):
    data = shift.assign(y=shift.y * (shift.r.abs() > 0.9))
    with pytest.raises(EstimationError, match="'y' is constant near the cutoff"):
        rd("y ~ t | r", data, estimand=estimand).fit()


@pytest.mark.filterwarnings("ignore::rdcont.RDWarning")
@pytest.mark.parametrize("estimand", ["auto", "mean"])
def test_a_gap_or_few_values_leave_the_bandwidth_usable(estimand):
    rng = np.random.default_rng(0)
    for r in (
        rng.choice([-1, 1], 20_000) * rng.uniform(0.3, 1, 20_000),
        rng.integers(-4, 4, 20_000) / 4,
    ):
        t = rng.normal(size=len(r)) + 3 * (r >= 0)
        data = {"y": t + r + rng.normal(size=len(r)), "t": t, "r": r}
        results = rd("y ~ t | r", data, estimand=estimand).fit()
        assert 0.5 <= results.bandwidths.main[0] <= 1.2
        assert abs(results.params.iloc[0] - 1) < 3 * results.bse.iloc[0] < 1


def test_few_clusters_near_the_cutoff(shift):
    assert rd("y ~ t | r", shift, cluster=np.arange(3000) % 6).fit().df_resid <= 6
    with pytest.raises(EstimationError, match="one cluster"):
        rd("y ~ t | r", shift, cluster=shift.r // 0.7).fit(bandwidth=0.5)


def test_class_size(public_data):
    data = pd.read_csv(public_data / "class_size.csv")
    model = rd("reading ~ class_size | enrollment", data, cutoff=41, cluster="school")
    with pytest.warns(rdcont.MassPointsWarning, match="left of the cutoff are at 41"):
        results = model.fit(pool="none")
    np.testing.assert_allclose(results.first_stage.jump[0.5:0.8], -20, atol=1.5)
    assert not results.effects.kept[:0.25].any()


def test_any_bandwidth_past_the_data_gives_the_global_fit(shift):
    model = rd("y ~ t | r", shift)
    wide, huge = (model.fit(bandwidth=h, kernel="uniform", quantiles=[0.3, 0.7]) for h in (20, 1e8))
    np.testing.assert_allclose(huge.summary_frame(), wide.summary_frame(), rtol=1e-7)

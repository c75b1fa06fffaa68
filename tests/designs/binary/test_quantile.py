import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import rdcont
from rdcont import DataError, rd
from rdcont.datasets import simulate, true_effects


def two_stage(outcome, regressor, instrument, controls, weights):
    """Return the coefficient on `regressor` in a just-identified weighted 2SLS regression."""
    instruments = np.column_stack([instrument, *controls]) * np.asarray(weights)[:, None]
    return np.linalg.solve(
        instruments.T @ np.column_stack([regressor, *controls]), instruments.T @ outcome
    )[0]


# γ comes from the main fit, so with a covariate only the uncorrected F is a single regression.
@pytest.mark.parametrize(("covariate", "corrected"), [(False, False), (False, True), (True, False)])
@pytest.mark.parametrize("design", ["jump", "kink", "constrained kink"])
def test_the_distribution_function_is_a_two_stage_least_squares_coefficient(
    design, covariate, corrected
):
    data, rng = simulate("roy" if design == "jump" else "kink", 30_000), np.random.default_rng(1)
    data["w"], data["x"] = rng.uniform(0.5, 2, len(data)), data.y + rng.normal(size=len(data))
    kind = {} if design == "jump" else {"design": "kink"}
    options = {"constrained": True} if design == "constrained kink" else {}
    model = rd("y ~ t | r" + " | x" * covariate, data, weights="w", **kind)
    frame = model.fit(
        bandwidth=1.0, bias_correction=corrected, detrend=False, **options
    ).distribution_effects([-0.5, 0.8])

    r, right, order = data.r, 1.0 * (data.r >= 0), (1 if design == "jump" else 2) + corrected
    controls = [r**k for k in range(order + 1)] + [data.x] * covariate
    by_side = {k: right * r**k for k in range(design == "constrained kink", order + 1)}
    instrument = by_side.pop(0 if design == "jump" else 1)
    weights = data.w * np.maximum(1 - r.abs(), 0)
    for name, member in (("treated", data.t), ("untreated", 1 - data.t)):
        for value in frame.index:
            expected = two_stage(
                member * (data.y <= value),
                member,
                instrument,
                [*controls, *by_side.values()],
                weights,
            )
            assert frame[name][value] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("method", ["sandwich", "plugin"])
def test_a_rising_transform_carries_through_each_quantile_curve(roy, method):
    base, changed = (
        rd(f"{y} ~ t | r", roy).fit(bandwidth=0.8, method=method) for y in ("y", "exp(y)")
    )
    pd.testing.assert_frame_equal(changed.quantile_curves, np.exp(base.quantile_curves))
    np.testing.assert_allclose(base.params[1:], base.quantile_curves.diff(axis=1).treated)


def test_the_first_row_is_the_mean_effect(roy):
    data = roy.assign(g=np.arange(5000) // 5, x=roy.y.shift(fill_value=0))
    quantile, mean = (
        rd("y ~ t | r | x", data, cluster="g", estimand=e).fit() for e in ("auto", "mean")
    )
    pd.testing.assert_frame_equal(quantile.summary_frame()[:1], mean.summary_frame())
    assert quantile.bandwidths == mean.bandwidths


def test_take_up_may_fall(roy):
    base, mirrored = (
        rd("y ~ t | r", each).fit(bandwidth=1) for each in (roy, roy.assign(r=-roy.r))
    )
    assert mirrored.first_stage.jump.iloc[0] < 0
    pd.testing.assert_frame_equal(mirrored.summary_frame(), base.summary_frame())


def test_distributions_rise_from_zero_to_one_and_invert_to_the_quantiles(roy):
    results = rd("y ~ t | r", roy).fit()
    curves = results.distributions
    assert (curves.diff().iloc[1:] >= 0).all(axis=None)
    assert curves.min(axis=None) >= 0
    np.testing.assert_allclose(curves.iloc[-1], 1)
    assert (curves.treated >= 0.5).idxmax() == results.quantile_curves.treated[0.5]


def test_one_sided_take_up_recovers_the_truth():
    rng = np.random.default_rng(0)
    r, noise = rng.uniform(-1, 1, 100_000), rng.normal(size=100_000)
    t = (r >= 0) & (rng.random(100_000) < 0.6)
    results = rd("y ~ t | r", {"y": r + np.where(t, 1 + 2 * noise, noise), "t": t, "r": r}).fit()
    assert (
        np.abs(results.effects.estimate - 1 - norm.ppf(results.effects.index))
        < 4 * results.effects.std_err
    ).all()
    assert results.test_homogeneity().pvalue < 0.001
    assert results.test_dominance("negative").pvalue < 0.001


def test_smoothing_adds_a_normal_to_each_outcome():
    with pytest.warns(rdcont.RDWarning, match="distort"):
        results = rd("y ~ t | r", simulate("sharp", 200_000)).fit(smooth=1.0, quantiles=[0.1, 0.9])
    truth = 0.5 + (3.25**0.5 - 2**0.5) * norm.ppf([0.1, 0.9])
    assert (np.abs(results.params[1:] - truth) < 4 * results.bse[1:]).all()
    assert "smoothed in the outcome" in " ".join(results.notes)


def test_the_smoothing_rule_follows_the_units(roy):
    base = rd("y ~ t | r", roy).fit(smooth=True, bandwidth=0.6)
    scaled = rd("I(1000 * y) ~ t | I(r / 50)", roy).fit(smooth=True, bandwidth=0.012)
    np.testing.assert_allclose(scaled.params, 1000 * base.params, rtol=1e-6)


def test_the_published_variance_at_a_jump_is_near_its_analytic_value():
    results = rd("y ~ t | r", simulate("sharp", 400_000)).fit(
        method="plugin", bandwidth=0.1, quantiles=[0.3, 0.5]
    )
    levels = np.array([0.3, 0.5])
    variance = (
        4
        * levels
        * (1 - levels)
        * (1 + 1.5**2)
        / norm.pdf(norm.ppf(levels)) ** 2
        / (400_000 * 0.5 * 0.1)
    )
    np.testing.assert_allclose(results.bse[1:], variance**0.5, rtol=0.1)
    pd.testing.assert_frame_equal(results.summary_frame(), results.conventional)


def test_the_published_bandwidths_at_a_jump_are_near_their_analytic_values():
    """In `sharp` each side has |μ''| = 2 and a density of 1; the noise is 1, and 1.5 if treated."""
    effects = (
        rd("y ~ t | r", simulate("sharp", 1_000_000))
        .fit(method="plugin", quantiles=[0.1, 0.5])
        .effects
    )
    mean = (4 * np.array([1, 2.25]) / (4 / 144 * 4 * 500_000)) ** 0.2
    found = effects.loc[0.5, ["bandwidth_untreated_left", "bandwidth_treated_right"]]
    np.testing.assert_allclose(found, mean * (np.pi / 2) ** 0.2, rtol=0.25)
    assert effects.bandwidth_treated_left.equals(effects.bandwidth_treated_right)
    widening = (0.09 / norm.pdf(norm.ppf(0.1)) ** 2 / (np.pi / 2)) ** 0.2
    assert effects.bandwidth_treated_left[0.1] / effects.bandwidth_treated_left[
        0.5
    ] == pytest.approx(widening)


def test_each_quantile_can_have_its_own_bandwidth(roy):
    model = rd("y ~ t | r", roy)
    own = model.fit(bandwidth="per-quantile", quantiles=[0.1, 0.5], detrend=False)
    rho = own.bandwidths.main[0] / own.bandwidths.bias[0]
    alone = model.fit(bandwidth=own.effects.bandwidth[0.1], rho=rho, quantiles=0.1, detrend=False)
    assert own.effects.bandwidth[0.1] > own.effects.bandwidth[0.5]
    same = ["estimate", "std_err", "df"]  # the test reads the LATE's first stage, at the common h
    pd.testing.assert_series_equal(
        own.summary_frame().loc["QTE(0.10)", same], alone.summary_frame().iloc[1][same]
    )


@pytest.mark.parametrize("design", ["discontinuity", "kink"])
def test_a_weak_first_stage_warns_and_the_summary_repeats_it(design):
    with pytest.warns(rdcont.WeakFirstStageWarning):
        results = rd("y ~ t | r", simulate("roy", 1000, alpha=0.01), design=design).fit()
    assert "The first stage is weak" in str(results.summary())


def test_a_discrete_outcome_points_to_distribution_effects(roy):
    results = rd("I(y // 1) ~ t | r", roy).fit()
    assert "their intervals reach across a step" in " ".join(results.notes)
    assert (np.diff(results.conf_int()) > 1).all()
    assert "distribution_effects()" in str(results.summary())
    effects = results.distribution_effects()
    # Each ratio is tested by its numerator, so the statistic is only near the largest z.
    assert results.test_dominance().statistic == pytest.approx(
        (effects.estimate / effects.std_err).max(), rel=0.2
    )


def test_negative_outcomes_have_no_gini_or_lorenz_curve(roy):
    results = rd("y ~ t | r", roy).fit()
    with pytest.warns(rdcont.RDWarning, match="Gini coefficient is left out.*negative"):
        assert results.inequality().index.tolist() == ["mean", "std_dev", "iqr"]
    with pytest.raises(DataError, match="negative"):
        results.lorenz()


def test_memory_grows_with_the_rows_and_not_their_square():
    results, peaks = None, []
    for n in (1_000, 20_000, 80_000):
        model = rd("exp(y) ~ t | r", simulate("roy", n))
        tracemalloc.start()
        results = model.fit(bandwidth=1)
        frames = results.distributions, results.inequality(), results.distribution_effects()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 5 * peaks[1]
    assert len(frames[0]) == sum(results.nobs_effective)


def test_rd_chooses_the_model(roy, shift):
    assert type(rd("y ~ t | r", shift)) is rdcont.ContinuousRD
    assert type(rd("y ~ r", roy)) is type(rd("y ~ t | r", roy)) is rdcont.QuantileRD
    assert type(rd("y ~ t | r", roy, design="kink")) is rdcont.QuantileRKD
    assert type(rd("y ~ t | r", shift, design="kink")) is rdcont.MeanRD
    assert type(rd("I(y > 0) ~ t | r", roy)) is rdcont.MeanRD
    with pytest.raises(DataError, match="needs a binary treatment"):
        rdcont.QuantileRD(shift.y, shift.t, shift.r)
    assert true_effects("roy").index.equals(rd("y ~ t | r", roy).fit().params.index)


REAL = {
    "senate.csv": ("vote ~ 1 | margin", {}),
    "retirement.csv": ("log(cn) ~ retired | elig_year", {"subset": "elig_year != 0"}),
    "tracking.csv": ("ts_std ~ highstream | percentile", {"cutoff": 50, "cluster": "schoolid"}),
}


@pytest.mark.parametrize("file", REAL)
def test_real_data_run_with_the_defaults(public_data, file):
    formula, design = REAL[file]
    frame = rd(formula, rdcont.read_data(public_data / file), **design).fit().summary_frame()
    assert len(frame) == 18
    assert np.isfinite(frame.drop(columns=["ci_lower", "ci_upper"])).all(axis=None)
    assert frame.estimate.between(frame.ci_lower, frame.ci_upper).all()


def test_a_binary_outcome_gets_the_mean_effect_and_the_reason(public_data):
    results = rd("Y ~ D | X1", rdcont.read_data(public_data / "scholarship.csv")).fit()
    assert results.params.index.tolist() == ["LATE"]
    assert "the outcome 'Y' is binary" in " ".join(results.notes)


def test_automatic_smoothing_stays_slight_at_a_wide_bandwidth():
    model = rd("y ~ t | r", simulate("sharp", 20_000))
    options = {"bandwidth": 1, "quantiles": [0.1, 0.9]}
    plain, smooth = model.fit(**options), model.fit(smooth=True, **options)
    assert ((smooth.params - plain.params).abs() < plain.bse / 2).all()
    with pytest.warns(rdcont.RDWarning, match="density, with bandwidth .* distort"):
        model.fit(method="plugin", **options)

"""The response to a dose, against known truths and the fit's own estimates."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from rdcont import DataError, EstimationError, OptionError, rd
from rdcont.cli import main
from rdcont.datasets import simulate

pytestmark = pytest.mark.filterwarnings("ignore::rdcont.RDWarning")
COLUMNS = ["estimate", "std_err", "ci_lower", "ci_upper"]


def response(t):
    return 2.5 * t - 0.15 * t**2


def errors(curve):
    effects = curve.effects
    return ((effects.estimate - (2.5 - 0.3 * effects.index)) / effects.std_err).abs().max()


@pytest.fixture(scope="module")
def data():
    return simulate("dose", 20_000)


@pytest.fixture(scope="module")
def fit(data):
    return rd("y ~ t | r", data).fit()


@pytest.fixture(scope="module")
def curve(fit):
    return fit.dose_response()


def test_it_recovers_the_slope_an_effect_and_another_rule(fit, curve):
    assert curve.degree == 2
    assert errors(curve) < 3
    assert curve.linearity.pvalue < 0.05 < curve.pvalue
    assert (curve.effects.band_lower < curve.effects.ci_lower).all()
    rows = pd.concat([curve.effect(4.5, 6.5), curve.counterfactual(lambda t: t + 0.5)])
    assert list(rows) == list(fit.summary_frame())
    truth = np.array([response(6.5) - response(4.5), response(5.5) - response(5)])
    assert ((rows.estimate - truth).abs() < 3 * rows.std_err).all()


def test_a_line_through_a_parabola_does_not_fit():
    assert rd("y ~ t | r", simulate("dose", 200_000)).fit().dose_response(1).pvalue < 0.01


@pytest.mark.parametrize(
    ("design", "options"),
    [("dose", {"quantiles": [0.4]}), ("exact-floor", {}), ("one-sided", {}), ("quota", {})],
)
def test_one_rank_or_block_gives_its_own_effect(design, options):
    data = simulate(design)
    fit = rd("y ~ t | r", data, cluster=data.get("cluster")).fit(**options)
    curve, (own,) = fit.dose_response(), fit.effects[COLUMNS].dropna().drop_duplicates().to_numpy()
    assert (curve.degree, curve.test, curve.linearity) == (1, None, None)
    assert_allclose(curve.effects[COLUMNS].iloc[0], own, rtol=1e-6)
    assert "do not identify a parabola" in str(curve)
    with pytest.raises(EstimationError, match="1 distinct effect"):
        fit.dose_response(2)


def test_with_no_q_late_the_runs_serve(data):
    fit = rd("y ~ t | r", data).fit(min_jump=5)
    assert fit.effects.estimate.isna().all()
    line = fit.dose_response().effects.iloc[0]
    assert_allclose([line.estimate, line.std_err], [fit.params.iloc[0], fit.bse.iloc[0]])


@pytest.mark.parametrize("design", ["dose", "zeros"])
def test_an_outcome_without_noise_gives_the_exact_curve(design):
    data = simulate(design, 20_000)
    fit = rd("y ~ t | r", data.assign(y=response(data.t))).fit(bandwidth=0.8)
    curve = fit.dose_response(2)
    assert_allclose(curve.effects.estimate, 2.5 - 0.3 * curve.effects.index, atol=1e-8)
    assert curve.test is None


@pytest.mark.parametrize("side", ["left", "right"])
def test_another_rule_has_the_noise_of_the_doses_that_it_acts_on(data, side):
    def rule(t):
        return np.maximum(t, 5.5)

    curve = rd("y ~ t | r", data.assign(y=2 * data.t)).fit(bandwidth=0.8).dose_response(1)
    gain = 2 * (rule(data.t) - data.t) * np.where(data.r < 0, -1, 1)
    gain *= (data.r < 0) == (side == "left")
    plain = rd("y ~ 1 | r", data.assign(y=gain), estimand="mean").fit(bandwidth=0.8)
    found = curve.counterfactual(rule, side).iloc[0]
    assert found.estimate == pytest.approx(plain.params.iloc[0])
    assert found.std_err == pytest.approx(plain.bse.iloc[0], rel=0.05)


def test_effects_add_up_and_follow_the_units(data, curve):
    steps = [curve.effect(*pair).estimate.item() for pair in ((4, 5), (5, 7), (7, 4))]
    assert sum(steps) == pytest.approx(0, abs=1e-10)
    other = rd("y ~ t | r", data.assign(t=1e6 - 1000 * data.t)).fit().dose_response()
    assert_allclose(
        other.effect(995_500, 993_500)[COLUMNS], curve.effect(4.5, 6.5)[COLUMNS], rtol=0.01
    )


@pytest.mark.parametrize("absorbed", [False, True])
def test_controls_take_out_their_noise(data, curve, absorbed):
    rng = np.random.default_rng(0)
    group = rng.integers(200, size=len(data))
    x = rng.normal(size=200)[group]
    noisy = data.assign(y=data.y + 3 * x, x=x, group=group)
    model = rd("y ~ t | r", noisy, absorb="group") if absorbed else rd("y ~ t | r | x", noisy)
    found = model.fit().dose_response()
    assert errors(found) < 3
    assert_allclose(found.effects.std_err, curve.effects.std_err, rtol=0.25)
    assert found.counterfactual(lambda t: t + 0.5).std_err.item() < 0.05


def test_a_control_that_predicts_the_dose_serves_as_in_the_fit(data):
    known = data.assign(x=data.t - 1.0 * (data.r >= 0) + np.sin(np.arange(len(data))))
    fit = rd("y ~ t | r | x", known).fit(quantiles=[0.5])
    assert_allclose(
        fit.dose_response().effects[COLUMNS].iloc[0], fit.effects[COLUMNS].iloc[0], 1e-6
    )


def test_cutoffs_share_a_curve_and_the_gap_between_their_doses_is_refused(data):
    far = simulate("dose", 20_000, seed=1)
    far = far.assign(t=far.t + 8, y=far.y + response(far.t + 8) - response(far.t), r=far.r + 5)
    curve = rd("y ~ t | r", pd.concat([data, far]), cutoff=[0, 5]).fit().dose_response()
    assert (curve.degree, len(curve.doses)) == (2, 2)
    assert errors(curve) < 3
    rule = curve.counterfactual(lambda t: t + 0.5).iloc[0]
    assert abs(rule.estimate - response(9.5) + response(9)) < 3 * rule.std_err
    assert len(curve.plot().axes[0].collections) >= 2
    with pytest.raises(OptionError, match="never reached"):
        curve.effect(5, 13)


def test_counted_rows_are_repeated_rows():
    data = simulate("dose", 4000).assign(count=np.arange(4000) % 3 + 1)
    counted = rd("y ~ t | r", data, freq_weights="count").fit().dose_response()
    repeated = rd("y ~ t | r", data.loc[data.index.repeat(data["count"])]).fit().dose_response()
    assert_allclose(counted.effects[COLUMNS], repeated.effects[COLUMNS], rtol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "plugin"},
        {"cov_type": "bootstrap", "reps": 20},
        {"bandwidth": "per-quantile"},
        {"pool": [(0, 0.3)]},
        {"pool": "none", "trim": "none", "aggregate": "equal"},
    ],
)
def test_it_follows_any_fit(options):
    assert errors(rd("y ~ t | r", simulate("dose")).fit(**options).dose_response()) < 3.5


def test_doses_that_the_rule_never_reaches_are_refused():
    curve = rd("y ~ t | r", simulate("exact-floor", 20_000)).fit().dose_response()
    assert curve.doses[-1][1] == pytest.approx(10.8, abs=0.03)
    assert curve.effect(10.3, 10.8).estimate.item() == pytest.approx(0.5, abs=0.2)
    assert curve.counterfactual(lambda t: np.maximum(t, 10.6)).attrs["beyond"] < 0.1
    with pytest.raises(OptionError, match="never reached"):
        curve.effect(10.5, 11)
    with pytest.raises(OptionError, match="never reached"):
        curve.counterfactual(lambda t: np.maximum(t, 11))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit, curve: fit.dose_response(0), "degree=0"),
        (lambda fit, curve: fit.dose_response(alpha=95), "alpha"),
        (lambda fit, curve: fit.plot_effects(axis="dose"), "treatment"),
        (lambda fit, curve: curve.effect("5", 6), "finite dose"),
        (lambda fit, curve: curve.effect(5, 5), "changes no dose"),
        (lambda fit, curve: curve.counterfactual(lambda t: t), "changes no dose"),
        (lambda fit, curve: curve.counterfactual(lambda t: max(t, 5)), "np.maximum"),
        (lambda fit, curve: curve.counterfactual(lambda t: t * np.nan), "finite dose"),
        (lambda fit, curve: curve.counterfactual(0.5), "array of doses"),
    ],
)
def test_bad_arguments_are_explained(fit, curve, call, message):
    with pytest.raises(OptionError, match=message):
        call(fit, curve)


def test_no_first_stage_has_no_response(data):
    with pytest.raises(EstimationError, match="no rank that moves"):
        rd("y ~ t | r", data[data.r < 0], cutoff=-0.5).fit().dose_response()


def test_every_format_states_the_assumption(curve, tmp_path):
    for text in (str(curve), curve.to_latex(), curve.to_html(), curve.to_markdown()):
        assert "This assumes that" in text
    curve.to_docx(tmp_path / "curve.docx")
    curve.to_excel(tmp_path / "curve.xlsx")
    assert "This assumes" in pd.read_excel(tmp_path / "curve.xlsx", engine="openpyxl").to_csv()
    assert pickle.loads(pickle.dumps(curve)).effect(4, 5).equals(curve.effect(4, 5))


def test_q_lates_are_drawn_over_their_doses_even_without_the_rows(fit):
    small = fit.remove_data()
    lines = np.array(small.plot_effects(axis="treatment").axes[0].collections[0].get_segments())
    assert_allclose(lines[:, :, 0], fit.first_stage[["left", "right"]])
    assert_allclose(lines[:, 0, 1], fit.effects.estimate)
    with pytest.raises(DataError, match="remove_data"):
        small.dose_response()


def test_an_unbounded_band_fills_the_axes_and_leaves_the_curve_in_view(curve):
    effects = curve.effects.assign(band_lower=-np.inf, band_upper=np.inf)
    ax = replace(curve, effects=effects).plot().axes[0]
    (bottom, top), band = ax.get_ylim(), ax.collections[-1].get_paths()[0].get_extents()
    assert band.y0 == bottom < effects.estimate.min() < effects.estimate.max() < band.y1 < top < 5


def test_a_parabola_that_bounds_no_slope_gives_way_to_a_line(public_data):
    data = pd.read_csv(public_data / "peers_kenya.csv")
    fit = rd("score ~ peer_mean | percentile", data, cutoff=50, cluster="school").fit()
    assert np.isfinite(fit.dose_response().effects).all(axis=None)
    with pytest.raises(EstimationError, match="do not identify a parabola"):
        fit.dose_response(2)


def test_the_flag(tmp_path, capsys):
    assert main(["y ~ t | r", "dose", "--dose-response", "--plot", str(tmp_path / "a.png")]) == 0
    assert "The response is a parabola" in " ".join(capsys.readouterr().out.split())
    assert main(["y ~ t | r", "dose", "--dose-response", "0"]) == 2
    assert main(["y ~ t | r", "roy", "--dose-response"]) == 2
    assert "needs the fit of a continuous" in capsys.readouterr().err

"""`method="plugin"` gives the authors' numbers, and has the settings of their programs."""

import json

import numpy as np
import pytest
from scipy.stats import norm

from rdcont import MassPointsWarning, OptionError, rd
from rdcont.core.bandwidths import robust_spread
from rdcont.datasets import simulate

pytestmark = pytest.mark.filterwarnings("ignore::rdcont.RDWarning")
PROGRAM_CASES = 6


@pytest.fixture(scope="module")
def floor():
    return simulate("floor", 5000, 0)


@pytest.fixture(scope="module")
def floor_fit(floor):
    return rd("y ~ t | r", floor).fit(method="plugin")


@pytest.fixture(scope="module")
def kink():
    return simulate("kink", 20_000)


@pytest.mark.parametrize("number", range(PROGRAM_CASES))
def test_the_wq_late_is_that_of_the_authors_program(public_data, number):
    peers = json.loads((public_data / "peers.json").read_text())
    case = [each for each in peers if each["source"].startswith("Dong, Lee and Gou")][number]
    results = rd("y ~ t | r", simulate(**case["simulate"])).fit(method="plugin")
    rho = results.bandwidths.main[0] / results.bandwidths.bias[0]
    np.testing.assert_allclose(
        [results.params.iloc[0], results.bse.iloc[0], rho],
        [case["estimate"], case["std_err"], case["rho"]],
        atol=1e-4,  # they are given to four decimals
    )


@pytest.mark.parametrize("bandwidth", ["auto", 0.2, "per-quantile"])
def test_both_bias_bandwidths_stay_at_the_pilots(floor, bandwidth):
    results = rd("y ~ t | r", floor).fit(method="plugin", bandwidth=bandwidth)
    rule = 4.5 * 5000 ** (-1 / 8)
    np.testing.assert_allclose(results.bandwidths.bias, rule * floor.r.std())
    np.testing.assert_allclose(results.bandwidths.treatment_bias, rule * floor.t.std())
    assert "Treatment bias bandwidth" in str(results.summary())


def test_a_given_rho_sets_both_bias_bandwidths_as_in_the_theorems(floor):
    bandwidths = rd("y ~ t | r", floor).fit(method="plugin", rho=0.5).bandwidths
    np.testing.assert_allclose(bandwidths.bias, 2 * np.array(bandwidths.main))
    np.testing.assert_allclose(bandwidths.level_bias, 2 * np.array(bandwidths.treatment))


def test_ranks_are_trimmed_by_their_errors_at_three_quarters_of_the_bandwidth(floor):
    model, grid = rd("y ~ t | r", floor), np.arange(20, 45) / 100
    published = model.fit(method="plugin", bandwidth=0.2, quantiles=grid)
    narrow = model.fit(kernel="uniform", bandwidth=0.15, quantiles=grid, trim="none")
    expected = published.first_stage["jump"].abs() > 1.96 * narrow.first_stage.std_err
    assert 0 < expected.sum() < len(grid)
    assert published.effects.kept.tolist() == expected.tolist()


def test_the_average_of_one_rank_keeps_the_outcomes_noise(floor):
    """Over a span of nothing the paper's factor A is zero, which would drop that noise."""
    options = {"method": "plugin", "bandwidth": 0.4, "quantiles": 0.15, "bias_correction": False}
    results = rd("y ~ t | r", floor).fit(**options)
    assert results.bse.iloc[0] == pytest.approx(results.bse.iloc[1], rel=0.3)


@pytest.mark.parametrize("design", ["floor", "roy", "kink"])
def test_a_refit_at_the_rules_own_bandwidth_is_the_fit(design):
    kind = "kink" if design == "kink" else "discontinuity"
    model = rd("y ~ t | r", simulate(design, 5000), design=kind)
    fit = model.fit(method="plugin", quantiles=[0.15, 0.25])
    for check in (fit.donut([0]), fit.sensitivity(fit.bandwidths.main[:1])):
        np.testing.assert_allclose(check.table.iloc[0, :2], fit.summary_frame().iloc[0, :2])


def test_the_published_fit_follows_the_units(floor, floor_fit):
    scaled = rd("I(100 * y) ~ I(5 - 10 * t) | I(r / 50)", floor).fit(method="plugin")
    assert scaled.params.iloc[0] == pytest.approx(-10 * floor_fit.params.iloc[0], rel=0.01)
    assert scaled.bse.iloc[0] == pytest.approx(10 * floor_fit.bse.iloc[0], rel=0.01)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"pool": "auto"}, "pools no ranks"),
        ({"pool": [(0, 0.3)], "cov_type": "bootstrap"}, "pools no ranks"),
        ({"trim": "joint"}, "no joint test"),
    ],
)
def test_what_the_paper_has_no_formula_for_is_refused(floor, options, cause):
    with pytest.raises(OptionError, match=cause):
        rd("y ~ t | r", floor).fit(method="plugin", **options)


def test_a_mass_point_is_a_warning_and_is_not_pooled():
    with pytest.warns(MassPointsWarning, match="mass point"):
        results = rd("y ~ t | r", simulate("two-floors", 3000)).fit(method="plugin")
    assert results.effects.rank_from.equals(results.effects.rank_to)


def test_several_cutoffs_are_refused(floor):
    cutoff = np.arange(5000) % 2 * 10.0
    model = rd("y ~ t | s", floor.assign(s=floor.r + cutoff, c=cutoff), cutoff="c")
    with pytest.raises(OptionError, match="for one cutoff"):
        model.fit(method="plugin")


@pytest.mark.parametrize("groups", [5, 200])
def test_fixed_effects_are_taken_out(shift, groups):
    group = np.arange(len(shift)) % groups
    data = shift.assign(g=group, shocked=shift.y + 5 * np.sin(group))
    options = {"method": "plugin", "quantiles": [0.3, 0.5, 0.7]}
    plain, shocked = (rd(f"{y} ~ t | r", data, absorb="g").fit(**options) for y in ("y", "shocked"))
    np.testing.assert_allclose(shocked.summary_frame(), plain.summary_frame(), atol=1e-6)


def test_a_trend_is_removed_only_on_request():
    model = rd("I(y / 5 + 3 * r) ~ t | r", simulate("sharp", 3000))
    options = {"method": "plugin", "bandwidth": 0.5, "quantiles": 0.9}
    unasked, off, on = (model.fit(detrend=each, **options) for each in (None, False, True))
    assert unasked.params.equals(off.params)
    truth = (0.5 + 0.5 * norm.ppf(0.9)) / 5
    assert abs(on.params.iloc[1] - truth) < 3 * on.bse.iloc[1]
    assert on.params.iloc[1] != off.params.iloc[1]


def test_each_arm_is_smoothed_by_the_narrower_of_its_own_cells(roy):
    model = rd("y ~ t | r", roy)
    results = model.fit(method="plugin", smooth=True, quantiles=0.5)
    for arm in ("untreated", "treated"):
        left, right = results.effects.loc[0.5, [f"bandwidth_{arm}_left", f"bandwidth_{arm}_right"]]
        standard, widening = min(left, right) / roy.r.std(), (0.25 / norm.pdf(0) ** 2) ** 0.2
        window = roy.y[roy.r.between(-left / widening, right / widening)].to_numpy()
        width = min(standard**2, standard) * robust_spread(window)
        alone = model.fit(method="plugin", smooth=width, quantiles=0.5)
        assert results.quantile_curves[arm].iloc[0] == pytest.approx(
            alone.quantile_curves[arm].iloc[0]
        )


def test_the_kink_is_a_local_cubic_with_the_kernel_and_bandwidth_of_rkqte(kink):
    model = rd("y ~ t | r", kink, design="kink")
    published = model.fit(method="plugin", quantiles=0.5)
    rule = 10 ** (4 / 7) * kink.r.std() * 20_000 ** (-1 / 7)
    np.testing.assert_allclose([published.bandwidths.main, published.bandwidths.bias], rule)
    cubic = model.fit(bandwidth=rule, kernel="epanechnikov", quantiles=0.5)
    np.testing.assert_allclose(published.params, cubic.params)


def test_the_floor_under_the_density_leaves_no_error_missing_at_a_kink(kink):
    model = rd("y ~ t | r", kink, design="kink")
    results = model.fit(method="plugin", bandwidth=0.2)  # so noisy that densities go negative
    assert results.bse.notna().all()
    assert results.bse.max() > 20 * results.bse.min()
    floor = 0.01 / kink.y[kink.r.abs() < kink.r.std()].std()
    assert f"held at {floor:.3g} or more" in " ".join(results.notes)


@pytest.mark.filterwarnings("ignore::rdcont.RDWarning")
def test_falsification_detrends_a_covariate_under_the_published_method_too():
    data = simulate("roy", 20_000)
    data["z"] = data.r + 0.2 * np.random.default_rng(1).normal(size=len(data))
    model, options = rd("y ~ t | r", data), {"quantiles": [0.5], "method": "plugin"}
    asked, default = (
        model.fit(**options, detrend=each).falsification("z").distribution_test
        for each in (True, None)
    )
    assert default == asked
    assert (
        model.fit(bandwidth="mse", detrend=False).falsification("z").distribution_test.pvalue < 0.01
    )

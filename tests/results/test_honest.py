"""The bias-aware interval, against RDHonest, its definition and known truths."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from rdcont import EstimationError, OptionError, RDError, RDWarning, rd
from rdcont.cli import main
from rdcont.core.honest import BoundedJumps, margin, worst_bias
from rdcont.datasets import simulate

FIELDS = ("estimate", "std_err", "max_bias", "ci_lower", "ci_upper", "bandwidth", "curvature")


def mean_fit(formula, data, kernel="triangular", **design):
    return rd(formula, data, estimand="mean", **design).fit(kernel=kernel)


def numbers(interval, fields=FIELDS[:5]):
    return [getattr(interval, name) for name in fields]


@pytest.fixture(scope="module")
def sample():
    rng = np.random.default_rng(0)
    r, z, e = rng.uniform(-1, 1, 1500), rng.normal(size=1500), rng.normal(size=1500)
    t = 1.0 * (rng.random(1500) < 0.2 + 0.6 * (r >= 0))
    groups = {"g": rng.integers(0, 150, 1500), "w": rng.integers(1, 4, 1500)}
    return pd.DataFrame({"y": t + np.sin(2 * r) + z + 0.5 * e, "t": t, "r": r, "z": z, **groups})


@pytest.mark.filterwarnings("ignore::rdcont.RDWarning")
def test_it_equals_rdhonest(public_data):
    cases = [c for c in json.loads((public_data / "peers.json").read_text()) if "honest" in c]
    assert len(cases) == 4
    for case in cases:
        results = rd(case["formula"], pd.read_csv(public_data / case["file"]), **case["rd"]).fit()
        found = results.honest_int(**case["honest"])
        if case["honest"]:
            assert numbers(found, FIELDS) == pytest.approx([case[f] for f in FIELDS], rel=1e-5)
        else:
            assert found.curvature == pytest.approx(case["curvature"], rel=1e-6)
            length = case["ci_upper"] - case["ci_lower"]
            assert found.ci_upper - found.ci_lower == pytest.approx(length, rel=0.01)


@pytest.mark.parametrize("ratio", [0, 0.5, 4.9, 5.1, 300])
def test_the_margin_holds_a_biased_normal(ratio):
    half = margin(2.0, 2.0 * ratio, 0.1) / 2
    assert stats.norm.cdf(half - ratio) - stats.norm.cdf(-half - ratio) == pytest.approx(0.9)


def test_the_worst_curve_has_exactly_the_largest_bias(sample):
    results = mean_fit("y ~ r", sample)
    bent = mean_fit("y ~ r", sample.assign(y=sample.y + 1.5 * sample.r * sample.r.abs()))
    plain, biased = results.honest_int(3, (0.4, 0.6)), bent.honest_int(3, (0.4, 0.6))
    assert plain.estimate - biased.estimate == pytest.approx(plain.max_bias)


def test_weights_that_change_sign_have_the_bias_of_their_integral():
    rng = np.random.default_rng(0)
    x, weights, s = np.sort(rng.random(12)), rng.normal(size=12), np.arange(0.5, 20_000) / 20_000
    integral = np.abs(np.maximum(x - s[:, None], 0) @ weights).mean()
    assert worst_bias(x, weights) == pytest.approx(integral, rel=1e-6)


def test_the_fuzzy_set_holds_the_effects_that_its_test_keeps():
    rng, shapes = np.random.default_rng(0), set()
    for _ in range(40):
        root = rng.normal(size=(2, 2))
        jumps = BoundedJumps(4 * rng.normal(size=2), root @ root.T, rng.random(2))
        lower, upper, shape = jumps.confidence_set(0.05)
        shapes.add(shape)
        for effect in np.tan(rng.uniform(-1.57, 1.57, 30)):
            contrast = np.array([1, -effect])
            kept = abs(contrast @ jumps.values) <= margin(*jumps.errors(contrast), 0.05)
            assert kept == ((lower <= effect <= upper) != (shape == "outside"))
    assert shapes == {"interval", "outside", "all"}


@pytest.mark.parametrize("design", [{}, {"cluster": "g", "weights": "w"}])
def test_at_a_fuzzy_limit_the_sharp_interval_ends_at_zero(sample, design):
    fuzzy = mean_fit("y ~ t | r | z", sample, **design).honest_int((3, 1), 0.5)
    for effect, end in ((fuzzy.ci_lower, "ci_lower"), (fuzzy.ci_upper, "ci_upper")):
        net = mean_fit("y ~ 1 | r | z", sample.assign(y=sample.y - effect * sample.t), **design)
        assert getattr(net.honest_int(3 + abs(effect), 0.5), end) == pytest.approx(0, abs=1e-9)


def test_clusters_and_weights_give_the_usual_regression(sample):
    found = mean_fit("y ~ r", sample, cluster="g", weights="w").honest_int(1, 0.5)
    near = sample[sample.r.abs() < 0.5]
    right = 1.0 * (near.r >= 0)
    design = np.column_stack([right, 1 + 0 * right, near.r, right * near.r])
    fit = sm.WLS(near.y.to_numpy(), design, near.w * (0.5 - near.r.abs())).fit(
        cov_type="cluster", cov_kwds={"groups": near.g, "use_correction": False}
    )
    count = near.g.nunique()
    expected = fit.params[0], fit.bse[0] * (count / (count - 1)) ** 0.5
    assert (found.estimate, found.std_err) == pytest.approx(expected)


def test_whole_weights_give_the_curvature_and_bias_of_repeated_rows(sample):
    weighted = mean_fit("y ~ r", sample, weights="w").honest_int(bandwidth=0.5)
    repeated = mean_fit("y ~ r", sample.loc[sample.index.repeat(sample.w)]).honest_int(None, 0.5)
    fields = ("estimate", "max_bias", "curvature")
    assert numbers(weighted, fields) == pytest.approx(numbers(repeated, fields))


def test_controls_are_held_fixed_in_the_curvature_too(sample):
    data = sample.assign(z=sample.z + 9 * sample.r**2)
    shifted = data.assign(y=data.y + 5 * data.z + 10 * np.sin(data.g))
    first, second = (
        mean_fit("y ~ 1 | r | z", each, absorb="g").honest_int() for each in (data, shifted)
    )
    assert numbers(first, FIELDS) == pytest.approx(numbers(second, FIELDS), rel=1e-5)


@pytest.mark.parametrize("kernel", ["triangular", "uniform", "epanechnikov"])
def test_no_other_bandwidth_is_much_shorter(sample, kernel):
    results = mean_fit("y ~ r", sample, kernel, weights="w")
    best = results.honest_int(4)
    others = [results.honest_int(4, best.bandwidth * factor) for factor in (0.6, 1.5)]
    assert all(best.ci_upper - best.ci_lower < each.ci_upper - each.ci_lower for each in others)


def test_units_and_the_order_of_the_rows_change_nothing(sample):
    sample = sample.assign(t=sample.t + 0.1 * sample.z)
    other = sample.sample(frac=1, random_state=0)
    other = other.assign(y=1e6 * other.y + 5, t=3 - 1e-3 * other.t, r=1e4 * other.r)
    first, second = (mean_fit("y ~ t | r", each).honest_int() for each in (sample, other))
    assert second.bandwidth == pytest.approx(1e4 * first.bandwidth)
    assert [second.ci_upper, second.ci_lower] == pytest.approx(
        [-1e9 * first.ci_lower, -1e9 * first.ci_upper]
    )


def test_a_quantile_fit_has_the_interval_of_the_mean_fit(sample):
    binary = rd("y ~ t | r", sample).fit(quantiles=[0.5])
    assert binary.honest_int() == mean_fit("y ~ t | r", sample).honest_int()


def test_the_pvalue_is_the_level_at_which_zero_leaves_the_set(sample):
    results = mean_fit("y ~ t | r", sample)
    pvalue = results.honest_int((8, 1), 0.3).pvalue
    assert results.honest_int((8, 1), 0.3, pvalue).ci_lower == pytest.approx(0, abs=1e-6)


def test_with_no_first_stage_the_set_is_unbounded_and_says_so(sample):
    with pytest.warns(RDWarning):
        results = mean_fit("y ~ z | r", sample)
    found = results.honest_int()
    assert found.shape != "interval"
    assert "every value" in str(found)


def test_it_covers_with_two_running_values_a_side_as_the_warning_suggests():
    rng, covered = np.random.default_rng(0), 0
    r = np.repeat([-3.0, -2, -1, 1, 2, 3], 200)
    for _ in range(40):
        data = {"r": r, "y": 0.05 * r * np.abs(r) + 0.2 * rng.normal(size=len(r))}
        with pytest.warns(RDWarning, match="honest_int"):
            found = mean_fit("y ~ r", data).honest_int(0.1, 2.5)
        covered += found.ci_lower < 0 < found.ci_upper
    assert covered >= 35
    with pytest.warns(RDWarning), pytest.raises(EstimationError, match="Give curvature="):
        mean_fit("y ~ r", data).honest_int()


def test_a_thin_window_is_a_warning(sample):
    with pytest.warns(RDWarning, match="One row carries"):
        mean_fit("y ~ r", sample).honest_int(1, 0.008)


@pytest.mark.filterwarnings("ignore::rdcont.WeakFirstStageWarning")
def test_what_it_is_not_for_is_refused(sample, shift_fit):
    with pytest.raises(OptionError, match="estimand='mean'"):
        shift_fit.honest_int()
    with pytest.raises(OptionError, match="kink"):
        mean_fit("y ~ t | r", simulate("kink", 20_000), design="kink").honest_int()
    with pytest.raises(OptionError, match="must be a pair"):
        mean_fit("y ~ t | r", sample).honest_int(1)
    sharp = mean_fit("y ~ r", sample)
    for bad in ({"curvature": (1, 1)}, {"curvature": -1}, {"curvature": "1"}, {"bandwidth": 0}):
        with pytest.raises(OptionError, match=next(iter(bad))):
            sharp.honest_int(**bad)
    with pytest.raises(RDError, match="alpha"):
        sharp.honest_int(alpha=95)


def test_the_command_line_prints_it(capsys):
    assert main(["y ~ t | r", "roy", "--estimand", "mean", "--honest", "1,0.5"]) == 0
    expected = mean_fit("y ~ t | r", simulate("roy")).honest_int((1, 0.5))
    assert str(expected) in " ".join(capsys.readouterr().out.split())

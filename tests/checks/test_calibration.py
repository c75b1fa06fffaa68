"""`calibrate` flags a design whose tests are too bold, and passes one whose tests are not."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom, binomtest

import rdcont
from rdcont import rd
from rdcont.checks.calibration import Noise, calibration
from rdcont.cli import main
from rdcont.core.resampling import Resampling
from rdcont.datasets import simulate

pytestmark = pytest.mark.filterwarnings("ignore::rdcont.RDWarning")


def towns(count, rows=2000, shared=0.3, seed=0):
    """Each town has one running value. The noise has variance 4, and the effect is 5."""
    generator = np.random.default_rng(seed)
    town = generator.integers(count, size=rows)
    r = np.linspace(-1, 1, count)[town]
    noise = np.sqrt(shared) * generator.normal(size=count)[town]
    noise += np.sqrt(1 - shared) * generator.normal(size=rows)
    return pd.DataFrame({"y": 5 * (r > 0) + 3 * r + 2 * noise, "r": r, "town": town})


def fit(data, **options):
    return rd("y ~ r", data, cluster="town", estimand="mean").fit(bandwidth=1.5, **options)


@pytest.fixture(scope="module")
def sound():
    return rd("y ~ r", simulate("sharp", 2000), estimand="mean").fit()


def test_ten_clusters_are_flagged_and_the_advice_cures_them():
    check = fit(towns(10), method="rdrobust").calibrate(200)
    assert check.rates.iloc[0] > 0.2
    assert not check.passed
    assert check.verdict.startswith("Fails")
    assert "default method" in check.advice[0]
    assert "default method" in " ".join(str(check.summary()).split())
    assert fit(towns(10)).calibrate(100).passed


@pytest.mark.parametrize("method", ["sandwich", "rdrobust"])
def test_the_rate_is_that_of_whole_fits_to_fresh_samples(method):
    fits = [fit(towns(30, 600, seed=k), method=method) for k in range(300)]
    misses = sum(each.t_test("LATE = 5").pvalue < 0.05 for each in fits)
    rate = fits[0].calibrate(1000).rates.iloc[0]
    assert binomtest(int(misses), 300, rate).pvalue > 0.01
    assert (rate > 0.075) == (method == "rdrobust")


def test_a_sound_design_passes_however_large_its_effect():
    check = fit(towns(500)).calibrate(1000)
    assert check.passed
    assert check.advice == ()
    assert check.rates.tolist() == pytest.approx([0.05, 0.05], abs=0.021)
    assert check.table["std_err"].iloc[0] == pytest.approx(np.sqrt(0.05 * 0.95 / 1000), rel=0.25)


def test_the_noise_has_the_spread_and_the_correlation_of_the_residuals():
    noise = Noise.of(rd("y ~ r", towns(400, 8000), cluster="town")._sides, 1)
    assert (noise.spread, noise.correlation) == pytest.approx((2, 0.3), rel=0.15)
    drawn, ((codes, _),) = noise(np.random.default_rng(1)), noise.shocks
    within = pd.Series(drawn).groupby(codes).var().mean()
    assert (drawn.var(), within) == pytest.approx((4, 2.8), rel=0.15)


@pytest.mark.parametrize("design", ["trend", "roy", "floor"])
def test_every_design_has_both_tests_and_no_trace_of_its_outcome(design):
    res = rd("y ~ t | r", simulate(design, 2000)).fit(quantiles=[0.15, 0.25, 0.75])
    check = res.calibrate(100)
    assert check.rates.index.tolist() == [res.params.index[0], "Joint test"]
    assert check.passed
    assert (check.table["draws"] >= 95).all()


def test_an_effect_on_the_spread_is_not_kept():
    data = simulate("sharp", 2000)
    data["y"] = np.random.default_rng(1).normal(0, np.where(data.r >= 0, 4, 1))
    res = rd("y ~ r", data).fit(quantiles=[0.2, 0.8])
    assert res.test_significance().pvalue < 0.001
    assert res.calibrate(100).passed


@pytest.mark.parametrize("reps", [20, 200, 500])
def test_exact_tests_are_flagged_at_most_one_time_in_twenty(reps):
    def passes(found):
        pvalues = iter([0.01] * found + [0.5] * (reps - found))
        plan = Resampling(reps, 0, 1, False)
        return calibration(lambda _: np.full(2, next(pvalues)), "LATE", 0.05, plan).passed

    least = next(found for found in range(reps // 20, reps) if not passes(found))
    assert 2 * binom.sf(least - 1, reps, 0.05) <= 0.05
    assert least / reps <= 0.2


def test_the_seed_decides_the_draws_and_the_workers_do_not(sound):
    from joblib import parallel_config

    with parallel_config("threading"):
        shared = sound.calibrate(60, n_jobs=2)
    assert shared.pvalues.equals(sound.calibrate(60).pvalues)
    assert not shared.pvalues.equals(sound.calibrate(60, seed=1).pvalues)


def test_it_prints_draws_and_shows_progress(sound, capsys):
    check = sound.calibrate(40, alpha=0.1, progress=True)
    assert "Calibrating" in capsys.readouterr().err
    assert "False findings" in check.to_latex()
    assert "10% test" in check.to_markdown()
    assert "Joint test" not in str(check)
    assert "bias" in str(check)
    assert check.plot().axes[0].get_ylabel() == "False findings"


def test_diagnose_and_the_command_can_include_it(sound, capsys):
    assert "calibration" not in sound.diagnose().table.index
    page = fit(towns(10), method="rdrobust").diagnose(calibrate=True)
    assert page.table.loc["calibration", "result"] == "FAILS"
    assert "default method" in " ".join(str(page).split())
    assert main(["y ~ r", "sharp", "--estimand", "mean", "--calibrate", "40"]) == 0
    assert "False findings" in capsys.readouterr().out


def test_what_cannot_be_calibrated_is_refused(sound):
    for options in ({"reps": 1}, {"alpha": 5}, {"n_jobs": 0}, {"rep": 10}):
        with pytest.raises(rdcont.OptionError, match=next(iter(options))):
            sound.calibrate(**options)
    with pytest.raises(rdcont.DataError, match="remove_data"):
        sound.remove_data().calibrate()
    with pytest.raises(rdcont.EstimationError, match="no residual"):
        fit(towns(50).assign(y=lambda data: data.r + (data.r > 0))).calibrate()

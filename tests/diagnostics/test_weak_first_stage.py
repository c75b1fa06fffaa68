import warnings

import numpy as np
import pytest

import rdcont
from rdcont import WeakFirstStageWarning, rd
from rdcont.datasets import simulate
from tests.montecarlo.samples import endogenous

pytestmark = pytest.mark.filterwarnings("ignore::rdcont.RDWarning")


def holds(row, value):
    inside = row["lower"] <= value <= row["upper"]
    return not row["lower"] < value < row["upper"] if row["shape"] == "outside" else inside


@pytest.mark.parametrize(
    "options",
    [{}, {"aggregate": "equal"}, {"bandwidth": "per-quantile"}, {"bias_correction": False}],
)
def test_a_strong_first_stage_gives_the_usual_interval_and_no_warning(options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", WeakFirstStageWarning)
        results = rd("y ~ t | r", endogenous("shift", 6, 4000, 0)).fit(**options)
    sets, usual = results.conf_set(), results.conf_int()
    assert sets.index.equals(usual.index)
    assert (sets["shape"] == "interval").all()
    np.testing.assert_allclose(sets.upper - sets.lower, usual[1] - usual[0], rtol=0.1)
    assert "unbounded" not in results.to_text()


def test_the_pvalue_is_the_level_at_which_zero_leaves_the_set():
    results = rd("y ~ t | r", endogenous("shift", 0.5, 2000, 0)).fit(
        trim="pointwise", average="grid"
    )
    pvalue = results.conf_set().pvalue.iloc[0]
    assert holds(results.conf_set(0.99 * pvalue).iloc[0], 0)
    assert not holds(results.conf_set(0.01 + 0.99 * pvalue).iloc[0], 0)


def test_without_a_first_stage_few_samples_give_an_estimate():
    models = [rd("y ~ t | r", endogenous("shift", 0, 1000, seed)) for seed in range(100)]
    fits = [model.fit() for model in models]
    empty = [fit for fit in fits if np.isnan(fit.params.iloc[0])]
    assert len(empty) >= 90  # 95, less 2.3 of its standard errors
    assert any(
        np.isfinite(fit.model.fit(trim="pointwise", average="grid").params.iloc[0]) for fit in empty
    )
    assert empty[0].conf_set()["shape"].tolist() == ["all"]


def test_the_bank_example_and_a_sharp_design_are_strong():
    with warnings.catch_warnings():
        warnings.simplefilter("error", WeakFirstStageWarning)
        banks = rdcont.datasets.banks()
        rd("assets ~ capital | population", banks, cutoff=3000, cluster="town").fit()
        sharp = rd("y ~ 1 | r", simulate("sharp"), estimand="mean").fit()
    np.testing.assert_allclose(sharp.conf_set()[["lower", "upper"]], sharp.conf_int())


def test_the_bootstrap_gives_a_set_near_the_default_one():
    model = rd("y ~ t | r", endogenous("shift", 2, 2000, 0), estimand="mean")
    default, drawn = model.fit().conf_set(), model.fit(cov_type="bootstrap", reps=300).conf_set()
    np.testing.assert_allclose(drawn.upper - drawn.lower, default.upper - default.lower, rtol=0.2)


def test_a_first_stage_without_error_warns_only_if_the_fit_misses_it():
    x = np.repeat(np.arange(-20.0, 20), 20)
    noise = np.random.default_rng(0).normal(size=len(x))

    def notes(t, **options):
        model = rd("y ~ t | x", {"y": t + noise, "t": t, "x": x}, estimand="mean")
        return " ".join(model.fit(bandwidth=10, **options).notes)

    assert "switches where 'x' reaches about 2" in notes(1.0 * (x >= 2))
    assert "exactly 0" in notes(1.0 * (x >= 2), method="rdrobust")
    assert "exactly 0" not in notes(0.1 * x + 3 * (x >= 0))


def test_an_average_over_weak_groups_is_unbounded_or_says_that_it_may_not_cover():
    model = rd("y ~ t | r", endogenous("shift", 0.2, 2000, 0), estimand="mean")
    halves = np.arange(2000) % 2
    assert np.isinf(model.fit_by(halves)["All"].conf_int()).all(axis=None)
    text = model.fit_by(halves, method="rdrobust").to_text()
    assert "averages an effect whose first stage is weak" in " ".join(text.split())

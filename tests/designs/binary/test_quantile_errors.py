"""Errors that must not mislead: quantiles of few rows, and summaries of a long-tailed outcome."""

import numpy as np
import pandas as pd
import pytest

import rdcont
from rdcont import rd
from rdcont.datasets import simulate


@pytest.mark.parametrize("options", [{}, {"cov_type": "bootstrap", "reps": 20, "bandwidth": 15}])
def test_cell_means_get_the_late_and_no_quantile_effects(options):
    age, noise = np.arange(50, 80), np.random.default_rng(0).normal(size=30)
    data = {"age": age, "y": 0.01 * age + 0.1 * (age >= 65) + 0.015 * noise}
    with pytest.warns(rdcont.RDWarning, match="too few rows .* quantile effects") as caught:
        results = rd("y ~ age", data, cutoff=65).fit(**options)
    mean = rd("y ~ age", data, cutoff=65, estimand="mean").fit(**options)
    pd.testing.assert_frame_equal(results.summary_frame(), mean.summary_frame())
    assert results.effects.estimate.isna().all()
    assert rdcont.MassPointsWarning not in [each.category for each in caught]
    assert "tied" not in str(results.summary())
    with pytest.warns(rdcont.RDWarning, match="too few rows"):
        assert results.inequality().std_err.isna().all()


@pytest.mark.parametrize("options", [{}, {"cov_type": "bootstrap", "reps": 20}])
def test_the_tails_are_given_up_first(options):
    model = rd("y ~ t | r", simulate("sharp", 1000))
    with pytest.warns(rdcont.RDWarning, match="too few rows .* quantiles 0.01 and 0.99"):
        results = model.fit(quantiles=[0.01, 0.1, 0.5, 0.99], **options)
    assert results.effects.std_err.notna().tolist() == [False, True, True, False]
    assert "draws failed" not in str(results.summary())


def test_outcome_quantiles_at_a_rank_need_rows_too():
    results = rd("y ~ t | r", simulate("shift", 5000)).fit()
    with pytest.warns(rdcont.RDWarning, match="too few rows"):
        assert results.outcome_quantiles(0.5, [0.001, 0.5]).estimate.isna().tolist() == [
            True,
            False,
        ]
    with pytest.warns(rdcont.RDWarning, match="too few rows"):
        assert results.outcome_quantiles(0.5, [0.001]).isna().all(axis=None)


def test_inequality_errors_match_the_spread_of_a_skewed_outcome_in_a_fuzzy_design():
    frames = [
        rd("exp(y / 2) ~ t | r", simulate("roy", 4000, seed)).fit(quantiles=[0.5]).inequality()
        for seed in range(200)
    ]
    estimates, errors = (
        np.array([each[name] for each in frames]) for name in ("estimate", "std_err")
    )
    np.testing.assert_allclose(np.median(errors, axis=0) / estimates.std(axis=0), 1, atol=0.5)


def test_intervals_beside_a_gap_in_the_distribution_reach_across_it():
    held = {True: [], False: []}
    for seed in range(40):
        rng = np.random.default_rng(seed)
        r, far = rng.uniform(-1, 1, 4000), rng.random(4000) < 0.31
        y = 0.5 * (r >= 0) + rng.normal(size=4000) - 50 * far
        for detrend, outcomes in held.items():
            results = rd("y ~ r", {"y": y, "r": r}).fit(quantiles=[0.3, 0.8], detrend=detrend)
            low, high = results.conf_int().loc["QTE(0.30)"]
            outcomes.append(low < 0.5 < high)
            assert results.bse["QTE(0.80)"] < 1
            assert "Near quantile 0.30" in " ".join(results.notes)
    assert min(map(np.mean, held.values())) >= 0.9


@pytest.mark.filterwarnings("ignore::rdcont.RDWarning")
@pytest.mark.parametrize(
    ("method", "floor"), [("inequality", None), ("distribution_effects", None), ("lorenz", 0)]
)
def test_rounding_error_moves_no_error_or_band(method, floor):
    data = simulate("roy", 4000).assign(y=lambda frame: frame.y.clip(floor))
    model = rd("y ~ t | r", data, weights=np.linspace(0.3, 2, 4000))
    fits = (model.fit(quantiles=[0.5], bandwidth=0.6 + 1e-13 * k) for k in range(8))
    first, *rest = (getattr(each, method)() for each in fits)
    for each in rest:
        np.testing.assert_allclose(each, first, rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"method": "plugin", "bandwidth": 0.25}])
@pytest.mark.filterwarnings("ignore::rdcont.RDWarning")
def test_rounding_error_is_no_standard_error(options):
    """Above its last step, every row of a side is under the quantile, and nothing varies."""
    data = simulate("trend", 20_000).round({"y": 0})
    results = rd("y ~ r", data).fit(**options)
    assert not (results.bse < 1e-6).any()
    assert not (results.inequality().filter(like="std_err") < 1e-6).any(axis=None)

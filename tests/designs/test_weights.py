"""Uneven sampling weights."""

import numpy as np
import pytest

from rdcont import rd
from rdcont.datasets import simulate


@pytest.mark.filterwarnings("ignore::rdcont.RDWarning")
def test_errors_match_the_spread_of_the_estimates():
    z = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        r, (v, e, w) = rng.uniform(-1, 1, 2000), rng.standard_normal((3, 2000))
        data = {"y": 0.5 * r + 0.9 * v + 0.436 * e, "t": 0.3 * r + v + 3 * (r >= 0), "r": r}
        model = rd("y ~ t | r", data, weights=np.exp(1.5 * w))
        z.extend(model.fit(bandwidth=0.55, quantiles=[0.25, 0.5, 0.75]).tvalues.iloc[1:])
    assert np.mean(np.abs(z) < 1.96) > 0.9


@pytest.mark.filterwarnings("ignore::rdcont.WeakFirstStageWarning")
@pytest.mark.parametrize(("design", "estimand"), [("shift", "auto"), ("sharp", "mean")])
def test_dominant_weights_cost_degrees_of_freedom(design, estimand):
    data = simulate(design, 2000)
    fixed = {"bandwidth": 0.5, "cov_type": "HC2"}  # with no allowance, which costs degrees too
    weights = np.where(np.arange(2000) % 50, 1, 100)
    near = (data.r < 0) * weights * (1 - data.r.abs() / 0.5).clip(0)
    results = rd("y ~ t | r", data, weights=weights, estimand=estimand).fit(**fixed)
    assert f" {near.sum() ** 2 / (near**2).sum():.0f}; " in str(results.summary())
    even = rd("y ~ t | r", data, weights=1 + weights / 100, estimand=estimand).fit(**fixed)
    assert results.df_resid < 10 < even.df_resid

"""Negating or rescaling Y, T or the running variable changes only signs and units."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rdcont import rd
from rdcont.datasets import simulate

pytestmark = pytest.mark.filterwarnings("ignore::rdcont.RDWarning")

factors = st.sampled_from([1.0, -1.0, 1e-3, -250.0])
quick = settings(max_examples=8)


def assert_scaled(changed, base, factor, reverse=False):
    """With `reverse`, the grid's terms come in the opposite order."""
    order = np.arange(len(base.params))
    if reverse:
        order[1:] = order[:0:-1]
    assert len(changed.params) == len(base.params)
    close = {"rtol": 1e-5, "atol": 1e-7}
    np.testing.assert_allclose(changed.params.iloc[order] / factor, base.params, **close)
    np.testing.assert_allclose(changed.bse.iloc[order] / abs(factor), base.bse, **close)
    np.testing.assert_allclose(changed.pvalues.iloc[order], base.pvalues, **close)


@pytest.mark.parametrize("design", ["floor", "spread", "shift", "exact-floor", "years"])
@quick
@given(st.integers(0, 1000), factors, factors, factors)
def test_a_continuous_treatment(design, seed, of_y, of_t, of_r):
    data = simulate(design, 5000, seed)
    base, changed = (rd("y ~ t | r", each).fit() for each in (data, data * [of_y, of_t, of_r]))
    assert_scaled(changed, base, of_y / of_t, reverse=of_t < 0)


@pytest.mark.parametrize(("design", "kind"), [("shift", "discontinuity"), ("benefit", "kink")])
@quick
@given(st.integers(0, 1000), factors, factors, factors)
def test_a_mean(design, kind, seed, of_y, of_t, of_r):
    data = simulate(design, 2000, seed)[["y", "t", "r"]]
    base, changed = (
        rd("y ~ t | r", each, estimand="mean", design=kind).fit()
        for each in (data, data * [of_y, of_t, of_r])
    )
    assert_scaled(changed, base, of_y / of_t)


@pytest.mark.parametrize(
    ("design", "kind"), [("sharp", "discontinuity"), ("roy", "discontinuity"), ("benefit", "kink")]
)
@quick
@given(st.integers(0, 1000), factors, factors)
def test_quantiles(design, kind, seed, of_y, of_r):
    data = simulate(design, 3000, seed)[["y", "t", "r"]]
    base, changed = (
        rd("y ~ t | r", each, estimand="quantile", design=kind).fit()
        for each in (data, data * [of_y, 1, of_r])
    )
    assert_scaled(changed, base, of_y, reverse=of_y < 0)


@quick
@given(st.integers(0, 1000), factors, factors, factors)
def test_moderators(seed, of_y, of_t, of_r):
    data = simulate("moderated", 2000, seed).assign(t=lambda d: d.r.ge(0) + d.age / 100)
    scaled = data.assign(y=of_y * data.y, t=of_t * data.t, r=of_r * data.r)
    base, changed = (
        rd("y ~ t | r", each, estimand="mean").fit_along("female") for each in (data, scaled)
    )
    assert_scaled(changed, base, of_y / of_t)


@quick
@given(st.integers(0, 1000), factors, st.sampled_from([1e-3, 100.0]))
def test_a_boundary(seed, of_y, of_scores):
    """The default points are round numbers, so the scores change by powers of ten."""
    data = simulate("two-scores", 3000, seed)
    scaled = data.assign(y=of_y * data.y, a=of_scores * data.a, b=of_scores * data.b)
    base, changed = (
        rd("y ~ 1 | a + b", each, cutoff={"a": 0, "b": 0}).fit() for each in (data, scaled)
    )
    assert_scaled(changed, base, of_y)

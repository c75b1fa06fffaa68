"""Odd samples and rare mixes of options: each gets a true answer, or a clear refusal."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

from rdcont import OptionError, WeakFirstStageWarning, compare, rd

pytestmark = pytest.mark.filterwarnings("ignore::rdcont.WeakFirstStageWarning")


def sample(treatment, n=2000):
    rng = np.random.default_rng(0)
    r, (v, a, e) = rng.uniform(-1, 1, n), rng.normal(size=(3, n))
    t = treatment(r, v)
    return pd.DataFrame({"y": t + 0.5 * v + e, "t": t, "r": r, "a": a, "period": np.arange(n) % 2})


@pytest.mark.parametrize("formula", ["y ~ t | r", "y ~ t | r | a"])
@pytest.mark.parametrize("options", [{}, {"trim": "joint"}])
@pytest.mark.parametrize("rule", [lambda r, v: 2 * r, lambda r, v: r + np.maximum(r, 0)])
def test_a_treatment_that_follows_the_running_variable_has_no_first_stage(formula, options, rule):
    with pytest.warns(WeakFirstStageWarning, match="no first stage"):
        results = rd(formula, sample(rule)).fit(**options)
    assert np.isnan(results.params.iloc[0])
    assert results.averaged_ranks.empty
    assert "no first stage" in str(results.summary())


def test_ranks_pooled_at_a_gap_keep_their_blocks_effect_under_own_bandwidths():
    data = sample(lambda r, v: 0.1 * v + 3 * (ndtr(v) > np.where(r < 0, 0.85, 0.4 - r)))
    common, own = (rd("y ~ t | r", data).fit(bandwidth=each) for each in ("auto", "per-quantile"))
    pooled = (own.effects["rank_from"] < own.effects["rank_to"]) & own.effects["kept"]
    assert pooled.sum() > 1
    assert (own.effects["bandwidth"][pooled] == own.bandwidths.main[0]).all()
    labels = [f"Q-LATE({rank:.2f})" for rank in own.effects.index[pooled]]
    assert own.params[labels].to_numpy() == pytest.approx(common.params[labels].to_numpy())


@pytest.mark.parametrize(
    ("design", "scale", "message"),
    [("kink", 1, "a kink and a jump"), ("discontinuity", 2, "scale")],
)
def test_a_ratio_of_changes_needs_like_fits(design, scale, message):
    data = sample(lambda r, v: v + (r >= 0))
    fits = {
        "a": rd("y ~ t | r", data[:1000], estimand="mean").fit(),
        "b": rd("y ~ t | r", data[1000:], estimand="mean", design=design).fit(scale=scale),
    }
    with pytest.raises(OptionError, match=message):
        compare(fits).difference("a", "b", of="jumps", independent=True)


def test_a_ratio_of_changes_refuses_two_outcomes_of_one_treatment():
    fits = rd("y + a ~ t | r", sample(lambda r, v: v + (r >= 0)), estimand="mean").fit()
    with pytest.raises(OptionError, match="share their treatment"):
        fits.difference("y", "a", of="jumps")

"""A continuous treatment at several cutoffs."""

import numpy as np
import pandas as pd
import pytest

from rdcont import EstimationError, rd
from rdcont.datasets import simulate

GRID = [0.2, 0.5, 0.8]
OPTIONS = {"bandwidth": 0.6, "treatment_bandwidth": 0.7, "quantiles": GRID}


def stacked(*parts):
    """Put each sample at a cutoff and a level of the treatment of its own."""
    return pd.concat(
        [each.assign(r=each.r + 3 * k, t=each.t + 5 * k, at=3 * k) for k, each in enumerate(parts)],
        ignore_index=True,
    )


@pytest.fixture(scope="module")
def data():
    return stacked(simulate("shift", 3000, 1), simulate("shift", 1500, 2))


@pytest.fixture(scope="module")
def results(data):
    return rd("y ~ t | r", data, cutoff="at").fit(**OPTIONS)


def test_jumps_are_the_cutoffs_own_weighted_by_their_shares(data, results):
    own = [rd("y ~ t | r", each, cutoff=at).fit(**OPTIONS) for at, each in data.groupby("at")]
    shares = (1 - (data.r - data["at"]).abs() / 0.6).clip(0).groupby(data["at"]).sum().to_numpy()
    jumps = np.array([each.first_stage.jump for each in own]) * shares[:, None] / shares.sum()
    effects = np.array([each.conventional.estimate.iloc[1:] for each in own])
    np.testing.assert_allclose(results.first_stage.jump, jumps.sum(axis=0))
    np.testing.assert_allclose(
        results.conventional.estimate.iloc[1:], (jumps * effects).sum(axis=0) / jumps.sum(axis=0)
    )


def test_the_cutoffs_levels_change_nothing(data):
    apart = data.assign(t=data.t + 100 * data["at"], y=data.y - 50 * data["at"])
    near, far = (rd("y ~ t | r", each, cutoff="at").fit(quantiles=GRID) for each in (data, apart))
    np.testing.assert_allclose(far.summary_frame(), near.summary_frame(), rtol=1e-6, atol=1e-12)


def test_the_bootstrap_and_falsification(data, results):
    drawn = rd("y ~ t | r", data, cutoff="at").fit(cov_type="bootstrap", reps=60, **OPTIONS)
    np.testing.assert_allclose(drawn.bse, results.bse, rtol=0.3)
    table = results.falsification("y", moments=[1]).table
    np.testing.assert_allclose(table[["estimate", "std_err"]].T, [results.params, results.bse])


def test_outcome_quantiles_of_two_copies_are_those_of_one():
    one = simulate("shift", 4000).assign(y=lambda d: d.y + 3 * d.t)
    # Twins share their noise, which the default errors would allow for.
    single, both = (
        model.fit(cov_type="hc2", **OPTIONS).outcome_quantiles(0.5, GRID)
        for model in (rd("y ~ t | r", one), rd("y ~ t | r", stacked(one, one), cutoff="at"))
    )
    np.testing.assert_allclose(both.estimate, single.estimate, atol=0.5 * single.std_err.min())
    np.testing.assert_allclose(2**0.5 * both.std_err, single.std_err, rtol=0.2)


@pytest.mark.filterwarnings("ignore::rdcont.WeakFirstStageWarning")
def test_blocks_are_merged_over_cutoffs():
    data = stacked(
        simulate("exact-floor", 20_000),
        simulate("notch", 20_000, 1).eval("y = 2 - y").eval("t = 2 - t"),
    )
    results = rd("y ~ t | r", data, cutoff="at").fit()
    assert sorted(results.mass_points.cutoff) == [0, 3]
    assert results.effects.rank_to[0.1] == results.mass_points.rank_to.max()
    assert abs(results.params.iloc[0] - 1) < 3.3 * results.bse.iloc[0]


def test_each_cutoff_has_its_own_sign():
    one, other = simulate("shift", 6000), simulate("shift", 3000, 1).eval("r = r + 1e-9")
    same, mirrored = (
        rd("y ~ t | r", stacked(one, each), cutoff="at").fit(**OPTIONS)
        for each in (other, other.eval("r = -r"))
    )
    np.testing.assert_allclose(mirrored.params, same.params)
    assert "At cutoff 3, 't' moves against the other cutoffs" in " ".join(mirrored.notes)


def test_thin_cutoffs(data, results):
    thin = simulate("shift", 30).assign(r=lambda d: d.r + 9, at=9)
    more = rd("y ~ t | r", pd.concat([data, thin]), cutoff="at").fit(**OPTIONS)
    np.testing.assert_allclose([more.params, more.bse], [results.params, results.bse])
    assert "Left out cutoff 9" in " ".join(more.notes)

    small = simulate("shift", 6000).assign(at=np.arange(6000) % 300 * 3).eval("r = r + at")
    with pytest.raises(EstimationError, match=r"0 of the 300 cutoffs.*estimand='mean'"):
        rd("y ~ t | r", small, cutoff="at").fit()

import numpy as np
import pandas as pd
import pytest

from rdcont import RDError, rd
from rdcont.datasets import DESIGNS, banks, simulate, true_effects


@pytest.mark.filterwarnings("ignore::rdcont.RDWarning")
@pytest.mark.parametrize("design", DESIGNS)
def test_a_large_sample_recovers_the_stated_truth(design):
    data = simulate(design, 200_000, seed=1)
    kind = "kink" if design == "kink" else "discontinuity"
    options = {"average": "all"} if design == "grant" else {}  # its cap is a true one
    model = rd("y ~ t | r", data, design=kind, cluster=data.get("cluster"))
    results = model.fit(quantiles=[0.15, 0.3, 0.8], **options)
    truth = true_effects(design, results.effects.dropna(subset="estimate").index)
    assert truth.notna().sum() >= 2
    assert ((results.params - truth) / results.bse).abs().max() < 4


def test_roy_truth_is_that_of_the_simulated_compliers():
    e0, e1, v = np.random.default_rng(0).normal(size=(3, 2_000_000))
    complier, levels = (e1 + v > 0) & (e1 + v <= 0.5), [0.1, 0.5, 0.9]
    effects = np.quantile((e0 - e1)[complier], levels) - np.quantile(e0[complier], levels)
    truth = true_effects("roy", levels, alpha=0.5)
    np.testing.assert_allclose(truth, [-e1[complier].mean(), *effects], atol=0.012)


def test_a_seed_fixes_the_sample():
    pd.testing.assert_frame_equal(simulate("floor", 50, 3), simulate("floor", 50, 3))
    assert not simulate("floor", 50, 3).equals(simulate("floor", 50, 4))
    pd.testing.assert_frame_equal(banks(), banks(5000, 0))


def test_banks_resemble_the_published_figures_and_have_the_stated_effects():
    data = banks(200_000)
    means = data.groupby(data.population >= 3000).mean()
    assert (data.population >= 3000).mean() == pytest.approx(105 / 822, abs=0.01)
    np.testing.assert_allclose(means.capital, [10.5, 11.2], atol=0.05)
    np.testing.assert_allclose(means.assets, [11.7, 12.5], atol=0.1)
    np.testing.assert_allclose(means.suspended, [0.10, 0.06], atol=0.01)
    assert data.groupby("town").population.nunique().max() == 1
    formula = "assets + leverage + suspended ~ capital | population"
    table = rd(formula, data, cutoff=3000, cluster="town").fit(quantiles=[0.1, 0.3, 0.7])
    np.testing.assert_allclose(table["assets"].first_stage.jump, [0.65, 0.54, 0.1], atol=0.05)
    assert ((table.params - [1, 0, 0]) / table.bse).abs().max(axis=None) < 4
    assert "simulated" in table.to_latex()


def test_an_unknown_design_suggests_the_nearest():
    with pytest.raises(RDError, match="Did you mean 'shift'"):
        simulate("shfit")

"""Which average is the WQ-LATE, and how its ranks are shown."""

import numpy as np
import pandas as pd
import pytest

from rdcont import OptionError, rd
from rdcont.cli import main
from rdcont.datasets import banks, simulate
from tests.montecarlo.rule_samples import AVERAGES, NEW_RULES

pytestmark = pytest.mark.filterwarnings("ignore::rdcont.WeakFirstStageWarning")


@pytest.mark.parametrize("name", ["indexed-floor", "spillover", "rescue", "rare-rescue"])
def test_a_strong_first_stage_gives_the_effect_over_all_ranks(name):
    results = AVERAGES[name].build(100_000, 0).fit()
    runs = results.averaged_ranks
    assert (runs.rank_from.min(), runs.rank_to.max()) == (0, 1)
    truth = AVERAGES[name].truth(np.empty((0, 2)))[0]
    assert abs(results.params.iloc[0] - truth) < 3.3 * results.bse.iloc[0]


def test_both_averages_are_those_that_the_option_gives():
    model = rd("y ~ t | r", simulate("floor", 8000))
    both = model.fit().averages
    for row, which in zip(both.itertuples(), ("all", "moved"), strict=True):
        asked = model.fit(average=which)
        assert (row.estimate, row.std_err) == pytest.approx(
            (asked.params.iloc[0], asked.bse.iloc[0])
        )
    assert both.std_err.iloc[1] < both.std_err.iloc[0]


@pytest.mark.parametrize("grid", [np.arange(2, 19) / 20, [0.2], [0.7, 0.9]])
def test_the_grid_does_not_change_the_estimand(grid):
    model = rd("y ~ t | r", simulate("floor", 8000))
    assert model.fit(quantiles=grid).params.iloc[0] == pytest.approx(model.fit().params.iloc[0])


def test_weights_of_the_grid_contradict_an_average_over_runs():
    with pytest.raises(OptionError, match="leave out average"):
        rd("y ~ t | r", simulate("shift", 500)).fit(average="all", aggregate="equal")


def test_a_falling_treatment_has_a_negative_first_stage():
    results = rd("y ~ t | r", simulate("shift", 4000).eval("t = -t")).fit()
    (line,) = (each for each in str(results.summary()).splitlines() if "First stage:" in each)
    assert float(line.split()[2]) == pytest.approx(results.averaged_ranks.jump.item(), abs=1e-3)
    assert float(line.split()[2]) < 0


def test_the_summary_fits_on_a_page_and_names_each_assumption():
    results = rd("assets ~ capital | population", banks(), cutoff=3000, cluster="town").fit()
    assert len(str(results.summary()).splitlines()) < 45
    for text in (str(results.summary()), results.to_markdown()):
        assert "moved ranks" in text
        assert "monotonicity" in text


def test_an_exported_block_is_one_row_with_its_ranks(tmp_path):
    data, output = tmp_path / "data.csv", tmp_path / "effects.csv"
    simulate("exact-floor", 20_000).to_csv(data, index=False)
    assert main(["y ~ t | r", str(data), "--output", str(output)]) == 0
    table = pd.read_csv(output)
    assert table.ranks[table.term.str.startswith("WQ-LATE")].notna().all()
    blocks = table[table.term.str.startswith("Q-LATE")]
    assert blocks.estimate.is_unique
    assert "–" in blocks.term.iloc[0]


def test_a_weak_run_is_not_cut_where_units_cross():
    """Over only the lowest ranks, whose quantiles move most clearly, three in four would cover."""
    rule = NEW_RULES["town-transfer"]
    limits = pd.DataFrame(rule.build(5000, seed).fit().conf_int().iloc[0] for seed in range(100))
    assert ((limits[0] > 1) | (limits[1] < 1)).sum() <= 12  # at 5%, more has a chance of 1 in 700

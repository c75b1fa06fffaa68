"""The tables, figures, checks and flags of a design with two running variables."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import rdcont
from rdcont import rd
from rdcont.cli import main
from rdcont.datasets import simulate

AT_ZERO = {"cutoff": {"a": 0, "b": 0}}
POINTS = [(0, 0.5), (0, 0), (0.4, 0)]


@pytest.fixture(scope="module")
def data():
    frame, rng = simulate("two-scores", 4000), np.random.default_rng(2)
    z = rng.standard_normal(4000)
    return frame.assign(z=z, tilted=z + 3 * frame.t * (frame.a - frame.b), half=frame.index % 2)


@pytest.fixture(scope="module")
def results(data):
    return rd("y ~ 1 | a + b", data, **AT_ZERO).fit(points=POINTS, bandwidth=(0.6, 0.5))


def test_every_table_names_the_points_the_sides_and_both_bandwidths(results, tmp_path):
    small = pickle.loads(pickle.dumps(results.remove_data()))
    for text in (small.to_latex(), small.to_markdown(), small.to_html(), str(small.summary())):
        assert "LATE(0, 0.5)" in text
        assert "Bandwidth, b" in text
        assert "Outside" in text
        assert "left" not in text.lower().replace("text-align: left", "").replace("align:left", "")
    results.to_excel(tmp_path / "table.xlsx")
    results.to_docx(tmp_path / "table.docx")
    assert "Bandwidth, a" in pd.read_excel(tmp_path / "table.xlsx").to_string()
    assert results.bandwidths.main == (0.6, 0.5)
    gap = results.t_test("LATE(0, 0.5) = LATE(0.4, 0)").effect[0]
    assert gap == pytest.approx(results.params.iloc[1] - results.params.iloc[3])


def test_the_figure_is_a_map_beside_the_effects(results):
    left, right = results.plot().axes
    assert (left.get_xlabel(), left.get_ylabel()) == ("a", "b")
    drawn = {line.get_label(): line.get_xydata() for line in left.lines}
    np.testing.assert_array_equal(drawn["Point"], POINTS)
    np.testing.assert_allclose(right.lines[0].get_ydata(), results.effects.estimate)
    assert results.plot_data().axes[0].get_xlabel() == "distance from the boundary"


def test_groups_and_outcomes_share_their_points(data):
    groups = rd("y ~ 1 | a + b", data, **AT_ZERO).fit_by("half")
    assert len(groups["All"].params) == 11
    assert groups["All"].shares.between(0.45, 0.55).all()
    assert groups.difference(1, 0).pvalues.iloc[0] > 0.01
    assert "Bandwidth, left" not in groups.to_markdown()
    both = rd("y + z ~ 1 | a + b", data, **AT_ZERO).fit()
    assert both["y"].params.index.equals(both["z"].params.index)


def test_balance_finds_jumps_that_cancel_on_average(data, results):
    table = results.balance("z + tilted").table
    expected = rd("z ~ 1 | a + b", data, **AT_ZERO).fit(points=POINTS, bandwidth=(0.6, 0.5))
    assert table.estimate["z"] == pytest.approx(expected.params.iloc[0])
    assert table.pvalue_any_point["tilted"] < 0.01 < table.pvalue.min()


def test_balance_prints_each_pvalue_as_one(results):
    found = results.balance("z")
    tiny = replace(found, table=found.table.assign(pvalue=1e-5, pvalue_any_point=1e-5))
    assert str(tiny).count("<0.001") == 2


@pytest.mark.parametrize("check", ["balance", "describe", "placebo", "sensitivity", "donut"])
def test_every_check_prints_and_exports(results, check):
    found = getattr(results, check)(*(["z"] if check == "balance" else []))
    assert found.title in str(found)
    assert "tabular" in found.to_latex()


def test_balance_says_which_covariates_lose_the_fixed_effects(data):
    results = rd("y ~ 1 | a + b", data, absorb="half", **AT_ZERO).fit(points=POINTS)
    notes = " ".join(results.balance("z + half").notes)
    assert "'half' is fitted without the fixed effects" in notes
    assert "'z'" not in notes


def test_refits_keep_the_points_and_every_check_runs_or_says_why(data, results):
    table = results.sensitivity([0.6, 0.9]).table
    assert table.estimate[0.6] == pytest.approx(results.params.iloc[0])
    wider = results.model.fit(points=POINTS, bandwidth=(0.9, 0.75)).effects
    assert table.estimate[0.9] == pytest.approx(wider.estimate @ results.effects.share)
    assert results.donut().table.nobs_left.is_monotonic_decreasing
    diagnosis = results.diagnose("z")
    not_run = diagnosis.table.query("result == 'not run'")
    assert list(not_run.index) == ["falsification", "distribution"]
    assert "use balance" in str(diagnosis)
    assert results.calibrate(reps=60).rates.max() < 0.2


def test_the_advised_sample_size_has_the_advised_error():
    small, large = (
        rd("y ~ 1 | a + b", simulate("two-scores", n), **AT_ZERO).fit() for n in (5000, 80_000)
    )
    assert small.sample_size(large.mde()) == pytest.approx(80_000, rel=0.3)


@pytest.mark.parametrize(
    "call",
    [
        lambda results: results.honest_int(),
        lambda results: results.model.fit_along("z"),
        lambda results: results.model.randomization_test(window=0.1),
        lambda results: results.model.select_window("z"),
        lambda results: (
            rd("y ~ 1 | lon + lat", simulate("border"), side="inside", cluster="cluster")
            .fit()
            .density_test()
        ),
    ],
)
def test_what_needs_one_running_variable_points_to_the_distance(results, call):
    with pytest.raises(rdcont.OptionError, match="signed_distance"):
        call(results)


def test_the_command_takes_scores_and_borders(capsys, tmp_path):
    scores = ["y ~ t | a + b", "either-score", "--cutoff", "a=0,b=0", "--rule", "any"]
    assert main([*scores, "--points", "-0.5,0;0,-0.5", "--bandwidth", "1,1.5"]) == 0
    assert "LATE(-0.5, 0)" in capsys.readouterr().out
    border = ["y ~ 1 | lon + lat", "border", "--side", "inside", "--cluster", "cluster"]
    assert (
        main([*border, "--points", "4", "--no-degrees", "--plot", str(tmp_path / "map.png")]) == 0
    )
    printed = capsys.readouterr().out
    assert printed.count("LATE(") == 4
    assert "degrees" not in printed

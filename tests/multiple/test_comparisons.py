from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import rdcont
from rdcont import OptionError, rd
from rdcont.core.inference import Inference
from rdcont.core.joint import Piece
from rdcont.datasets import simulate
from rdcont.multiple.joint import aligned
from rdcont.terms import Term


def test_several_outcomes_equal_the_separate_fits(shift):
    data = shift.assign(patchy=(shift.y**2).mask(shift.index % 3 == 0))
    table = rd("y + patchy ~ t | r", data).fit(quantiles=[0.3, 0.6])
    for name in ("y", "patchy"):
        alone = rd(f"{name} ~ t | r", data).fit(quantiles=[0.3, 0.6])
        pd.testing.assert_frame_equal(table[name].summary_frame(), alone.summary_frame())
        pd.testing.assert_series_equal(table.params[name], alone.params, check_names=False)
    assert "patchy: Dropped 1,000 rows" in str(table.summary())
    with pytest.raises(KeyError, match="Did you mean 'patchy'"):
        table["pachy"]
    with pytest.raises(OptionError, match="Did you mean 'kernel'"):
        rd("y + patchy ~ t | r", data).fit(kernal="uniform")


def test_a_binary_outcome_among_others_skips_the_quantiles(roy):
    table = rd("y + I(y > 0) ~ t | r", roy).fit(quantiles=[0.5])
    assert table.params.notna().sum().tolist() == [2, 1]


def test_compare_names_its_columns(shift, shift_fit):
    assert list(rdcont.compare([shift_fit, shift_fit])) == ["y (1)", "y (2)"]
    assert rdcont.compare({"Main": shift_fit})["Main"] is shift_fit
    with pytest.raises(OptionError, match="Call fit"):
        rdcont.compare([rd("y ~ t | r", shift)])


def test_subgroups_are_separate_fits_averaged_by_their_shares():
    data = simulate("shift", 20_000)
    data["g"] = np.where(np.arange(20_000) % 4 == 0, "north", "south")
    data["y"] += 2 * data.t * (data.g == "north")
    table = rd("y ~ t | r", data).fit_by("g", bandwidth=0.5)
    assert list(table) == ["north", "south", "All"]
    alone = rd("y ~ t | r", data, subset="g == 'north'").fit(bandwidth=0.5)
    pd.testing.assert_series_equal(table["north"].params, alone.params)
    shares = np.maximum(1 - data.r.abs() / 0.5, 0).groupby(data.g).sum()
    effects, errors = table.params.iloc[0, :2], table.bse.iloc[0, :2]
    assert table["All"].params["WQ-LATE"] == pytest.approx(np.average(effects, weights=shares))
    within = np.sqrt(((shares / shares.sum() * errors) ** 2).sum())
    assert within < table["All"].bse["WQ-LATE"] < 1.1 * within
    gap = table.difference("north", "south")
    assert gap.bse.iloc[0] == pytest.approx(np.hypot(*errors))
    assert table.test_equality().statistic == pytest.approx(
        gap.wald_test(np.eye(len(gap.params))[0]).statistic
    )
    assert table.test_equality().pvalue < 0.001


def test_groups_that_share_clusters_are_correlated(roy):
    twins = pd.concat([roy.assign(g=0), roy.assign(g=1)]).reset_index(names="pair")
    table = rd("y ~ t | r", twins, cluster="pair", estimand="mean").fit_by("g")
    assert table["All"].bse["LATE"] == pytest.approx(table[0].bse["LATE"])


def test_a_group_that_cannot_be_fitted_is_left_out_and_named(shift):
    groups = pd.Series(np.arange(3000) % 2).mask(shift.index < 3, 7).mask(shift.index > 2990)
    with pytest.warns(rdcont.RDWarning, match="=7 is left out"):
        table = rd("y ~ t | r", shift).fit_by(groups)
    assert list(table) == ["0", "1", "All"]
    assert "9 rows with no" in table.to_markdown()
    with pytest.raises(rdcont.OptionError, match="2 to 200 groups"):
        rd("y ~ t | r", shift).fit_by("r")


def test_a_comparison_gives_intervals_at_any_level(shift):
    groups = rd("y ~ t | r", shift, estimand="mean").fit_by(shift.index % 2 * 1.0)
    limits = groups[1.0].conf_int(0.2)
    pd.testing.assert_frame_equal(groups.conf_int(0.2).loc["1"], limits, check_names=False)
    text = str(groups.summary(alpha=0.2))
    assert "80% confidence intervals" in text
    assert f"{limits.iloc[0, 1]:.3f}]" in text


def test_groups_merge_the_spellings_that_factors_merge(shift):
    model = rd("y ~ r", shift, estimand="mean")
    clean = model.fit_by(np.resize(["north", "east", "north"], len(shift)))
    padded = model.fit_by(np.resize([" north", "east", "north"], len(shift)))
    assert padded.params.equals(clean.params)
    assert "count as one" in " ".join(str(padded).split())


def test_ranks_whose_blocks_do_not_overlap_stand_alone():
    spans = (0.0, 0.39), (0.41, 1.0)
    one = Inference.separate([1], [1])
    records = [SimpleNamespace(terms=[Term("Q-LATE", 0.4, at)], conventional=one) for at in spans]
    (term,), *_ = aligned(records, [Piece.independent(one)] * 2)
    assert (term.heading, term.span) == ("Q-LATE(0.40)", (0.4, 0.4))

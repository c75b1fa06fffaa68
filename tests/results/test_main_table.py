"""The main table of real fits."""

import numpy as np
import pandas as pd
import pytest

import rdcont
from rdcont import OptionError, compare, rd
from rdcont.datasets import simulate

pytestmark = pytest.mark.filterwarnings("ignore::rdcont.RDWarning")


@pytest.fixture(scope="module")
def model(roy):
    return rd("y ~ t | r", roy, estimand="mean")


def cells(results, **options):
    return results.to_frame(stars=None, **options).iloc[:, 0]


def test_the_conventional_estimate_stands_above_robust_inference(model):
    results = model.fit()
    low, high = results.conf_int().loc["LATE"]
    assert cells(results, estimate="conventional", digits=6)[:3].to_dict() == {
        "LATE": f"{results.conventional.estimate['LATE']:.6f}",
        "Robust 95% CI": f"[{low:.6f}, {high:.6f}]",
        "Robust p-value": rdcont.report.numbers.format_pvalue(results.pvalues["LATE"], 6),
    }
    assert "Robust" not in cells(model.fit(bias_correction=False), estimate="conventional").index[1]


def test_averages_and_differences_have_conventional_estimates(model, roy):
    groups, plain = (model.fit_by(roy.index % 2, bias_correction=on) for on in (True, False))
    for made in (lambda each: each["All"], lambda each: each.difference(1, 0)):
        shown = cells(made(groups), estimate="conventional")["LATE"]
        assert shown == f"{made(plain).params['LATE']:.3f}"


def test_a_fuzzy_fit_has_its_first_stage_and_strength(model):
    results = model.fit()
    shown, first = cells(results), results.limits.loc["treatment"]
    assert shown["First stage"] == f"{first.jump:.3f}"
    assert shown["First-stage F"] == f"{(first.corrected / first.std_err) ** 2:,.1f}"


@pytest.mark.parametrize(("treatment", "side"), [("t", "left"), ("I(1 - t)", "right")])
def test_the_untreated_side_is_the_one_with_less_treatment(roy, treatment, side):
    results = rd(f"y ~ {treatment} | r", roy, estimand="mean").fit()
    expected = f"{results.limits.loc['outcome', side]:.3f}"
    assert cells(results.remove_data())["Untreated mean"] == expected


def test_whatever_differs_between_columns_is_stated(roy):
    sharp = rd("y ~ r", roy, estimand="mean")
    kink = rd("y ~ r", roy, estimand="mean", design="kink", subset="r < 0.9")
    table = compare({"a": sharp.fit(), "b": sharp.fit(order=2), "c": kink.fit(cov_type="HC3")})
    frame = table.to_frame()
    assert frame.loc["Polynomial order"].tolist() == ["1", "2", "2"]
    assert frame.loc["Design"].tolist() == ["Sharp", "Sharp", "Sharp kink"]
    assert "Kernel" not in frame.index
    text = table.to_markdown(foot=False)
    for part in ("order, by column: 1; 2; 2.", "triangular kernel", "c: HC3", "with r &lt; 0.9"):
        assert text.count(part) == 1


def test_any_argument_of_fit_can_set_columns_apart(shift):
    model = rd("y ~ t | r", shift)
    table = compare({"a": model.fit(quantiles=0.5), "b": model.fit(quantiles=0.5, trim="none")})
    assert table.to_frame().loc["Option trim"].tolist()[1] == "none"


def test_the_foot_takes_names_in_order_after_the_users_rows(model):
    table = compare({"a": model.fit(), "b": model.fit(bandwidth=0.5)})
    extra = {"Controls": [False, True], "Towns": 1200, "Share": {"b": 0.25}}
    frame = table.to_frame(below=None, foot=["bandwidth", "Kernel"], extra_rows=extra)
    assert frame["b"][1:].to_dict() == {
        "Controls": "Yes",
        "Towns": "1,200",
        "Share": "0.250",
        "Bandwidth": "0.500",
        "Kernel": "Triangular",
    }


@pytest.mark.parametrize(
    "bad",
    [
        {"foot": ["Bandwith"]},
        {"foot": 3},
        {"extra_rows": {"Controls": ["No", "Yes"]}},
        {"extra_rows": {"Controls": {"z": 1}}},
        {"extra_rows": ["Controls"]},
        {"estimate": "robust"},
        {"below": ["ci", "t"]},
    ],
)
def test_a_bad_option_is_named(model, bad):
    with pytest.raises(OptionError, match=next(iter(bad))):
        model.fit().to_latex(**bad)


def test_the_coding_of_a_treatment_reaches_the_table(roy):
    results = rd("y ~ t | r", roy.assign(t=np.where(roy.t, "yes", "no")), estimand="mean").fit()
    assert "'yes' counts as treated" in results.to_markdown()


def test_a_cutoff_that_is_left_out_is_not_counted():
    data = pd.concat(
        [simulate("shift", 3000).assign(c=0), simulate("shift", 40, seed=1).assign(c=5)]
    )
    data = data.reset_index(drop=True)
    results = rd("y ~ t | r", data.assign(r=data.r + data.c), cutoff="c").fit(quantiles=0.5)
    assert cells(results)[["Cutoffs", "Observations"]].tolist() == ["1", "3,000"]
    assert "Left out cutoff 5" in results.to_markdown()


def test_a_single_block_appears_once():
    results = rd("y ~ t | r", simulate("years", 30_000)).fit(pool=(0, 1))
    for options in ({}, {"quantiles": 0.5}, {"labels": {"Q-LATE(0.00–1.00)": "All ranks"}}):
        assert [name for name in cells(results, **options).index if "LATE" in name] == ["WQ-LATE"]
    assert "single block" in results.to_markdown()
    summary = results.summary()
    assert [row.cells[0] for row in summary.tables[1].table.rows] == ["WQ-LATE"]
    assert "single block" in summary.extra_txt


def test_a_comparison_prints_each_note_once(roy):
    model = rd("y ~ t | r | I(2 * r)", roy.assign(y=roy.y.mask(roy.index < 9)), estimand="mean")
    lines = model.fit_by(roy.index % 2).summary().extra_txt.splitlines()
    for start in ("Dropped 9 rows", "Dropped the covariate", "The data are simulated"):
        assert [line.startswith(start) for line in lines if start in line] == [True]


def test_a_comparison_gives_the_same_advice_once(roy):
    noise = np.random.default_rng(0).random(len(roy)) < 0.5
    groups = rd("y ~ t | r", roy.assign(t=noise), estimand="mean").fit_by(
        roy.index % 2, method="rdrobust"
    )
    notes = groups.summary().extra_txt
    assert (notes.count("The first stage is weak"), notes.count("may not cover as stated")) == (
        2,
        1,
    )


def test_the_average_of_groups_has_an_untreated_mean_and_says_why_it_has_no_first_stage(roy):
    group = np.arange(len(roy)) % 4 == 0
    data = roy.assign(y=roy.y + 10 * group)
    fits = rd("y ~ t | r", data, estimand="mean").fit_by(group, bandwidth=0.5)
    table = fits.to_frame(digits=8)
    *means, average = table.loc["Untreated mean"].astype(float)
    assert average == pytest.approx(fits["All"].shares @ means)
    pooled = rd("y ~ t | r", data, estimand="mean").fit(bandwidth=0.5)
    assert average == pytest.approx(pooled.limits.left["outcome"], abs=0.3)
    assert table.loc["First stage", "All"] == ""
    assert "its own first stage, so 'All' has none" in fits.to_markdown()
    assert "first stage" not in rd("y ~ r", data, estimand="mean").fit_by(group).to_markdown()


def test_a_table_says_where_its_clusters_are_counted(roy):
    model = rd("y ~ t | r", roy, estimand="mean", cluster=np.arange(len(roy)))
    results, note = model.fit(bandwidth=0.3, bias_bandwidth=0.6), "Clusters are counted inside"
    assert cells(results)["Clusters"] == f"{(roy.r.abs() < 0.6).sum():,}"
    assert note in results.to_markdown()
    assert note in str(compare([results]))
    assert note not in results.to_markdown(foot="Observations")
    assert note not in model.fit(bandwidth=0.3).to_markdown()

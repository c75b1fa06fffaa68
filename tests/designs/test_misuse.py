"""Calls that could run, but would answer another question than the user's."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

from rdcont import MeanRD, OptionError, RDWarning, rd
from rdcont.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::rdcont.RDWarning")


def says(results, phrase):
    return any(phrase in note for note in results.notes)


@pytest.fixture(scope="module")
def scores():
    """Those who score 70 or less are treated, with an effect of 2."""
    rng = np.random.default_rng(0)
    s = rng.integers(40, 101, 4000)
    t = s <= 70
    data = {"s": s, "t": t, "y": 0.05 * s + 2 * t + rng.normal(size=4000)}
    noise, fuzzy = rng.normal(size=4000), rng.random(4000) < 0.1 + 0.7 * t
    return data | {"fuzzy": fuzzy, "dose": noise + 2 * t, "spread": noise * (1 + 3 * t)}


@pytest.mark.parametrize("treatment", ["t", "1", "fuzzy", "dose", "spread"])
def test_rows_at_the_cutoff_on_the_wrong_side(treatment, scores):
    for running, cutoff, wrong, sound in (
        ("s", 70, "right", "left"),
        ("I(-s)", -70, "left", "right"),
    ):
        formula = f"y ~ {treatment} | {running}"
        with pytest.warns(RDWarning, match=f"pass at_cutoff='{sound}'"):
            rd(formula, scores, cutoff=cutoff, at_cutoff=wrong).fit(bandwidth=10)
        results = rd(formula, scores, cutoff=cutoff, at_cutoff=sound).fit(bandwidth=10)
        assert not says(results, "at_cutoff")


@pytest.mark.parametrize("treatment", ["t", "fuzzy", "dose", "spread"])
def test_a_treatment_that_contradicts_the_default_side_stops_the_call(treatment, scores):
    for build in (
        lambda: rd(f"y ~ {treatment} | s", scores, cutoff=70),
        lambda: rd(f"y + I(2 * y) ~ {treatment} | s", scores, cutoff=70),
        lambda: MeanRD(scores["y"], scores[treatment], scores["s"], cutoff=70),
    ):
        with pytest.raises(OptionError, match=r"pass at_cutoff='left'.*pass at_cutoff='right'"):
            build()
    mirrored = rd(f"y ~ {treatment} | I(-s)", scores, cutoff=-70)  # for which the default is sound
    assert not says(mirrored.fit(), "at_cutoff")


def test_the_outcome_alone_gives_only_a_warning(scores):
    with pytest.warns(RDWarning, match="pass at_cutoff='left'"):
        rd("y ~ 1 | s", scores, cutoff=70).fit()


def test_following_the_advice_gives_the_truth(scores):
    results = rd("y ~ t | s", scores, cutoff=70, at_cutoff="left").fit()
    assert abs(results.params.iloc[0] - 2) < 2 * results.bse.iloc[0]


def test_the_command_stops_and_obeys_likewise(scores, varied, tmp_path, capsys):
    for data, formula, cutoff, insisting in (
        (scores, "y ~ t | s", "70", ["--at-cutoff", "right"]),
        (varied, "y ~ t | x | z + made", "0", ["--allow-jumps"]),
    ):
        pd.DataFrame(data).to_csv(tmp_path / "data.csv", index=False)
        command = [formula, str(tmp_path / "data.csv"), "--cutoff", cutoff, "--estimand", "mean"]
        assert main(command) == 2
        assert " ".join(insisting) in " ".join(capsys.readouterr().err.split())
        assert main([*command, *insisting]) == 0


def test_one_row_at_the_cutoff_counts_only_if_the_rule_has_no_other_exception():
    rng = np.random.default_rng(0)
    x = np.arange(-300, 301)
    data = {"x": x, "y": rng.normal(size=601), "exact": x > 0, "fuzzy": (x > 0) & (x % 30 > 0)}
    with pytest.raises(OptionError, match="at_cutoff"):
        rd("y ~ exact | x", data, estimand="mean")
    assert not says(rd("y ~ fuzzy | x", data, estimand="mean").fit(), "at_cutoff")


@pytest.fixture(scope="module")
def varied():
    """The effect is z − 2.65, which averages 0.35."""
    rng = np.random.default_rng(0)
    x, z, noise = rng.uniform(-1, 1, 4000), rng.normal(3, 1, 4000), rng.normal(size=4000)
    t = rng.random(4000) < 0.1 + 0.7 * (x >= 0)
    data = {"x": x, "z": z, "t": t, "made": z * t, "dose": rng.normal(size=4000) + 3 * (x >= 0)}
    return data | {"y": x + (x >= 0) * (z - 2.65) + noise, "k": rng.choice(["a", "b"], 4000)}


@pytest.mark.parametrize(
    ("formula", "term", "design"),
    [
        ("y ~ 1 | x | z + z:I(x >= 0)", "z:I(x >= 0)", "discontinuity"),
        ("y ~ 1 | x | k * I(x >= 0)", "k[b]:I(x >= 0)", "discontinuity"),
        ("y ~ t | x | z + made", "made", "discontinuity"),
        ("y ~ dose | x | z + z:dose", "z:dose", "discontinuity"),
        ("y ~ 1 | x | z + z:maximum(x, 0)", "z:maximum(x, 0)", "kink"),
    ],
)
def test_a_covariate_that_the_cutoff_changes_stops_the_fit(formula, term, design, varied):
    model = rd(formula, varied, design=design, estimand="mean")
    with pytest.raises(OptionError, match=r"fit_by.*allow_jumps=True") as caught:
        model.fit(bandwidth=0.5)
    assert f"The covariate '{term}'" in str(caught.value)
    assert says(model.fit(bandwidth=0.5, allow_jumps=True), f"The covariate '{term}'")


@pytest.mark.parametrize("formula", ["y ~ t | x | z + made", "y ~ dose | x | z + z:dose"])
def test_every_way_of_fitting_stops_and_can_be_told_not_to(formula, varied):
    model = rd(formula, varied)
    for fit in (model.fit, partial(model.fit_by, "k"), partial(model.fit_along, "k")):
        with pytest.raises(OptionError, match="by construction"):
            fit()
        assert "by construction" in " ".join(str(fit(allow_jumps=True).summary()).split())


def test_a_kept_interaction_gives_the_effect_where_the_other_variable_is_zero(varied):
    model = rd("y ~ 1 | x | z + z:I(x >= 0)", varied, estimand="mean")
    low, high = model.fit(allow_jumps=True).conf_int().iloc[0]
    assert low < -2.65 < high < 0


@pytest.mark.parametrize(
    "terms", ["z + center(z):I(x >= 0)", "z * x + bs(x, df=6)", "I(x**2) + I(x**3):I(x >= 0)"]
)
def test_sound_interactions_pass_in_silence(terms, varied):
    for running in (varied["x"], np.round(varied["x"] * 10)):
        results = rd(f"y ~ 1 | x | {terms}", varied | {"x": running}, estimand="mean").fit()
        assert not says(results, "by construction")

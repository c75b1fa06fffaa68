"""The warning of a wrong cutoff, and the allowance for forgotten clusters, in every design."""

import re

import numpy as np
import pandas as pd
import pytest

from rdcont import rd

pytestmark = pytest.mark.filterwarnings("ignore::rdcont.RDWarning")

SWITCH, CLUSTERS = "switches where", "share their noise"


def said(phrase, formula, data, fit=None, **options):
    notes = rd(formula, data, **options).fit(**fit or {}).notes
    return next((note for note in notes if phrase in note), "")


def scores(kind, n=5000):
    """The treatment switches at 420."""
    rng = np.random.default_rng(0)
    r = rng.uniform(200, 800, n)
    t = {
        "exact": 1.0 * (r >= 420),
        "fuzzy": 1.0 * (rng.random(n) < 0.1 + 0.7 * (r >= 420)),
        "dose": rng.normal(size=n) + 2 * (r >= 420),
    }[kind]
    return pd.DataFrame({"y": t + r / 300 + rng.normal(size=n), "t": t, "r": r})


@pytest.mark.parametrize("kind", ["exact", "fuzzy", "dose"])
@pytest.mark.parametrize("estimand", ["mean", "auto"])
def test_a_wrong_cutoff_is_told_where_the_treatment_switches(kind, estimand):
    data = scores(kind)
    for cutoff in (390, 450, 600):
        note = said(SWITCH, "y ~ t | r", data, cutoff=cutoff, estimand=estimand)
        assert note.startswith("Warning")
        assert float(re.search(r"about ([\d.]+)", note)[1]) == pytest.approx(420, abs=2)
    assert not said(SWITCH, "y ~ t | r", data, cutoff=420, estimand=estimand)


def test_the_switch_is_in_the_users_units():
    data = scores("exact", 40_000).assign(r=lambda d: np.floor(d.r), own=lambda d: d.index % 2 * 50)
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data.r - 420, unit="D")
    options = {"fit": {"bandwidth": 100}, "estimand": "mean"}
    note = said(SWITCH, "y ~ t | r", data, cutoff=450, **options)
    assert "about 420, by +1," in note
    assert "first stage is misfit" in note
    misfit = rd("y ~ t | r", data, cutoff=450, estimand="mean").fit(bandwidth=100)
    assert re.search(r"First stage: +misfit", str(misfit.summary()))
    assert misfit.to_frame().filter(like="First", axis=0).y.tolist() == ["Misfit"]
    assert "about 2020-01-01," in said(SWITCH, "y ~ t | day", data, cutoff="2020-01-03", **options)
    several = said(SWITCH, "y ~ t | I(r + own)", data, cutoff=data.own + 450, **options)
    assert "about 30 below its cutoff" in several


def test_a_rule_that_changes_only_the_spread():
    data = scores("dose").eval("t = (t - 2 * (r >= 420)) * (1 + 3 * (r >= 420))")
    note = said(SWITCH, "y ~ t | r", data, cutoff=650)
    assert "spread of the treatment" in note
    assert float(re.search(r"about ([\d.]+)", note)[1]) == pytest.approx(420, abs=2)


def test_a_second_threshold_or_a_steep_curve_is_no_wrong_cutoff():
    data, options = scores("dose", 20_000), {"cutoff": 420, "estimand": "mean"}
    for more in (2.5 * (data.r > 450), 5 * (data.r > 790), 6 * np.tanh((data.r - 470) / 20)):
        assert not said(SWITCH, "y ~ t | r", data.assign(t=data.t + more), **options)


def towns(count=600, shared=1.0):
    """Twenty people a town, with the town's score and dose. Nothing has an effect."""
    rng = np.random.default_rng(0)
    town = np.repeat(np.arange(count), 20)
    r, wealth = rng.uniform(-1, 1, count)[town], rng.normal(size=count)[town]
    dose, noise = 2 * (r >= 0) + rng.normal(size=count)[town], rng.normal(size=(2, len(town)))
    data = {"y": r + shared * wealth + noise[0], "r": r, "wealth": wealth, "town": town}
    return pd.DataFrame(data).assign(
        dose=dose, own_dose=2 * (r >= 0) + noise[1], t=2 * (r >= 0) + noise[1] > 1
    )


@pytest.mark.parametrize("estimand", ["mean", "auto"])
@pytest.mark.parametrize("treatment", ["1", "t", "own_dose"])
def test_forgotten_clusters(treatment, estimand):
    formula = f"y ~ {treatment} | r"
    assert "noise in 'y'" in said(CLUSTERS, formula, towns(), estimand=estimand)
    assert not said(CLUSTERS, formula, towns(), estimand=estimand, cluster="town")
    assert not said(CLUSTERS, formula, towns(shared=0), estimand=estimand)


def test_what_the_controls_explain_is_not_shared_noise():
    data = towns().assign(state=lambda d: d.town % 30).eval("z = y - wealth + sin(state)")
    assert not said(CLUSTERS, "y ~ 1 | r | wealth", data, estimand="mean")
    assert said(CLUSTERS, "z ~ 1 | r", data, estimand="mean")
    assert not said(CLUSTERS, "z ~ 1 | r", data, estimand="mean", absorb="state")


def test_a_dose_set_by_town_is_no_mass_point():
    data, fit = towns(100, shared=0), {"bandwidth": 0.5}
    assert said(CLUSTERS, "y ~ dose | r", data, fit)
    for cluster in (None, "town"):
        assert not said("mass point", "y ~ dose | r", data, fit, cluster=cluster)
    assert said("mass point", "y ~ maximum(dose, 2 * (r >= 0)) | r", data, fit, cluster="town")

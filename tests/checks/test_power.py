"""Power, the minimum detectable effect and the sample size."""

import numpy as np
import pandas as pd
import pytest

import rdcont
from rdcont import rd
from rdcont.cli import main
from rdcont.datasets import simulate


@pytest.fixture(scope="module")
def sharp():
    return rd("y ~ r", simulate("sharp", 2000), estimand="mean")


@pytest.mark.parametrize("design", ["sharp", "roy", "kink"])
def test_power_and_the_detectable_effect_are_rdpowers(design):
    rdpower = pytest.importorskip("rdpower")
    data = simulate(design, 3000)
    formula, options = ("y ~ t | r", {"fuzzy": data.t}) if design == "roy" else ("y ~ 1 | r", {})
    kind = "kink" if design == "kink" else "discontinuity"
    options |= {"data": data[["y", "r"]], "alpha": 0.1}
    options |= {"deriv": 1, "p": 2} if design == "kink" else {}
    res = rd(formula, data, estimand="mean", design=kind).fit(method="rdrobust")
    effect = 2 * res.bse.iloc[0]
    expected = rdpower.rdpower(tau=effect, **options)["power_rbc"]
    assert res.power(effect, alpha=0.1) == pytest.approx(expected, abs=1e-4)
    # Its search can go round for ever from its own starting point.
    expected = rdpower.rdmde(beta=0.9, init_cond=1.5 * effect, **options)["mde"]
    assert res.mde(0.9, 0.1) == pytest.approx(expected, rel=1e-4)


def test_the_senate(public_data):
    res = rd("vote ~ 1 | margin", pd.read_csv(public_data / "senate.csv"), estimand="mean").fit(
        method="rdrobust"
    )
    assert (round(res.power(5), 4), round(res.mde(), 3)) == (0.8190, 4.878)
    assert res.sample_size(5, fixed_bandwidth=True) == 1235


@pytest.mark.parametrize("design", ["sharp", "roy", "shift", "clustered"])
def test_the_three_agree_in_every_design(design):
    data = simulate(design, 3000)
    res = rd("y ~ t | r", data, cluster=data.get("cluster")).fit(quantiles=[0.3, 0.5, 0.7])
    mde = res.mde(0.7, alpha=0.01)
    assert res.power([0, mde], 0.01) == pytest.approx([0.01, 0.7])
    assert res.sample_size(mde, 0.7, 0.01) == res.nobs
    assert res.remove_data().mde() == res.mde()
    assert res.power(np.ones((2, 3))).shape == (2, 3)
    table = res.power_analysis([mde / 2, mde], 0.7, 0.01).table
    assert table["nobs_needed"].tolist() == res.sample_size([mde / 2, mde], 0.7, 0.01).tolist()
    if design == "clustered":
        assert table["clusters_needed"].iloc[1] == data.cluster.nunique()


@pytest.mark.parametrize(
    ("options", "fixed", "growth"),
    [
        ({}, None, 2 ** (28 / 13)),
        ({"bandwidth": "mse"}, None, 2**2.5),
        ({}, True, 4),
        ({"bandwidth": 0.5}, None, 4),
        ({"bandwidth": 0.5}, False, 2 ** (28 / 13)),
        ({"bandwidth": "cer"}, None, 2 ** (8 / 3)),
    ],
)
def test_half_the_effect_takes_more_rows_if_the_bandwidth_narrows(options, fixed, growth):
    data = simulate("sharp", 2000)
    res = rd("I(y + 100 * r * abs(r)) ~ r", data, estimand="mean").fit(**options)
    rows = res.sample_size(res.mde() / 2, fixed_bandwidth=fixed)
    assert isinstance(rows, int)
    assert rows == pytest.approx(2000 * growth, abs=1)


def test_a_straight_outcome_narrows_the_bandwidth_less(sharp):
    res = sharp.fit(bandwidth="mse")
    assert 2000 * 2 ** (1 / 0.45) <= res.sample_size(res.mde() / 2) < 2000 * 2**2.5


def test_the_table_the_curve_and_the_command(sharp, capsys):
    res = sharp.fit()
    found = res.power_analysis([0, 0.2])
    assert found.table["nobs_needed"].isna().tolist() == [True, False]
    assert "not the estimate" in " ".join(found.notes)
    assert f"{res.power(0.2):.3f}" in found.to_latex()
    effects, powers = res.plot_power().axes[0].lines[0].get_data()
    assert np.asarray(powers) == pytest.approx(res.power(effects))
    row = "Minimum detectable effect"
    assert row not in res.to_text()
    table = rdcont.compare([res, sharp.fit(bandwidth=1)]).to_frame(foot=row, digits=6)
    assert float(table.loc[row].iloc[0]) == pytest.approx(res.mde(), abs=1e-6)
    assert main(["y ~ r", "sharp", "--power", "0.1,0.2"]) == 0
    assert "80% power" in capsys.readouterr().out


def test_a_weak_first_stage_or_a_tiny_study_is_a_warning(sharp):
    with pytest.warns(rdcont.WeakFirstStageWarning):
        weak = rd("y ~ t | r", simulate("roy", 1000, alpha=0.1), estimand="mean").fit()
    for call in (weak.power, weak.sample_size, lambda _: weak.mde()):
        with pytest.warns(rdcont.WeakFirstStageWarning, match="power"):
            call(0.1)
    with pytest.warns(rdcont.RDWarning, match="rows in its bandwidth"):
        sharp.fit().sample_size(10)
    strong = rd("y ~ t | r", simulate("roy"), estimand="mean").fit(method="rdrobust")
    with pytest.warns(rdcont.RDWarning, match="would have a weak first stage"):
        strong.sample_size(4 * strong.mde())


@pytest.mark.filterwarnings("ignore::rdcont.WeakFirstStageWarning")
@pytest.mark.parametrize("sign", [1, -1])
def test_power_that_peaks_and_falls_is_stated_and_drawn(sign):
    r, v, e = np.random.default_rng(0).normal(size=(3, 4000))
    t = 0.2 * (r >= 0) + v
    data = {"y": sign * v + 0.3 * e, "t": t, "r": r}
    res = rd("y ~ t | r", data, estimand="mean").fit(bandwidth=1)
    found, effects = res.power_analysis(), np.linspace(-20, 20, 40_001)
    powers, notes = res.power(effects), " ".join(found.notes)
    assert found.mde == np.inf
    assert powers.max() > 0.8 > res.power(1e9)
    assert f"tends to {res.power(1e9):.0%}" in notes
    assert f"peaks at {powers.max():.0%}" in notes
    axes = found.plot().axes[0]
    assert axes.lines[0].get_ydata().max() == pytest.approx(powers.max(), abs=0.02)
    assert axes.lines[1].get_label() == "80% power"


def test_bad_options_are_refused(sharp):
    res = sharp.fit()
    for call, message in [
        (lambda: res.power("big"), "effect="),
        (lambda: res.power([1, np.nan]), "finite"),
        (lambda: res.power(1, alpha=5), "alpha=5"),
        (lambda: res.mde(80), "power=80"),
        (lambda: res.mde(0.03), "power=0.03"),
        (lambda: res.sample_size(0), "No study"),
    ]:
        with pytest.raises(rdcont.OptionError, match=message):
            call()

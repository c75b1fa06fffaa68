"""Rows with `freq_weights` give the results of the people that they stand for."""

import warnings
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import rdcont
from rdcont import frequencies, rd
from rdcont.cli import main
from rdcont.core.variances import neighbour_residuals

pytestmark = pytest.mark.filterwarnings("ignore::rdcont.RDWarning")
GRID = {"quantiles": [0.25, 0.5, 0.75]}


@cache
def cells(design, rows=1500):
    """Return rows whose counts depend on their values, so that no unweighted statistic will do."""
    data = rdcont.datasets.simulate("sharp" if design == "rule" else design, rows)
    generator = np.random.default_rng(1)
    if design == "rule":
        data = data.assign(t=data.r.clip(upper=0), y=data.y - data.t)
    data = data.assign(
        n=1 + generator.poisson(0.3 + 2 * (data.r.abs() > 0.3) + (data.y > data.y.median())),
        state=generator.integers(40, size=rows),
        year=generator.integers(30, size=rows),
        town=generator.integers(rows // 3, size=rows),
        sex=generator.integers(2, size=rows),
        w=generator.uniform(0.3, 2, rows),
        x=generator.normal(size=rows) + 0.3 * data.y,
        z=np.where(generator.random(rows) < 0.1, np.nan, generator.normal(size=rows)),
    )
    return data.assign(
        coarse=(data.r * 15).round() / 15 + 1 / 30 * np.sign(data.r), c=10.0 * data.sex
    )


def people(data):
    return data.loc[data.index.repeat(data.n)].reset_index(drop=True)


def models(design, /, formula="y ~ t | r", **options):
    data = cells(design)
    return rd(formula, data, freq_weights="n", **options), rd(formula, people(data), **options)


def assert_same(ours, theirs):
    assert_frame_equal(ours, theirs, rtol=1e-6, atol=1e-9)


def assert_same_fit(ours, theirs):
    assert (ours.nobs, ours.nobs_effective) == (theirs.nobs, theirs.nobs_effective)
    assert_allclose(
        ours.bandwidths.widest + ours.bandwidths.main,
        theirs.bandwidths.widest + theirs.bandwidths.main,
        rtol=1e-7,
    )
    assert_same(ours.summary_frame(), theirs.summary_frame())
    assert_same(ours.effects, theirs.effects)
    # What was dropped is counted in rows of the data.
    notes = ([e for e in fit.notes if not e.startswith("Dropped")] for fit in (ours, theirs))
    assert next(notes) == next(notes)


MODELS = {
    "plain": {},
    "covariates": {"formula": "y ~ t | r | x + C(sex)"},
    "weights": {"weights": "w"},
    "clusters": {"cluster": "state"},
    "two-way": {"cluster": ["state", "year"]},
    "factors": {"formula": "y ~ t | r | x", "absorb": "town + year"},
    "clustered factors": {"absorb": "town", "cluster": "state", "weights": "w"},
    "cutoffs": {"formula": "y ~ t | I(r + c)", "cutoff": "c"},
}
DESIGNS = {
    "mean": ("roy", {"estimand": "mean"}, {}),
    "quantile": ("roy", {}, GRID),
    "kink": ("kink", {"design": "kink"}, GRID),
    "known rule": ("rule", {"design": "kink", "estimand": "quantile"}, GRID),
    "continuous": ("floor", {}, {}),
    "mass point": ("exact-floor", {}, {}),
}


@pytest.mark.parametrize(
    ("design", "model"),
    [
        *product(["mean", "continuous"], MODELS),
        *product(["quantile", "kink", "known rule", "mass point"], ["covariates", "two-way"]),
        ("quantile", "factors"),
        ("mass point", "cutoffs"),
    ],
)
def test_every_design_gives_the_peoples_results(design, model):
    name, described, options = DESIGNS[design]
    assert_same_fit(*(each.fit(**options) for each in models(name, **described, **MODELS[model])))


@pytest.mark.parametrize(
    ("design", "described", "options"),
    [
        *(("mean", {}, {"cov_type": kind}) for kind in ("HC0", "HC1", "HC2", "HC3")),
        *(("mean", {"cluster": "state"}, {"cov_type": kind}) for kind in ("CR1", "CR2", "CR3")),
        ("mean", {"cluster": "state"}, {"cov_type": "jackknife"}),
        ("mean", {"cluster": "state"}, {"cov_type": "bootstrap", "reps": 10}),
        ("mean", {}, {"bandwidth": "cercomb2", "adjust_mass_points": False, "neighbours": 7}),
        ("mean", {"formula": "y ~ t | coarse"}, {}),
        ("quantile", {}, {"cov_type": "HC1", "smooth": True, "bandwidth": "per-quantile"}),
        ("quantile", {}, {"method": "plugin"}),
        ("quantile", {}, {"method": "plugin", "bandwidth": 0.5}),
        ("kink", {}, {"method": "plugin"}),
        ("kink", {}, {"constrained": True}),
        ("known rule", {"formula": "I(np.round(np.exp(y), 1)) ~ t | r"}, {}),
        ("continuous", {}, {"cov_type": "HC1", "bandwidth": "mse", **GRID}),
        ("continuous", {}, {"method": "plugin"}),
        ("continuous", {}, {"bandwidth": "per-quantile"}),
    ],
)
def test_so_does_every_option(design, described, options):
    name, usual, grid = DESIGNS[design]
    assert_same_fit(*(each.fit(**grid, **options) for each in models(name, **usual, **described)))


@pytest.mark.parametrize("model", ["plain", "covariates", "two-way", "factors"])
def test_so_do_effects_along_moderators(model):
    pair = models("roy", **MODELS[model])
    assert_same_fit(*(each.fit_along("z + C(year % 3)") for each in pair))


@cache
def fits(design, model="plain"):
    name, described, options = DESIGNS[design]
    return [each.fit(**options) for each in models(name, **described, **MODELS[model])]


CHECKS = {
    "density": lambda fit: fit.density_test().table,
    "binomial": lambda fit: fit.density_test().binomial,
    "balance": lambda fit: fit.balance("x + z").table,
    "falsification": lambda fit: fit.falsification("x + z").table.drop(columns="adjusted_pvalue"),
    "placebo": lambda fit: fit.placebo().table,
    "donut": lambda fit: fit.donut([0, 0.05]).table,
    "sensitivity": lambda fit: pd.DataFrame([fit.sensitivity([0.4, 0.7]).test.statistic]),
    "describe": lambda fit: fit.describe("y + z").table,
    "limits": lambda fit: fit.limits,
    "set": lambda fit: fit.conf_set(),
}


@pytest.mark.parametrize(
    ("design", "model", "check"),
    [
        *product(["mean"], ["plain", "clustered factors"], CHECKS),
        *product(["continuous"], ["weights"], ["density", "falsification", "placebo", "set"]),
    ],
)
def test_so_does_every_check(design, model, check):
    assert_same(*map(CHECKS[check], fits(design, model)))


@pytest.mark.parametrize("model", ["plain", "weights", "clusters", "factors"])
def test_so_do_honest_intervals(model):
    ours, theirs = (fit.honest_int() for fit in fits("mean", model))
    for name in ("estimate", "std_err", "max_bias", "bandwidth", "curvature"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-6)


def test_so_do_the_distributions():
    assert_same(*(fit.distribution_effects() for fit in fits("quantile")))
    assert_same(*(fit.inequality() for fit in fits("quantile")))
    assert_same(*(fit.outcome_quantiles(0.5) for fit in fits("continuous")))


@pytest.mark.parametrize("model", ["plain", "two-way"])
def test_so_do_groups(model):
    ours, theirs = (each.fit_by("sex", **GRID) for each in models("roy", **MODELS[model]))
    assert_same(ours["All"].effects, theirs["All"].effects)
    assert_same(ours.difference(1, 0).effects, theirs.difference(1, 0).effects)
    assert ours.difference(1, 0).nobs == ours["All"].nobs == theirs["All"].nobs
    assert ours.test_equality().pvalue == pytest.approx(theirs.test_equality().pvalue)


@pytest.mark.parametrize("bins", ["es", "qs", "esmv", "qsmv", 12])
def test_so_does_the_picture(bins):
    def drawn(fit):
        (ax, *_) = fit.plot_data(bins=bins, ci=True, band=True).axes
        paths = [path.vertices for each in ax.collections for path in each.get_paths()]
        return np.concatenate([*(line.get_xydata() for line in ax.lines), *paths])

    assert_allclose(*map(drawn, fits("mean")), rtol=1e-6, atol=1e-9)


def test_so_does_a_boundary():
    pair = models("sharp", "y ~ 1 | r + x", cutoff={"r": 0, "x": 0})
    ours, theirs = (each.fit(points=[(0, 0.5), (0.3, 0)]) for each in pair)
    assert_same(ours.summary_frame(), theirs.summary_frame())
    assert_same(ours.balance("z").table, theirs.balance("z").table)


def test_so_do_randomization_and_power():
    pair = models("sharp", estimand="mean")
    assert_same(*(each.randomization_test(0.02, reps=99).table for each in pair))
    assert_same(*(each.select_window("x + z", reps=99).table for each in pair))
    assert_same(*(fit.power_analysis().table for fit in fits("mean")))


def test_simulated_pvalues_agree_to_their_noise():
    ours, theirs = (fit.falsification("x + z") for fit in fits("mean"))
    assert_allclose(ours.table["adjusted_pvalue"], theirs.table["adjusted_pvalue"], atol=0.05)
    assert ours.distribution_test.statistic == pytest.approx(
        theirs.distribution_test.statistic, rel=0.15
    )


def test_the_bootstrap_draws_people():
    # 200 draws give each error to 5%. Drawing the rows would make it about 70% larger.
    pair = models("sharp", estimand="mean")
    ours, theirs = (each.fit(bandwidth=0.6, cov_type="bootstrap", reps=200) for each in pair)
    assert_allclose(ours.bse, theirs.bse, rtol=0.2)


def test_neighbours_are_people():
    generator = np.random.default_rng(0)
    for count in (1, 3, 6):
        x, values = np.sort(generator.integers(60, size=80)) / 7, generator.normal(size=80)
        n = 1 + generator.poisson(0.4, 80)
        expected = neighbour_residuals(x.repeat(n), values.repeat(n), count)
        assert_allclose(neighbour_residuals(x, values, count, n).repeat(n), expected, atol=1e-12)


def test_statistics_are_those_of_the_people():
    generator, levels = np.random.default_rng(0), np.linspace(0, 1, 13)
    values, n = generator.normal(size=30), generator.integers(1, 5, 30)
    assert_allclose(frequencies.quantile(values, n, levels), np.quantile(values.repeat(n), levels))
    assert frequencies.std(values, n) == pytest.approx(values.repeat(n).std(ddof=1))
    assert_allclose(values[frequencies.every(4, n)], values.repeat(n)[::4])


def census(size=20_000, seed=0):
    generator = np.random.default_rng(seed)
    age = generator.integers(-30, 30, size)
    return pd.DataFrame({"age": age, "y": 1 * (generator.random(size) < 0.3 + 0.2 * (age >= 0))})


def table(data):
    return data.value_counts().rename("n").reset_index()


def test_billions_of_people_are_never_expanded():
    small = table(census())
    large = small.assign(n=small.n * 10**8)
    one, other = (
        rd("y ~ age", each, freq_weights="n").fit(bandwidth=10, cov_type="HC2")
        for each in (small, large)
    )
    assert other.nobs == 2 * 10**12
    assert_allclose(other.bse * 10**4, one.bse, rtol=0.01)
    # By default, so many people who share each age's small sample count as that sample.
    assert_allclose(other.model.fit(bandwidth=10).bse, one.bse, rtol=0.25)
    assert other.diagnose().table.loc["density", "pvalue"] < 1e-9
    with pytest.raises(rdcont.EstimationError, match="simulates each person"):
        other.calibrate()


def test_calibration_gives_each_person_their_own_noise():
    assert rd("y ~ age", table(census(3000)), freq_weights="n").fit().calibrate(reps=60).passed


def test_the_model_classes_and_the_command_take_it(tmp_path, capsys):
    data = table(census())
    expected = rd("y ~ age", census()).fit()
    for model in (
        rdcont.MeanRD(data.y, None, data.age, freq_weights=data.n),
        rdcont.MeanRD.from_formula("y ~ age", data, freq_weights="n"),
    ):
        assert_same(model.fit().summary_frame(), expected.summary_frame())
    data.to_csv(tmp_path / "cells.csv", index=False)
    main(["y ~ age", str(tmp_path / "cells.csv"), "--cutoff", "0", "--freq-weights", "n"])
    printed = capsys.readouterr().out
    assert "20,000" in printed
    assert "Frequency weights" in printed


@pytest.mark.parametrize(
    ("count", "message"),
    [(1.5, "not a whole number in 1 row"), (-1, "negative"), (1e30, "sums to")],
)
def test_what_is_no_count_is_refused(count, message):
    data = table(census()).astype(float)
    data.loc[3, "n"] = count
    with pytest.raises(rdcont.DataError, match=message):
        rd("y ~ age", data, freq_weights="n")


def test_empty_cells_are_dropped():
    data = table(census())
    data.loc[:4, "n"] = 0
    fit = rd("y ~ age", data, freq_weights="n").fit()
    assert fit.nobs == data.n.sum()
    assert "Dropped 5 rows with zero weight." in fit.notes


@pytest.mark.parametrize("split", [1, 2, 5])
def test_counts_given_as_sampling_weights_are_warned_of(split):
    data = table(census().assign(region=np.arange(20_000) % split))
    with pytest.warns(rdcont.RDWarning, match="cells of a table.*not 20,000.*freq_weights="):
        rd("y ~ age", data, weights="n").fit()


@pytest.mark.parametrize("size", [200, 1000, 20_000])
def test_a_surveys_whole_weights_get_only_a_note(size):
    data = census(size).assign(w=np.random.default_rng(1).integers(50, 150, size))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert "freq_weights=" in " ".join(rd("y ~ age", data, weights="w").fit().notes)


def test_cell_means_given_as_people_are_warned_of():
    data = census().assign(sex=np.arange(20_000) % 2).groupby(["age", "sex"]).y
    data = data.agg(y="mean", n="size").reset_index()
    with pytest.warns(rdcont.RDWarning, match="'y' is the mean of a row's people"):
        rd("y ~ age", data, freq_weights="n", estimand="mean").fit()

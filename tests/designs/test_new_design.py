"""A design from outside the package, whose terms are no grid, gets all that results can do."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pytest
import statsmodels.formula.api as smf

import rdcont
from rdcont.core.bandwidths import Bandwidths
from rdcont.core.effects import Effects, MeanPlan
from rdcont.core.jump import Jump, Polynomial
from rdcont.core.linear import Effect, Linear
from rdcont.datasets import simulate
from rdcont.notes import Fact
from rdcont.options.common import Method
from rdcont.terms import Axis, Family, Term


@dataclass(frozen=True, eq=False)
class LevelAndSlope(MeanPlan):
    def __call__(self, sides):
        jumps = [Jump(sides, Polynomial(self.kernel, k, 1), self.bandwidths) for k in (0, 1)]

        level, slope = (jump.both(jump.outcome) for jump in jumps)
        effects = [Effect(Linear.stack(pair)) for pair in zip(level, slope, strict=True)]
        return Effects.of((Term("Level"), Term("Slope")), jumps[0], effects)


def make_plan(sides, options):
    bandwidths = Bandwidths(options.bandwidth, options.bandwidth)
    return LevelAndSlope(Polynomial(options.kernel), bandwidths), []


class LevelAndSlopeRD(rdcont.RDModel):
    _methods: ClassVar = {"sandwich": Method(make_plan, {"kernel": "uniform"})}
    _diagnostics = (lambda fit: [Fact("Terms", str(len(fit.record.terms)))],)

    def fit(self, *, bandwidth=0.5, kernel=None, cov_type="robust", reps=500):
        return self._fit(bandwidth=bandwidth, kernel=kernel, cov_type=cov_type, reps=reps)


@pytest.fixture(scope="module")
def data():
    return simulate("clustered").eval("right = 1 * (r >= 0)")


@pytest.fixture(scope="module")
def model(data):
    return LevelAndSlopeRD.from_formula("y ~ 1 | r", data, cluster="cluster")


def test_its_clustered_errors_are_those_of_a_regression(model, data):
    near = data.query("abs(r) <= 0.5")
    errors = {"groups": near.cluster, "use_correction": False}
    peer = smf.ols("y ~ right * (r + I(r ** 2))", near).fit(cov_type="cluster", cov_kwds=errors)
    results = model.fit()
    np.testing.assert_allclose(results.params, peer.params[["right", "right:r"]])
    excess = results.bse.to_numpy() / peer.bse[["right", "right:r"]]
    assert excess.between(1, 1.05).all()  # the factors that undo the fit's shrinking
    drawn = model.fit(cov_type="bootstrap", reps=300)
    np.testing.assert_allclose(drawn.bse, results.bse, rtol=0.2)


def test_it_is_printed_compared_and_checked(model, shift_fit, data):
    results = model.fit()
    summary = results.summary().as_text()
    for text in ("\nLevel ", "\nSlope ", "Terms:", "clustered"):
        assert text in summary
    assert "quantile" not in summary
    assert "mean effect" not in summary
    assert "Slope &" in " ".join(results.to_latex().split())
    table = rdcont.compare({"new": results, "old": shift_fit})
    assert {"Level", "Slope", "WQ-LATE", "Q-LATE(0.50)"} <= set(table.to_frame().index)
    assert results.sensitivity().table.estimate[0.5] == pytest.approx(results.params["Level"])
    halves = model.fit_by(data.cluster % 2)
    assert halves.difference(1, 0).params.index.tolist() == ["Level", "Slope"]


@dataclass(frozen=True, eq=False)
class SharesAbove(MeanPlan):
    """The jump in the mean, and in the share of outcomes above each of a few thresholds."""

    axis: Axis
    in_params: bool

    def __call__(self, sides):
        jump = Jump(sides, self.polynomial, self.bandwidths)
        outcomes = np.array([jump.outcome, *(jump.outcome > at for at in range(3))])
        terms = Family("LATE", "Share", self.axis).on(range(3), self.in_params)
        return Effects.of(terms, jump, jump.ratios(outcomes))


def shares_model(data, axis, in_params):
    def plan(sides, options):
        bandwidths = Bandwidths(options.bandwidth, options.bandwidth)
        return SharesAbove(Polynomial(options.kernel), bandwidths, axis, in_params), []

    class SharesRD(LevelAndSlopeRD):
        _methods: ClassVar = {"sandwich": Method(plan, {"kernel": "uniform"})}

    return SharesRD.from_formula("y ~ 1 | r", data)


def test_a_curve_on_a_new_axis_need_not_be_in_params(data):
    model = shares_model(data, Axis("threshold"), in_params=False)
    results, groups = model.fit(), model.fit_by(data.cluster % 2)
    near = data.query("abs(r) <= 0.5").assign(above=lambda rows: 1.0 * (rows.y > 1))
    peer = smf.ols("above ~ right * (r + I(r ** 2))", near).fit()
    assert results.effects.estimate[1] == pytest.approx(peer.params["right"])
    for each in (results, groups["All"], groups.difference(1, 0)):
        assert each.params.index.tolist() == ["LATE"]
        assert each.effects.index.name == "threshold"
        assert each.conf_band().index.tolist() == [0, 1, 2]
        assert each.test_homogeneity().null.endswith("the same at every threshold")
        assert each.plot_effects().axes[0].get_xlabel() == "threshold"
        printed = each.summary().as_text() + each.to_latex()
        assert "quantile" not in printed
        assert "Share(" not in printed


def test_an_axis_of_categories_names_the_rows_and_the_ticks(data):
    names = ("low", "middle", "high")
    results = shares_model(data, Axis("bar", names), in_params=True).fit()
    labels = ["LATE", "Share(low)", "Share(middle)", "Share(high)"]
    assert results.params.index.tolist() == labels
    assert rdcont.compare([results, results]).params.index.tolist() == labels
    assert tuple(results.effects.index) == names
    assert "effects by bar" in results.summary().as_text()
    ticks = results.plot_effects().axes[0].get_xticklabels()
    assert tuple(tick.get_text() for tick in ticks) == names


class JumpInProduct(MeanPlan):
    def __call__(self, sides):
        jump = Jump(sides, self.polynomial, self.bandwidths)
        values = jump.outcome * jump.window.joined("extra")[0]
        return Effects.of((Term("Product"),), jump, jump.ratios(values))


def test_further_variables_follow_their_rows_into_groups_and_draws():
    def plan(sides, options):
        bandwidths = Bandwidths(options.bandwidth, options.bandwidth)
        return JumpInProduct(Polynomial(options.kernel), bandwidths), []

    class ProductRD(LevelAndSlopeRD):
        _methods: ClassVar = {"sandwich": Method(plan, {"kernel": "uniform"})}

    data = simulate("sharp")
    moderator = np.random.default_rng(0).uniform(size=len(data))
    model = ProductRD.from_formula("y ~ 1 | r", data)
    model._sample = replace(model._sample, extra=moderator[None])
    peer = LevelAndSlopeRD.from_formula("y ~ 1 | r", data.assign(y=data.y * moderator))
    options = {"cov_type": "bootstrap", "reps": 20}
    ours, theirs = (each.fit_by(np.arange(len(data)) % 2, **options) for each in (model, peer))
    np.testing.assert_allclose(ours.params.loc["Product"], theirs.params.loc["Level"])
    np.testing.assert_allclose(ours.bse.loc["Product"], theirs.bse.loc["Level"])


def test_a_designs_options_need_not_be_keyword_only(data):
    class Positional(LevelAndSlopeRD):
        def fit(self, bandwidth=0.5, kernel=None):
            return self._fit(bandwidth=bandwidth, kernel=kernel)

    model = Positional.from_formula("y ~ 1 | r", data)
    assert model.fit(0.4).bandwidths.main == (0.4, 0.4)
    assert model.fit_by(np.arange(len(data)) % 2)["All"].bandwidths.main == (0.5, 0.5)

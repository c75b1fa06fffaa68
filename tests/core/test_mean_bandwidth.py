"""A bandwidth for each side, and clustered errors, against the installed rdrobust."""

import numpy as np
import pytest

from rdcont import MeanRD, OptionError, rd
from rdcont.datasets import simulate

rdrobust = pytest.importorskip("rdrobust").rdrobust
ROWS = 800


def sample():
    generator = np.random.default_rng(0)
    x, z = 2 * generator.beta(2, 4, ROWS) - 1, generator.normal(size=(ROWS, 2))
    t = 1.0 * (generator.random(ROWS) < 0.2 + 0.6 * (x >= 0))
    y = np.sin(3 * x) + t + 0.3 * z[:, 0] + generator.normal(size=ROWS) * (0.3 + 0.4 * (x >= 0))
    return x, y, t, z, generator.integers(60, size=ROWS), np.exp(generator.normal(size=ROWS))


@pytest.mark.filterwarnings("ignore::rdcont.RDWarning")
@pytest.mark.parametrize("rule", ["msetwo", "certwo", "cer"])
@pytest.mark.parametrize("case", ["sharp", "kink", "fuzzy covariates", "clusters weights"])
def test_bandwidths_and_estimates_equal_rdrobusts(case, rule):
    x, y, t, z, clusters, weights = sample()
    t, z = (t, z) if case == "fuzzy covariates" else (None, None)
    shared = {"cluster": clusters, "weights": weights} if case == "clusters weights" else {}
    kink, design = int(case == "kink"), "kink" if case == "kink" else "discontinuity"
    ours = MeanRD(y, t, x, covariates=z, design=design, **shared).fit(
        bandwidth=rule, method="rdrobust"
    )
    name = "cerrd" if rule == "cer" else rule
    theirs = rdrobust(y, x, fuzzy=t, covs=z, deriv=kink, p=1 + kink, bwselect=name, **shared)
    np.testing.assert_allclose([ours.bandwidths.main, ours.bandwidths.bias], theirs.bws, rtol=1e-5)
    assert ours.params.iloc[0] == pytest.approx(theirs.coef.iloc[2, 0], rel=1e-5)
    assert ours.bse.iloc[0] == pytest.approx(theirs.se.iloc[2, 0], rel=1e-5)


@pytest.mark.filterwarnings("ignore::rdcont.RDWarning")
@pytest.mark.parametrize("shifted", ["outcome", "treatment", "covariates"])
def test_a_constant_moves_only_a_fuzzy_jumps_bandwidth_and_as_it_moves_rdrobusts(shifted):
    x, y, t, z, *_ = sample()
    before = {"outcome": y, "treatment": t, "covariates": z}
    after = before | {shifted: 1 - t if shifted == "treatment" else before[shifted] + 50}

    def fits(design="discontinuity", **options):
        return [
            MeanRD(y, t, x, covariates=z, design=design).fit(method="rdrobust", **options)
            for y, t, z in (before.values(), after.values())
        ]

    y, t, z = after.values()
    first, second = (each.bandwidths.main[0] for each in fits())
    assert second == pytest.approx(rdrobust(y, x, fuzzy=t, covs=z).bws.iloc[0, 0], rel=1e-5)
    assert second != pytest.approx(first, rel=1e-3)
    for options in {"sharp_bandwidth": True}, {"design": "kink"}, {"bandwidth": first}:
        one, other = fits(**options)
        assert other.bandwidths.main == pytest.approx(one.bandwidths.main)
        assert abs(other.params.iloc[0]) == pytest.approx(abs(one.params.iloc[0]))
        assert other.bse.iloc[0] == pytest.approx(one.bse.iloc[0])


@pytest.mark.parametrize("shifted", ["outcome", "treatment"])
def test_no_constant_moves_the_default_bandwidth(shifted):
    x, y, t, z, *_ = sample()
    moved = (y + 50, t) if shifted == "outcome" else (y, 1 - t)
    one, other = (MeanRD(*each, x, covariates=z).fit() for each in ((y, t), moved))
    assert other.bandwidths.main == pytest.approx(one.bandwidths.main)


def test_only_rdrobusts_method_drops_the_covariance_between_sides():
    x, y, _, z, clusters, weights = sample()
    y = y + 2 * np.sin(clusters)  # a shock that both sides share, and that the jump is free of

    def error(labels, **options):
        model = MeanRD(y, None, x, covariates=z, cluster=labels, weights=weights)
        return model.fit(bandwidth=1, **options).bse.iloc[0]

    theirs = rdrobust(y, x, covs=z, cluster=clusters, weights=weights, h=1).se.iloc[2, 0]
    assert error(clusters, method="rdrobust") == pytest.approx(theirs, rel=1e-8)
    assert error(2 * clusters + (x >= 0), cov_type="CR1") == pytest.approx(theirs, rel=1e-8)
    assert error(clusters, cov_type="CR1") != pytest.approx(theirs, rel=0.02)


def test_a_binary_fit_takes_a_bandwidth_for_each_side_and_a_continuous_one_says_why_not():
    data = simulate("roy", 2000)
    quantiles = rd("y ~ t | r", data).fit(bandwidth="msetwo")
    mean = rd("y ~ t | r", data, estimand="mean").fit(bandwidth="msetwo")
    assert quantiles.bandwidths == mean.bandwidths
    assert len(set(mean.bandwidths.main)) == 2
    assert quantiles.bse.notna().all()
    with pytest.raises(OptionError, match=r"\(left, right\)"):
        rd("y ~ t | r", simulate("shift", 500)).fit(bandwidth="msetwo")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize(("tail", "rtol"), [("lognormal", 1e-5), ("standard_cauchy", 1e-3)])
def test_a_long_tail_gives_rdrobusts_numbers(tail, rtol, clustered):
    """A Cauchy tail makes the pilot quartic nearly singular, so fewer digits agree."""
    generator = np.random.default_rng(0)
    x = getattr(generator, tail)(size=3000) - 1
    y = np.arctan(x) + (x >= 0) + generator.normal(size=3000)
    cluster = generator.integers(30, size=3000) if clustered else None
    ours = MeanRD(y, None, x, cluster=cluster).fit(method="rdrobust")
    theirs = rdrobust(y, x, cluster=cluster)
    np.testing.assert_allclose([ours.bandwidths.main, ours.bandwidths.bias], theirs.bws, rtol=rtol)
    np.testing.assert_allclose(ours.conf_int().iloc[0], theirs.ci.iloc[2], rtol=rtol)

"""The default errors and their degrees of freedom, against their definitions in dense matrices."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from rdcont import MeanRD, rd
from rdcont.core.inference import NO_ALLOWANCE

pytestmark = pytest.mark.filterwarnings("ignore::rdcont.RDWarning")


def sample(rows=150):
    rng = np.random.default_rng(0)
    r, (x, z, noise) = rng.uniform(-1, 1, rows), rng.normal(size=(3, rows))
    return pd.DataFrame(
        {
            "y": np.sin(2 * r) + x + noise,
            "r": r,
            "x": x + r * r,
            "z": z,
            "w": np.exp(rng.normal(size=rows)),
            "n": rng.integers(1, 4, rows),
            "state": np.minimum(rng.geometric(0.2, rows), 12),  # uneven, and on both sides
            "town": np.floor(10 * r),
        }
    )


def dense(data, covariates, weights, cluster, bandwidths, derivative):
    """Return the estimate, its error and its degrees of freedom, from matrices of rows by rows."""
    data = data[data.r.abs() < max(bandwidths)]
    r, y, sampling = data.r.to_numpy(), data.y.to_numpy(), data[weights] if weights else 1.0

    def smoother(order, bandwidth, controls):
        terms = [r**k * side for k in range(order + 1) for side in (r < 0, r >= 0)]
        design = np.column_stack([*terms, *(data[name] for name in controls)])
        root = np.sqrt(np.asarray(sampling * (1 - np.abs(r) / bandwidth).clip(0)))
        return design, np.linalg.pinv(design * root[:, None]) * root

    (main, bias), order, at = bandwidths, derivative + 1, 2 * derivative
    line, (curved, richer) = smoother(order, main, [])[1], smoother(order + 1, bias, [])
    w = line[at + 1] - line[at]
    w = w - w @ curved[:, -2:] @ richer[-2:]
    maker = observed = np.eye(len(r)) - curved @ richer
    if covariates:  # their coefficients are the main fit's
        gamma = smoother(order, main, covariates)[1][-len(covariates) :]
        adjust = np.eye(len(r)) - data[covariates].to_numpy() @ gamma
        w, observed = w @ adjust, maker @ adjust
        design, solved = smoother(order + 1, bias, covariates)
        maker = np.eye(len(r)) - design @ solved
    units = pd.get_dummies(data[cluster] if cluster else np.arange(len(r))).to_numpy(float).T * w
    # Each unit's sum of weighted residuals is scaled to the variance that the noise's sum has.
    units *= (np.linalg.norm(units, axis=1) / np.linalg.norm(units @ maker, axis=1))[:, None]
    q = units @ maker @ (units @ maker).T
    return w @ y, np.linalg.norm(units @ observed @ y), np.trace(q) ** 2 / (q * q).sum()


def sandwich(results):
    """Return the same three, before any allowance for shared noise."""
    model = results.model
    effects = results._plan(results._record.options.on(model._sides))
    found = effects.corrected.estimates
    return found.values[0], found.std_err()[0], found.degrees[0]


@pytest.mark.parametrize("bandwidths", [(0.9, 0.9), (0.6, 0.9), (0.9, 0.7)], ids=str)
@pytest.mark.parametrize("covariates", [[], ["x", "z"]], ids=["plain", "covariates"])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("cluster", [None, "state", "town"])
@pytest.mark.parametrize("counts", [None, "n"])
@pytest.mark.parametrize("derivative", [0, 1])
def test_errors_and_degrees_are_those_of_dense_matrices(
    derivative, counts, cluster, weights, covariates, bandwidths
):
    data, formula = sample(), " | ".join(["y ~ 1 | r", *["x + z"] * bool(covariates)])
    design = "kink" if derivative else "discontinuity"
    model = MeanRD.from_formula(
        formula, data, design=design, cluster=cluster, weights=weights, freq_weights=counts
    )
    results = model.fit(bandwidth=bandwidths[0], bias_bandwidth=bandwidths[1])
    people = data.loc[data.index.repeat(data.n if counts else 1)]
    expected = dense(people, covariates, weights, cluster, bandwidths, derivative)
    assert sandwich(results) == pytest.approx(expected, rel=1e-7)
    if results._record.allowance == NO_ALLOWANCE:
        shown = results.params.iloc[0], results.bse.iloc[0], results.df_resid
        assert shown == pytest.approx(expected, rel=1e-7)


def test_the_quick_bound_on_many_degrees_gives_the_same_interval():
    data = sample(1500)
    _, _, degrees = sandwich(rd("y ~ r", data, estimand="mean").fit(bandwidth=1, kernel="tri"))
    exact = dense(data, [], None, None, (1, 1), 0)[2]
    assert degrees <= exact * (1 + 1e-9)
    assert stats.t.ppf(0.975, degrees) == pytest.approx(stats.t.ppf(0.975, exact), rel=1e-4)


@pytest.mark.parametrize("cluster", [None, "state", "town"])
def test_the_variance_is_unbiased_if_the_noise_is_even(cluster):
    """It is quadratic in the noise, so its mean is its sum over the unit vectors."""
    data = sample(80)
    total, weights = 0, []
    for row in np.eye(len(data)):
        model = MeanRD(row, None, data.r, cluster=cluster and data[cluster], weights=data.w)
        value, std_err, _ = sandwich(model.fit(bandwidth=1.1))
        total, weights = total + std_err**2, [*weights, value]
    assert total == pytest.approx(np.square(weights).sum())


@pytest.mark.parametrize(
    "clusters", [lambda rows: 3, lambda rows: 3 * rows // 10], ids=["3", "many"]
)
def test_memory_is_linear_in_the_rows(clusters, monkeypatch):
    # With threads, the peak depends on whether the two sides' work happens to overlap.
    monkeypatch.setattr("rdcont.core.compiled.MAX_THREADS", 1)

    def peak(rows):
        rng = np.random.default_rng(0)
        r, noise = rng.uniform(-1, 1, rows), rng.normal(size=(2, rows))
        t, labels = (r >= 0) + noise[0], rng.integers(clusters(rows), size=rows)
        tracemalloc.start()
        results = MeanRD(t + noise[1], t, r, cluster=labels).fit()
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert 0 < results.bse.iloc[0] < 0.2
        return most / rows

    peak(10_000)  # imports and compiles
    small, large = peak(100_000), peak(1_000_000)
    assert large < 1.2 * small
    assert large < 100 * 8  # a hundred numbers a row

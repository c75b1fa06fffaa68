"""Quick simulations. Errors a third too small would give z a spread of 1.5, and fail them."""

import numpy as np
import pandas as pd
import pytest

from rdcont import rd
from rdcont.datasets import simulate, true_effects

pytestmark = pytest.mark.filterwarnings("ignore::rdcont.RDWarning")
GRID = [0.25, 0.5, 0.75]


def assert_calibrated(z):
    """With 150 samples the root mean square of a standard normal is 1 ± 0.06."""
    spread = np.sqrt(np.nanmean(np.square(np.array(z, dtype=float)), axis=0))
    assert ((spread > 0.7) & (spread < 1.2)).all(), spread


@pytest.mark.parametrize("design", ["shift", "curved", "clustered", "sharp", "roy"])
def test_standard_errors_match_the_sampling_spread(design):
    estimates, errors = [], []
    for seed in range(150):
        data = simulate(design, 3000, seed)
        results = rd("y ~ t | r", data, cluster=data.get("cluster")).fit(quantiles=GRID)
        estimates.append(results.params)
        errors.append(results.bse)
    z = (pd.DataFrame(estimates) - true_effects(design, GRID)) / pd.DataFrame(errors)
    assert_calibrated(z)


def test_functionals_have_calibrated_errors():
    """Untreated outcomes are uniform on (1, 2), and treated ones on (1, 3)."""
    z = []
    for seed in range(150):
        rng = np.random.default_rng(seed)
        r = rng.uniform(-1, 1, 4000)
        t = 1 * (rng.random(4000) < 0.1 + 0.8 * (r >= 0))
        results = rd("y ~ t | r", {"y": 1 + (1 + t) * rng.random(4000), "t": t, "r": r}).fit(
            quantiles=0.5
        )
        frame = pd.concat(
            [results.inequality(), results.lorenz([0.5]), results.distribution_effects([1.5])]
        )
        truth = [0.5, 12**-0.5, 0.5, 1 / 6 - 1 / 9, 3 / 8 - 5 / 12, -0.25]
        z.append(((frame.estimate - truth) / frame.std_err).to_numpy())
    assert_calibrated(z)


def test_a_discrete_outcome_has_valid_distribution_effects():
    z, covered, truth = [], [], np.array([0.125 - 0.343, 0.5 - 0.784, 0.875 - 0.973])
    for seed in range(150):
        rng = np.random.default_rng(seed)
        r = rng.uniform(-1, 1, 3000)
        t = 1 * (rng.random(3000) < 0.2 + 0.6 * (r >= 0))
        results = rd("y ~ t | r", {"y": rng.binomial(3, 0.3 + 0.2 * t), "t": t, "r": r}).fit(
            quantiles=0.5
        )
        frame = results.distribution_effects()
        z.append((frame.estimate - truth) / frame.std_err)
        covered.append(((frame.band_lower < truth) & (truth < frame.band_upper)).all())
    assert_calibrated(z)
    assert np.mean(covered) > 0.89


def test_outcome_quantiles_have_calibrated_errors():
    """At rank 0.5 of `shift`, T goes from 0 to 0.7 and the noise's law stays the same."""
    z = []
    for seed in range(150):
        results = rd("y ~ t | r", simulate("shift", 4000, seed)).fit(quantiles=0.5)
        frame = results.outcome_quantiles(0.5, GRID)
        z.append((frame.estimate - (0.7 + 0.4 * 0.49)) / frame.std_err)
    assert_calibrated(z)


def test_only_an_unclustered_bootstrap_misses_what_clusters_share():
    covered = {}
    for seed in range(40):
        data = simulate("clustered", 2000, seed)
        data["y"] += np.random.default_rng(seed).normal(size=200)[data.cluster]
        for cluster in ("cluster", None):
            model = rd("y ~ t | r", data, cluster=cluster)
            for cov_type in ("robust", "bootstrap"):
                fit = model.fit(
                    quantiles=0.5, bandwidth=0.8, trim="none", cov_type=cov_type, reps=25
                )
                covered.setdefault((cluster, cov_type), []).append(
                    abs(fit.params.iloc[0] - 1) < 1.96 * fit.bse.iloc[0]
                )
    naive = covered.pop((None, "bootstrap"))
    assert np.mean(naive) <= 0.75
    assert min(map(np.mean, covered.values())) >= 0.85

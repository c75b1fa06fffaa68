"""Real data against rdrobust, rddensity and an independent implementation of the methods."""

import json

import numpy as np
import pandas as pd
import pytest

from rdcont import ContinuousRD, QuantileRD, rd

CASES = 15
pytestmark = pytest.mark.filterwarnings("ignore::rdcont.RDWarning")


@pytest.mark.parametrize("number", range(CASES))
def test_expected_values(public_data, number):
    cases = json.loads((public_data / "expected.json").read_text())
    assert len(cases) >= CASES
    case = cases[number]
    data = pd.read_csv(public_data / case["file"])
    model = rd(case["formula"], data, **case["rd"])
    # The other implementations take out no trend, pool no ranks and allow for no shared noise.
    plain = {
        QuantileRD: {"detrend": False, "cov_type": "HC2"},
        ContinuousRD: {"pool": "none", "average": "grid"},
    }
    results = model.fit(**case["fit"], **plain.get(type(model), {"method": "rdrobust"}))

    if "statistic" in case:
        test = results.density_test()
        np.testing.assert_allclose(test.bandwidth, case["density_bandwidth"], rtol=1e-4)
        assert test.statistic == pytest.approx(case["statistic"], rel=1e-4)
        assert test.pvalue == pytest.approx(case["pvalue"], rel=1e-4)
        return
    estimates, errors = 1e-6, 0.15
    if "main" in case:
        estimates = errors = 1e-4
        np.testing.assert_allclose(results.bandwidths.main, case["main"], rtol=estimates)
        np.testing.assert_allclose(results.bandwidths.bias, case["bias"], rtol=estimates)
    if "kept" in case:
        assert results.effects.query("kept").index.tolist() == case["kept"]
        np.testing.assert_allclose(results.first_stage["jump"], case["jump"], rtol=estimates)
    rows = slice(-len(case["params"]), None)
    np.testing.assert_allclose(results.params[rows], case["params"], rtol=estimates)
    np.testing.assert_allclose(
        results.conventional.estimate[rows], case["conventional"], rtol=estimates
    )
    np.testing.assert_allclose(results.bse[rows], case["bse"], rtol=errors)

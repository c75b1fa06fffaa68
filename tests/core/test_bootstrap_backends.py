import joblib
import numpy as np
import pytest

from rdcont.core.resampling import Resampling, bootstrap


# Python warns of any fork from a process with threads, as pytest's workers are.
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_any_of_joblibs_backends_gives_the_serial_answer(backend):
    def covariance(n_jobs):
        plan = Resampling(reps=205, seed=3, n_jobs=n_jobs, progress=False)
        return bootstrap(lambda rng: rng.normal(size=2), np.zeros(2), plan).covariance()

    serial = covariance(1)
    np.testing.assert_allclose(serial, np.eye(2), atol=0.3)
    with joblib.parallel_config(backend=backend):
        for n_jobs in (1, 2):
            np.testing.assert_array_equal(covariance(n_jobs), serial)

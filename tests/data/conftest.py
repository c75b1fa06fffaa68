import numpy as np
import pandas as pd
import pytest

from rdcont.data.build import build_samples
from rdcont.data.source import Source


@pytest.fixture
def frame():
    """Forty rows that every column type can hold exactly."""
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "y": rng.integers(1, 100, 40).astype(float),
            "t": rng.integers(1, 50, 40).astype(float),
            "r": np.arange(40.0) - 20,
            "x": rng.integers(1, 30, 40).astype(float),
            "z": rng.normal(size=40),
            "d": np.arange(40) % 2,
            "region": ["north", "south", "west", "north", "south"] * 8,
        }
    )


@pytest.fixture
def build():
    """Build the sample of a formula with one outcome."""

    def one_sample(formula, data, scope=None, **options):
        (sample,) = build_samples(formula, Source(data, scope), **options)
        return sample

    return one_sample


@pytest.fixture
def assert_same():
    def compare(first, second):
        for field in ("outcome", "treatment", "running", "covariates", "weights", "clusters"):
            np.testing.assert_array_equal(getattr(first, field), getattr(second, field), field)
        np.testing.assert_array_equal(first.rows, second.rows)
        assert (first.names, first.notes) == (second.names, second.notes)

    return compare

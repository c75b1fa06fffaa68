import pytest

from rdcont import rd
from rdcont.datasets import simulate


@pytest.fixture(scope="session")
def shift():
    return simulate("shift", 3000)


@pytest.fixture(scope="session")
def roy():
    return simulate("roy", 5000)


@pytest.fixture(scope="session")
def shift_fit(shift):
    return rd("y ~ t | r", shift).fit()

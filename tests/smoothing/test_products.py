import numpy as np
import pytest

from rdcont.smoothing.products import BLOCK, concentration, gram, scatter_residuals

SIZES = [1, BLOCK, 2 * BLOCK + 3]


@pytest.mark.parametrize("size", SIZES)
def test_gram_is_the_matrix_product(size):
    a = np.random.default_rng(0).normal(size=(5, size))
    np.testing.assert_allclose(gram(a), a @ a.T, atol=1e-10)


@pytest.mark.parametrize("size", SIZES)
def test_scattered_residuals_are_sums_by_column(size):
    rng = np.random.default_rng(0)
    values, design = rng.normal(size=(2, size)), rng.normal(size=(3, size))
    coefficients, weights = rng.normal(size=(2, 3)), rng.random(size)
    columns, out = rng.integers(7, size=size), np.zeros((2, 7))
    scatter_residuals(values, coefficients, design, weights, columns, out)
    sums = [np.bincount(columns, weights * row, 7) for row in values - coefficients @ design]
    np.testing.assert_allclose(out, sums, atol=1e-10)


@pytest.mark.parametrize("unit", [1e-100, 1.0, 1e100])
def test_equal_values_have_a_concentration_of_one_over_their_number(unit):
    assert concentration(unit * np.array([1.0, -1, 0, 1, 1])) == pytest.approx(1 / 4)
    assert np.isnan(concentration(np.zeros(3)))

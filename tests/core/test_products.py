import numpy as np
import pytest

from rdcont.core.products import combine, concentration, cross, dot, gram, scatter

#: In one piece, and in several with a broken last one.
SIZES = [1, 512, 20_003]


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("variables", [1, 5, 70])
def test_products_are_the_matrix_products(size, variables):
    rng = np.random.default_rng(0)
    a, b, weights = rng.normal(size=(variables, size)), rng.normal(size=(3, size)), rng.random(size)
    coefficients = rng.normal(size=(variables, 3))
    for found, expected in [
        (gram(a), a @ a.T),
        (cross(a, b, weights), (a * weights) @ b.T),
        (combine(coefficients, b), coefficients @ b),
        (combine(coefficients, b, onto=a), a + coefficients @ b),
        (dot(a, weights), a @ weights),
    ]:
        np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("size", SIZES)
def test_scattered_values_are_sums_by_column(size):
    rng = np.random.default_rng(0)
    values, weights = rng.normal(size=(2, size)), rng.random(size)
    columns, out = rng.integers(7, size=size), np.zeros((2, 7))
    scatter(values, weights, columns, out)
    sums = [np.bincount(columns, weights * row, 7) for row in values]
    np.testing.assert_allclose(out, sums, atol=1e-10)


@pytest.mark.parametrize("unit", [1e-100, 1.0, 1e100])
@pytest.mark.parametrize("copies", [1, 500])
def test_equal_values_have_a_concentration_of_one_over_their_number(unit, copies):
    values = unit * np.tile([[1.0, -1, 0, 1, 1], [0, 0, 0, 0, 0]], copies)
    np.testing.assert_allclose(concentration(values), [1 / 4 / copies, np.nan])

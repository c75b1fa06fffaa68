"""Surfaces that share one design, against one weighted regression for each treatment level."""

import numpy as np
import pytest

from rdcont.core.bandwidths import Bandwidths, both
from rdcont.core.jump import plain_jump
from rdcont.core.kernels import TRIANGULAR
from rdcont.core.rows import split
from rdcont.core.units import Units
from rdcont.designs.continuous.first_stage import SideQuantiles
from rdcont.designs.continuous.second_stage import Surface
from rdcont.errors import EstimationError

LEVELS = np.array([-0.4, 0.1, 0.9])
LEVEL_BIAS = np.array([0.05, 0.0, -0.2])


def smoother(size, bias=1.0, treatment=None):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, size)
    t = rng.normal(size=size) if treatment is None else treatment(rng, size)
    sides = split(x, x >= 0, np.sin(t) + x * t + rng.normal(size=size), t, weights=rng.random(size))
    local = plain_jump(sides, TRIANGULAR, Bandwidths(both(0.8), both(bias)))
    return SideQuantiles(local.window.right, local)


def units_of(codes):
    count = codes.max() + 1
    return Units(codes[:0], codes, count, 1.0, np.arange(count))


def smoother_matrix(design, weights):
    return np.linalg.pinv(design * np.sqrt(weights)[:, None]) * np.sqrt(weights)


@pytest.mark.parametrize("size", [400, 20_000])
@pytest.mark.parametrize("bias", [0.8, 1.0])
def test_each_level_equals_its_own_regression(size, bias):
    first = smoother(size, bias)
    surface = Surface(first, LEVELS, LEVEL_BIAS, 1.2 * 0.8, 1.2 * bias)
    side = first.side[surface.rows]
    means, coefficients = surface.fit(side.outcome[None])
    influence = {each: np.zeros((len(LEVELS), 1, len(side))) for each in (False, True)}
    codes = np.arange(len(side))
    surface.add_influence(side.outcome[None], coefficients, units_of(codes), codes, influence)
    for at, level in enumerate(LEVELS):
        x, t = side.distance / bias, (side.treatment - level) / (1.2 * bias)
        design = np.column_stack([x**0, x, t, x * x, x * t, t * t])
        narrow, wide = (
            side.weights * TRIANGULAR(x * bias / h) * TRIANGULAR(t * bias / h) for h in (0.8, bias)
        )
        conventional, bias_fit = (
            smoother_matrix(design[:, :3], narrow)[0],
            smoother_matrix(design, wide),
        )
        corrected = conventional - (conventional @ design[:, 3:]) @ bias_fit[3:]
        corrected -= LEVEL_BIAS[at] * bias_fit[2] / (1.2 * bias)
        np.testing.assert_allclose(surface.weights(False)[at], conventional, atol=1e-11)
        np.testing.assert_allclose(surface.weights(True)[at], corrected, atol=1e-11)
        np.testing.assert_allclose(coefficients[at, 0], bias_fit @ side.outcome, atol=1e-9)
        assert means[at, 0] == pytest.approx(conventional @ side.outcome)
        residual_share = 1 - np.einsum("ij,ji->i", design, bias_fit)
        residuals = (side.outcome - design @ (bias_fit @ side.outcome)) / residual_share**0.75
        np.testing.assert_allclose(influence[False][at, 0], conventional * residuals, atol=1e-10)
        np.testing.assert_allclose(influence[True][at, 0], corrected * residuals, atol=1e-10)


def test_a_level_among_too_few_treatments_refuses_the_stack():
    first = smoother(2000, treatment=lambda rng, size: np.maximum(rng.normal(size=size), 0) * 9 - 1)
    Surface(first, np.array([3.0, 4.0]), np.zeros(2), 2, 2)
    with pytest.raises(EstimationError, match="too few values"):
        Surface(first, np.array([-2.999, 4.0]), np.zeros(2), 2, 2)


@pytest.mark.parametrize("count", [2, 5])
def test_several_outcomes_equal_one_at_a_time(count):
    surface, rng = Surface(smoother(1200), LEVELS, LEVEL_BIAS, 0.96, 1.2), np.random.default_rng(1)
    outcomes, codes = rng.normal(size=(count, len(surface.rows))), surface.rows % 7

    def found(some):
        (means, coefficients), influence = surface.fit(some), np.zeros((len(LEVELS), len(some), 7))
        surface.add_influence(some, coefficients, units_of(codes), codes, {True: influence})
        return np.concatenate([means[..., None], coefficients, influence], axis=2)

    alone = np.concatenate([found(each[None]) for each in outcomes], axis=1)
    np.testing.assert_allclose(found(outcomes), alone, atol=1e-10)

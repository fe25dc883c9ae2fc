"""Our splines against SciPy's."""

import numpy as np
import pytest
from scipy.interpolate import BSpline, CubicSpline

from subst_env.solvers.numerics.splines import Axes


def drawn(seed, products=1):
    rng = np.random.default_rng(seed)
    points = rng.integers(5, 30)
    knots = np.cumsum(rng.lognormal(0, 1, (products, points)), 1) - 10
    return rng, Axes(knots), rng.normal(size=[points] * products)


def scipys(knots, values):
    return CubicSpline(knots, values, bc_type=((1, np.zeros(values.shape[1:])), "not-a-knot"))


def ours(axes, coefficients, x):
    indices, weights = axes.weights(0, x)
    return (coefficients[indices] * weights).sum(-1)


@pytest.mark.parametrize("seed", range(10))
def test_a_spline_is_scipys_inside_flat_below_and_straight_above(seed):
    rng, axes, values = drawn(seed)
    (knots,), coefficients = axes.knots, axes.fit(values)
    truth, x = scipys(knots, values), np.append(rng.uniform(knots[0], knots[-1], 200), knots)
    np.testing.assert_allclose(ours(axes, coefficients, x), truth(x), atol=1e-9)
    basis = BSpline(np.pad(knots, 3, mode="edge"), coefficients, 3)
    np.testing.assert_allclose(basis(x), truth(x), atol=1e-9)
    beyond = np.array([0.1, 30.0])
    np.testing.assert_allclose(ours(axes, coefficients, knots[0] - beyond), values[0], atol=1e-9)
    line = values[-1] + truth(knots[-1], 1) * beyond
    np.testing.assert_allclose(ours(axes, coefficients, knots[-1] + beyond), line, atol=1e-8)


@pytest.mark.parametrize("seed", range(10))
def test_a_mean_is_scipys_integral(seed):
    rng, axes, values = drawn(seed)
    (knots,), coefficients = axes.knots, axes.fit(values)
    truth, (low, high) = scipys(knots, values), np.sort(rng.uniform(knots[0], knots[-1], 2))
    mean = truth.integrate(low, high) / (high - low)
    assert axes.mean_weights(0, low, high) @ coefficients == pytest.approx(mean, abs=1e-9)
    assert axes.mean_weights(0, low, low) @ coefficients == pytest.approx(truth(low), abs=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_a_tensor_product_is_one_spline_after_another(seed):
    rng, axes, values = drawn(seed, 3)
    found = axes.fit(values)
    for j, knots in enumerate(axes.knots):
        x = rng.uniform(knots[0], knots[-1])
        indices, weights = axes.weights(j, np.array(x))
        found, values = np.tensordot(weights, found[indices], 1), scipys(knots, values)(x)
    assert found == pytest.approx(values, abs=1e-8)

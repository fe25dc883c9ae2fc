"""The compiled objective is the plain one, on seeded problems with any spline for a future."""

import numpy as np
import pytest

from subst_env.model.scales import scales_of
from subst_env.solvers.dp.induction import ValueFunctions
from subst_env.solvers.numerics.grid import span_of
from subst_env.solvers.period.definition import objective
from tests.problems import random_problem


@pytest.mark.parametrize("seed", range(30))
def test_the_compiled_objective_and_its_slopes_are_the_plain_ones(seed):
    rng, problem = np.random.default_rng(seed), random_problem(seed, horizon=2)
    size, scales, axes = problem.n_products, scales_of(problem), span_of(problem, 4).axes(7)
    coefficients = scales.money * rng.normal(size=(2, *[9] * size))
    values = ValueFunctions(problem, axes, 5, coefficients, np.zeros((3, size)))

    def next_value(states):
        rows = states.reshape(-1, size)
        found = np.broadcast_to(coefficients[1], (len(rows), *coefficients[1].shape))
        for j in range(size):
            indices, weights = axes.weights(j, rows[:, j])
            found = np.einsum("nb,nb...->n...", weights, found[np.c_[: len(rows)], indices])
        return (found + rows @ values.slopes[1]).reshape(states.shape[:-1])

    def plain(levels):
        return objective(problem, 0, levels, shares, next_value, 5)

    shares = problem.choice.confine(rng.dirichlet(np.ones(size + 1), 5)[:, 1:], problem.market[0])
    levels = problem.market_size[0] * shares + rng.normal(0, 0.5, (5, size)) * scales.stock
    compiled = values.stage(0).at(levels, shares)
    # With two shocks, each side has its own quadrature for the expected shortage.
    has_both = problem.volume is not None and problem.noise is not None
    slack = scales.money * (1e-3 if has_both else 1e-6)
    np.testing.assert_allclose(compiled.value, plain(levels), atol=slack, rtol=0)
    nudge = 1e-5 * scales.stock * rng.normal(size=size)
    rise = (plain(levels + nudge) - plain(levels - nudge)) / 2
    np.testing.assert_allclose(compiled.slopes @ nudge, rise, atol=1e-3 * slack, rtol=0)

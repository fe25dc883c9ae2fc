"""The constrained Newton step against SciPy, on random quadratic programmes."""

import numpy as np
import pytest
from scipy import optimize

from subst_env.compiling import compiled
from subst_env.solvers.period.maximiser import layout as at
from subst_env.solvers.period.maximiser.step import KEPT, newton_step


@pytest.fixture(scope="module")
def step_of():
    return compiled(
        lambda payoff, work, point, count: newton_step(payoff, work, point, count), cache=False
    )


@pytest.mark.parametrize("seed", range(60))
def test_the_step_is_the_best_feasible_one(step_of, seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(1, 5))
    root = rng.normal(size=(2 * size, 2 * size))
    hessian, gradient = root @ root.T + 0.1 * np.eye(2 * size), 3 * rng.normal(size=2 * size)
    point = np.append(rng.normal(size=size), rng.dirichlet(np.ones(size + 1))[:size])
    low, high = rng.uniform(0, 1, (2, 2 * size)) * (rng.random((2, 2 * size)) < 0.8) * [[-1], [1]]
    rows, room = rng.normal(size=(3, size)), rng.uniform(0, 0.3, 3)
    if seed % 3 == 0:  # a fixed price is two opposed rows, and a row may be repeated
        rows, room = np.vstack([rows, -rows[0], rows[1]]), np.array([0, *room[1:], 0, room[1]])
    free = np.flatnonzero((rng.random(2 * size) < 0.85) | (np.arange(2 * size) == size))
    held, barrier = np.setdiff1d(range(2 * size), free), bool(seed % 2)
    low[held] = high[held] = 0

    unused, limits = np.zeros((size, 3)), rows @ point[size:] + room
    payoff = at.Payoff(unused, unused, np.zeros(size), barrier, True, rows, limits, unused)
    work = at.new_work(size, len(rows))
    work.hessian[:-1, :-1], work.indices[at.FREE, : len(free)] = hessian, free
    work.vectors[[at.GRADIENT, at.LOW, at.HIGH]] = gradient, low, high
    assert step_of(payoff, work, point, len(free))

    if barrier:
        rows = np.vstack([rows, np.ones(size)])
        room = np.append(room, (1 - KEPT) * (1 - point[size:].sum()))
    best = optimize.minimize(
        lambda d: (d @ hessian @ d / 2 - gradient @ d, hessian @ d - gradient),
        np.zeros(2 * size),
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(low, high),
        constraints=optimize.LinearConstraint(np.hstack([0 * rows, rows]), ub=room + 1e-10),
        options={"ftol": 1e-13, "maxiter": 500},
    )
    np.testing.assert_allclose(work.vectors[at.STEP], best.x, atol=1e-6)

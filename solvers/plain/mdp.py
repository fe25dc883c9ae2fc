"""`as_mdp`: a small problem as the arrays that tabular RL and planning tools take."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from subst_env.arrays import Floats, Ints
from subst_env.envs.encoding import encoding_of
from subst_env.errors import InputError
from subst_env.io.loading import ProblemLike, load_problem
from subst_env.model.decision import Decision, checked_period
from subst_env.solvers.abilities import require
from subst_env.solvers.existence import check_optimum_exists
from subst_env.solvers.numerics.progress import ProgressBar
from subst_env.solvers.plain.solution import TOLERANCE, checked
from subst_env.solvers.plain.tabulation import Tabulation


@dataclass(frozen=True, eq=False)
class Pairs:
    """One period's feasible pairs of a state and an action, sorted by state and then by action."""

    state: Ints
    action: Ints
    """As the environment takes it with `actions="indexed"`."""
    reward: Floats
    """The mean cash, undiscounted and without the salvage."""
    transition: sparse.csr_array
    """The chances (pairs, states) of the next state."""


class MDP:
    """A finite Markov decision process. `as_mdp` returns it."""

    def __init__(self, model: Tabulation) -> None:
        self._model, problem = model, model.problem
        self._encoding = encoding_of(problem, "indexed")
        self.discount = problem.discount
        self.horizon = None if problem.infinite else problem.horizon
        """The number of periods, or None if it is infinite."""
        self.states = model.states
        """Each state's row (states, W), which `problem.state` slices."""
        self.start = np.bincount(model.starts, minlength=len(self.states)) / len(model.starts)
        """The chance of each state in the first period."""
        self.terminal = model.salvage * (not problem.infinite)
        """What each state is worth after the last period."""

    def pairs(self, period: int = 0) -> Pairs:
        """Return a period's feasible actions, with their rewards and transitions.

        Args:
            period: The period, counting from 0. It matters only if something varies by period.
        """
        model, problem, encoding = self._model, self._model.problem, self._encoding
        table = model.periods[period := checked_period(problem, period)]
        prices = len(table.shares)
        model.check_size((table.after >= 0).sum() * prices)
        state, order = np.repeat(np.nonzero(table.after >= 0), prices, 1)
        price, rows = np.arange(len(state)) % prices, self.states[state]
        levels = problem.state.stock(rows) + table.orders[order]
        decision = Decision.of(problem, period, rows, levels, table.shares[price])
        action = encoding.encode(decision, rows, period)
        # The environment offers no order that is too large to be worth placing.
        offered = (encoding.decode(action[:, None], rows, period)[0] == levels).all(1)
        kept = np.flatnonzero(offered)[np.lexsort((action[offered], state[offered]))]
        row = (table.after[state, order] * prices + price)[kept]
        model.check_size(np.diff(table.transition.indptr)[row].sum())
        reward = table.cash.ravel()[row] - table.order_cost[order[kept]]
        return Pairs(state[kept], action[kept], reward, table.transition[row])

    def observation(self, state: ArrayLike, period: int = 0) -> NDArray[np.float32]:
        """Return the environment's observation of a state's number, or of several.

        Args:
            state: Numbers of states.
            period: The period, counting from 0.
        """
        period = checked_period(self._model.problem, period, after_last=True)
        return self._encoding.observe(self.states[np.asarray(state)], period).astype(np.float32)

    def index(self, observation: ArrayLike) -> Ints:
        """Return the number of an observation's state, or those of a batch.

        Args:
            observation: As the environment gave it.
        """
        rows, _ = self._encoding.state_of(observation)
        if ((found := self._model.index(np.atleast_2d(rows))) < 0).any():
            raise InputError(
                "That state is outside the MDP's bounds. Play only the actions in `pairs`, or pass "
                "as_mdp a larger max_inventory."
            )
        return found.reshape(rows.shape[:-1])[()]


def as_mdp(problem: ProblemLike, max_inventory: float = 0) -> MDP:
    """Write out a small problem in whole units, with a ladder or fixed prices.

    Orders are bounded, and backlog is cut off at a floor, where widening those bounds no longer
    changes the optimum. A problem of over 30 million transitions is refused.

    Args:
        problem: A scenario name, path, dict or `Problem`.
        max_inventory: Make the states reach at least this inventory.
    """
    problem = load_problem(problem)
    require(problem, "plain")
    check_optimum_exists(problem)
    held = np.full(problem.n_products, np.ceil(max_inventory))
    return MDP(checked(problem, TOLERANCE, held, ProgressBar(False)).narrow.tables)

"""An agent's decisions beside the optimal ones, over the states of a two-product problem."""

from typing import Any

import numpy as np

from subst_env.arrays import Floats
from subst_env.solvers import Evaluation, Policy, Solution
from subst_env.solvers.scoring.rollout import episode_batches, play

POINTS = 25
VISITS = 200


def policy_map(agent: Policy, solution: Solution, score: Evaluation) -> dict[str, Any]:
    """Return, as JSON-able data, both policies in the period where the agent loses most.

    Grids are indexed [second product's stock][first product's stock], after the product if there
    is one. "loss" is in that period's money, and None where the agent leaves the solved range.
    """
    period = 0 if score.regret_by_period is None else int(score.regret_by_period.argmax())
    visits = _visits(agent, period, score.seed)
    axes = np.linspace(*_window(solution, visits, period), POINTS).T
    states = np.stack(np.meshgrid(*axes), -1).reshape(-1, 2)
    decisions = {"optimal": solution.decide(states, period), "agent": agent.decide(states, period)}
    solved = (decisions["agent"].order_up_to <= solution.top).all(1)
    loss = np.full(len(states), np.nan)
    if solved.any():
        regret = solution.regret  # type: ignore[attr-defined]
        loss[solved] = sum(regret(states[solved], decisions["agent"][solved], period))
    grids = {
        name: {
            field: _plain(getattr(decision, field).T.reshape(2, POINTS, POINTS))
            for field in ("order", "prices")
        }
        for name, decision in decisions.items()
    }
    return grids | {
        "period": period,
        "products": list(solution.problem.products),
        "axes": axes.tolist(),
        "visits": _plain(visits),
        "loss": _plain(loss.reshape(POINTS, POINTS)),
    }


def _visits(policy: Policy, period: int, seed: int) -> Floats:
    episodes = next(episode_batches(policy.problem, VISITS, seed, 0))
    turns = play(policy, policy.problem, episodes)
    return next(turn.state for turn in turns if turn.period == period)


def _window(solution: Solution, visits: Floats, period: int) -> tuple[Floats, Floats]:
    """Return corners that hold the visited states and the levels at which ordering stops."""
    reached = np.minimum(visits, solution.top)
    targets = solution.decide(reached.min(0), period).order_up_to
    low, high = np.minimum(reached.min(0), 0), np.maximum(reached.max(0), 1.25 * targets)
    width = high - low
    margin = 0.05 * np.where(width > 0, width, width.max() or 1)
    return low - margin, np.minimum(high + margin, solution.top)


def _plain(array: Floats) -> Any:
    if array.ndim:
        return [_plain(row) for row in array]
    return float(f"{array:.6g}") if np.isfinite(array) else None

"""The paper's algorithms for the not-to-order list: pooling (3) and branching (1 and 2).

Both repeat one step. Hold the products of a list at their inventory, let the others take any
level, and maximise G. That gives thresholds y*(x_list). A product outside the list whose inventory
is above its threshold is overstocked, and a list that leaves none overstocked is feasible.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from subst_env.arrays import Floats
from subst_env.errors import InputError, whole_number
from subst_env.model.decision import Decision, checked_inventory
from subst_env.model.scales import scales_of
from subst_env.solvers.abilities import require
from subst_env.solvers.period.maximiser.batches import Maximum
from subst_env.solvers.period.stage import PRECISION, Stage
from subst_env.solvers.policies.policy import Policy

Mask = NDArray[np.bool_]
Trace = list[tuple[Mask, Maximum]]


@dataclass(frozen=True, eq=False)
class Step:
    """One maximisation with the products of `not_to_order` held at their inventory."""

    not_to_order: tuple[int, ...]
    thresholds: Floats
    """The best levels; minus infinity for a product with no base-stock level."""
    shares: Floats
    value: float
    overstocked: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Search:
    """The answer of one of the algorithms. Printing it shows the steps."""

    decision: Decision
    value: float
    """G at the decision."""
    optimal: bool
    """Whether the answer passed the check that no product on the list gains from an order."""
    steps: tuple[Step, ...]

    def __str__(self) -> str:
        lines = [
            f"step {number}: list {list(step.not_to_order)}, "
            + f"thresholds {step.thresholds.round(2)}, "
            + (f"overstocked {list(step.overstocked)}" if step.overstocked else "feasible")
            + f", G = {step.value:.4f}"
            for number, step in enumerate(self.steps, 1)
        ]
        verdict = "optimal" if self.optimal else "not optimal: a listed product gains from an order"
        listed = np.flatnonzero(self.decision.not_to_order).tolist()
        return "\n".join([*lines, f"not-to-order list {listed}, G = {self.value:.4f}, {verdict}"])


class StagedPolicy(Policy):
    """A policy that maximises some G_t over y >= x in each period."""

    @abstractmethod
    def stage(self, period: int) -> Stage:
        """Return the objective of a period."""

    def check_range(self, inventory: Floats, period: int = 0) -> None:
        """Raise `InputError` for states that the policy cannot answer for."""

    def decide_batch(self, inventory: Floats, period: int) -> Decision:
        self.check_range(inventory)
        stage = self.stage(period)
        found = pool(stage, inventory)
        if len(wrong := np.flatnonzero(~is_optimal(stage, inventory, found))):
            found[wrong] = branch(stage, inventory[wrong])
        return _decision(stage, inventory, found.reported(period))


def thresholds(
    stage: Stage, inventory: Floats, listed: Mask, start: Floats | None = None
) -> Maximum:
    """Maximise G with the listed products held at their inventory and the others free."""
    if not listed.any():
        return stage.unconstrained[np.zeros(len(inventory), int)]
    lowest = np.where(listed, inventory, stage.floor)
    return stage.maximise(lowest, np.where(listed, inventory, stage.ceiling), start)


def pool(stage: Stage, inventory: Floats, trace: Trace | None = None) -> Maximum:
    """Algorithm 3 for a batch: add every overstocked product to the list, until none is left."""
    listed = np.zeros(inventory.shape, bool)
    found = thresholds(stage, inventory, listed)
    while True:
        if trace is not None:
            trace.append((listed[0].copy(), found[[0]]))
        overstocked = _overstocked(stage, inventory, listed, found)
        if not len(rows := np.flatnonzero(overstocked.any(1))):
            return found
        listed |= overstocked
        found[rows] = thresholds(stage, inventory[rows], listed[rows], found.points[rows])


def branch(stage: Stage, inventory: Floats, trace: Trace | None = None) -> Maximum:
    """Algorithm 2 for a batch (Algorithm 1, for two products): add each overstocked product to
    the list in a branch of its own, and keep the best feasible list."""
    count, size = inventory.shape
    best = Maximum(np.zeros((count, 2 * size)), np.full((count, 2 + size), -np.inf))
    branches: dict[frozenset[int], Mask] = {frozenset(): np.ones(count, bool)}
    while branches:
        members = min(branches, key=lambda members: (len(members), sorted(members)))
        rows, listed = np.flatnonzero(branches.pop(members)), np.isin(range(size), list(members))
        found = thresholds(stage, inventory[rows], listed)
        if trace is not None:
            trace.append((listed, found))
        overstocked = _overstocked(stage, inventory[rows], listed, found)
        better = ~overstocked.any(1) & (found.value > best.value[rows])
        best[rows[better]] = found[better]
        for product in np.flatnonzero(overstocked.any(0)).tolist():
            reached = branches.setdefault(members | {product}, np.zeros(count, bool))
            reached[rows] |= overstocked[:, product]
    return best


def is_optimal(stage: Stage, inventory: Floats, found: Maximum) -> Mask:
    """Check that no product gains from ordering more, or less. G is concave, so that is enough."""
    scales = scales_of(stage.problem)
    gain = np.where(found.levels > inventory, abs(found.slopes), found.slopes)
    return np.all(gain * scales.stock <= 2 * PRECISION * scales.money, 1) & found.converged


def pooling(policy: Policy, inventory: ArrayLike, period: int = 0) -> Search:
    """Run the pooling algorithm on one state, for an exact solution or the myopic policy.

    It takes at most J + 1 steps, and is right whenever Property D holds.

    Args:
        policy: An exact solution, or the result of `myopic`.
        inventory: The stock of each product.
        period: The period, from 0.
    """
    return _search(pool, policy, inventory, period)


def branching(policy: Policy, inventory: ArrayLike, period: int = 0) -> Search:
    """Run the branching algorithm on one state. It is always right, in at most 2^J steps.

    Args:
        policy: An exact solution, or the result of `myopic`.
        inventory: The stock of each product.
        period: The period, from 0.
    """
    return _search(branch, policy, inventory, period)


def stage_for(policy: Policy, period: int) -> Stage:
    """Return a policy's objective in a period, or raise `InputError` if it has none."""
    if isinstance(policy, Policy):
        require(policy.problem, "the paper's analysis")
    if not isinstance(policy, StagedPolicy):
        raise InputError("This needs an exact solution, or the myopic policy.")
    return policy.stage(whole_number("period", period, 0, policy.problem.horizon - 1))


def _search(
    algorithm: Callable[[Stage, Floats, Trace], Maximum],
    policy: Policy,
    inventory: ArrayLike,
    period: int,
) -> Search:
    stage, trace = stage_for(policy, period), Trace()
    stock = np.atleast_2d(checked_inventory(policy.problem, inventory))
    if len(stock) != 1:
        raise InputError("Steps are shown for one state at a time. Use decide for a batch.")
    cast(StagedPolicy, policy).check_range(stock)
    found = algorithm(stage, stock, trace).reported(period)
    steps = tuple(
        Step(
            tuple(np.flatnonzero(listed).tolist()),
            np.where(~listed & _at_floor(stage, each)[0], -np.inf, each.levels[0]),
            each.shares[0],
            float(each.value[0]),
            tuple(np.flatnonzero(_overstocked(stage, stock, listed, each)).tolist()),
        )
        for listed, each in trace
    )
    optimal = bool(is_optimal(stage, stock, found)[0])
    return Search(_decision(stage, stock, found)[0], float(found.value[0]), optimal, steps)


def _overstocked(stage: Stage, inventory: Floats, listed: Mask, found: Maximum) -> Mask:
    return ~listed & ((inventory > found.levels) | _at_floor(stage, found))


def _at_floor(stage: Stage, found: Maximum) -> Mask:
    """Tell which thresholds stand for minus infinity. G is linear from the floor to well above it,
    so any level near the floor is as good as all lower ones."""
    return found.levels <= stage.floor + scales_of(stage.problem).stock / 2


def _decision(stage: Stage, inventory: Floats, found: Maximum) -> Decision:
    return Decision.of(stage.problem, stage.period, inventory, found.levels, found.shares.copy())

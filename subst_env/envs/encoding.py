"""Between the agent's numbers and the problem's: observations and actions.

An observation is asinh(inventory / usual demand) for each product, the fraction of the horizon
that has passed, and a one-hot period.

An action in [-1, 1] holds a stock target for each product, then a share (or a price) for each.
Each entry passes through `stretch`, which maps 0 to an ordinary value and -1 and 1 to the most
extreme values worth using. Shares then move into the feasible set if they lie outside it.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from subst_env.arrays import Array, Floats, Period, frozen, like, namespace, total
from subst_env.errors import InputError, one_of, whole_number
from subst_env.io.loading import ProblemLike, load_problem
from subst_env.model.decision import Decision, checked_decision, checked_inventory, checked_rows
from subst_env.model.problem import Problem
from subst_env.model.scales import scales_of
from subst_env.model.shocks import demand_at, demand_spread

ACTIONS = ("shares", "prices")
OBSERVATION_LIMIT = 100.0
"""The bound on the inventory entries: sinh(100) is 1e43 periods of demand."""
TINY = 1e-30


class Stretch(NamedTuple):
    """A smooth rising map of [-1, 1] onto [middle - down, middle + up], with `slope` at 0."""

    middle: Array
    slope: Array
    down: Array
    up: Array


def stretch(action: Array, by: Stretch) -> Array:
    """Return middle + reach * slope * a / (reach * (1 - |a|) + slope * |a|), reach down or up."""
    reach = namespace(action).where(action < 0, by.down, by.up)
    size = abs(action)
    return by.middle + by.slope * action * (reach / (reach * (1 - size) + by.slope * size + TINY))


def unstretch(value: Floats, by: Stretch) -> Floats:
    """Invert `stretch`. Values out of its range give -1 or 1."""
    offset = np.clip(value - by.middle, -by.down, by.up)
    reach, size = np.where(offset < 0, by.down, by.up), abs(offset)
    return offset * reach / (size * reach + by.slope * (reach - size) + TINY**2)


@dataclass(frozen=True, eq=False)
class Encoding:
    """The encoding of one problem. Methods take NumPy arrays or torch tensors, unchecked.

    Arrays are (T, J) unless marked. Fields named `*_per_share` are multiplied by the share.
    """

    problem: Problem
    actions: str
    stock_unit: Floats
    """What inventory is divided by in an observation (J,)."""
    selling: Stretch
    """The map from the second half of an action to shares or prices."""
    share_cap: Floats
    """The largest total share (T,)."""
    slope: Floats
    slope_per_share: Floats
    up: Floats
    up_per_share: Floats

    @property
    def observation_size(self) -> int:
        """The length of an observation."""
        return self.problem.n_products + 1 + self.problem.horizon

    def observe(self, inventory: Array, period: Period) -> Array:
        """Return the observation of a state. After the last period the one-hot part is zero."""
        xp, horizon = namespace(inventory), self.problem.horizon
        when = np.asarray(period)[..., None]
        clock = like(inventory, np.concatenate([when / horizon, when == np.arange(horizon)], -1))
        stock = xp.arcsinh(inventory / like(inventory, self.stock_unit))
        return xp.concatenate([stock, xp.broadcast_to(clock, (*stock.shape[:-1], horizon + 1))], -1)

    def decode(self, action: Array, inventory: Array, period: Period) -> tuple[Array, Array]:
        """Return the order-up-to levels and shares of an action, which is clipped to the box."""
        action, products = action.clip(-1, 1), self.problem.n_products
        shares = self.decode_shares(action[..., products:], period)
        stock = action[..., :products]
        target = stretch(stock, self.stock_stretch(shares, inventory, period))
        ordering = (target > inventory) & (stock > -1)
        return namespace(action).where(ordering, target, inventory), shares

    def decode_shares(self, action: Array, period: Period) -> Array:
        """Return the feasible shares that the second half of an action stands for."""
        choice = self.problem.choice
        shares = stretch(action, Stretch(*(like(action, part[period]) for part in self.selling)))
        if self.actions == "prices":
            shares = choice.shares(shares)
        shares = shares.clip(min=0)
        cap = like(action, self.share_cap[period, None])
        shares = shares * (cap / namespace(action).maximum(total(shares), cap))
        return choice.confine(shares, self.problem.market[period])

    def stock_stretch(self, shares: Array, inventory: Array, period: Period) -> Stretch:
        """Return the map to stock targets: 0 covers expected demand, and -1 orders nothing."""
        expected = like(shares, self.problem.market_size[period, None]) * shares
        slope = (
            like(shares, self.slope[period]) + like(shares, self.slope_per_share[period]) * shares
        )
        up = like(shares, self.up[period]) + like(shares, self.up_per_share[period]) * shares
        return Stretch(expected, slope, expected - inventory.clip(max=0), up)

    def encode(self, decision: Decision, period: Period) -> NDArray[np.float32]:
        """Return the action that decodes to a decision."""
        chosen = decision.prices if self.actions == "prices" else decision.shares
        selling = unstretch(chosen, Stretch(*(part[period] for part in self.selling)))
        inventory = decision.order_up_to - decision.order
        by = self.stock_stretch(decision.shares, inventory, period)
        stock = np.where(decision.order > 0, unstretch(decision.order_up_to, by), -1.0)
        return np.concatenate([stock, selling], -1).clip(-1, 1).astype(np.float32)


@lru_cache(maxsize=32)
def encoding_of(problem: Problem, actions: str = "shares", wide: bool = False) -> Encoding:
    """Return a problem's encoding. It does not depend on the problem's start.

    `wide` triples how far an action near 0 moves a share or price. That suits learners whose
    exploration is tuned; an untuned one explores far too much with it.
    """
    one_of("actions", actions, ACTIONS)
    scales, periods = scales_of(problem), np.arange(problem.horizon)
    none = np.zeros_like(problem.purchase)
    customers = problem.market_size[:, None]
    by_share, flat = demand_spread(problem)
    flat_up = demand_at(problem, periods, none, scales.safe_score)
    share_up = demand_at(problem, periods, none + 1, scales.safe_score) - flat_up - customers
    selling = _selling(problem, actions)
    selling = selling if wide else selling._replace(slope=selling.slope / 3)
    return Encoding(
        problem,
        actions,
        stock_unit=scales.stock,
        selling=Stretch(*map(frozen, selling)),
        share_cap=scales.share_cap,
        slope=frozen(
            2 * flat + 0.01 * scales.stock + np.minimum(scales.ahead / 4, 2 * scales.stock)
        ),
        slope_per_share=frozen(2 * by_share + 0.1 * customers),
        up=frozen(flat_up.clip(min=0) + scales.ahead + 0.01 * scales.stock),
        up_per_share=frozen(share_up.clip(min=0) + 0.1 * customers),
    )


def _selling(problem: Problem, actions: str) -> Stretch:
    scales, choice, market = scales_of(problem), problem.choice, problem.market
    middle = scales.usual_shares
    if actions == "shares":
        low = market.least
        high = np.maximum(np.minimum(market.most, scales.share_cap[:, None]), middle)
        slope = np.minimum(np.maximum(middle, scales.share), (high - low) / 2)
    else:
        ranges = [
            choice.price_range(market[t], middle[t], scales.share_cap[t])
            for t in range(problem.horizon)
        ]
        low, high = np.transpose(ranges, (1, 0, 2))
        prices = choice.prices(middle)
        # Match the share encoding: the slope is the price change that moves a share by its size.
        slope = np.minimum(10 * abs(choice.prices(0.9 * middle) - prices), (high - low) / 2)
        slope, middle = np.maximum(slope, (high - low) / 100), prices.clip(low, high)
    return Stretch(middle, slope, (middle - low).clip(min=0), (high - middle).clip(min=0))


def encode_observation(
    problem: ProblemLike, inventory: ArrayLike, period: int = 0
) -> NDArray[np.float32]:
    """Return the observation of one state or a batch."""
    problem = load_problem(problem)
    period = whole_number("period", period, 0, problem.horizon)
    stock = checked_inventory(problem, inventory)
    return encoding_of(problem).observe(stock, period).astype(np.float32)


def decode_observation(problem: ProblemLike, observation: ArrayLike) -> tuple[Floats, Any]:
    """Return the inventory and the period (an int, or one for each row of a batch)."""
    problem = load_problem(problem)
    encoding, products = encoding_of(problem), problem.n_products
    meaning = f"an observation of the environment for {problem.name!r}"
    rows = checked_rows("observation", observation, encoding.observation_size, meaning)
    clock = rows[..., products].clip(-1, 2) * problem.horizon
    period = np.rint(clock).astype(np.int64)
    in_range = (abs(rows) <= OBSERVATION_LIMIT).all() and (abs(clock - period) < 0.01).all()
    if not in_range or (period < 0).any() or (period > problem.horizon).any():
        raise InputError(f"This is not {meaning}. Pass it as it came, without normalising it.")
    inventory = np.sinh(rows[..., :products]) * encoding.stock_unit
    return inventory, period if period.ndim else int(period)


def encode_action(
    problem: ProblemLike, decision: Decision, period: int = 0, actions: str = "shares"
) -> NDArray[np.float32]:
    """Return the action for a decision, or for a batch of them."""
    problem = load_problem(problem)
    period = whole_number("period", period, 0, problem.horizon - 1)
    checked_decision(problem, period, None, decision)
    return encoding_of(problem, actions).encode(decision, period)


def decode_action(
    problem: ProblemLike,
    action: ArrayLike,
    inventory: ArrayLike,
    period: int = 0,
    actions: str = "shares",
) -> Decision:
    """Return the decision that an action stands for in a state, or those of a batch."""
    problem = load_problem(problem)
    period = whole_number("period", period, 0, problem.horizon - 1)
    meaning = f"a stock target for each product, then {actions}"
    rows = checked_rows("action", action, 2 * problem.n_products, meaning)
    stock = checked_inventory(problem, inventory)
    if rows.ndim == stock.ndim == 2 and len(rows) != len(stock):
        raise InputError(f"There are {len(rows)} actions for {len(stock)} states. Give one each.")
    rows = np.broadcast_to(
        rows, (*np.broadcast_shapes(rows.shape[:-1], stock.shape[:-1]), rows.shape[-1])
    )
    target, shares = encoding_of(problem, actions).decode(rows, stock, period)
    return Decision.of(problem, period, stock, target, shares)

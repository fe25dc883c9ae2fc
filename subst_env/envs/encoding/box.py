"""Observations, and the action box of the paper's model.

An observation is asinh(amount / usual demand) for each number of the state, the fraction of the
horizon that has passed, and a one-hot period. An infinite horizon has neither clock. What a market
adds comes before the clocks: the belief as it is, or the last period's `till`.

An action in [-1, 1] holds a stock target for each product, then a share (or a price) for each.
Each entry passes through `stretch`, which maps 0 to an ordinary value and -1 and 1 to the most
extreme values worth using. Shares then move into the feasible set if they lie outside it.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from gymnasium.spaces import Box, Space
from numpy.typing import ArrayLike, NDArray

from subst_env.arrays import Array, Floats, Ints, Period, like, namespace, total
from subst_env.envs.encoding import till
from subst_env.envs.encoding.raw import Raw, choked
from subst_env.envs.encoding.scale import Stretch, stretch, unstretch
from subst_env.errors import InputError
from subst_env.io.fields import LARGEST
from subst_env.io.frictions import ages_fault
from subst_env.model.choice import Linear
from subst_env.model.decision import Decision, checked_rows
from subst_env.model.economics import next_belief
from subst_env.model.problem import Problem

OBSERVATION_LIMIT = 100.0
"""The bound on the state's entries: sinh(100) is 1e43 periods of demand."""


@dataclass(frozen=True, eq=False)
class Encoding:
    """The encoding of one problem. Methods take NumPy arrays or torch tensors, unchecked.

    Arrays are (T, J) unless marked. Fields named `*_per_share` are multiplied by the share.
    """

    problem: Problem
    actions: str
    stock_unit: Floats
    """What each amount of the state is divided by in an observation."""
    selling: Stretch
    """The map from the second half of an action to shares or prices."""
    share_cap: Floats
    """The largest total share (T,)."""
    slope: Floats
    slope_per_share: Floats
    up: Floats
    up_per_share: Floats
    observes: str | None = None
    """With a market, what an observation adds: "sales", "belief" or "state"."""
    raw: Raw | None = None
    """In raw units, `up` is the largest order and `selling` spans the prices. Only the environments
    convert such observations and orders, so `observe`, `decode` and their inverses do not apply."""

    discrete: ClassVar[bool] = False

    @property
    def clock(self) -> int:
        """How many entries of an observation come before the clocks."""
        layout = self.problem.state
        if self.shows_sales:
            return layout.amounts + 3 * layout.products
        return layout.width + (len(self.raw.numbers) if self.raw else 0)

    @property
    def blind(self) -> bool:
        """Whether nothing may tell a shop's numbers."""
        return bool(self.raw and self.raw.blind)

    @property
    def shows_sales(self) -> bool:
        """Whether an observation has the last period's prices, shelf and sales."""
        return self.observes == "sales" or self.blind

    @property
    def observation_size(self) -> int:
        """The length of an observation."""
        problem = self.problem
        return self.clock + (0 if problem.infinite else 1 + problem.horizon)

    @property
    def action_size(self) -> int:
        """The length of an action."""
        return 2 * self.problem.n_products

    @property
    def action_shape(self) -> tuple[int, ...]:
        """The shape of the action space."""
        return (self.action_size,)

    @property
    def action_advice(self) -> str:
        """What an action holds, for error messages."""
        selling = f", then {self.actions}" * (self.action_size > self.problem.n_products)
        if self.raw:
            return f"the units to order of each product{selling}"
        return f"a stock target for each product{selling}, all in [-1, 1]"

    def action_space(self) -> Space[Any]:
        """Return a new action space."""
        if raw := self.raw:
            ends = (0.0,) * len(raw.max_order) + raw.min_price, raw.max_order + raw.max_price
            return Box(*np.array(ends, np.float32)[:, : self.action_size])
        return Box(-1, 1, self.action_shape, np.float32)

    def spaces(self) -> tuple[Space[Any], Space[Any]]:
        """Return new observation and action spaces."""
        size = self.observation_size
        width = self.clock if self.observes == "sales" else self.problem.state.amounts
        low, high = np.zeros(size, np.float32), np.ones(size, np.float32)
        low[:width], high[:width] = -OBSERVATION_LIMIT, OBSERVATION_LIMIT
        if self.raw:
            low[: self.clock], high[: self.clock] = -LARGEST, LARGEST
        return Box(low, high), self.action_space()

    def allows(self, action: Floats) -> NDArray[np.bool_]:
        """Tell which actions (..., action_size) can be played."""
        return np.asarray(~np.isnan(action).any(-1))

    def masks(self, period: Period) -> NDArray[np.bool_]:
        """Return which discrete actions a period allows."""
        raise InputError(
            'A box has no masks. Make the environment with actions="discrete" or "indexed".'
        )

    def observe(self, state: Array, period: Period, last: Floats | None = None) -> Array:
        """Return the observation of a state. After the last period the one-hot part is zero.

        `last` (..., 3, J) is the last period's prices, shelf and sales, if there was one.
        """
        xp, horizon, layout = namespace(state), self.problem.horizon, self.problem.state
        amounts = xp.arcsinh(state[..., : layout.amounts] / like(state, self.stock_unit))
        if self.observes == "sales":
            added = like(state, till.encoded(self.problem, self.stock_unit, last))
            amounts = layout.believing(amounts, added)
        elif self.observes:
            amounts = layout.believing(amounts, layout.belief(state))
        if self.problem.infinite:
            return amounts
        when = np.asarray(period)[..., None]
        clock = like(state, np.concatenate([when / horizon, when == np.arange(horizon)], -1))
        return xp.concatenate(
            [amounts, xp.broadcast_to(clock, (*state.shape[:-1], horizon + 1))], -1
        )

    def state_of(self, observation: ArrayLike) -> tuple[Floats, Ints]:
        """Return the state and the period of an observation or a batch, or raise `InputError`.

        A "sales" observation holds no belief, so that is the first period's: see `recall`.
        """
        problem, width = self.problem, self.problem.state.amounts
        meaning = f"an observation of the environment for {problem.name!r}"
        rows = checked_rows("observation", observation, self.observation_size, meaning)
        clock = (
            0 * rows[..., 0]
            if problem.infinite
            else rows[..., self.clock].clip(-1, 2) * problem.horizon
        )
        period = np.rint(np.nan_to_num(clock)).astype(np.int64)
        fits = (abs(rows) <= OBSERVATION_LIMIT).all() and (abs(clock - period) < 0.01).all()
        state = np.sinh(rows[..., :width] if fits else 0.0) * self.stock_unit
        if problem.whole_units:
            fits = fits and (abs(state - np.rint(state)) <= 0.01 + 1e-5 * abs(state)).all()
            state = np.rint(state) + 0.0
        fits = fits and (state[..., problem.n_products * (not problem.lost_sales) :] >= 0).all()
        fits = fits and not ages_fault(state, problem.state)
        if fits and self.observes:
            belief = rows[..., width : self.clock]
            belief = np.array(problem.state.prior) if self.observes == "sales" else belief
            fits = (belief >= 0).all() and (abs(total(belief) - 1) < 1e-4).all()
            fits = fits and (problem.hidden or (belief.max(-1) == 1).all())
            state = problem.state.believing(state, belief / total(belief).clip(min=0.5))
        if not fits or (period < 0).any() or (period > problem.horizon).any():
            raise InputError(f"This is not {meaning}. Pass it as it came, without normalising it.")
        return state, period

    def last_of(self, observation: ArrayLike) -> Floats | None:
        """Return what a "sales" observation shows, as `observe` takes it. Others have none."""
        if self.observes != "sales":
            return None
        shown = np.asarray(observation, np.float64)[..., self.problem.state.amounts : self.clock]
        return till.decoded(self.problem, self.stock_unit, shown)

    def recall(self, observation: ArrayLike, belief: Any) -> tuple[Floats, Ints]:
        """Return what `state_of` does, given the belief that went with the observation before."""
        (state, period), problem = self.state_of(observation), self.problem
        if (last := self.last_of(observation)) is None:
            return state, period
        later, believed = ~np.isnan(last[..., 0, 0]), problem.state.belief(state)
        if later.any():
            if np.shape(belief) != believed.shape:
                raise InputError(
                    "The belief depends on all of the episode's sales. Give predict the state that "
                    "it last returned, as in `action, state = policy.predict(observation, state)`, "
                    'or make the environment with observe="belief".'
                )
            prices, shelf, sales = last[later].swapaxes(0, 1)
            played, before = (np.asarray(period)[later] - 1).clip(min=0), np.asarray(belief)[later]
            believed[later] = next_belief(problem, played, before, shelf, prices, sales)
        return state, period

    def decode(self, action: Array, state: Array, period: Period) -> tuple[Array, Array]:
        """Return the order-up-to levels and shares of an action, which is clipped to the box."""
        shares = self.shares_of(action, period)
        stock = action[..., : self.problem.n_products].clip(-1, 1)
        target = stretch(stock, self.stock_stretch(shares, state, period))
        ordering = (target > state) & (stock > -1)
        return namespace(action).where(ordering, target, state), shares

    def shares_of(self, action: Array, period: Period) -> Array:
        """Return the feasible shares that an action stands for."""
        choice, action = self.problem.choice, action[..., self.problem.n_products :]
        if self.raw:
            shares = action.clip(self.raw.min_price, self.raw.max_price)
            shares = choked(choice, shares) if isinstance(choice, Linear) else shares
        else:
            by = Stretch(*(like(action, part[period]) for part in self.selling))
            shares = stretch(action.clip(-1, 1), by)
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

    def encode(self, decision: Decision, state: Floats, period: Period) -> Array:
        """Return the action that decodes to a decision in a state."""
        by = self.stock_stretch(decision.shares, state, period)
        stock = np.where(decision.order > 0, unstretch(decision.order_up_to, by), -1.0)
        selling = self.encode_selling(decision, period)
        return np.concatenate([stock, selling], -1).clip(-1, 1).astype(np.float32)

    def encode_selling(self, decision: Decision, period: Period) -> Floats:
        """Return the second half of a decision's action."""
        chosen = decision.prices if self.actions == "prices" else decision.shares
        return unstretch(chosen, Stretch(*(part[period] for part in self.selling)))

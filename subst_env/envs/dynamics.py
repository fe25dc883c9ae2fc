"""An encoding and a reward, laid out for the compiled kernels."""

from functools import lru_cache
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from subst_env.arrays import Floats, Ints
from subst_env.compiling import without_dispatch
from subst_env.envs.encoding import Encoding, encoding_of
from subst_env.envs.encoding.discrete import DiscreteEncoding
from subst_env.envs.encoding.frictions import FrictionEncoding
from subst_env.envs.encoding.raw import MAX_SHOPS
from subst_env.envs.kernels import frictions, layout, markets, paper, shared
from subst_env.envs.rewards import usual_reward
from subst_env.model.choice import Linear, Locational, Logit
from subst_env.model.demand import demand_in
from subst_env.model.economics import prices_of
from subst_env.model.problem import Problem
from subst_env.model.scales import scales_of
from subst_env.model.shocks import Episodes, draw_shocks

_MODELS = {Logit: layout.LOGIT, Linear: layout.LINEAR, Locational: layout.LOCATIONAL}
_KINDS = {"discrete": layout.DISCRETE, "indexed": layout.INDEXED}
_TABLED = 64
"""Observations of whole amounts below this are looked up, if most amounts are."""


class Dynamics:
    """The constant part of a simulation. Copies of an environment share one."""

    def __init__(self, encoding: Encoding, reward: str, discounted: bool, length: int) -> None:
        self._arguments = encoding, reward, discounted, length
        self.encoding, self.length, problem = encoding, length, encoding.problem
        market, shaped = problem.market, reward != "cash"
        periods = np.arange(problem.horizon)
        salvage = problem.salvage * (periods == periods[-1])[:, None] * (not problem.infinite)
        self.cells = np.zeros(problem.purchase.shape, layout.CELL)
        self.periods = np.zeros(problem.horizon, layout.PERIOD)
        self.maps, self.units = np.zeros((0, 0, 0)), _units(encoding)
        _fill(
            self.cells,
            **encoding.selling._asdict(),
            stock_slope=encoding.slope,
            stock_slope_per_share=encoding.slope_per_share,
            stock_up=encoding.up,
            stock_up_per_share=encoding.up_per_share,
            low=market.low,
            high=market.high,
            centre=market.centre,
            purchase=problem.purchase,
            holding=problem.holding,
            backlog=problem.backlog,
            salvage=salvage,
            opening_value=problem.purchase if shaped else 0,
            closing_value=problem.next_purchase if shaped else salvage,
        )
        _fill(
            self.periods,
            market_size=problem.market_size,
            share_cap=encoding.share_cap,
            largest_share=market.most.max(1),
            discount=problem.discount,
            weight=problem.discount**periods if discounted else 1,
            model=_MODELS.get(type(problem.choice), layout.UNCOMPILED),
            by_price=encoding.actions == "prices",
            proportional=problem.proportional,
            raw=encoding.raw is not None,
        )
        if reward == "scaled":
            weight = self.periods["weight"] / scales_of(problem).money
            _fill(self.periods, offset=usual_reward(problem), weight=weight)
        self._fill_choice(problem)
        self.constants: tuple[Any, ...] = self.cells, self.periods[:length], self.maps, self.units
        self.advance, self.observe = paper.advance, shared.observe
        if isinstance(encoding, FrictionEncoding):
            self.constants = *self._frictions(encoding), *self.constants
            self.advance = frictions.advance
        if problem.markets is not None:
            self.constants = *self._markets(problem), *self.constants[:-2], self.units
            self.advance, chain = markets.advance, problem.markets
            self._ends = np.vstack([chain.transition, chain.start]).cumsum(1)
            self._one_hot = np.eye(len(chain.names))
            self._sizes = np.where(problem.counts is None, chain.market_size, 1.0)
        self.is_compiled = bool(self.periods["model"][0] != layout.UNCOMPILED)
        self._direct: Any = None

    def _fill_choice(self, problem: Problem) -> None:
        choice, products = problem.choice, problem.n_products
        if isinstance(choice, Logit):
            _fill(self.cells, quality=choice.quality, sensitivity=choice.price_sensitivity)
        if isinstance(choice, Linear | Locational):
            offsets, gradients = choice.affine
            self.maps = np.zeros((1 + len(offsets), products, products + 1))
            self.maps[1:] = np.concatenate([gradients, offsets[..., None]], -1)
            _fill(self.cells, own_limit=choice.own_limits)
        if isinstance(choice, Linear):
            self.maps[0] = np.column_stack([choice.slopes, choice.intercept])
        if isinstance(choice, Locational):
            _fill(self.cells, quality=choice.quality)
            _fill(self.periods, mismatch_cost=choice.mismatch_cost, outer=choice.outer)

    def _frictions(self, encoding: FrictionEncoding) -> tuple[NDArray[Any], Floats]:
        """Finish `periods`, and return the supply and the rungs."""
        problem, choice, ladder = encoding.problem, encoding.problem.choice, encoding.problem.ladder
        supply, rungs = np.zeros(problem.purchase.shape, layout.SUPPLY), np.zeros((2, 0, 0))
        _fill(
            supply,
            cover=encoding.cover,
            capacity=np.minimum(problem.capacity, encoding.up if encoding.raw else np.inf),
            order_cost=problem.order_cost,
            lost_sale=problem.lost_sale,
            substitution=problem.substitution,
            lead_time=problem.lead_time,
            column=problem.state.first,
            pack=problem.pack,
            least_order=encoding.problem.least_order,
            shelf_life=problem.shelf_life,
            oldest=problem.state.oldest,
            newest_first=problem.newest_first,
            waste=problem.waste,
            rungs=1 if ladder is None else ladder.sizes,
        )
        _fill(
            self.periods,
            joint_order=problem.joint_order_cost,
            kind=_KINDS.get(encoding.actions, layout.BOX),
            whole_units=problem.whole_units,
            lost_sales=problem.lost_sales,
            switching="switching" in problem.features,
            listed="listed demand" in problem.features,
            packs="packs" in problem.features,
            perishes="shelf life" in problem.features,
            hidden=problem.hidden,
        )
        if isinstance(encoding, DiscreteEncoding):
            orders = encoding.sizes[: problem.n_products]
            _fill(supply, orders=orders, usual_backlog=encoding.usual_backlog)
        if ladder is not None:
            rungs = np.array([ladder.table, _weights(problem)])
        if not encoding.has_prices:
            _fill(self.periods, model=layout.FIXED)
        elif ladder is not None and type(choice) is Logit and ladder.all_offered:
            _fill(supply, first=ladder.first, last=ladder.last)
            _fill(self.periods, model=layout.LADDER)
        elif ladder is not None:
            _fill(self.periods, model=layout.UNCOMPILED)
        return supply, rungs

    def _markets(self, problem: Problem) -> tuple[Floats, ...]:
        """Return the weights, the purchase costs, the nodes and the transition matrix."""
        assert problem.markets is not None
        states, periods = problem.markets.states, problem.horizon if problem.varies_by_period else 1
        demands = [demand_in(own, t) for t in range(periods * problem.hidden) for own in states]
        nodes = np.zeros((len(demands), 2, max((len(own.weights) for own in demands), default=1)))
        for row, own in zip(nodes, demands, strict=True):
            row[:, : len(own.weights)] = own.customers, own.weights
        by_period = nodes.reshape(-1, len(states), *nodes.shape[1:])
        purchase, transition = problem.markets.purchase, problem.markets.transition
        return tuple(map(np.array, (list(map(_weights, states)), purchase, by_period, transition)))

    def draw(self, rng: np.random.Generator, count: int) -> Episodes:
        """Return what `draw_episodes` does, sooner if there is a market."""
        problem = self.encoding.problem
        drawn = draw_shocks(problem, rng, count)
        if problem.markets is None:
            return drawn
        uniform = rng.random((count, problem.horizon + 1))
        noise = markets.add_states(self._ends, self._sizes, uniform, drawn.noise, drawn.customers)
        if not problem.hidden:
            first = noise[:, 0, -2].astype(np.int64)
            problem.state.belief(drawn.start)[:] = self._one_hot.take(first, 0)
        return Episodes(drawn.start, drawn.customers, noise)

    def direct(self, arguments: tuple[Any, ...]) -> Any:
        """Return `advance` for arguments of these very types, which it then does not check."""
        self._direct = self._direct or without_dispatch(self.advance, arguments)
        return self._direct

    def sell_uncompiled(
        self, actions: Floats, period: Ints, outcome: Floats, by_state: Floats
    ) -> None:
        """Write shares and prices by the array definition, where there is no kernel for them."""
        rows, problem = (
            (period < self.length) & self.encoding.allows(actions),
            self.encoding.problem,
        )
        shares = self.encoding.shares_of(actions[rows], period[rows])
        outcome[layout.SHARES, rows] = shares
        outcome[layout.PRICES, rows] = prices = prices_of(problem, period[rows], shares)
        if problem.markets and problem.ladder:
            outcome[layout.RUNG, rows] = problem.ladder.index_of(shares, period[rows])
            for k, state in enumerate(problem.markets.states):
                by_state[rows, k] = state.choice.shares(prices).clip(min=0)

    def __reduce__(self) -> tuple[Any, ...]:
        return shared_dynamics, self._arguments

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


@lru_cache(maxsize=16)
def shared_dynamics(encoding: Encoding, reward: str, discounted: bool, length: int) -> Dynamics:
    """Return the dynamics for these settings, and episodes of `length` steps."""
    return Dynamics(encoding, reward, discounted, length)


raw_dynamics = lru_cache(maxsize=MAX_SHOPS)(Dynamics)
"""The same for raw units, where an environment may go through many shops."""


def dynamics_of(
    problem: Problem, actions: str, reward: str, discounted: bool, wide: bool
) -> Dynamics:
    """Return the dynamics of an environment that the first release pickled."""
    return shared_dynamics(encoding_of(problem, actions, wide), reward, discounted, problem.horizon)


def _units(encoding: Encoding) -> Floats:
    """Return each amount's unit, followed by a table of observations where that is quicker."""
    units = encoding.stock_unit[:, None].copy()
    if encoding.raw or not encoding.problem.whole_units or units.max() > _TABLED / 4:
        return units
    rows, table = np.arange(_TABLED, dtype=np.uint64), np.zeros((_TABLED, len(units)), np.float32)
    amounts = np.outer(rows, np.ones(len(units)))
    shared.observe(units, len(units), rows, amounts, np.zeros(_TABLED, np.int64), table)
    return np.ascontiguousarray(np.hstack([units, table.T]))


def _weights(problem: Problem) -> Floats:
    """Return exp(utility) on a logit ladder (J, R), the shares with no ladder, and else zeros."""
    choice, ladder = problem.choice, problem.ladder
    if ladder is None:
        return problem.market.centre[0][:, None]
    if type(choice) is not Logit:
        return 0 * ladder.table
    utility = choice.quality[:, None] - choice.price_sensitivity[:, None] * ladder.table
    return np.exp(utility.clip(max=700))


def _fill(records: NDArray[Any], **fields: Any) -> None:
    for name, values in fields.items():
        records[name] = values

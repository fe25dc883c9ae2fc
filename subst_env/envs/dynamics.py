"""An encoding and a reward, laid out for the compiled kernels."""

from functools import lru_cache
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from subst_env.arrays import Floats
from subst_env.compiling import without_dispatch
from subst_env.envs.encoding import Encoding, encoding_of, till
from subst_env.envs.encoding.raw import MAX_SHOPS, numbers_of
from subst_env.envs.kernels import frictions, layout, markets, paper, shared
from subst_env.envs.rewards import usual_reward
from subst_env.errors import InputError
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
        model, self.units, self.extras = _model(encoding), _units(encoding), _extras(encoding)
        # A choice model's own numbers are read only if it has a kernel.
        choice = problem.choice if type(problem.choice) in _MODELS else None
        cells = _cells(encoding, choice, reward != "cash")
        periods = _periods(encoding, choice, model, reward, discounted)[:length]
        of_prices = _maps(choice), _rungs(problem)
        self.constants = cells, periods, *of_prices, self.units, *_markets(problem)
        """The first fields of a `Step`."""
        self._kernel = frictions.advance if problem.has_frictions else paper.advance
        if (chain := problem.markets) is not None:
            self._kernel = markets.advance
            self._ends = np.vstack([chain.transition, chain.start]).cumsum(1)
            self._one_hot = np.eye(len(chain.names))
            self._sizes = np.where(problem.counts is None, chain.market_size, 1.0)
        self.is_compiled, self.observe = model != layout.UNCOMPILED, shared.observe
        self.advance = self._kernel if self.is_compiled else self._sell_and_advance
        self._direct: Any = None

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

    def direct(self, arrays: tuple[Any, ...]) -> Any:
        """Return `advance` for arrays of these very types, which it then does not check."""
        self._direct = self._direct or without_dispatch(self.advance, (arrays,))
        return self._direct

    def _sell_and_advance(self, arrays: tuple[Any, ...]) -> Any:
        """Write shares and prices by the array definition, where there is no kernel for them."""
        step, encoding, problem = layout.Step(*arrays), self.encoding, self.encoding.problem
        rows = np.flatnonzero((step.period < self.length) & encoding.allows(step.actions))
        period, outcome = step.period[rows], step.outcome
        outcome[layout.SHARES, rows] = shares = encoding.shares_of(step.actions[rows], period)
        outcome[layout.PRICES, rows] = prices = prices_of(problem, period, shares)
        if problem.markets and problem.ladder:
            step.rung[rows] = problem.ladder.index_of(shares, period)
            for k, state in enumerate(problem.markets.states):
                step.shares[rows, k] = state.choice.shares(prices).clip(min=0)
        return self._kernel(arrays)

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


def _model(encoding: Encoding) -> int:
    """Return which kernel turns an action into shares and prices."""
    choice, ladder = encoding.problem.choice, encoding.problem.ladder
    if not getattr(encoding, "has_prices", True):
        return layout.FIXED
    if ladder is None:
        return _MODELS.get(type(choice), layout.UNCOMPILED)
    return layout.LADDER if type(choice) is Logit and ladder.all_offered else layout.UNCOMPILED


def _records(dtype: Any, shape: Any, problem: Problem, **fields: Any) -> NDArray[Any]:
    """Return records. A field that is not given is the problem's attribute of that name."""
    records = np.zeros(shape, dtype)
    for name in dtype.names:
        records[name] = fields[name] if name in fields else getattr(problem, name)
    return records


def _cells(encoding: Any, choice: Any, shaped: bool) -> NDArray[Any]:
    problem, market, ladder = encoding.problem, encoding.problem.market, encoding.problem.ladder
    salvage = np.zeros_like(problem.purchase)
    salvage[-1] = problem.salvage * (not problem.infinite)
    return _records(
        layout.CELL,
        problem.purchase.shape,
        problem,
        **encoding.selling._asdict(),
        low=market.low,
        high=market.high,
        centre=market.centre,
        quality=getattr(choice, "quality", 0),
        sensitivity=getattr(choice, "price_sensitivity", 0),
        own_limit=getattr(choice, "own_limits", 0),
        stock_slope=encoding.slope,
        stock_slope_per_share=encoding.slope_per_share,
        stock_up=encoding.up,
        stock_up_per_share=encoding.up_per_share,
        salvage=salvage,
        opening_value=problem.purchase if shaped else 0,
        closing_value=problem.next_purchase if shaped else salvage,
        cover=getattr(encoding, "cover", 0),
        capacity=np.minimum(problem.capacity, encoding.up if encoding.raw else np.inf),
        usual_backlog=getattr(encoding, "usual_backlog", 0),
        orders=encoding.sizes[: problem.n_products] if encoding.discrete else 0,
        column=problem.state.first,
        oldest=problem.state.oldest,
        rungs=ladder.sizes if ladder else 1,
        first=ladder.first if ladder else 0,
        last=ladder.last if ladder else 0,
    )


def _periods(
    encoding: Encoding, choice: Any, model: int, reward: str, discounted: bool
) -> NDArray[Any]:
    problem, is_scaled = encoding.problem, reward == "scaled"
    weight = problem.discount ** np.arange(problem.horizon) if discounted else 1
    return _records(
        layout.PERIOD,
        problem.horizon,
        problem,
        share_cap=encoding.share_cap,
        largest_share=problem.market.most.max(1),
        mismatch_cost=getattr(choice, "mismatch_cost", 0),
        outer=getattr(choice, "outer", 0),
        weight=weight / scales_of(problem).money if is_scaled else weight,
        offset=usual_reward(problem) if is_scaled else 0,
        model=model,
        by_price=encoding.actions == "prices",
        kind=_KINDS.get(encoding.actions, layout.BOX),
        switching="switching" in problem.features,
        listed="listed demand" in problem.features,
        packs="packs" in problem.features,
        perishes="shelf life" in problem.features,
        raw=encoding.raw is not None,
        shows_sales=encoding.shows_sales,
        clock=encoding.clock,
    )


def _maps(choice: Any) -> Floats:
    if not isinstance(choice, Linear | Locational):
        return np.zeros((0, 0, 0))
    offsets, gradients = choice.affine
    maps = np.zeros((1 + len(offsets), offsets.shape[1], offsets.shape[1] + 1))
    maps[1:] = np.concatenate([gradients, offsets[..., None]], -1)
    if isinstance(choice, Linear):
        maps[0] = np.column_stack([choice.slopes, choice.intercept])
    return maps


def _rungs(problem: Problem) -> Floats:
    states = problem.markets.states if problem.markets else ()
    return np.array([till.rungs_of(problem)[0], *map(_weights, (problem, *states))])


def _weights(problem: Problem) -> Floats:
    """Return exp(utility) on a logit ladder (J, R), the shares with no ladder, and else zeros."""
    choice, ladder = problem.choice, problem.ladder
    if ladder is None:
        return problem.market.centre[0][:, None]
    if type(choice) is not Logit:
        return 0 * ladder.table
    utility = choice.quality[:, None] - choice.price_sensitivity[:, None] * ladder.table
    return np.exp(utility.clip(max=700))


def _markets(problem: Problem) -> tuple[Floats, ...]:
    """Return a market's purchase costs, nodes and transition matrix."""
    if (chain := problem.markets) is None:
        return np.zeros((0, 0, 0)), np.zeros((0, 0, 0, 0)), np.zeros((0, 0))
    periods = (problem.horizon if problem.varies_by_period else 1) * problem.hidden
    demands = [demand_in(state, t) for t in range(periods) for state in chain.states]
    nodes = np.zeros((len(demands), 2, max((len(own.weights) for own in demands), default=1)))
    for row, own in zip(nodes, demands, strict=True):
        row[:, : len(own.weights)] = own.customers, own.weights
    by_period = nodes.reshape(-1, len(chain.states), *nodes.shape[1:])
    return np.array(chain.purchase), by_period, np.array(chain.transition)


def _units(encoding: Encoding) -> Floats:
    """Return each amount's unit, followed by a table of observations where that is quicker."""
    units = encoding.stock_unit[:, None].copy()
    if encoding.raw:
        return np.zeros((len(units), 0))
    if not encoding.problem.whole_units or units.max() > _TABLED / 4:
        return units
    rows, table = np.arange(_TABLED, dtype=np.uint64), np.zeros((_TABLED, len(units)), np.float32)
    amounts, no_extras = np.outer(rows, np.ones(len(units))), table[:, :0].copy()
    shared.observe(units, len(units), rows, amounts, no_extras, np.zeros(_TABLED, np.int64), table)
    return np.ascontiguousarray(np.hstack([units, table.T]))


def _extras(encoding: Encoding) -> layout.Observations:
    """Return the extras of an episode's first observation: no sales yet, or a shop's numbers."""
    problem, names = encoding.problem, encoding.raw.numbers if encoding.raw else ()
    if encoding.shows_sales:
        return np.zeros(3 * problem.n_products, np.float32)
    numbers = numbers_of(problem) if names else {}
    if missing := [name for name in names if name not in numbers]:
        raise InputError(f"The agent observes {missing[0]}, which {problem.name!r} lacks.")
    return np.array([numbers[name] for name in names], np.float32)

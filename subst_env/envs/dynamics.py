"""A problem, an encoding and a reward, laid out for the compiled kernels."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subst_env.arrays import Floats
from subst_env.envs import kernels
from subst_env.envs.encoding import encoding_of
from subst_env.model.choice import Linear, Locational, Logit
from subst_env.model.economics import prices_of
from subst_env.model.problem import Problem

_MODELS = {Logit: kernels.LOGIT, Linear: kernels.LINEAR, Locational: kernels.LOCATIONAL}


class Dynamics:
    """The constant part of a simulation. Copies of an environment share one."""

    def __init__(
        self, problem: Problem, actions: str, reward: str, discounted: bool, wide: bool = False
    ) -> None:
        self._arguments = problem, actions, reward, discounted, wide
        self.encoding = encoding = encoding_of(problem, actions, wide)
        market, shaped = problem.market, reward == "shaped"
        periods = np.arange(problem.horizon)
        salvage = problem.salvage * (periods == periods[-1])[:, None]
        self.cells = np.zeros(problem.purchase.shape, kernels.CELL)
        self.periods = np.zeros(problem.horizon, kernels.PERIOD)
        self.maps = np.zeros((0, 0, 0))
        _fill(
            self.cells,
            **encoding.selling._asdict(),
            stock_slope=encoding.slope,
            stock_slope_per_share=encoding.slope_per_share,
            stock_up=encoding.up,
            stock_up_per_share=encoding.up_per_share,
            stock_unit=encoding.stock_unit,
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
        model = _MODELS.get(type(problem.choice), kernels.UNCOMPILED)
        _fill(
            self.periods,
            market_size=problem.market_size,
            share_cap=encoding.share_cap,
            largest_share=market.most.max(1),
            discount=problem.discount,
            weight=problem.discount**periods if discounted else 1,
            model=model,
            by_price=actions == "prices",
            proportional=problem.proportional,
        )
        self.is_compiled = model != kernels.UNCOMPILED
        self._fill_choice(problem)
        self.advance, self.observe = kernels.advance, kernels.observe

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

    def sell_uncompiled(self, actions: Floats, period: kernels.Ints, outcome: Floats) -> None:
        """Write shares and prices by the array definition, for a choice model with no kernel."""
        problem = self.encoding.problem
        rows = (period < problem.horizon) & ~np.isnan(actions).any(1)
        selling = actions[rows, problem.n_products :].clip(-1, 1)
        shares = self.encoding.decode_shares(selling, period[rows])
        outcome[kernels.SHARES, rows] = shares
        outcome[kernels.PRICES, rows] = prices_of(problem, period[rows], shares)

    def __reduce__(self) -> tuple[Any, ...]:
        return dynamics_of, self._arguments


@lru_cache(maxsize=16)
def dynamics_of(
    problem: Problem, actions: str, reward: str, discounted: bool, wide: bool = False
) -> Dynamics:
    """Return the dynamics for these settings."""
    return Dynamics(problem, actions, reward, discounted, wide)


def _fill(records: NDArray[Any], **fields: Any) -> None:
    for name, values in fields.items():
        records[name] = values

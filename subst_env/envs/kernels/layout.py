"""The arrays that kernels work on, and the ways to compile a kernel."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from subst_env.arrays import Floats, Ints
from subst_env.compiling import compiled

Records: TypeAlias = NDArray[Any]
Observations: TypeAlias = NDArray[np.float32]
Rows: TypeAlias = NDArray[np.uint64]
"""Unsigned, which spares every use as an index the check for a negative one."""


class Step(NamedTuple):
    """All that a step of n episodes reads and writes, for J products and K states of a market."""

    # Constants. Those that a problem has no use for may be empty.
    cells: Records  # a `CELL` for each period and product
    periods: Records  # a `PERIOD` for each step of an episode
    maps: Floats  # [matrix | offset] is v -> offset - matrix @ v: linear shares, then price pieces
    rungs: Floats  # (2 + K, J, R): prices, their exp(utility) or fixed shares, and each state's
    units: Floats  # each amount's unit, unless raw, then perhaps how 0, 1, 2, ... are observed
    purchase: Floats  # (T, K, J): each state's cost
    nodes: Floats  # (T or 1, K, 2, M): the customers that each state may bring, and their chances
    transition: Floats
    # What one stage leaves for the next.
    running: Rows
    entries: Floats  # (n, 2J): the orders and rungs of discrete actions
    rung: Rows  # (n, J)
    shelf: Floats  # (n, J)
    shares: Floats  # (n, K, J): those of every state
    # The episodes.
    customers: Floats
    noise: Floats
    state: Floats
    period: Ints
    extras: Observations  # what an observation has before its clocks that is not in the state
    learns: bool  # whether a hidden market's belief is to move
    # This step's own.
    actions: Floats
    observation: Observations
    reward: Floats
    outcome: Floats


def _record(numbers: str, integers: str) -> np.dtype[Any]:
    fields = [(name, "f8") for name in numbers.split()]
    fields += [(name, "i8") for name in integers.split()]
    return np.dtype((np.record, np.dtype(fields, align=True)))


CELL = _record(
    "middle slope down up low high quality sensitivity centre own_limit "
    "stock_slope stock_slope_per_share stock_up stock_up_per_share "
    "purchase holding backlog salvage opening_value closing_value "
    "cover capacity usual_backlog order_cost lost_sale substitution pack least_order waste",
    "lead_time column orders rungs first last shelf_life oldest newest_first",
)
PERIOD = _record(
    "market_size share_cap largest_share mismatch_cost discount weight offset joint_order_cost",
    "model by_price proportional outer kind whole_units lost_sales switching "
    "listed packs perishes hidden raw shows_sales clock",
)

# With UNCOMPILED, the caller has already written the shares and prices into the outcome.
UNCOMPILED, LOGIT, LINEAR, LOCATIONAL, FIXED, LADDER = range(6)
BOX, DISCRETE, INDEXED = range(3)
# The first axis of an outcome, in the order of `economics.Ledger` and its subclasses.
INVENTORY, ORDER, SHARES, PRICES, DEMAND, REVENUE, PURCHASE, HOLDING, BACKLOG, SALVAGE = range(10)
SALES, LOST_SALES, SWITCHED, ON_ORDER, ORDER_COST, LOST_SALE_COST, WASTE, WASTE_COST = range(10, 18)
TRUE_SHARES = -1
"""With a market, the row after the ledger's."""
REFUSED = -1
"""What a step returns for an action that cannot be played."""


def outer(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls and that makes no array, so it takes them in quickly."""
    return compiled(function, _nrt=False)


def inner(function: Callable[..., Any], allocates: bool = True, inline: bool = False) -> Any:
    """Compile a function that only other kernels call."""
    hidden: Any = {"cache": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return compiled(function, _nrt=allocates, forceinline=inline, **hidden)


def borrowing(function: Callable[..., Any]) -> Any:
    """Compile an `inner` function that makes no array, so that its slices count no references."""
    return inner(function, allocates=False)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a `borrowing` function that is not worth a call: a small one, or one of a `Step`."""
    return inner(function, allocates=False, inline=True)

"""The arrays that kernels read.

`cells` and `supply` are (T, J) records, and `periods` has one for each step of an episode. Each of
`maps` is [matrix | offset] and stands for v -> offset - matrix @ v: the first gives linear shares,
and the rest pieces of prices. `rungs` (2, J, R) holds a ladder's prices and their exp(utility).
A row of `units` is an amount's unit, and may go on with the observations of 0, 1, 2, ... of it.

For a market of K states, `weights` (K, J, R) is each one's exp(utility), or its fixed shares, and
`nodes` (T or 1, K, 2, M) has the numbers of customers that each may bring, and their chances.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from subst_env.compiling import compiled

Records: TypeAlias = NDArray[Any]
Observations: TypeAlias = NDArray[np.float32]
Rows: TypeAlias = NDArray[np.uint64]
"""Unsigned, which spares every use as an index the check for a negative one."""


def _record(numbers: str, integers: str = "") -> np.dtype[Any]:
    fields = [(name, "f8") for name in numbers.split()]
    return np.dtype(fields + [(name, "i8") for name in integers.split()], align=True)


CELL = _record(
    "middle slope down up stock_slope stock_slope_per_share stock_up stock_up_per_share "
    "low high centre own_limit quality sensitivity "
    "purchase holding backlog salvage opening_value closing_value"
)
PERIOD = _record(
    "market_size share_cap largest_share mismatch_cost discount weight offset joint_order",
    "model by_price proportional outer kind whole_units lost_sales switching "
    "listed packs perishes hidden raw",
)
SUPPLY = _record(
    "cover capacity usual_backlog order_cost lost_sale substitution pack least_order waste",
    "lead_time column orders rungs first last shelf_life oldest newest_first",
)

# With UNCOMPILED, the caller has already written the shares and prices into the outcome.
UNCOMPILED, LOGIT, LINEAR, LOCATIONAL, FIXED, LADDER = range(6)
BOX, DISCRETE, INDEXED = range(3)
# The first axis of an outcome, in the order of `economics.Ledger` and its subclasses.
INVENTORY, ORDER, SHARES, PRICES, DEMAND, REVENUE, PURCHASE, HOLDING, BACKLOG, SALVAGE = range(10)
SALES, LOST_SALES, SWITCHED, ON_ORDER, ORDER_COST, LOST_SALE_COST, WASTE, WASTE_COST = range(10, 18)
RUNG = DEMAND
"""Until demand is drawn, its row holds the rungs."""
TRUE_SHARES = -1
"""With a market, the row after the ledger's."""
REFUSED = -1
"""What a step returns for an action that cannot be played."""


def inner(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function that only other kernels call."""
    return compiled(
        function, cache=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, **options
    )


def borrowing(function: Callable[..., Any]) -> Any:
    """Compile an `inner` function that makes no array, so that its slices count no references."""
    return inner(function, _nrt=False)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a `borrowing` function that is too small to be worth a call."""
    return inner(function, _nrt=False, forceinline=True)

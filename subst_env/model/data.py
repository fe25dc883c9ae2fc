"""The data of a problem: what the schema reads and writes, and `Problem` builds on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from subst_env.arrays import Floats, Ints
from subst_env.model.choice import Choice, Market
from subst_env.model.distributions import Distribution
from subst_env.model.ladder import Ladder
from subst_env.model.state import StateLayout


@dataclass(frozen=True, eq=False, repr=False, init=False)
class ProblemData:
    """Checked values. Arrays are read-only, and those that vary by period are (T, ...)."""

    description: str
    products: tuple[str, ...]
    horizon: int
    """The number of periods, or of those in an episode if the horizon is infinite."""
    infinite: bool
    discount: float
    choice: Choice
    market: Market
    """The price bounds and feasible shares, each (T, J). `market[t]` is one period's."""
    price_min: Floats
    price_max: Floats
    """The file's bounds. A ladder or fixed choice narrows those of `market`."""
    ladder: Ladder | None
    market_size: Floats
    volume: Distribution | None
    """The relative shock to the market size, with parameters (T,)."""
    noise: Distribution | None
    """The shock to each product's demand, with parameters (T, J)."""
    proportional: bool
    """Whether the noise is multiplied by the share."""
    correlation: Floats | None
    """The matrix of the noise's Gaussian copula, or None if products are independent."""
    whole_units: bool
    lost_sales: bool
    substitution: Floats
    lead_time: Ints
    capacity: Floats
    purchase: Floats
    holding: Floats
    backlog: Floats
    lost_sale: Floats
    order_cost: Floats
    joint_order_cost: Floats
    salvage: Floats
    start_low: Floats
    start_high: Floats
    start_pipeline: Floats
    """The amounts on order at the start, in the order of a state's row."""
    fit_text: str
    """The file's `fit` table as JSON."""

    @property
    def n_products(self) -> int:
        """The number of products, J."""
        return len(self.products)

    @cached_property
    def state(self) -> StateLayout:
        """What a state holds, and how to slice it."""
        return StateLayout(self.lead_time)

    @cached_property
    def kept_to_the_end(self) -> Floats:
        """What a unit ordered in each period (T, J) returns if it is never sold, but salvaged."""
        periods, each = self.horizon, np.arange(self.n_products)
        held = np.tile(self.salvage, (periods + 1, 1))
        for t in reversed(range(periods)):
            held[t] = self.discount * held[t + 1] - self.holding[t]
        now = np.arange(periods)[:, None]
        arrival = np.minimum(now + self.lead_time, periods)
        return self.discount ** (arrival - now) * held[arrival, each]

"""The data of a problem: what the schema reads and writes, and `Problem` builds on."""

from dataclasses import dataclass

from subst_env.arrays import Floats
from subst_env.model.choice import Choice, Market
from subst_env.model.distributions import Distribution


@dataclass(frozen=True, eq=False, repr=False, init=False)
class ProblemData:
    """Checked values. Arrays are read-only, and those that vary by period are (T, ...)."""

    description: str
    products: tuple[str, ...]
    horizon: int
    discount: float
    choice: Choice
    market: Market
    """The price bounds and feasible shares, each (T, J). `market[t]` is one period's."""
    market_size: Floats
    volume: Distribution | None
    """The relative shock to the market size, with parameters (T,)."""
    noise: Distribution | None
    """The shock to each product's demand, with parameters (T, J)."""
    proportional: bool
    """Whether the noise is multiplied by the share."""
    correlation: Floats | None
    """The matrix of the noise's Gaussian copula, or None if products are independent."""
    purchase: Floats
    holding: Floats
    backlog: Floats
    salvage: Floats
    start_low: Floats
    start_high: Floats
    fit_text: str
    """The file's `fit` table as JSON."""

    @property
    def n_products(self) -> int:
        """The number of products, J."""
        return len(self.products)

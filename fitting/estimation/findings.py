"""What a fit found, and how it stands against the sales, apart from how that is shown."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from subst_env.arrays import Floats, Index, Mask
from subst_env.fitting.estimation.noise import Noise
from subst_env.fitting.estimation.uncertainty import Coefficient
from subst_env.fitting.sales.panel import Sales

TOLERANCE = 0.1
"""The fraction of its sales by which a product's demand may be off, beyond noise."""
HELD_OUT = 0.2
RECENT = 8
CAVEAT = (
    "The fit assumes that prices were not set in response to demand shocks that the table does not "
    "show (an unrecorded advertisement overstates the effect of its price cut), and that sales "
    "equal demand unless a stock column says otherwise."
)


@dataclass(frozen=True, eq=False)
class Reconciliation:
    """Each product's demand at the prices charged, beside its sales: in all, and at the end.

    The problem has demand in every period, so the periods that reading only assumed to be off sale
    count too. This one check stands behind all the rules for missing rows.
    """

    products: tuple[str, ...]
    sold: Floats
    unmet: Floats
    """The demand that known stock-outs are estimated to have turned away."""
    demand: Floats
    skipped: Floats
    """The part of the whole calendar's demand that falls in periods assumed to be off sale."""
    noise: Floats
    """The standard deviation of the whole calendar's sales."""
    recent: int
    """The periods in the second row."""

    @classmethod
    def of(
        cls, products: tuple[str, ...], sold: Floats, unmet: Floats, fitted: Floats, skipped: Floats
    ) -> "Reconciliation":
        """Add up arrays of (periods, products), which are 0 where sales are not known."""
        recent = min(max(len(sold) // 10, 6), len(sold))
        totals = [np.stack([x.sum(0), x[-recent:].sum(0)]) for x in (sold, unmet, fitted)]
        totals[2][0] += skipped
        noise = np.sqrt(len(sold)) * (sold + unmet - fitted).std(0)
        return cls(products, totals[0], totals[1], totals[2], skipped, noise, recent)

    @property
    def ratio(self) -> Floats:
        """Demand over what sold or was turned away, or NaN where that is nothing."""
        seen = self.sold + self.unmet
        return self.demand / np.where(seen > 0, seen, np.nan)

    def disagreement(self, cause: str) -> str | None:
        """Say where the whole calendar is off, by what assumption, and how to change that.

        `cause` is what the estimator itself assumes, for when the gaps do not explain it.
        """
        seen = self.sold[0] + self.unmet[0]
        excess = self.demand[0] - seen
        off = np.flatnonzero(np.abs(excess) > np.maximum(TOLERANCE * seen, 3 * self.noise))
        if abs(excess.sum()) > max(TOLERANCE * seen.sum(), 3 * np.hypot.reduce(self.noise)):
            off = np.argsort(-np.abs(excess))
        if not off.size:
            return None
        each = "; ".join(
            f"{self.products[j]!r} {self.demand[0, j]:,.0f} against {self.sold[0, j]:,.0f} sold"
            for j in off[:5]
        )
        if self.skipped[off].sum() > np.abs(excess[off]).sum() / 2:
            cause = (
                "It takes the periods that have no sale to be off sale or closed, but they are "
                "many. Give --absent zero if there was no demand in them, or --absent off-sale if "
                "nothing could be bought or the rows are lost."
            )
        return f"Over the whole calendar, fitted demand disagrees with the sales: {each}. {cause}"


@dataclass(frozen=True)
class Setting:
    """One key of the problem file, and where its value came from."""

    value: Any
    origin: str
    assumed: bool = False

    def __str__(self) -> str:
        return f"ASSUMPTION: {self.origin}" if self.assumed else self.origin


@dataclass(frozen=True)
class HeldOut:
    """Forecasts of the latest periods from the earlier ones, given their prices and customers.

    An error is the sum of the absolute errors in each period's units of each product, over the
    units sold.
    """

    periods: int
    error: float
    error_without_prices: float
    """The error of a naive forecast: each product's average share."""
    error_of_recent: float | None = None
    """The error of another: its average share in the last 8 periods before."""
    behind: bool = False
    """Whether the fit loses clearly to that: by a fifth, and in squares by two standard errors."""

    @classmethod
    def of(
        cls,
        units: Floats,
        forecast: Floats,
        customers: Floats,
        past: Floats,
        past_customers: Floats,
    ) -> "HeldOut | None":
        """Score a forecast. Arrays are by store, period and product, with NaN for not scored."""
        scored, known = ~np.isnan(units), ~np.isnan(past)
        if not (sold := np.nansum(units)):
            return None
        shares = np.nan_to_num(past) / past_customers.clip(1e-300)[..., None]
        average = shares.sum(1) / known.sum(1).clip(1)
        latest = known[:, -RECENT:].sum(1)
        recent = np.where(latest, shares[:, -RECENT:].sum(1) / latest.clip(1), average)
        naive = (each[:, None] * customers[..., None] for each in (average, recent))
        misses = [np.where(scored, each - units, 0).sum(0) for each in (forecast, *naive)]
        own, plain, recent = (float(np.abs(miss).sum() / sold) for miss in misses)
        lost = (misses[0] ** 2 - misses[2] ** 2).sum(1)
        clear = lost.mean() * np.sqrt(len(lost)) > 2 * lost.std() and own > 1.2 * recent + 1e-6
        return cls(units.shape[1], own, plain, recent, bool(clear))

    def __str__(self) -> str:
        text = (
            f"Error on the last {self.periods:,} periods when they are held out: {self.error:.1%} "
            f"of units sold. A naive forecast, which ignores prices, misses by "
            f"{self.error_without_prices:.1%} with the average so far"
        )
        if (recent := self.error_of_recent) is None:
            return f"{text}."
        return f"{text}, and by {recent:.1%} with that of the {RECENT} periods before."


@dataclass(frozen=True, eq=False)
class Effect:
    """What a promotion, or one unit more of another control, does to a product's demand."""

    utility: Coefficient
    lift: float
    """The rise in a typical product's sales at the same price, as a fraction."""
    promotion: bool


@dataclass(frozen=True, eq=False)
class Estimates:
    """What an estimator hands on. Arrays by product are for the problem's products."""

    sales: Sales
    """The sales that were fitted."""
    kept: Index
    """Which of their products the problem has."""
    model: str
    coefficients: dict[str, Coefficient]
    fitted: Floats
    noise: Noise
    usual_market: float
    """The market size that the noise is measured at."""
    market: Floats | None
    """The market size of each coming period, if it varies."""
    low: Floats
    high: Floats
    """The range of prices seen."""
    prices: Floats
    """The usual prices, about which the price effect turns."""
    level_error: Floats
    """The standard error of the utility, or of the linear share, at those prices."""
    held_out: HeldOut | None
    reconciliation: Reconciliation
    unproven: Mask
    """The products whose price effect is not established."""
    level_prices: Floats
    """The prices at which their demand is known without it."""
    moved: bool = False
    """Whether the market was moved to the level of the last periods."""
    lift: float = 1.0
    """What the customers were multiplied by to give the market size."""
    effects: dict[str, Effect] = field(default_factory=dict)
    calendar: dict[str, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def products(self) -> list[str]:
        """The names of the problem's products."""
        return [self.sales.products[j] for j in self.kept]

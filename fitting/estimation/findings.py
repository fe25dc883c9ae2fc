"""What a fit found, apart from how it is shown."""

from dataclasses import dataclass

from subst_env.arrays import Floats
from subst_env.fitting.estimation.assumptions import Setting
from subst_env.fitting.estimation.noise import Noise
from subst_env.fitting.estimation.uncertainty import Coefficient
from subst_env.fitting.sales.read import RULES, Sales
from subst_env.model.problem import Problem

CAVEAT = (
    "The fit assumes that prices were not set in response to demand shocks (a price cut that came "
    "with advertising overstates the effect of price), and that sales equal demand (no stock-outs)."
)


@dataclass(frozen=True)
class HeldOut:
    """Forecasts of the latest periods from the earlier ones, given their prices and customers.

    An error is the sum of absolute errors over the units sold.
    """

    periods: int
    error: float
    error_without_prices: float
    """The error of forecasting each product's average share."""

    def __str__(self) -> str:
        return (
            f"Error on the last {self.periods:,} periods when they are held out: {self.error:.1%} "
            f"of units sold ({self.error_without_prices:.1%} if prices are ignored)."
        )


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    """Estimates, and the problem built from them."""

    problem: Problem
    sales: Sales
    coefficients: dict[str, Coefficient]
    """quality and price_sensitivity, or intercept and slopes."""
    noise: Noise
    fitted: Floats
    """The expected units of each period and product."""
    held_out: HeldOut | None
    """None if the earlier periods alone allow no fit."""
    settings: dict[str, Setting]
    """Each key of the problem file: its `value`, its `origin` and whether it is `assumed`."""
    notes: tuple[str, ...]
    """What to know before acting on the fit."""

    def counted(self) -> list[str]:
        """Return a line for each rule for untidy rows that applied."""
        return [f"{count:,} {RULES[rule]}" for rule, count in self.sales.counts.items() if count]

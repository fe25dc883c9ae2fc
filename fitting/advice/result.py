"""Advice for one period, and its forms as text, CSV and JSON."""

import csv
import io
import json
import textwrap
from dataclasses import asdict, astuple, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from subst_env.arrays import Floats, Ints, Mask
from subst_env.errors import InputError
from subst_env.fitting.report.text import aligned, amount
from subst_env.io.files import PathLike, spreadsheet_text, write_text
from subst_env.solvers import Estimate
from subst_env.solvers.bounded import NEAR_OPTIMAL
from subst_env.solvers.scoring.estimate import money

FORMAT = 1


@dataclass(frozen=True, eq=False, repr=False)
class Advice:
    """What to do in one period. Arrays are in the order of `products`."""

    products: tuple[str, ...]
    period: int
    horizon: int | None
    """None if it is infinite."""
    inventory: Floats
    order: Floats
    prices: Floats
    expected_demand: Floats
    overstocked: Mask
    """True where there is stock, and so much that nothing should be ordered."""
    expected_profit: float
    """From this period to the horizon, discounted to this period, if advice is always followed.
    With `per_period`, this and the gain are long-run means a period."""
    gain: Estimate
    """How much of that profit the base-stock policy would miss, with a 95% interval that
    includes the solver's error."""
    exact: bool
    """True if the advice is optimal to the solver's tolerance."""
    upper_bound: float
    """An expected profit that no policy exceeds, or infinity if none is proven."""
    notes: tuple[str, ...]
    date: str | None = None
    """The first day of the period, such as "2025-01-06", if the problem records its dates."""
    period_length: str | None = None
    """Such as "week"."""
    price_low: Floats | None = None
    price_high: Floats | None = None
    """Each price's range over the fit's 95% intervals, if the problem records them."""
    on_order: Floats | None = None
    lead_time: Ints | None = None
    """What was ordered before today, and the periods that an order takes, if any takes some."""
    whole_units: bool = False
    per_period: bool = False
    """True for an infinite horizon without a discount."""
    gap: float = np.inf
    """The most that the advice is proven to lose, as a fraction of the optimal profit."""
    todays_prices: Floats | None = None
    outside_seen: Mask | None = None
    """True where a price is outside those in the sales, if the problem records them."""
    gain_over_todays_prices: Estimate | None = None
    """How much of the profit would be missed by keeping today's prices and ordering well."""
    only_orders: bool = False
    """True if all prices are held at today's, so that `exact` and `gap` speak only of orders."""
    warnings: tuple[str, ...] = ()
    """The fit's doubts, and the costs that it guessed."""
    expected_waste: Floats | None = None
    mean_waste: Floats | None = None
    """With a shelf life, the units that expire: in this period, and in a mean period from now on.
    Both are simulated."""

    def rows(self) -> list[dict[str, Any]]:
        """Return a dict for each product."""
        amounts = {"inventory": self.inventory, "on_order": self.on_order, "order": self.order}
        columns: dict[str, Any] = {name: each for name, each in amounts.items() if each is not None}
        columns["order_up_to"] = sum(columns.values())
        if self.whole_units:
            columns = {name: np.rint(each).astype(int) for name, each in columns.items()}
        columns |= {
            "price": self.prices,
            "expected_demand": self.expected_demand,
            "overstocked": self.overstocked,
        }
        if self.lead_time is not None:
            columns["lead_time"] = self.lead_time
        if self.price_low is not None and self.price_high is not None:
            columns |= {"price_low": self.price_low, "price_high": self.price_high}
        known = {"todays_price": self.todays_prices, "outside_seen": self.outside_seen}
        known |= {"expected_waste": self.expected_waste, "mean_waste": self.mean_waste}
        columns |= {name: each for name, each in known.items() if each is not None}
        return [
            {"product": product} | {name: values[j].item() for name, values in columns.items()}
            for j, product in enumerate(self.products)
        ]

    def to_dict(self) -> dict[str, Any]:
        """Return the advice as JSON-able data."""
        repricing = self.gain_over_todays_prices
        return {
            "format": FORMAT,
            "period": self.period,
            "date": self.date,
            "period_length": self.period_length,
            "horizon": self.horizon,
            "products": self.rows(),
            "expected_profit": self.expected_profit,
            "gain_over_base_stock": asdict(self.gain),
            "gain_over_todays_prices": asdict(repricing) if repricing else None,
            "gap": self.gap if np.isfinite(self.gap) else None,
            "only_orders": self.only_orders,
            "exact": self.exact,
            "upper_bound": self.upper_bound if np.isfinite(self.upper_bound) else None,
            "per_period": self.per_period,
            "warnings": list(self.warnings),
            "notes": list(self.notes),
        }

    def to_json(self) -> str:
        """Return `to_dict` as text."""
        return json.dumps(self.to_dict(), indent=2) + "\n"

    def to_csv(self) -> str:
        """Return `rows` as text that a spreadsheet can open."""
        dated = {"date": self.date} if self.date else {}
        rows, text = [row | dated for row in self.rows()], io.StringIO()
        writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows({name: _cell(value) for name, value in row.items()} for row in rows)
        return text.getvalue()

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write a .csv or .json file."""
        if advice_format(path) == ".json":
            write_text(path, self.to_json(), overwrite)
        else:
            text = self.to_csv()
            # Without a byte-order mark, Excel reads UTF-8 as a Windows code page.
            write_text(path, text if text.isascii() else f"\ufeff{text}", overwrite)

    def __repr__(self) -> str:
        amounts = {"stock": self.inventory, "on order": self.on_order, "order": self.order}
        columns = {"product": list(self.products)}
        columns |= {
            key: list(map(amount, each)) for key, each in amounts.items() if each is not None
        }
        if self.todays_prices is not None:
            columns["today's price"] = list(map(_price, self.todays_prices))
        columns["price"], below = list(map(_price, self.prices)), []
        if self.outside_seen is not None and self.outside_seen.any():
            marks = np.where(self.outside_seen, "*", " ")
            columns["price"] = list(map(str.__add__, columns["price"], marks))
            below.append("* Outside the prices seen, so its demand is extrapolated.")
        if self.price_low is not None and self.price_high is not None:
            ends = zip(self.price_low, self.price_high, strict=True)
            columns["price range"] = [f"{_price(low)} to {_price(high)}" for low, high in ends]
            below.append(
                "Price ranges cover the fit's 95% intervals. Profit and gain take the fit as exact."
            )
        columns |= {
            "expected demand": [amount(value) for value in self.expected_demand],
            "overstocked": ["yes" if flag else "no" for flag in self.overstocked],
        }
        if self.expected_waste is not None and self.mean_waste is not None:
            columns["waste now"] = [f"{units:,.2f}" for units in self.expected_waste]
            columns["waste a period"] = [f"{units:,.2f}" for units in self.mean_waste]
            below.append("Waste is the units expected to expire, by simulation.")
        when = f", the {self.period_length} of {self.date}" if self.date else ""
        profit = money(self.expected_profit)
        if np.isfinite(self.upper_bound) and not self.exact:
            profit += f" (no policy exceeds {money(self.upper_bound)})"
        word = (
            "Optimal" if self.exact else "Near-optimal" if self.gap <= NEAR_OPTIMAL else "Suggested"
        )
        title = "Orders at today's prices" if self.only_orders else f"{word} orders and prices"
        gains = {"keeping today's prices": self.gain_over_todays_prices, "base stock": self.gain}
        periods, span = "an infinite horizon", "from now on"
        if self.horizon is not None:
            periods, span = f"0 to {self.horizon - 1}", "from now to the horizon"
        lines = [
            f"{title} for period {self.period} (of {periods}){when}:",
            aligned(columns),
            "",
            f"Expected profit {'a period, in the long run' if self.per_period else span}: {profit}",
            *(
                f"Expected gain over {rival}: {self._gain(gain)} (95% interval)"
                for rival, gain in gains.items()
                if gain
            ),
            *below,
            *(textwrap.fill(f"Warning: {warning}", 100) for warning in self.warnings),
            *(textwrap.fill(f"Note: {note}", 100) for note in self.notes),
        ]
        return "\n".join(lines)

    def _gain(self, gain: Estimate) -> str:
        """Return a gain with no finer digits than the profit has."""
        if abs(self.expected_profit) < 1:
            return str(gain)
        return "{:z,.2f} [{:z,.2f}, {:z,.2f}]".format(*astuple(gain))


def _price(price: float) -> str:
    return money(price) if price >= 10 else f"{price:#.4g}"


def advice_format(path: PathLike) -> str:
    """Return the suffix of a path that advice can be written to, or raise `InputError`."""
    if (suffix := Path(path).suffix.lower()) not in (".csv", ".json"):
        raise InputError(f"Cannot write advice to {path}. End the name in .csv or .json.")
    return suffix


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return spreadsheet_text(value)
    return str(value).lower() if isinstance(value, bool) else f"{value:z.10g}"

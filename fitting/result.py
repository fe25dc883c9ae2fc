"""The result of a fit, and the commented problem file that it writes."""

import textwrap
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomlkit

from subst_env.arrays import Floats
from subst_env.fitting.assumptions import Setting
from subst_env.fitting.noise import Noise
from subst_env.fitting.sales import RULES, Sales
from subst_env.fitting.uncertainty import Coefficient
from subst_env.io.files import PathLike, write_text
from subst_env.io.schema import FORMAT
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
class Fit:
    """Estimates, and the problem built from them. Printing it gives the full report."""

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

    def to_toml(self) -> str:
        """Return the problem file, with the origin of each value as a comment."""
        tables: dict[str, list[str]] = {"": [f"format = {FORMAT}"]}
        for key, setting in self.settings.items():
            table, _, name = key.rpartition(".")
            lines = tables.setdefault(table, ["", f"[{table}]"])
            lines += [*_comment(str(setting)), f"{name} = {_toml(setting.value)}"]
        top = [CAVEAT, str(self.held_out or ""), *self.notes]
        lines = [*(line for text in top for line in _comment(text)), ""]
        return "\n".join(lines + [line for table in tables.values() for line in table]) + "\n"

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write the commented problem file, or plain JSON if the path ends in .json."""
        if Path(path).suffix.lower() == ".json":
            self.problem.save(path, overwrite)
        else:
            write_text(path, self.to_toml(), overwrite)

    def plot(self, path: PathLike, overwrite: bool = False) -> None:
        """Draw fitted against actual sales, as PNG, SVG or PDF."""
        from subst_env.fitting.plot import plot_fit

        plot_fit(self.sales, self.fitted, path, overwrite)

    def __repr__(self) -> str:
        from subst_env.fitting.summary import summary

        return summary(self)


def nested(values: dict[str, Any]) -> dict[str, Any]:
    """Turn dotted keys into nested dicts."""
    top: dict[str, Any] = {}
    for key, value in values.items():
        *tables, name = key.split(".")
        table = top
        for part in tables:
            table = table.setdefault(part, {})
        table[name] = value
    return top


def _comment(text: str) -> list[str]:
    return [f"# {line}" for line in textwrap.wrap(text, 98, break_on_hyphens=False)]


def _toml(value: Any) -> str:
    if isinstance(value, str):
        return tomlkit.string(value).as_string()
    if not isinstance(value, list):
        return '"none"' if value == float("inf") else str(value)
    if isinstance(value[0], list):
        return "[\n" + "".join(f"    {_toml(row)},\n" for row in value) + "]"
    return f"[{', '.join(map(_toml, value))}]"

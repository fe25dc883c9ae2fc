"""The result of a fit, its report, and its problem file with the origin of each value."""

import textwrap
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from subst_env.arrays import Floats
from subst_env.fitting.estimation.findings import CAVEAT, Effect, HeldOut, Reconciliation, Setting
from subst_env.fitting.estimation.noise import Noise
from subst_env.fitting.estimation.uncertainty import Coefficient
from subst_env.fitting.reading.timeline import Clock
from subst_env.fitting.report.text import aligned, amount
from subst_env.fitting.sales.panel import RULES, Sales
from subst_env.io.files import PathLike, write_text
from subst_env.io.schema import FORMAT
from subst_env.model.problem import Problem

_NONE_HELD_OUT = "The earlier periods allow no fit of their own, so none is held out."
_SHOWN = {
    "prices.min": "min price",
    "prices.max": "max price",
    "prices.ladder": "ladder",
    "choice.prices": "price",
    "costs.purchase": "cost",
    "costs.holding": "holding",
    "costs.backlog": "backlog",
    "costs.salvage": "salvage",
    "costs.lost_sale": "lost sale",
    "costs.order": "order cost",
    "costs.joint_order": "joint order cost",
    "shortage.rule": "shortages",
    "shortage.substitution": "substitution",
    "supply.lead_time": "lead time",
    "supply.capacity": "capacity",
    "supply.shelf_life": "shelf life",
    "supply.sell_first": "sell first",
    "costs.waste": "waste",
    "supply.pack": "pack",
    "supply.min_order": "min order",
    "start.high": "start",
    "horizon": "horizon",
    "discount": "discount",
    "demand.market_size": "market size",
}


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Estimates, and the problem built from them. Printing it gives the full report."""

    problem: Problem
    sales: Sales
    coefficients: dict[str, Coefficient]
    """quality and price_sensitivity, or intercept and slopes, for the problem's products."""
    noise: Noise
    fitted: Floats
    """The expected units of each period and product."""
    held_out: HeldOut | None
    """None if the earlier periods alone allow no fit."""
    settings: dict[str, Setting]
    """Each key of the problem file: its `value`, its `origin` and whether it is `assumed`."""
    notes: tuple[str, ...]
    """What to know before acting on the fit."""
    effects: dict[str, Effect] = field(default_factory=dict)
    """Each promotion or other control, by its header."""
    calendar: dict[str, str] = field(default_factory=dict)
    """The trend, season and weekday that were kept, each with its size in words."""
    warnings: tuple[str, ...] = ()
    """The first of the notes, which put the price effect or the level of demand in doubt."""
    reconciliation: Reconciliation | None = None
    """Each product's fitted demand beside its sales."""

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
        top = [*self.notes, str(self.held_out or ""), CAVEAT]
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
        from subst_env.fitting.report.plot import plot_fit

        plot_fit(self.sales, self.fitted, path, overwrite)

    def __repr__(self) -> str:
        """Return what was read, estimated and assumed, and what to beware of."""
        parts = [
            "\n".join(_wrapped(f"Warning: {warning}") for warning in self.warnings),
            _read(self),
            _estimates(self),
            _controls(self),
            _noise(self),
            _reconciled(self),
            _wrapped(str(self.held_out or _NONE_HELD_OUT)),
            _settings(self),
            "\n".join(_wrapped(f"Note: {note}") for note in self.notes[len(self.warnings) :]),
            _wrapped(CAVEAT),
        ]
        return "\n\n".join(filter(None, parts))


def _read(fit: Fit) -> str:
    sales = fit.sales
    columns = [f"{header!r} as {role}" for role, header in sales.columns.items()]
    for name, effect in fit.effects.items():
        columns.append(f"{name!r} as a {'promotion' if effect.promotion else 'control'}")
    sheet = f"the sheet {sales.sheet!r}, with " if sales.sheet else ""
    clock = sales.detail.clock if sales.detail else Clock()
    periods = f"periods of {clock}" if clock.count > 1 else f"{clock}s"
    stores = f" in {len(sales.stores):,} stores" * (len(sales.stores) > 1)
    found = (
        f"Found {len(sales.periods):,} {periods} ({sales.periods[0]} to {sales.periods[-1]}) "
        f"of {len(sales.products):,} product{'s' * (len(sales.products) > 1)}{stores}."
    )
    details = (_wrapped(f"  {line}", 4) for line in (*sales.remarks, *fit.counted()))
    return "\n".join([_wrapped(f"Read {sheet}{', '.join(columns)}."), _wrapped(found), *details])


def _controls(fit: Fit) -> str:
    lines = []
    if fit.effects:
        effects = fit.effects.values()
        columns = {
            "control": list(fit.effects),
            "utility": [_each(effect.utility, ".3g")[0] for effect in effects],
            "lift in sales": [f"{e.lift:+.1%}{' a unit' * (not e.promotion)}" for e in effects],
        }
        lines += ["The problem is for ordinary periods. At the same price:", aligned(columns), ""]
    if fit.calendar:
        lines.append("The market size follows the calendar:")
        lines += [f"  {part}: {text}" for part, text in fit.calendar.items()]
    else:
        lines.append("No calendar effect is kept.")
    if start := fit.problem.fit.get("start"):
        lines.append(f"Period 0 of the problem starts on {start}.")
    return "\n".join(lines)


def _estimates(fit: Fit) -> str:
    (name, level), *others = fit.coefficients.items()
    products, slope = fit.problem.products, others[0][1] if others else None
    columns = {"product": list(products), name: _each(level)}
    if slope is None:
        formula = "Fixed shares, at today's prices"
    elif slope.value.ndim < 2:
        formula = "Logit shares, with utility = quality - price sensitivity * price"
        columns["price sensitivity"] = _each(slope) * (len(products) // slope.value.size)
    else:
        formula = "Linear shares = intercept - slopes @ prices"
        for k, product in enumerate(products):
            column = Coefficient(slope.value[:, k], slope.standard_error[:, k])
            columns[f"slope on {product}"] = _each(column)
    columns["demand spread"] = _each(fit.noise.spread, ".1%", ".1%")
    return f"{formula} (standard errors in brackets):\n{aligned(columns)}"


def _noise(fit: Fit) -> str:
    noise = fit.noise
    form = "proportional" if noise.proportional else "additive"
    if noise.whole_units:
        law = "Poisson, as the sales vary no more than that"
        if noise.volume:
            law = f"negative binomial, by a volume shock of {float(noise.volume.std):.1%}"
        return (
            f"Noise: whole units, {law}.\nThe spread is a standard deviation over expected demand."
        )
    kept = f"a {noise.volume.name} volume shock" if noise.volume else "no volume shock"
    lines = [
        f"Noise: {f'{form} and {noise.own.name}' if noise.own else 'none'}. "
        "The spread is a standard deviation over expected demand.",
        f"  common part  {_each(noise.common, '.1%', '.1%')[0]}; in the problem: {kept}",
    ]
    if fit.problem.n_products > 1:
        average = _each(noise.correlation.average, "z.2f", ".2f")[0]
        structure = noise.correlation.structure
        if noise.volume and structure == "none":
            structure = "only through the volume shock"
        lines.append(f"  correlation  {average} on average; in the problem: {structure}")
    return "\n".join(lines)


def _reconciled(fit: Fit) -> str:
    if (table := fit.reconciliation) is None:
        return ""
    columns = {"product": list(table.products)}
    for row, span in enumerate(("", f"last {table.recent:,}: ")):
        gap = " " * row  # Keeps the headers of the two spans apart.
        columns[f"{span}sold"] = list(map(amount, table.sold[row]))
        if table.unmet.any():
            columns[f"{gap}unmet"] = list(map(amount, table.unmet[row]))
        columns[f"{gap}demand"] = list(map(amount, table.demand[row]))
        columns[f"{gap}off by"] = [
            "" if np.isnan(x) else f"{x - 1:+z.0%}" for x in table.ratio[row]
        ]
    title = "Fitted demand at the prices charged, before any move to the recent level:"
    return f"{title}\n{aligned(columns)}"


def _settings(fit: Fit) -> str:
    columns, lines = {"product": list(fit.problem.products)}, []
    for key, name in _SHOWN.items():
        if (setting := fit.settings.get(key)) is None:
            continue
        if key == "prices.ladder":
            columns["rungs"] = [str(len(own)) for own in setting.value]
        elif isinstance(setting.value, str):
            name = f"{name} {setting.value}"
        elif isinstance(setting.value, dict):
            sizes = setting.value["by_period"]
            name += f" {amount(sizes[0])}"
            span = f"{amount(min(sizes))} to {amount(max(sizes))}"
            setting = replace(setting, origin=f"in period 0; {setting.origin} ({span})")
        elif np.ndim(setting.value):
            columns[name] = [each if each == "none" else amount(each) for each in setting.value]
        else:
            name = f"{name} {setting.value:,.10g}"
        lines.append(_wrapped(f"{name:<22} {setting}", indent=23))
    return "\n".join([aligned(columns), "", *lines])


def _each(coefficient: Coefficient, form: str = ".5g", error_form: str = ".2g") -> list[str]:
    pairs = zip(np.ravel(coefficient.value), np.ravel(coefficient.standard_error), strict=True)
    return [f"{value:{form}} ({error:{error_form}})" for value, error in pairs]


def _wrapped(text: str, indent: int = 0) -> str:
    return textwrap.fill(text, 100, break_on_hyphens=False, subsequent_indent=" " * indent)


def _comment(text: str) -> list[str]:
    return [f"# {line}" for line in textwrap.wrap(text, 98, break_on_hyphens=False)]


def _toml(value: Any) -> str:
    if isinstance(value, str):
        return tomlkit.string(value).as_string()
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, dict):
        return f"{{ by_period = {_toml(value['by_period'])} }}"
    if not isinstance(value, list):
        return '"none"' if value == float("inf") else str(value)
    if isinstance(value[0], list) or len(str(value[0])) > 60:
        return "[\n" + "".join(f"    {_toml(row)},\n" for row in value) + "]"
    return f"[{', '.join(map(_toml, value))}]"

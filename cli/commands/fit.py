"""`subst-env fit`."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from subst_env.cli.printing import check_outputs, say
from subst_env.cli.table_options import READING, Decimal, Encoding, Sheet, numbers, numbers_or_path
from subst_env.errors import InputError
from subst_env.io.files import refuse_same


def _option(panel: str, usual: str, text: str, metavar: str | None = None) -> Any:
    return typer.Option(help=text, metavar=metavar or usual, rich_help_panel=panel)


_EACH = "(one number, or one for each product)"
_SHOP = f"How the shop works {_EACH}"
_reading = partial(_option, READING, "NAME")
_control = partial(_option, "What else moves demand", "NAME")
_setting = partial(_option, f"What sales cannot show {_EACH}", "X[,X...]")
_shop = partial(_option, _SHOP, "X[,X...]")
_LISTS = "cost holding backlog salvage min_price max_price lost_sale_cost substitution lead_time "
_LISTS += "capacity order_cost waste_cost pack min_order"
"""The options that take a number for each product."""


def _column(role: str) -> Any:
    return _reading(f"The header of the {role}.")


def _horizon(text: str | None) -> int | str | None:
    if text is None or text == "infinite":
        return text
    try:
        return int(text)
    except ValueError:
        raise InputError(f"--horizon {text!r} is not a whole number, or infinite.") from None


def _ladder(text: str | None) -> str | list[list[float]] | None:
    if text is None or text == "seen":
        return text
    return [numbers("--ladder", part) or [] for part in text.split(";")]


def fit(
    context: typer.Context,
    sales: Annotated[
        Path, typer.Argument(help="A CSV, TSV or xlsx file of sales: by period, or by order line.")
    ],
    out: Annotated[Path | None, typer.Option(help="The problem file to write.")] = None,
    plot: Annotated[
        Path | None,
        typer.Option(
            help="Where to draw fitted against actual sales. Default: a PNG beside --out."
        ),
    ] = None,
    no_plot: Annotated[bool, typer.Option("--no-plot", help="Draw nothing.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace existing files.")] = False,
    products: Annotated[
        str | None, typer.Option(help="Comma-separated names. Default: all, sorted by name.")
    ] = None,
    exclude: Annotated[str | None, typer.Option(help="Comma-separated names to leave out.")] = None,
    prices: Annotated[
        str | None,
        typer.Option(
            help="Today's prices: one for each product, or a file with product and price. "
            "Default: the last in the sales.",
            metavar="NUMBERS|FILE",
        ),
    ] = None,
    market_size: Annotated[
        float | None,
        typer.Option(help="Potential buyers a period, in place of a customers column."),
    ] = None,
    model: Annotated[
        str, typer.Option(help="logit or linear shares, or fixed to plan only orders.")
    ] = "logit",
    estimator: Annotated[
        str, typer.Option(help="For logit: poisson, or without controls least-squares or mean.")
    ] = "poisson",
    sensitivity: Annotated[
        str, typer.Option(help="To price: auto, one for all, proportional to price, or each.")
    ] = "auto",
    correlation: Annotated[
        str, typer.Option(help="auto (the simplest that the data support), none or full.")
    ] = "auto",
    store: Annotated[
        str | None,
        _control("The stores to plan for. Default: all that are open at the end.", "NAME[,...]"),
    ] = None,
    store_column: Annotated[
        str | None, _control("The header of the store, region or channel, or none.", "NAME")
    ] = None,
    control: Annotated[
        list[str] | None,
        _control("A further column; repeatable. none stops the search for promotions.", "NAME"),
    ] = None,
    calendar: Annotated[
        str, _control("auto, none, or some of trend,season,weekday.", "PARTS")
    ] = "auto",
    stock_column: Annotated[
        str | None, _control("The header of the stock or in-stock flag, or none.", "NAME")
    ] = None,
    horizon: Annotated[
        str | None, _setting("Periods to plan for, or infinite. Assumed: 12.", "N")
    ] = None,
    discount: Annotated[float | None, _setting("Per period. Assumed: 0.99.", "X")] = None,
    cost: Annotated[
        str | None, _setting("Unit cost. Default: the median in the sales, else 70% of price.")
    ] = None,
    holding: Annotated[str | None, _setting("Per unit and period. Assumed: 2% of cost.")] = None,
    backlog: Annotated[str | None, _setting("Per unit and period. Assumed: 50% of cost.")] = None,
    salvage: Annotated[str | None, _setting("A leftover unit's worth. Assumed: its cost.")] = None,
    min_price: Annotated[str | None, _setting("Default: the lowest price seen.")] = None,
    max_price: Annotated[str | None, _setting("Default: the highest price seen.")] = None,
    lost_sales: Annotated[
        bool,
        typer.Option(
            "--lost-sales", help="Customers who find no stock leave.", rich_help_panel=_SHOP
        ),
    ] = False,
    lost_sale_cost: Annotated[str | None, _shop("On top of the margin. Assumed: 0.")] = None,
    substitution: Annotated[str | None, _shop("The fraction who try another product.")] = None,
    lead_time: Annotated[str | None, _shop("Periods until an order arrives.", "N[,N...]")] = None,
    capacity: Annotated[str | None, _shop("The largest order.")] = None,
    order_cost: Annotated[str | None, _shop("The fixed cost of ordering a product.")] = None,
    joint_order_cost: Annotated[float | None, _shop("That of ordering anything.", "X")] = None,
    shelf_life: Annotated[
        str | None, _shop("Periods in which a unit can be sold, or none.", "N[,N...]")
    ] = None,
    waste_cost: Annotated[str | None, _shop("For each unit that expires. Assumed: 0.")] = None,
    sell_first: Annotated[str | None, _shop("oldest or newest. Assumed: oldest.", "END")] = None,
    pack: Annotated[str | None, _shop("Orders are multiples of this.", "N[,N...]")] = None,
    min_order: Annotated[str | None, _shop("The least order that is not 0.", "N[,N...]")] = None,
    whole_units: Annotated[
        bool,
        typer.Option("--whole-units", help="Stock and orders are whole.", rich_help_panel=_SHOP),
    ] = False,
    ladder: Annotated[
        str | None, _shop('The prices allowed: "7,8.5,10;6.5,8", or seen.', "PRICES")
    ] = None,
    period_column: Annotated[str | None, _column("period")] = None,
    product_column: Annotated[str | None, _column("product, or none")] = None,
    price_column: Annotated[str | None, _column("price")] = None,
    units_column: Annotated[str | None, _column("units sold, or none if each row is one")] = None,
    cost_column: Annotated[str | None, _column("unit cost")] = None,
    customers_column: Annotated[str | None, _column("number of customers")] = None,
    revenue_column: Annotated[str | None, _column("takings, in place of a price")] = None,
    year_column: Annotated[str | None, _column("year, if periods restart")] = None,
    shelf_life_column: Annotated[str | None, _column("shelf life, or none")] = None,
    waste_cost_column: Annotated[str | None, _column("waste cost, or none")] = None,
    pack_column: Annotated[str | None, _column("case pack, or none")] = None,
    min_order_column: Annotated[str | None, _column("least order, or none")] = None,
    every: Annotated[
        str | None, _reading("Add dated rows up by day, week or month.", "PERIOD")
    ] = None,
    absent: Annotated[
        str, _reading("What a missing row means: auto, zero sales, or off-sale.", "RULE")
    ] = "auto",
    date_order: Annotated[
        str | None,
        typer.Option(help="dmy, mdy or ymd, if the dates do not show it.", rich_help_panel=READING),
    ] = None,
    keep_duplicates: Annotated[
        bool,
        typer.Option("--keep-duplicates", help="Add up identical rows.", rich_help_panel=READING),
    ] = False,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
) -> None:
    """Fit demand to a table of sales, and write a problem file."""
    from subst_env import fitting

    if plot and no_plot:
        raise InputError("Give either --plot or --no-plot.")
    if out:
        refuse_same(out, sales, *filter(None, [prices]))
        plot = plot or (None if no_plot else out.with_suffix(".png"))
    if plot:
        refuse_same(plot, sales, *filter(None, [out]))
    check_outputs(plot, out, overwrite)
    # Every other option is a keyword of `fit`, under its own name.
    own = {"sales", "out", "plot", "no_plot", "overwrite", "control"}
    options = {key: value for key, value in context.params.items() if key not in own}
    roles = {key: key[:-7].replace("_", "-") for key in options if key.endswith("_column")}
    headers = {role: options.pop(key) for key, role in roles.items()}
    options |= {key: numbers(f"--{key.replace('_', '-')}", options[key]) for key in _LISTS.split()}
    options |= {
        "horizon": _horizon(horizon),
        "ladder": _ladder(ladder),
        "shelf_life": numbers("--shelf-life", shelf_life and shelf_life.replace("none", "0")),
        "prices": numbers_or_path("--prices", prices),
        "controls": control or (),
        "columns": {role: name for role, name in headers.items() if name is not None},
    }
    result = fitting.fit(sales, **options)
    if out:
        result.save(out, overwrite)
    if plot:
        result.plot(plot, overwrite)
    say(f"{result}\n")
    if plot:
        say(f"Drew fitted against actual sales in {plot}.")
    say(f"Wrote the problem to {out}." if out else "Add --out problem.toml to write the problem.")

"""Telling from the headers which column of a sales table holds what."""

from collections.abc import Mapping

import numpy as np

from subst_env.errors import InputError, did_you_mean, one_of
from subst_env.fitting.reading.tables import Column, Sheet, header_key, name_key

# Before the bar are the usual names. Those after it count only when none of these is there.
_NAMES = {
    "period": "period date weekending weekstarting weekstart weekend weekof orderdate salesdate "
    "saledate week wk weekno weeknumber weeknum weekid yearweek datum woche | day month quarter "
    "time t",
    "product": "product productname item itemname article sku productid productcode itemid "
    "itemcode upc ean produkt artikel | name description brand",
    "price": "price unitprice sellingprice saleprice salesprice retailprice shelfprice "
    "priceperunit averageprice avgprice preis prix precio |",
    "units": "units unitssold unitsales salesunits quantity qty quantitysold qtysold salesqty "
    "salesquantity menge | sold volume salesvolume demand move sales",
    "cost": "cost unitcost costperunit purchasecost purchaseprice costprice wholesaleprice "
    "wholesalecost | kosten",
    "customers": "customers customercount marketsize traffic storetraffic footfall visitors "
    "shoppers kunden | visits market",
}
ROLES = tuple(_NAMES)
REQUIRED = ROLES[:4]
_TIERS = {role: [tier.split() for tier in names.split("|")] for role, names in _NAMES.items()}


def header_score(row: list[str], chosen: Mapping[str, str]) -> int:
    """Count the roles that a row has a header for."""
    keys = {header_key(cell) for cell in row if cell}
    return sum(
        header_key(chosen[role]) in keys if role in chosen else not keys.isdisjoint(usual + rare)
        for role, (usual, rare) in _TIERS.items()
    )


def find_columns(table: Sheet, chosen: Mapping[str, str], skip: set[str]) -> dict[str, Column]:
    """Return the column of each role. `chosen` maps roles to headers, and `skip` lists roles."""
    found = {one_of("columns", role, ROLES): _named(table, role, chosen[role]) for role in chosen}
    for role in ROLES:
        free = [column for column in table.columns if column not in found.values()]
        if role not in found and role not in skip and (column := _recognised(role, free)):
            found[role] = column
    if missing := [role for role in REQUIRED if role not in found]:
        raise InputError(
            f"{table.source} has no column for {', '.join(missing)}. Its headers are "
            f"{', '.join(repr(name[:40]) for name in table.header[:20] if name)}. Name the column "
            f"with --{missing[0]}-column. The table needs one row per period and product."
        )
    return {role: found[role] for role in ROLES if role in found}


def _named(table: Sheet, role: str, name: str) -> Column:
    for key in (name_key, header_key):
        matches = [column for column in table.columns if key(column.header) == key(name)]
        if len(matches) > 1:
            raise InputError(f"{table.source} has several columns named {name!r}. Rename one.")
        if matches:
            return matches[0]
    hint = did_you_mean(name, filter(None, table.header))
    raise InputError(f"--{role}-column {name!r} is not a header of {table.source}. {hint}")


def _recognised(role: str, columns: list[Column]) -> Column | None:
    for tier in _TIERS[role]:
        matches = [
            column for name in tier for column in columns if header_key(column.header) == name
        ]
        # A week beside its date, or a code beside its name, group the rows in the same way.
        if any(not np.array_equal(column.codes, matches[0].codes) for column in matches) or (
            len(matches) > 1 and role not in ("period", "product")
        ):
            matches = [column for column in matches if header_key(column.header) == role] or matches
            if len(matches) > 1:
                raise InputError(
                    f"{matches[0].source}: {' and '.join(repr(c.header) for c in matches)} could "
                    f"each be the {role}. Choose with --{role}-column."
                )
        if matches:
            return matches[0]
    return None

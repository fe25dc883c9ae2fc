"""Turning a wide sheet into a table with a row for each period and product.

Products may run across it ("Tea price", "Tea units", or two rows of headers), or periods may.
"""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from itertools import accumulate, chain
from typing import Any

import numpy as np

from subst_env.arrays import Index
from subst_env.errors import InputError
from subst_env.fitting.reading.cells import (
    Column,
    Sheet,
    column_of,
    header_key,
    is_blank,
    is_total,
    name_key,
    tidy,
)
from subst_env.fitting.reading.columns import KNOWN, MEASURES, names_promotion
from subst_env.fitting.reading.periods import read_labels
from subst_env.io.numerals import parse_numeral

_GAP = re.compile(r"[\s_:|/.\-\u2013()\[\]]+")
_EDGE = " _:|/.-\u2013"

Blocks = dict[str, dict[str, Column]]
"""For each measure, such as the price, the column of each product."""


def lengthened(table: Sheet, chosen: Mapping[str, str], priced: bool) -> Sheet:
    """Return the long form of a wide sheet, and any other as it is.

    `priced` tells that the prices are given apart, so that the sheet may hold only units.
    """
    roles = {key: role for role in reversed(MEASURES) for key in KNOWN[role]}
    roles |= {header_key(name): role for role, name in chosen.items() if role in MEASURES}
    keys = set(map(header_key, table.header))
    if "product" in chosen or keys & KNOWN["product"]:
        return _periods_across(table, roles, priced) or table
    split = [_split(header, roles) for header in table.header]
    blocks = _blocks(table, split)
    if not _is_wide(blocks, roles):
        blocks = _with_bare_units(table, blocks, roles)
    if _is_wide(blocks, roles):
        return _stacked(table, blocks)
    if (deep := _two_rows(table, roles)) and _is_wide(deep[1], roles):
        return _stacked(*deep)
    plain = [column for column in table.columns if not is_total(column.header)]
    if not priced or any(roles.get(header_key(c.header)) in MEASURES[:3] for c in plain):
        return table
    if "units" not in map(roles.get, blocks):
        known = {"", "id", "index", "hour", *map(header_key, chosen.values())}.union(
            *KNOWN.values()
        )
        bare = (c for c in plain if header_key(c.header) not in known)
        blocks = {"units": {c.header: c for c in bare if _holds_units(c)}}
    return _stacked(replace(table, columns=plain), blocks) if any(blocks.values()) else table


def _holds_units(column: Column) -> bool:
    """Tell whether most of a column's cells are numbers, and it is no flag of promotions."""
    cells = [tidy(cell) for cell in column.cells[1:200] if not is_blank(cell)]
    numbers = sum(bool(parse_numeral(cell.lower()).marks) for cell in cells)
    return 2 * numbers > len(cells) and not names_promotion(column.header)


def _split(header: str, roles: Mapping[str, str]) -> tuple[str, str] | None:
    """Split "Tea unit price" or "price_tea" into the measure and the product."""
    text = re.sub(r"\s*[(\[]\W?(usd|eur|gbp)?[)\]]$", "", header, flags=re.I)
    gaps = [gap for gap in _GAP.finditer(text) if gap.start() and gap.end() < len(text)]
    cuts = [(text[gap.end() :], text[: gap.start()]) for gap in gaps]
    cuts += [(text[: gap.start()], text[gap.end() :]) for gap in reversed(gaps)]
    if glued := re.fullmatch(r"([^\W\d_]+)(\d+)", text):
        cuts.append((glued[1], glued[2]))
    for measure, product in cuts:
        if (key := header_key(measure.strip("()[]"))) in roles and header_key(header) not in roles:
            return key, _unbracketed(product)
    if (inside := re.fullmatch(r"(.+?)\s*[(\[](.+)[)\]]", text)) is None:
        return None
    for measure, product in (inside.groups(), inside.groups()[::-1]):
        if header_key(measure) in roles:
            return header_key(measure), product
    return None


def _unbracketed(name: str) -> str:
    if name.count(")") > name.count("("):
        return name.removesuffix(")")
    return name + ")" * (name.count("(") > name.count(")"))


def _blocks(table: Sheet, split: list[tuple[str, str] | None]) -> Blocks:
    """Group the columns by measure. One that only names a product, like "Tea promo", joins in."""
    blocks: Blocks = {}
    names = {name_key(pair[1]): pair[1] for pair in split if pair}
    longest_first = sorted(names, key=len, reverse=True)
    for column, pair in zip(table.columns, split, strict=True):
        header = name_key(column.header)
        for key in () if pair else longest_first:
            rest = header.removeprefix(key) if header.startswith(key) else header.removesuffix(key)
            if rest != header and rest != rest.strip(_EDGE):
                pair = rest.strip(_EDGE), key
                break
        if pair:
            block, name = blocks.setdefault(pair[0], {}), names[name_key(pair[1])]
            if name in block:
                return {}
            block[name] = column
    return blocks


def _with_bare_units(table: Sheet, blocks: Blocks, roles: Mapping[str, str]) -> Blocks:
    """Take a column headed "Tea" for the units, if it stands beside "Tea price"."""
    have = {roles.get(measure) for measure in blocks} & {"price", "units", "revenue"}
    if have != {"price"}:
        return blocks
    names = {name_key(name): name for block in blocks.values() for name in block}
    bare = {names[key]: c for c in table.columns if (key := name_key(c.header)) in names}
    return blocks | {"units": bare}


def _is_wide(blocks: Blocks, roles: Mapping[str, str]) -> bool:
    """Tell whether at least two products each have units and a price or revenue."""
    have = {(roles.get(measure), name) for measure in blocks for name in blocks[measure]}
    sold = [name for role, name in have if role == "units"]
    return sum(("price", name) in have or ("revenue", name) in have for name in sold) > 1


def _merged(last: Any, cell: Any) -> Any:
    """Return what a cell shows, if an empty one is merged with the last."""
    return last if is_blank(cell) else cell


def _two_rows(table: Sheet, roles: Mapping[str, str]) -> tuple[Sheet, Blocks] | None:
    """Read measures whose products are named in the row above them, or in the row below."""
    if len(table.columns[0].codes) < 3:
        return None
    width = len(table.columns)
    below, third = ([tidy(c.cells[c.codes[i]]) for c in table.columns] for i in (1, 2))
    above = [*table.above, *[""] * width][:width]
    measures = [header_key(header) for header in accumulate(table.header, _merged)]
    under = [name for name, key in zip(below, measures, strict=True) if key in roles]
    named_below = all(re.search(r"[^\W\d_]{2}", name) for name in under) and len(set(under)) > 1
    names = below if named_below else list(accumulate(above, _merged))
    # pandas gives the index's name a third row to itself.
    lone = named_below and sum(map(bool, third)) == 1
    keep = np.ones(len(table.columns[0].codes), bool)
    keep[1 : 1 + named_below + lone] = False
    repeats, columns = Counter(measures), []
    blocks: Blocks = {}
    for i, column in enumerate(table.columns):
        header = (lone and third[i]) or column.header or (below if named_below else above)[i]
        columns.append(replace(column[keep], header=header))
        if repeats[measures[i]] > 1 and measures[i] and names[i]:
            blocks.setdefault(measures[i], {})[names[i]] = columns[-1]
    return replace(table, columns=columns), blocks


def _long(table: Sheet, columns: list[tuple[str, Any]], rows: Index, across: str) -> Sheet:
    """Return the table with other headers and cells, which came from these rows of it."""
    like = table.columns[0]
    place = np.append(like.rows[0], rows), like.implied, like.decimal
    made = [column_of(like.source, np.array([h, *cells], object), *place) for h, cells in columns]
    note = f"The sheet is wide: its headers name {across}."
    return replace(table, columns=made, notes=(*table.notes, note))


def _stacked(table: Sheet, blocks: Blocks) -> Sheet:
    """Put each product's columns below the last one's, and repeat the columns that all share."""
    counts = Counter(name for block in blocks.values() for name in block)
    names = [name for name in counts if counts[name] >= min(len(blocks), 2)]
    used = [column for block in blocks.values() for column in block.values()]
    rows = table.columns[0].rows[1:]
    shared = [column for column in table.columns if column not in used]
    columns: list[Any] = [(c.header, np.tile(c.values[1:], len(names))) for c in shared]
    for measure, block in blocks.items():
        parts = (block[name].values[1:] if name in block else [""] * len(rows) for name in names)
        columns.append((measure, chain(*parts)))
    columns.append(("product", np.array(names, object).repeat(len(rows))))
    return _long(table, columns, np.tile(rows, len(names)), f"{len(names)} products")


def _periods_across(table: Sheet, roles: Mapping[str, str], priced: bool) -> Sheet | None:
    """Read a sheet with a column for each period, and a row for each product and measure."""
    dated = [column for column in table.columns if _is_period(column)]
    keys = [column for column in table.columns if column not in dated]
    kinds = [c for c in keys if len({roles.get(header_key(x)) for x in c.cells[:50]} - {None}) > 1]
    if len(dated) < 8 or not (kinds or priced):
        return None
    empty = dated[0].where(is_blank) & dated[-1].where(is_blank) & keys[0].where(is_blank)
    kind = kinds[0] if kinds else replace(dated[0], cells=["units", ""], codes=1 * empty)
    keys = [column for column in keys if column is not kind and column.header]
    lines: dict[tuple[object, ...], dict[str, int]] = {}
    line = ("",) * len(keys)
    for row, (measure, *cells) in enumerate(zip(*(c.values for c in (kind, *keys)), strict=True)):
        if row and not is_blank(measure):
            line = tuple(map(_merged, line, cells))
            if lines.setdefault(line, {}).setdefault(tidy(measure), row) != row:
                kind.refuse(kind.codes[row], "is given twice for one product. Keep one row.")
    columns: list[Any] = [("period", [each.cells[0] for each in dated for _ in lines])]
    columns += [(c.header, [line[i] for line in lines] * len(dated)) for i, c in enumerate(keys)]
    grid = np.array([np.append(each.values, "") for each in dated])  # Row -1 is empty.
    for measure in dict.fromkeys(chain(*lines.values())):
        columns.append((measure, grid[:, [own.get(measure, -1) for own in lines.values()]].ravel()))
    rows = kind.rows[[min(own.values()) for own in lines.values()]]
    return _long(table, columns, np.tile(rows, len(dated)), f"{len(dated)} periods")


def _is_period(column: Column) -> bool:
    try:
        return bool(read_labels(column[np.zeros(1, np.intp)]))
    except InputError:
        return False

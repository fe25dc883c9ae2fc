"""Choosing the sheet of a workbook, and reading it as its owner sees it.

The reader, calamine, holds a sheet as one rectangle and returns an error cell as empty. So the XML
of each visible xlsx sheet is searched first, for its true extent and for cells without a value.
"""

import html
import io
import posixpath
import re
import zipfile
import zlib
from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree

import numpy as np

from subst_env.errors import InputError, did_you_mean
from subst_env.fitting.reading.cells import (
    HEAD_ROWS,
    MAX_COLUMNS,
    READABLE,
    HeaderScore,
    Sheet,
    best_row,
    check_size,
    column_of,
    name_key,
    tidy,
)
from subst_env.fitting.report.text import listed

MAX_UNPACKED_BYTES = 512 << 20
MAX_SHEET_CELLS = 20_000_000
_SMALL_SHEET = 1_000_000
"""A larger rectangle is loaded only if at least a twentieth of it is filled."""
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_PLACE = rb"""\br=["']([A-Z]+)(\d+)["']"""
_FILLED = re.compile(rb"<(?:\w+:)?c\s[^>]*?" + _PLACE + rb"[^>]*(?<!/)>(?!</)")
_CELL = re.compile(rb"<((?:\w+:)?c)(\s[^>]*)(?<!/)>(.*?)</\1>", re.S)
_ROW = re.compile(rb"""<(?:\w+:)?row\s[^>]*?\br=["'](\d+)["'][^>]*(?<!/)>""")
_VALUE = re.compile(rb"<(?:\w+:)?v(?:\s[^>]*)?>([^<]+)<")
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")
_TYPE = re.compile(rb"""\bt=["'](e|str|inlineStr)["']""")
_STALE = re.compile(rb"""fullCalcOnLoad=["'](1|true)|calcOnSave=["'](0|false)""")
_UNCALCULATED = "#FORMULA NOT CALCULATED!"
_ERROR_TYPE = re.compile(rb"""t=["']e["']""")


@dataclass(frozen=True, eq=False)
class _Loaded:
    cells: Any
    """The reader's sheet: only its top left corner, if `far` is set."""
    xml: bytes
    far: str | None
    """The cell that makes the sheet too large to load."""
    stale: bool
    """Whether the workbook says that the values stored for its formulas may be out of date."""


def is_workbook(data: bytes) -> bool:
    """Tell whether a file's contents are those of a workbook."""
    return data.startswith((_ZIP, _OLD_EXCEL))


def read_workbook(source: str, data: bytes, score: HeaderScore, sheet: str | None) -> Sheet:
    """Read the sheet that is named, or else the one visible sheet that has a table."""
    from python_calamine import CalamineError

    try:
        sheets, hidden = _load(source, data, sheet)
    except (CalamineError, zipfile.BadZipFile, zlib.error, ElementTree.ParseError) as error:
        raise InputError(
            f"Cannot read {source} as a workbook ({error}). Save it again as xlsx or CSV, without "
            "a password."
        ) from None
    found = {name: best_row(_rows(each.cells, HEAD_ROWS), score) for name, each in sheets.items()}
    skipped = f"Hidden sheets are read only if named with --sheet: {listed(hidden, 20)}."
    notes = (skipped,) * bool(hidden)
    if not any(filled for _, filled, _ in found.values()):
        raise InputError(
            " ".join([f"{source} has no table in it. Give a workbook with rows.", *notes])
        )
    if len(rivals := [name for name in found if found[name][0] >= READABLE]) > 1:
        raise InputError(
            f"{source} has a table on each of the sheets {listed(rivals, 20)}. Choose one with "
            "--sheet."
        )
    name = max(found, key=lambda name: found[name][:2])
    chosen, first = sheets[name], found[name][2]
    if chosen.far:
        raise InputError(
            f"{source}: the sheet {name!r} reaches to cell {chosen.far}, which makes it too large "
            f"to load (at most {MAX_SHEET_CELLS:,} cells, and not mostly empty). Delete any stray "
            "cells, or save the table as CSV."
        )
    check_size(source, chosen.cells.height, chosen.cells.width)
    grid = np.array(_rows(chosen.cells), dtype=object)
    grid = _with_errors(grid, chosen.xml, chosen.stale)
    rows = np.arange(first, len(grid)) + 1
    columns = [column_of(source, values, rows) for values in grid[first:].T]
    above = tuple(map(tidy, grid[first - 1])) if first else ()
    return Sheet(source, columns, first, above, name, notes)


def _rows(cells: Any, most: int | None = None) -> list[list[Any]]:
    return cells.to_python(skip_empty_area=False, nrows=most)


def _load(source: str, data: bytes, wanted: str | None) -> tuple[dict[str, _Loaded], list[str]]:
    """Return the sheets that may be meant, and the names of the hidden ones that were passed by."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    archive = zipfile.ZipFile(io.BytesIO(data)) if data.startswith(_ZIP) else None
    if archive and sum(item.file_size for item in archive.filelist) > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{source} unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 20} MB. Save the "
            "sheet as CSV."
        )
    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    worksheets = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
    names = [each.name for each in worksheets if each.visible == SheetVisibleEnum.Visible]
    hidden = [each.name for each in worksheets if each.name not in names and wanted is None]
    if wanted is not None:
        names = [each.name for each in worksheets if name_key(each.name) == name_key(wanted)]
        if not names:
            hint = did_you_mean(wanted, book.sheet_names)
            raise InputError(f"{source} has no sheet {wanted!r}. {hint}")
    paths, sheets = _paths(archive) if archive else {}, {}
    books = [n for n in archive.namelist() if n.lower().endswith("workbook.xml")] if archive else []
    stale = bool(archive and books and _STALE.search(archive.read(books[0])))
    for name in names:
        xml, holder = archive.read(paths[name]) if archive and name in paths else b"", book
        if (far := _far_cell(xml)) and archive:
            holder = CalamineWorkbook.from_filelike(_with_corner(archive, paths[name], xml))
        sheets[name] = _Loaded(holder.get_sheet_by_name(name), xml, far, stale)
    return sheets, hidden


def _paths(archive: zipfile.ZipFile) -> dict[str, str]:
    """Return where each sheet of an xlsx file is kept. Other formats have none."""
    stored = {name.lower().replace("\\", "/"): name for name in archive.namelist()}
    parts = [stored.get(name) for name in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")]
    if not all(parts):
        return {}
    book, links = (ElementTree.fromstring(archive.read(part or "")) for part in parts)
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    paths = {}
    for sheet in book.iterfind(".//{*}sheet"):
        link = next((value for key, value in sheet.items() if key.endswith("}id")), None)
        path = posixpath.normpath(posixpath.join("/xl", targets.get(link, "")))[1:].lower()
        if path in stored:
            paths[sheet.get("name", "")] = stored[path]
    return paths


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))


def _far_cell(xml: bytes) -> str | None:
    """Return the bottom right corner of a sheet that is too large or too empty to load.

    The extent that a sheet declares is often wrong, so it is measured from the filled cells.
    """
    filled, height, letters = 0, 0, {b"A"}
    for filled, match in enumerate(_FILLED.finditer(xml), 1):  # noqa: B007
        letters.add(match[1])
        height = max(height, int(match[2]))
    if not filled:  # Cells may leave out their place, and then follow each other.
        filled, height = xml.count(b"c>"), max(map(int, _ROW.findall(xml)), default=0)
    last = max(letters, key=_column_number)
    area = height * _column_number(last)
    too_large = area > MAX_SHEET_CELLS or area > max(_SMALL_SHEET, 20 * filled)
    return f"{last.decode()}{height}" if too_large else None


def _with_corner(archive: zipfile.ZipFile, path: str, xml: bytes) -> io.BytesIO:
    """Return a copy of the workbook in which one sheet has only the cells that may be headers."""

    def kept(cell: re.Match[bytes]) -> bytes:
        place = re.search(_PLACE, cell[2])
        near = place and int(place[2]) <= HEAD_ROWS and _column_number(place[1]) <= MAX_COLUMNS
        return cell[0] if near else b""

    corner = re.sub(rb"<(?:\w+:)?dimension\s[^>]*/>", b"", _CELL.sub(kept, xml))
    copy = io.BytesIO()
    with zipfile.ZipFile(copy, "w") as target:
        for name in dict.fromkeys(archive.namelist()):
            target.writestr(name, corner if name == path else archive.read(name))
    copy.seek(0)
    return copy


def _with_errors(grid: Any, xml: bytes, stale: bool) -> Any:
    """Put in the text of each error, such as #REF!, and of each formula that has no value.

    XlsxWriter stores 0 for the value, and asks to be calculated on opening. So in a `stale`
    workbook, a column in which every formula gives 0 has not been calculated.
    """
    if not (_ERROR_TYPE.search(xml) or _FORMULA.search(xml)):
        return grid
    formulas = np.zeros(grid.shape, bool)
    for _, attributes, content in (match.groups() for match in _CELL.finditer(xml)):
        kind, value = _TYPE.search(attributes), _VALUE.search(content)
        failed = kind and kind[1] == b"e"
        if not (failed or _FORMULA.search(content)) or not (at := re.search(_PLACE, attributes)):
            continue
        place = int(at[2]) - 1, _column_number(at[1]) - 1
        if place[0] >= grid.shape[0] or place[1] >= grid.shape[1]:
            continue
        if failed:
            grid[place] = html.unescape(value[1].decode(errors="replace")) if value else "#ERROR!"
        elif not kind and not value:
            grid[place] = _UNCALCULATED
        else:
            formulas[place] = stale
    grid[formulas & ~(formulas & (grid != 0)).any(0)] = _UNCALCULATED
    return grid

"""Finding the table in a file or a data frame, whatever stands above and around it."""

import csv
import io
import re
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
import pandas as pd

from subst_env.errors import InputError
from subst_env.fitting.reading.cells import (
    HEAD_ROWS,
    Column,
    HeaderScore,
    Sheet,
    best_row,
    check_size,
    column_of,
    header_key,
    tidy,
)
from subst_env.fitting.reading.columns import KNOWN
from subst_env.fitting.reading.workbooks import is_workbook, read_workbook
from subst_env.io.files import PathLike, decode_text, read_bytes

MAX_FILE_BYTES = 128 << 20
_DECIMALS = {"point": ".", ".": ".", "comma": ",", ",": ","}
_DELIMITERS = ",;\t|"


def read_table(
    source: PathLike | pd.DataFrame,
    score: HeaderScore,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Sheet:
    """Read a file of any supported kind, which its contents decide, or a data frame."""
    if decimal is not None and decimal not in _DECIMALS:
        raise InputError(f"--decimal {decimal!r} is not known. Use point or comma.")
    if isinstance(source, pd.DataFrame):
        table = _read_frame(source)
    elif is_workbook(data := read_bytes(source, MAX_FILE_BYTES)):
        table = read_workbook(str(source), data, score, sheet)
    elif sheet is None:
        table = _read_text(str(source), decode_text(data, encoding, str(source)), score)
    else:
        raise InputError(f"{source} is not a workbook, so it has no sheets. Leave out --sheet.")
    mark = decimal and _DECIMALS[decimal]
    return replace(table, columns=[replace(column, decimal=mark) for column in table.columns])


def _read_frame(frame: pd.DataFrame) -> Sheet:
    """Read the columns, and each level of the index that has a name of its own or holds dates."""
    source = "the data frame"
    headers = [
        " ".join(map(tidy, name)).strip() if isinstance(name, tuple) else tidy(name)
        for name in frame.columns
    ]
    named = [(header, frame.iloc[:, i]) for i, header in enumerate(headers)]
    for level in reversed(range(frame.index.nlevels)):
        values = frame.index.get_level_values(level)
        if values.name is not None:
            if tidy(values.name) not in headers:
                named.insert(0, (tidy(values.name), values))
        elif isinstance(values, pd.DatetimeIndex | pd.PeriodIndex) and not any(
            header_key(header) in KNOWN["period"] for header in headers
        ):
            named.insert(0, ("date", values))
    check_size(source, len(frame), len(named))
    rows, columns = np.arange(len(frame) + 1) + 1, []
    for header, values in named:
        codes, distinct = pd.factorize(values)
        cells = [header, *distinct.tolist(), *[""] * bool((codes < 0).any())]
        codes = np.append(0, np.where(codes < 0, len(distinct), codes) + 1)
        columns.append(Column(source, header, cells, codes, rows, "."))
    return Sheet(source, columns, 0)


def _read_text(source: str, text: str, score: HeaderScore) -> Sheet:
    if "\0" in text:
        raise InputError(f"{source} is not a table. Save it as CSV, TSV or xlsx.")
    check_size(source, text.count("\n"), 0)
    lines = [f"{line}\n" for line in text[: 1 << 17].split("\n")[:HEAD_ROWS]]
    split = partial(csv.reader, lines, skipinitialspace=True)
    try:
        found = {mark: best_row(split(delimiter=mark), score) for mark in _DELIMITERS}
        delimiter = max(found, key=lambda mark: found[mark][:2])
        reader, first = split(delimiter=delimiter), found[delimiter][2]
        titles = list(islice(reader, first))
        skipped = reader.line_num
        width = len(next(reader, []))
    except csv.Error:
        width = 0
    if not width or not found[delimiter][1]:
        raise InputError(f"{source} has no table in it. Give a CSV, TSV or xlsx file with rows.")
    check_size(source, 0, width)
    grid = _split(source, text.split("\n", skipped)[-1], delimiter, width, first)
    check_size(source, *grid.shape)
    rows, implied = np.arange(len(grid)) + first + 1, "." if delimiter == "," else None
    columns = [column_of(source, grid[name].to_numpy(), rows, implied) for name in grid]
    above = tuple(map(tidy, titles[-1])) if titles else ()
    return Sheet(source, columns, first, above)


def _split(source: str, body: str, delimiter: str, width: int, first: int) -> pd.DataFrame:
    """Split text into cells, refusing a row with more of them than the first."""
    if f"{delimiter}\n" in body or body.endswith(delimiter):
        body = "\n".join(line.rstrip(delimiter) for line in body.split("\n"))
    try:
        return pd.read_csv(
            io.BytesIO(body.encode()),
            sep=delimiter,
            header=None,
            names=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        if match := re.search(r"in line (\d+), saw (\d+)", str(error)):
            raise InputError(
                f"{source}, row {first + int(match[1])} has {match[2]} cells where the table has "
                f"{width}. Put quotes around any name or number that contains {delimiter!r}."
            ) from None
        raise InputError(f'{source} has a quote (") that is never closed. Close it.') from None

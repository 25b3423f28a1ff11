"""DataFrames and Excel sheets, written out as text, so that one set of rules reads everything."""

import datetime
import io
import zipfile
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_mixbf._extras import require
from pymc_mixbf.epidemics._read.layout import find_table, headed_table
from pymc_mixbf.epidemics._read.request import Request
from pymc_mixbf.epidemics._read.table import Table
from pymc_mixbf.epidemics._read.text import (
    MOST_BYTES,
    Row,
    check_width,
    make_row,
    normalised,
    read_whole,
)

MOST_CELLS = 5_000_000  # about as many as the largest text file holds
_MOST_UNPACKED = 5 * MOST_BYTES  # a workbook spends some 50 bytes on a cell


def as_text(value: Any, decimal: str | None = None) -> str:
    if isinstance(value, str):
        return normalised(value)
    if np.ndim(value) == 0 and pd.isna(value):
        return ""
    if isinstance(value, pd.Period):
        value = value.start_time
    if isinstance(value, datetime.timedelta | np.timedelta64):
        value = pd.Timedelta(value) / pd.Timedelta(days=1)
    if isinstance(value, datetime.date | np.datetime64):
        return pd.Timestamp(value).isoformat().removesuffix("T00:00:00")
    if isinstance(value, Real) and not isinstance(value, Integral):
        return repr(float(value)).removesuffix(".0").replace(".", decimal or ".")
    return str(value)


def frame_table(frame: Any, request: Request) -> Table:
    """Its lines are numbered as `to_csv` would write them: the first row is line 2."""
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("" if frame.name is None else frame.name)
    if not isinstance(frame, pd.DataFrame):
        raise ValueError(f"Pass a pandas DataFrame, not {type(frame).__name__}.")
    _check_cells(frame.size)
    check_width(1, frame.shape[1])
    names = [_heading(name) for name in frame.columns]
    if pd.RangeIndex(len(names)).equals(frame.columns):  # as header=None leaves them
        names = [""] * len(names)
    columns = [frame.iloc[:, k] for k in range(len(names))]
    for k, name in enumerate(frame.index.names):  # after the columns, which keep their positions
        level = frame.index.get_level_values(k)
        if name is not None or level.inferred_type not in ("integer", "empty"):
            names.append(_heading(name))
            columns.append(level)
    texts = [[as_text(value, request.decimal) for value in column] for column in columns]
    rows = [make_row(line, cells) for line, cells in enumerate(zip(*texts, strict=True), 2)]
    if not any(row.cells for row in rows):
        raise ValueError("The DataFrame has no rows with times or counts.")
    return headed_table(names, rows, request)


def _heading(name: Any) -> str:
    parts = name if isinstance(name, tuple) else [name]
    text = " ".join(" ".join(map(as_text, parts)).split())
    return "" if text.startswith("Unnamed: ") else text


def sheet_table(source: Any, sheet: str | int | None, request: Request) -> Table:
    openpyxl = require("openpyxl", "Reading an Excel file")
    data = read_whole(source)
    try:
        packed = io.BytesIO(data if isinstance(data, bytes) else b"")
        unpacked = sum(member.file_size for member in zipfile.ZipFile(packed).infolist())
        if unpacked <= _MOST_UNPACKED:
            book = openpyxl.load_workbook(packed, read_only=True, data_only=True)
    except Exception as error:  # openpyxl lets through whatever a damaged part raises
        raise ValueError(
            f"This is not a sound .xlsx workbook ({error}). Save an .xls or .ods file as .xlsx, "
            "read text with from_csv, and open a file in binary mode."
        ) from None
    if unpacked > _MOST_UNPACKED:
        raise ValueError(
            f"The workbook unpacks to {unpacked / 1e6:.0f} MB, and the limit is "
            f"{_MOST_UNPACKED / 1e6:.0f} MB. Save only the sheet and the columns that are needed."
        )
    try:
        rows = _sheet_rows(_chosen(book.worksheets, sheet), request.decimal)
    finally:
        book.close()
    return replace(find_table(rows, request, request.decimal or "."), epoch=book.epoch.isoformat())


def _chosen(sheets: list[Any], wanted: str | int | None) -> Any:
    for one in sheets:
        one.reset_dimensions()  # which some programs state wrongly
    if wanted is None:
        found = [s for s in sheets if any(x is not None for row in s.values for x in row)]
        found = found or sheets[:1]
    else:
        found = [s for k, s in enumerate(sheets) if wanted in (k, s.title)]
    if len(found) != 1:
        fault = "Several sheets have cells" if wanted is None else f"There is no sheet {wanted!r}"
        titles = ", ".join(repr(s.title) for s in found or sheets)
        raise ValueError(f"{fault}. Name one of {titles} with sheet=.")
    return found[0]


def _sheet_rows(sheet: Any, decimal: str | None) -> list[Row]:
    rows, cells = [], 0
    for line, values in enumerate(sheet.values, 1):
        cells += len(values)
        _check_cells(cells)
        rows.append(make_row(line, [as_text(value, decimal) for value in values]))
    width = max((row.width for row in rows), default=0)  # a sheet stores no empty cells
    return [replace(row, width=width) for row in rows]


def _check_cells(cells: int) -> None:
    if cells > MOST_CELLS:
        raise ValueError(
            f"The table has more than the limit of {MOST_CELLS:,} cells. Keep only the rows and "
            "the columns that are needed."
        )

"""The times of a file's cases, or its intervals with their counts."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_mixbf._records import FloatArray, IntArray
from pymc_mixbf.epidemics._read import values
from pymc_mixbf.epidemics._read.table import Table, choose_columns, find_table
from pymc_mixbf.epidemics._read.text import read_text, split_rows

_SERIAL_DATES = (20_000, 70_000)  # a spreadsheet's day numbers, from 1954 to 2091


def read_cases(
    source: Any,
    *,
    time: str | int | None,
    count: str | int | bool | None,
    dayfirst: bool | None,
    date_format: str | None,
    decimal: str | None,
    delimiter: str | None,
    encoding: str | None,
) -> tuple[FloatArray | pd.DatetimeIndex, IntArray | None, tuple[str, ...]]:
    """The times or dates, the counts if there are any, and notes on the rows that held no case."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    rows, delimiter = split_rows(read_text(source, encoding), delimiter, decimal)
    table = find_table(rows, date_format)
    times, counts = choose_columns(table, time, count)
    cells, notes = _filled(table, times), list(table.notes)
    if date_format is not None or table.is_dated(times) or not table.is_numeric(times):
        axis = values.dates(cells, dayfirst, date_format)
    else:
        # Thousands are seldom grouped in times, and never without quotes between commas.
        marks = {mark for _, text in cells for mark in ".," if mark in text}
        likely = "." if marks == {"."} else "," if delimiter != "," else ""
        axis = values.numbers(cells, decimal, likely=likely)
        least, most = _SERIAL_DATES
        if table.words(times) & {"date", "datum"} and least < axis.min() <= axis.max() < most:
            axis = pd.to_datetime(axis, unit="D", origin="1899-12-30").round("s")
            notes.append(f"Column {table.label(times)} was read as a spreadsheet's day numbers.")
    numbers = None if counts is None else _counts(_filled(table, counts), decimal)
    if table.total is not None:
        notes.append(
            _check_total(table, counts, len(cells) if numbers is None else int(numbers.sum()))
        )
    return axis, numbers, tuple(notes)


def _filled(table: Table, column: int) -> values.Cells:
    cells = table.cells(column)
    for row, (line, text) in zip(table.rows, cells, strict=True):
        if not text:
            raise ValueError(
                f"Line {line} has nothing in column {table.label(column)}: "
                f"{' | '.join(row.cells)!r}. Fill it in, or delete the row."
            )
    return cells


def _counts(cells: values.Cells, decimal: str | None) -> IntArray:
    counts = values.numbers(cells, decimal, whole=True)
    for (line, text), count in zip(cells, counts, strict=True):
        if count < 0 or count % 1 or count > 1e15:
            fault = "is negative" if count < 0 else "is not a whole number of cases"
            raise ValueError(f"Line {line}: the count {text!r} {fault}.")
    return counts.astype(np.int64)


def _check_total(table: Table, counts: int | None, cases: int) -> str:
    assert table.total is not None
    line = table.total.line
    stated = table.total.cell(-1 if counts is None else counts)
    if "".join(c for c in stated.split(".")[0] if c.isdigit()) != str(cases):
        raise ValueError(
            f"Line {line} gives a total of {stated!r}, but the rows hold {cases} cases. Correct or "
            "delete it."
        )
    return f"Skipped the total on line {line}, which agrees with the rows."

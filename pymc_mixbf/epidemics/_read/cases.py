"""The times of a table's cases, or its intervals with their counts."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_mixbf._records import FloatArray
from pymc_mixbf.epidemics._read import counts as counting
from pymc_mixbf.epidemics._read import rows
from pymc_mixbf.epidemics._read.columns import Columns, choose_columns
from pymc_mixbf.epidemics._read.request import Report, Request
from pymc_mixbf.epidemics._read.table import Table
from pymc_mixbf.epidemics._read.times import read_times


@dataclass(frozen=True)
class Cases:
    axis: FloatArray | pd.DatetimeIndex
    timed: bool  # if not, the axis only numbers the rows
    counts: FloatArray | None  # None for one case a row
    width: float | None  # of a row's interval, if the table shows it
    running: bool  # whether each row has the cases since the one before
    source: str  # the columns that were used
    report: Report


def read_cases(table: Table, request: Request, *, surveys: bool = False) -> Cases:
    """With `surveys`, the numbers are those present at each time, and not new cases."""
    report = Report(list(table.notes))
    table = rows.selected(table, request, report)
    columns = choose_columns(table, request, report, surveys=surveys)
    listed = len(table.rows)
    table = rows.timed(table, columns, request, report)
    axis, width = read_times(table, columns, request, report)
    order = np.unique(axis, return_inverse=True)[1]
    rows.doubt_rows(table, columns, order, request, report)
    if not columns.count:
        for name in ("cumulative", "watched"):
            if getattr(request, name) is not None and getattr(request, name) is not False:
                raise ValueError(f"{name}= needs a column of counts. Name it with count=.")
        _check_total(table, -1, {len(axis), listed, _last_sum(table)}, report)
        return Cases(axis, True, None, width, False, _source(table, columns), report)

    parts = [counting.read_numbers(table, k, request) for k in columns.count]
    counts, first = np.sum(parts, axis=0), parts[0]
    running = not surveys and counting.is_running(table, columns, order, counts, request, report)
    unwatched = counting.unwatched_rows(table, counts, request, report)
    if running:
        for k, part in zip(columns.count, parts, strict=True):
            counting.require_totals(table, k, np.where(unwatched, 0, part), request)
    else:
        if listed == len(table.rows) and not surveys:
            _check_total(table, columns.count[0], {int(np.nansum(first))}, report)
        parts = [
            counting.filled(table, k, order, np.where(unwatched, 0, part), request, report)
            for k, part in zip(columns.count, parts, strict=True)
        ]
    counts = np.where(unwatched, np.nan, np.sum(parts, axis=0))
    if running:
        kept, counts = counting.rises(table, order, counts, request, report)
        axis, order = axis[kept], order[kept]
    counts = counting.corrected(order, counts, report)
    return Cases(axis, bool(columns.time), counts, width, running, _source(table, columns), report)


def _source(table: Table, columns: Columns) -> str:
    time = f"times from column {table.labels(columns.time)}" if columns.time else "no times"
    count = f"counts from column {table.labels(columns.count)}"
    count = count if columns.count else "one case for each row"
    return f"{time}, and {count}"


def _last_sum(table: Table) -> int:
    """Of the column in which a list's total stands, which may add up ages or the like, or -1."""
    texts = [text for _, text in table.cells(len(table.total.cells) - 1)] if table.total else [""]
    return sum(map(int, texts)) if all(map(str.isdecimal, texts)) else -1


def _check_total(table: Table, column: int, sums: set[int], report: Report) -> None:
    if table.total is None:
        return
    line, stated = table.total.line, table.total.cell(column)
    if "".join(c for c in stated.split(".")[0] if c.isdigit()) not in map(str, sums):
        raise ValueError(
            f"Line {line} gives a total of {stated!r}, but the rows hold {min(sums - {-1})} cases. "
            "Correct or delete it."
        )
    report.notes.append(f"Skipped the total on line {line}, which agrees with the rows.")

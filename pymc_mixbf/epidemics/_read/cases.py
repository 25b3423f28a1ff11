"""The times of a table's cases, or its intervals with their counts."""

from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from pymc_mixbf._records import FloatArray, IntArray
from pymc_mixbf.epidemics._checks import is_number
from pymc_mixbf.epidemics._clock import whole_days
from pymc_mixbf.epidemics._read import counts as counting
from pymc_mixbf.epidemics._read import names, rows, series
from pymc_mixbf.epidemics._read.calendars import week_width
from pymc_mixbf.epidemics._read.columns import Columns, choose_columns
from pymc_mixbf.epidemics._read.layout import lengthened
from pymc_mixbf.epidemics._read.request import Report, Request
from pymc_mixbf.epidemics._read.table import Table
from pymc_mixbf.epidemics._read.times import read_times


@dataclass(frozen=True)
class Cases:
    axis: FloatArray | pd.DatetimeIndex
    timed: bool  # if not, the axis only numbers the rows
    counts: FloatArray | None  # None for one case a row
    width: float | None  # of a row's interval, if the table shows it
    closing: bool  # whether a row's date is the last of its interval, and not the first
    last_day: pd.Timestamp | None  # of exact times with zones, by the clock of that day
    running: bool  # whether each row has the cases since the one before
    source: str  # the columns that were used
    report: Report


def read_cases(
    table: Table, request: Request, *, origin: Any, width: Any = None, surveys: bool = False
) -> Cases:
    """With `surveys`, the numbers are those present at each time, and not new cases."""
    report = Report(list(table.notes))
    table = rows.selected(table, request, report)
    if request.time is None and request.count is None and (long := lengthened(table, report)):
        table, columns = long, Columns((long.columns[-2],), (long.columns[-1],))
    else:
        columns = choose_columns(table, request, report, surveys=surveys)
    listed = len(table.rows)
    table = rows.timed(table, columns, request, report)
    binned = not surveys and (bool(columns.count) or width is not None)
    by_day = binned and not (is_number(width) and width < 1)
    times = read_times(table, columns, request, report, origin=origin, by_day=by_day)
    axis, counts, running = times.axis, None, False
    dated = isinstance(axis, pd.DatetimeIndex)
    others = [k for k in table.columns if k not in columns.time + columns.count]
    chosen = {table.find("where", key) for key in request.where or ()}
    unsettled = [k for k in others if k not in chosen and request.where != {}]

    if columns.count:
        intervals = _ranks(whole_days(axis) if dated and by_day else axis)
        strata = series.splitting(table, intervals, others)
        kept = series.to_add(
            table, columns, intervals, [k for k in strata if k in unsettled], report
        )
        if not kept.all():
            table, axis = table.keeping(compress(table.rows, kept)), axis[kept]
        if request.where != {}:
            series.doubt_adding(table, _ranks(axis), unsettled, report)
        if surveys or listed != len(table.rows):
            table = replace(table, total=None)
        axis, counts, running = _counts(table, columns, axis, strata, request, report, surveys)
    else:
        rows.doubt_people(table, unsettled, report)
        for name in ("cumulative", "watched"):
            if getattr(request, name) is not None and getattr(request, name) is not False:
                raise ValueError(f"{name}= needs a column of counts. Name it with count=.")
        _check_total(table, -1, {len(axis), listed, _last_sum(table)}, report)

    own_width, closing = times.width, False
    if dated and own_width is None and not surveys:
        closing = names.edge(table.names[columns.time[0]]) == "end"
        if width is None:
            own_width = week_width(table, columns, axis, running=running)
    source = _source(table, columns)
    return Cases(
        axis,
        bool(columns.time),
        counts,
        own_width,
        closing,
        times.last_day,
        running,
        source,
        report,
    )


def _ranks(axis: Any) -> IntArray:
    return np.unique(axis, return_inverse=True)[1]


def _counts(
    table: Table,
    columns: Columns,
    axis: Any,
    strata: list[int],
    request: Request,
    report: Report,
    surveys: bool,
) -> tuple[Any, FloatArray, bool]:
    """The times, the new cases at each, and whether those came from running totals."""
    order = _ranks(axis)
    # Places that report on different days share no time, but each has its own running total.
    places = [
        k for k in table.columns if table.words(k) & names.STRATUM and not table.is_numeric(k)
    ]
    parts = [counting.read_numbers(table, k, request) for k in columns.count]
    counting.doubt_parts(table, columns, parts, report)
    counts = np.sum(parts, axis=0)
    running = not surveys and counting.is_running(
        table, columns, order, table.groups(strata + places), counts, request, report
    )
    unwatched = counting.unwatched_rows(table, counts, request, report)
    if running:
        for k, part in zip(columns.count, parts, strict=True):
            counting.require_totals(table, k, np.where(unwatched, 0, part), request)
    else:
        _check_total(table, columns.count[0], {int(np.nansum(parts[0]))}, report)
        parts = [
            counting.filled(table, k, order, np.where(unwatched, 0, part), request, report)
            for k, part in zip(columns.count, parts, strict=True)
        ]
    counts = np.where(unwatched, np.nan, np.sum(parts, axis=0))
    if running:
        kept, counts = counting.rises(table, order, counts, request, report)
        axis, order = axis[kept], order[kept]
    return axis, counting.corrected(order, counts, report), running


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

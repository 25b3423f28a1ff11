"""From the columns of times to numbers or dates."""

import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_mixbf._records import FloatArray
from pymc_mixbf.epidemics._checks import is_number
from pymc_mixbf.epidemics._read import calendars, names, values
from pymc_mixbf.epidemics._read.columns import Columns
from pymc_mixbf.epidemics._read.request import Report, Request, lines
from pymc_mixbf.epidemics._read.table import Table

_SERIAL_DATES = (20_000, 70_000)  # a spreadsheet's day numbers, from 1954 to 2091
_STRAY_DAYS = 180  # a mistyped year is 365 days out, less the length of the outbreak
_STRAY_SPREADS = 5  # times the range of the middle half: no epidemic curve has such a gap
_STRAY_SHARE = 0.1  # more rows than this, so far off, are a second wave
_CODE = re.compile(r"-1|-9+|9{2,}|8{3,}")  # as questionnaires mark a missing answer


@dataclass(frozen=True)
class Times:
    axis: Any  # a number or a date for each row
    width: float | None = None  # of a row's interval, if the table shows it
    last_day: pd.Timestamp | None = None  # of exact times with zones, by the clock of that day


def read_times(
    table: Table, columns: Columns, request: Request, report: Report, *, origin: Any, by_day: bool
) -> Times:
    """`origin` is the user's, and `by_day` says that only the dates will matter."""
    if not columns.time:
        if table.gaps:
            raise ValueError(
                f"There are no times, so the empty {lines(table.gaps)} may be an interval or "
                "nothing. Write 0 or NA for an interval, or delete the line."
            )
        report.notes.append("There are no times, so the rows are intervals in their own order.")
        return Times(np.arange(1.0, len(table.rows) + 1))
    column, parts = columns.time[0], calendars.with_month_and_year(table, columns.time)
    if form := request.date_format:
        parts, form = calendars.with_year(table, parts, form)
    cells = [(row.line, " ".join(map(row.cell, parts))) for row in table.rows]
    if not form and (weeks := calendars.dated_weeks(table, parts, cells, report)) is not None:
        times = Times(weeks, 7.0)
    elif parts[1:] or form or table.is_dated(column) or not table.is_numeric(column):
        found = values.dates(cells, request.dayfirst, form)
        if form and not values.has_year(form):
            found = calendars.with_years(found, origin, form, report)
        axis = values.date_index(cells, found, by_day=by_day)
        last_day = pd.Timestamp(max(found)).normalize() if axis.tz else None
        times = Times(axis, 7.0 if form and values.is_weekly(form) else None, last_day=last_day)
    else:
        times = Times(_numbers(table, column, origin, report))
    if request.na_values is None:
        _doubt_placeholders(cells, times.axis, report, counted=bool(columns.count))
    return times


def _numbers(table: Table, column: int, origin: Any, report: Report) -> Any:
    cells = table.cells(column)
    # Thousands are seldom grouped in times, and never without quotes between commas.
    marks = {mark for _, text in cells for mark in ".," if mark in text}
    likely = "." if marks == {"."} else "," if table.delimiter != "," else ""
    axis = values.numbers(cells, table.decimal, likely=likely)
    least, most = _SERIAL_DATES
    words, serial = table.words(column), least < axis.min() <= axis.max() < most
    weekly = words & names.WEEK and names.edge(table.names[column])
    if serial and (words & {"date", "datum"} or (weekly and not is_number(origin))):
        since = ", which count from 1904" * table.epoch.startswith("1904")
        report.notes.append(
            f"Column {table.label(column)} was read as a spreadsheet's day numbers{since}."
        )
        return pd.to_datetime(axis, unit="D", origin=table.epoch).round("s")
    if serial and origin is None and words & (names.DAY | {"onset"}):
        report.doubts.append(
            f"Column {table.label(column)} was read as times, but looks like a spreadsheet's day "
            "numbers. If so, put 'date' in its name. If not, pass the time 0 as origin=."
        )
    if calendars.has_weeks(table, column) and not np.any(axis % 1):
        return calendars.counted_weeks(table, column, axis, report)
    calendars.doubt_days(table, column, axis, report)
    return axis


def _doubt_placeholders(cells: values.Cells, axis: Any, report: Report, *, counted: bool) -> None:
    dated = isinstance(axis, pd.DatetimeIndex)
    times = np.asarray((axis - axis.min()) / pd.Timedelta(days=1)) if dated else axis
    odd = _strays(times, _STRAY_DAYS if dated else 0.0)
    if not dated:
        coded = np.array([bool(_CODE.fullmatch(text)) for _, text in cells])
        odd = (odd | ((times < 0) & (times[~coded].min(initial=0) >= 0))) & coded
        (commonest, often), *_ = Counter(times.tolist()).most_common(1)
        # Several index cases may share time 0, but not a third of all the cases.
        if not counted and commonest == 0 and max(2, times.size / 3) <= often < times.size:
            odd |= times == 0
    if odd.any():
        found = [cell for cell, flag in zip(cells, odd, strict=True) if flag]
        texts = list(dict.fromkeys(text for _, text in found))[:5]
        report.doubts.append(
            f"{len(found)} row(s), on {lines([line for line, _ in found])}, have the time "
            f"{', '.join(map(repr, texts))}, which is unlike the others and may be mistyped or "
            f"stand for no time. They were kept. Pass na_values={texts} to leave them out, or "
            "na_values=[] to confirm them."
        )


def _strays(times: FloatArray, least_gap: float) -> Any:
    """The few rows that a wide gap parts from the bulk."""
    ordered = np.unique(times)
    low, high = np.quantile(ordered, [0.25, 0.75], method="nearest")
    if ordered.size < 5:
        low, high = 0.0, np.diff(ordered).min(initial=np.inf)
    wide = np.diff(ordered) > max(least_gap, _STRAY_SPREADS * max(high - low, 1))
    cluster = np.append(0, np.cumsum(wide))[ordered.searchsorted(times)]
    sizes = np.bincount(cluster)
    # A placeholder is one value, however many rows have it.
    single = np.bincount(np.append(0, np.cumsum(wide))) == 1
    bulk = np.argmax(sizes * np.where(single, 1e-9, 1))
    few = (sizes <= max(1, _STRAY_SHARE * times.size)) | single
    return few[cluster] & (cluster != bulk) & (ordered.size > 2)

"""From the columns of times to numbers or dates."""

import datetime
import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from pymc_mixbf._records import FloatArray
from pymc_mixbf.epidemics._read import names, values
from pymc_mixbf.epidemics._read.columns import Columns
from pymc_mixbf.epidemics._read.request import Report, Request, lines
from pymc_mixbf.epidemics._read.table import Table

_SERIAL_DATES = (20_000, 70_000)  # a spreadsheet's day numbers, from 1954 to 2091
_STRAY_DAYS = 180  # a mistyped year is 365 days out, less the length of the outbreak
_STRAY_SPREADS = 5  # times the range of the middle half: no epidemic curve has such a gap
_STRAY_SHARE = 0.1  # more rows than this, so far off, are a second wave
_CODE = re.compile(r"-1|-9+|9{2,}|8{3,}")  # as questionnaires mark a missing answer


def read_times(
    table: Table, columns: Columns, request: Request, report: Report
) -> tuple[FloatArray | pd.DatetimeIndex, float | None]:
    """With the length of a row's interval, if the spelling shows it."""
    if not columns.time:
        if table.gaps:
            raise ValueError(
                f"There are no times, so the empty {lines(table.gaps)} may be an interval or "
                "nothing. Write 0 or NA for an interval, or delete the line."
            )
        report.notes.append("There are no times, so the rows are intervals in their own order.")
        return np.arange(1.0, len(table.rows) + 1), None
    column, parts = columns.time[0], _with_calendar(table, columns.time)
    cells = [(row.line, " ".join(map(row.cell, parts))) for row in table.rows]
    axis: Any
    if parts[1:] or request.date_format or table.is_dated(column) or not table.is_numeric(column):
        axis = values.dates(cells, request.dayfirst, request.date_format)
    else:
        axis = _numbers(table, column, report)
    if request.na_values is None:
        _doubt_placeholders(cells, axis, report, counted=bool(columns.count))
    weekly = request.date_format is None and all(values.is_week(text) for _, text in cells)
    return axis, 7.0 if weekly else None


def _beside(table: Table, column: int, vocabulary: frozenset[str]) -> int | None:
    """The one other column that names this unit, and nothing that `column` does not."""
    own = names.spelled(table.names[column]) | vocabulary | {"epi", "iso", "mmwr", "of"}
    spelled = {k: names.spelled(table.names[k]) for k in table.columns if k != column}
    found = [k for k, name in spelled.items() if name & vocabulary and name <= own]
    return found[0] if len(found) == 1 else None


def _with_calendar(table: Table, time: tuple[int, ...]) -> tuple[int, ...]:
    """A day of the month needs its month and its year."""
    if time[1:] or not table.words(time[0]) & names.DAY or not table.is_numeric(time[0]):
        return time
    month, year = (_beside(table, time[0], unit) for unit in (names.MONTH, names.YEAR))
    days = [text for _, text in table.cells(time[0])]
    if month is None or len({text for _, text in table.cells(month)}) == 1:
        return time
    if not all(day.isdecimal() and 1 <= int(day) <= 31 for day in days):
        return time
    if year is None:
        pair = f"[{table.label(month)}, {table.label(time[0])}]"
        raise ValueError(
            f"Column {table.label(time[0])} seems to be the day of the month, and there is no "
            f"year. Pass time={pair} with a date_format= such as '%m %d'."
        )
    return year, month, time[0]


def _numbers(table: Table, column: int, report: Report) -> Any:
    cells = table.cells(column)
    # Thousands are seldom grouped in times, and never without quotes between commas.
    marks = {mark for _, text in cells for mark in ".," if mark in text}
    likely = "." if marks == {"."} else "," if table.delimiter != "," else ""
    axis = values.numbers(cells, table.decimal, likely=likely)
    least, most = _SERIAL_DATES
    if table.words(column) & {"date", "datum"} and least < axis.min() <= axis.max() < most:
        report.notes.append(
            f"Column {table.label(column)} was read as a spreadsheet's day numbers."
        )
        return pd.to_datetime(axis, unit="D", origin="1899-12-30").round("s")
    if table.words(column) & names.WEEK and not np.any(axis % 1):
        return _weeks(table, column, axis, report)
    return axis


def _weeks(table: Table, column: int, weeks: FloatArray, report: Report) -> FloatArray:
    """Week numbers begin again at each New Year. These go on counting from the first year's."""
    beside, label = _beside(table, column, names.YEAR), table.label(column)
    if weeks.min() > 1e5 and np.all((weeks % 100 >= 1) & (weeks % 100 <= 53)):
        years, weeks = np.divmod(weeks, 100)  # as in 202351
        if years.min() == years.max():
            return 100 * years + weeks
    elif weeks.min() < 0 or weeks.max() > 53:
        return weeks
    elif beside is not None:
        years = values.numbers(table.cells(beside), table.decimal, whole=True)
    else:
        steps = np.diff(weeks)
        if np.any((steps < 0) & (steps > -40)) or np.any(steps > 40):
            return weeks  # in no order, so that nothing shows a New Year
        years = np.append(0, np.cumsum(steps < 0))
        if years[-1]:
            report.doubts.append(
                f"The weeks in column {label} begin again on line "
                f"{table.rows[int(np.argmax(years > 0))].line}, which was read as a New Year. "
                "Add a column 'year' to confirm that."
            )
    if years.max() - years.min() > 1000:
        raise ValueError(
            f"The years beside column {label} run from {years.min():g} to {years.max():g}."
        )
    first, counted = int(years.min()), weeks.copy()
    for year in range(first, int(years.max())):
        long = 53 in weeks[years == year]
        if not long and 1000 < year < 9999 and datetime.date(year, 12, 28).isocalendar()[1] == 53:
            report.doubts.append(
                f"No row has week 53 of {year}, so that year was given 52 weeks. In the ISO "
                "calendar it has 53: if the rows follow that, add the week."
            )
        counted[years > year] += 52 + long
    if years.max() > first:
        report.notes.append(f"The weeks in column {label} were counted on across New Year.")
    return counted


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

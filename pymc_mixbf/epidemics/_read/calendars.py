"""Times that need a calendar: weeks, days of the month, and dates with no year."""

import re
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from pymc_mixbf._records import FloatArray
from pymc_mixbf.epidemics._clock import as_date, whole_days
from pymc_mixbf.epidemics._read import names, values
from pymc_mixbf.epidemics._read.columns import Columns
from pymc_mixbf.epidemics._read.request import Report
from pymc_mixbf.epidemics._read.table import Table

_YEAR = 366  # days, as dates with no year are first read in a leap year
_LEAP_DAY = 60  # of that year
_MOST_OF_A_YEAR = 330  # days; dates with no year that span more may be of several
_NEW_YEAR_FALL = 40  # weeks; a smaller fall in week numbers means that the rows are in no order
_YEAR_ENDS = (3, 50)  # weeks; rows that reach both may well lie across a New Year
_QUIET_WEEKS = 8  # a gap that may be the time between two seasons
_YEAR_AND_WEEK = re.compile(r"(19|20)\d\d(0[1-9]|[1-4]\d|5[0-3])")
# Dates that also read as numbers, by their format.
_NUMERIC_DATES = {
    "%d.%m": re.compile(r"([012]?\d|3[01])\.(0[1-9]|1[012])"),
    "%m%d": re.compile(r"(0?[1-9]|1[012])(0[1-9]|[12]\d|3[01])"),
    "%Y%m": re.compile(r"(19|20)\d\d(0[1-9]|1[012])"),
}


def _beside(table: Table, column: int, vocabulary: frozenset[str]) -> int | None:
    """The one other column that names this unit, and nothing that `column` does not."""
    own = names.spelled(table.names[column]) | vocabulary | {"epi", "iso", "mmwr", "of"}
    spelled = {k: names.spelled(table.names[k]) for k in table.columns if k != column}
    found = [k for k, name in spelled.items() if name & vocabulary and name <= own]
    return found[0] if len(found) == 1 else None


def with_month_and_year(table: Table, time: tuple[int, ...]) -> tuple[int, ...]:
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
            f"year. Pass time={pair} with a date_format= such as '%m %d', and the first date "
            "as origin=."
        )
    return year, month, time[0]


def with_year(table: Table, time: tuple[int, ...], date_format: str) -> tuple[tuple[int, ...], str]:
    """If the format has no year, and one column does, the columns and the format with that."""
    year = _beside(table, time[0], names.YEAR)
    if values.has_year(date_format) or year not in _year_columns(table, time[0]):
        return time, date_format
    return (*time, year), f"{date_format} %Y"


def has_weeks(table: Table, column: int) -> bool:
    """Whether its numbers are weeks, going by its name or by a step such as 202452 to 202501."""
    texts = table.levels(column)
    if all(map(_YEAR_AND_WEEK.fullmatch, texts)) and max(text[4:] for text in texts) > "12":
        return True
    return bool(table.words(column) & names.WEEK)


def _named_calendar(table: Table, columns: tuple[int, ...]) -> str | None:
    text = " ".join(table.names[k] for k in columns).casefold()
    return next((name for name in ("mmwr", "iso") if name in text), None)


def dated_weeks(
    table: Table, columns: tuple[int, ...], cells: values.Cells, report: Report
) -> pd.DatetimeIndex | None:
    """The first day of each row's week, if every row spells a year and a week."""
    bare = any(table.words(k) & names.WEEK for k in columns)
    weeks = {}
    for text in dict.fromkeys(text for _, text in cells):
        if not (week := values.year_and_week(text, bare=bare)):
            return None
        weeks[text] = week
    named = _named_calendar(table, columns)
    for calendar in [named] if named else ["iso", "mmwr"]:
        starts = {x: values.week_start(*week, mmwr=calendar == "mmwr") for x, week in weeks.items()}
        if all(starts.values()):
            if calendar == "mmwr" or not values.year_and_week(cells[0][1]):
                report.notes.append(f"The weeks were read in the {calendar.upper()} calendar.")
            return pd.DatetimeIndex([starts[text] for _, text in cells])
    line, text = next(cell for cell in cells if not starts[cell[1]])
    raise ValueError(
        f"Line {line}: {text!r} is no week of the {(named or 'ISO or the MMWR').upper()} calendar "
        "that the other rows follow. Correct it, or give the year and the week a column each."
    )


def week_width(
    table: Table, columns: Columns, dates: pd.DatetimeIndex, *, running: bool
) -> float | None:
    """7 if the dates are whole weeks apart, and their name says which end of the week they are."""
    column = columns.time[0]
    edge, weekly = names.edge(table.names[column]), table.words(column) & names.WEEK
    gaps = np.diff(np.unique(whole_days(dates))) / np.timedelta64(1, "D")
    if np.any(gaps % 7) or not (weekly or (columns.count and np.count_nonzero(gaps == 7) > 1)):
        return None
    if running and edge != "start":
        return None  # a running total has the cases up to its date
    if weekly and not edge:
        raise ValueError(
            f"Column {table.label(column)} has a date for each week. Pass width=7 if that is the "
            "week's first day, or width='previous' if it is the last."
        )
    return 7.0 if edge else None


def counted_weeks(table: Table, column: int, weeks: FloatArray, report: Report) -> FloatArray:
    """Week numbers begin again at each New Year. These go on counting from the first year's."""
    beside, label = _beside(table, column, names.YEAR), table.label(column)
    if beside is None and len(yearly := _year_columns(table, column)) == 1:
        beside = yearly[0]
    named = _named_calendar(table, (column,) if beside is None else (column, beside))
    if weeks.min() > 1e5 and np.all((weeks % 100 >= 1) & (weeks % 100 <= 53)):
        years, weeks = np.divmod(weeks, 100)  # as in 202351
        if years.min() == years.max():
            return 100 * years + weeks
    elif weeks.min() < 0 or weeks.max() > 53:
        return weeks
    elif beside is not None:
        years = values.numbers(table.cells(beside), table.decimal, whole=True)
    else:
        years = _years_of_weeks(table, label, weeks, report)
    if years.max() - years.min() > 1000:
        raise ValueError(
            f"The years beside column {label} run from {years.min():g} to {years.max():g}."
        )
    first, counted = int(years.min()), weeks.copy()
    for year in range(first, int(years.max())):
        calendars = ([named] if named else ["iso", "mmwr"]) if 1000 < year < 9999 else []
        calendars = [name for name in calendars if values.week_start(year, 53, mmwr=name == "mmwr")]
        long = 53 in weeks[years == year] or bool(named and calendars)
        if calendars and not long:
            report.doubts.append(
                f"No row has week 53 of {year}, so that year was given 52 weeks. In the "
                f"{calendars[0].upper()} calendar it has 53: if the rows follow that, add the week."
            )
        counted[years > year] += 52 + long
    if years.max() > first:
        report.notes.append(f"The weeks in column {label} were counted on across New Year.")
    return counted


def _years_of_weeks(table: Table, label: str, weeks: FloatArray, report: Report) -> FloatArray:
    """From 0, as far as the order of the rows shows them, down the table or up it."""
    for way in (1, -1):
        steps = np.diff(weeks[::way])
        falls = steps < 0
        if falls.any() and max(steps.max(), 0) <= _NEW_YEAR_FALL <= -steps[falls].max():
            years = np.append(0.0, np.cumsum(falls))[::way]
            report.doubts.append(
                f"The weeks in column {label} begin again on line "
                f"{table.rows[int(np.argmax(years != years[0]))].line}, which was read as a New "
                "Year. Add a column 'year' to confirm that."
            )
            return years
    distinct, (early, late) = np.unique(weeks), _YEAR_ENDS
    if distinct[0] <= early and distinct[-1] >= late and np.diff(distinct).max() > _QUIET_WEEKS:
        report.doubts.append(
            f"The weeks in column {label} were read as those of one year, but lie at its two ends. "
            "Add a column 'year' to say whether they cross a New Year."
        )
    return np.zeros(weeks.size)


def _year_columns(table: Table, time: int) -> list[int]:
    found = [k for k in table.columns if k != time and table.words(k) & names.YEAR]
    found = [k for k in found if not table.words(k) & {"birth", "born"}]
    return [k for k in found if all(re.fullmatch(r"(19|20)\d\d", x) for x in table.levels(k))]


def doubt_days(table: Table, column: int, days: FloatArray, report: Report) -> None:
    """Whether numbers that were read as times are dates with a part left out."""
    words, label, steps = table.words(column), table.label(column), np.diff(days)
    jumps = np.any(days % 1) or np.ptp(days // 100)  # or else the numbers do as well as the dates
    for form, pattern in _NUMERIC_DATES.items():
        named = words & {"date", "datum"} or values.has_year(form)
        if jumps and named and all(map(pattern.fullmatch, table.levels(column))):
            report.doubts.append(
                f"Column {label} was read as numbers, but they look like dates with a month in "
                f"them. If so, pass date_format={form!r}."
            )
    of_month = words & (names.DAY | {"date"}) and days.min() >= 1 and 28 <= days.max() <= 31
    if of_month and steps.size > 2 and np.any(steps < 0) and np.all(steps[steps < 0] < -24):
        report.doubts.append(
            f"Column {label} begins again on line {table.rows[steps.argmin() + 1].line}, as days "
            "of the month do, but was read as one count of days. Add columns 'month' and 'year' "
            "if it is the day of the month, or else sort the rows."
        )


def with_years(
    dates: list[datetime], origin: Any, date_format: str, report: Report
) -> list[datetime]:
    """Dates with no year, put in the twelve months from `origin`, or else from the earliest."""
    if values.is_weekly(date_format):
        raise ValueError(
            f"date_format={date_format!r} has a week and no year. Add the year's column to time= "
            "and %Y to the format, or give the weeks as plain numbers."
        )
    days = np.array([date.timetuple().tm_yday for date in dates])
    distinct = np.unique(days)
    if origin is not None:
        first = as_date("origin", origin, None)
        year, start = first.year, first.replace(year=dates[0].year).day_of_year
    else:
        start = days[0]
        if np.any(np.diff((days - start) % _YEAR) < 0) or distinct.size < 3:  # no order to go by
            start = distinct[np.diff(distinct, prepend=distinct[-1] - _YEAR).argmax()]
        year = 1904 - (start > _LEAP_DAY) if _LEAP_DAY in days else 1900
    try:
        found = [
            x.replace(year=year + int(day < start)) for x, day in zip(dates, days, strict=True)
        ]
    except ValueError:
        raise ValueError(f"A row has 29 February, which origin={origin!r} rules out.") from None
    span = ((days - start) % _YEAR).max()
    leap_open = _LEAP_DAY not in days and (_LEAP_DAY - start) % _YEAR < span
    reading = f"The dates have no year, and were read as {min(found):%d %B} to {max(found):%d %B}"
    if span > _MOST_OF_A_YEAR and distinct.size < days.size:
        report.doubts.append(f"{reading}. If they are of several years, add a column 'year'.")
    elif origin is None and (start > distinct[0] or leap_open or span > _YEAR / 2):
        report.doubts.append(
            f"{reading}{', with no 29 February' * bool(leap_open)}. Pass the first date, with its "
            "year, as origin=."
        )
    return found

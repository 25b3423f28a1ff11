"""From the columns of counts to the new cases in each row, with NaN where nobody was watching."""

import numpy as np

from pymc_mixbf._records import BoolArray, FloatArray, IntArray
from pymc_mixbf.epidemics._read import names, values
from pymc_mixbf.epidemics._read.columns import Columns
from pymc_mixbf.epidemics._read.count_column import surveyed
from pymc_mixbf.epidemics._read.request import Report, Request, lines
from pymc_mixbf.epidemics._read.rows import is_blank, nothing_in, placeholders
from pymc_mixbf.epidemics._read.table import Table

_MOST_CASES = 1e15  # beyond it, floating point does not hold whole numbers
_LONG_RISE = 8  # new cases that never fall in so many rows are rare, even in a growing outbreak
_LONGEST_RISE = 20  # rows that raise a doubt even if the column's name says that they are new
_SHORT_RISE = 4  # rows that raise a doubt, if the column's name does not say what it holds
_SLIGHT_FALL = 0.2  # of a running total: a correction is seldom larger, and new cases swing by more
_STEPS_PER_SLIGHT_FALL = 7  # one correction in _LONG_RISE rows
_STEPS_PER_FALL = 15  # of any size, as when a total begins again each season
_RISES_PER_FALL = 3  # sparse new cases seldom fall either, but rise no more often


def read_numbers(table: Table, column: int, request: Request) -> FloatArray:
    """NaN where a cell is blank."""
    marks, cells = placeholders(table, column, request), table.cells(column)
    filled = np.array([not is_blank(text) and text not in marks for _, text in cells])
    cells = [cell for cell, keep in zip(cells, filled, strict=True) if keep]
    numbers = np.full(filled.size, np.nan)
    numbers[filled] = values.numbers(cells, table.decimal, whole=True)
    for (line, text), count in zip(cells, numbers[filled], strict=True):
        if count % 1 or abs(count) > _MOST_CASES:
            raise ValueError(f"Line {line}: the count {text!r} is not a whole number of cases.")
        if count < 0 and not request.corrections:
            raise ValueError(
                f"Line {line}: the count {text!r} is negative. Pass corrections=True if it takes "
                f"back earlier cases, or na_values={text!r} if it stands for no report."
            )
    return numbers


def unwatched_rows(table: Table, counts: FloatArray, request: Request, report: Report) -> BoolArray:
    if request.watched is None:
        for k in table.columns:
            flags = table.flags(k) if table.words(k) & names.WATCHED else None
            if flags and not all(flags) and not np.any(counts[~np.array(flags)] > 0):
                report.doubts.append(
                    f"Column {table.label(k)} is false in {flags.count(False)} row(s) with no "
                    f"case, which were read as not watched. Pass watched={table.label(k)} to "
                    "confirm that, or watched=False to read them as having had no case."
                )
                return ~np.array(flags)
    if request.watched is None or request.watched is False:
        return np.zeros(counts.size, bool)
    column = table.find("watched", request.watched)
    if (flags := table.flags(column)) is None:
        raise ValueError(
            f"Column {table.label(column)} must be true or false, yes or no, or 1 or 0 in every "
            "row, to be used as watched=."
        )
    if hidden := np.nansum(counts[~np.array(flags)]):
        report.notes.append(f"Left out {hidden:g} case(s) in rows that were not watched.")
    return ~np.array(flags)


def is_running(
    table: Table,
    columns: Columns,
    order: IntArray,
    series: IntArray,
    counts: FloatArray,
    request: Request,
    report: Report,
) -> bool:
    """Whether the counts are running totals. `order` ranks the rows' times, within `series`."""
    if request.cumulative is not None:
        return request.cumulative
    label = table.labels(columns.count)
    words = frozenset().union(*map(table.words, columns.count))
    if words & names.RUNNING:
        if request.count is not None:
            report.doubts.append(
                f"Column {label} is named as a running total, so its rises were read as the new "
                "cases. Pass cumulative=True to confirm that, or cumulative=False to add it up."
            )
        return True
    if words & names.PRESENT and not words & {"new"}:
        remedy = "If they are new cases after all, pass cumulative=False."
        report.doubts.append(f"{surveyed(table, columns.count[0])} {remedy}")
    name, total = table.names[columns.count[0]], bool(words & names.TOTAL)
    named = request.count is not None or words & names.CASES or names.only_about_cases(name)
    least = 2 if "total" in words else _LONG_RISE if named and words and not total else _SHORT_RISE
    if words & {"new", "daily"} and not (total and request.count is None):
        least = _LONGEST_RISE
    sums, by_time = np.bincount(order, counts).astype(float), np.lexsort((order, series))
    reported = sums[sums > 0]  # a running total may be written as 0 on a day with no report
    if not (
        _seldom_falls(sums, np.zeros(sums.size, np.int64), least)
        or _seldom_falls(counts[by_time], series[by_time], least)
        or (np.unique(reported).size >= max(least, _LONG_RISE) and np.all(np.diff(reported) >= 0))
    ):
        return False
    doubt = (
        f"Column {label} never or hardly ever falls, like a running total. Pass cumulative=True if "
        "it is one, with corrections=True if it does fall, or cumulative=False if each row has its "
        "own new cases."
    )
    if total and request.count is None:
        raise ValueError(doubt)
    report.doubts.append(f"{doubt} It was read as new cases.")
    return False


def _seldom_falls(counts: FloatArray, series: IntArray, least_rows: int) -> bool:
    """The counts are in order of time, one series after another."""
    counts, series = counts[~np.isnan(counts)], series[~np.isnan(counts)]
    within = np.diff(series) == 0
    before, steps = counts[:-1][within], np.diff(counts)[within]
    falls = np.count_nonzero(steps < 0)
    slight = np.all(steps >= -_SLIGHT_FALL * before)
    return bool(
        np.bincount(series).max(initial=0) >= least_rows
        and np.count_nonzero(steps > 0) > _RISES_PER_FALL * falls
        and np.count_nonzero(before)
        >= falls * (_STEPS_PER_SLIGHT_FALL if slight else _STEPS_PER_FALL)
    )


def doubt_parts(table: Table, columns: Columns, parts: list[FloatArray], report: Report) -> None:
    """Whether one of the columns that are added up is the sum of the others."""
    whole = np.nansum(parts, axis=0)
    for k, part in zip(columns.count, parts, strict=True):
        if len(parts) > 2 and np.count_nonzero(whole) > 2 and np.array_equal(2 * part, whole):
            report.doubts.append(
                f"Column {table.label(k)} is the sum of the others in count=, and was added to "
                "them, which would count each case twice. Name it alone, or leave it out."
            )


def filled(
    table: Table, column: int, order: IntArray, counts: FloatArray, request: Request, report: Report
) -> FloatArray:
    """Settle the blanks: as the user says, or as a running total beside them shows."""
    blank = np.isnan(counts)
    if not blank.any():
        return counts
    rows = [row for row, flag in zip(table.rows, blank, strict=True) if flag]
    marks, where = placeholders(table, column, request), lines([row.line for row in rows])
    if request.missing is None and (total := _confirming_total(table, column, order, counts)):
        report.notes.append(f"Took the blank count on {where} as 0, as column {total} shows.")
        return np.nan_to_num(counts)
    if request.missing in (None, "drop") and not all(row.cell(column) in marks for row in rows):
        raise ValueError(
            f"{nothing_in(table, column, rows)} Pass missing='zero' if a blank means no case, or "
            "missing='unwatched' if it means no report."
        )
    meaning = "0" if request.missing == "zero" else "not watched"
    report.notes.append(f"Took the blank count on {where} as {meaning}.")
    return np.nan_to_num(counts) if request.missing == "zero" else counts


def _confirming_total(table: Table, column: int, order: IntArray, counts: FloatArray) -> str | None:
    sums = np.cumsum(np.bincount(order, np.nan_to_num(counts)))[order]
    for k in table.columns:
        texts = [text for _, text in table.cells(k)]
        running = table.words(k) & (names.RUNNING | {"total"}) and k != column
        if running and all(map(str.isdecimal, texts)):
            before = np.array(texts, float) - sums
            if np.ptp(before) == 0 and (before[0] == 0 or not np.isnan(counts[order.argmin()])):
                return table.label(k)
    return None


def require_totals(table: Table, column: int, totals: FloatArray, request: Request) -> None:
    """A blank running total leaves open when the cases before the next one came."""
    marks, blank = placeholders(table, column, request), np.isnan(totals)
    rows = [row for row, flag in zip(table.rows, blank, strict=True) if flag]
    if request.missing != "drop" and any(row.cell(column) not in marks for row in rows):
        raise ValueError(
            f"{nothing_in(table, column, rows)} Pass missing='drop' to join each time with no "
            "running total to the next that has one."
        )


def rises(
    table: Table, order: IntArray, totals: FloatArray, request: Request, report: Report
) -> tuple[IntArray, FloatArray]:
    """From running totals to one row for each time that has one, and the cases since the last."""
    _, rows, series = np.unique(order, return_index=True, return_counts=True)
    if np.ptp(series):
        raise ValueError(
            "The running totals have more rows at some times than at others, so they cannot be "
            "added up. Choose one series with where=."
        )
    sums = np.bincount(order, totals)
    rows, sums = rows[~np.isnan(sums)], sums[~np.isnan(sums)]
    if not sums.size:
        raise ValueError("No time has a running total in every row.")
    new = np.diff(sums, prepend=0.0)
    if (falls := np.flatnonzero(new < 0)).size and not request.corrections:
        raise ValueError(
            f"The running total falls on {lines([table.rows[i].line for i in rows[falls]])}. Pass "
            "corrections=True to take those cases back from the latest before them."
        )
    report.notes.append(
        f"Took the rises of a running total. The first, {new[0]:g}, may include earlier cases."
    )
    return rows, new


def corrected(order: IntArray, counts: FloatArray, report: Report) -> FloatArray:
    """Each negative count is taken from the latest cases before it."""
    if not np.any(counts < 0):
        return counts
    by_time = np.lexsort((-np.nan_to_num(counts), order))
    totals = np.cumsum(np.nan_to_num(counts[by_time]))
    if totals.min() < 0:
        raise ValueError("The corrections take back more cases than came before them.")
    report.notes.append(f"Took back {-counts[counts < 0].sum():g} case(s) that were corrected.")
    mended = np.empty(counts.size)
    mended[by_time] = np.diff(np.minimum.accumulate(totals[::-1])[::-1], prepend=0.0)
    return np.where(np.isnan(counts), np.nan, mended)

"""Which rows are cases: not totals, other series, the well, or those with no time."""

from collections import Counter
from dataclasses import replace
from typing import Any

from pymc_mixbf.epidemics._read import names
from pymc_mixbf.epidemics._read.columns import Columns
from pymc_mixbf.epidemics._read.request import Report, Request, lines, listed, quoted
from pymc_mixbf.epidemics._read.sheets import as_text
from pymc_mixbf.epidemics._read.table import Table
from pymc_mixbf.epidemics._read.text import Row
from pymc_mixbf.epidemics._read.values import looks_dated, looks_numeric, same_value


def _matching(table: Table, column: int, wanted: Any) -> set[str]:
    """The column's texts that spell any of the wanted values."""
    texts = [as_text(value) for value in listed(wanted)]
    return {
        text for text in table.levels(column) if any(same_value(text, other) for other in texts)
    }


def selected(table: Table, request: Request, report: Report) -> Table:
    before = len(table.rows)
    for key, wanted in (request.where or {}).items():
        column = table.find("where", key)
        for value in listed(wanted):
            if not _matching(table, column, value):
                raise ValueError(
                    f"No row has {value!r} in column {table.label(column)}, which has "
                    f"{quoted(table.levels(column))}. Correct where=."
                )
        kept = _matching(table, column, wanted)
        table = table.keeping([row for row in table.rows if row.cell(column) in kept])
    if len(table.rows) == before:
        return table
    report.notes.append(f"Kept the {len(table.rows)} of {before} rows where {request.where}.")
    return replace(table, total=None)


def placeholders(table: Table, column: int, request: Request) -> set[str]:
    return set() if request.na_values is None else _matching(table, column, request.na_values)


def is_blank(text: str) -> bool:
    return not text or text.casefold() in names.MISSING


def nothing_in(table: Table, column: int, rows: list[Row]) -> str:
    text, others = rows[0].cell(column), [row.line for row in rows[1:]]
    return (
        f"Line {rows[0].line} has nothing{f' but {text!r}' if text else ''} in column "
        f"{table.label(column)}"
        + (f". {len(rows)} rows in all are so: see also {lines(others)}." if others else ".")
    )


def timed(table: Table, columns: Columns, request: Request, report: Report) -> Table:
    """Without the rows that have no time."""
    if not columns.time:
        return table
    table = _without_totals(table, columns, report)
    marks = {k: placeholders(table, k, request) for k in columns.time}
    flags = [f for k in _case_flags(table) if (f := table.flags(k))]
    kept, empty, dropped, unknown = [], [], [], []
    for i, row in enumerate(table.rows):
        if any(row.cell(k) in marks[k] for k in columns.time):
            dropped.append(row)
        elif not any(is_blank(row.cell(k)) for k in columns.time):
            kept.append(row)
        elif any(not flag[i] for flag in flags) or {row.cell(k) for k in columns.count} == {"0"}:
            empty.append(row)
        else:
            unknown.append(row)
    if unknown and request.missing is None:
        column = next(k for k in columns.time if is_blank(unknown[0].cell(k)))
        raise ValueError(
            f"{nothing_in(table, column, unknown)} Pass missing='drop' to leave out the rows that "
            "have no time, or fill them in."
        )
    for rows, reason in ((empty, "no case and no time"), (dropped + unknown, "no time")):
        if rows:
            where = lines(sorted(row.line for row in rows))
            report.notes.append(f"Left out {len(rows)} row(s) with {reason}, on {where}.")
    if not kept:
        raise ValueError(f"No row has a time in column {table.labels(columns.time)}.")
    return table.keeping(kept)


def _without_totals(table: Table, columns: Columns, report: Report) -> Table:
    """Totals are labelled so where the time would be, or beside a blank one."""

    def is_total(row: Row) -> bool:
        time = row.cell(columns.time[0])
        if time and (looks_numeric(time) or looks_dated(time, table.date_format)):
            return False
        labels = [time] if time else row.cells
        return any(names.spelled(label) & names.TOTAL for label in labels)

    totals = {row.line for row in table.rows if is_total(row)}
    *body, last = table.rows
    if columns.count and len(body) > 1 and not last.cell(columns.time[0]):
        cells = [row.cell(columns.count[0]) for row in table.rows]
        if all(map(str.isdecimal, cells)) and sum(map(int, cells[:-1])) == int(cells[-1]):
            totals.add(last.line)
    if totals:
        report.notes.append(f"Skipped the total on {lines(sorted(totals))}.")
    return table.keeping([row for row in table.rows if row.line not in totals])


def _case_flags(table: Table) -> list[int]:
    """The columns whose names ask whether a person is a case."""
    spelled = {k: names.spelled(table.names[k]) - {"is", "was"} for k in table.columns}
    return [k for k, found in spelled.items() if found and found <= names.IS_CASE]


def doubt_people(table: Table, others: list[int], report: Report) -> None:
    """Whether the rows of a line list are all different cases, going by these columns."""
    case_flags, identifiers = _case_flags(table), table.identifiers()
    for k in others:
        flags = table.flags(k) if k in case_flags else None
        levels = {text for text in table.levels(k) if text.casefold() in names.NOT_A_CASE}
        well = flags.count(False) if flags else sum(text in levels for _, text in table.cells(k))
        if well:
            report.doubts.append(
                f"Column {table.label(k)} says that {well} row(s) are not cases, but they have a "
                f"time and were counted. Choose the rows with where={{{table.label(k)}: ...}}, or "
                "pass where={} to keep them all."
            )
        elif k in identifiers and not flags:
            times = Counter(text for _, text in table.cells(k) if not is_blank(text))
            if again := [text for text, count in times.items() if count > 1]:
                report.doubts.append(
                    f"Column {table.label(k)} has {quoted(again)} more than once, and each row "
                    "was read as a case. If a person has several rows, choose one kind with "
                    "where=; if the rows are counts, pass count=; or pass where={} to keep all."
                )

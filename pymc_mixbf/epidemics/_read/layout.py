"""Find the table among the rows, and turn one that has a column for each date."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from pymc_mixbf.epidemics._read import names as vocabulary
from pymc_mixbf.epidemics._read.request import Report, Request, lines, listed
from pymc_mixbf.epidemics._read.table import Table
from pymc_mixbf.epidemics._read.text import Row, read_text, split_rows
from pymc_mixbf.epidemics._read.values import looks_dated, looks_numeric, plain

_TITLE_ROWS = 8  # how far below the first value a header is looked for
_LIKE_A_DATE = re.compile(r"\d[-/. ]\w+[-/. ]\d|\d-?W\d|\d{8}")


def text_table(source: Any, request: Request, delimiter: str | None, encoding: str | None) -> Table:
    rows, delimiter = split_rows(read_text(source, encoding), delimiter, request.decimal)
    return replace(find_table(rows, request, request.decimal), delimiter=delimiter)


def headed_table(names: Sequence[str], rows: list[Row], request: Request) -> Table:
    """Of rows whose header is known, and whose numbers were written with a known decimal mark."""
    body = [row for row in rows if row.cells]
    blank = [row.line for row in rows if not row.cells]
    notes = (f"Skipped the empty {lines(blank)}.",) if blank else ()
    total = _pop_total(body)
    decimal = request.decimal or "."
    return Table(tuple(names), tuple(body), total, notes, request.date_format, decimal, "", blank)


def _pop_total(body: list[Row]) -> Row | None:
    label = vocabulary.spelled(body[-1].cells[0]) - {"grand"}
    return body.pop() if body[1:] and len(label) == 1 and label <= vocabulary.TOTAL else None


def find_table(rows: list[Row], request: Request, decimal: str | None) -> Table:
    """The header is the last row of words before the values. Above it are titles."""
    date_format = request.date_format

    def has_values(row: Row) -> bool:
        return any(looks_numeric(x) or looks_dated(x, date_format) for x in row.cells)

    notes, blank = [], [row.line for row in rows if not row.cells]
    rows = [row for row in rows if row.cells and not row.cells[0].startswith("```")]
    begins = next((row.line for row in rows if has_values(row)), 0)
    remarks = [row for row in rows if row.line > begins and row.cells[0].startswith("# ")]
    if comments := [row.line for row in remarks if not has_values(row)]:
        rows = [row for row in rows if row.line not in comments]
        notes.append(f"Skipped the comment on {lines(comments)}.")
    valued = [has_values(row) for row in rows]
    if not any(valued):
        raise ValueError(
            "The file has no rows with times or dates. If its dates are spelled oddly, pass "
            "date_format=; if its columns are not told apart, pass delimiter=."
        )
    width = Counter(len(row.cells) for row, v in zip(rows, valued, strict=True) if v).most_common(
        1
    )[0][0]
    first = _first_data_row(rows, valued, width, request)
    header = rows[first - 1] if first and _is_header(rows[first - 1], width) else None
    if titles := rows[: first - (header is not None)]:
        notes.append(f"Skipped the title on {lines([row.line for row in titles])}.")
    body = rows[first:]
    if gaps := [line for line in blank if (header or body[0]).line < line < body[-1].line]:
        notes.append(f"Skipped the empty {lines(gaps)}.")
    if header is not None and (again := [row.line for row in body if row.cells == header.cells]):
        body = [row for row in body if row.line not in again]
        notes.append(f"Skipped the repeated header on {lines(again)}.")
    total = _pop_total(body)

    names = header.cells if header else ()
    for row in body:
        if header and len(row.cells) > len(names) and row.width > header.width:
            raise ValueError(
                f"Line {row.line} has {row.width} cells, but the header on line {header.line} has "
                f"{header.width}. Put quotes around a value with a comma in it, or pass delimiter=."
            )
    names += ("",) * (max(len(row.cells) for row in body) - len(names))
    return Table(names, tuple(body), total, tuple(notes), date_format, decimal, "", gaps)


def _first_data_row(rows: list[Row], valued: list[bool], width: int, request: Request) -> int:
    """A title may hold a value, as "Exported, 2024-05-01" does. A damaged row may hold none."""
    first = valued.index(True)
    top = rows[: min(first + _TITLE_ROWS, len(rows) - 1)]
    wordy = [
        i
        for i, row in enumerate(top)
        if not valued[i] and len(row.cells) >= width
        if not _is_damaged(row) or (i < first and _names_columns(row, request))
    ]
    for i in range(wordy[0] if wordy and wordy[0] < first else first, len(top)):
        if i in wordy and any(vocabulary.words(x) & vocabulary.TIME for x in rows[i].cells[1:]):
            break  # the header is one of words
        if len(rows[i].cells) >= width and _dates_across(
            rows[i].cells, rows[i + 1 : i + 1 + _TITLE_ROWS], request.date_format
        ):
            return i + 1
    named = [
        i for i in wordy if any(vocabulary.words(cell) & vocabulary.TIME for cell in rows[i].cells)
    ]
    if above := [i for i in named if i < first and len(rows[i].cells) > 1]:
        return above[-1] + 1
    if below := [i for i in named if i > first and valued[i + 1]]:
        repeated = rows[below[0]].cells in [row.cells for row in rows[:first]]
        if not repeated and len(rows[first].cells) + width > 2:
            return below[0] + 1
    if above := [i for i in named if i < first] or [i for i in wordy if i < first]:
        # In a single column, a title that speaks of dates is not the header if a word follows it.
        brief = width == 1 and " " in rows[above[-1]].cells[0] and first - 1 in wordy
        return first if brief else above[-1] + 1
    while first and _is_damaged(rows[first - 1]):
        first -= 1
    return first


def _is_damaged(row: Row) -> bool:
    """Whether it looks like data with a missing or mistyped value."""
    mistyped = r"#[A-Z/0]+[!?]|(about |ca\.? ?|[~<>])?\d[\d\s/.,:-]*\S?"
    return any(
        plain(cell) in vocabulary.MISSING or re.fullmatch(mistyped, cell) for cell in row.cells
    )


def _is_header(row: Row, width: int) -> bool:
    return len(row.cells) > 1 or width == 1


def _names_columns(row: Row, request: Request) -> bool:
    """Whether it names a time or a count, so that an "inf" or a "0-4" in it is a name too."""
    given = {plain(str(key)) for key in listed(request.time) if isinstance(key, str)}
    known = vocabulary.TIME | vocabulary.CASES
    return any(plain(cell) in given or vocabulary.words(cell) & known for cell in row.cells)


def _dates_across(
    names: Sequence[str], below: Sequence[Row], date_format: str | None
) -> dict[int, str]:
    """The columns of numbers that are named by dates, with those dates, if there are several."""
    dated = {k: name for k, name in enumerate(names) if looks_dated(name, date_format)}
    if not dated:  # one prefix may come before them all, as the X that R adds does
        parts = {k: re.split(r"(?=\d)", name, maxsplit=1) for k, name in enumerate(names)}
        parts = {k: part for k, part in parts.items() if looks_dated(part[-1], date_format)}
        if len({part[0] for part in parts.values()}) == 1:
            dated = {k: part[-1] for k, part in parts.items()}
    cells = [row.cell(k) for row in below[:_TITLE_ROWS] for k in dated]
    cells = [cell for cell in cells if cell and plain(cell) not in vocabulary.MISSING]
    numbers = sum(looks_numeric(cell) and not looks_dated(cell, date_format) for cell in cells)
    return dated if len(set(dated.values())) > 1 and numbers > len(cells) / 2 else {}


def lengthened(table: Table, report: Report) -> Table | None:
    """If dates head the columns, a table with a row for each of their cells.

    Its last two columns are the date and the cell.
    """
    dated = _dates_across(table.names, table.rows, table.date_format)
    others = [k for k in table.columns if k not in dated]
    if not dated:
        return None
    if rival := [k for k in others if table.is_dated(k)]:
        raise ValueError(
            f"Dates head the columns, but column {table.label(rival[0])} has dates too. If those "
            "are the times, name it with time=, and one of the others with count=. If not, drop it."
        )
    if unread := [k for k in others if _LIKE_A_DATE.search(table.names[k]) and table.is_numeric(k)]:
        report.doubts.append(
            f"Dates head the columns, but {table.labels(unread)} could not be read as such, and "
            "the numbers there were left out. If they are cases, correct the heading."
        )
    if table.total:
        report.notes.append(f"Skipped the total on line {table.total.line}.")
    rows = []
    for row in table.rows:
        labels = tuple(map(row.cell, others))
        rows += [Row(row.line, (*labels, dated[k], row.cell(k)), len(others) + 2) for k in dated]
    names = (*(table.names[k] for k in others), "dates of the header", "numbers under the dates")
    return replace(table, names=names, rows=tuple(rows), total=None)

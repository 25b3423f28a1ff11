"""Find the table among the rows."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_mixbf.epidemics._read import names as vocabulary
from pymc_mixbf.epidemics._read.request import Request, lines
from pymc_mixbf.epidemics._read.text import Row, read_text, split_rows
from pymc_mixbf.epidemics._read.values import Cells, looks_dated, looks_numeric, plain, readings

_SAMPLE = 200  # cells of a column that show its type; all are read in the end


@dataclass(frozen=True)
class Table:
    names: tuple[str, ...]  # empty strings if there is no header
    rows: tuple[Row, ...]
    total: Row | None  # a last row that adds up the others
    notes: tuple[str, ...]
    date_format: str | None
    decimal: str | None
    delimiter: str
    gaps: Sequence[int]  # the empty lines among the rows

    @property
    def columns(self) -> range:
        return range(len(self.names))

    def keeping(self, rows: Iterable[Row]) -> "Table":
        return replace(self, rows=tuple(rows))

    def cells(self, column: int) -> Cells:
        return [(row.line, row.cell(column)) for row in self.rows]

    def label(self, column: int) -> str:
        return repr(self.names[column]) if self.names[column] else str(column)

    def labels(self, columns: Iterable[int]) -> str:
        return ", ".join(map(self.label, columns))

    def words(self, column: int) -> frozenset[str]:
        return vocabulary.words(self.names[column])

    def find(self, argument: str, key: Any) -> int:
        """The column that the user named in `argument`."""
        if isinstance(key, str):
            found = [
                k for k in self.columns if plain(self.names[k]) == plain(" ".join(key.split()))
            ]
        else:
            found = [k for k in self.columns if k == key and not isinstance(key, bool)]
        if len(found) != 1:
            raise ValueError(
                f"{argument}={key!r} matches {len(found) or 'none'} of the columns, which are "
                f"{self.labels(self.columns)}. Pass one name, or a position from 0."
            )
        return found[0]

    def is_dated(self, column: int) -> bool:
        return _mostly([looks_dated(text, self.date_format) for text in self._sample(column)])

    def is_numeric(self, column: int) -> bool:
        numeric = _mostly([looks_numeric(text) for text in self._sample(column)])
        return numeric and not self.is_dated(column)

    def is_distinct(self, column: int) -> bool:
        return len({row.cell(column) for row in self.rows}) == len(self.rows)

    def is_evenly_spaced(self, column: int) -> bool:
        """Whether the distinct times are, by some reading of their dates."""
        found = [readings(text) for text in set(self._sample(column))]
        for way in (0, -1) if all(found) else ():
            if len({type(values[way]) for values in found}) == 1:
                times = pd.Index([values[way] for values in found]).sort_values()
                if np.unique(times[1:] - times[:-1]).size == 1:
                    return True
        return False

    def flags(self, column: int) -> list[bool] | None:
        """The column as true and false, if that is all it has."""
        texts = [row.cell(column).casefold() for row in self.rows]
        if not set(texts) <= vocabulary.TRUE | vocabulary.FALSE:
            return None
        return [text in vocabulary.TRUE for text in texts]

    def _sample(self, column: int) -> list[str]:
        texts = (row.cell(column) for row in self.rows)
        filled = (text for text in texts if text and text.casefold() not in vocabulary.MISSING)
        return [text for text, _ in zip(filled, range(_SAMPLE), strict=False)]


def _mostly(flags: list[bool]) -> bool:
    return 2 * sum(flags) >= len(flags) > 0


def text_table(source: Any, request: Request, delimiter: str | None, encoding: str | None) -> Table:
    rows, delimiter = split_rows(read_text(source, encoding), delimiter, request.decimal)
    return replace(find_table(rows, request.date_format, request.decimal), delimiter=delimiter)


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


def find_table(rows: list[Row], date_format: str | None, decimal: str | None) -> Table:
    """The header is the last row of words before the values. Above it are titles."""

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
    first = _first_data_row(rows, valued, width)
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
    if header and (wide := next((row for row in body if len(row.cells) > len(names)), None)):
        raise ValueError(
            f"Line {wide.line} has {len(wide.cells)} cells, but the header on line {header.line} "
            f"has {len(names)}. Put quotes around a value with a comma in it, or pass delimiter=."
        )
    names = names or ("",) * max(len(row.cells) for row in body)
    return Table(names, tuple(body), total, tuple(notes), date_format, decimal, "", gaps)


def _first_data_row(rows: list[Row], valued: list[bool], width: int) -> int:
    """A title may hold a value, as "Exported, 2024-05-01" does. A damaged row may hold none."""
    first = valued.index(True)
    wordy = [
        i
        for i, row in enumerate(rows[: min(first + 8, len(rows) - 1)])
        if not valued[i] and len(row.cells) >= width and not _is_damaged(row)
    ]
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

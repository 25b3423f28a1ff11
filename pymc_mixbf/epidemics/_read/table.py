"""Find the table among the rows, and the columns of times and counts in the table."""

import re
from collections import Counter
from dataclasses import dataclass

from pymc_mixbf.epidemics._read.text import Row
from pymc_mixbf.epidemics._read.values import Cells, looks_dated, looks_numeric, plain


def _vocabulary(words: str) -> set[str]:
    return set(words.split())


_TIME_WORDS = _vocabulary(
    "time t day date datetime timestamp week onset removal removed datum tag zeit woche jour temps "
    "semaine fecha dia tiempo semana giorno dag tijd"
)
_COUNT_WORDS = _vocabulary(
    "cases count n incidence frequency freq removals events anzahl falle faelle fallzahl cas casos "
    "casi nombre aantal gevallen"
)
_RUNNING_WORDS = {"cumulative", "cum", "cumul", "cumulated", "cumsum", "total", "kumuliert"}
_LABEL_WORDS = {"id", "case", "patient", "person", "subject", "record", "row", "index", "age", "no"}
_TOTALS = {"total", "totals", "sum", "summe", "gesamt", "totaal", "totale", "grand total"}
_MISSING = {"na", "n/a", "nan", "nat", "inf", "-inf", "null", "none", "?", "-", "unknown", "#n/a"}


@dataclass(frozen=True)
class Table:
    names: tuple[str, ...]  # empty strings if there is no header
    rows: tuple[Row, ...]
    total: Row | None  # a last row that adds up the others
    notes: tuple[str, ...]
    date_format: str | None

    def cells(self, column: int) -> Cells:
        return [(row.line, row.cell(column)) for row in self.rows]

    def label(self, column: int) -> str:
        return repr(self.names[column]) if self.names[column] else str(column)

    def is_dated(self, column: int) -> bool:
        return _mostly([looks_dated(text, self.date_format) for text in self._sample(column)])

    def is_numeric(self, column: int) -> bool:
        numeric = _mostly([looks_numeric(text) for text in self._sample(column)])
        return numeric and not self.is_dated(column)

    def _sample(self, column: int) -> list[str]:
        return [text for _, text in self.cells(column) if text][:200]

    def words(self, column: int) -> set[str]:
        return _words(self.names[column])


def _mostly(flags: list[bool]) -> bool:
    return 2 * sum(flags) >= len(flags) > 0


def find_table(rows: list[Row], date_format: str | None) -> Table:
    """The header is the last row of words before the values. Above it are titles."""

    def has_values(row: Row) -> bool:
        return any(looks_numeric(x) or looks_dated(x, date_format) for x in row.cells)

    notes, blank = [], [row.line for row in rows if not row.cells]
    rows = [row for row in rows if row.cells and not row.cells[0].startswith("```")]
    begins = next((row.line for row in rows if has_values(row)), 0)
    remarks = [row for row in rows if row.line > begins and row.cells[0].startswith("# ")]
    if comments := [row.line for row in remarks if not has_values(row)]:
        rows = [row for row in rows if row.line not in comments]
        notes.append(f"Skipped the comment on {_lines(comments)}.")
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
        notes.append(f"Skipped the title on {_lines([row.line for row in titles])}.")
    body = rows[first:]
    if gaps := [line for line in blank if (header or body[0]).line < line < body[-1].line]:
        notes.append(f"Skipped the empty {_lines(gaps)}.")
    if header is not None and (again := [row.line for row in body if row.cells == header.cells]):
        body = [row for row in body if row.line not in again]
        notes.append(f"Skipped the repeated header on {_lines(again)}.")
    total = body.pop() if len(body) > 1 and plain(body[-1].cells[0]).strip(":") in _TOTALS else None

    names = header.cells if header else ()
    if header and (wide := next((row for row in body if len(row.cells) > len(names)), None)):
        raise ValueError(
            f"Line {wide.line} has {len(wide.cells)} cells, but the header on line {header.line} "
            f"has {len(names)}. Put quotes around a value with a comma in it, or pass delimiter=."
        )
    names = names or ("",) * max(len(row.cells) for row in body)
    return Table(names, tuple(body), total, tuple(notes), date_format)


def _first_data_row(rows: list[Row], valued: list[bool], width: int) -> int:
    """A title may hold a value, as "Exported, 2024-05-01" does. A damaged row may hold none."""
    first = valued.index(True)
    wordy = [
        i
        for i, row in enumerate(rows[: min(first + 8, len(rows) - 1)])
        if not valued[i] and len(row.cells) >= width and not _is_damaged(row)
    ]
    named = [i for i in wordy if any(_words(cell) & _TIME_WORDS for cell in rows[i].cells)]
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
    return any(plain(cell) in _MISSING or re.fullmatch(mistyped, cell) for cell in row.cells)


def _words(name: str) -> set[str]:
    words = set(re.findall(r"[^\W\d_]+", plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))))
    return words | {word[:-1] for word in words if word.endswith("s") and word != "cases"}


def _is_header(row: Row, width: int) -> bool:
    return len(row.cells) > 1 or width == 1


def _lines(lines: list[int]) -> str:
    listed = ", ".join(map(str, lines[:10])) + (", ..." if lines[10:] else "")
    return f"lines {listed}" if lines[1:] else f"line {listed}"


def choose_columns(
    table: Table, time: str | int | None, count: str | int | bool | None
) -> tuple[int, int | None]:
    counts = None if count is None or count is False else _given(table, "count", count)
    others = [k for k in range(len(table.names)) if k != counts]
    times = _time_column(table, others) if time is None else _given(table, "time", time)
    if times == counts:
        raise ValueError("time= and count= name the same column.")
    return times, _count_column(table, times) if count is None else counts


def _given(table: Table, argument: str, key: str | int) -> int:
    columns = range(len(table.names))
    if isinstance(key, str):
        found = [k for k in columns if plain(table.names[k]) == plain(" ".join(key.split()))]
    else:
        found = [k for k in columns if k == key and key is not True]
    if len(found) != 1:
        raise ValueError(
            f"{argument}={key!r} matches {len(found) or 'none'} of the columns, which are "
            f"{', '.join(map(table.label, columns))}. Pass one name, or a position from 0."
        )
    return found[0]


def _time_column(table: Table, columns: list[int]) -> int:
    dated = [k for k in columns if table.is_dated(k)]
    numeric = [k for k in columns if table.is_numeric(k)]
    named = [k for k in columns if table.words(k) & _TIME_WORDS and not _counts_cases(table, k)]
    # A column that is named as a date but cannot be read must not lose to another in silence.
    found = [k for k in columns if k in dated or "date" in table.words(k)]
    if any("birth" in table.words(k) or "dob" in table.words(k) for k in found):
        found = sorted({*found, *named})
    found = found or [k for k in named if k in numeric] or named
    if not found and not any(table.names) and len(numeric) == 2:
        found = numeric[:1]
    found = found or [k for k in numeric if not _is_label(table, k) and not _counts_cases(table, k)]
    if len(found) == 1:
        return found[0]
    listed = ", ".join(map(table.label, found or columns))
    fault = "is ambiguous" if found else "was not found"
    extra = "" if found else " For counts with no times, use Events.from_counts."
    raise ValueError(f"The column of times {fault} among {listed}. Name it with time=.{extra}")


def _counts_cases(table: Table, column: int) -> bool:
    """As "cases" and "cases per day" do, but "case id" and "time of events" do not."""
    words = table.words(column)
    timed = words & _TIME_WORDS and not words & {"per", "new", "daily"}
    return bool(words & _COUNT_WORDS) and not timed and "id" not in words


def _is_label(table: Table, column: int) -> bool:
    unnamed = any(table.names) and table.names[column] in ("", "#")
    return unnamed or (
        bool(table.words(column) & _LABEL_WORDS) and not _counts_cases(table, column)
    )


def _count_column(table: Table, times: int) -> int | None:
    columns = [k for k in range(len(table.names)) if k != times]
    running = [k for k in columns if table.words(k) & _RUNNING_WORDS]
    named = [k for k in columns if _counts_cases(table, k) and k not in running]
    if len(named) == 1:
        return named[0]
    numeric = [k for k in columns if table.is_numeric(k) and not _is_label(table, k)]
    if not named and (not numeric or any(_is_label(table, k) and table.names[k] for k in columns)):
        return None  # a list of people, whose other numbers describe them
    if not any(table.names) and len(table.names) == 2 and times == 0:
        return 1
    raise ValueError(
        f"The column of counts is ambiguous among {', '.join(map(table.label, named or numeric))}. "
        "Name the one that holds each row's new cases with count=, or pass count=False if each row "
        "is one case."
    )

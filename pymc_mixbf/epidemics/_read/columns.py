"""Which columns hold the times, and which the counts."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_mixbf.epidemics._read import names
from pymc_mixbf.epidemics._read.request import Report, Request, listed
from pymc_mixbf.epidemics._read.table import Table

_ONE_CASE = "or pass count=False if each row is one case"


@dataclass(frozen=True)
class Columns:
    time: tuple[int, ...]  # none if the rows are intervals in order; several are joined
    count: tuple[int, ...]  # none if each row is one case; several are added


def choose_columns(table: Table, request: Request, report: Report, *, surveys: bool) -> Columns:
    count, time = _given(table, "count", request.count), _given(table, "time", request.time)
    others = [k for k in table.columns if k not in (count or ())]
    if time is None:
        time = _time_column(table, others, report, counted=bool(count) or surveys)
    if set(time) & set(count or ()):
        raise ValueError("time= and count= name the same column.")
    if count is None:
        rest = [k for k in others if k not in time]
        count = _surveyed(table, rest) if surveys else _count_column(table, time, rest, report)
    if not time and not count:
        raise ValueError("With no column of times, name the column of counts with count=.")
    return Columns(time, count)


def _given(table: Table, argument: str, keys: Any) -> tuple[int, ...] | None:
    if keys is None or keys is False:
        return None if keys is None else ()
    found = tuple(table.find(argument, key) for key in listed(keys))
    if len(set(found)) < max(len(found), 1):
        raise ValueError(f"{argument}={keys!r} must name at least one column, and none twice.")
    return found


def _time_column(
    table: Table, columns: list[int], report: Report, *, counted: bool
) -> tuple[int, ...]:
    dated = [k for k in columns if table.is_dated(k)]
    numeric = [k for k in columns if table.is_numeric(k)]
    timed = [k for k in columns if table.words(k) & names.TIME and not _counts(table, k)]
    # "onsets" beside "day" is a count, and so is "onsets" alone if it looks like one.
    named = [k for k in timed if not names.counts_the_ill(table.names[k])] or timed
    # A column that is named as a date but cannot be read must not lose to another in silence.
    found = [k for k in columns if k in dated or "date" in table.words(k)]
    if any("birth" in table.words(k) or "dob" in table.words(k) for k in found):
        found = sorted({*found, *named})
    found = found or [k for k in named if k in numeric] or named
    found = found or [k for k in numeric if table.words(k) & names.WEEK]
    if not found and not any(table.names) and len(numeric) == 2:
        found = numeric[:1]
    found = found or [k for k in numeric if not _is_label(table, k) and not _counts(table, k)]
    if len(found) == 1:
        k = found[0]
        if not counted and numeric == found and not names.spelled(table.names[k]) & names.TIME:
            _doubt_bare_counts(table, k, report)
        return (k,)
    all_counts = all(k in numeric and _counts(table, k) for k in columns)
    if not found and all_counts and (counted or len(columns) == 1):
        return ()
    fault = "is ambiguous" if found else "was not found"
    extra = "" if found else " For counts of intervals that follow one another, pass time=False."
    raise ValueError(
        f"The column of times {fault} among {table.labels(found or columns)}. Name it with "
        f"time=.{extra}"
    )


def _doubt_bare_counts(table: Table, column: int, report: Report) -> None:
    """Counts, unlike times, are small whole numbers that recur, in no order."""
    texts = [text for _, text in table.cells(column) if text]
    if not all(text.isdecimal() for text in texts):
        return
    steps = np.diff([float(text) for text in texts])
    if len(set(texts)) == len(texts) or np.all(steps >= 0) or np.all(steps <= 0):
        return
    label = table.label(column)
    doubt = (
        f"Column {label} has whole numbers that recur in no order, as counts do. Pass "
        f"count={label} if each is the number of cases in one interval, or time={label} if each "
        "is the time of a case."
    )
    if texts.count("0") > 1:
        raise ValueError(doubt)
    report.doubts.append(f"{doubt} They were read as times.")


def _counts(table: Table, column: int) -> bool:
    return names.counts_something(table.names[column])


def _is_label(table: Table, column: int) -> bool:
    name = table.names[column]
    unnamed = any(table.names) and name in ("", "#")
    counts = _counts(table, column) or names.counts_the_ill(name)
    return unnamed or (bool(table.words(column) & names.LABEL) and not counts)


def identifiers(table: Table) -> list[int]:
    """The columns whose names say that they tell people apart."""
    spelled = {k: names.spelled(table.names[k]) for k in table.columns}
    own = names.IDENTIFIER - {"row", "index"} | {"number", "nr"}
    return [k for k, found in spelled.items() if found & names.IDENTIFIER and found <= own]


def _count_column(
    table: Table, time: tuple[int, ...], columns: list[int], report: Report
) -> tuple[int, ...]:
    calendar = names.YEAR | names.MONTH | names.WEEK
    columns = [k for k in columns if _counts(table, k) or not table.words(k) & calendar]
    numeric = [k for k in columns if table.is_numeric(k) and not _is_label(table, k)]
    running = [k for k in columns if table.words(k) & (names.RUNNING | {"total"})]
    people = [k for k in identifiers(table) if k in columns and table.is_distinct(k)]
    named = [k for k in columns if _counts(table, k) and k not in running]
    plain = [k for k in named if names.only_about_cases(table.names[k])]
    # "n_contacts" loses to "cases", but "cases_imported" may be a part that is wanted.
    rivals = [k for k in named if k in plain or table.words(k) & names.CASES]
    if len(rivals) == 1 and plain:
        return (plain[0],)
    if len(named) == 1:
        return _doubtful_count(table, named[0], people, report)

    described = any(_is_label(table, k) and table.names[k] for k in columns)
    ill = [k for k in numeric if names.counts_the_ill(table.names[k]) and k not in running]
    ill = [k for k in ill if not (described and table.flags(k))]
    totals = [k for k in running if k in numeric and names.only_about_cases(table.names[k])]
    if not named and len(ill or totals) == 1 and not (people and not ill):
        return ((ill or totals)[0],)
    if (not named and (not numeric or described)) or (people and not rivals):
        _doubt_line_list(table, time, [k for k in columns if k not in people], report)
        return ()  # a list of people, whose other numbers describe them
    if not any(table.names) and len(table.names) == 2 and time == (0,):
        return (1,)
    if not time and len(numeric) == 1:
        return (numeric[0],)
    present = [k for k in numeric if table.words(k) & names.PRESENT]
    fault = "is ambiguous among" if (named or numeric)[1:] else "is ambiguous, though it may be"
    raise ValueError(
        f"The column of counts {fault} {table.labels(named or numeric)}. Name the one "
        f"that holds each row's new cases with count=, or a list to add up, {_ONE_CASE}."
        + (f" {surveyed(table, present[0])}" if present else "")
    )


def surveyed(table: Table, column: int) -> str:
    return (
        f"Column {table.label(column)} seems to hold how many are ill at each time, which would "
        "count a person again every day. Read such numbers as Prevalence, not as Events."
    )


def _doubtful_count(
    table: Table, column: int, people: list[int], report: Report
) -> tuple[int, ...]:
    """Its name says that it counts, and names something else besides."""
    label, of_cases = table.label(column), bool(table.words(column) & names.CASES)
    if people and not of_cases:
        report.doubts.append(
            f"Column {table.label(people[0])} tells people apart, so each row was read as one "
            f"case. Pass count=False to confirm that, or count={label} if that column has the "
            "number of cases."
        )
        return ()
    if people or not of_cases:
        report.doubts.append(
            f"Column {label} was read as the number of cases in each row, but its name may mean "
            f"something else. Pass count={label} to confirm that, {_ONE_CASE}."
        )
    return (column,)


def _doubt_line_list(
    table: Table, time: tuple[int, ...], columns: list[int], report: Report
) -> None:
    """A table of counts has the same number of rows for every time, and people seldom do."""
    rows = Counter(tuple(row.cell(k) for k in time) for row in table.rows)
    if len(rows) < 3 or len(set(rows.values())) > 1:
        return
    whole = [
        k
        for k in columns
        if table.names[k] not in ("", "#")
        and not table.words(k) & {"age", "id", "index", "row"}
        and all(text.isdecimal() for _, text in table.cells(k))
        and not table.flags(k)
    ]
    if whole and table.is_evenly_spaced(time[0]):
        report.doubts.append(
            "Each row was read as one case, but the times are as regular as in a table of counts. "
            f"If {table.labels(whole)} holds the number of cases, name it with count=, {_ONE_CASE}."
        )


def _surveyed(table: Table, columns: list[int]) -> tuple[int, ...]:
    numeric = [k for k in columns if table.is_numeric(k) and not _is_label(table, k)]
    if len(numeric) != 1:
        raise ValueError(
            f"The column of the numbers found is ambiguous among {table.labels(numeric or columns)}"
            ". Name it with count=."
        )
    return (numeric[0],)

"""Which columns hold the times, and which the counts."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_mixbf.epidemics._read import names
from pymc_mixbf.epidemics._read.count_column import count_column
from pymc_mixbf.epidemics._read.request import Report, Request, listed
from pymc_mixbf.epidemics._read.table import Table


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
        count = _surveyed(table, rest) if surveys else count_column(table, time, rest, report)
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
    dated = [k for k in dated if not table.counts(k)] or dated  # a count of 14 fits '%m%d'
    numeric = [k for k in columns if table.is_numeric(k)]
    timed = [k for k in columns if table.words(k) & names.TIME and not table.counts(k)]
    timed = [k for k in timed if not names.is_derived(table.names[k])] or timed
    # "onsets" beside "day" is a count, and so is "onsets" alone if it looks like one.
    named = [k for k in timed if not names.counts_the_ill(table.names[k])] or timed
    # A column that is named as a date but cannot be read must not lose to another in silence.
    tallies = [k for k in numeric if table.words(k) & names.CASES]  # as "cases by report date"
    found = [k for k in columns if k in dated or ("date" in table.words(k) and k not in tallies)]
    if any("birth" in table.words(k) or "dob" in table.words(k) for k in found):
        found = sorted({*found, *named})
    found = found or [k for k in named if k in numeric] or named
    found = found or [k for k in numeric if table.words(k) & names.WEEK]
    if not found and not any(table.names) and len(numeric) == 2:
        found = numeric[:1]
    found = found or [k for k in numeric if not table.is_label(k) and not table.counts(k)]
    ends = [k for k in found if names.edge(table.names[k]) == "end"]
    if len(found) == 2 and len(ends) == 1 and all(table.words(k) & names.WEEK for k in found):
        found = ends if all(names.edge(table.names[k]) for k in found) else found
    if len(found) == 1:
        k = found[0]
        if not counted and numeric == found and not names.spelled(table.names[k]) & names.TIME:
            _doubt_bare_counts(table, k, report)
        return (k,)
    all_counts = all(k in numeric and table.counts(k) for k in columns)
    if not found and all_counts and (counted or len(columns) == 1):
        return ()
    fault = "is ambiguous" if found else "was not found"
    extra = "" if found else " For counts of intervals that follow one another, pass time=False."
    if sum(any(map(str.isdigit, table.names[k])) for k in found) > 2:
        extra = (
            " If each is a date, pass a date_format= that fits them, such as '%d-%b'. If each is "
            "another kind of time, give it a row with pandas.melt."
        )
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


def _surveyed(table: Table, columns: list[int]) -> tuple[int, ...]:
    numeric = [k for k in columns if table.is_numeric(k) and not table.is_label(k)]
    if len(numeric) != 1:
        raise ValueError(
            f"The column of the numbers found is ambiguous among {table.labels(numeric or columns)}"
            ". Name it with count=."
        )
    return (numeric[0],)

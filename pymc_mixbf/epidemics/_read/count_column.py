"""Which column holds the counts, or none if each row is one case.

Names only rank the columns. Whether there is a doubt depends on what else could be the count.
"""

import re

import numpy as np

from pymc_mixbf._records import FloatArray, IntArray
from pymc_mixbf.epidemics._read import names
from pymc_mixbf.epidemics._read.request import Report
from pymc_mixbf.epidemics._read.table import Table

_ONE_CASE = "or pass count=False if each row is one case"
_FEWEST_ROWS = 3  # that show a pattern
_MOST_GROUPINGS = 30  # columns tried as the key to another; bounds the time on a very wide table
_ROUNDED_PERCENT = 0.051  # the error of a percentage with one decimal
_COUNT = re.compile(r"[<>≤≥~]? ?\d+\*?( cases?)?")  # as in "12", "<5" and "12 cases"


def count_column(
    table: Table, time: tuple[int, ...], columns: list[int], report: Report
) -> tuple[int, ...]:
    serial = _row_numbers(table, time)
    possible = _possible_counts(table, time, [k for k in columns if k not in serial])
    candidates = [k for k in possible if not names.is_no_count(table.names[k])]
    calendar = [k for k in columns if table.words(k) & (names.YEAR | names.MONTH | names.WEEK)]
    columns = [k for k in columns if k not in calendar or k in candidates or table.counts(k)]
    labels = [k for k in columns if k in serial or (table.is_label(k) and table.names[k])]
    people = serial + [k for k in table.identifiers() if k in columns and table.is_distinct(k)]
    columns = [k for k in columns if k not in serial]
    numeric = [k for k in columns if table.is_numeric(k) and not table.is_label(k)]
    sums = _running_sums(table, candidates)
    rivals = [k for k in candidates if k not in (*people, *sums)]

    running = [k for k in columns if table.words(k) & (names.RUNNING | {"total"})]
    named = _named_counts(table, [k for k in columns if k not in running])
    named = sorted({sums.get(k, k) for k in named})
    of_cases = [k for k in named if _is_of_cases(table, k)]
    ill = [k for k in numeric if names.counts_the_ill(table.names[k]) and k not in running]
    ill = [k for k in ill if not (labels and table.flags(k))]
    totals = [k for k in running if k in numeric and names.only_about_cases(table.names[k])]
    if len(best := named or ill or ([] if people else totals)) == 1:
        name = table.names[best[0]]
        if people and named and not of_cases:
            report.doubts.append(
                f"Column {table.label(people[0])} tells people apart, so each row was read as one "
                f"case. Pass count=False to confirm that, or count={name!r} if that column has the "
                "number of cases."
            )
            return ()
        says_cases, plain = names.words(name) & names.CASES, names.only_about_cases(name)
        sure = (plain or says_cases) if not people else plain and (says_cases or not _aged(table))
        if not says_cases and best[0] == 0 and table.is_distinct(0):  # as case numbers are
            sure = sure and table.groups(time).max() + 1 in (1, len(table.rows))
        return (_chosen(table, best[0], rivals, report, vague=not sure),)

    if not any(table.names) and len(table.names) == 2 and time == (0,) and numeric:
        return (1,)
    if not time and len(numeric) == 1:
        return (numeric[0],)
    present = [k for k in numeric if table.words(k) & names.PRESENT]
    open_to = [k for k in numeric if k in possible]
    sole = [k for k in open_to if k not in sums]
    if not (named or people or present) and len(sole) == 1 and sole == rivals:
        # A location's id is not a person's, so it does not make the table a line list.
        tabular = _is_regular(table, time) or (
            labels and all(table.words(k) & names.PLACE for k in labels)
        )
        if tabular and _is_keyed(table, time, sole[0]) and not _aged(table):
            return (_chosen(table, sole[0], [], report, vague=True),)
    if (not named and (not numeric or labels)) or (people and not of_cases):
        if suspects := _suspects(table, time, possible, candidates, people):
            report.doubts.append(
                f"Each row was read as one case, but {table.labels(suspects)} could be the number "
                f"of cases. If so, name the column with count=, {_ONE_CASE}."
            )
        return ()  # a list of people, whose other numbers describe them
    found = sorted({*named, *candidates}) if named else open_to or numeric
    fault = "is ambiguous among" if found[1:] else "is ambiguous, though it may be"
    raise ValueError(
        f"The column of counts {fault} {table.labels(found)}. Name the one that holds each row's "
        f"new cases with count=, or a list to add up, {_ONE_CASE}."
        + (f" {surveyed(table, present[0])}" if present else "")
    )


def _named_counts(table: Table, columns: list[int]) -> list[int]:
    """Those whose names say that they count, less the ones that plainly lose to another."""
    named = [k for k in columns if table.counts(k)]
    raw = [k for k in named if _is_whole(table, k) and not names.is_derived(table.names[k])]
    # "n_contacts" loses to "cases", but "cases_imported" may be a part that is wanted.
    best = [k for k in raw or named if _is_of_cases(table, k)]
    alone = len(best) == 1 and names.only_about_cases(table.names[best[0]])
    return best if alone else raw or named


def _is_of_cases(table: Table, column: int) -> bool:
    return bool(table.words(column) & names.CASES) or names.only_about_cases(table.names[column])


def surveyed(table: Table, column: int) -> str:
    return (
        f"Column {table.label(column)} seems to hold how many are ill at each time, which would "
        "count a person again every day. Read such numbers as Prevalence, not as Events."
    )


def _is_whole(table: Table, column: int) -> bool:
    return not np.any(table.numbers(column) % 1 > 0)


def _row_numbers(table: Table, time: tuple[int, ...]) -> list[int]:
    """The first column, if it only numbers the cases, though its name be "n" or "number"."""
    if not time or 0 in time or not table.names[0] or table.words(0) & names.CASES:
        return []
    serial = np.array_equal(np.sort(table.numbers(0)), np.arange(1, len(table.rows) + 1))
    return (
        [0] if serial and len(table.rows) >= _FEWEST_ROWS and not _is_regular(table, time) else []
    )


def _possible_counts(table: Table, time: tuple[int, ...], columns: list[int]) -> list[int]:
    """The columns of whole numbers, except flags, row numbers, and facts about a place or time."""
    numeric = {k for k in columns if table.is_numeric(k) or _has_counts(table, k)}
    # With a row for each time, 0 and 1 may be the counts of a rare disease.
    flags = {k for k in numeric if table.flags(k)}
    if flags and _is_regular(table, time):
        flags = {k for k in flags if not names.counts_the_ill(table.names[k])}
    keys = [k for k in columns if k not in numeric or names.is_no_count(table.names[k])]
    groupings = [table.groups(key) for key in [(), time, *zip(keys[:_MOST_GROUPINGS])]]
    groupings = [groups for groups in groupings if 2 * (groups.max() + 1) <= groups.size]
    sortings = [(groups, np.argsort(groups, kind="stable")) for groups in groupings]
    return [
        k
        for k in sorted(numeric - flags)
        if _is_whole(table, k)
        if not (k == 0 and table.names[0] in ("", "#") and table.is_distinct(0))
        if not any(_is_fixed(table.numbers(k)[order], groups[order]) for groups, order in sortings)
    ]


def _has_counts(table: Table, column: int) -> bool:
    """Whether most of its distinct texts are counts, though most rows may be suppressed."""
    levels = table.levels(column)
    counts = sum(bool(_COUNT.fullmatch(text)) for text in levels)
    return counts > max(len(levels) / 2, 1) and not table.is_dated(column)


def _is_fixed(numbers: FloatArray, groups: IntArray) -> bool:
    """Whether they stand still within each group, or only number its rows."""
    steps = np.diff(numbers)[np.diff(groups) == 0]
    steps = steps[~np.isnan(steps)]
    if steps.size < _FEWEST_ROWS - 1 or np.ptp(steps):
        return False
    numbering = np.nanmin(numbers) <= 1 or steps.size > _FEWEST_ROWS
    return bool(steps[0] == 0 or (abs(steps[0]) == 1 and numbering))


def _running_sums(table: Table, columns: list[int]) -> dict[int, int]:
    """The columns that rise by just what another has, down the table or up it, with that other."""
    found: dict[int, int] = {}
    fresh = [k for k in columns if not names.is_other(table.names[k])]
    fresh = [k for k in fresh if not names.is_total(table.names[k])]
    for way in (1, -1) if len(table.rows) > _FEWEST_ROWS else ():
        numbers = {k: table.numbers(k)[::way] for k in columns}
        new = {numbers[k][1:].tobytes(): k for k in fresh}
        rises = {k: new.get(np.diff(numbers[k]).tobytes(), k) for k in columns}
        found |= {k: other for k, other in rises.items() if other != k}
    return found


def _chosen(table: Table, column: int, rivals: list[int], report: Report, *, vague: bool) -> int:
    """Say so if another column could be the count, or if this one's name is `vague`."""
    rivals = [k for k in rivals if k != column and (vague or _competes(table, k, column))]
    numbers = table.numbers(column)
    if rivals and np.array_equal(numbers, sum(map(table.numbers, rivals)), equal_nan=True):
        rivals = []  # they are its parts
    if not table.words(column) & (names.CASES | names.ILL - names.PEOPLE):
        for k in rivals:
            if _is_share(table, table.numbers(k), numbers):
                column, rivals = k, [column, *(rival for rival in rivals if rival != k)]
                break
    label = table.label(column)
    if rivals or vague or names.is_derived(table.names[column]):
        doubt = (
            f"{table.labels(rivals)} could also be that"
            if rivals
            else "its name may mean something else, such as a rate or those ill at the time"
        )
        report.doubts.append(
            f"Column {label} was read as the number of new cases in each row, but {doubt}. Pass "
            f"count={label} to confirm it, or name another column, {_ONE_CASE}."
        )
    return column


def _competes(table: Table, rival: int, chosen: int) -> bool:
    """Beside "new cases" a total is a running one. Beside "imported cases" it may be the count."""
    if names.is_total(table.names[rival]):
        plain = names.only_about_cases(table.names[chosen])
        return not plain or "incidence" in table.words(chosen)  # which may be a rate
    return not names.is_other(table.names[rival])


def _is_share(table: Table, part: FloatArray, whole: FloatArray) -> bool:
    """Whether a column gives `part` as a percentage of `whole`, which is then a denominator."""
    known = (whole > 0) & (part > 0)
    if known.sum() < _FEWEST_ROWS or np.any(part[known] > whole[known]):
        return False
    percent = 100 * part[known] / whole[known]
    stated = (table.numbers(k)[known] for k in table.columns if not _is_whole(table, k))
    return any(np.allclose(percent, other, rtol=0, atol=_ROUNDED_PERCENT) for other in stated)


def _aged(table: Table) -> bool:
    """Whether it has the ages of people, and not the lower ends of five-year bands."""
    own = {"age", "in", "year", "years", "yrs", "patient", "at", "onset"}
    found = [k for k in table.columns if "age" in table.words(k) and table.words(k) <= own]
    found = [k for k in found if table.is_label(k) and table.is_numeric(k)]
    return any(np.any(table.numbers(k) % 5 > 0) or table.is_distinct(k) for k in found)


def _is_keyed(table: Table, time: tuple[int, ...], column: int) -> bool:
    """Whether the time and the groups tell the rows apart, as they do in a table of counts."""
    keys = [k for k in table.columns if k in time or (k != column and not table.is_distinct(k))]
    return table.groups(keys).max() + 1 == len(table.rows)


def _is_regular(table: Table, time: tuple[int, ...]) -> bool:
    """A table of counts has the same number of rows for every time, and people seldom do."""
    rows = np.bincount(table.groups(time))
    return rows.size >= _FEWEST_ROWS and not np.ptp(rows) and table.is_evenly_spaced(time[0])


def _is_exact(table: Table, time: tuple[int, ...]) -> bool:
    """Whether the times are finer than any intervals of counts."""
    minutes = {text.partition(":")[2] for k in time for text in table.levels(k)}
    return len(minutes) >= _FEWEST_ROWS or not all(_is_whole(table, k) for k in time)


def _amounts(table: Table, columns: list[int], people: list[int]) -> list[int]:
    """Those with a name such as "value", which is out of place in a list of people."""
    named = [k for k in columns if k not in people and table.words(k)]
    return [k for k in named if table.words(k) <= names.AMOUNT]


def _suspects(
    table: Table,
    time: tuple[int, ...],
    possible: list[int],
    candidates: list[int],
    people: list[int],
) -> list[int]:
    """The columns that could be counts, in a table that is about to be read as a line list."""
    personal = _aged(table) or any(table.words(k) & names.PERSON for k in people)
    if _is_regular(table, time):
        found = [k for k in possible if k in candidates or not table.is_label(k)]
        numeric = [k for k in table.columns if k not in time and table.is_numeric(k)]
        numeric = [k for k in numeric if not table.is_label(k)]  # rates, flags and constants
        return found or (_amounts(table, numeric, people) if personal or people else numeric)
    if personal or (people and _is_exact(table, time)):
        return _amounts(table, candidates, people)
    if people:  # a table of counts may number its rows too
        found = [k for k in candidates if k not in people]
        return [k for k in found[:_MOST_GROUPINGS] if _is_keyed(table, time, k)]
    return candidates

"""Whether the rows of one time are different cases, which may be added up."""

import numpy as np
from scipy.optimize import nnls

from pymc_mixbf._records import BoolArray, FloatArray, IntArray
from pymc_mixbf.epidemics._read import names
from pymc_mixbf.epidemics._read.columns import Columns
from pymc_mixbf.epidemics._read.request import Report, quoted
from pymc_mixbf.epidemics._read.table import Table
from pymc_mixbf.epidemics._read.values import plain

# Below these, one level may well match the others by chance.
_EXACT_TIMES = 3  # with cases, for an exact match; or else
_EXACT_CASES = 20
_CLOSE_TIMES = 5  # for a close match, or one with only some of the levels
_UNASSIGNED = 0.1  # the share of a total that may be in none of its parts, or be suppressed
_MISMATCH = 0.01  # the share by which a total and its parts may otherwise differ, by revisions
# These bound the time of the search for subtotals.
_SUBTOTALS = 10  # the largest levels, which are tried
_MOST_LEVELS = 300  # enough for the countries of the world


def splitting(table: Table, order: IntArray, columns: list[int]) -> list[int]:
    """Those of the columns that sort the rows of one time into groups. `order` ranks the times."""
    times = order.max() + 1
    if times == order.size:
        return []
    cells = {k: _cells(order, table.coded(k)[0]) for k in columns}
    columns = [k for k in columns if cells[k] > times]
    found = [k for k in columns if not table.is_numeric(k) or table.words(k) & names.STRATUM]
    # A code, unlike a measurement, has much the same values at every time.
    codes = [
        k for k in columns if k not in found and 3 * cells[k] > 2 * times * len(table.levels(k))
    ]
    for k in sorted(codes, key=lambda k: -cells[k]) if times > 1 else ():
        if _cells(order, table.groups([*found, k])) > _cells(order, table.groups(found)):
            found.append(k)
    return found


def _cells(order: IntArray, groups: IntArray) -> int:
    """How many pairs of a time and a group there are."""
    return np.unique(order * (groups.max() + 1) + groups).size


def to_add(
    table: Table, columns: Columns, order: IntArray, strata: list[int], report: Report
) -> BoolArray:
    """All the rows, except that where one level is the sum of the others it stands for them."""
    counts = np.nansum([table.numbers(k) for k in columns.count], axis=0)
    kept, times = np.ones(order.size, bool), order.max() + 1
    for k in _unlike(table, strata):
        (codes, levels), label = table.coded(k), table.label(k)
        counts = counts * kept
        sizes = np.bincount(codes, counts)
        ranked = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes > 0)]
        if ranked.size < 2:
            continue
        largest = np.bincount(order, counts * (codes == ranked[0]), times).astype(float)
        rest = np.bincount(order, counts) - largest
        # The others may add up to it more than once, as regions and their districts do.
        layers = max(round(rest.sum() / largest.sum()), 1)
        busy, parted = np.count_nonzero(largest), ranked.size > 2 * layers
        enough = busy >= _EXACT_TIMES or largest.sum() >= _EXACT_CASES
        exact = enough and np.array_equal(rest, layers * largest)
        name = levels[ranked[0]]
        if exact and parted:
            kept &= codes == ranked[0]
            report.doubts.append(
                f"In column {label}, {name!r} is the sum of the other levels at every time, so "
                f"only its rows were read. Pass where={{{label}: {name!r}}} to confirm that, or "
                "where={} to add up every row."
            )
            continue
        close = parted and busy >= _CLOSE_TIMES and _nearly_fills(rest / layers, largest)
        total = ranked[0] if exact or close else _subtotal(order, codes, counts, ranked)
        if total is not None:
            report.doubts.append(
                f"In column {label}, {levels[total]!r} seems to be the sum of other levels, and "
                "was added to them, which would count cases twice. Choose the rows with "
                f"where={{{label}: ...}}, by one value or a list, or pass where={{}} to keep all."
            )
    return kept


def _unlike(table: Table, columns: list[int]) -> list[int]:
    """One of each set of columns that group the rows alike, as a name and its code do."""
    return list({table.coded(k)[0].tobytes(): k for k in columns}.values())


def _nearly_fills(parts: FloatArray, total: FloatArray) -> bool:
    over, under = np.maximum(parts - total, 0).sum(), np.maximum(total - parts, 0).sum()
    return bool(over <= _MISMATCH * total.sum() and under <= _UNASSIGNED * total.sum())


def _subtotal(order: IntArray, codes: IntArray, counts: FloatArray, ranked: IntArray) -> int | None:
    """A level that is the sum of some smaller ones, as a continent is. `ranked` is by size."""
    ranked, times = ranked[:_MOST_LEVELS], order.max() + 1
    series = np.array([np.bincount(order[codes == k], counts[codes == k], times) for k in ranked])
    for i, total in enumerate(series[:-1][:_SUBTOTALS]):
        try:
            weights = nnls(series[i + 1 :].T, total)[0].round()
        except RuntimeError:  # it found no solution
            continue
        enough = np.count_nonzero(total) >= max(_CLOSE_TIMES, 2 * int(np.count_nonzero(weights)))
        if enough and np.abs(weights @ series[i + 1 :] - total).sum() <= _MISMATCH * total.sum():
            return int(ranked[i])
    return None


def doubt_adding(table: Table, order: IntArray, columns: list[int], report: Report) -> None:
    """Go by what the columns that tell apart the rows of one time, and their levels, are called."""
    found = splitting(table, order, columns)
    strata = [k for k in found if table.words(k) & names.STRATUM]
    unlike = _unlike(table, found)
    for k in found:
        levels = table.levels(k)
        other = [bool(names.spelled(text) & names.OTHER_SERIES) for text in levels]
        whole = [text for text in levels if _is_whole(text)]
        fault = (
            f"Column {table.label(k)} tells apart rows that have the same time: {quoted(levels)}."
        )
        remedy = f"Choose the rows with where={{{table.label(k)}: ...}}, by one value or a list."
        if whole or (any(other) and not all(other) and "outcome" not in table.words(k)):
            why = f"{whole[0]!r} includes the others" if whole else "they are different series"
            raise ValueError(f"{fault} They cannot be added up, as {why}. {remedy}")
        # The strata may fix this column too, as a district fixes its code.
        if k in unlike and table.groups([*strata, k]).max() > table.groups(strata).max():
            report.doubts.append(f"{fault} They were added up. {remedy}")
    repeats = not found and order.max() + 1 < order.size
    if repeats and (copies := len(table.rows) - len({row.cells for row in table.rows})):
        report.doubts.append(
            f"{copies} row(s) are exact copies of others, and were added to them. Delete the "
            "copies, or pass where={} to confirm that they are different cases."
        )


def _is_whole(level: str) -> bool:
    found = names.spelled(level)
    return bool(found & (names.TOTAL | {"overall"})) or plain(level).split()[:1] == ["all"]

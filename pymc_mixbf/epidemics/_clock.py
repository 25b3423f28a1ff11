"""Put times, dates and labelled counts on one axis that begins at 0."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_mixbf._records import FloatArray, IntArray
from pymc_mixbf.epidemics._checks import is_number, positive

DAY = pd.Timedelta(days=1)
_HOUR = pd.Timedelta(hours=1)
NO_ROW = "have no row"
LAST = "last"  # as `end`: the close of the last interval
_WEEKS_IN_A_ROW = 4  # days with cases fall a week apart so often only by design
_MOST_INTERVALS = 1_000_000  # more days than any record has, so a date has been mistyped


@dataclass(frozen=True)
class Placed:
    """Either `times`, or `counts` between `edges`."""

    times: FloatArray | None
    counts: IntArray | FloatArray | None
    edges: FloatArray | None
    end: float | None
    origin: pd.Timestamp | None = None
    notes: tuple[str, ...] = ()


def as_axis(values: Any) -> FloatArray | pd.DatetimeIndex:
    """Numbers or dates, with none missing. Durations become days."""
    if isinstance(values, pd.DataFrame) or np.ndim(values) != 1:
        raise ValueError(
            "The times must be a flat list of numbers or dates, such as one column of a table. "
            "For a file, use Events.from_csv."
        )
    if np.ma.is_masked(values):
        raise ValueError("Some of the times are masked. Fill them in, or leave those cases out.")
    index = pd.Index(values if hasattr(values, "dtype") else list(values))
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(np.asarray(index))
    if index.hasnans:
        raise ValueError(
            f"The times must be finite, but the one at position {index.isna().argmax()} is missing "
            "(NaN or NaT). Fill it in, or leave that case out."
        )
    if isinstance(index, pd.PeriodIndex):
        return index.start_time
    if index.inferred_type in ("datetime64", "datetime", "date"):
        return pd.DatetimeIndex(index)
    if index.inferred_type in ("timedelta64", "timedelta"):
        return np.asarray(pd.TimedeltaIndex(index) / DAY, dtype=float)
    numeric = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
    if index.inferred_type not in numeric:
        raise ValueError(
            f"The times must be numbers or dates, not values such as {index[0]!r}. Convert text "
            "with pandas.to_datetime, or read the file with Events.from_csv."
        )
    numbers = np.asarray(index, dtype=float)
    if not np.isfinite(numbers).all():
        raise ValueError(f"The times must be finite, but include {numbers[np.isinf(numbers)][0]}.")
    return numbers


def as_counts(values: Any) -> IntArray | FloatArray:
    """Whole numbers: integers, unless some are NaN for not having been watched."""
    try:
        if isinstance(values, pd.Series | pd.api.extensions.ExtensionArray):
            values = values.to_numpy(float, na_value=np.nan)
        counts: FloatArray = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    except (TypeError, ValueError):
        raise ValueError("The counts must be a flat list of whole numbers.") from None
    if counts.ndim != 1 or not counts.size:
        raise ValueError("The counts must be a flat list of at least one whole number.")
    unwatched = np.isnan(counts)
    if unwatched.all():
        raise ValueError("At least one count must be finite. NaN is one that was not watched.")
    for fault, found in (
        ("be finite", np.isinf(counts)),
        ("not be negative", counts < 0),
        ("be whole numbers", counts > np.floor(counts)),
    ):
        if found.any():
            at = found.argmax()
            raise ValueError(
                f"Counts must {fault}, but the one at position {at} is {counts[at]:g}."
            )
    return np.array(counts) if unwatched.any() else counts.astype(np.int64)


def place_cases(axis: Any, end: Any, origin: Any) -> Placed:
    """One case at each time. Dates without a time of day are daily counts."""
    if not isinstance(axis, pd.DatetimeIndex):
        zero = 0.0 if origin is None else _number("origin", origin)
        end = None if end is None or _is_last(end) else _number("end", end) - zero
        return Placed(axis - zero, None, None, end)
    if not len(axis):
        raise ValueError(
            "There are no dates. For a stretch with no cases, use Events([], end=...)."
        )
    if (axis == axis.normalize()).all():
        days, counts = np.unique(axis.tz_localize(None), return_counts=True)
        placed = place_counts(pd.DatetimeIndex(days), counts, end, origin, 1)
        return Placed(None, placed.counts, placed.edges, placed.end, placed.origin)
    zero = axis.min().normalize() if origin is None else as_date("origin", origin, axis.tz)
    if _is_last(end):
        end = axis.max().normalize()
    return Placed(np.asarray((axis - zero) / DAY), None, None, _days(end, zero), zero)


def place_counts(
    labels: Any, counts: Any, end: Any, origin: Any, width: Any, absent_count: float = 0.0
) -> Placed:
    """Each label names an interval, and the earliest begins at 0 unless `origin` is earlier.

    An interval between two labels that has none of its own gets `absent_count`.
    """
    if isinstance(width, str):
        return _place_uneven(labels, counts, end, origin, width)
    zero, notes = None, []
    if isinstance(labels, pd.DatetimeIndex):
        if width is None or positive("width", width, ValueError) >= 1:
            labels = whole_days(labels)
        elif labels.tz:  # stay on the first clock, where no hour is skipped or repeated
            labels = labels.tz_convert(None) + labels.min().utcoffset()
        zero = labels.min() if origin is None else as_date("origin", origin, None)
        begins = np.asarray((labels - zero) / DAY)
        width = _width(begins, width)
        stop = None if _is_last(end) else _days(end, zero, width)
    else:
        first = labels.min() if origin is None else _number("origin", origin)
        begins = labels - first
        width = _width(begins, width)
        stop = None if end is None or _is_last(end) else _number("end", end) - first + width
        if origin is None and first != width:
            notes.append(
                f"The first row, labelled {first:g}, is taken as the interval (0, {width:g}]. If "
                "observation began earlier, pass the label of its first interval as origin=."
            )
    if begins.min() < 0:
        raise ValueError(f"Some rows are outside the window, before origin={origin!r}.")
    slots = _slots(begins, width, "The rows are")
    length = slots.max() + 1 if stop is None else _slots(np.array([stop]), width, "`end` is")[0]
    if np.any(counts[slots >= length] > 0) or length < 1:
        raise ValueError(f"Some cases are outside the window, after end={end!r}.")
    if length > _MOST_INTERVALS:
        raise ValueError(f"The rows span {length:,} intervals. Look for a mistyped date or time.")
    if repeated := slots.size - np.unique(slots).size:
        notes.append(f"{repeated} rows repeat an earlier date or time, and were added to it.")
    if absent := slots.max() - slots.min() + 1 - np.unique(slots).size:
        meaning = "to have no cases" if absent_count == 0 else "as not watched"
        notes.append(f"{absent} intervals {NO_ROW}, and are taken {meaning}.")
    total = np.bincount(slots, counts, length)
    total[np.setdiff1d(np.arange(slots.min(), slots.max()), slots)] = absent_count
    edges = width * np.arange(length + 1.0)
    close = None if end is None else edges[-1]
    return Placed(None, as_counts(total[:length]), edges, close, zero, tuple(notes))


def whole_days(stamps: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """The date of each. London's midnights, written in UTC, are 23:00 on the eve all summer."""
    stamps = stamps.tz_localize(None)
    clocks = (stamps - stamps.normalize()).unique()
    if clocks.size == 2 and clocks.max() - clocks.min() == DAY - _HOUR:
        stamps += _HOUR
    return stamps.normalize()


def _place_uneven(labels: Any, counts: Any, end: Any, origin: Any, reach: str) -> Placed:
    """Each row lasts until the "next", or has the cases since the "previous"."""
    if reach not in ("next", "previous"):
        raise ValueError(f"width must be a positive number, 'next' or 'previous', not {reach!r}.")
    dated = isinstance(labels, pd.DatetimeIndex)
    if dated:
        labels = whole_days(labels)
    first = labels.min()
    marks, slots = np.unique((labels - first) / (DAY if dated else 1), return_inverse=True)
    gaps, unit = np.diff(marks) if marks[1:].size else np.ones(1), 1.0 if dated else 0.0
    if reach == "next":
        monthly = dated and marks.size > 1 and (labels.day == 1).all()
        edges = np.append(marks, marks[-1] + (labels.max().days_in_month if monthly else gaps[-1]))
    else:  # a date is included to its close
        monthly = dated and marks.size > 1 and labels.is_month_end.all()
        edges = np.append(-(first.day if monthly else gaps.min()), marks) + unit
    total = np.bincount(slots, counts)
    if origin is not None:
        begins = (
            (as_date("origin", origin, None) - first) / DAY
            if dated
            else _number("origin", origin) - first
        )
        if begins > edges[0] and (reach == "next" or begins >= edges[1]):
            raise ValueError(f"Some rows are outside the window, before origin={origin!r}.")
        if reach == "previous":
            edges[0] = begins
        elif begins < edges[0]:
            edges, total = np.append(begins, edges), np.append(0, total)
    zero = first + edges[0] * DAY if dated else None
    start, edges = edges[0], edges - edges[0]
    if end is not None and not _is_last(end):
        stop = _days(end, zero) if dated else _number("end", end) - first - start
        assert stop is not None
        if stop <= edges[-2] or (reach == "previous" and stop < edges[-1]):
            raise ValueError(f"Some rows are outside the window, after end={end!r}.")
        if reach == "next":
            edges[-1] = stop
        elif stop > edges[-1]:
            edges, total = np.append(edges, stop), np.append(total, 0)
    return Placed(None, as_counts(total), edges, None if end is None else edges[-1], zero)


def place_surveys(axis: Any, origin: Any) -> tuple[FloatArray, pd.Timestamp | None, bool]:
    """The times, the date of time 0, and whether each time is the close of a plain date."""
    if not isinstance(axis, pd.DatetimeIndex):
        return axis - (0.0 if origin is None else _number("origin", origin)), None, False
    plain = bool((axis == axis.normalize()).all())
    axis = axis.tz_localize(None) if plain else axis
    zero = axis.min().normalize() if origin is None else as_date("origin", origin, axis.tz)
    return np.asarray((axis - zero) / DAY) + plain, zero, plain


def time_of(when: Any, origin: pd.Timestamp | None) -> float:
    """A number as it is, or the start of a date in days from `origin`."""
    if is_number(when):
        return float(when)
    if not isinstance(when, str | datetime.date | np.datetime64):
        raise ValueError(f"a time must be a number, a date or a PyMC expression, not {when!r}.")
    if origin is None:
        raise ValueError(f"{when!r} is not a number, and the data have no dates. Give a number.")
    return (as_date("a time", when, origin.tz) - origin) / DAY


def close_of(when: Any, origin: pd.Timestamp | None) -> float:
    """A number as it is, or the close of a date in days from `origin`."""
    if origin is None or is_number(when):
        return _number("time", when)
    return (_close(as_date("time", when, origin.tz)) - origin) / DAY


def _close(date: pd.Timestamp) -> pd.Timestamp:
    """Of a plain date, which lasts 23 or 25 hours when the clocks change."""
    return date + pd.DateOffset(days=1) if date == date.normalize() else date


def _width(begins: FloatArray, width: Any) -> float:
    if width is not None:
        return positive("width", width, ValueError)
    gaps = np.diff(np.unique(begins))
    if gaps.size > 1 and gaps.min() > 1 and np.allclose(gaps % gaps.min(), 0):
        raise ValueError(
            f"The rows are {gaps.min():g} apart, which is ambiguous. Pass width={gaps.min():g} if "
            "each begins that long an interval, width='previous' if each ends one, or width=1 if "
            "there were no cases in between."
        )
    if gaps.size > 1 and np.all((gaps >= 28) & (gaps <= 31)):
        raise ValueError(
            "The rows seem to be months, which differ in length. Pass width='next' if each lasts "
            "until the next, width='previous' if each has the cases since the one before, or "
            "width=1 if there were no cases in between."
        )
    weekly = np.count_nonzero(gaps == 7)
    in_a_row = np.convolve(gaps == 7, np.ones(_WEEKS_IN_A_ROW)).max() if gaps.size else 0
    if (weekly > 2 and 2 * weekly > gaps.size) or in_a_row == _WEEKS_IN_A_ROW:
        raise ValueError(
            "Many rows are 7 apart, but not all, which is ambiguous. Pass width='next' if each "
            "lasts until the next, width='previous' if each has the cases since the one before, "
            "or width=1 if there were no cases in between."
        )
    return 1.0


def _slots(times: FloatArray, width: float, subject: str) -> IntArray:
    slots = np.round(times / width)
    if not np.allclose(slots, times / width, rtol=0, atol=1e-6):
        raise ValueError(
            f"{subject} not a whole number of intervals of length {width:g} from the first. Pass "
            "the length of an interval as width=."
        )
    return np.minimum(slots, 2**62).astype(np.int64)  # too many in any case, but not negative


def _is_last(end: Any) -> bool:
    return isinstance(end, str) and end == LAST


def _number(name: str, value: Any) -> float:
    if not is_number(value):
        hint = " Use end=None for an outbreak that is over." if name == "end" else ""
        raise ValueError(f"{name} must be a finite number, like the times, not {value!r}.{hint}")
    return float(value)


def as_date(name: str, value: Any, zone: Any) -> pd.Timestamp:
    try:
        date = datetime.datetime.fromisoformat(value) if isinstance(value, str) else value
        if not isinstance(date, datetime.date | np.datetime64) or pd.isna(date):
            raise ValueError
    except ValueError:
        raise ValueError(f"{name} must be a date, such as '2024-03-31', not {value!r}.") from None
    stamp = pd.Timestamp(date)
    return stamp if stamp.tz and zone else stamp.tz_localize(None).tz_localize(zone)


def _days(end: Any, zero: pd.Timestamp, width: float = 1.0) -> float | None:
    """A plain date is included to its close. A number is already in days."""
    if end is None or is_number(end):
        return None if end is None else float(end)
    date = as_date("end", end, zero.tz)
    return (_close(date) - zero) / DAY + (width - 1 if date == date.normalize() else 0.0)

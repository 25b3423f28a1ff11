"""The data: when the cases were seen, and for how long they were watched for."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from pymc_mixbf._errors import ModelError
from pymc_mixbf._records import FloatArray, IntArray
from pymc_mixbf.epidemics._checks import is_number, positive
from pymc_mixbf.epidemics._clock import (
    DAY,
    LAST,
    NO_ROW,
    Placed,
    as_axis,
    as_counts,
    close_of,
    place_cases,
    place_counts,
)
from pymc_mixbf.epidemics._read import Request, Table, read_cases
from pymc_mixbf.epidemics._tabular import Tabular


class Events(Tabular):
    """The cases of one outbreak, as exact times or as counts in intervals.

    Parameters
    ----------
    times
        One number or date for each case, in any order. Dates become days since `origin`. Dates
        with no time of day become daily counts.
    end
        When observation stopped; a date is included to its close. ``None`` says that the outbreak
        is over: nobody was infectious after the last case.
    origin
        What becomes time 0. By default 0 itself, or the midnight that begins the first date.
    """

    def __init__(self, times: Any, end: Any = None, *, origin: Any = None) -> None:
        self._set(place_cases(as_axis(times), end, origin))

    @classmethod
    def from_counts(
        cls, counts: Any, *, width: float | None = None, edges: Any = None, over: bool = False
    ) -> Self:
        """The numbers of cases in (0, 1], (1, 2], ..., whose times within those are unknown.

        Parameters
        ----------
        counts
            Whole numbers, with NaN for an interval that was not watched. A pandas Series with dates
            as its index is placed by those dates.
        width
            The length of each interval, if not 1.
        edges
            In place of `width`, the increasing edges of the intervals, from 0.
        over
            Whether the outbreak is over. If not, observation stops with the last interval.
        """
        numbers, end = as_counts(counts), None if over else LAST
        if edges is None and isinstance(counts, pd.Series):
            if counts.index.inferred_type in ("datetime64", "datetime", "date", "period"):
                return cls._of(place_counts(as_axis(counts.index), numbers, end, None, width))
            if counts.index.inferred_type == "string":
                raise ValueError(
                    "The counts have text as their index. Convert it with pandas.to_datetime, or "
                    "pass counts.to_numpy() if the intervals follow one another in this order."
                )
        if edges is None:
            step = 1.0 if width is None else positive("width", width, ValueError)
            edges = step * np.arange(numbers.size + 1)
        elif width is not None:
            raise ValueError("Pass either width or edges, not both.")
        edges = np.array(edges, dtype=float)
        rising = edges.shape == (numbers.size + 1,) and np.all(np.diff(edges) > 0)
        if not rising or edges[0] != 0 or not np.isfinite(edges[-1]):
            raise ValueError(
                f"edges must be {numbers.size + 1} finite numbers that increase from 0, one more "
                "than there are counts."
            )
        return cls._of(Placed(None, numbers, edges, None if over else float(edges[-1])))

    @classmethod
    def from_csv(
        cls,
        path: Any,
        *,
        time: str | int | Sequence[str | int] | None = None,
        count: str | int | Sequence[str | int] | None = None,
        where: Mapping[str | int, Any] | None = None,
        cumulative: bool | None = None,
        corrections: bool = False,
        missing: str | None = None,
        na_values: Any = None,
        watched: str | int | None = None,
        end: Any = LAST,
        origin: Any = None,
        width: float | str | None = None,
        dayfirst: bool | None = None,
        date_format: str | None = None,
        decimal: str | None = None,
        delimiter: str | None = None,
        encoding: str | None = None,
    ) -> Self:
        """Read a line list of times or dates, or a table of dates or days with their counts.

        All but `path` is needed only where the file leaves a doubt, and an error or a warning then
        names the argument. A row that cannot be read is an error. The limit is 50 MB.

        Parameters
        ----------
        path
            A file name or an open file.
        time, count
            Columns, by name in any letter case or by position from 0. Several for `time` are
            joined, and several for `count` are added. ``count=False`` makes each row one case, and
            ``time=False`` makes the rows intervals in their own order.
        where
            Keeps only the rows that have these values in these columns, each one value or a list.
        cumulative
            Whether the counts are running totals.
        corrections
            Whether a negative count, or a fall in a running total, takes back the latest cases.
        missing
            "drop" leaves out the rows that have no time. "zero" and "unwatched" do too, and say
            what a blank count, or a day with no row, means.
        na_values
            One or more placeholders, such as 0 or "1900-01-01". A row with such a time is left
            out, and such a count is not watched.
        watched
            A column that is false where nobody was watching, or False for none.
        end
            As in `Events`; for counts, the label of the last interval. By default dates and
            counts are watched to the close of the last one, and a list of numbers is an outbreak
            that is over.
        origin
            As in `Events`; for counts, the label of the first interval. Dates with no year are
            put in the twelve months from it.
        width
            The length of the interval that a row counts, if not 1; or "next" if each row lasts
            until the next; or "previous" if each has the cases since the one before. A date begins
            its interval, unless the column's name says that it ends it, as "week ending" does.
        dayfirst
            Whether 01/02/2024 is the first of February.
        date_format
            A `strptime` format, for dates that are not recognised.
        decimal, delimiter, encoding
            The decimal mark, the character between columns, and the text encoding.
        """
        return cls._from_text(
            path,
            delimiter,
            encoding,
            time=time,
            count=count,
            where=where,
            cumulative=cumulative,
            corrections=corrections,
            missing=missing,
            na_values=na_values,
            watched=watched,
            dayfirst=dayfirst,
            date_format=date_format,
            decimal=decimal,
            end=end,
            origin=origin,
            width=width,
        )

    @classmethod
    def _from_table(
        cls,
        table: Table,
        request: Request,
        *,
        origin: Any = None,
        end: Any = LAST,
        width: Any = None,
    ) -> Self:
        cases = read_cases(table, request, origin=origin, width=width)
        counts, doubts = cases.counts, cases.report.doubts
        if width is None:
            # A running total that skips a day leaves open on which of the days its cases came.
            unit = DAY if isinstance(cases.axis, pd.DatetimeIndex) else 1
            skips = cases.running and np.any((cases.axis[1:] - cases.axis[:-1]) / unit != 1)
            width = cases.width or ("previous" if skips else None)
        if counts is None and width is None:
            own_end = cases.last_day is not None and isinstance(end, str) and end == LAST
            placed = place_cases(cases.axis, cases.last_day if own_end else end, origin)
        else:
            absent = np.nan if request.missing == "unwatched" and counts is not None else 0.0
            numbers = np.ones(len(cases.axis)) if counts is None else counts
            axis = cases.axis * width if is_number(width) and not cases.timed else cases.axis
            placed = place_counts(axis, numbers, end, origin, width, absent)
            if cases.closing and is_number(width) and width > 1:
                placed = replace(
                    placed,
                    origin=placed.origin - (width - 1) * DAY,
                    notes=(*placed.notes, f"Each date was read as the last of {width:g} days."),
                )
        gap = next((note for note in placed.notes if NO_ROW in note), None)
        if gap and counts is not None and 0 in counts and request.missing in (None, "drop"):
            doubts.append(
                f"{gap} But other intervals have a row with 0. Pass missing='unwatched' if those "
                "with no row had no report, or missing='zero' to confirm that they had no case."
            )
        events = cls._of(replace(placed, notes=(*cases.report.notes, *placed.notes)))
        events._remarks = (*doubts, f"Read {len(events)} cases: {cases.source}.")
        return events

    @classmethod
    def _of(cls, placed: Placed) -> Self:
        events = cls.__new__(cls)
        events._set(placed)
        return events

    def _set(self, placed: Placed) -> None:
        if placed.times is not None:
            times = np.sort(placed.times)
            if placed.end is not None and times.size and times[-1] > placed.end:
                raise ValueError(
                    f"The case at time {times[-1]:g} is outside the window, which ends at "
                    f"{placed.end:g}. Pass a later end, or leave out the cases after it."
                )
            placed = replace(placed, times=times)
        for array in (placed.times, placed.counts, placed.edges):
            if array is not None:
                array.flags.writeable = False
        self._placed, self._remarks = placed, ()
        if placed.end is None and not len(self):
            raise ValueError(
                "An outbreak that is over has at least one case. For a stretch with no cases, "
                "say when observation ended."
            )

    @property
    def times(self) -> FloatArray | None:
        """The sorted times, or ``None`` for counts."""
        return self._placed.times

    @property
    def counts(self) -> IntArray | FloatArray | None:
        """The number of cases in each interval, NaN if not watched; ``None`` for exact times."""
        return self._placed.counts

    @property
    def edges(self) -> FloatArray | None:
        """The edges of the intervals, or ``None`` for exact times."""
        return self._placed.edges

    @property
    def end(self) -> float | None:
        """When observation stopped, or ``None`` if the outbreak is over."""
        return self._placed.end

    @property
    def origin(self) -> pd.Timestamp | None:
        """The date of time 0, if the cases were given as dates."""
        return self._placed.origin

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed in reading the cases. A comparison repeats these."""
        remarks = getattr(self, "_remarks", ())  # an older pickle has none
        if self.times is None or not (tied := self.times.size - np.unique(self.times).size):
            return (*self._placed.notes, *remarks)
        return (
            *self._placed.notes,
            f"{tied} of the {len(self)} times are tied with another, and are taken as exact. "
            "If they are rounded, say to days, use Events.from_counts: that can change a Bayes "
            "factor several times over.",
            *remarks,
        )

    def after(self, time: Any) -> Self:
        """The later cases, with `time` as their time 0. A date is left out to its close.

        This sets aside the first cases of an outbreak, to be its initial infectives.
        """
        cut = close_of(time, self.origin)
        if not cut < (self._bounds()[1][-1] if self.end is None else self.end):
            raise ValueError(f"Nothing was observed after {time!r}.")
        placed = replace(
            self._placed,
            end=None if self.end is None else self.end - cut,
            origin=None if self.origin is None else self.origin + cut * DAY,
        )
        if self.times is not None:
            placed = replace(placed, times=self.times[self.times > cut] - cut)
        else:
            edges, counts = np.asarray(self.edges), np.asarray(self.counts)
            at = int(np.abs(edges - cut).argmin())
            if not np.isclose(edges[at], cut):
                raise ValueError(f"{time!r} is not the edge of an interval. {edges[at]:g} is.")
            placed = replace(placed, counts=as_counts(counts[at:]), edges=edges[at:] - edges[at])
            placed = replace(placed, end=None if self.end is None else edges[-1] - edges[at])
        later = self._of(placed)
        remark = f"Set aside the {len(self) - len(later)} case(s) up to time {cut:g}, now time 0."
        later._remarks = (*getattr(self, "_remarks", ()), remark)
        return later

    def _bounds(self) -> tuple[FloatArray, FloatArray]:
        """The earliest and latest time of each case, in order."""
        if self.times is not None:
            return self.times, self.times
        assert self.edges is not None
        assert self.counts is not None
        counts = np.nan_to_num(self.counts).astype(np.int64)
        return np.repeat(self.edges[:-1], counts), np.repeat(self.edges[1:], counts)

    def __len__(self) -> int:
        return int(np.nansum(np.asarray(self.counts))) if self.times is None else self.times.size

    def _key(self) -> tuple[Any, ...]:
        counts = None if self.counts is None else np.nan_to_num(self.counts, nan=-1)
        arrays = (self.times, counts, self.edges)
        return (*(None if a is None else tuple(a.tolist()) for a in arrays), self.end, self.origin)

    def __eq__(self, other: object) -> bool:
        return self._key() == other._key() if isinstance(other, Events) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        name, values = ("counts", self.counts) if self.times is None else ("times", self.times)
        listed = np.array2string(np.asarray(values), separator=", ", threshold=40, precision=4)
        state = "outbreak over" if self.end is None else f"watched until {self.end:g}"
        since = "" if self.origin is None else f", in days from {self.origin.date()}"
        head = f"<Events: {len(self)} cases, {state}{since}; {name} {' '.join(listed.split())}>"
        return "\n".join([head, *(f"Note: {note}" for note in self.notes)])


def require_watched(name: str, model: object, events: Events) -> None:
    if events.counts is not None and (unwatched := np.isnan(events.counts).sum()):
        raise ModelError(
            f"{unwatched} interval(s) were not watched, which model '{name}', a "
            f"{type(model).__name__}, cannot allow for. Use Compartments; or, if they had no "
            "case, give them a count of 0, as watched=False does for a file."
        )

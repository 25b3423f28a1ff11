"""When each series of one outbreak was watched, on an axis that they all share."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_mixbf._errors import ModelError
from pymc_mixbf._records import BoolArray, FloatArray, IntArray
from pymc_mixbf.epidemics._clock import time_of
from pymc_mixbf.epidemics._compartments.chain import SURVEYS, TIMES
from pymc_mixbf.epidemics._compartments.series import Data, Series, values_of
from pymc_mixbf.epidemics._prevalence import Prevalence

MOST_STEPS = 100_000  # on either side of time 0: the guide keeps a few kilobytes for each
ON_GRID = 1e-6  # of a step: a time so near to the end of one is at it, but for rounding


@dataclass(frozen=True)
class Watch:
    """One series of one outbreak. What was seen is part of the value of the model's variable."""

    kind: int
    data: Data
    offset: float  # the data's own time 0
    stops: FloatArray  # the ends of the intervals, or the times of the surveys
    watched: BoolArray  # for each stop
    end: float  # infinite if the outbreak is over

    @property
    def size(self) -> int:
        return values_of(self.data).size

    def is_possible(self, seen: np.ndarray) -> bool:
        if self.kind == TIMES:
            return bool(np.all((seen >= 0) & (seen + self.offset <= self.end) & np.isfinite(seen)))
        return bool(np.all((seen >= 0) & (seen % 1 == 0)))

    def intervals(self, seen: np.ndarray) -> tuple[FloatArray, IntArray, BoolArray]:
        """Their ends and their reports, and whether they were watched."""
        if self.kind == TIMES:
            stops, values = np.unique(seen + self.offset, return_counts=True)
            watched = np.ones(stops.size, bool)
        else:
            stops, watched, values = self.stops, self.watched, np.zeros(self.stops.size, np.int64)
            values[watched] = seen
        if not stops.size or self.end > stops[-1]:
            stops, values = np.append(stops, self.end), np.append(values, 0)
            watched = np.append(watched, True)
        if self.offset and self.kind != SURVEYS:
            begin = np.nextafter(self.offset, 0) if self.kind == TIMES else self.offset
            return np.append(begin, stops), np.append(0, values), np.append(False, watched)
        return stops, values, watched


@dataclass(frozen=True)
class Outbreak:
    watches: tuple[Watch, ...]  # one for each series
    origin: pd.Timestamp | None  # the earliest of any
    notes: tuple[str, ...]

    def has_gap(self, series: int) -> bool:
        watch = self.watches[series]
        last = max(other.end for other in self.watches)
        return bool(watch.offset or watch.end < last or not watch.watched.all())


def make_outbreak(series: Sequence[Series], index: int, step: float) -> Outbreak:
    """With a `step`, every report must come at the end of one."""
    origins = [s.data[index].origin for s in series]
    if len({origin.tz is None for origin in origins if origin is not None}) > 1:
        raise ModelError("Some series have dates with a time zone, and some without. Use one kind.")
    origin = min(filter(None, origins), default=None)
    watches, notes = [], [note for s in series for note in s.data[index].notes]
    for one, own in zip(series, origins, strict=True):
        offset = 0.0 if own is None else time_of(own, origin)
        watches.append(_watch(one, one.data[index], offset, step))
        if offset and one.kind != SURVEYS:
            notes.append(
                f"The series {one.key!r} begins {offset:g} day(s) after the earliest, and was "
                "taken as not watched until then. If it had no case, give it the same origin=."
            )
        if own is None and origin is not None:
            notes.append(f"The series {one.key!r} has no dates: its time 0 was taken as {origin}.")
    return Outbreak(tuple(watches), origin, tuple(notes))


def _watch(series: Series, data: Data, offset: float, step: float) -> Watch:
    if isinstance(data, Prevalence):
        stops = data.times[~np.isnan(data.values)]
        watched, end = np.ones(stops.size, bool), float(stops[-1])
    else:
        stops, watched = np.zeros(0), np.zeros(0, bool)
        if data.counts is not None:
            stops, watched = np.asarray(data.edges)[1:], ~np.isnan(data.counts)
        end = np.inf if data.end is None else data.end
    times = np.append(stops, [0, end]) + offset
    if step:
        whole = np.round(times / step)
        if whole[-1] > MOST_STEPS:
            raise ModelError(
                f"A step of {step:g} cuts the data into {whole[-1]:.3g} steps, and the limit is "
                f"{MOST_STEPS:,}. Use a longer step, or dynamics='events'."
            )
        if (astray := np.abs(times / step - whole) > ON_GRID).any():
            raise ModelError(
                f"{series.key!r} has a report at time {times[astray][0]:g}, which is not at the "
                f"end of a step of {step:g}. Choose a step that divides every interval."
            )
        times = whole * step
        if np.any(np.diff(times[:-2], prepend=-1 if series.kind == SURVEYS else times[-2]) <= 0):
            raise ModelError(f"A step of {step:g} is longer than the intervals of {series.key!r}.")
    return Watch(series.kind, data, float(times[-2]), times[:-2], watched, float(times[-1]))

"""The data of a model, cut into legs at each observation and each change of a rate."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_mixbf._compat import cached_property
from pymc_mixbf._errors import ModelError
from pymc_mixbf._records import BoolArray, FloatArray, IntArray
from pymc_mixbf.epidemics._compartments.chain import BINOMIAL, COUNTS, POISSON, TIMES, Legs
from pymc_mixbf.epidemics._compartments.network import Era, Network
from pymc_mixbf.epidemics._compartments.parameters import ZERO
from pymc_mixbf.epidemics._events import Events
from pymc_mixbf.epidemics._prevalence import Prevalence

Series = Events | Prevalence


@dataclass(frozen=True)
class Watch:
    """How one outbreak was watched. What was seen is the value of the model's variable."""

    size: int  # of its part of that value
    stops: FloatArray  # the ends of the intervals, or the times of the surveys
    watched: BoolArray  # for each stop
    end: float  # infinite if the outbreak is over
    changes: FloatArray  # the times from which each era holds, the first being -inf
    eras: IntArray  # (2, changes): as they are when not watched, and when watched
    whole_days: bool = False  # a survey at the close of a day has that day's reporting

    def legs(self, kind: int, seen: np.ndarray) -> tuple[np.ndarray, ...]:
        """The columns of `Legs`, from `duration` on."""
        if kind == TIMES:
            stops, values = np.unique(seen, return_counts=True)
            watched = np.ones(stops.size, bool)
        else:
            stops, watched, values = self.stops, self.watched, np.zeros(self.stops.size, np.int64)
            values[watched] = seen
        if not stops.size or self.end > stops[-1]:
            stops, values = np.append(stops, self.end), np.append(values, 0)
            watched = np.append(watched, True)
        ends = np.union1d(stops, self.changes[(self.changes > 0) & (self.changes < stops[-1])])
        begins, stop = np.append(0.0, ends[:-1]), stops.searchsorted(ends)
        era = self.eras[watched[stop].astype(int), self.changes.searchsorted(begins, "right") - 1]
        at_end = self.changes.searchsorted(ends, "left" if self.whole_days else "right") - 1
        closes, later = ends == stops[stop], values.sum() - np.cumsum(values)
        more = later[stop] + values[stop] * (kind == TIMES) > 0
        return ends - begins, era, closes, values[stop], self.eras[1, at_end], more


@dataclass(frozen=True)
class Schedule:
    kind: int
    series: tuple[Series, ...]
    watches: tuple[Watch, ...]

    def parts(self, observed: np.ndarray) -> Iterator[tuple[Watch, np.ndarray]]:
        """Each outbreak's share of the values. The times of a lone outbreak may be any number."""
        sizes = [watch.size for watch in self.watches]
        if observed.size != sum(sizes) and (self.kind != TIMES or len(sizes) > 1):
            raise ValueError(f"The model has {sum(sizes)} observed values, not {observed.size}.")
        return zip(self.watches, np.split(observed, np.cumsum(sizes)[:-1]), strict=True)

    def legs(self, observed: np.ndarray) -> Legs | None:
        """None if no outbreak could give these values."""
        if self.kind == TIMES and len(self.watches) == 1:
            observed = observed[~np.isnan(observed)]  # as simulated times are padded
        parts = list(self.parts(observed))
        if self.kind == TIMES:
            possible = all(np.all((x >= 0) & (x <= w.end) & np.isfinite(x)) for w, x in parts)
        else:
            possible = bool(np.all((observed >= 0) & (observed % 1 == 0)))
        return self._join([watch.legs(self.kind, x) for watch, x in parts]) if possible else None

    @cached_property
    def blank_legs(self) -> Legs:
        """As if nobody had been seen, for the simulator."""
        sizes = [0 if self.kind == TIMES else watch.size for watch in self.watches]
        pairs = zip(self.watches, sizes, strict=True)
        return self._join([watch.legs(self.kind, np.zeros(size)) for watch, size in pairs])

    def _join(self, legs: Sequence[tuple[np.ndarray, ...]]) -> Legs:
        first = np.cumsum([0, *(columns[0].size for columns in legs)])
        return Legs(self.kind, first, *map(np.concatenate, zip(*legs, strict=True)))


def as_series(observed: Any, noise: Any) -> tuple[list[Series], int]:
    """The outbreaks, and the kind of observation that they have in common."""
    series = list(observed) if isinstance(observed, list | tuple) else [observed]
    if not series or not all(isinstance(one, Series) for one in series):
        raise ModelError(
            "observed must be Events, Prevalence, or a list of either for independent outbreaks. "
            "For a list of counts, use Events.from_counts(...)."
        )
    if not isinstance(noise, str) or noise not in ("binomial", "poisson"):
        raise ModelError(f"noise must be 'binomial' or 'poisson', not {noise!r}.")
    survey = POISSON if noise == "poisson" else BINOMIAL
    kind, *others = {
        survey if isinstance(one, Prevalence) else COUNTS if one.times is None else TIMES
        for one in series
    }
    if others:
        raise ModelError(
            "The outbreaks must all have exact times, all counts, or all prevalence. Call "
            "Compartments once for each kind, with the same flows."
        )
    if noise == "poisson" and kind != POISSON:
        raise ModelError(
            "noise='poisson' is for Prevalence. Each event is seen with the chance `reporting`."
        )
    for one in series:
        times = one.times if one.times is not None else np.zeros(0)
        first = min(times.min(initial=0), getattr(one, "end", None) or 0)
        if first < 0:
            raise ModelError(
                f"Time {first:g} is before 0, when the compartments are as `initial` says. Give "
                "the data an earlier origin."
            )
    return series, kind


def values_of(series: Series) -> np.ndarray:
    """What was seen, without what was not watched."""
    if isinstance(series, Events) and series.times is not None:
        return series.times
    values = np.asarray(series.values if isinstance(series, Prevalence) else series.counts)
    return values[~np.isnan(values)].astype(np.int64)


def make_schedule(
    series: Sequence[Series], kind: int, network: Network
) -> tuple[Schedule, list[Era]]:
    """With the eras that it refers to by number."""
    courses = network.courses
    numbers: dict[tuple[int, ...], int] = {}
    watches = []
    for one in series:
        placed = [course.placed(one.origin) for course in courses]
        changes = np.unique([when for steps in placed for when, _ in steps])
        stops, watched, end = _window(one)
        eras = np.empty((2, changes.size), np.int64)
        for k, now in enumerate(changes):
            era = [[position for when, position in steps if when <= now][-1] for steps in placed]
            blind = era if watched.all() or isinstance(one, Prevalence) else [ZERO, *era[1:]]
            eras[:, k] = [numbers.setdefault(tuple(e), len(numbers)) for e in (blind, era)]
        whole_days = isinstance(one, Prevalence) and one._whole_days
        watches.append(Watch(values_of(one).size, stops, watched, end, changes, eras, whole_days))
    schedule = Schedule(kind, tuple(series), tuple(watches))
    return schedule, [dict(zip(courses, e, strict=True)) for e in numbers]


def _window(series: Series) -> tuple[FloatArray, BoolArray, float]:
    if isinstance(series, Prevalence):
        stops = series.times[~np.isnan(series.values)]
        return stops, np.ones(stops.size, bool), float(stops[-1])
    end = np.inf if series.end is None else series.end
    if series.counts is None:
        return np.zeros(0), np.zeros(0, bool), end
    return np.asarray(series.edges)[1:], ~np.isnan(series.counts), end

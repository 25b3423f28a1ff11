"""The data of a model, cut into legs at each report and each change of a parameter.

The times of the changes may be unknown, so the cuts are made anew whenever those differ.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pymc_mixbf._compat import cached_property
from pymc_mixbf._records import BoolArray, FloatArray, IntArray
from pymc_mixbf.epidemics._compartments.chain import SURVEYS, TIMES, Layout, Legs
from pymc_mixbf.epidemics._compartments.network import Network
from pymc_mixbf.epidemics._compartments.parameters import ONE, ZERO, Timeline
from pymc_mixbf.epidemics._compartments.watch import ON_GRID, Outbreak, Watch

Tables = tuple[Layout, Legs]


@dataclass(frozen=True)
class Setting:
    """One outbreak, with the positions of what is special to it."""

    outbreak: Outbreak
    timelines: tuple[Timeline, ...]  # one for each of the network's courses
    start: int
    initial: list[int]


class _Stops(NamedTuple):
    """One row for the time before 0, and one for each time at which some series has a report."""

    time: FloatArray
    begin: FloatArray  # (stop, series): of the series' interval
    closes: BoolArray
    watched: BoolArray
    value: IntArray
    more: BoolArray
    pattern: IntArray  # (stop,): equal where the same series are watched


@dataclass(frozen=True, eq=False)
class Schedule:
    network: Network
    settings: tuple[Setting, ...]
    step: float
    _latest: dict[str, tuple[Hashable, Any]] = field(default_factory=dict, repr=False)

    @cached_property
    def watches(self) -> list[Watch]:
        """In the order of the variable's values: by outbreak, and within that by series."""
        return [watch for setting in self.settings for watch in setting.outbreak.watches]

    def tables(self, values: FloatArray, observed: np.ndarray | None) -> Tables | None:
        """None if no outbreak could give what is `observed`. Without that, as if nobody was."""
        data = None if observed is None else observed.dtype.char.encode() + observed.tobytes()
        stops = self._cached("stops", data, lambda: self._stops(observed))
        if stops is None:
            return None
        key = data, values[self._times].tobytes()
        return self._cached("tables", key, lambda: self._tables(stops, values))

    def _cached(self, name: str, key: Hashable, make: Any) -> Any:
        latest = self._latest.get(name)
        if latest is None or latest[0] != key:
            latest = self._latest[name] = key, make()
        return latest[1]

    @cached_property
    def _times(self) -> IntArray:
        changes = [line.times for setting in self.settings for line in setting.timelines]
        return np.unique(np.concatenate([[setting.start for setting in self.settings], *changes]))

    def _parts(self, observed: np.ndarray) -> list[np.ndarray]:
        """Each watch's share of the values. A lone series of times may have any number."""
        sizes = np.array([watch.size for watch in self.watches])
        timed = np.array([watch.kind == TIMES for watch in self.watches])
        if timed.sum() == 1:
            observed = observed[~np.isnan(observed)]  # as simulated times are padded
            sizes[timed] = max(observed.size - sizes[~timed].sum(), 0)
        if observed.size != sizes.sum():
            raise ValueError(f"The model has {sizes.sum()} observed values, not {observed.size}.")
        return np.split(observed, np.cumsum(sizes)[:-1])

    def _stops(self, observed: np.ndarray | None) -> list[_Stops] | None:
        watches, count = self.watches, len(self.network.series)
        if observed is None:
            parts = [np.zeros(0 if watch.kind == TIMES else watch.size) for watch in watches]
        else:
            parts = self._parts(observed)
        if not all(map(Watch.is_possible, watches, parts)):
            return None
        firsts = range(0, len(watches), count)
        return [_merged(watches[i : i + count], parts[i : i + count]) for i in firsts]

    def _tables(self, stops: list[_Stops], values: FloatArray) -> Tables:
        cuts = [self._cut(*pair, values) for pair in zip(self.settings, stops, strict=True)]
        before = np.cumsum([0, *(len(eras[0]) for eras, _ in cuts)])
        for (_, legs), eras in zip(cuts, before, strict=False):
            legs["era"] += eras
        positions, watched, running = map(np.concatenate, zip(*(e for e, _ in cuts), strict=True))
        starts = np.array([setting.initial for setting in self.settings])
        series = self.network.series
        return self.network.layout(positions, watched, running, starts), Legs(
            kind=np.array([one.kind for one in series]),
            binomial=np.array([one.binomial for one in series]),
            step=self.step,
            first=np.cumsum([0, *(legs["era"].size for _, legs in cuts)]),
            **{name: np.concatenate([legs[name] for _, legs in cuts]) for name in cuts[0][1]},
        )

    def _cut(
        self, setting: Setting, stops: _Stops, values: FloatArray
    ) -> tuple[tuple[np.ndarray, ...], dict[str, np.ndarray]]:
        """One outbreak's eras, as `Network.layout` takes them, and its columns of `Legs`."""
        lines, acting = setting.timelines, values
        positions = np.concatenate([[setting.start], *(line.times for line in lines)])
        if self.step:  # a change within a step waits for the next
            acting = values.copy()
            acting[positions] = np.ceil(values[positions] / self.step - ON_GRID) * self.step
        changes, start = np.unique(acting[positions]), acting[setting.start]
        ends = np.union1d(stops.time[1:], changes[(changes > 0) & (changes < stops.time[-1])])
        row = stops.time[1:].searchsorted(ends) + 1
        if start < 0:
            early = np.append(changes[(changes > start) & (changes < 0)], 0.0)
            ends, row = np.append(early, ends), np.append(np.zeros(early.size, int), row)
        begins = np.append(min(start, 0.0), ends[:-1])

        # An era is known by the changes that have come, and by the series that are watched.
        code = changes.searchsorted(begins, "right") * stops.time.size + stops.pattern[row]
        _, first, era = np.unique(code, return_index=True, return_inverse=True)
        by_era = np.column_stack([line.at(begins[first], values, acting) for line in lines])

        count, watched = len(self.network.series), stops.watched[row]
        closes = stops.closes[row] & (ends == stops.time[row])[:, None]
        reporting, dispersion = by_era[era, :count], by_era[era, count : 2 * count]
        duration, so_far = ends - begins, ends[:, None] - stops.begin[row]
        is_part = (so_far > duration[:, None]) & (so_far < np.inf)
        portion = np.divide(duration[:, None], so_far, np.ones(so_far.shape), where=is_part)
        for s, watch in enumerate(setting.outbreak.watches):
            if watch.kind == SURVEYS:
                # A survey at the close of a day has that day's reporting.
                side = "left" if getattr(watch.data, "_whole_days", False) else "right"
                chance = lines[s].at(ends, values, values, side)
                reporting[:, s] = np.where(ends < values[setting.start], ZERO, chance)
                dispersion[:, s], portion[:, s] = lines[count + s].at(ends, values, values, side), 1
            elif self.network.series[s].is_matched:
                reporting[:, s], portion[:, s] = ONE, 1  # the tally is of the seen events alone
        return (by_era, watched[first], begins[first] >= start), {
            "duration": duration,
            "era": era,
            "stops": closes.any(axis=1),
            "closes": closes,
            "recorded": closes & watched,
            "value": stops.value[row],
            "more": stops.more[row],
            "reporting": np.where(watched, reporting, ZERO).copy(),
            "dispersion": dispersion.copy(),
            "portion": portion,
        }


def _merged(watches: Sequence[Watch], parts: Sequence[np.ndarray]) -> _Stops:
    intervals = list(map(Watch.intervals, watches, parts))
    time = np.unique(np.concatenate([ends for ends, _, _ in intervals]))
    shape = time.size + 1, len(watches)
    begin, value = np.full(shape, np.inf), np.zeros(shape, np.int64)
    closes, watched, more = (np.zeros(shape, bool) for _ in range(3))
    closes[0] = True
    for s, (ends, reports, was_watched) in enumerate(intervals):
        own = ends.searchsorted(time)  # after the series' last report, it is not watched
        begin[1:, s] = np.concatenate([[0.0], ends])[own]
        closes[1:, s] = np.append(ends, np.nan)[own] == time
        watched[1:, s], value[1:, s] = (
            np.append(was_watched, False)[own],
            np.append(reports, 0)[own],
        )
        # The events of an interval that has begun may have come already.
        later = np.append(reports.sum() - np.cumsum(reports), 0)[own]
        due = (watches[s].kind == TIMES) | ((watches[s].kind == SURVEYS) & ~closes[1:, s])
        more[1:, s] = later + value[1:, s] * due > 0
    pattern = np.unique(watched, axis=0, return_inverse=True)[1].ravel()
    return _Stops(np.append(0.0, time), begin, closes, watched, value, more, pattern)

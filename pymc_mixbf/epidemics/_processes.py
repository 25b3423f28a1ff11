"""Point processes with one rate and nothing hidden: the models of the paper's Example 3."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import gammaln

from pymc_mixbf._errors import ModelError
from pymc_mixbf._records import Component, FloatArray, IntArray
from pymc_mixbf.epidemics._checks import gamma_prior, positive
from pymc_mixbf.epidemics._events import Events, require_watched
from pymc_mixbf.epidemics._model import EventModel
from pymc_mixbf.epidemics._rate import Conjugate, LogConcave

_MOST_SIMULATED = 10_000_000  # 80 MB of times; a birth process soon fills any memory
_MOST_REPLICATED = 100_000  # far off any plot of real cases


@dataclass(frozen=True)
class Process(EventModel):
    """A process on (0, end] that a change of clock turns into a Poisson process."""

    rate_prior: tuple[float, float] = (1.0, 1.0)

    def __post_init__(self) -> None:
        object.__setattr__(self, "rate_prior", gamma_prior("rate_prior", self.rate_prior))

    def simulate(self, end: float, *, rate: float | None = None, random_seed: Any = None) -> Events:
        """Cases in (0, `end`]. A `rate` that is not given is drawn from its prior."""
        rng, (a, b) = np.random.default_rng(random_seed), self.rate_prior
        end = positive("end", end, ValueError)
        rate = rng.gamma(a) / b if rate is None else positive("rate", rate, ValueError)
        times = self._times(rate, end, _MOST_SIMULATED, rng)
        if times.size == _MOST_SIMULATED:
            raise ValueError(
                f"At rate {rate:g} there are over {_MOST_SIMULATED:,} cases by time {end:g}. Pass "
                "a lower rate or an earlier end."
            )
        return Events(times, end)

    def _replicate(
        self, values: Mapping[str, float], end: float, rng: np.random.Generator
    ) -> FloatArray:
        return self._times(values["rate"], end, _MOST_REPLICATED, rng)

    def _times(self, rate: float, end: float, most: int, rng: np.random.Generator) -> FloatArray:
        times = np.zeros(1)
        while times[-1] <= end and times.size <= most:
            earlier = np.arange(times.size - 1, 2 * times.size + 15)
            with np.errstate(divide="ignore", over="ignore"):
                gaps = rng.exponential(size=earlier.size) / (rate * self._sources(earlier))
            times = np.append(times, times[-1] + np.cumsum(gaps))
        return times[times <= end][1 : most + 1]

    def _sources(self, earlier: IntArray) -> IntArray:
        """The multiple of the rate at which the next case comes, after `earlier` cases."""
        raise NotImplementedError

    def _of_times(self, times: FloatArray, end: float) -> Conjugate:
        sources = self._sources(np.arange(times.size + 1))
        exposure = sources @ np.diff(times, prepend=0.0, append=end)
        return Conjugate(self.rate_prior, times.size, float(exposure), np.log(sources[:-1]).sum())

    def _check(self, name: str, events: Events) -> None:
        kind = type(self).__name__
        if events.end is None:
            raise ModelError(
                f"Model '{name}' is a {kind}, which is never over, but the events have end=None. "
                "Say when observation ended, with end= or, for counts, over=False."
            )
        first = events.end if events.times is None else events.times.min(initial=events.end)
        if first < 0 or events.end == 0:
            raise ModelError(
                f"Time {first:g} is outside the window of model '{name}': a {kind} is watched "
                "from time 0. Measure the times from the start of observation."
            )


@dataclass(frozen=True)
class PoissonProcess(Process):
    """Sporadic cases, at a constant `rate` from time 0.

    Parameters
    ----------
    rate_prior
        The shape and rate of the Gamma prior on the number of cases per unit of time.
    """

    def _sources(self, earlier: IntArray) -> IntArray:
        return np.ones_like(earlier)

    def _fit(self, events: Events, rng: np.random.Generator) -> Component:
        assert events.end is not None
        if events.times is not None:
            return self._of_times(events.times, events.end)
        counts, widths = np.asarray(events.counts), np.diff(np.asarray(events.edges))
        watched = ~np.isnan(counts)
        log_factor = counts[watched] @ np.log(widths[watched]) - gammaln(counts[watched] + 1).sum()
        exposure = events.end - widths[~watched].sum()
        return Conjugate(self.rate_prior, len(events), exposure, float(log_factor))


@dataclass(frozen=True)
class BirthProcess(Process):
    """Unchecked growth: one founder at time 0, and each case gives rise to others at `rate`.

    The founder is not one of the cases.

    Parameters
    ----------
    rate_prior
        The shape and rate of the Gamma prior on the rate per head.
    """

    def _sources(self, earlier: IntArray) -> IntArray:
        return earlier + 1

    def _check(self, name: str, events: Events) -> None:
        require_watched(name, self, events)
        super()._check(name, events)

    def _fit(self, events: Events, rng: np.random.Generator) -> Component:
        assert events.end is not None
        if events.times is not None or not len(events):
            return self._of_times(events._bounds()[0], events.end)
        density = partial(self._of_counts, np.asarray(events.counts), np.asarray(events.edges))
        return LogConcave.around(density, -np.log(events.end + self.rate_prior[1]))

    def _of_counts(self, counts: IntArray, edges: FloatArray, log_rate: FloatArray) -> FloatArray:
        """Prior times likelihood: each interval's births are negative binomial."""
        (a, b), rate, widths = self.rate_prior, np.exp(log_rate), np.diff(edges)
        alive = 1 + np.cumsum(counts) - counts
        total = a * (np.log(b) + log_rate) - gammaln(a) - rate * (b + alive @ widths)
        for width in np.unique(widths[counts > 0]):
            total += counts[widths == width].sum() * np.log(-np.expm1(-rate * width))
        return total + gammaln(counts.sum() + 1) - gammaln(counts + 1).sum()

"""The stochastic SIR epidemic, seen through its removals: the paper's Examples 4 and 5."""

import heapq
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy.special import gammaln

from pymc_mixbf._errors import ModelError
from pymc_mixbf._jit import kernel
from pymc_mixbf._records import Component, FloatArray
from pymc_mixbf.epidemics._checks import gamma_prior, is_number, positive
from pymc_mixbf.epidemics._events import Events, require_watched
from pymc_mixbf.epidemics._fitting import fit_outbreak
from pymc_mixbf.epidemics._model import EventModel
from pymc_mixbf.epidemics._paths.outbreak import MOST_HIDDEN, Outbreak, size_terms

_MOST_CASES = 10_000  # a sweep's cost grows as the square, and 2,000 already take minutes


@dataclass(frozen=True)
class SIR(EventModel):
    """An epidemic in a closed population. A case is seen when it stops being infectious.

    Parameters
    ----------
    population
        Everyone who could be infected, with the first infective.
    shape
        Of the Gamma infectious period, whose mean is ``shape / rate``. 1 is the exponential, and
        any positive number will do.
    contact_scale
        Infections come at rate ``beta * S * I / contact_scale``. With ``population - 1``, beta is
        the rate at which an infective makes contacts.
    start
        The time of the first infection. ``None`` gives it a flat prior, which every model of the
        comparison must then have.
    beta_prior, rate_prior
        The shape and rate of the Gamma priors on beta and on the infectious period's rate.
    """

    population: int
    _: KW_ONLY
    shape: float = 1.0
    contact_scale: float = 1.0
    start: float | None = None
    beta_prior: tuple[float, float] = (1.0, 1.0)
    rate_prior: tuple[float, float] = (1.0, 1.0)

    def __post_init__(self) -> None:
        if not is_number(self.population) or self.population < 1 or self.population % 1:
            raise ModelError(
                f"population must be a positive whole number, not {self.population!r}."
            )
        if self.start is not None and not is_number(self.start):
            raise ModelError(
                f"start must be a finite number on the time axis of the events, or None for a flat "
                f"prior, not {self.start!r}. For dates, that axis is in days from Events.origin."
            )
        checked = {
            "population": int(self.population),
            "shape": positive("shape", self.shape),
            "contact_scale": positive("contact_scale", self.contact_scale),
            "start": None if self.start is None else float(self.start),
            "beta_prior": gamma_prior("beta_prior", self.beta_prior),
            "rate_prior": gamma_prior("rate_prior", self.rate_prior),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def simulate(
        self,
        end: float | None = None,
        *,
        beta: float | None = None,
        rate: float | None = None,
        random_seed: Any = None,
    ) -> Events:
        """The cases up to `end`, or of the whole outbreak.

        A rate that is not given is drawn from its prior. With ``start=None`` the first infection
        is at time 0.
        """
        rng, start = np.random.default_rng(random_seed), self.start or 0.0
        if end is not None and not (is_number(end) and end > start):
            raise ValueError(f"end must be a finite time after {start:g}, or None, not {end!r}.")
        values = {
            name: rng.gamma(a) / b if given is None else positive(name, given, ValueError)
            for name, given, (a, b) in (
                ("beta", beta, self.beta_prior),
                ("rate", rate, self.rate_prior),
            )
        }
        return Events(self._replicate(values, np.inf if end is None else end, rng), end)

    def _replicate(
        self, values: Mapping[str, float], end: float, rng: np.random.Generator
    ) -> FloatArray:
        start, pair = values.get("start", self.start or 0.0), values["beta"] / self.contact_scale
        removals = spread(self.population, pair, self.shape, values["rate"], start, float(end), rng)
        return removals[removals <= end]

    @property
    def _improper(self) -> frozenset[str]:
        return frozenset({"start"} if self.start is None else ())

    def _check(self, name: str, events: Events) -> None:
        require_watched(name, self, events)
        if len(events) > self.population:
            raise ModelError(
                f"There are more cases ({len(events)}) than people in the population of model "
                f"'{name}' ({self.population}). Count everyone at risk, with the first infective."
            )
        if len(events) > _MOST_CASES:
            raise ModelError(
                f"Model '{name}' follows each infection, and takes at most {_MOST_CASES:,} cases, "
                f"not {len(events):,}. Use Compartments for an outbreak of this size."
            )
        if self.start is None:
            if not len(events):
                raise ModelError(
                    f"Model '{name}' has a flat prior on its start, and with no cases the "
                    "posterior is improper too. Give it a start."
                )
            return
        first = events._bounds()[1][0] if len(events) else events.end
        if first is not None and first <= self.start:
            what = "The first case, by" if len(events) else "The end of observation, at"
            raise ModelError(
                f"{what} time {first:g}, is outside the window of model '{name}', which opens "
                f"after start={self.start:g}. Give an earlier start, or None if it is unknown."
            )

    def _outbreak(self, events: Events) -> tuple[Outbreak, float]:
        """For the kernels, with the time that they call 0."""
        lower, upper = events._bounds()
        origin = lower[0] if self.start is None else self.start
        end = upper[-1] if events.end is None else events.end
        hidden = 0 if events.end is None else min(self.population - len(events), MOST_HIDDEN)
        numbers = self.contact_scale, self.shape, self.beta_prior, self.rate_prior
        periods, log_constant = size_terms(len(events), hidden, self.population, *numbers)
        if events.counts is not None:  # the cases of one interval may come in any order
            log_constant -= gammaln(events.counts + 1).sum()
        outbreak = Outbreak(
            np.maximum(lower - origin, 0.0),
            upper - origin,
            events.counts is None,
            -np.inf if self.start is None else 0.0,
            float(end - origin),
            float(self.population),
            *numbers,
            periods,
            log_constant,
        )
        return outbreak, float(origin)

    def _fit(self, events: Events, rng: np.random.Generator) -> Component:
        return fit_outbreak(*self._outbreak(events), rng)


@kernel
def spread(
    population: int,
    pair_rate: float,
    shape: float,
    rate: float,
    start: float,
    end: float,
    rng: np.random.Generator,
) -> FloatArray:
    """The removal times of all who are infected by `end`, in the order of their infection."""
    removals = [start + rng.standard_gamma(shape) / rate]
    pending, now = removals.copy(), start
    while pending and len(removals) < population:
        force = pair_rate * (population - len(removals)) * len(pending)
        now += rng.standard_exponential() / force
        if now >= pending[0]:
            now = heapq.heappop(pending)
        elif now <= end:
            removals.append(now + rng.standard_gamma(shape) / rate)
            heapq.heappush(pending, removals[-1])
        if now > end:
            break
    return np.array(removals)

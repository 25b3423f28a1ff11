"""What the epidemic models have in common: how they enter a comparison."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_mixbf._errors import ModelError
from pymc_mixbf._records import Candidate, Component, FloatArray, Observations
from pymc_mixbf.epidemics._events import Events
from pymc_mixbf.epidemics._paper import allocate
from pymc_mixbf.epidemics._problem import Problem


class EventModel(ABC):
    """A model of `Events`, with Gamma priors on its rates."""

    @abstractmethod
    def _check(self, name: str, events: Events) -> None:
        """Raise `ModelError` if the model gives these events no chance."""

    @abstractmethod
    def _fit(self, events: Events, rng: np.random.Generator) -> Component: ...

    @abstractmethod
    def _replicate(
        self, values: Mapping[str, float], end: float, rng: np.random.Generator
    ) -> FloatArray:
        """Case times up to `end`, at one draw of the posterior."""

    @property
    def _improper(self) -> frozenset[str]:
        return frozenset()

    def _candidate(self, name: str, data: Any) -> Candidate:
        if not isinstance(data, Events):
            raise ModelError(
                f"Model '{name}' needs Events as its data, not {type(data).__name__}. Pass "
                "Events(times, end=...), Events.from_counts(...) or Events.from_csv(...)."
            )
        self._check(name, data)
        return Candidate(
            name,
            fit=Problem(self, data),
            allocate=allocate,
            observations=_observations(data),
            improper=self._improper,
            notes=data.notes,
        )


def _observations(events: Events) -> tuple[tuple[Observations, ...], ...]:
    if events.times is None:
        counts = np.asarray(events.counts, float)
        return ((Observations("counts", counts[~np.isnan(counts)], discrete=True),),)
    gaps = np.diff(events.times, prepend=0.0)  # these have the same density as the times
    return (
        (Observations("times", events.times, discrete=False),),
        (Observations("gaps", gaps, discrete=False),),
    )

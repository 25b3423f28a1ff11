"""An epidemic model with its data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_mixbf._records import Component
from pymc_mixbf.epidemics._events import Events


@dataclass(frozen=True)
class Problem:
    """Calling it fits the model."""

    model: Any  # an `EventModel`
    events: Events

    def __call__(self, rng: np.random.Generator) -> Component:
        return self.model._fit(self.events, rng)

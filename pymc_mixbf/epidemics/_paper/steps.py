"""The compiled schemes as PyMC step methods.

Each step updates every variable of the model from `state_model`. That model holds the priors of
alpha, the allocation and the rates; the likelihood and the missing-data prior are in the kernels.
"""

from typing import Any, ClassVar

import numpy as np
import pymc as pm

from pymc_mixbf._records import FloatArray
from pymc_mixbf._stats.ratios import log_sum
from pymc_mixbf.epidemics._paper import ordered, shared
from pymc_mixbf.epidemics._paper.gibbs import Mixture, Terms
from pymc_mixbf.steps._base import Step

Point = dict[str, Any]
ITERATIONS = 1000  # of the paper's, between one draw and the next


def state_model(mixture: Mixture, infections: int) -> pm.Model:
    with pm.Model(model=None) as model:
        alpha = pm.Dirichlet("alpha", mixture.alpha_prior, default_transform=None)
        pm.Categorical("z", alpha)
        pm.Gamma("rates", mixture.prior_shape, mixture.prior_rate, default_transform=None)
        pm.DiscreteUniform("infected", 0, infections)
        pm.Flat("infection", shape=infections)
    return model


class AllocationStep(Step):
    stats_dtypes_shapes: ClassVar = {"z": (np.int64, []), "acceptance_rate": (np.float64, [])}

    def __init__(self, mixture: Mixture, terms: Terms, infections: int, rng: Any) -> None:
        self.model = state_model(mixture, infections)
        super().__init__(self.model.value_vars, rng)
        self._mixture, self._terms = mixture, terms
        self.log_weight = np.zeros(mixture.alpha_prior.size)  # of each model, after the last step

    def initial_point(self, chain: int) -> Point:
        """Successive chains start in successive models."""
        mixture, (infection, size) = self._mixture, self._initial_infections()
        return {
            "alpha": mixture.alpha_prior / mixture.alpha_prior.sum(),
            "z": np.array(chain % self.log_weight.size),
            "rates": mixture.prior_shape / mixture.prior_rate,
            "infected": np.array(size),
            "infection": infection,
        }

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        new = {name: np.array(point[name]) for name in self.var_names}
        log_odds = np.empty(self.log_weight.size)
        z, size, accepted = self._iterate(new, log_odds)
        self.log_weight = log_odds - log_sum(log_odds)
        new |= {"z": np.array(z), "infected": np.array(size)}
        return point | new, [{"z": z, "acceptance_rate": accepted / ITERATIONS}]

    def _initial_infections(self) -> tuple[FloatArray, int]:
        raise NotImplementedError

    def _iterate(self, point: Point, log_odds: FloatArray) -> tuple[int, int, int]:
        """Update the point's arrays in place. Returns z, the number infected and acceptances."""
        raise NotImplementedError


class SharedInfections(AllocationStep):
    """Example 4. The proposal's rate, delta, is tuned to one over the mean infectious period."""

    name = "shared_infections"

    def __init__(
        self, models: shared.Shared, mixture: Mixture, terms: Terms, rng: Any = None
    ) -> None:
        super().__init__(mixture, terms, models.removal.size, rng)
        self._models = models
        self.start_chain()

    def start_chain(self) -> None:
        self._period = float(np.ptp(self._models.removal)) / 4 or 1.0

    def _initial_infections(self) -> tuple[FloatArray, int]:
        removal = self._models.removal
        earlier = np.append(removal[0], removal[:-1])  # each is infected while the last still lives
        return earlier - self._period * self.rng.uniform(0.5, 1, removal.size), removal.size

    def _iterate(self, point: Point, log_odds: FloatArray) -> tuple[int, int, int]:
        infection = point["infection"]
        z, accepted = shared.iterate(
            self._models,
            self._mixture,
            self._terms,
            infection,
            point["alpha"],
            point["rates"],
            int(point["z"]),
            1 / self._period,
            ITERATIONS,
            log_odds,
            self.rng,
        )
        if self.tune:
            self._period += 0.05 * (float(np.mean(self._models.removal - infection)) - self._period)
        return z, infection.size, accepted


class MoveAddDelete(AllocationStep):
    """Example 5, and Example 3 if no model is an epidemic."""

    name = "move_add_delete"

    def __init__(
        self, models: ordered.Ordered, mixture: Mixture, terms: Terms, rng: Any = None
    ) -> None:
        self._room = max(int(models.population.max()), 1)
        super().__init__(mixture, terms, self._room, rng)
        self._models = models

    def _initial_infections(self) -> tuple[FloatArray, int]:
        infection, populations = np.zeros(self._room), self._models.population
        if not populations.any():
            return infection, 0
        smallest = int(populations[populations > 0].min())  # so that every model allows the path
        return infection, ordered.draw_missing(self._models, infection[:smallest], self.rng)

    def _iterate(self, point: Point, log_odds: FloatArray) -> tuple[int, int, int]:
        return ordered.iterate(
            self._models,
            self._mixture,
            self._terms,
            point["infection"],
            int(point["infected"]),
            point["alpha"],
            point["rates"],
            int(point["z"]),
            ITERATIONS,
            log_odds,
            self.rng,
        )

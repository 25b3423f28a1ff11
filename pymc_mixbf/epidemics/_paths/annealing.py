"""Annealed proposals: a draw from the missing-data prior, moved step by step to the posterior."""

from dataclasses import dataclass

import numpy as np

from pymc_mixbf._compat import cached_property
from pymc_mixbf._records import FloatArray, IntArray
from pymc_mixbf._workers import checkpoint
from pymc_mixbf.epidemics._paths import moves
from pymc_mixbf.epidemics._paths.outbreak import Paths
from pymc_mixbf.epidemics._paths.prior import PathPrior, Tables

_FORBIDDEN = 1e6  # a penalty that no broken path survives
_CALL_SECONDS = 0.2  # nominal length of a call that cannot be interrupted
_BATCH_VALUES = 1 << 18  # times in one batch of paths: a few megabytes


@dataclass(frozen=True)
class AnnealedPaths:
    """Paths at the end of their annealing. The mean weight estimates the marginal likelihood."""

    paths: Paths
    log_weight: FloatArray
    part: IntArray
    history: FloatArray  # log(posterior / prior) after each sweep


@dataclass(frozen=True)
class Annealer:
    """A missing-data prior with the way from it to the posterior."""

    prior: PathPrior
    updates: int  # in one sweep
    temperatures: FloatArray
    penalty: float

    @cached_property
    def _tables(self) -> Tables:
        return self.prior.tables()

    @property
    def sweeps(self) -> int:
        return self.temperatures.size - 1

    @property
    def sweep_seconds(self) -> float:
        """Nominal, so that runs repeat."""
        return self.updates * (3.5e-7 + 1e-9 * self.updates)

    @property
    def seconds(self) -> float:
        """Nominal, for one proposal."""
        return (self.sweeps + 3) * self.sweep_seconds

    def propose(self, count: int, rng: np.random.Generator) -> AnnealedPaths:
        paths, part = self.prior.draw(count, rng)
        log_weight, history = self._run(paths, self.temperatures, self.penalty, rng)
        return AnnealedPaths(paths, log_weight, part, history)

    def log_weights(self, count: int, rng: np.random.Generator) -> FloatArray:
        """As `propose`, in bounded memory."""
        outbreak = self.prior.outbreak
        batch = max(_BATCH_VALUES // (outbreak.cases + outbreak.most_hidden + self.sweeps), 1)
        sizes = np.diff([*range(0, count, batch), count])
        return np.concatenate([self.propose(int(size), rng).log_weight for size in sizes])

    def unwind(self, paths: Paths, rng: np.random.Generator) -> FloatArray:
        """The log weights of proposals that end at `paths`, by annealing copies backwards."""
        copies = paths[np.arange(len(paths))]
        return -self._run(copies, self.temperatures[::-1].copy(), self.penalty, rng)[0]

    def explore(self, paths: Paths, sweeps: int, rng: np.random.Generator) -> Paths:
        """Copies of `paths`, moved by the posterior's own chain."""
        copies = paths[np.arange(len(paths))]
        self._run(copies, np.ones(sweeps + 1), _FORBIDDEN, rng)
        return copies

    def _run(
        self, paths: Paths, temperatures: FloatArray, penalty: float, rng: np.random.Generator
    ) -> tuple[FloatArray, FloatArray]:
        sweeps = temperatures.size - 1
        log_weight, history = np.empty(len(paths)), np.empty((len(paths), sweeps))
        batch = max(int(_CALL_SECONDS / (sweeps * self.sweep_seconds)), 1)
        for first in range(0, len(paths), batch):
            checkpoint()
            rows = slice(first, first + batch)
            moves.run(
                self.prior.outbreak,
                self._tables,
                paths.infection[rows],
                paths.removal[rows],
                paths.size[rows],
                temperatures,
                self.updates,
                penalty,
                rng,
                log_weight[rows],
                history[rows],
            )
        return log_weight, history

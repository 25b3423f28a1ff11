"""A model's likelihood at given values, with its gradient and its simulator.

Work is counted in operations of about a nanosecond, and never timed, so that runs repeat.
"""

import hashlib
from dataclasses import dataclass

import numpy as np

from pymc_mixbf._records import FloatArray, IntArray
from pymc_mixbf.epidemics._compartments.chain import TIMES
from pymc_mixbf.epidemics._compartments.forward import forward_filter
from pymc_mixbf.epidemics._compartments.ode import ode_likelihood
from pymc_mixbf.epidemics._compartments.parameters import Vector
from pymc_mixbf.epidemics._compartments.particles import particle_filter
from pymc_mixbf.epidemics._compartments.schedule import Schedule
from pymc_mixbf.epidemics._compartments.simulate import initial_states, simulate, simulate_ode

WORK_SECONDS = 1e-9
EXACT_WORK = 5e6  # a model takes a thousand calls or two: about ten seconds. Particles take less.
PATIENT_WORK = 5e9  # for the exact filter where it is asked for, or has to be run only once
_TAIL_WORK = 30  # times the usual work: beyond that, at far-fetched rates, particles take over
_STEP = 1e-4  # relative, for central differences: its square is near the filter's own error


@dataclass(frozen=True, eq=False)
class Likelihood:
    schedule: Schedule
    vector: Vector
    is_ode: bool
    exact: bool = True
    particles: int = 1024
    work: float = PATIENT_WORK  # of a usual call

    def log_likelihood(self, theta: FloatArray, observed: np.ndarray, salt: float = 0.0) -> float:
        """The particles' randomness is a function of `theta` and `salt`."""
        values = self.vector.filled(theta)
        if values is None or (tables := self.schedule.tables(values, observed)) is None:
            return -np.inf
        if self.exact and not np.isnan(value := self.solved(values, observed, self._budget)[0]):
            return value
        if self.is_ode:  # the numbers have outgrown floating point, or oscillate beyond reason
            return -np.inf
        seed = hashlib.blake2b(np.append(values, salt).tobytes(), digest_size=16).digest()
        rng = np.random.default_rng(int.from_bytes(seed))
        return particle_filter(*tables, values, self.particles, self._budget, rng)[0]

    def solved(
        self,
        values: FloatArray,
        observed: np.ndarray,
        budget: float,
        levels: IntArray | None = None,
    ) -> tuple[float, float]:
        """Without particles: the log-likelihood, or NaN if it is over the budget; and the work."""
        if (tables := self.schedule.tables(values, observed)) is None:
            return -np.inf, 0.0
        solver = ode_likelihood if self.is_ode else forward_filter
        return solver(*tables, values, budget, self._levels() if levels is None else levels)

    def gradient(self, theta: FloatArray, observed: np.ndarray) -> FloatArray:
        """By central differences. It is 0 where particles take over, which leaves NUTS valid."""
        vector, budget, levels = self.vector, self._budget, self._levels()
        values, slopes = vector.filled(theta), np.zeros(theta.size)
        if values is None or not self.solved(values, observed, budget, levels)[0] > -np.inf:
            return slopes
        room = np.where(vector.least < 0, 1, np.minimum(theta - vector.least, vector.most - theta))
        steps = _STEP * np.where(room > 0, room, _STEP)
        for i, position in enumerate(np.flatnonzero(vector.free)):
            if vector.whole[i]:
                continue
            sides = np.clip(theta[i] + [-steps[i], steps[i]], vector.least[i], vector.most[i])
            heights = []
            for values[position] in sides:
                heights.append(self.solved(values, observed, budget, levels)[0])
            values[position] = theta[i]
            if np.isfinite(heights).all() and sides[1] > sides[0]:
                slopes[i] = (heights[1] - heights[0]) / (sides[1] - sides[0])
        return slopes

    def checked(self, theta: FloatArray) -> FloatArray:
        """The vector of values, for a simulation."""
        if (values := self.vector.filled(theta)) is None:
            raise ValueError(
                f"No outbreak can be simulated at the values {theta}: a rate, mean or number is "
                "negative, or a chance is outside 0 to 1. Restrict the priors."
            )
        return values

    def simulate(
        self, outbreak: int, theta: FloatArray, widths: tuple[int, ...], rng: np.random.Generator
    ) -> list[np.ndarray]:
        """What is seen in each series. Exact times have `widths` places, and NaN in spare ones."""
        values, setting = self.checked(theta), self.schedule.settings[outbreak]
        tables, watches = self.schedule.tables(values, None), setting.outbreak.watches
        assert tables is not None
        legs = tables[1]
        first, last = legs.first[outbreak : outbreak + 2]
        rooms = [width * (w.kind == TIMES) for w, width in zip(watches, widths, strict=True)]
        times = np.where(np.arange(max(rooms)) < np.array(rooms)[:, None], np.nan, 0.0)
        if self.is_ode:
            reports = simulate_ode(*tables, values, outbreak, rng)
        else:
            state = initial_states(*tables, values)[outbreak : outbreak + 1]
            reports = simulate(*tables, values, first, last, state, times, rng)[0][0]
        begin = min(values[setting.start], 0.0)
        return [
            times[s, : widths[s]] + begin - watch.offset
            if watch.kind == TIMES
            else reports[legs.recorded[first:last, s], s][: widths[s]]
            for s, watch in enumerate(watches)
        ]

    @property
    def _budget(self) -> float:
        return float(_TAIL_WORK * max(self.work, EXACT_WORK))

    def _levels(self) -> IntArray:
        return np.full(len(self.schedule.settings), -1)

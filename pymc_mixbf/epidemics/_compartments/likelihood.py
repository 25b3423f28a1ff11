"""A model's likelihood at given values, by whichever filter suits its size.

Work is counted in operations of about a nanosecond, and never timed, so that runs repeat.
"""

import hashlib
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_mixbf._errors import ModelError
from pymc_mixbf._records import FloatArray, IntArray
from pymc_mixbf.epidemics._compartments.chain import Layout, Legs
from pymc_mixbf.epidemics._compartments.forward import forward_filter
from pymc_mixbf.epidemics._compartments.parameters import Vector
from pymc_mixbf.epidemics._compartments.particles import particle_filter, rough_misfit
from pymc_mixbf.epidemics._compartments.schedule import Schedule

WORK_SECONDS = 1e-9
_EXACT_WORK = 5e6  # a model takes a thousand calls or two: about ten seconds. Particles take less.
_PATIENT_WORK = 5e9  # for the exact filter where it is asked for, or has to be run only once
_TAIL_WORK = 30  # times the usual work: beyond that, at far-fetched rates, particles take over
# Of the log-likelihood. It adds 10% to the variance of importance sampling, and leaves the weights'
# tail and the fitting of a proposal much as they are with no noise.
_VARIANCE = 0.1
_MOST_PARTICLE_WORK = 4e7  # above it, more calls buy precision as cheaply as more particles
_FEWEST_PARTICLES = 64
_PILOT_PARTICLES, _PILOT_RUNS = 128, 24  # give the variance to within about 30%
_OTHER_VALUES = 5  # the extremes and the quartiles: only the cost need be like the posterior's
_STEP = 1e-4  # relative, for central differences: its square is near the filter's own error


@dataclass(frozen=True, eq=False)
class Likelihood:
    layout: Layout
    schedule: Schedule
    vector: Vector
    exact: bool = True
    particles: int = 1024
    work: float = _PATIENT_WORK  # of a usual call
    _last_legs: dict[bytes, Legs | None] = field(default_factory=dict, repr=False)

    def legs(self, observed: np.ndarray) -> Legs | None:
        key = observed.dtype.char.encode() + observed.tobytes()
        try:
            return self._last_legs[key]
        except KeyError:
            legs = self.schedule.legs(observed)
            self._last_legs.clear()
            return self._last_legs.setdefault(key, legs)

    def log_likelihood(self, theta: FloatArray, observed: np.ndarray, salt: float = 0.0) -> float:
        """The particles' randomness is a function of `theta` and `salt`."""
        values, legs = self.vector.filled(theta), self.legs(observed)
        if values is None or legs is None:
            return -np.inf
        if self.exact and not np.isnan(value := self._forward(legs, values, self._levels())):
            return value
        seed = hashlib.blake2b(np.append(values, salt).tobytes(), digest_size=16).digest()
        rng = np.random.default_rng(int.from_bytes(seed))
        return particle_filter(self.layout, legs, values, self.particles, self._budget, rng)[0]

    def gradient(self, theta: FloatArray, observed: np.ndarray) -> FloatArray:
        """Of the exact filter. It is 0 where that gives way, which leaves NUTS valid."""
        vector, legs, levels = self.vector, self.legs(observed), self._levels()
        values, slopes = vector.filled(theta), np.zeros(theta.size)
        if values is None or legs is None or not self._forward(legs, values, levels) > -np.inf:
            return slopes
        room = np.minimum(theta - vector.least, vector.most - theta)
        steps = _STEP * np.where(room > 0, room, _STEP)
        for i, position in enumerate(np.flatnonzero(vector.free)):
            if vector.whole[i]:
                continue
            sides = np.clip(theta[i] + [-steps[i], steps[i]], vector.least[i], vector.most[i])
            heights = []
            for values[position] in sides:
                heights.append(self._forward(legs, values, levels))
            values[position] = theta[i]
            if np.isfinite(heights).all() and sides[1] > sides[0]:
                slopes[i] = (heights[1] - heights[0]) / (sides[1] - sides[0])
        return slopes

    @property
    def _budget(self) -> float:
        return float(_TAIL_WORK * max(self.work, _EXACT_WORK))

    def _levels(self) -> IntArray:
        return np.full(len(self.layout.initial), -1)

    def _forward(self, legs: Legs, values: FloatArray, levels: IntArray) -> float:
        return forward_filter(self.layout, legs, values, self._budget, levels)[0]


def _fitting(layout: Layout, legs: Legs, points: FloatArray) -> FloatArray:
    """The best of the points, and then the best of a few other points' values, one at a time."""

    def best(rows: FloatArray) -> FloatArray:
        return rows[np.argsort([rough_misfit(layout, legs, row) for row in rows])[0]]

    values = best(points) if len(points) > 1 else points[0]
    for i in np.flatnonzero(np.any(points != values, axis=0)):
        others = np.quantile(points[:, i], np.linspace(0, 1, _OTHER_VALUES), method="nearest")
        rows = np.tile(values, (1 + others.size, 1))
        rows[1:, i] = others
        values = best(rows)
    return values


def tuned(
    likelihood: Likelihood,
    observed: np.ndarray,
    draws: FloatArray,
    method: str,
    particles: int | None,
) -> Likelihood:
    """Choose the filter and its size, at values among the prior's `draws` that suit the data."""
    layout, legs = likelihood.layout, likelihood.legs(observed)
    points = [x for x in map(likelihood.vector.filled, np.unique(draws, axis=0)) if x is not None]
    if not points or legs is None:
        raise ModelError(
            "The priors give negative rates, means or numbers, or a chance outside 0 to 1, at "
            "every point tried. Use priors on the positive numbers, such as pm.Gamma and pm.Beta."
        )
    values, once = _fitting(layout, legs, np.array(points)), not draws.size
    if method != "particles":
        budget = _PATIENT_WORK if once or method == "exact" else _EXACT_WORK
        value, work = forward_filter(layout, legs, values, budget, likelihood._levels())
        if not np.isnan(value):
            return replace(likelihood, work=work)
        if method == "exact":
            raise ModelError(
                "The outbreak has too many hidden states for method='exact': one likelihood would "
                "take several seconds or more. Leave method= out, or use fewer stages."
            )

    rng = np.random.default_rng(0)
    guiding = particle_filter(layout, legs, values, 1, np.inf, rng)[1]
    runs = [
        particle_filter(layout, legs, values, _PILOT_PARTICLES, _MOST_PARTICLE_WORK, rng)
        for _ in range(_PILOT_RUNS if particles is None else 1)
    ]
    estimates, works = np.array(runs).T
    each = max((works.max() - guiding) / _PILOT_PARTICLES, 1.0)
    if particles is None:
        variance = estimates.var(ddof=1) if np.isfinite(estimates).all() else np.inf
        wanted = min(_PILOT_PARTICLES * variance / _VARIANCE, _MOST_PARTICLE_WORK / each)
        particles = int(max(wanted, _FEWEST_PARTICLES))
    return replace(likelihood, exact=False, particles=particles, work=guiding + each * particles)

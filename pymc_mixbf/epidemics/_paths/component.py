"""An SIR model as a component of the hypermodel."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from pymc_mixbf._records import CrossCheck, Estimate, FloatArray, Groups
from pymc_mixbf._stats.ratios import normalised, resample
from pymc_mixbf.epidemics._draws import posterior_groups, sir_variables
from pymc_mixbf.epidemics._paths.outbreak import Paths, rate_conditionals
from pymc_mixbf.epidemics._paths.pilot import TunedAnnealer

_LEAST_EFFICIENCY = 0.05  # below it, a handful of the pilot's proposals have all the weight
_CHECK_CHAINS = 16  # independent, so that their spread gives the check's error
_CHECK_SECONDS = 0.25  # nominal, for each direction, unless the fewest draws take longer
_POOL_SECONDS = 3.0  # nominal, for the proposals that share the draws out among the modes
_POSTERIOR_SECONDS = 20.0  # nominal: as long as a user will wait for the draws


@dataclass(frozen=True)
class PathComponent:
    """Its variables are the path and the annealing that led to it."""

    pilot: TunedAnnealer
    origin: float  # the time that the kernels call 0
    limits: tuple[str, ...] = ()
    group = 1

    group = 1

    @property
    def cost(self) -> float:
        return self.pilot.annealer.seconds

    @property
    def description(self) -> str:
        annealer = self.pilot.annealer
        return f"learned missing-data prior, annealed in {annealer.sweeps} sweeps"

    @property
    def warnings(self) -> tuple[str, ...]:
        share = self.pilot.efficiency
        if share >= _LEAST_EFFICIENCY:
            return self.limits
        return (
            *self.limits,
            f"The proposed infection times fit the posterior badly (efficiency {share:.0%}), so "
            "part of it may be missed. Give the rates tighter priors in the data's unit of time, "
            "or analyse a shorter stretch of the outbreak.",
        )

    def propose(self, size: int, rngs: Sequence[np.random.Generator]) -> FloatArray:
        return np.array([self.pilot.annealer.log_weights(size, rng) for rng in rngs])

    def cross_check(self, estimate: Estimate, rng: np.random.Generator) -> CrossCheck:
        """Bennett's bridge between new proposals and the unwound draws of posterior chains."""
        annealer, sample = self.pilot.annealer, self.pilot.sample
        each = int(np.clip(_CHECK_SECONDS / (_CHECK_CHAINS * annealer.seconds), 2, 32))
        paths = sample.paths[resample(normalised(sample.log_weight), _CHECK_CHAINS, rng)]
        unwound = []
        for _ in range(each):
            paths = annealer.explore(paths, annealer.sweeps, rng)
            unwound.append(annealer.unwind(paths, rng))
        backward = expit(estimate.value - np.array(unwound))
        forward = expit(annealer.log_weights(each * _CHECK_CHAINS, rng) - estimate.value)
        sides = [side + 1e-300 for side in (forward, np.mean(backward, axis=0))]
        variance = sum(np.var(side / side.mean(), ddof=1) / side.size for side in sides)
        shift = np.log(sides[0].mean()) - np.log(sides[1].mean())
        value, error = float(estimate.value + shift), float(np.sqrt(variance))
        return CrossCheck(value, error, np.ravel(unwound))

    def posterior(self, chains: int, draws: int, rng: np.random.Generator) -> Groups:
        """Short chains from resampled proposals, so that each mode has its share of the draws."""
        annealer = self.pilot.annealer
        outbreak, total = annealer.prior.outbreak, chains * draws
        room = outbreak.cases + outbreak.most_hidden
        count = min(_POOL_SECONDS / annealer.seconds, 2 * total, 4e6 / room)
        pool = annealer.propose(max(int(count), 64), rng)
        length = -(-total // min(len(pool.paths), total))
        paths = pool.paths[resample(normalised(pool.log_weight), -(-total // length), rng)]
        thin = int(np.clip(_POSTERIOR_SECONDS / (total * annealer.sweep_seconds), 1, 8))
        steps = []
        for _ in range(length):
            paths = annealer.explore(paths, thin, rng)
            steps.append(self._variables(paths, rng))
        values = {name: np.stack([s[name] for s in steps], axis=1).ravel() for name in steps[0]}
        return posterior_groups({name: x[:total] for name, x in values.items()}, chains)

    def _variables(self, paths: Paths, rng: np.random.Generator) -> dict[str, np.ndarray]:
        outbreak = self.pilot.annealer.prior.outbreak
        beta, rate = (rng.gamma(a) / b for a, b in rate_conditionals(outbreak, paths))
        start = self.origin + paths.infection.min(axis=1, where=paths.used, initial=np.inf)
        return sir_variables(outbreak, beta, rate, paths.size, start)

"""The last resort: sequential Monte Carlo from a normal density to the posterior.

A first run chooses the powers and tunes a Hamiltonian kernel at each. They are then fixed, so every
later run gives an unbiased estimate, and independent runs give its error.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from pymc_mixbf._backend.density import finite_or_impossible
from pymc_mixbf._proposals.proposal import Generators, Proposal
from pymc_mixbf._proposals.sources.exploration import Exploration
from pymc_mixbf._proposals.sources.hamiltonian import Kernel
from pymc_mixbf._proposals.tempering_base import Base
from pymc_mixbf._records import FloatArray
from pymc_mixbf._stats.points import power_of_two
from pymc_mixbf._stats.ratios import efficiency, log_mean, next_power, normalised, resample
from pymc_mixbf._targets.target import Derived, Target

_STAGE_EFFICIENCY = 0.8  # of the first run's reweighting at each stage
_MOST_STAGES = 256
_FEWEST_STAGES = 6
_MOST_SECONDS = 0.04  # nominal, for one particle: 32 runs of 32 then take 40 s
_PARTICLES = 32  # in one run; with fewer, resampling adds more noise than it removes
_RESAMPLE_BELOW = 0.5  # efficiency of a run's weights
_ACCEPTANCE = 0.7
_EVEN = 0.35  # an efficiency at which more stages gain less than they cost
_MOST_DIVERGENT = 0.01


class _Between(Derived):
    """The target (`base`, as in any `Derived`) to a power, times `start` to one minus that."""

    def __init__(self, target: Target, start: Base, power: float) -> None:
        super().__init__(target)
        self._start, self._power = start, power

    def _mixed(self, start: FloatArray, end: FloatArray) -> FloatArray:
        return (1 - self._power) * start + self._power * end

    def logp(self, x: FloatArray) -> FloatArray:
        return finite_or_impossible(
            self._mixed(self._start.logp_and_gradient(x)[0], self.base.logp(x))
        )

    def logp_and_gradient(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        start, end = self._start.logp_and_gradient(x), self.base.logp_and_gradient(x)
        return finite_or_impossible(self._mixed(start[0], end[0])), self._mixed(start[1], end[1])

    def complete(self, x: FloatArray, rng: np.random.Generator) -> FloatArray:
        return self.base.complete(x, rng)


def _gap(target: Target, base: Base, x: FloatArray) -> FloatArray:
    return finite_or_impossible(target.logp(x) - base.logp_and_gradient(x)[0])


@dataclass(frozen=True)
class Tempering(Proposal):
    target: Target
    base: Base
    powers: FloatArray  # from 0 to 1
    kernels: tuple[Kernel, ...]  # one for each power
    particles: int  # 1 is annealed importance sampling

    @property
    def group(self) -> int:
        return self.particles

    @property
    def cost(self) -> float:
        return len(self.powers) * (1.3 * Kernel.cost(self.target) + self.target.cost)

    @property
    def description(self) -> str:
        return f"tempered in {len(self.powers) - 1} stages"

    @property
    def reversible(self) -> "Tempering":
        return replace(self, particles=1)

    def plan(self, points: float) -> None:
        self.target.plan(5 * len(self.powers), 5 * len(self.powers) * points, gradient=True)

    def draw(self, size: int, rngs: Generators) -> tuple[FloatArray, FloatArray]:
        x = np.concatenate([self.base.draw(size, rng) for rng in rngs])
        return self._travel(x, range(len(self.powers)), min(size, self.particles), rngs[0])

    def log_ratio_at(self, x: FloatArray, rng: np.random.Generator) -> FloatArray:
        """From one path backwards."""
        return self._travel(x, range(len(self.powers))[::-1], 1, rng)[1] if len(x) else x[:, 0]

    def _travel(
        self, x: FloatArray, stages: Sequence[int], particles: int, rng: np.random.Generator
    ) -> tuple[FloatArray, FloatArray]:
        log_weight = np.zeros(len(x))
        for before, stage in pairwise(stages):
            log_weight += abs(self.powers[stage] - self.powers[before]) * _gap(
                self.target, self.base, x
            )
            if stage == stages[-1]:
                break
            for start in range(0, len(x), particles) if particles > 1 else ():
                run = slice(start, start + particles)
                if 0 < efficiency(log_weight[run]) < _RESAMPLE_BELOW:
                    x[run] = x[run][resample(normalised(log_weight[run]), particles, rng)]
                    log_weight[run] = log_mean(log_weight[run])
            between = _Between(self.target, self.base, self.powers[stage])
            x = self.kernels[stage].move(between, x, 1, rng)[0]
        return x, finite_or_impossible(log_weight)

    def with_stages(self, count: int) -> "Tempering":
        """The same path in so many stages."""
        where = np.linspace(0, len(self.powers) - 1, count + 1)
        kernels = tuple(self.kernels[i] for i in np.ceil(where - 1e-9).astype(int))
        return replace(
            self, powers=np.interp(where, np.arange(len(self.powers)), self.powers), kernels=kernels
        )


def first_run(
    target: Target, base: Base, kernel: Kernel, count: int, rng: np.random.Generator
) -> tuple[Tempering, FloatArray]:
    """A path on which each stage loses the same efficiency, and the particles at its end."""
    x, powers, kernels = base.draw(count, rng), [0.0], [kernel]
    while powers[-1] < 1:
        gap = _gap(target, base, x)
        last = len(powers) == _MOST_STAGES
        power = 1.0 if last else next_power(gap, powers[-1], _STAGE_EFFICIENCY)
        x = x[resample(normalised((power - powers[-1]) * gap), count, rng)]
        for _ in range(2):
            x, acceptance = kernel.move(_Between(target, base, power), x, 1, rng)
            kernel = replace(
                kernel, step=min(1.5, kernel.step * np.exp(1.5 * (acceptance - _ACCEPTANCE)))
            )
        powers.append(power)
        kernels.append(kernel)
    return Tempering(target, base, np.array(powers), tuple(kernels), _PARTICLES), x


def tempered(sources: Exploration, rng: np.random.Generator) -> tuple[Tempering, bool]:
    """The proposal, and whether its moves diverge so often that it may miss part of a funnel."""
    target, chains, base = sources.target, sources.chains, _base(sources)
    target.plan(1000, 100_000, gradient=True)
    count = power_of_two(0.01 / Kernel.cost(target), 128, 1024)
    path, x = first_run(target, base, chains.kernel, count, rng)
    if len(base.normals) == 1 and count > 4 * target.dimension:
        base = Base.fitted(np.concatenate([x, chains.x[-1]]), None, target.discrete)
        path, x = first_run(target, base, chains.kernel, count, rng)

    # Lengthen the path until the weights are even enough, stop improving or cost too much.
    most = max(_FEWEST_STAGES, min(_MOST_STAGES, int(_MOST_SECONDS / path.cost * len(path.powers))))
    stages, before = min(max(_FEWEST_STAGES, 2 * len(path.powers)), most), np.inf
    while True:
        proposal = path.with_stages(stages)
        sample = proposal.reversible.sample(power_of_two(0.3 / proposal.cost, 64, 512), [rng])
        finite = sample.log_ratio[np.isfinite(sample.log_ratio)]
        spread = float(np.var(finite)) if len(finite) else np.inf
        if sample.efficiency > _EVEN or stages >= most or not spread < before:
            break
        stages, before = min(most, int(stages * np.clip(spread, 2, 4))), spread
    if sample.efficiency > _EVEN:
        proposal = proposal.reversible  # it would seldom resample
    if not target.has_gradient or target.density.black_box:
        return proposal, False
    diverging = chains.kernel.divergent_share(target, sample.resampled(512, rng), rng)
    return proposal, diverging > _MOST_DIVERGENT


def _base(sources: Exploration) -> Base:
    """Normal densities at the modes if there are several, or else one that fits the chains."""
    target, draws = sources.target, sources.chains.flat
    base = Base.fitted(draws.x, None if target.discrete.any() else draws.gradient, target.discrete)
    if len(sources.modes) < 2 or (mixture := sources.all_modes()) is None:
        return base
    normals = tuple((one.centre, one.factor) for one in mixture.components)
    return Base(normals, mixture.shares, base.integers, base.discrete)

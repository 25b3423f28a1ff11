"""What has been learned of a posterior, worked out when first needed and shared by all kinds."""

import numpy as np
from scipy import sparse

from pymc_mixbf._compat import cached_property
from pymc_mixbf._progress import aside
from pymc_mixbf._proposals.explore.given import as_chains
from pymc_mixbf._proposals.explore.hamiltonian import (
    PILOT_GRADIENTS,
    Kernel,
    PilotChains,
    run_pilot,
)
from pymc_mixbf._proposals.explore.newton import Solver
from pymc_mixbf._proposals.explore.scales import influence
from pymc_mixbf._proposals.explore.search import Search
from pymc_mixbf._proposals.explore.starts import starting_points
from pymc_mixbf._proposals.explore.structure import Structure
from pymc_mixbf._proposals.explore.survey import Survey
from pymc_mixbf._proposals.maps.affine import Shape
from pymc_mixbf._proposals.maps.pool import Pool
from pymc_mixbf._proposals.proposal import BEYOND_REACH, Sample
from pymc_mixbf._records import BoolArray, FloatArray
from pymc_mixbf._stats.points import evenly, power_of_two
from pymc_mixbf._stats.ratios import resample
from pymc_mixbf._targets.sparsity import hessian_pattern
from pymc_mixbf._targets.target import Target

_ALWAYS_DENSE = 16  # dimensions, below which finding a pattern costs more than it saves
_PILOT_SECONDS = 1.0  # nominal; more chains than this buys add little
_FEWEST_CHAINS, _MOST_CHAINS = 4, 32
_POOL_PARTICLES = 4096  # a part with a thousandth of the mass is then seldom empty
_LABEL_CHAINS = 64  # discrete coordinates move slowly, and have many modes
_GUIDING = 0.02  # the least efficiency at which a sample has better starts than the prior


class Exploration:
    def __init__(
        self, target: Target, initial: FloatArray, prior: FloatArray, rng: np.random.Generator
    ) -> None:
        self.target, self.prior, self.rng = target, prior, rng
        self.starts, self.scale = starting_points(target, initial, prior, rng)
        self.guide: Sample | None = None  # the best sample from affine maps so far
        self.searched = False
        self.chains: PilotChains | None = None
        self.mapped_chains: PilotChains | None = None  # the last that maps were fitted to
        self.surveys: list[Survey] = []

    def adopt(self, draws: FloatArray) -> None:
        """Let posterior draws of the whole model stand in for the pilot, and start the climbs."""
        x = self.target.locate(draws, self.rng)
        self.starts = np.concatenate([evenly(x, _FEWEST_CHAINS), self.starts])
        if not self.target.density.black_box:
            count = min(max(2 * _FEWEST_CHAINS, self._chain_count), len(x) // _FEWEST_CHAINS)
            self.chains = as_chains(self.target, x, count, self.rng)

    @cached_property
    def search(self) -> Search:
        target, free = self.target, np.ones(self.target.dimension, bool)
        structure = Structure.dense(np.flatnonzero(free))
        if target.dimension > _ALWAYS_DENSE:
            structure = Structure.of(*self.pattern, free, target.gradient_cost)
        return Search(Solver(target, structure), self.starts, self.scale)

    @cached_property
    def pattern(self) -> tuple[sparse.csr_array, BoolArray]:
        """Of the Hessian, at a point where nothing is zero by chance or lost to rounding."""
        scale, x = np.minimum(self.scale, 1), self.starts[: min(len(self.starts), 12)]
        near = self.starts[0] + 0.3 * scale * self.rng.standard_normal((4, len(scale)))
        x = np.concatenate([near, x[::-1]])
        return hessian_pattern(self.target, x[np.isfinite(self.target.logp(x)).argmax()], scale)

    @property
    def has_latent_variables(self) -> bool:
        """Whether there are scales, and most coordinates are coupled to only a few others."""
        pattern, dense = self.pattern
        neighbours = np.where(dense, len(dense), pattern.sum(axis=1))
        return bool(self.target.constrained.any() and np.median(neighbours) < len(dense) / 2)

    @cached_property
    def influence(self) -> FloatArray:
        """See `scales.influence`. It takes pilot chains."""
        return influence(self.target, self.pilot().half(0), self.rng)

    @property
    def _chain_count(self) -> int:
        if self.target.discrete.any():
            return _LABEL_CHAINS
        wanted = _PILOT_SECONDS / PILOT_GRADIENTS / self.target.gradient_cost
        return power_of_two(wanted, _FEWEST_CHAINS, _MOST_CHAINS)

    @property
    def pilot_cost(self) -> float:
        cost = self._chain_count * PILOT_GRADIENTS * self.target.gradient_cost
        return cost if self.chains is None else 0.0

    def survey(self, particles: int, seconds: float) -> Survey | None:
        """See `Survey.run`. Every proposal is then judged against it."""
        with aside("tempering from the prior"):
            survey = Survey.run(self.target, self.prior, particles, seconds, self.rng)
        self.surveys += filter(None, [survey])
        return survey

    def remember(self, pool: Pool) -> None:
        """Every proposal is then judged against what its rounds found."""
        found = resample(pool.weight, _POOL_PARTICLES, self.rng)
        self.surveys.append(Survey(pool.x[found], pool.log_mass))

    @property
    def surveyed(self) -> FloatArray:
        """The particles of all the surveys."""
        return np.concatenate([self.starts[:0], *(survey.x for survey in self.surveys)])

    def _strays(self, count: int) -> FloatArray:
        """The surveys' particles that the affine maps serve worst, if they miss any."""
        x = self.surveyed
        if self.guide is None or not len(x):
            return x[:count]
        excess = self.guide.excess(x, self.rng)
        return x[np.argsort(-excess)[: min(count, (excess > BEYOND_REACH).sum())]]

    def pilot(self) -> PilotChains:
        """Short Hamiltonian chains, which start where any affine maps are, and where they miss."""
        if self.chains is None:
            discrete, starts = self.target.discrete, self.starts
            shape = Shape.diagonal(np.where(discrete, self.scale, np.minimum(self.scale, 1)))
            if self.guide is not None and self.guide.efficiency > _GUIDING:
                assert self.guide.proposal.maps is not None
                shape = self.guide.proposal.maps.main.shape
                loose = self.high(self.search.loose, self.guide) if self.searched else starts[:0]
                loose = loose[
                    np.argsort(-self.guide.excess(loose, self.rng))[: self._chain_count // 4]
                ]
                starts = np.concatenate([loose, self.guide.resampled(_MOST_CHAINS, self.rng)])
            starts = np.concatenate([self._strays(self._chain_count // 4), starts])
            self.chains = self._run(starts, self._chain_count, shape, 1 + bool(discrete.any()))
        return self.chains

    def one_peak(self) -> tuple[FloatArray, FloatArray]:
        """The centre and spread of the best mode, or if no climb ends, of the best pilot chain."""
        self.search.run(0)
        if modes := self.search.modes:
            return modes[0].normal.centre, modes[0].normal.shape.scale
        chains = self.pilot()
        x = chains.x[:, np.argmax(chains.logp.mean(axis=0))]
        return x.mean(axis=0), np.maximum(x.std(axis=0), 1 / chains.gradient.std(axis=(0, 1)))

    def longer_pilot(self) -> PilotChains:
        short = self.pilot()
        strays = self._strays(4)
        starts, count = np.concatenate([strays, short.x[-1]]), max(16, short.x.shape[1])
        self.chains = self._run(starts, count + len(strays), short.kernel.shape, 4)
        return self.chains

    def _run(self, starts: FloatArray, count: int, shape: Shape, effort: int) -> PilotChains:
        gradients = effort**1.5 * PILOT_GRADIENTS
        self.target.plan(gradients, gradients * count, gradient=True)
        with aside("pilot chains"):
            starts = starts[np.arange(count) % len(starts)]
            return run_pilot(self.target, starts, shape, effort, self.rng)

    def high(self, x: FloatArray, sample: Sample, margin: float = 10.0) -> FloatArray:
        """The points whose log density is within `margin` of what is usual in the posterior."""
        if not len(x):
            return x
        usual = np.quantile(self.target.logp(sample.resampled(32, self.rng)), 0.1)
        return x[self.target.logp(x) > usual - margin]

    def kernel(self, sample: Sample) -> Kernel:
        """A Markov chain that mixes on the posterior."""
        if self.chains is not None:
            return self.chains.kernel
        assert sample.proposal.maps is not None
        return Kernel.for_normal(sample.proposal.maps.main.shape)

"""The sources of points for one target, and what they show of its structure.

Each is run when it is first needed, on a random stream of its own, and is then kept.
"""

from dataclasses import dataclass
from zlib import crc32

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_mixbf._compat import cached_property
from pymc_mixbf._mixtures.component import (
    CovarianceFactor,
    MixtureComponent,
    fit_component,
)
from pymc_mixbf._mixtures.density import FEW_DIMENSIONS, Mixture
from pymc_mixbf._mixtures.pool import UNCOVERED
from pymc_mixbf._progress import aside
from pymc_mixbf._proposals.proposal import MixtureProposal, Sample
from pymc_mixbf._proposals.sources.hamiltonian import (
    PILOT_GRADIENTS,
    Kernel,
    PilotChains,
    run_pilot,
)
from pymc_mixbf._proposals.sources.modes import Mode, ModeSearch
from pymc_mixbf._proposals.sources.newton import Solver
from pymc_mixbf._proposals.sources.scales import influence, is_funnel
from pymc_mixbf._proposals.sources.smc import Particles, smc_from_prior
from pymc_mixbf._proposals.sources.starts import starting_points
from pymc_mixbf._proposals.sources.structure import Structure
from pymc_mixbf._records import BoolArray, FloatArray, IntArray
from pymc_mixbf._stats.points import evenly, power_of_two
from pymc_mixbf._targets.sparsity import hessian_pattern
from pymc_mixbf._targets.target import Target

_ALWAYS_DENSE = 16  # dimensions, below which finding a pattern costs more than it saves
_MOST_DENSE = 600  # dimensions, above which a normal at each mode costs more than chains
_FIRST_SEARCH, _LONG_SEARCH = 0.6, 12.0  # nominal seconds of looking for modes
_NEARLY_NORMAL = 0.6  # the efficiency of normals at the modes, from which refitting alone serves
_GUIDING = 0.02  # the least at which their points are better starts than the prior's
_PILOT_SECONDS = 0.6  # nominal; more chains than this buys add little
_FEWEST_CHAINS, _MOST_CHAINS = 4, 32
_LABEL_CHAINS = 64  # discrete coordinates move slowly, and have many modes
# Particles, and nominal seconds: to check a proposal, and to start one where modes do not serve.
_CHECKING_SMC, _FITTING_SMC = (256, 0.08), (2048, 0.5)
_RENEWING_MOVES = 2  # of each particle: enough to leave a component that was fitted to it alone
_DEEP = 10.0  # log density below that of posterior draws, where there is no mass to speak of
_APART = 8.0  # standard deviations of a chain; 32 draws from one normal density span about 4
_LEAST_BLOCKS = 3  # fewer are as well served by a mixture


@dataclass(frozen=True)
class Start:
    """What a fit leaves for a related target in the same coordinates, as under another prior."""

    draws: FloatArray
    outer: IntArray
    mixture: Mixture | None  # of the outer coordinates


class Exploration:
    def __init__(
        self,
        target: Target,
        initial: FloatArray,
        prior: FloatArray,
        rng: np.random.Generator,
        start: Start | None = None,
    ) -> None:
        self.target, self.prior, self.start = target, prior, start
        self._seed, self._streams = int(rng.integers(2**63)), dict[str, np.random.Generator]()
        self.starts, self.scale = starting_points(target, initial, prior, self.stream("starts"))
        self._draws = self.starts[:0]  # of this posterior, or of a related one
        self._kept: list[Particles] = []
        self.has_modes_unfound = False  # as a search without gradients may judge
        if start is not None:
            self._begin_with(start.draws)

    def stream(self, name: str) -> np.random.Generator:
        """The generator of one stage, which no change to another stage affects."""
        if name not in self._streams:
            self._streams[name] = np.random.default_rng([self._seed, crc32(name.encode())])
        return self._streams[name]

    def _begin_with(self, draws: FloatArray) -> None:
        x = evenly(draws, _FEWEST_CHAINS if self.target.density.black_box else _MOST_CHAINS // 2)
        self._draws = x[np.isfinite(self.target.logp(x))]
        self.starts = np.concatenate([self._leads, self.starts])

    @property
    def _leads(self) -> FloatArray:
        return evenly(self._draws, _FEWEST_CHAINS)

    def adopt(self, draws: FloatArray) -> None:
        """Let the user's draws of the whole model lead the starts."""
        self._begin_with(self.target.locate(draws, self.stream("given")))

    # Structure

    @cached_property
    def pattern(self) -> tuple[sparse.csr_array, BoolArray]:
        """Of the Hessian, at a point where nothing is zero by chance or lost to rounding."""
        scale, x = np.minimum(self.scale, 1), self.starts[: min(len(self.starts), 12)]
        noise = self.stream("pattern").standard_normal((4, len(scale)))
        x = np.concatenate([self.starts[0] + 0.3 * scale * noise, x[::-1]])
        return hessian_pattern(self.target, x[np.isfinite(self.target.logp(x)).argmax()], scale)

    @property
    def is_derivative_free(self) -> bool:
        """Whether every call is so costly, or so noisy, that differences would not serve."""
        return self.target.density.black_box and not self.target.has_gradient

    @cached_property
    def has_latent_variables(self) -> bool:
        """Whether there are scales or very many coordinates, and most are coupled to few others."""
        target = self.target
        if not target.has_gradient or target.dimension <= _ALWAYS_DENSE:
            return False
        pattern, dense = self.pattern
        neighbours = np.where(dense, len(dense), pattern.sum(axis=1))
        has_scales = target.constrained.any() or target.dimension > _MOST_DENSE
        return bool(has_scales and np.median(neighbours) < len(dense) / 2)

    @cached_property
    def blocks(self) -> IntArray | None:
        """Each coordinate's block or -1, if the largest variables fall into independent blocks."""
        (pattern, dense), sizes = self.pattern, self.target.variable_sizes
        local, block_of = sizes == sizes.max(), np.full(len(sizes), -1)
        if sizes.max() < _LEAST_BLOCKS or dense[local].any():
            return None
        count, block_of[local] = connected_components(pattern[local][:, local], directed=False)
        return block_of if count == sizes.max() or count == local.sum() else None

    @cached_property
    def influence(self) -> FloatArray:
        """See `scales.influence`."""
        return influence(self.target, self.chains.flat, self.stream("influence"))

    @property
    def is_hierarchical(self) -> bool:
        """Whether it has latent variables, a funnel, or blocks that are each far from normal."""
        if self.has_latent_variables:
            return True
        if not self.target.has_gradient or self.target.has_plateau:
            return False
        if self.is_nearly_normal and not self.has_several_modes:
            return False
        if self.blocks is not None:  # whose modes multiply
            return True
        return not self.has_several_modes and is_funnel(self.target, self.influence)

    # Modes

    @cached_property
    def _search(self) -> ModeSearch | None:
        target, free = self.target, np.ones(self.target.dimension, bool)
        if not target.has_gradient or target.dimension > _MOST_DENSE:
            return None
        structure = Structure.dense(np.flatnonzero(free))
        if target.dimension > _ALWAYS_DENSE:
            structure = Structure.of(*self.pattern, free, target.gradient_cost)
        search = ModeSearch(
            Solver(target, structure), self.starts, self.scale, self.stream("search")
        )
        target.plan(60, search.first_cost / target.gradient_cost + 1000, gradient=True)
        search.follow(self._leads)
        search.run(_FIRST_SEARCH)
        return search

    @property
    def _search_so_far(self) -> ModeSearch | None:
        return vars(self).get("_search")

    @property
    def modes(self) -> list[Mode]:
        """Those that have been found, without looking for any."""
        return self._search_so_far.modes if self._search_so_far else []

    @property
    def has_several_modes(self) -> bool:
        return self._search_so_far is not None and self._search_so_far.distinct > 1

    @property
    def has_local_modes(self) -> bool:
        """As `has_several_modes`, but those with no mass count too."""
        return bool(self.modes and self._search_so_far and self._search_so_far.has_several)

    @property
    def is_ridge(self) -> bool:
        return bool(self._search_so_far and self._search_so_far.is_ridge)

    @property
    def has_many_modes(self) -> bool:
        search = self._search_so_far
        return self.has_modes_unfound or bool(
            search and search.may_have_missed and not search.is_ridge
        )

    def all_modes(self) -> Mixture | None:
        """A normal at each, after as long a search as it takes."""
        if self._search is None:
            return None
        # Beside a heavy tail, or among several modes, a narrow one may draw 1 start in 1,000.
        if self.modes and (self.has_several_modes or not self.is_nearly_normal):
            self._search.run(_FIRST_SEARCH, until_settled=False)
        if not self._search.is_settled:
            self._search.run(_LONG_SEARCH)
        return self._search.mixture() if self.modes else None

    def modes_from(self, x: FloatArray) -> list[MixtureComponent]:
        """A normal at each new mode that these points lead to."""
        return [] if self._search is None else [mode.normal for mode in self._search.follow(x)]

    @cached_property
    def _at_modes(self) -> Sample | None:
        if self.has_latent_variables or self._search is None or not self.modes:
            return None
        size = power_of_two(0.02 / self.target.cost, 64, 512)
        proposal = MixtureProposal(self.target, self._search.mixture())
        return proposal.sample(size, [self.stream("modes")])

    def _high_ends(self, sample: Sample) -> FloatArray:
        """High points that the sample does not cover, as at an edge, in a funnel or on a step.

        They are among the first starts, or where an optimisation ended at no mode.
        """
        assert self._search is not None
        x = np.concatenate([self._search.loose, self.starts[: self._search.first_starts]])
        rng = self.stream("modes")
        usual = np.quantile(self.target.logp(sample.resampled(32, rng)), 0.1)
        x = x[self.target.logp(x) > usual - _DEEP]
        return x[sample.log_weight_at(x, rng) > UNCOVERED] if len(x) else x

    @cached_property
    def is_nearly_normal(self) -> bool:
        """Whether normal densities at its modes describe it."""
        if (sample := self._at_modes) is None or self.is_ridge or self.target.has_plateau:
            return False
        return sample.efficiency > _NEARLY_NORMAL and not len(self._high_ends(sample))

    def one_peak(self) -> tuple[FloatArray, FloatArray]:
        """The centre and spread of the best mode, or if there is none, of the best chain."""
        if self._search is not None and self.modes:
            return self.modes[0].normal.centre, self.modes[0].normal.factor.scale
        x = self.chains.x[:, np.argmax(self.chains.logp.mean(axis=0))]
        return x.mean(axis=0), np.maximum(x.std(axis=0), self.chains.flat.conditional_scale)

    @property
    def rough_draws(self) -> FloatArray:
        if self._at_modes is not None and self.is_nearly_normal:
            return self._at_modes.resampled(256, self.stream("modes"))
        return self.chains.flat.x

    # Hamiltonian chains

    @property
    def _chain_count(self) -> int:
        if self.target.discrete.any():
            return _LABEL_CHAINS
        wanted = _PILOT_SECONDS / PILOT_GRADIENTS / self.target.gradient_cost
        return power_of_two(wanted, _FEWEST_CHAINS, _MOST_CHAINS)

    @cached_property
    def chains(self) -> PilotChains:
        """Short ones, which start near the modes, and wherever no mode was found.

        Only half start at draws that were given, since those may be stuck in one mode.
        """
        discrete, count = self.target.discrete, self._chain_count
        starts = self.starts[len(self._leads) :]
        factor = CovarianceFactor.diagonal(
            np.where(discrete, self.scale, np.minimum(self.scale, 1))
        )
        rng, effort = self.stream("chains"), 1 + bool(discrete.any())
        if (sample := self._at_modes) is not None and sample.efficiency > _GUIDING:
            factor = self.modes[0].normal.factor
            starts = np.vstack(
                [self._high_ends(sample)[: count // 4], sample.resampled(count, rng)]
            )
        starts = np.vstack([evenly(self._draws, count // 2), starts])
        gradients = effort**1.5 * PILOT_GRADIENTS
        self.target.plan(gradients, gradients * count, gradient=True)
        with aside("pilot chains"):
            return run_pilot(
                self.target, starts[np.arange(count) % len(starts)], factor, effort, rng
            )

    @property
    def chains_so_far(self) -> PilotChains | None:
        return vars(self).get("chains")

    @property
    def disputed(self) -> IntArray:
        """Coordinates, outside the largest variable, that the chains put in different modes."""
        x, sizes = self.chains.x, self.target.variable_sizes
        apart = np.ptp(x.mean(axis=0), axis=0) > _APART * np.median(x.std(axis=0), axis=0)
        return np.flatnonzero(apart & (sizes < sizes.max()))

    def move_on(self) -> None:
        """Renew the chains and particles, since a mixture that was fitted to them flatters them."""
        if (chains := self.chains_so_far) is None:
            return
        rng = self.stream("renewal")
        self.chains = chains.continued(self.target, rng)
        if self.smc is not None:
            x = chains.kernel.move(self.target, self.smc.x, _RENEWING_MOVES, rng)[0]
            self.smc = Particles(x, self.smc.log_mass)

    def outer_mixture(self, outer: IntArray) -> Mixture:
        """One wide component over these coordinates of the chains."""
        x, scale = self.chains.flat.x[:, outer], self.chains.flat.conditional_scale[outer]
        guess = CovarianceFactor.diagonal(np.maximum(x.std(axis=0), scale))
        one = fit_component(x, np.full(len(x), 1 / len(x)), None, guess)
        return Mixture.of([one.widened(1 + 0.4 / np.sqrt(len(outer)))])

    def kernel(self, sample: Sample) -> Kernel:
        """A Markov chain that mixes on the posterior."""
        if self.chains_so_far is not None:
            return self.chains_so_far.kernel
        assert sample.proposal.smooth_mixture is not None
        return Kernel.for_normal(sample.proposal.smooth_mixture.main.factor)

    # Particles

    @cached_property
    def smc(self) -> Particles | None:
        """None if it would not reach the posterior in the time that it is worth."""
        if self.target.density.black_box:
            return None
        is_source = self.target.dimension <= FEW_DIMENSIONS and not self.is_nearly_normal
        count, seconds = _FITTING_SMC if is_source else _CHECKING_SMC
        with aside("tempering from the prior"):
            return smc_from_prior(self.target, self.prior, count, seconds, self.stream("smc"))

    def keep(self, sample: Sample) -> None:
        """Later proposals must cover what this sample found, unless that rests on a few points."""
        if sample.efficiency * len(sample.x) > 10:
            self._kept.append(
                Particles(sample.resampled(256, self.stream("kept")), sample.log_marginal)
            )

    @property
    def particles(self) -> list[Particles]:
        return [*filter(None, [self.smc]), *self._kept]

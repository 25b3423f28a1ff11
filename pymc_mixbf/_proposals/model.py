"""A PyMC model with its fitted proposal: one component of the hypermodel."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_mixbf._compat import cached_property
from pymc_mixbf._errors import ModelError
from pymc_mixbf._mixtures.component import CovarianceFactor, fit_component
from pymc_mixbf._mixtures.density import FEW_DIMENSIONS, Mixture
from pymc_mixbf._mixtures.pool import Pool
from pymc_mixbf._mixtures.precision import Precision
from pymc_mixbf._mixtures.refit import grown
from pymc_mixbf._mixtures.rounds import draw_round, settled
from pymc_mixbf._proposals.family import MixtureFamily
from pymc_mixbf._proposals.proposal import Proposal, Sample
from pymc_mixbf._proposals.sources.exploration import Start
from pymc_mixbf._proposals.sources.hamiltonian import Kernel
from pymc_mixbf._proposals.transport.transport import Transport
from pymc_mixbf._records import Estimate, FloatArray, Groups
from pymc_mixbf._stats.bridge import bridge
from pymc_mixbf._stats.points import evenly, power_of_two
from pymc_mixbf._targets.model import ModelTarget
from pymc_mixbf._targets.posterior import posterior_groups
from pymc_mixbf._targets.target import Target

_MOST_ELEMENTS = 2_000_000  # in one batch of points
_CHECK_SECONDS, _CHECK_MOVES = 0.03, 4  # nominal; the moves take a chain well away from its start
_POOL_SECONDS, _MOVE_SECONDS = 5.0, 3.0  # nominal, for posterior draws
_BLACK_BOX_SECONDS = 15.0  # if a move of every draw takes longer, proposals are the better buy
_MOST_TRANSPORT_COMPONENTS = 16  # each costs a gradient at every step of a chain
# A tail is measured from this far out to twice as far: in the coordinate, usually a log, or in
# standard deviations if more. In a log, a half-normal's slope is 1, and a Gamma's is its shape.
_FAR, _FAR_DEVIATIONS, _SHOULDER_SLOPE = 15.0, 4.0, 0.75
_SPREAD_DRAWS = 256  # for a centre and a scale


@dataclass(frozen=True)
class AdaptedModel:
    """See `Component` for the methods."""

    name: str
    whole: ModelTarget
    trial: Sample  # of the chosen proposal
    kernel: Kernel
    warnings: tuple[str, ...]
    tried: str
    start: Start | None = None  # from which a related target can be fitted
    has_local_modes: bool = False  # however low: in a related model, one may be the highest
    given: FloatArray | None = None  # the user's draws of the whole model, for the cross-check

    @property
    def proposal(self) -> Proposal:
        return self.trial.proposal

    @property
    def target(self) -> Target:
        return self.proposal.target

    @property
    def dimension(self) -> int:
        return self.target.dimension

    @property
    def cost(self) -> float:
        return self.proposal.cost

    @property
    def group(self) -> int:
        return self.proposal.group

    @property
    def description(self) -> str:
        return self.proposal.description + self.target.remark

    def propose(self, size: int, rngs: Sequence[np.random.Generator]) -> FloatArray:
        d = max(1, self.dimension)
        part = power_of_two(_MOST_ELEMENTS / d, min(size, self.group), size)
        together = max(1, _MOST_ELEMENTS // (part * d))
        log_ratio = np.empty((len(rngs), size))
        for row in range(0, len(rngs), together):
            for column in range(0, size, part):
                with np.errstate(all="ignore"):
                    ratios = self.proposal.draw(part, rngs[row : row + together])[1]
                log_ratio[row : row + together, column : column + part] = ratios.reshape(-1, part)
        return log_ratio

    def weighted_points(
        self, size: int, rngs: Sequence[np.random.Generator]
    ) -> tuple[FloatArray, FloatArray]:
        """Points of the whole model and their log ratios, `size` from each generator in turn."""
        with np.errstate(all="ignore"):
            x, log_ratio = self.proposal.draw(size, rngs)
            return self.target.complete(x, rngs[0]), log_ratio

    def place(self, rng: np.random.Generator) -> tuple[FloatArray, FloatArray]:
        """The whole posterior's centre, and a scale for each coordinate."""
        draws = self.target.complete(self.trial.resampled(_SPREAD_DRAWS, rng), rng)
        low, centre, high = np.quantile(draws, [0.16, 0.5, 0.84], axis=0)
        return centre, np.where(high > low, (high - low) / 2, 1.0)

    def may_hide_mass(self, rng: np.random.Generator) -> bool:
        """Whether a related model may have mass that a fit around one mode would miss.

        That is in a local mode, or on a long shoulder where the likelihood has levelled off.
        """
        if self.has_local_modes or not self.whole.dimension:
            return self.has_local_modes
        centre, scale = self.place(rng)
        steps = np.diag(np.maximum(_FAR, _FAR_DEVIATIONS * scale))
        with np.errstate(all="ignore"):
            near, far = (self.whole.logp(centre + k * np.vstack([steps, -steps])) for k in (1, 2))
            return bool((near - far < _SHOULDER_SLOPE * _FAR).any())

    def cross_check(self, estimate: Estimate, rng: np.random.Generator) -> Estimate:
        if not self.dimension:
            return Estimate(self.trial.log_marginal, 0.0)
        proposal = self.proposal.reversible
        in_chains = self.given is not None
        each = _CHECK_MOVES * Kernel.cost(self.target) * (not in_chains)
        each += proposal.cost * proposal.group
        count = power_of_two(_CHECK_SECONDS / each, 32, 256)
        with np.errstate(all="ignore"):
            if self.given is not None:
                x = self.target.locate(evenly(self.given, count), rng)
            else:
                start = self.trial.resampled(count, rng)
                x = self.kernel.move(self.target, start, _CHECK_MOVES, rng)[0]
            inside = proposal.log_ratio_at(x, rng)
            if proposal is self.proposal:
                outside = self.trial.log_ratio.reshape(32, -1)
                return bridge(inside, outside, estimate.value, in_chains)
            outside = proposal.draw(2 * count, [rng])[1][:, None]
            check = bridge(inside, outside, estimate.value, in_chains)
        return Estimate(check.value, check.error)  # its ratios are not those of the estimate

    def posterior(self, chains: int, draws: int, rng: np.random.Generator) -> Groups:
        """Each chain has proposals of its own, so that R-hat and ESS mean what they should."""
        with np.errstate(all="ignore"):
            x = np.concatenate([self._chain(draws, 1 / chains, own) for own in rng.spawn(chains)])
            return self.in_own_terms(x, chains, rng)

    def _chain(self, draws: int, share: float, rng: np.random.Generator) -> FloatArray:
        """Weighted proposals, resampled and then moved apart by a Markov chain."""
        if not self.dimension:
            return np.empty((draws, 0))
        wanted = 2 * draws * self.group**0.5 / max(self.trial.efficiency, 0.05)
        one_move = draws / share * Kernel.cost(self.target)
        unmoved = self.target.density.black_box and one_move > _BLACK_BOX_SECONDS
        seconds = _BLACK_BOX_SECONDS if unmoved else _POOL_SECONDS
        most = share * min(seconds / self.cost, 5 * _MOST_ELEMENTS / self.dimension)
        pool = self.proposal.sample(power_of_two(wanted, max(64, self.group), most), [rng])
        # Copies of one point stay together, where the autocorrelation shows them.
        x = pool.resampled(draws, rng)
        direction = rng.standard_normal(self.dimension)
        _, first, copies = np.unique(
            np.nan_to_num(x @ direction), return_index=True, return_inverse=True
        )
        x = x[np.argsort(first[copies], kind="stable")]
        if unmoved or (len(pool.x) > wanted / 1.5 and pool.efficiency > 0.7):
            return x
        moves = int(np.clip(share * _MOVE_SECONDS / (draws * Kernel.cost(self.target)), 1, 10))
        return self.kernel.move(self.target, x, moves, rng)[0]

    def in_own_terms(self, x: FloatArray, chains: int, rng: np.random.Generator) -> Groups:
        """Points of the target, one chain after another, as the groups of a trace."""
        return posterior_groups(
            self.whole.model, self.whole.layout, self.target.complete(x, rng), chains
        )

    @property
    def transport_description(self) -> str:
        return (
            self.transport.mixture.description + self.target.remark
            if self.dimension
            else self.description
        )

    @cached_property
    def transport(self) -> Transport:
        """For the Markov chain samplers. If the proposal is no mixture, one is fitted to it."""
        if self.target.discrete.any() or not self.target.smooth:
            raise ModelError(
                f"Model {self.name!r} has discrete variables with too many combinations to sum "
                "over, so it cannot be aligned for this sampler. Use compare with the default "
                "sampler, or align=False."
            )
        mixture = self.proposal.smooth_mixture
        if mixture is None:
            rng, factor = np.random.default_rng(0), self.kernel.factor
            size = power_of_two(1 / self.cost, 512, 4096)
            with np.errstate(all="ignore"):
                x = self.proposal.sample(size, [rng]).resampled(size, rng)
                score = np.nan_to_num(self.target.logp_and_gradient(x)[1], posinf=0, neginf=0)
                guess = CovarianceFactor.diagonal(
                    np.where(x.std(axis=0) > 0, x.std(axis=0), factor.scale)
                )
                mixture = Mixture.of([fit_component(x, np.full(size, 1 / size), score, guess)])
                # With one component, a chain visits a funnel's neck too seldom.
                if self.dimension <= FEW_DIMENSIONS:
                    draw_round(pool := Pool(MixtureFamily(self.target)), mixture, rng)
                    mixture = settled(mixture, pool, Precision(), rng)
                    if len(mixture.components) == 1:
                        mixture = min(mixture, grown(mixture, pool, 2, rng), key=pool.misfit)
        kept = np.argsort(-mixture.shares)[:_MOST_TRANSPORT_COMPONENTS]
        components, shares = tuple(mixture.components[i] for i in kept), mixture.shares[kept]
        return Transport(self.target, Mixture(components, shares / shares.sum()))

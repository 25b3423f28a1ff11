"""One linear model in a comparison: the adaptive loop fits a mixture to its log g."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_mixbf._compat import cached_property
from pymc_mixbf._mixtures.component import CovarianceFactor, MixtureComponent
from pymc_mixbf._mixtures.density import Mixture
from pymc_mixbf._mixtures.pool import Pool
from pymc_mixbf._mixtures.precision import Precision
from pymc_mixbf._mixtures.refit import with_safe_tails
from pymc_mixbf._mixtures.rounds import draw_round, settled
from pymc_mixbf._records import BoolArray, Component, Estimate, FloatArray, Groups
from pymc_mixbf._run.fit import REPLICATES
from pymc_mixbf._stats.points import power_of_two
from pymc_mixbf._stats.ratios import normalised, resample
from pymc_mixbf._stats.summary import RatioSummary
from pymc_mixbf._terms.batch import Batch
from pymc_mixbf.defaults._marginals import LinearMarginals
from pymc_mixbf.defaults._priors import Quadrature

_CHECK_SIZE = 32  # ratios in each replicate of the second estimate
_OVERSAMPLING = 4  # proposals for each posterior draw


@dataclass(frozen=True)
class LogG:
    """See `Marginal`. Its coordinates are the g that the model has."""

    marginals: LinearMarginals
    model: BoolArray

    noise, has_scores = 0.0, False

    @cached_property
    def present(self) -> BoolArray:
        return self.marginals.present(self.model[None])[0]

    @cached_property
    def batch(self) -> Batch:
        return Batch(self.marginals)

    @property
    def dimension(self) -> int:
        return int(self.present.sum())

    @property
    def cost(self) -> float:
        return self.marginals.cost(1)

    def whole(self, x: FloatArray) -> FloatArray:
        s = np.zeros((len(x), len(self.present)))
        s[:, self.present] = x
        return s

    def logp(self, x: FloatArray, rng: np.random.Generator | None = None) -> FloatArray:
        return self.marginals.approximate(self.model[None], self.whole(x)[None])[0]

    def scores(self, x: FloatArray) -> FloatArray:
        raise NotImplementedError

    def posterior(self, x: FloatArray, chains: int, rng: np.random.Generator) -> Groups:
        models = np.tile(self.model, (len(x), 1))
        values = self.marginals.values(models, self.whole(x), rng)
        groups = self.marginals.draws(models, values, chains)
        del groups["absent"]
        return groups


def fit_linear(marginals: LinearMarginals, model: BoolArray, rng: np.random.Generator) -> Component:
    target = LogG(marginals, model)
    if marginals.is_regression or not target.dimension:
        with np.errstate(all="ignore"):
            exact = (
                marginals.of_regressions(model[None])
                if target.dimension
                else target.logp(np.empty((1, 0)))
            )
        return Quadrature(float(exact[0]), partial(_by_profiles, target))
    with np.errstate(all="ignore"):
        profile, own = target.batch.profiles(model[None]), target.present
        factor = CovarianceFactor.of(profile.axes[0][np.ix_(own, own)].T)
        mixture, pool = (
            Mixture.of([MixtureComponent.normal(profile.centre[0, own], factor)]),
            Pool(target),
        )
        draw_round(pool, mixture, rng)
        return AdaptedLinear(
            target, with_safe_tails(settled(mixture, pool, Precision(), rng), pool)
        )


def _by_profiles(target: LogG, chains: int, draws: int, rng: np.random.Generator) -> Groups:
    with np.errstate(all="ignore"):
        ((models, values),) = target.batch.draws(
            target.model[None], np.array([chains * draws]), rng
        )
    groups = target.marginals.draws(models, values, chains)
    del groups["absent"]
    return groups


@dataclass(frozen=True)
class AdaptedLinear:
    """See `Component`."""

    target: LogG
    mixture: Mixture

    group, warnings = 2, ()

    @property
    def cost(self) -> float:
        return self.target.cost + self.mixture.cost

    @property
    def description(self) -> str:
        return f"{self.mixture.description}, with the effects integrated out"

    def _weighted(
        self, size: int, rngs: Sequence[np.random.Generator]
    ) -> tuple[FloatArray, FloatArray]:
        with np.errstate(all="ignore"):
            x, log_density = self.mixture.draw(size, rngs)
            return x, np.nan_to_num(self.target.logp(x) - log_density, nan=-np.inf, neginf=-np.inf)

    def propose(self, size: int, rngs: Sequence[np.random.Generator]) -> FloatArray:
        return self._weighted(size, rngs)[1].reshape(len(rngs), size)

    def cross_check(self, estimate: Estimate, rng: np.random.Generator) -> Estimate:
        """By a proposal of another kind, with long tails along each axis."""
        with np.errstate(all="ignore"):
            ratios = self.target.batch.log_ratios(
                self.target.model[None], REPLICATES, _CHECK_SIZE, rng
            )
        summary = RatioSummary.of(ratios[0])
        # Its own error may be understated, but not by more than a few ratios' weight.
        return Estimate(
            summary.estimate.value, float(np.hypot(summary.estimate.error, 4 / summary.ess))
        )

    def posterior(self, chains: int, draws: int, rng: np.random.Generator) -> Groups:
        size = power_of_two(_OVERSAMPLING * chains * draws, 256, np.inf)
        x, log_ratio = self._weighted(size, [rng])
        return self.target.posterior(
            x[resample(normalised(log_ratio), chains * draws, rng)], chains, rng
        )

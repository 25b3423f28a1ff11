"""A PyMC model with its fitted proposal: one component of the hypermodel."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_mixbf._errors import ModelError
from pymc_mixbf._proposals.fit import Fit, discrete_pilot, fit
from pymc_mixbf._proposals.hamiltonian import Kernel
from pymc_mixbf._proposals.search import starting_points
from pymc_mixbf._proposals.symbolic import log_ratio_graph
from pymc_mixbf._proposals.trial import Trial, power_of_two
from pymc_mixbf._records import Estimate, FloatArray, Groups
from pymc_mixbf._stats.bridge import bridge
from pymc_mixbf._targets.compressed import Compressed
from pymc_mixbf._targets.density import Density
from pymc_mixbf._targets.posterior import posterior_groups
from pymc_mixbf._targets.relaxed import Relaxed
from pymc_mixbf._targets.summed import Summed, Terms, Window
from pymc_mixbf._targets.target import Target, without_nan

_PRIOR_DRAWS = 4096
_MOST_ELEMENTS = 2_000_000  # in one batch of points


@dataclass(frozen=True)
class AlignedModel:
    """See `Component` for the methods."""

    name: str
    model: pm.Model
    density: Density
    target: Target
    fit: Fit

    @property
    def dimension(self) -> int:
        return self.target.dimension

    @property
    def cost(self) -> float:
        return self.target.cost + self.fit.trial.proposal.cost

    @property
    def group(self) -> int:
        return self.fit.trial.proposal.group

    @property
    def description(self) -> str:
        summed = ", discrete variables summed out" * isinstance(self.target, Summed)
        return self.fit.trial.proposal.description + summed

    @property
    def warnings(self) -> tuple[str, ...]:
        with np.errstate(all="ignore"):
            size = power_of_two(0.01 / self.target.cost, 32, 2048)
            return (*self.fit.warnings, *self.target.doubts(self.fit.trial.x[:size]))

    def propose(self, size: int, rngs: Sequence[np.random.Generator]) -> FloatArray:
        if not self.dimension:
            return np.full((len(rngs), size), self.fit.trial.log_marginal)
        part = power_of_two(_MOST_ELEMENTS / self.dimension, 1, size)
        together = max(1, _MOST_ELEMENTS // (part * self.dimension))
        log_ratio = np.empty((len(rngs), size))
        for row in range(0, len(rngs), together):
            for column in range(0, size, part):
                with np.errstate(all="ignore"):
                    x, log_density = self.fit.trial.proposal.draw(part, rngs[row : row + together])
                    ratios = without_nan(self.target.logp(x) - log_density)
                log_ratio[row : row + together, column : column + part] = ratios.reshape(-1, part)
        return log_ratio

    def _trial(self, size: int, rng: np.random.Generator) -> Trial:
        return Trial.of(self.target, self.fit.trial.proposal, size, rng)

    def cross_check(self, estimate: Estimate, rng: np.random.Generator) -> Estimate:
        if not self.dimension:
            return Estimate(self.fit.trial.log_marginal, 0.0)
        proposal, moves = self.fit.trial.proposal, 4
        each = moves * Kernel.cost(self.target) + proposal.cost * (proposal.group + 4)
        count = power_of_two(0.03 / each, 32, 256)
        with np.errstate(all="ignore"):
            start = self._trial(max(4 * count, 16 * proposal.group), rng).resampled(count, rng)
            x = self.fit.kernel.move(self.target, start, moves, rng)
            inside = self.target.logp(x) - proposal.log_density(x)
            outside = self.propose(max(count // 8, proposal.group), rng.spawn(32))
            return bridge(inside, outside, estimate.value)

    def posterior(self, chains: int, draws: int, rng: np.random.Generator) -> Groups:
        """Weighted proposals, resampled and then moved apart by a Markov chain."""
        total = chains * draws
        x = np.empty((total, 0))
        with np.errstate(all="ignore"):
            if self.dimension:
                wanted = 2 * total * self.fit.trial.proposal.group**0.5
                wanted /= max(self.fit.trial.efficiency, 0.05)
                most = min(5 / self.cost, 5 * _MOST_ELEMENTS / self.dimension)
                pool = self._trial(power_of_two(wanted, 256, most), rng)
                x = pool.resampled(total, rng)
                if len(pool.x) < wanted / 1.5 or pool.efficiency < 0.7:
                    moves = int(np.clip(3 / (total * Kernel.cost(self.target)), 1, 10))
                    x = self.fit.kernel.move(self.target, x, moves, rng)
            whole = self.target.complete(x, rng)
        return posterior_groups(self.model, self.density.layout, whole, chains)

    def log_ratio_graph(self, u: Any) -> Any:
        """The log of this component over the standard normal density, at a symbolic point."""
        if not self.dimension:
            return u.sum() + self.fit.trial.log_marginal
        if self.fit.affine is None:
            raise ModelError(
                f"Model {self.name!r} has discrete variables with too many combinations to sum "
                "over, so it cannot be aligned for this sampler. Use compare with the default "
                "sampler, or align=False."
            )
        return log_ratio_graph(self.target, self.fit.affine, u)


def align(name: str, model: pm.Model, rng: np.random.Generator) -> AlignedModel:
    """Fit a proposal to `model`, or raise `NoDensity`."""
    with np.errstate(all="ignore"):
        density = Density(model, rng, _PRIOR_DRAWS)
        summed = _summed(density, rng) if density.discrete.any() else None
        target, fitted = summed or _unsummed(density, rng)
        if fitted.affine is not None and not fitted.warnings:
            target, fitted = _with_short_tails(target, fitted, rng)
    return AlignedModel(name, model, density, target, fitted)


def _with_short_tails(target: Target, fitted: Fit, rng: np.random.Generator) -> tuple[Target, Fit]:
    """Fit again if the posterior has power-law tails, which no proposal here would cover."""
    draws = fitted.trial.resampled(256, rng)
    compressed = Compressed.if_needed(target, draws)
    if compressed is None:
        return target, fitted
    starts = compressed.compress(draws)
    refitted = fit(compressed, starts[0], starts, rng)
    sound = refitted.trial.efficiency > 0.3 * fitted.trial.efficiency and not refitted.warnings
    whole = refitted.trial.log_marginal > fitted.trial.log_marginal - 0.1
    return (compressed, refitted) if sound and whole else (target, fitted)


def _unsummed(density: Density, rng: np.random.Generator) -> tuple[Target, Fit]:
    start, prior = density.layout.start, density.prior
    if not (density.discrete.any() and Relaxed.suits(density)):
        return density, fit(density, start, prior, rng)
    # Long jumps between whole numbers find the mass, where a gradient would stop at any bump.
    pilot = discrete_pilot(density, *starting_points(density, start, prior, rng), rng)
    target, x = Relaxed(density), rng.permutation(pilot.x.reshape(-1, density.dimension))
    best = pilot.x[-1, np.argmax(pilot.logp[-1])]
    fitted = fit(target, target.relax(best), target.relax(x), rng, smooth=False)
    return target, replace(fitted, affine=None)


def _summed(density: Density, rng: np.random.Generator) -> tuple[Summed, Fit] | None:
    """Fit with the discrete variables summed out, over a window that grows to hold their mass."""
    terms, window, smooth = Terms(density), Window.of_prior(density), ~density.discrete
    x = starting_points(density, density.layout.start, density.prior, rng)[0][:8]
    for _ in range(5):
        target = Summed.affordable(terms, window, x, rng)
        if target is None:
            return None
        fitted = fit(target, density.layout.start[smooth], density.prior[:, smooth], rng)
        # The edges of the window are reached from the tails of the posterior.
        logp = target.logp(fitted.trial.x)
        draws = fitted.trial.resampled(16, rng)
        plausible = np.flatnonzero(logp > target.logp(draws).min() - 8)
        tails = fitted.trial.x[plausible[np.argsort(logp[plausible])[:16]]]
        draws = np.concatenate([draws, tails])
        x = target.complete(draws, rng)
        if target.is_exact(draws, rng):
            wider = window.widened(density, x)
            if window.covers(wider):
                return target, fitted
            # With room to spare, so that the next fit is the last.
            window = wider.widened(density, x, margin=15.0)
        x = x[np.isfinite(density.logp(x))][::2]
    return None

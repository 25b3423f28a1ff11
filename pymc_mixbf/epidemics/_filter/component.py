"""The filter as a component of the hypermodel."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.special import gammaln

from pymc_mixbf._records import CrossCheck, Estimate, FloatArray, Groups, IntArray
from pymc_mixbf._stats.ratios import log_mean, normalised, resample
from pymc_mixbf._workers import checkpoint
from pymc_mixbf.epidemics._draws import posterior_groups, sir_variables
from pymc_mixbf.epidemics._filter.particles import run_filter
from pymc_mixbf.epidemics._paths.outbreak import Outbreak

_PRIOR_SHARE = 0.03  # of the proposals of each rate, so that they cover everything
_EVENT_SECONDS = 1.5e-8  # nominal, for one simulated infection
_POSTERIOR_SECONDS = 15.0  # nominal: as long as a user will wait for the draws
_CHECK_DRAWS = 128  # enough to show a part of the posterior that has a few percent of its mass


@dataclass(frozen=True)
class FilterRuns:
    """One entry for each run of the filter, with one of its final particles."""

    log_rates: FloatArray  # of beta and of the periods' rate: (2, runs)
    log_weight: FloatArray
    infected: IntArray
    start: FloatArray
    seconds: float  # nominal, for an average run


@dataclass(frozen=True)
class FilterComponent:
    """The log rates are proposed from a histogram. Now and then, either comes from its prior."""

    outbreak: Outbreak
    origin: float  # the time that the kernels call 0
    table: FloatArray
    nodes: tuple[FloatArray, FloatArray]
    chances: FloatArray  # of the cells between the nodes
    particles: int
    cost: float = 0.0
    warnings: tuple[str, ...] = ()
    group = 1

    group = 1

    @property
    def description(self) -> str:
        return f"filter of {self.particles} simulated outbreaks"

    def run(self, count: int, rng: np.random.Generator) -> FilterRuns:
        log_rates = self._draw_rates(count, rng)
        beta, rate = np.exp(log_rates)
        results = np.empty((4, count))
        batch = max(int(1e6 / (self.particles * self.outbreak.population)), 1)
        for first in range(0, count, batch):
            checkpoint()
            rows = slice(first, first + batch)
            results[:, rows] = run_filter(
                self.outbreak, self.table, beta[rows], rate[rows], self.particles, rng
            )
        log_like, infected, start, work = results
        log_weight = log_like + self._log_prior_over_proposal(log_rates)
        seconds = work.mean() * _EVENT_SECONDS
        return FilterRuns(log_rates, log_weight, infected.astype(np.int64), start, seconds)

    def _draw_rates(self, count: int, rng: np.random.Generator) -> FloatArray:
        priors = self.outbreak.beta_prior, self.outbreak.rate_prior
        cells = np.unravel_index(resample(self.chances.ravel(), count, rng), self.chances.shape)
        values = []
        for nodes, cell, (a, b) in zip(self.nodes, cells, priors, strict=True):
            width = nodes[1] - nodes[0]
            from_prior = np.log(np.maximum(rng.gamma(a, 1 / b, count), 1e-100))
            learned = nodes[cell] + width * rng.random(count)
            values.append(np.where(rng.random(count) < _PRIOR_SHARE, from_prior, learned))
        return np.array(values)

    def _log_prior_over_proposal(self, log_rates: FloatArray) -> FloatArray:
        priors = self.outbreak.beta_prior, self.outbreak.rate_prior
        found, factors = [], []
        for nodes, x, (a, b) in zip(self.nodes, log_rates, priors, strict=True):
            width = nodes[1] - nodes[0]
            log_prior = a * (np.log(b) + x) - b * np.exp(x) - gammaln(a)
            found.append(nodes.searchsorted(x))
            factors.append(np.log((1 - _PRIOR_SHARE) / width) - log_prior)
        chances, share = np.pad(self.chances, 1), np.log(_PRIOR_SHARE)
        with np.errstate(divide="ignore"):  # four terms: which of the two came from the histogram
            terms = [
                np.log(chances[found[0], found[1]]) + factors[0] + factors[1],
                np.log(chances.sum(axis=1)[found[0]]) + factors[0] + share,
                np.log(chances.sum(axis=0)[found[1]]) + factors[1] + share,
                np.full(log_rates.shape[1], 2 * share),
            ]
        return -np.logaddexp.reduce(terms)

    def propose(self, size: int, rngs: Sequence[np.random.Generator]) -> FloatArray:
        return np.array([self.run(size, rng).log_weight for rng in rngs])

    def cross_check(self, estimate: Estimate, rng: np.random.Generator) -> CrossCheck:
        """More particles, at rates that are spread more widely."""
        spread = gaussian_filter(self.chances, np.array(self.chances.shape) / 12)
        chances = 0.6 * self.chances + 0.4 * spread / spread.sum()
        wide = replace(self, chances=chances, particles=2 * self.particles)
        size = int(np.clip(0.02 / self.cost, 8, 256))
        rows = np.array([log_mean(wide.run(size, rng).log_weight) for _ in range(32)])
        error = np.std(normalised(rows) * rows.size, ddof=1) / np.sqrt(rows.size)
        # Posterior draws, by resampling. For their ratios to be like the proposals', they have the
        # usual number of particles, and are weighed against the usual histogram.
        runs = replace(self, chances=chances).run(16 * size, rng)
        drawn = resample(normalised(runs.log_weight), _CHECK_DRAWS, rng)
        log_rates = runs.log_rates[:, drawn]
        log_like = runs.log_weight[drawn] - wide._log_prior_over_proposal(log_rates)
        log_ratio = log_like + self._log_prior_over_proposal(log_rates)
        return CrossCheck(float(log_mean(rows)), float(error), log_ratio)

    def posterior(self, chains: int, draws: int, rng: np.random.Generator) -> Groups:
        total = chains * draws
        runs = self.run(max(min(int(_POSTERIOR_SECONDS / self.cost), 8 * total), 256), rng)
        # In order, so that repeats of one draw are neighbours and lower the effective sample size.
        rows = np.sort(resample(normalised(runs.log_weight), total, rng))
        beta, rate = np.exp(runs.log_rates[:, rows])
        start = self.origin + runs.start[rows]
        values = sir_variables(self.outbreak, beta, rate, runs.infected[rows], start)
        return posterior_groups(values, chains)

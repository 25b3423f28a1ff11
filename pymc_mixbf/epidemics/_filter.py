"""Proposals from a particle filter, for a Markov outbreak with a known start that is still going.

The data then say little about how many are infected, and the posterior may stretch from a slow
outbreak to one that infected everyone at once. The model's own infection process covers all that.
One proposal is a value of beta with a swarm of such paths, weighed by the removals. The removal
rate is integrated out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import exp, lgamma, log

import numpy as np
from scipy.special import gammainccinv, gammaln

from pymc_mixbf._estimate.ratios import efficiency, log_mean, normalised
from pymc_mixbf._records import Estimate, FloatArray, Groups, IntArray
from pymc_mixbf._workers import checkpoint
from pymc_mixbf.epidemics._draws import posterior_groups, sir_variables
from pymc_mixbf.epidemics._jit import kernel
from pymc_mixbf.epidemics._paths.outbreak import Outbreak
from pymc_mixbf.epidemics._paths.pilot import resample

_LARGEST_POPULATION = 100_000
_PRIOR_SHARE = 0.02  # of the proposals of beta, so that they cover everything
_EVENT_SECONDS = 2e-8  # nominal
_ROUND_SECONDS = 0.8
_FEWEST, _MOST = 16, 2048  # particles
_EFFICIENCY = 0.5
_TRIAL = 256


@dataclass(frozen=True)
class Swarms:
    """One entry for each run of the filter, with one of its final particles."""

    beta: FloatArray
    log_weight: FloatArray
    infected: IntArray
    duration: FloatArray
    events: float  # simulated in a run, on average


@dataclass(frozen=True)
class FilterComponent:
    outbreak: Outbreak
    nodes: FloatArray  # of log beta
    chances: FloatArray  # of the cells between them
    particles: int
    cost: float = 0.0

    warnings = ()

    @property
    def description(self) -> str:
        return f"filter of {self.particles} simulated outbreaks"

    def run(self, count: int, rng: np.random.Generator) -> Swarms:
        (a, b), width = self.outbreak.beta_prior, self.nodes[1] - self.nodes[0]
        log_beta = self.nodes[resample(self.chances, count, rng)] + width * rng.random(count)
        from_prior = np.log(np.maximum(rng.gamma(a, 1 / b, count), 1e-300))
        log_beta = np.where(rng.random(count) < _PRIOR_SHARE, from_prior, log_beta)
        beta = np.exp(log_beta)
        histogram = np.pad(self.chances / width, 1)[self.nodes.searchsorted(log_beta)]
        log_prior = a * (np.log(b) + log_beta) - b * beta - gammaln(a)
        with np.errstate(divide="ignore"):
            learned = np.log((1 - _PRIOR_SHARE) * histogram) - log_prior

        results = np.empty((4, count))
        batch = max(int(1e7 / (self.particles * self.outbreak.population)), 1)
        for first in range(0, count, batch):
            checkpoint()
            rows = slice(first, first + batch)
            results[:, rows] = _filter(self.outbreak, beta[rows], self.particles, rng)
        log_weight = results[0] - np.logaddexp(np.log(_PRIOR_SHARE), learned)
        return Swarms(beta, log_weight, results[1].astype(np.int64), results[2], results[3].mean())

    def propose(self, size: int, rngs: Sequence[np.random.Generator]) -> FloatArray:
        return np.array([self.run(size, rng).log_weight for rng in rngs])

    def cross_check(self, estimate: Estimate, rng: np.random.Generator) -> Estimate:
        """Larger swarms, with half the values of beta spread evenly over its whole range."""
        chances = (self.chances + 1 / self.chances.size) / 2
        wide = replace(self, chances=chances, particles=2 * self.particles)
        rows = np.array([log_mean(wide.run(16, rng).log_weight) for _ in range(24)])
        error = np.std(normalised(rows) * rows.size, ddof=1) / np.sqrt(rows.size)
        return Estimate(float(log_mean(rows)), float(error))

    def posterior(self, chains: int, draws: int, rng: np.random.Generator) -> Groups:
        total = chains * draws
        swarms = self.run(int(np.clip(20 / self.cost, _TRIAL, max(4 * total, _TRIAL))), rng)
        # In order, so that repeats of one draw are neighbours and lower the effective sample size.
        rows = np.sort(resample(normalised(swarms.log_weight), total, rng))
        a, b = self.outbreak.rate_prior
        rate = rng.gamma(a + self.outbreak.cases, 1 / (b + swarms.duration[rows]))
        values = sir_variables(self.outbreak, swarms.beta[rows], rate, swarms.infected[rows])
        return posterior_groups(values, chains)


def fit_filter(
    outbreak: Outbreak, rng: np.random.Generator
) -> tuple[FilterComponent, FloatArray] | None:
    """A tuned filter with the log weights of a trial, or None if the filter does not suit.

    A small swarm can die out wherever the data are informative, and look efficient on the rest. So
    large swarms say where beta lies, and smaller ones must then be efficient there.
    """
    suitable = outbreak.shape == 1 and outbreak.fixed_start and outbreak.most_hidden
    if not suitable or outbreak.population > _LARGEST_POPULATION:
        return None
    nodes = _nodes(outbreak)
    cells = nodes.size - 1
    component = FilterComponent(outbreak, nodes, np.full(cells, 1 / cells), _FEWEST)
    for count in (cells, _TRIAL // 2, _TRIAL // 2):
        each = component.run(32, rng).events / component.particles * _EVENT_SECONDS
        largest = np.clip(_ROUND_SECONDS / (count * each), _FEWEST, 64 * (outbreak.cases + 1))
        component = replace(component, particles=min(int(largest), _MOST))
        trial = component.run(count, rng)
        component = replace(component, chances=_learned(component, trial))
    if efficiency(trial.log_weight) < _EFFICIENCY / 2:
        return None
    particles, most = _FEWEST, component.particles
    while True:
        component = replace(component, particles=min(particles, most))
        trial = component.run(_TRIAL, rng)
        if efficiency(trial.log_weight) > _EFFICIENCY or particles >= most:
            return replace(component, cost=trial.events * _EVENT_SECONDS), trial.log_weight
        particles *= 2 if efficiency(trial.log_weight) > 0.15 else 4


def _nodes(outbreak: Outbreak) -> FloatArray:
    """From where nobody would be infected to where the prior ends."""
    (a, b), cases = outbreak.beta_prior, outbreak.cases
    most = np.log(gammainccinv(a + 1, 1e-6) / b)
    slow = np.log(outbreak.scale / (outbreak.population * outbreak.span))
    least = min(slow, np.log(a / b)) - 1 - 8 / np.sqrt(a + max(cases - 1, 0) + 0.2)
    most = max(most, min(slow + np.log(cases + 1), np.log((a + cases) / b)) + 1)
    return np.linspace(least, most, int(np.clip((most - least) * np.sqrt(a + cases + 8), 32, 256)))


def _learned(component: FilterComponent, trial: Swarms) -> FloatArray:
    """Move the histogram towards the trial's weights, smoothed so that no cell is starved."""
    if not np.isfinite(trial.log_weight).any():
        return component.chances
    weights = normalised(trial.log_weight)
    mass = np.histogram(np.log(trial.beta), component.nodes, weights=weights)[0] + 1e-12
    reach = np.arange(-8, 9)
    mass = np.convolve(mass, 0.4 ** np.abs(reach), mode="same")
    return 0.35 * component.chances + 0.65 * mass / mass.sum()


@kernel
def _filter(
    outbreak: Outbreak, betas: FloatArray, particles: int, rng: np.random.Generator
) -> FloatArray:
    """For each beta: the log of an unbiased likelihood, one particle's state, and the work done."""
    lower, upper, exact, start, end, population, scale = outbreak[:7]
    a, b = outbreak.rate_prior
    cases, results = upper.size, np.empty((4, betas.size))
    infected, duration = np.empty((2, particles)), np.empty((2, particles))
    weight = np.empty(particles)
    for run in range(betas.size):
        pair = betas[run] / scale
        for p in range(particles):
            infected[0, p], duration[0, p] = 1.0, 0.0
        log_like = lgamma(a + cases) - lgamma(a)
        then, done, side, events, last = start, 0, 0, 0.0, False
        while not last and log_like > -np.inf:
            # One stage: up to the next exact time, or through the next interval that has cases.
            last = done == cases
            count = 0 if last else 1
            while done + count < cases and upper[done + count] == upper[done]:
                count += 1
            until, top = end if last else upper[done], -np.inf
            width = 0.0 if last or exact else until - lower[done]
            for p in range(particles):
                m, total, now, fit = infected[side, p], duration[side, p], then, 0.0
                removal = until - width
                for k in range(count + 1):
                    if k == count:
                        removal = until
                    elif width > 0:  # the next of the interval's uniform order statistics
                        removal = until - (until - removal) * rng.random() ** (1 / (count - k))
                    while now < removal:
                        active = m - done - k
                        force = pair * (population - m) * active
                        wait = rng.standard_exponential() / force if force > 0 else np.inf
                        total += active * min(wait, removal - now)
                        m += now + wait < removal
                        now = min(now + wait, removal)
                    if k < count:
                        if m - done - k < 1:
                            fit = -np.inf
                            break
                        fit += log(m - done - k)
                fit += (a + done) * log(b + duration[side, p]) - (a + done + count) * log(b + total)
                events += m - infected[side, p] + count + 2
                infected[side, p], duration[side, p], weight[p] = m, total, fit
                top = max(top, fit)
            if top == -np.inf:
                log_like = top
                break
            mass = 0.0
            for p in range(particles):
                mass += exp(weight[p] - top)
                weight[p] = mass
            log_like += top + log(mass / particles)
            if width > 0:
                log_like += count * log(width) - lgamma(count + 1)
            parent, offset = 0, rng.random()
            for p in range(particles):
                while weight[parent] < (p + offset) * mass / particles and parent < particles - 1:
                    parent += 1
                infected[1 - side, p] = infected[side, parent]
                duration[1 - side, p] = duration[side, parent]
            then, done, side = until, done + count, 1 - side
        p = int(rng.random() * particles)
        results[0, run], results[1, run] = log_like, infected[side, p]
        results[2, run], results[3, run] = duration[side, p], events
    return results

"""Check a proposal against points that were found in other ways, and that it should cover."""

from dataclasses import dataclass
from enum import Enum

import numpy as np

from pymc_mixbf._mixtures.pool import UNCOVERED
from pymc_mixbf._mixtures.precision import Precision
from pymc_mixbf._proposals.proposal import Proposal, Sample
from pymc_mixbf._proposals.sources.exploration import Exploration
from pymc_mixbf._proposals.sources.smc import Particles
from pymc_mixbf._records import FloatArray
from pymc_mixbf._stats.points import evenly, power_of_two
from pymc_mixbf._stats.summary import RatioSummary

_REPLICATES = 8
_CHECK_SECONDS = 0.03  # nominal, for the fresh sample and again for each source
_FEWEST_POINTS = 32  # at which a proposal is weighed, however costly
_LEAST_EFFICIENCY = 0.02  # below it, a small sample has seen too little to give a variance
_UNSEEN = 7.0  # a log weight so large that a whole run would propose few such points, or none
_FEWEST_PARTICLES = 3  # fewer uncovered ones may be chance
_LEAST_MODE_MASS = 1e-3
_LEEWAY = (
    3.0  # in log density, by which a chain may be outside the usual range and yet have arrived
)
_SLOW_DIMENSIONS = 100  # in more, pilot chains are too short to settle


class Fault(Enum):
    """Why a proposal cannot be relied on: in a few words, and as a warning with its remedy."""

    MANY_MODES = (
        "many modes",
        "its posterior has many modes, and others that matter may have been missed. Remove "
        "symmetries, for instance with an ordered transform, or narrow the priors, or give an "
        "initval near the main mode.",
    )
    RIDGE = (
        "misses part of a ridge",
        "its posterior lies along a thin curved ridge, which the proposals may not follow. The "
        "data fix only a combination of its parameters: make that a parameter of its own.",
    )
    CHAINS = (
        "misses chains or modes",
        "some Markov chains or modes settled where the proposals do not reach, so part of the "
        "posterior may be missing. It may have several modes or a funnel: remove symmetries, "
        "reparametrise, or narrow the priors.",
    )
    PARTICLES = (
        "misses particles",
        "tempering from the prior, or an earlier proposal, found mass where the proposals do not "
        "reach, so its evidence is understated. Reparametrise it, or narrow the priors.",
    )
    ROUNDING = (
        "lost to rounding",
        "part of its posterior has a scale so small that floating point cannot tell the latent "
        "values from their mean, and was not counted. Use a non-centred form, or a prior with less "
        "mass at 0.",
    )
    FUNNEL = (
        "diverges",
        "no mixture fits its posterior, and Hamiltonian moves on it diverge, so the mass in a "
        "funnel is probably missed. Reparametrise it, integrate the latent variables out, or give "
        "its scales priors with lighter tails.",
    )
    UNEVEN = "uneven ratios", ""  # more points may cure these, and the run has checks of its own

    @property
    def label(self) -> str:
        return self.value[0]

    @property
    def warning(self) -> str:
        return self.value[1]


@dataclass(frozen=True)
class Coverage:
    sample: Sample  # fresh, so that it does not flatter the proposal
    uncovered: FloatArray  # points that have mass, and that it hardly ever proposes
    fault: Fault | None


def check(
    proposal: Proposal, sources: Exploration, precision: Precision, rng: np.random.Generator
) -> Coverage:
    least = max(16, (2 if proposal.reversible is not proposal else 8) * proposal.group // 2)
    size = power_of_two(_CHECK_SECONDS / _REPLICATES / proposal.cost, least, max(least, 256))
    sample = proposal.sample(size, rng.spawn(_REPLICATES))
    if not np.isfinite(sample.log_marginal):
        return Coverage(sample, sources.starts[:1], Fault.CHAINS)
    error = precision.tolerance(sample.variance, proposal.cost)
    found = np.concatenate([_of_chains(sample, sources, rng), _of_modes(sample, sources, rng)])
    fault = (Fault.RIDGE if sources.is_ridge else Fault.CHAINS) if len(found) else None
    for particles in sources.particles:
        x, mass = _of_particles(sample, particles, rng)
        found = np.concatenate([found, x]) if mass > error / 2 else found
        if mass > 2 * error and len(x) >= _FEWEST_PARTICLES:
            fault = fault or Fault.PARTICLES
    summary = RatioSummary.of(sample.log_ratio.reshape(_REPLICATES, size))
    if not sample.efficiency >= _LEAST_EFFICIENCY or summary.is_heavy_tailed:
        fault = fault or Fault.UNEVEN
    return Coverage(sample, found, fault)


def _affordable(sample: Sample) -> int:
    return max(_FEWEST_POINTS, int(_CHECK_SECONDS / (sample.proposal.cost * sample.proposal.group)))


def _of_particles(
    sample: Sample, particles: Particles, rng: np.random.Generator
) -> tuple[FloatArray, float]:
    """Those that are uncovered, and their mass relative to the sample's estimate."""
    x = particles.x[: _affordable(sample)]
    uncovered = sample.log_weight_at(x, rng) > _UNSEEN
    return x[uncovered], uncovered.mean() * np.exp(
        min(particles.log_mass - sample.log_marginal, 50)
    )


def _of_modes(sample: Sample, sources: Exploration, rng: np.random.Generator) -> FloatArray:
    """A lone mode is left out: in a hierarchy it lies in a funnel's neck, away from the mass."""
    level = sample.log_marginal + np.log(_LEAST_MODE_MASS)
    x = np.array([mode.normal.centre for mode in sources.modes if mode.log_mass > level])
    if len(x) < 2:
        return sample.x[:0]
    x = x[: _affordable(sample)]
    return x[sample.log_weight_at(x, rng) > UNCOVERED]


def _of_chains(sample: Sample, sources: Exploration, rng: np.random.Generator) -> FloatArray:
    """The draws of each uncovered chain that is in the posterior.

    A few that lag far below are merely stuck. In many dimensions all may be still on their way,
    and that may be from above, out of the neck of a funnel.
    """
    if (chains := sources.chains_so_far) is None:
        return sample.x[:0]
    target, (_, count, d) = sources.target, chains.x.shape
    x = evenly(chains.x, max(3, _affordable(sample) // count))
    log_weight = sample.log_weight_at(x.reshape(-1, d), rng).reshape(len(x), count)
    uncovered = np.median(log_weight, axis=0) > UNCOVERED
    if not uncovered.any():
        return sample.x[:0]
    low, high = np.quantile(target.logp(sample.resampled(_FEWEST_POINTS, rng)), [0.1, 0.9])
    logp = np.median(chains.logp, axis=0)
    if d > _SLOW_DIMENSIONS:
        uncovered &= (logp > low - _LEEWAY) & (logp < high + _LEEWAY)
        if uncovered.any():
            moved = sample.proposal.mixed(chains.x[-1, uncovered], rng)
            uncovered[uncovered] = sample.log_weight_at(moved, rng) > UNCOVERED
    elif uncovered.mean() < 0.4:
        uncovered &= logp > low - _LEEWAY
    return chains.x[:, uncovered].reshape(-1, d)

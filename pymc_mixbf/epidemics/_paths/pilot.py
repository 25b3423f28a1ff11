"""Learn a missing-data prior and its temperatures. None of these draws enters the estimate."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_mixbf._records import FloatArray
from pymc_mixbf._stats.ratios import efficiency, log_mean, normalised, resample, tempered
from pymc_mixbf.epidemics._paths.annealing import AnnealedPaths, Annealer
from pymc_mixbf.epidemics._paths.learning import learn
from pymc_mixbf.epidemics._paths.outbreak import Outbreak, Paths
from pymc_mixbf.epidemics._paths.starts import dispersed

_CHAINS = 16  # four lengths of period for each of the four kinds of start
_SWEEPS, _SWEEPS_WITH_HIDDEN = 256, 768  # of each chain; the number hidden mixes more slowly
# Draws of each chain, enough to fill the cells of a tilt; and times in them all, to bound memory.
_FEWEST_KEPT, _MOST_KEPT, _MOST_VALUES = 48, 256, 2e6
_ROUND_SECONDS = 5.0  # nominal, for the chains of one round, which bounds a large outbreak's pilot
_PROPOSAL_SECONDS = 0.12  # nominal, at most, for one proposal: a few hundred must fit in a minute
_USUAL_SECONDS, _USUAL_SWEEPS = 0.02, 100  # nor does it take more than both of these
_FIRST_SWEEPS = 8  # short, since tuning only ever lengthens the annealing
_FIRST_PENALTY = 6.0  # in logs, for a break in a path: mild enough for chains to cross one
_EFFICIENCY = 0.4  # a log weight's variance is then about 1, where longer annealing stops paying
_DEFENCE = 0.1  # the weight left with the first round, whose chains may be in minor modes


@dataclass(frozen=True)
class TunedAnnealer:
    annealer: Annealer
    sample: AnnealedPaths  # from that annealer, or one that differs in the weights of its parts
    efficiency: float


def run_pilot(
    outbreak: Outbreak, rng: np.random.Generator, seconds: float = np.inf
) -> TunedAnnealer:
    """Chains from far-apart starts find the modes; annealing weighs them; new chains map them.

    One proposal may take up to `seconds`, nominally.
    """
    starts = dispersed(outbreak, _CHAINS, rng)
    annealer = _annealer(outbreak, starts, np.ones(len(starts)), rng)
    scouted = _chains(annealer, starts, rng)
    annealer = _annealer(outbreak, scouted, np.ones(len(scouted)), rng)
    first = _tune(annealer, scouted, 2 if annealer.seconds < _USUAL_SECONDS else 1, seconds, rng)

    weights = tempered(first.sample.log_weight, 0.15)
    if np.isfinite(first.sample.log_weight).any():
        starts = first.sample.paths[resample(weights, _CHAINS, rng)]
    else:
        starts = scouted[np.arange(len(scouted) - _CHAINS, len(scouted))]
    mapped, scouted = _chains(first.annealer, starts, rng), scouted[np.arange(0, len(scouted), 3)]
    weights = np.repeat(
        [(1 - _DEFENCE) / len(mapped), _DEFENCE / len(scouted)], [len(mapped), len(scouted)]
    )
    annealer = _annealer(outbreak, Paths.join([mapped, scouted]), weights, rng)
    return _tune(replace(annealer, penalty=first.annealer.penalty), mapped, 6, seconds, rng)


def _annealer(
    outbreak: Outbreak, paths: Paths, weights: FloatArray, rng: np.random.Generator
) -> Annealer:
    updates = np.average(paths.size, weights=weights) * (1.5 if outbreak.most_hidden else 1.0)
    temperatures = np.sin(np.linspace(0, np.pi / 2, _FIRST_SWEEPS + 1)) ** 2
    prior = learn(outbreak, paths, weights, rng)
    return Annealer(prior, max(int(updates), 8), temperatures, _FIRST_PENALTY)


def _chains(annealer: Annealer, paths: Paths, rng: np.random.Generator) -> Paths:
    """Many draws, if close together, keep the noise in each cell's tilt small."""
    outbreak = annealer.prior.outbreak
    wanted = (
        _SWEEPS_WITH_HIDDEN if outbreak.most_hidden > 8 else min(_SWEEPS, 16 * annealer.updates)
    )
    affordable = _ROUND_SECONDS / (1.3 * len(paths) * annealer.sweep_seconds)
    sweeps = np.clip(affordable, _FEWEST_KEPT, wanted)
    kept = int(min(np.clip(_MOST_VALUES / paths.infection.size, _FEWEST_KEPT, _MOST_KEPT), sweeps))
    thin = round(sweeps / kept)
    draws = [annealer.explore(paths, int(0.3 * thin * kept), rng)]
    for _ in range(kept - 1):
        draws.append(annealer.explore(draws[-1], thin, rng))
    return Paths.join(draws)


def _tune(
    annealer: Annealer, draws: Paths, rounds: int, seconds: float, rng: np.random.Generator
) -> TunedAnnealer:
    """Lengthen the annealing until the weights are even, or it is as long as it may be."""
    seconds = min(
        seconds, _PROPOSAL_SECONDS, max(_USUAL_SECONDS, _USUAL_SWEEPS * annealer.sweep_seconds)
    )
    longest = max(int(seconds / annealer.sweep_seconds), _FIRST_SWEEPS)
    fewest = int(np.clip(3.0 / annealer.seconds, 64, max(8 * len(annealer.prior.parts), 64)))
    for left in reversed(range(rounds)):
        sample = annealer.propose(int(np.clip(0.15 / annealer.seconds, fewest, 512)), rng)
        share = _efficiency(annealer, sample, draws, rng)
        whole = np.isfinite(sample.log_weight).mean()
        if not left or (whole > 0.8 and (share > _EFFICIENCY or annealer.sweeps > 0.7 * longest)):
            break
        growth = np.clip(1.3 * np.log(max(share, 1e-9)) / np.log(_EFFICIENCY), 1.5, 4.0)
        sweeps = min(int(annealer.sweeps * growth), longest)
        annealer = replace(
            _reweighted(annealer, sample),
            temperatures=_spaced(annealer.temperatures, sample, sweeps),
            penalty=annealer.penalty * (1.0 if whole > 0.9 else 1.5 if whole > 0.3 else 3.0),
        )
    return TunedAnnealer(_reweighted(annealer, sample), sample, share)


def _efficiency(
    annealer: Annealer, sample: AnnealedPaths, draws: Paths, rng: np.random.Generator
) -> float:
    """The lower of two estimates of the effective share of the proposals.

    Its inverse is the posterior mean of the relative weight. Draws of the posterior show the large
    weights that a sample is too short to meet.
    """
    if not np.isfinite(sample.log_weight).any():
        return 0.0
    unwound = annealer.unwind(draws[rng.integers(len(draws), size=len(sample.paths) // 3)], rng)
    from_draws = np.exp(min(log_mean(sample.log_weight) - log_mean(unwound), 0.0))
    return min(efficiency(sample.log_weight), float(from_draws))


def _reweighted(annealer: Annealer, sample: AnnealedPaths) -> Annealer:
    """Move the parts' weights some way towards the posterior mass that each led to."""
    prior = annealer.prior
    mass = np.bincount(sample.part, normalised(sample.log_weight), len(prior.parts))
    trust = 0.3 if efficiency(sample.log_weight) > 0.1 else 0.15
    return replace(
        annealer, prior=replace(prior, weights=(1 - trust) * prior.weights + trust * mass)
    )


def _spaced(temperatures: FloatArray, sample: AnnealedPaths, sweeps: int) -> FloatArray:
    """Temperatures that are closest where the log ratio varies most."""
    good = sample.log_weight >= np.sort(sample.log_weight)[len(sample.log_weight) // 4]
    spread = sample.history[good].std(axis=0)
    length = np.append(
        0.0, np.cumsum(np.diff(temperatures) * (spread + 0.3 * np.median(spread) + 1e-9))
    )
    return np.interp(np.linspace(0, length[-1], sweeps + 1), length, temperatures)

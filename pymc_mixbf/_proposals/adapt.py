"""Improve a mixture of affine maps by refitting it to its own weighted points."""

from dataclasses import replace

import numpy as np

from pymc_mixbf._proposals.affine import fit_affine
from pymc_mixbf._proposals.hamiltonian import Pilot
from pymc_mixbf._proposals.modes import Modes
from pymc_mixbf._proposals.trial import Trial, power_of_two
from pymc_mixbf._stats.ratios import log_sum, normalised, tempered
from pymc_mixbf._targets.target import Target, without_nan

BEYOND_REACH = 5.0  # log of posterior over proposal density
_MOST_GROWN = 6
_TAILS = (0.25, 0.5, 1.0, 2.0, 4.0)
_HARMLESS_RATIO = 2.0


def trial_size(target: Target, modes: Modes) -> int:
    wanted = 0.02 / (target.gradient_cost + modes.cost)
    least = max(256, min(4 * target.dimension, 1024), min(128 * len(modes.maps), 16384))
    return power_of_two(wanted, least, 2048)


def tried(target: Target, modes: Modes, rng: np.random.Generator) -> Trial:
    return Trial.of(target, modes, trial_size(target, modes), rng)


def modes_of(trial: Trial) -> Modes:
    assert isinstance(trial.proposal, Modes)
    return trial.proposal


def refined(target: Target, modes: Modes, rng: np.random.Generator) -> Trial:
    """Refit while that helps: by scores, or by moments where an edge makes scores mislead."""
    best = tried(target, modes, rng)
    for _ in range(6):
        if best.efficiency < 0.01 or not np.isfinite(best.log_marginal):
            break
        weight = tempered(best.log_ratio, 0.1)
        score = np.nan_to_num(target.logp_and_gradient(best.x)[1], posinf=0, neginf=0)
        new = tried(target, modes_of(best).refitted(best.x, weight, score), rng)
        if new.efficiency < 0.85 and len(best.x) * best.efficiency > 10 * target.dimension:
            other = tried(target, modes_of(best).refitted(best.x, weight, None), rng)
            new = max(new, other, key=lambda trial: trial.efficiency)
        gain = (1 / best.efficiency - 1) / max(1 / max(new.efficiency, 1e-9) - 1, 1e-9)
        # A trial that has seen too little of a tail flatters its proposal: favour the refit.
        best = new if gain > 0.6 or new.efficiency > 0.9 else best
        if gain < 1.3 or best.efficiency > 0.9:
            break
    return best


def grown(target: Target, trial: Trial, rng: np.random.Generator) -> Trial:
    """Add maps, one at a time, to follow a curved posterior in few dimensions."""
    size = power_of_two(0.05 / target.cost, 1024, 8192)
    best = current = Trial.of(target, trial.proposal, size, rng)
    for _ in range(_MOST_GROWN):
        if best.efficiency > 0.9 or size * current.efficiency < 20:
            break
        modes = modes_of(current).grown(current.x, current.log_ratio, normalised(current.log_ratio))
        for _ in range(2):
            current = Trial.of(target, modes, size, rng)
            weight = tempered(current.log_ratio, 0.1)
            for _ in range(2):
                modes = modes.refitted(current.x, weight, None)
        current = Trial.of(target, modes, size, rng)
        if current.efficiency > 0.9 * best.efficiency:
            best = current
    return best


def with_best_tails(target: Target, trial: Trial, rng: np.random.Generator) -> Trial:
    """The lightest tails that keep the ratios low, as seen from points with heavy ones.

    Heavier tails than the posterior needs waste points. Lighter ones give rare large ratios,
    which make the error both larger and harder to estimate.
    """
    modes = modes_of(trial)
    if len(modes.maps) > 24 or not np.isfinite(trial.log_marginal):
        return trial
    size = power_of_two(0.03 / (target.cost + 6 * modes.cost), len(trial.x), 8192)
    x, log_wide = modes.with_tails(6).draw(size, [rng])
    logp = target.logp(x)
    log_ratio = without_nan(logp - log_wide)
    mass, log_total = normalised(log_ratio), log_sum(log_ratio)
    matters = mass > 1e-7
    tops, spreads = [], []
    for factor in _TAILS:
        log_density = modes.with_tails(factor).log_density(x)
        level = log_total - log_sum(without_nan(log_density - log_wide))
        ratio = np.exp(logp - log_density - level)[matters]
        tops.append(ratio.max())
        spreads.append(mass[matters] @ ratio)
    top = np.where(np.array(spreads) < 1.5 * min(spreads), tops, np.inf)
    best = _TAILS[int(np.argmax(top <= max(_HARMLESS_RATIO, 1.2 * top.min())))]
    return replace(trial, proposal=modes.with_tails(best))


def from_pilot(target: Target, pilot: Pilot, rng: np.random.Generator) -> Trial:
    """One map, fitted to the first half of the pilot's chains."""
    draws = pilot.half(0)
    weight = np.full(len(draws.x), 1 / len(draws.x))
    fits = [fit_affine(draws.x, weight, s, pilot.kernel.shape) for s in (draws.gradient, None)]
    trials = [tried(target, Modes.of([fit]), rng) for fit in fits]
    return refined(target, modes_of(max(trials, key=lambda trial: trial.efficiency)), rng)


def covering(target: Target, trial: Trial, pilot: Pilot, rng: np.random.Generator) -> Trial:
    """With a further map wherever a pilot chain has settled beyond the proposal's reach."""
    for _ in range(_MOST_GROWN):
        excess = chain_excess(trial, pilot)
        if excess.max() < BEYOND_REACH or trial.efficiency < 0.02:
            break
        x = pilot.x[:, int(np.argmax(excess))]
        added = fit_affine(x, np.full(len(x), 1 / len(x)), None, pilot.kernel.shape).widened(1.5)
        modes = modes_of(trial)
        shares = np.append(0.7 * modes.shares, 0.3)
        trial = refined(target, replace(modes, maps=(*modes.maps, added), shares=shares), rng)
    return trial


def chain_excess(trial: Trial, pilot: Pilot) -> np.ndarray:
    """How far each chain typically is beyond the proposal."""
    rows = np.linspace(0, len(pilot.x) - 1, 5).astype(int)
    x = pilot.x[rows].reshape(-1, pilot.x.shape[-1])
    return np.median(trial.excess(x, pilot.logp[rows].ravel()).reshape(len(rows), -1), axis=0)

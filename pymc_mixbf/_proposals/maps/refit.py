"""Improve a mixture of affine maps by refitting it to its own weighted points."""

import numpy as np

from pymc_mixbf._backend.density import finite_or_impossible
from pymc_mixbf._proposals.maps.mixture import MapMixture
from pymc_mixbf._proposals.maps.pool import Pool
from pymc_mixbf._proposals.proposal import Mapped, Sample
from pymc_mixbf._stats.points import power_of_two
from pymc_mixbf._stats.ratios import log_sum, normalised, tempered, thinned
from pymc_mixbf._targets.target import Target

_ROUNDS = 6  # of refitting, and of adding a map; the gains have died out by then
_EM_STEPS, _EM_POINTS = 4, 1500
_ENOUGH = 0.9  # an efficiency that no refit improves by much
_HOPELESS = 0.01  # an efficiency at which the points say nothing of the posterior's shape
_ROUND_SECONDS = 0.03  # nominal; a few per cent of a small comparison
_COSTLY_ROUND = 0.25  # nominal seconds, above which a round gets only the fewest points that serve
_TAILS = (0.25, 0.5, 1.0, 2.0, 4.0)  # multiples of the usual tail weight
_MOST_TAIL_POINTS = 8192  # each is weighed under every choice of tails
_TAIL_PRICE = 1.3  # the factor in variance that heavier tails may cost
POOR_FIT = 0.25  # a variance of the ratios that shows the posterior to be of another shape
FEW_DIMENSIONS = 20  # in more, a further map is too thinly spread to pay for its cost
_HARMLESS_RATIO = 2.0  # over the mean


def _least_points(target: Target, mixture: MapMixture) -> float:
    usual = min(256, max(64, _COSTLY_ROUND / target.gradient_cost))
    return max(usual, min(4 * target.dimension, 1024), min(128 * (len(mixture.maps) - 1), 16384))


def tried(target: Target, mixture: MapMixture, rng: np.random.Generator) -> Sample:
    wanted = _ROUND_SECONDS / (target.gradient_cost + mixture.cost)
    size = power_of_two(wanted, _least_points(target, mixture), 2048)
    return Mapped(target, mixture).sample(size, [rng])


def mixture_of(sample: Sample) -> MapMixture:
    assert sample.proposal.maps is not None
    return sample.proposal.maps


def refined(target: Target, mixture: MapMixture, rng: np.random.Generator) -> Sample:
    """Refit while that helps: by scores, or by moments where an edge makes scores mislead."""
    best = tried(target, mixture, rng)
    costly = len(best.x) * target.gradient_cost > _COSTLY_ROUND
    for _ in range(_ROUNDS):
        if not best.efficiency > _HOPELESS or (costly and best.efficiency > _ENOUGH):
            break
        weight = tempered(best.log_ratio, 0.1)
        score = np.nan_to_num(target.logp_and_gradient(best.x)[1], posinf=0, neginf=0)
        new = tried(target, mixture_of(best).refitted(best.x, weight, score), rng)
        if new.efficiency < 0.85 and len(best.x) * best.efficiency > 10 * target.dimension:
            other = tried(target, mixture_of(best).refitted(best.x, weight, None), rng)
            new = max(new, other, key=lambda sample: sample.efficiency)
        gain = (1 / best.efficiency - 1) / max(1 / max(new.efficiency, 1e-9) - 1, 1e-9)
        # A sample that has seen too little of a tail flatters its proposal: favour the refit.
        best = new if gain > 0.6 or new.efficiency > _ENOUGH else best
        if gain < 1.3 or best.efficiency > _ENOUGH:
            break
    return best


def empty_pool(target: Target) -> Pool:
    size = power_of_two(4 * _ROUND_SECONDS / target.cost, 1024, 4096)
    return Pool(target.logp, target.dimension, size)


def grown(sample: Sample, rng: np.random.Generator, pool: Pool | None = None) -> Sample:
    """Add maps, one at a time, to follow a curved posterior in few dimensions."""
    target, mixture = sample.proposal.target, mixture_of(sample)
    pool, tries = pool or empty_pool(target), [mixture]
    for _ in range(_ROUNDS):
        # Wider than it will be in the end, so as to find what it misses.
        pool.add(
            mixture.with_tails(_TAILS[-1]).widened(1 + 0.5 / target.dimension**0.5).defended(), rng
        )
        if pool.effective_size < 20 or pool.variance(mixture) < 1 / _ENOUGH - 1:
            break
        kept, weight = thinned(pool.weight, _EM_POINTS, rng)
        mixture = pool.grown(mixture)
        for _ in range(_EM_STEPS):
            mixture = mixture.refitted(pool.x[kept], weight, None)
        tries.append(mixture)
    # The later ones were fitted to these very points, and cost more.
    best = min(tries, key=lambda m: (pool.variance(m) + 0.02) * (target.cost + m.cost) ** 0.5)
    return tried(target, best, rng)


def with_best_tails(sample: Sample, rng: np.random.Generator) -> Mapped:
    """The lightest tails that keep the ratios low, as seen from points with heavy ones.

    Heavier tails than the posterior needs waste points. Lighter ones give rare large ratios,
    which make the error both larger and harder to estimate.
    """
    target, mixture = sample.proposal.target, mixture_of(sample)
    if not sample.efficiency > _HOPELESS:
        return Mapped(target, mixture)
    wanted = _ROUND_SECONDS / (target.cost + 6 * mixture.cost)
    size = power_of_two(wanted, min(len(sample.x), _MOST_TAIL_POINTS), _MOST_TAIL_POINTS)
    x, log_wide = mixture.with_tails(6).draw(size, [rng])
    logp = target.logp(x)
    log_ratio = finite_or_impossible(logp - log_wide)
    mass, log_total = normalised(log_ratio), log_sum(log_ratio)
    matters = mass > 1e-7
    tops, spreads = [], []
    for factor in _TAILS:
        log_density = mixture.with_tails(factor).log_density(x)
        level = log_total - log_sum(finite_or_impossible(log_density - log_wide))
        ratio = np.exp(logp - log_density - level)[matters]
        tops.append(ratio.max())
        spreads.append(mass[matters] @ ratio)
    variance = np.maximum(np.array(spreads) - 1, 1e-9)
    top = np.where(variance + 1 < 1.5 * min(spreads), tops, np.inf)
    bounded = int(np.argmax(top <= max(_HARMLESS_RATIO, 1.2 * top.min())))
    # The worse the fit, the likelier an unseen tail, and the less a heavy one costs.
    affordable = int(np.flatnonzero(variance <= _TAIL_PRICE * variance.min())[-1])
    mixture = mixture.with_tails(_TAILS[max(bounded, affordable)])
    defend = variance.min() > POOR_FIT and target.dimension <= FEW_DIMENSIONS
    return Mapped(target, mixture.defended() if defend else mixture)

"""The adaptive loop, from a target to a proposal that covers it. See `docs/method.md`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pymc_mixbf._mixtures.density import FEW_DIMENSIONS, Mixture
from pymc_mixbf._mixtures.pool import UNCOVERED, Pool
from pymc_mixbf._mixtures.precision import Precision
from pymc_mixbf._mixtures.refit import CURVED, covering, patched, with_safe_tails
from pymc_mixbf._mixtures.rounds import draw_round, round_size, settled
from pymc_mixbf._progress import stage
from pymc_mixbf._proposals.conditional.by_block import by_block_family, has_local_scales
from pymc_mixbf._proposals.conditional.family import laplace_family
from pymc_mixbf._proposals.coverage import Coverage, Fault, check
from pymc_mixbf._proposals.family import Family, MixtureFamily
from pymc_mixbf._proposals.first_mixtures import first_pool
from pymc_mixbf._proposals.sources.arms import along_arms
from pymc_mixbf._proposals.sources.exploration import Exploration, Start
from pymc_mixbf._proposals.tempered import tempered
from pymc_mixbf._records import FloatArray
from pymc_mixbf._stats.points import evenly

_MOST_REPAIRS = 4  # of coverage; a posterior that still has uncovered parts needs another family
_TOLERATED = 0.1  # of the error, in uncovered mass: a pool sees only part of a thin arm
_BLAME_POINTS = 16  # enough for a median
_HEAVIEST = 4  # points of the pool, from which to look for modes that were missed


@dataclass(frozen=True)
class Adapted:
    attempt: int  # the same for a proposal and its repairs
    family: str
    coverage: Coverage  # whose sample is of the proposal
    start: Start | None = None  # for a related target
    rounds: int = 0

    @property
    def fault(self) -> Fault | None:
        return self.coverage.fault


def adapt(sources: Exploration, precision: Precision) -> Iterator[Adapted]:
    """Each proposal as it is checked, until a family ends with one that has no fault."""
    for attempt, family in enumerate(families(sources)):
        for adapted in _adapted(attempt, family, sources, precision):
            yield adapted
        if adapted.fault in (None, Fault.ROUNDING):
            return
        sources.keep(adapted.coverage.sample)  # the next family must find all that this one did
    if not sources.target.density.noisy and not sources.has_many_modes:
        stage("Fitting (tempered)")
        rng = sources.stream("tempering")
        proposal, diverges = tempered(sources, rng)
        coverage = check(proposal, sources, precision, rng)
        coverage = replace(coverage, fault=Fault.FUNNEL) if diverges else coverage
        yield Adapted(-1, "tempered", coverage)


def families(sources: Exploration) -> Iterator[Family]:
    """Those that the target's structure allows, the most apt first."""
    target = sources.target
    if target.discrete.any():
        return
    if is_hierarchical := sources.is_hierarchical:
        yield from _conditional_families(sources)
    yield MixtureFamily.near(target, sources.starts[0])
    if target.has_gradient and not is_hierarchical:
        yield from _conditional_families(sources)


def _conditional_families(sources: Exploration) -> Iterator[Family]:
    builders: list[Callable[..., Family | None]] = [laplace_family, by_block_family]
    for build in (
        builders[::-1] if has_local_scales(sources) or sources.has_several_modes else builders
    ):
        stage("Fitting (conditional)")
        if (family := build(sources, sources.stream("families"))) is not None:
            yield family
    # Laplace's approximation sees one mode, so a coordinate with several must be an outer one.
    if len(disputed := sources.disputed) and (
        family := laplace_family(sources, sources.stream("families"), disputed)
    ):
        yield family


def _adapted(
    attempt: int, family: Family, sources: Exploration, precision: Precision
) -> Iterator[Adapted]:
    stage(f"Fitting ({family.name})")
    rng, checking = sources.stream("rounds"), sources.stream("checks")
    if not family.dimension:
        yield Adapted(
            attempt, family.name, check(family.proposal(None), sources, precision, checking)
        )
        return
    pool, mixture = first_pool(family, sources, rng)
    for repairs in range(_MOST_REPAIRS + 1):
        mixture = _with_arms(settled(mixture, pool, precision, rng), pool, sources, precision)
        if not repairs:
            family = family.retuned(pool, rng)
        proposal = family.proposal(with_safe_tails(mixture, pool))
        coverage = check(proposal, sources, precision, checking)
        if proposal.is_rounded:
            coverage = replace(coverage, fault=Fault.ROUNDING)
        elif sources.has_many_modes and isinstance(family, MixtureFamily):
            coverage = replace(coverage, fault=Fault.MANY_MODES)
        start = Start(coverage.sample.resampled(256, checking), family.outer, mixture)
        yield Adapted(attempt, family.name, coverage, start, pool.rounds)
        missed = _missed_by(mixture, coverage.uncovered[:, family.outer], pool, rng)
        if coverage.fault in (Fault.ROUNDING, Fault.MANY_MODES) or not len(missed):
            return
        mixture = mixture.joined(covering(missed, mixture, family), 0.3)
        sources.move_on()
        draw_round(pool, mixture, rng)


def _missed_by(mixture: Mixture, x: FloatArray, pool: Pool, rng: np.random.Generator) -> FloatArray:
    """The uncovered points `x`, unless the fault is in how the other coordinates are integrated."""
    if isinstance(pool.marginal, MixtureFamily) or not len(x):
        return x
    few = evenly(x, _BLAME_POINTS)
    log_weight = pool.marginal.logp(few, rng) - mixture.log_density(few) - pool.log_mass
    return x if np.median(log_weight) > UNCOVERED / 2 else x[:0]


def _with_arms(mixture: Mixture, pool: Pool, sources: Exploration, precision: Precision) -> Mixture:
    """With components over thin arms and narrow peaks, which independent points seldom land on."""
    marginal, rng = pool.marginal, sources.stream("arms")
    if marginal.dimension > FEW_DIMENSIONS:
        return mixture
    for _ in range(_MOST_REPAIRS):
        misfit = pool.misfit(mixture)
        if marginal.has_scores and misfit > CURVED:
            heaviest = pool.x[np.argsort(-pool.log_weight(mixture))[:_HEAVIEST]]
            for normal in sources.modes_from(heaviest):
                pool.add(Mixture.of([normal]), round_size(pool, mixture) // 4, rng)
            if len(x := along_arms(sources.target, mixture, pool, rng)):
                pool.add(
                    covering(x, mixture, marginal).with_tails(2),
                    round_size(pool, mixture) // 2,
                    rng,
                )
        error = precision.tolerance(min(misfit, 1.0), marginal.cost + mixture.cost)
        if not pool.uncovered_mass(mixture) > _TOLERATED * error:
            break
        mixture = patched(mixture, pool)
    return mixture

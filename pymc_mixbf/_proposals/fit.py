"""Choose a proposal, trying dearer kinds only while the cheaper ones fit badly."""

from dataclasses import dataclass

import numpy as np

from pymc_mixbf._proposals import adapt
from pymc_mixbf._proposals.affine import Shape
from pymc_mixbf._proposals.annealed import Base, fit_annealed
from pymc_mixbf._proposals.hamiltonian import Kernel, Pilot, run_pilot
from pymc_mixbf._proposals.hierarchy import fit_conditional
from pymc_mixbf._proposals.modes import Modes
from pymc_mixbf._proposals.search import NoDensity, Search, search, starting_points
from pymc_mixbf._proposals.trial import NoParameters, Trial, power_of_two
from pymc_mixbf._records import FloatArray
from pymc_mixbf._targets.target import Target

_GOOD, _USABLE = 0.85, 0.15  # efficiencies
_FEW_DIMENSIONS = 12
_PILOT_GRADIENTS = 250
_MOST_DIVERGENT = 0.01
_FUNNEL = (
    "no map fits its posterior, and {:.0%} of the Hamiltonian moves on it diverge, so the mass in "
    "a funnel is probably missed. Reparametrise it, integrate the latent variables out, or give "
    "its scales priors with lighter tails."
)
_BEYOND = (
    "some Markov chains settled where the proposals do not reach, so part of the posterior may "
    "be missing. It may have several modes or a funnel: remove symmetries, reparametrise, or "
    "narrow the priors."
)


@dataclass(frozen=True)
class Fit:
    trial: Trial  # of the chosen proposal
    affine: Modes | None  # the best mixture of affine maps, for samplers that need gradients
    kernel: Kernel
    warnings: tuple[str, ...] = ()


def fit(
    target: Target,
    initial: FloatArray,
    prior: FloatArray,
    rng: np.random.Generator,
    smooth: bool = True,
) -> Fit:
    """`prior` holds draws from the prior. Newton's method is used only on a `smooth` density."""
    if not target.dimension:
        return _fit_constant(target, rng)
    starts, scale = starting_points(target, initial, prior, rng)
    if target.discrete.any():
        return _fit_discrete(target, discrete_pilot(target, starts, scale, rng), rng)

    found = search(target, starts, scale) if smooth else Search(None, starts[:0])
    first = None if found.modes is None else adapt.refined(target, found.modes, rng)
    shape = Shape.diagonal(np.minimum(scale, 1))
    if first is not None:
        modes, logp = adapt.modes_of(first), target.logp(found.loose)
        high = logp > np.quantile(target.logp(first.resampled(64, rng)), 0.1) - 10
        loose = found.loose[high & (first.excess(found.loose, logp) > adapt.BEYOND_REACH)]
        if found.warnings or (first.efficiency > _GOOD and not len(loose)):
            kernel = Kernel.for_normal(modes.main.shape)
            return Fit(adapt.with_best_tails(target, first, rng), modes, kernel, found.warnings)
        if first.efficiency > 0.02:
            shape = modes.main.shape
            starts = np.concatenate([loose[:4], first.resampled(32, rng)])

    for effort in (1, 4):
        pilot = run_pilot(target, _chain_starts(target, starts), shape, effort, rng)
        trial, affine = _best(target, first, pilot, rng, smooth)
        doubts = _unreached(target, trial, pilot)
        if trial.efficiency > _USABLE and not doubts:
            return Fit(trial, affine, pilot.kernel, found.warnings)
        starts, shape = pilot.x[-1], pilot.kernel.shape

    several = first is not None and len(adapt.modes_of(first).maps) > 1
    annealed = fit_annealed(target, _base(target, pilot, affine, several), pilot.kernel, rng)
    if annealed.efficiency > trial.efficiency or doubts:
        trial, doubts = annealed, _unreached(target, annealed, pilot)
    if not doubts and smooth:
        share = pilot.kernel.divergent_share(target, trial.resampled(512, rng), rng)
        doubts = [_FUNNEL.format(share)] * (share > _MOST_DIVERGENT)
    return Fit(trial, affine, pilot.kernel, (*found.warnings, *doubts))


def _fit_constant(target: Target, rng: np.random.Generator) -> Fit:
    trial = Trial.of(target, NoParameters(), 1, rng)
    if not np.isfinite(trial.log_marginal):
        raise NoDensity("the data are impossible under it. Leave it out of the comparison.")
    return Fit(trial, None, Kernel.for_normal(Shape.diagonal(np.zeros(0))))


def _chain_starts(target: Target, starts: FloatArray) -> FloatArray:
    count = power_of_two(0.3 / _PILOT_GRADIENTS / target.gradient_cost, 16, 32)
    return starts[np.arange(count) % len(starts)]


def _unreached(target: Target, trial: Trial, pilot: Pilot) -> list[str]:
    """A few chains that lag far below the posterior's density are merely stuck."""
    beyond = adapt.chain_excess(trial, pilot) > adapt.BEYOND_REACH
    typical = target.logp(trial.resampled(32, np.random.default_rng(0)))
    high = np.median(pilot.logp, axis=0) > np.quantile(typical, 0.1) - 3
    return [_BEYOND] if (beyond & high).any() or beyond.mean() > 0.4 else []


def _best(
    target: Target, first: Trial | None, pilot: Pilot, rng: np.random.Generator, smooth: bool
) -> tuple[Trial, Modes]:
    """The proposal that gives the most precision for its cost, and the best affine one."""
    held_out = pilot.half(1)
    rows = rng.permutation(len(held_out.x))[:64]

    def loss(trial: Trial) -> float:
        """The variance of a ratio, also as seen from the draws that no proposal was fitted to."""
        seen = np.exp(np.minimum(trial.excess(held_out.x[rows], held_out.logp[rows]), 8))
        variance = max(1 / max(trial.efficiency, 1e-4), seen.mean() - seen.std() / 8) - 1
        return variance * (trial.proposal.cost + target.cost)

    affine = adapt.from_pilot(target, pilot, rng)
    if first is not None and np.isfinite(first.log_marginal):
        several = len(adapt.modes_of(first).maps) > 1 and first.efficiency > 0.02
        affine = first if several else min(first, affine, key=loss)
    modes = adapt.modes_of(affine)
    conditional = _conditional(target, pilot, affine, rng) if smooth else None
    if conditional and conditional.efficiency > _USABLE:
        # Its ratios vary mostly with a few coordinates, which Sobol points integrate very well.
        better = affine.efficiency < 0.5 or loss(conditional) < 30 * loss(affine)
        if better and not _unreached(target, conditional, pilot):
            return conditional, modes
    affine = adapt.covering(target, affine, pilot, rng)
    if target.dimension <= _FEW_DIMENSIONS and len(modes.maps) <= 8:
        affine = adapt.grown(target, affine, rng)
    if conditional and affine.efficiency < _USABLE:
        return conditional, adapt.modes_of(affine)
    return adapt.with_best_tails(target, affine, rng), adapt.modes_of(affine)


def _conditional(
    target: Target, pilot: Pilot, affine: Trial, rng: np.random.Generator
) -> Trial | None:
    """A conditional proposal, if there is one that fits as well as `affine` and misses no mode."""
    if target.dimension == 1:
        return None
    # Nominal seconds that one Newton step may take: few, if the affine map will do.
    proposal = fit_conditional(target, pilot.half(0), 3e-4 if affine.efficiency > 0.4 else 0.5, rng)
    if proposal is None:
        return None
    size = power_of_two(0.05 / proposal.cost, max(256, 32 * proposal.group), 2048)
    trial = Trial.of(target, proposal, size, rng)
    whole = len(adapt.modes_of(affine).maps) == 1 or affine.efficiency < _USABLE
    whole = whole and trial.log_marginal > affine.log_marginal - 0.5
    return trial if whole and trial.efficiency > min(0.6, affine.efficiency) else None


def _base(target: Target, pilot: Pilot, modes: Modes, several: bool) -> Base:
    x, score = (a.reshape(-1, target.dimension) for a in (pilot.x, pilot.gradient))
    base = Base.fitted(x, score, target.discrete)
    if not several:
        return base
    normals = tuple((mode.centre, mode.shape) for mode in modes.maps)
    return Base(normals, modes.shares, base.integers, base.discrete)


def discrete_pilot(
    target: Target, starts: FloatArray, scale: FloatArray, rng: np.random.Generator
) -> Pilot:
    shape = Shape.diagonal(np.where(target.discrete, scale, np.minimum(scale, 1)))
    return run_pilot(target, starts[np.arange(64) % len(starts)], shape, 2, rng)


def _fit_discrete(target: Target, pilot: Pilot, rng: np.random.Generator) -> Fit:
    """For whole numbers with too many combinations to sum over."""
    base = Base.fitted(pilot.x.reshape(-1, target.dimension), None, target.discrete)
    trial = fit_annealed(target, base, pilot.kernel, rng)
    return Fit(trial, None, pilot.kernel, tuple(_unreached(target, trial, pilot)))

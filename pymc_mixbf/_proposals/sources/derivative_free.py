"""The modes of a black box, with few calls and no gradient."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from pymc_mixbf._mixtures.component import CovarianceFactor, MixtureComponent
from pymc_mixbf._mixtures.density import Mixture
from pymc_mixbf._mixtures.pool import Pool
from pymc_mixbf._mixtures.precision import Precision
from pymc_mixbf._mixtures.rounds import draw_round, settled
from pymc_mixbf._proposals.sources.exploration import Exploration
from pymc_mixbf._records import FloatArray
from pymc_mixbf._stats.ratios import normalised

_STARTS = 6
_CALLS_PER_DIMENSION = 20  # in one optimisation, which need only reach a mode's neighbourhood
_MOST_MODES = 3  # more than this from so few starts suggests others
_NEGLIGIBLE = 10.0  # log density below that of the highest mode
_ROUGH = Precision(wanted=1.0)  # so that a mode is fitted only until its mass is roughly known
_EXPLAINED = 3.0  # the most by which a log density may differ from a known mode's prediction


@dataclass(frozen=True)
class _Mode:
    mixture: Mixture
    pool: Pool


def modes_by_values(
    sources: Exploration, empty: Pool, rng: np.random.Generator
) -> tuple[Pool, Mixture] | None:
    """Each mode is fitted as soon as it is found, so that later starts can stop at its slopes."""
    target, scale = sources.target, np.minimum(sources.scale, 10.0)
    fits: list[_Mode] = []
    highest = -np.inf

    def is_at_known_mode(mixture: Mixture) -> bool:
        """An optimisation that stopped short leads to one, and its fit can end there."""
        centre = mixture.main.centre
        return bool(fits) and _is_known(centre, target.logp(centre[None])[0], fits)

    for start in sources.starts[:_STARTS]:
        end = _optimised(sources, start, scale, fits)
        if end is not None and (height := target.logp(end[None])[0]) > highest - _NEGLIGIBLE:
            near = Mixture.of(
                [MixtureComponent.normal(end, CovarianceFactor.diagonal(0.1 * scale))]
            )
            draw_round(pool := Pool(empty.marginal), near, rng)
            fit = _Mode(settled(near, pool, _ROUGH, rng, is_at_known_mode), pool)
            if not is_at_known_mode(fit.mixture):
                fits.append(fit)
            highest = max(highest, height, target.logp(fit.mixture.main.centre[None])[0])
    if len(fits) < 2:
        return (fits[0].pool, fits[0].mixture) if fits else None
    masses = normalised(np.array([fit.pool.log_mass for fit in fits]))
    shares = np.concatenate([m * fit.mixture.shares for m, fit in zip(masses, fits, strict=True)])
    mixture = Mixture.of([one for fit in fits for one in fit.mixture.components], shares)
    sources.has_modes_unfound = bool((masses > 1e-3).sum() > _MOST_MODES)
    draw_round(empty, mixture, rng)
    return empty, mixture


def _is_known(x: FloatArray, logp: float, fits: list[_Mode]) -> bool:
    """Whether the point is on the slopes of a mode that has been fitted."""
    for fit in fits:
        predicted, top = fit.mixture.log_density(np.array([x, fit.mixture.main.centre]))
        near = top - predicted < 4 + len(x)
        if near and abs(logp - predicted - fit.pool.log_mass) < _EXPLAINED:
            return True
    return False


class _Known(Exception):
    pass


def _optimised(
    sources: Exploration, start: FloatArray, scale: FloatArray, fits: list[_Mode]
) -> FloatArray | None:
    """Where a derivative-free optimisation ends, or None if it comes to a known mode."""
    floor = sources.target.logp(start[None])[0]

    def depth(step: FloatArray) -> float:
        x = start + scale * step
        logp = sources.target.logp(x[None])[0]
        if _is_known(x, logp, fits):
            raise _Known
        # Compressed below the start, so that a cliff does not spoil the optimiser's model.
        return floor - logp if logp > floor else float(np.log1p(min(floor - logp, 1e30)))

    options = {
        "maxfev": _CALLS_PER_DIMENSION * (len(start) + 1),
        "initial_tr_radius": 0.5,
        "final_tr_radius": 1e-3,
    }
    try:
        return start + scale * minimize(depth, 0 * start, method="COBYQA", options=options).x
    except _Known:
        return None

"""Affine maps for a black box, fitted with few calls and no gradient."""

import numpy as np
from scipy.optimize import minimize

from pymc_mixbf._proposals.explore.exploration import Exploration
from pymc_mixbf._proposals.kind import Fitted, Kind
from pymc_mixbf._proposals.maps.affine import AffineMap, Shape
from pymc_mixbf._proposals.maps.by_values import ValueFit, fit_by_values
from pymc_mixbf._proposals.maps.mixture import MapMixture
from pymc_mixbf._proposals.proposal import Mapped
from pymc_mixbf._records import FloatArray
from pymc_mixbf._stats.points import power_of_two
from pymc_mixbf._stats.ratios import normalised

_MOST_DIMENSIONS = 20  # a quadratic in more has too many coefficients
_CLIMBS = 6
_CALLS_PER_DIMENSION = 20  # in one climb, which need only reach a mode's neighbourhood
_MOST_MODES = 3  # more than this from so few climbs suggests others
_NEGLIGIBLE = 10.0  # log density below that of the highest mode
_EXPLAINED = 3.0  # the most by which a log density may differ from a known mode's prediction
_MANY_MODES = (
    "its posterior has several modes, and others may have been missed. Remove symmetries, or "
    "narrow the priors."
)


class Regression(Kind):
    name = "regression"

    def applies(self, known: Exploration) -> bool:
        target = known.target
        few = target.dimension <= _MOST_DIMENSIONS or target.density.noisy
        return target.density.black_box and few and not target.discrete.any()

    def fitting_cost(self, known: Exploration) -> float:
        return 200 * known.target.dimension * known.target.cost

    def fit(self, known: Exploration) -> Fitted | None:
        target, scale = known.target, np.minimum(known.scale, 10.0)
        size = power_of_two(target.dimension * (target.dimension + 8), 32, 512)
        fits: list[ValueFit] = []
        highest = -np.inf
        for start in known.starts[:_CLIMBS]:
            end = _climb(known, start, scale, fits)
            if end is not None and (height := target.logp(end[None])[0]) > highest - _NEGLIGIBLE:
                near = MapMixture.of([AffineMap.normal(end, Shape.diagonal(0.1 * scale))])
                fit = fit_by_values(target.logp, near, size, known.rng)
                # A climb that stopped short leads to a mode that is already known.
                centre = fit.mixture.main.centre
                if not _is_known(centre, target.logp(centre[None])[0], fits):
                    fits.append(fit)
                highest = max(highest, height, target.logp(centre[None])[0])
        if not fits:
            return None
        masses = normalised(np.array([fit.pool.log_mass for fit in fits]))
        shares = np.concatenate(
            [m * fit.mixture.shares for m, fit in zip(masses, fits, strict=True)]
        )
        mixture = MapMixture.of([one for fit in fits for one in fit.mixture.maps], shares)
        many = (masses > 1e-3).sum() > _MOST_MODES
        return Fitted(Mapped(target, mixture), _MANY_MODES if many else None)


def _is_known(x: FloatArray, logp: float, fits: list[ValueFit]) -> bool:
    """Whether the point is on the slopes of a mode that has been fitted."""
    for fit in fits:
        predicted, top = fit.mixture.log_density(np.array([x, fit.mixture.main.centre]))
        near = top - predicted < 4 + len(x)
        if near and abs(logp - predicted - fit.pool.log_mass) < _EXPLAINED:
            return True
    return False


class _Known(Exception):
    pass


def _climb(
    known: Exploration, start: FloatArray, scale: FloatArray, fits: list[ValueFit]
) -> FloatArray | None:
    """Where a derivative-free climb ends, or None if it comes to a known mode."""
    floor = known.target.logp(start[None])[0]

    def depth(step: FloatArray) -> float:
        x = start + scale * step
        logp = known.target.logp(x[None])[0]
        if _is_known(x, logp, fits):
            raise _Known
        # Compressed below the start, so that a cliff does not spoil the climb's model.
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

"""How many proposals to draw. Work is counted in nominal seconds, so that runs repeat."""

from collections.abc import Sequence

import numpy as np

from pymc_mixbf._mixtures.precision import FINE_ERROR, FINE_SECONDS, WORTHWHILE_ERROR
from pymc_mixbf._records import AIMED_ERROR
from pymc_mixbf._run.fit import REPLICATES, Fit
from pymc_mixbf._stats.checks import LEAST_ESS, unseen_mass
from pymc_mixbf._stats.points import power_of_two
from pymc_mixbf._stats.summary import RatioSummary

USUAL_DRAWS = 4000  # over all chains, for which the figures below hold
# Sampling that adds about a quarter to a small model's time is done even if the error is small,
# unless it is below any digit that could matter. With half as much, pines had twice the error.
_FREE_SECONDS, _FINEST = 0.06, 5e-5
_LEAST_FINE_SECONDS = 0.1  # of each model, however many share the time for a fine error
# Nominal seconds of one model: for the usual draws, if it is flagged anyway, and at the most.
_FLOOR_SECONDS, _FLAGGED_SECONDS, _MOST_SECONDS = 0.25, 3.0, 60.0
_HOPELESS_K = 1.5  # the ratios of such a tail grow faster than their number
_CROWD = 16  # models, beyond which each gets less
_LEAST, _MOST = 8, 1 << 22  # in each replicate


def _size_for_error(summary: RatioSummary, error: float) -> float:
    """Proposals in each replicate. Sobol points often need fewer than this square law says."""
    return float(summary.size * np.square(min(summary.estimate.error / error, 1e9)))


def _size_for_work(fit: Fit, seconds: float) -> float:
    return seconds / REPLICATES / fit.component.cost


def _floor(fit: Fit) -> float:
    """With fewer proposals, a replicate's mean is too skewed for its spread to be believed."""
    groups = min(4 * fit.component.group, _size_for_work(fit, _FLAGGED_SECONDS))
    usual = min(USUAL_DRAWS / REPLICATES, _size_for_work(fit, _FLOOR_SECONDS))
    return max(_LEAST, fit.pilot.size, groups, usual)


def _needed(summary: RatioSummary, error: float) -> float:
    """For this error, and for enough effective proposals to believe it."""
    believed = summary.size * min(2 * LEAST_ESS / summary.ess, 16)
    return max(_size_for_error(summary, error), believed if summary.ess < summary.count / 2 else 0)


def usual_sizes(rows: Sequence[tuple[Fit, RatioSummary, bool]], draws: int) -> list[int]:
    """The next round if there is no goal, from each fit, its ratios and whether they are its pilot.

    `draws`, over all chains, scales the work.
    """
    crowd, scale = min(1.0, np.sqrt(_CROWD / len(rows))), draws / USUAL_DRAWS
    errors = np.array([summary.estimate.error for _, summary, _ in rows])
    second, largest = np.sort(np.append(errors, 0.0))[-2:]
    seconds = max(_LEAST_FINE_SECONDS, FINE_SECONDS * min(1, 2 / len(rows)))
    sizes = []
    for (fit, summary, is_pilot), error in zip(rows, errors, strict=True):
        fine = min(_size_for_error(summary, FINE_ERROR), _size_for_work(fit, seconds))
        fine *= fine > _size_for_error(summary, WORTHWHILE_ERROR)
        free = min(_size_for_work(fit, crowd * _FREE_SECONDS), _size_for_error(summary, _FINEST))
        fine = max(fine, free)
        rival = second if error == largest else largest
        sizes.append(_usual_size(fit, summary, is_pilot, fine, rival, crowd, scale))
    return sizes


def _usual_size(
    fit: Fit,
    summary: RatioSummary,
    is_pilot: bool,
    fine: float,
    rival: float,
    crowd: float,
    scale: float,
) -> int:
    """`rival` is the largest error of the others. Little goes to a model that is flagged anyway."""
    aim = np.sqrt(2 * AIMED_ERROR**2 - min(rival, AIMED_ERROR) ** 2)
    hopeless = fit.is_hopeless or (summary.is_heavy_tailed and summary.pareto_k > _HOPELESS_K)
    most = _size_for_work(fit, crowd * (_FLAGGED_SECONDS if hopeless else _MOST_SECONDS))
    needed = min(_needed(summary, aim), most)
    if not is_pilot and unseen_mass(fit.name, summary, fit.check):  # more may reach that far
        needed = max(needed, min(2 * summary.size, _size_for_work(fit, crowd * _FLAGGED_SECONDS)))
    if is_pilot:  # which may overstate its error, and a later round can add to this one
        first = max(fine, min(needed / 2, 8 * summary.size), _floor(fit))
        return power_of_two(first * scale, _floor(fit), _MOST)
    if needed * scale < 1.05 * summary.size and fine * scale < 1.5 * summary.size:
        return 0
    more = max(needed, fine) * scale - summary.size
    return _power(fit, summary, np.clip(more, summary.size / 2, 4 * summary.size))


def size_towards(fit: Fit, summary: RatioSummary, is_pilot: bool, error: float, most: float) -> int:
    """At most about `most` more proposals towards `error`, and never many more than there are.

    It aims well below the error, so that stopping seldom depends on the draws that are kept.
    """
    done = 0 if is_pilot else summary.size
    wanted = max(_needed(summary, 0.7 * error) - done, done / 2, _floor(fit) / 1.41 * is_pilot)
    size = _power(
        fit, summary, min(wanted * 1.41, max(16 * summary.size, _floor(fit)), most / 1.41)
    )
    return size if size <= most else 0


def _power(fit: Fit, summary: RatioSummary, wanted: float) -> int:
    return power_of_two(wanted, max(2, summary.width, fit.component.group), _MOST)


def multiple(fit: Fit, summary: RatioSummary, share: float) -> tuple[int, int]:
    """Two blocks that add about `share` times the proposals that there are."""
    wanted = share * summary.size
    first = _power(fit, summary, wanted / 1.41)
    return first, _power(fit, summary, wanted - first) if wanted - first >= _power(
        fit, summary, 0
    ) else 0

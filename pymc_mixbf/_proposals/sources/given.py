"""Draws that the user brought: check that they are the posterior's."""

import numpy as np

from pymc_mixbf._errors import refusal
from pymc_mixbf._mixtures.component import CovarianceFactor, fit_factor
from pymc_mixbf._progress import listed
from pymc_mixbf._proposals.sources.hamiltonian import Kernel, States
from pymc_mixbf._records import FloatArray, GivenDraws
from pymc_mixbf._stats.points import evenly, power_of_two
from pymc_mixbf._targets.target import Target

_TUNING_ROUNDS, _TUNING_POINTS = 4, 8  # enough to bring the step within a factor of two
_COMPARED = 16  # draws at which a recorded log density is compared
_SAME_DENSITY = 0.005  # the difference that rounding, or a solver's tolerance, may make
_TEST_SECONDS, _TEST_MOVES = 0.2, 4  # nominal
# A drift must be both beyond chance, in standard errors, and beyond what a poorly mixed chain
# would show, in standard deviations of the draws.
_SURE_DRIFT, _LARGE_DRIFT = 5.5, 0.5


def _tuned(
    target: Target, x: FloatArray, score: FloatArray | None, rng: np.random.Generator
) -> Kernel:
    factor = CovarianceFactor.diagonal(np.where(x.std(axis=0) > 0, x.std(axis=0), 1.0))
    if not target.discrete.any():
        factor = fit_factor(x, np.full(len(x), 1 / len(x)), score, factor)[1]
    kernel = Kernel.for_normal(factor)
    for _ in range(0 if target.density.black_box else _TUNING_ROUNDS):
        chance = kernel.move(target, evenly(x, _TUNING_POINTS), 1, rng)[1]
        if chance > 0.6:
            break
        kernel = Kernel(factor, kernel.step * (0.3 + chance))
    return kernel


def check_draws(name: str, whole: Target, given: GivenDraws, rng: np.random.Generator) -> None:
    """Raises `ModelError` unless the draws are of this posterior."""
    extra = f" (it has {listed(given.extra)}, which this model lacks)" if given.extra else ""
    logp = whole.logp(evenly(given.fitting, _COMPARED))
    if np.isinf(logp).mean() > 0.25:  # rounding may put a few across an edge
        cause = "its draws are impossible under this one"
    elif given.logp is not None:
        gap = np.median(np.abs(logp - evenly(given.logp, _COMPARED)))
        if gap < _SAME_DENSITY + 1e-7 * np.median(np.abs(logp)):
            return
        cause = (
            f"the log density that it records differs from this model's by {gap:.3g}, so a prior, "
            "the likelihood or a covariate has changed"
        )
    elif (drifting := _drifting(whole, given.fitting, rng)) is not None:
        cause = (
            f"its draws are not from this posterior, as {drifting} shows. Chains that have not "
            "converged, or a variational fit, would look the same"
        )
    else:
        return
    raise refusal(name, f"it is of another model or of other data{extra}: {cause}")


def _drifting(whole: Target, x: FloatArray, rng: np.random.Generator) -> str | None:
    """What changes under a Markov chain that would leave posterior draws as they are."""
    smooth = not (whole.density.black_box or whole.discrete.any())
    before = evenly(x, power_of_two(_TEST_SECONDS / _TEST_MOVES / Kernel.cost(whole), 32, 256))
    fitted = before if smooth else x
    kernel = _tuned(whole, fitted, States.at(whole, before).gradient if smooth else None, rng)
    after = kernel.move(whole, before, _TEST_MOVES, rng)[0]
    centre = before.mean(axis=0)
    start, end = (np.column_stack([y, abs(y - centre), whole.logp(y)]) for y in (before, after))
    finite = np.isfinite(start[:, -1])
    start, change = start[finite], (end - start)[finite]
    drift = abs(change.mean(axis=0))
    sure = drift > _SURE_DRIFT * change.std(axis=0) / np.sqrt(len(change))
    size = np.nan_to_num(sure * drift / start.std(axis=0), posinf=0)
    if size.max() < _LARGE_DRIFT:
        return None
    if size[:-1].max() < _LARGE_DRIFT:
        return "their log density"
    return repr(whole.variables[whole.variable_of[size[:-1].argmax() % whole.dimension]].name)
